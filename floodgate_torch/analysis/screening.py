"""Sorting targets into those that matter and those that do not, with simultaneous confidence."""

from dataclasses import dataclass

import numpy as np

from floodgate_torch.analysis.questions import Plan
from floodgate_torch.results.record import Screening
from floodgate_torch.seeds import Array

#: Candidate sets hold the targets whose index in the surrogate is below these multiples of the
#: threshold. They are fixed before any output is read, which keeps their bounds valid.
_CUTS = (2.0, 1.0, 0.5, 0.1)


@dataclass(frozen=True)
class Screen:
    """A threshold, each target's redrawn set, and each output's candidate sets, largest first."""

    threshold: float
    places: dict[str, int]
    candidates: list[dict[int, set[str]]]

    @classmethod
    def planned(cls, plan: Plan, threshold: float, indices: Array) -> "Screen":
        """Add the sets to `plan`, given the surrogate's total indices, (outputs, targets)."""
        places = {name: plan.place(columns) for name, columns in plan.targets.items()}
        candidates: list[dict[int, set[str]]] = []
        for own in indices:
            candidates.append({})
            for cut in _CUTS:
                names = {n for n, index in zip(places, own, strict=True) if index < cut * threshold}
                if names:
                    place = plan.place(tuple(j for name in names for j in plan.targets[name]))
                    candidates[-1].setdefault(place, names)
        return cls(threshold, places, candidates)

    @property
    def statements(self) -> int:
        """The number of intervals that share alpha."""
        return sum(len({*self.places.values(), *sets}) for sets in self.candidates)

    def verdicts(self, output: int, intervals: Array) -> Screening:
        """From one output's simultaneous intervals, (2, redrawn sets)."""
        lower, upper = intervals
        words = np.select(
            [lower > self.threshold, upper < self.threshold], ["matters", "negligible"], "undecided"
        )
        verdicts = {name: str(words[place]) for name, place in self.places.items()}
        sets = self.candidates[output]
        largest: set[str] = next(iter(sets.values()), set())
        members = [
            name for name in self.places if verdicts[name] == "negligible" and name in largest
        ]
        # A group's total index is at most that of any group that contains it.
        covers = [float(upper[place]) for place, names in sets.items() if names.issuperset(members)]
        if len(members) == 1:
            covers.append(float(upper[self.places[members[0]]]))
        shown = {name: intervals[:, place].tolist() for name, place in self.places.items()}
        return Screening(verdicts, shown, members, min(covers) if members else None)
