"""How many runs each round of a study has, on its way to a width."""

import math
from dataclasses import replace

from pydantic import Field

from floodgate_torch import limits
from floodgate_torch.analysis.advice import WITH_REFITS, with_way_to_runs
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.selection import FEWEST_ROWS
from floodgate_torch.results.record import ResultRecord, Width
from floodgate_torch.settings import Settings

#: Good runs below which the guards doubt the intervals, so no study stops there by choice.
FIRST_RUNS = 50
#: Runs cost more than fits, so a round counts on the width falling as fast as this power of the
#: runs, which it seldom does, and grows by a factor within these ends.
_HOPED_RATE, _GROWTH = 3.0, (1.2, 2.0)


class Goal(Settings):
    """No interval wider than `width`, from at most `max_runs`. With no width, all are spent."""

    width: float | None = Field(None, gt=0, lt=1)
    max_runs: int = Field(10_000, ge=FEWEST_ROWS, le=limits.RUNS)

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


def stop_sentence(goal: Goal, runs: int, result: ResultRecord) -> str:
    """Why the study ends here, or that it has not ended."""
    wide = f"The widest interval is {widest(result):.3g}"
    if goal.width is None:
        return f"The budget of {goal.max_runs:,} runs is spent. {wide}."
    if goal.next_runs(runs, result) is not None:
        return (
            f"The study is not finished. {wide} after {runs:,} runs, and {goal.width:g} was asked."
        )
    if goal.is_met(result):
        return (
            f"The width is reached: after {runs:,} runs no interval is wider than {goal.width:g}."
        )
    needed = goal.runs_needed(runs, result)
    return (
        f"The budget of {goal.max_runs:,} runs is spent before the width of {goal.width:g} is "
        f"reached. {wide}. About {needed:,} more runs are likely needed: repeat the command with "
        f"--max-runs {runs + needed}"
    )


def with_stop(result: Result, goal: Goal, runs: int) -> Result:
    """The result with that sentence, and with advice that carries this study on."""
    sentence = stop_sentence(goal, runs, result)

    def own_advice(width: Width) -> Width:
        flags = f"--width {widest(result) / 2:.2g} --max-runs {runs + 2 * (width.more_runs or 0)}"
        return with_way_to_runs(width, f"To make those, repeat the command with {flags}")

    stopping = {**goal.model_dump(), "runs": runs, "reached": goal.is_met(result)}
    return replace(
        result,
        notes=[sentence, *result.notes],
        width={name: own_advice(width) for name, width in result.width.items()},
        aggregate_width=result.aggregate_width and own_advice(result.aggregate_width),
        provenance=result.provenance | {"stopping": stopping},
    )
