"""How many runs each round of a study has, on its way to a width."""

import math
from dataclasses import replace
from typing import Any

from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.widths import NOISY, WITH_REFITS
from floodgate_torch.basics.command_line import repeat_command
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.options.runs import StopSettings
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import varying_outputs

#: Good runs below which the guards doubt the intervals, so no study stops there by choice.
FIRST_RUNS = 50
#: Runs cost more than fits, so a round counts on the width falling as fast as this power of the
#: runs, which it seldom does, and grows by a factor within these ends.
_HOPED_RATE, _GROWTH = 3.0, (1.2, 2.0)
#: With noise or pairs, how the width falls, and how at the very best.
_ROOT_RATE, _HOPED_ROOT_RATE = 0.5, 0.75
#: Before so many runs, widths are too much of margins to give up on.
_RUNS_BEFORE_GIVING_UP = 300
#: With more points than this share of the runs, hardly any were repeated.
_HARDLY_REPEATED = 0.9
#: The smooth intervals are offered if they would take no more than this share of the runs.
_FAR_CHEAPER = 0.5


class Goal(StopSettings):
    """No interval wider than `width`, from at most `max_runs`."""

    def first_runs(self, replicates: int) -> int:
        return self.max_runs if self.width is None else min(FIRST_RUNS * replicates, self.max_runs)

    def is_met(self, result: ResultRecord) -> bool:
        return self.width is not None and widest(result) <= self.width

    def next_runs(self, runs: int, result: ResultRecord) -> int | None:
        """The runs of the next round, or None to stop. Only widths count, never a verdict."""
        settled = self.is_met(result) or self.is_out_of_reach(runs, result)
        if runs >= self.max_runs or (settled and result.blocks >= FIRST_RUNS):
            return None
        factor = min(max(self._hoped_factor(result), _GROWTH[0]), _GROWTH[1])
        return min(self.max_runs, math.ceil(runs * factor))

    def _hoped_factor(self, result: ResultRecord) -> float:
        rate = _HOPED_ROOT_RATE if _falls_slowly(result) else _HOPED_RATE
        hoped = float((widest(result) / (self.width or 1.0)) ** (1 / rate))
        return max(hoped, self._blind_spot_factor(result))

    def _blind_spot_factor(self, result: ResultRecord) -> float:
        """The least that the runs must grow by. No surrogate shrinks the blind spot."""
        row = widest_interval(result)
        return (row.upper - row.smooth_upper + row.smooth_lower - row.lower) / (self.width or 1.0)

    def is_out_of_reach(self, runs: int, result: ResultRecord) -> bool:
        """Whether the budget would fall short even at best, or runs are not what is lacking."""
        # A surrogate may yet catch on all at once, but noise never goes away.
        at_best = runs * self._hoped_factor(result) / (1 if _falls_slowly(result) else 2)
        at_best = max(at_best, runs * self._blind_spot_factor(result))
        hopeless = runs >= _RUNS_BEFORE_GIVING_UP and at_best > self.max_runs
        # A few repeats show that there is noise, but leave the intervals wider than they need be.
        hopeless &= not (noise_share(result) and result.blocks > _HARDLY_REPEATED * runs)
        return not self.is_met(result) and (hopeless or bool(_more_points(result)))

    def runs_needed(self, runs: int, result: ResultRecord) -> int:
        """A forecast of how many more, to two digits."""
        factor = (widest(result) / (self.width or 1.0)) ** (1 / _rate(result))
        return _two_digits(runs * max(factor - 1, _GROWTH[0] - 1))

    def smooth_offer(self, runs: int, result: ResultRecord) -> list[Diagnostic]:
        """The command for the smooth intervals, if they would take far fewer runs."""
        if self.width is None or not result.allows_for_unseen or self.is_met(result):
            return []
        rows = _rows_that_count(result)
        smooth = max(row.smooth_upper - row.smooth_lower for row in rows)
        factor = max(1.0, (smooth / self.width) ** (1 / _rate(result)))
        if runs * factor > _FAR_CHEAPER * (runs + self.runs_needed(runs, result)):
            return []
        more = {"needed": _two_digits(runs * (factor - 1))} if factor > 1 else {"already": True}
        command = repeat_command({"margins": "scaled"})
        return [Code.SMOOTH_IS_CHEAPER(goal=self.width, command=command, **more)]


