"""Whether the runs are enough, once the ranking and the negligible inputs are settled."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from floodgate_torch.analysis.result import Result
from floodgate_torch.diagnostics.advice import Advice
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import warnings_among
from floodgate_torch.results.record import Aggregate, Interval, Width
from floodgate_torch.results.views import has_many_outputs

#: Without a threshold, an index below this is negligible.
_NEGLIGIBLE = 0.01
#: Intervals that overlap are a tie if neither is wider than this. One that holds the limit of the
#: negligible is at that limit if it is half as wide.
_TIE = 0.02
#: Under any other warning the intervals may be wrong, and so settle nothing.
_HARMLESS = (
    Code.FAILED_RUNS,
    Code.CONSTANT_OUTPUT,
    Code.OUTPUT_SET_ASIDE,
    Code.JOINT_DRAFT,
    Code.EMPIRICAL_DRAFT,
)
_ENOUGH = "enough"


def is_settled(intervals: Sequence[Interval | Aggregate], limit: float = _NEGLIGIBLE) -> bool:
    """By the first kind of index among them."""
    ends = [(i.lower, i.upper) for i in intervals if i.index == intervals[0].index]
    ends = [(lower, upper) for lower, upper in ends if upper >= limit]
    if any(lower <= limit and upper - lower > _TIE / 2 for lower, upper in ends):
        return False
    return all(
        a[1] < b[0] or max(a[1] - a[0], b[1] - b[0]) <= _TIE
        for a, b in combinations(sorted(ends), 2)
    )


def with_next_steps(result: Result) -> Result:
    """No more runs are advised for what is settled."""
    warnings = warnings_among(result.diagnostics)
    if not all(any(code.matches(each) for code in _HARMLESS) for each in warnings):
        return result
    limit, by_output = result.settings.get("threshold") or _NEGLIGIBLE, defaultdict(list)
    for interval in result.intervals:
        by_output[interval.output].append(interval)
    undecided = {n for n, own in result.screening.items() if "undecided" in own.verdicts.values()}
    varying = {n: own for n, own in result.width.items() if n not in result.constant_outputs}
    settled = {n for n in varying.keys() - undecided if is_settled(by_output[n], limit)}
    series = [
        replace(own, width=_enough(own.width))
        if own.width and not undecided and is_settled(own.aggregates, limit)
        else own
        for own in result.series_aggregates
    ]
    whole, many = result.aggregate_width, has_many_outputs(result)
    left = sorted((varying[name] for name in varying.keys() - settled), key=lambda own: own.mean)
    if whole and (not left or (many and not undecided and is_settled(result.aggregates, limit))):
        whole = _enough(whole)
    elif whole and whole.step and (step := left[-1].step):
        # The advice for a few outputs is that for the widest one that is still open.
        whole = whole if many and whole.step.action != _ENOUGH else whole.advising(step)
    width = result.width | {name: _enough(varying[name]) for name in settled}
    told = (each for each in result.diagnostics if left or not Code.FEW_POINTS.matches(each))
    advised = replace(result, width=width, series_aggregates=series, aggregate_width=whole)
    return advised.with_diagnostics(told)


def _enough(width: Width) -> Width:
    return width.advising(Advice.to(_ENOUGH))
