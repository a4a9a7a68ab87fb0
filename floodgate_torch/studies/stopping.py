"""When a study that makes its runs stops, how large its next round is, and what it says of that."""

import math
from dataclasses import replace

from floodgate_torch.analysis.advice import WITH_REFITS
from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.command_line import repeat_command
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.options.runs import StopSettings
from floodgate_torch.results.answers import Interval, Width
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import varying_outputs
from floodgate_torch.studies.planner import counts_as_noise

#: The guards doubt intervals from fewer good runs, so no study stops before this by choice.
FIRST_RUNS = 50
#: Runs cost more than fits, so a round counts on the width falling as this power of the runs,
#: which is faster than it usually does.
_HOPED_RATE = 3.0
#: With noise or pairs, the width falls as the first of these powers, and at best as the second.
_ROOT_RATE = 0.5
_HOPED_ROOT_RATE = 0.75
#: Each round multiplies the runs by a factor within these ends.
_LEAST_GROWTH = 1.2
MOST_GROWTH = 2.0
#: With fewer runs, the widths are mostly margins, and say too little to give up on.
_RUNS_BEFORE_GIVING_UP = 300
#: With more distinct points than this share of the runs, hardly any were repeated.
_HARDLY_REPEATED = 0.9
#: The smooth intervals are offered if they would take no more than this share of the runs.
_FAR_CHEAPER = 0.5


class Goal(StopSettings):
    """The goal is that no interval be wider than `width`, from at most `max_runs` runs."""

    def first_runs(self, replicates: int) -> int:
        return self.max_runs if self.width is None else min(FIRST_RUNS * replicates, self.max_runs)

    def is_met(self, result: ResultRecord) -> bool:
        return self.width is not None and largest_width(result) <= self.width

    def next_runs(self, runs: int, result: ResultRecord) -> int | None:
        """Return the total runs after the next round, or None to stop.

        Only the widths decide, and never what the intervals say.
        """
        settled = self.is_met(result) or self._is_out_of_reach(runs, result)
        if runs >= self.max_runs or (settled and result.blocks >= FIRST_RUNS):
            return None
        growth = min(max(self._hoped_growth(result), _LEAST_GROWTH), MOST_GROWTH)
        return min(self.max_runs, math.ceil(runs * growth))

    def runs_needed(self, runs: int, result: ResultRecord) -> int:
        """Forecast how many more runs the goal takes, to two digits."""
        growth = self._growth(largest_width(result), _usual_rate(result))
        return _two_digits(runs * (max(growth, _LEAST_GROWTH) - 1))

    def smooth_offer(self, runs: int, result: ResultRecord) -> Diagnostic | None:
        """Offer the command for the smooth intervals, if they would take far fewer runs."""
        if self.width is None or not result.allows_for_unseen or self.is_met(result):
            return None
        smooth_width = max(row.smooth_upper - row.smooth_lower for row in _varying_rows(result))
        growth = max(1.0, self._growth(smooth_width, _usual_rate(result)))
        if runs * growth > _FAR_CHEAPER * (runs + self.runs_needed(runs, result)):
            return None
        cost = {"needed": _two_digits(runs * (growth - 1))} if growth > 1 else {"already": True}
        command = repeat_command({"margins": "scaled"})
        return Code.SMOOTH_IS_CHEAPER(goal=self.width, command=command, **cost)

    def _growth(self, width: float, rate: float) -> float:
        """Find the factor on the runs that narrows a width to the goal, if it falls at a rate."""
        return float((width / (self.width or 1.0)) ** (1 / rate))

    def _hoped_growth(self, result: ResultRecord) -> float:
        rate = _HOPED_ROOT_RATE if _falls_slowly(result) else _HOPED_RATE
        return max(self._growth(largest_width(result), rate), self._blind_spot_growth(result))

    def _blind_spot_growth(self, result: ResultRecord) -> float:
        """Find the least that the runs must grow by, since no surrogate shrinks the blind spot."""
        row = widest_interval(result)
        return self._growth(row.upper - row.smooth_upper + row.smooth_lower - row.lower, rate=1)

    def _is_out_of_reach(self, runs: int, result: ResultRecord) -> bool:
        """Say whether the budget would fall short even at best, or runs are not what is lacking."""
        if _options_for_more_points(result):
            return True
        # A few repeats show that there is noise, but leave the intervals wider than they need be.
        lacks_repeats = noise_share(result) and result.blocks > _HARDLY_REPEATED * runs
        if runs < _RUNS_BEFORE_GIVING_UP or lacks_repeats:
            return False
        # A surrogate may yet catch on all at once, but noise never goes away.
        best_growth = self._hoped_growth(result) / (1 if _falls_slowly(result) else 2)
        return runs * max(best_growth, self._blind_spot_growth(result)) > self.max_runs


