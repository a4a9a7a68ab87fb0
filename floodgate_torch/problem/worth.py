"""What weighted runs are worth, and whether that is enough for other distributions."""

import math
from dataclasses import dataclass

from floodgate_torch.basics.command_line import shell_or_python
from floodgate_torch.basics.limits import FEWEST_RUNS, FRESH_RUNS
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.weights import Weights
from floodgate_torch.runs.store import RunStore, design_of

#: Weights that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-6
#: Runs miss a region where so many of them are expected about one time in twenty.
_MISSED_RUNS = 3
#: Other distributions may have as much mass outside the support of the runs as the runs could have
#: missed anyway, but never more than this.
_MOST_OUTSIDE = 0.02
#: With a larger blind spot, the answer would be the surrogate's more than the runs'.
_MOST_MISSED = 0.2


@dataclass
class Worth:
    """Sums up the weights of some runs, in constant memory.

    Attributes:
        runs: All the runs, of which some are added.
        count: The number of added runs that have a weight.
        total, squares, least, most: The sum of those weights and of their squares, and their range.
    """

    runs: RunStore
    weights: Weights
    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    least: float = math.inf
    most: float = 0.0

    def add(self, weights: Array) -> None:
        positive = weights[weights > 0]
        self.count += len(positive)
        self.total += float(positive.sum())
        self.squares += float(positive @ positive)
        self.least = float(positive.min(initial=self.least))
        self.most = float(positive.max(initial=self.most))

    @property
    def are_equal(self) -> bool:
        """Whether all the runs count alike, as they do in a narrower range."""
        return self.most <= self.least * (1 + _ROUNDING)

    @property
    def effective_runs(self) -> float:
        """So many runs of equal weight would give as precise a mean (Kish 1965)."""
        return self.count if self.are_equal else self.total**2 / self.squares

    @property
    def reaches_outside(self) -> bool:
        """Whether other distributions have too much mass where no run can lie."""
        allowed = min(_MOST_OUTSIDE, _MISSED_RUNS / max(1, self.effective_runs))
        return self.weights.outside_share > allowed

    def checking_runs(self, alpha: float) -> float:
        """Find how many runs of equal weight would leave as small a blind spot.

        These are fewer than the effective runs, since a region is most easily missed where the
        weights are largest.
        """
        if self.weights.change.other is None:
            return self.count
        expected = math.log(1 / alpha) * design_of(self.runs).rows_per_draw
        return min(self.effective_runs, expected / self.weights.missed_share(expected, self.total))

    def require_enough(self) -> None:
        """Refuse a change that these runs cannot serve at all."""
        weights = self.weights
        if weights.change.other is None:
            if weights.change.ranges and self.count < FEWEST_RUNS:
                raise Code.TOO_FEW_WITHIN.refusal(runs=self.count, fewest=FEWEST_RUNS)
            return
        for name, marginal in weights.new.by_name.items():
            before = weights.old.by_name[name]
            if added := marginal.labels[len(before.labels) :]:
                raise Code.NEW_LABELS.refusal(name=name, labels=added, **self._offer())
            if marginal.discrete and not before.discrete:
                raise Code.SINGLE_VALUES.refusal(name=name, **self._offer())
        if self.effective_runs < FEWEST_RUNS:
            facts = self._too_far_outside() | self._offer()
            runs = int(self.effective_runs)
            raise Code.TOO_FEW_UNDER.refusal(runs=runs, fewest=FEWEST_RUNS, **facts)

    def stops(self) -> list[Diagnostic]:
        """Give the stop for other distributions that reach past the runs, if they do."""
        if self.weights.change.other is None:
            return []
        facts = self._too_far_outside()
        missed = self.weights.missed_share(_MISSED_RUNS, self.total)
        if not facts and missed > _MOST_MISSED:
            facts = {"inputs": self.weights.new.names, "missed": missed}
        return [Code.BEYOND_THE_RUNS(**facts, **self._offer())] if facts else []

    def _too_far_outside(self) -> dict[str, object]:
        """Describe the input that reaches furthest past the runs' support, if that matters."""
        weights = self.weights
        if not self.reaches_outside:
            return {}
        name = max(weights.outside, key=weights.outside.__getitem__)
        draft = self.runs.inputs.draft
        return {
            "name": name,
            "outside": weights.outside[name],
            "original": str(weights.old.by_name[name]),
            "drafted": draft is not None and name in draft.inputs,
        }

    def _offer(self) -> dict[str, object]:
        """Say how to make the runs that would serve."""
        under = self.weights.change.under
        path = self.runs.path
        words = ["--inputs", path, "--under", under, "--runs", FRESH_RUNS, "--out", "fresh.csv"]
        command = shell_or_python(
            shell_line(["floodgate", "sample", *words]),
            f"inputs.under(under).sample({FRESH_RUNS}, seed={len(self.runs)})",
        )
        return {"fresh": FRESH_RUNS, "command": command}
