"""How many runs each round of a study has, on its way to a width."""

import math
from dataclasses import replace
from typing import Any

from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.widths import WITH_REFITS
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.options.simulating import StopSettings
from floodgate_torch.results.record import ResultRecord

#: Good runs below which the guards doubt the intervals, so no study stops there by choice.
FIRST_RUNS = 50
#: Runs cost more than fits, so a round counts on the width falling as fast as this power of the
#: runs, which it seldom does, and grows by a factor within these ends.
_HOPED_RATE, _GROWTH = 3.0, (1.2, 2.0)


class Goal(StopSettings):
    """No interval wider than `width`, from at most `max_runs`."""

    @property
    def first_runs(self) -> int:
        return self.max_runs if self.width is None else min(FIRST_RUNS, self.max_runs)

    def is_met(self, result: ResultRecord) -> bool:
        return self.width is not None and widest(result) <= self.width

    def next_runs(self, runs: int, result: ResultRecord) -> int | None:
        """The runs of the next round, or None to stop. Only widths count, never a verdict."""
        if runs >= self.max_runs or (self.is_met(result) and result.rows >= FIRST_RUNS):
            return None
        excess = widest(result) / (self.width or 1.0)
        factor = min(max(excess ** (1 / _HOPED_RATE), _GROWTH[0]), _GROWTH[1])
        return min(self.max_runs, math.ceil(runs * factor))

    def runs_needed(self, runs: int, result: ResultRecord) -> int:
        """A forecast of how many more, to two digits."""
        factor = (widest(result) / (self.width or 1.0)) ** (1 / WITH_REFITS)
        return int(float(f"{runs * max(factor - 1, _GROWTH[0] - 1):.2g}"))


def widest(result: ResultRecord) -> float:
    """Outputs that never vary have no indices, and do not count unless all are such."""
    constant = set(result.constant_outputs)
    rows = [row for row in result.intervals if row.output not in constant]
    return max((row.upper - row.lower for row in rows), default=1.0)


def stop_note(goal: Goal, runs: int, result: ResultRecord) -> Diagnostic:
    """Why the study ends here, or that it has not ended."""
    facts = {"runs": runs, "goal": goal.width, "widest": widest(result), "budget": goal.max_runs}
    if goal.width is None:
        return Code.BUDGET_SPENT(**facts)
    if goal.next_runs(runs, result) is not None:
        return Code.STUDY_UNFINISHED(**facts)
    if goal.is_met(result):
        return Code.WIDTH_REACHED(**facts)
    needed = goal.runs_needed(runs, result)
    return Code.BUDGET_SPENT(**facts, needed=needed, max_runs=runs + needed)


def with_stop(result: Result, goal: Goal, runs: int) -> Result:
    """The result with that note, and with advice that carries this study on."""

    def carrying_on(width: Any) -> Any:
        if not width or not width.step or width.step.action != "more_runs":
            return width
        half = float(f"{widest(result) / 2:.2g}")
        options = {"width": half, "max_runs": runs + 2 * width.more_runs}
        return width.advising(width.step.but("more_rounds", options=options))

    stopping = {**goal.model_dump(), "runs": runs, "reached": goal.is_met(result)}
    return replace(
        result,
        width={name: carrying_on(width) for name, width in result.width.items()},
        aggregate_width=carrying_on(result.aggregate_width),
        series_aggregates=[
            replace(s, width=carrying_on(s.width)) for s in result.series_aggregates
        ],
        provenance=result.provenance | {"stopping": stopping},
    ).with_diagnostics([stop_note(goal, runs, result), *result.diagnostics])