def _two_digits(runs: float) -> int:
    return math.ceil(float(f"{runs:.2g}"))


def _varying_rows(result: ResultRecord) -> list[Interval]:
    """Leave out the outputs that never vary, and so have no indices, unless all are such."""
    varying = set(varying_outputs(result))
    return [row for row in result.intervals if row.output in varying]


def widest_interval(result: ResultRecord) -> Interval:
    return max(_varying_rows(result), key=lambda row: row.upper - row.lower)


def largest_width(result: ResultRecord) -> float:
    row = widest_interval(result)
    return row.upper - row.lower


def noise_share(result: ResultRecord) -> float:
    """Return the share of noise in the output of the widest interval.

    It counts as 0 if it is surely slight beside the surrogate's error.
    """
    output = widest_interval(result).output
    return result.noise[output].estimate if counts_as_noise(result, output) else 0.0


def _falls_slowly(result: ResultRecord) -> bool:
    """Say whether noise, or pairs that were made for it, decide the widest interval."""
    target = widest_interval(result).input
    notes = filter(Code.GUIDED_PAIRS.matches, result.diagnostics)
    guided = any(group["inputs"] == [target] for note in notes for group in note.facts["groups"])
    paired = guided or any(map(Code.PAIRS_USED.matches, result.diagnostics))
    return bool(noise_share(result)) or paired


def _usual_rate(result: ResultRecord) -> float:
    return _ROOT_RATE if _falls_slowly(result) else WITH_REFITS


def _options_for_more_points(result: ResultRecord) -> Options:
    """Return the options to add, if the widest interval is mostly the surrogate-only pass's."""
    width = result.width.get(widest_interval(result).output)
    advice = width and width.step
    return advice.facts["options"] if advice and advice.action == "more_points" else {}


def _constant_derived_outputs(result: ResultRecord) -> list[str]:
    """List the derived outputs and events that never varied. Their indices stay at [0, 1]."""
    return [name for name in result.constant_outputs if name in result.derived]


def _stop_note(result: ResultRecord, goal: Goal, runs: int) -> Diagnostic:
    """Say why the study ends here, or that it has not ended."""
    widest = largest_width(result)
    facts = {"runs": runs, "goal": goal.width, "widest": widest, "budget": goal.max_runs}
    if goal.width is None:
        return Code.BUDGET_SPENT(**facts)
    if goal.next_runs(runs, result) is not None:
        return Code.STUDY_UNFINISHED(**facts)
    if goal.is_met(result):
        if outputs := _constant_derived_outputs(result):
            return Code.WIDTH_PARTLY_REACHED(**facts, outputs=outputs)
        return Code.WIDTH_REACHED(**facts, constant=result.constant_outputs)
    needed = goal.runs_needed(runs, result)
    if runs >= goal.max_runs:
        return Code.BUDGET_SPENT(**facts, needed=needed, max_runs=runs + needed)
    if options := _options_for_more_points(result):
        return Code.OUT_OF_REACH(**facts, **options)
    noise = noise_share(result) or None
    return Code.OUT_OF_REACH(
        **facts,
        noise=noise,
        rough=_falls_slowly(result) and not noise,
        needed=needed,
        reachable=widest * (runs / goal.max_runs) ** _usual_rate(result),
        max_runs=runs + needed,
    )


def with_verdict(result: Result, goal: Goal, runs: int) -> Result:
    """Add how a result stands to the goal, and make its advice carry this study on.

    This judges the finished result, so it cannot be passed into the analysis.
    """
    half_width = float(f"{largest_width(result) / 2:.2g}")

    def advising_rounds(width: Width) -> Width:
        if not (width.step and width.step.action in ("more_runs", "more_runs_alike")):
            return width
        options = {"width": half_width, "max_runs": runs + 2 * (width.more_runs or 0)}
        return width.advising(width.step.revised("more_rounds", options=options))

    reached = goal.is_met(result) and not _constant_derived_outputs(result)
    stopping = {**goal.model_dump(), "runs": runs, "reached": reached}
    notes = filter(None, [_stop_note(result, goal, runs), goal.smooth_offer(runs, result)])
    judged = replace(result, provenance=result.provenance | {"stopping": stopping})
    return judged.with_widths(advising_rounds).with_diagnostics([*notes, *result.diagnostics])