def _two_digits(runs: float) -> int:
    return math.ceil(float(f"{runs:.2g}"))


def _rows_that_count(result: ResultRecord) -> list[Interval]:
    """Outputs that never vary have no indices, and do not count unless all are such."""
    varying = set(varying_outputs(result))
    return [row for row in result.intervals if row.output in varying]


def widest_interval(result: ResultRecord) -> Interval:
    return max(_rows_that_count(result), key=lambda row: row.upper - row.lower)


def _asked_in_vain(result: ResultRecord) -> list[str]:
    """The derived outputs and events that never varied. Their indices stay at [0, 1]."""
    return [name for name in result.constant_outputs if name in result.derived]


def widest(result: ResultRecord) -> float:
    return (row := widest_interval(result)).upper - row.lower


def noise_share(result: ResultRecord) -> float:
    """In the output of the widest interval; 0 if it is surely slight beside the error."""
    output = widest_interval(result).output
    share, slight = result.noise.get(output), (result.surrogate_error.get(output) or 0) / 4
    return (
        share.estimate if share and share.estimate > NOISY and share.smooth_upper > slight else 0.0
    )


def _falls_slowly(result: ResultRecord) -> bool:
    return bool(noise_share(result)) or any(map(Code.PAIRS_USED.matches, result.diagnostics))


def _rate(result: ResultRecord) -> float:
    return _ROOT_RATE if _falls_slowly(result) else WITH_REFITS


def _more_points(result: ResultRecord) -> Options:
    """The options to add, if the widest interval is mostly the surrogate-only pass's."""
    step = (width := result.width.get(widest_interval(result).output)) and width.step
    return step.facts["options"] if step and step.action == "more_points" else {}


def stop_note(goal: Goal, runs: int, result: ResultRecord) -> Diagnostic:
    """Why the study ends here, or that it has not ended."""
    facts = {"runs": runs, "goal": goal.width, "widest": widest(result), "budget": goal.max_runs}
    if goal.width is None:
        return Code.BUDGET_SPENT(**facts)
    if goal.next_runs(runs, result) is not None:
        return Code.STUDY_UNFINISHED(**facts)
    if goal.is_met(result):
        if outputs := _asked_in_vain(result):
            return Code.WIDTH_PARTLY_REACHED(**facts, outputs=outputs)
        return Code.WIDTH_REACHED(**facts, constant=result.constant_outputs)
    needed = goal.runs_needed(runs, result)
    if runs >= goal.max_runs:
        return Code.BUDGET_SPENT(**facts, needed=needed, max_runs=runs + needed)
    if options := _more_points(result):
        return Code.OUT_OF_REACH(**facts, **options)
    noise = noise_share(result) or None
    return Code.OUT_OF_REACH(
        **facts,
        noise=noise,
        rough=_falls_slowly(result) and not noise,
        needed=needed,
        reachable=widest(result) * (runs / goal.max_runs) ** _rate(result),
        max_runs=runs + needed,
    )


def with_stop(result: Result, goal: Goal, runs: int) -> Result:
    """The result with that note, and with advice that carries this study on."""

    def carrying_on(width: Any) -> Any:
        if not width or not width.step or width.step.action not in ("more_runs", "more_runs_alike"):
            return width
        half = float(f"{widest(result) / 2:.2g}")
        options = {"width": half, "max_runs": runs + 2 * width.more_runs}
        return width.advising(width.step.revised("more_rounds", options=options))

    reached = goal.is_met(result) and not _asked_in_vain(result)
    stopping = {**goal.model_dump(), "runs": runs, "reached": reached}
    notes = [stop_note(goal, runs, result), *goal.smooth_offer(runs, result)]
    return replace(
        result,
        width={name: carrying_on(width) for name, width in result.width.items()},
        aggregate_width=carrying_on(result.aggregate_width),
        series_aggregates=[
            replace(s, width=carrying_on(s.width)) for s in result.series_aggregates
        ],
        provenance=result.provenance | {"stopping": stopping},
    ).with_diagnostics([*notes, *result.diagnostics])
