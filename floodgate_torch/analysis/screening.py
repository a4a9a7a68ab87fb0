"""Sorting targets into those that matter and those that do not, with simultaneous confidence."""

from dataclasses import dataclass

import numpy as np

from floodgate_torch.analysis.passes import Pilot
from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.inference.contrasts import Totals
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.results.record import Screening

#: Candidate sets hold the targets whose index in the surrogate is below these multiples of the
#: threshold. They are fixed before any output is read, which keeps their bounds valid.
_CUTS = (2.0, 1.0, 0.5, 0.1)


@dataclass(frozen=True)
class Screen:
    """A threshold, each target's redrawn set, and each output's candidate sets, largest first."""

    threshold: float
    places: dict[str, int]
    candidates: list[dict[int, set[str]]]
    together: dict[int, list[str]]

    @classmethod
    def planned(cls, estimand: Estimand, threshold: float, pilot: Pilot, rows: Indices) -> "Screen":
        """Add to `estimand` the sets that look negligible in those `rows` of the surrogate."""
        indices = pilot.indices(estimand.targets.values(), Totals(), "pilot", 4 * FEWEST_POINTS)
        places = {name: estimand.place(columns) for name, columns in estimand.targets.items()}
        candidates: list[dict[int, set[str]]] = []
        for own in indices[rows]:
            candidates.append({})
            for cut in _CUTS:
                names = {n for n, index in zip(places, own, strict=True) if index < cut * threshold}
                if names:
                    place = estimand.place(
                        tuple(j for name in names for j in estimand.targets[name])
                    )
                    candidates[-1].setdefault(place, names)
        return cls(threshold, places, candidates, estimand.together)

    @property
    def statements(self) -> int:
        """The number of intervals that share alpha."""
        return sum(len({*self.places.values(), *sets, *self.together}) for sets in self.candidates)

    def verdicts(self, output: int, intervals: Array) -> Screening:
        """From one output's simultaneous intervals, (2, redrawn sets)."""
        lower, upper = intervals
        words = np.select(
            [lower > self.threshold, upper < self.threshold], ["matters", "negligible"], "undecided"
        )
        verdicts = {name: str(words[place]) for name, place in self.places.items()}
        sets = self.candidates[output]
        bounded = [*sets.items(), *((place, {*names}) for place, names in self.together.items())]
        for linked in self.together.values():
            # Each may be negligible only because another stands in for it.
            slight = {name for name in linked if verdicts[name] == "negligible"}
            if len(slight) > 1 and not any(
                upper[at] < self.threshold and slight <= own for at, own in bounded
            ):
                verdicts |= dict.fromkeys(slight, "redundant")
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
