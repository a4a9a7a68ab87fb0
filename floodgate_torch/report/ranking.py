"""Rank the targets of an output, and word their order as far as their intervals lie apart."""

from collections import defaultdict
from collections.abc import Sequence

from floodgate_torch.report.caveats import IF_SMOOTH, condition
from floodgate_torch.report.wording import (
    capitalized,
    confidence,
    index_name,
    listed,
    share_span,
    target_noun,
)
from floodgate_torch.results.answers import Interval
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import as_smooth

#: These kinds of index are shares of the variance. The verb links a target to its share.
SHARE_VERBS = {
    "total": "is involved in",
    "first": "alone explains",
    "shapley": "accounts for",
    "interaction": "together make",
}
_MOST_TIERS = 6
#: An order among indices below this is of no use.
_SMALL = 0.01
#: Indices are about equal if no upper end is more than so many times a lower one.
_ALIKE = 1.5


def ranked(result: ResultRecord, output: str, first_order: bool = False) -> list[list[Interval]]:
    """List each target's intervals, one for each kind of index, with the largest target first.

    Args:
        first_order: Add the first-order indices that the result keeps beside its total ones.
    """
    beside = result.first_order.intervals if first_order and result.first_order else []
    targets = defaultdict(list)
    for interval in result.intervals + beside:
        if interval.output == output:
            targets[interval.input].append(interval)
    return sorted(targets.values(), key=lambda row: (-(row[0].estimate or 0), -row[0].upper))


def ranking_sentence(result: ResultRecord, output: str) -> str:
    """Say which targets are ahead of which. Two intervals that are apart err at most by alpha."""
    if output in result.constant_outputs:
        return f"{output} is the same in every run, so the runs cannot show what it depends on."
    order = [intervals[0] for intervals in ranked(result, output)]
    whose = f"the surrogate of {output}" if result.method == "plugin" else output
    index = order[0].index
    if index == "interaction" and _highest(order) < _SMALL:
        return f"For {whose}, each pair makes less than 1% of the variance, {condition(result)}."

    share = _share_clause(_leader(order)[0])
    is_only_smooth = not result.allows_for_unseen and result.method != "plugin"
    proviso = f", {IF_SMOOTH}" if is_only_smooth else ""
    if len(order) == 1:
        return f"For {whose}, {share}{proviso}."
    if words := _order_in_words(order, f"at {confidence(result)} confidence"):
        sentence = f"For {whose}, {words}{proviso}. {share}."
    elif _highest(order) < _ALIKE * _lowest(order):
        sentence = f"For {whose}, the {target_noun(index)}s matter about equally: {share}{proviso}."
    else:
        sentence = f"The intervals are too wide to rank the {target_noun(index)}s of {whose}."
    return sentence + _finer_order(order)


def _share_clause(interval: Interval) -> str:
    target = listed([interval.input])
    if interval.index in SHARE_VERBS:
        return f"{target} {SHARE_VERBS[interval.index]} {share_span(interval)} of the variance"
    return f"{target} has a {index_name(interval.index)} of {share_span(interval)}"


def _finer_order(order: Sequence[Interval]) -> str:
    """Add a sentence if the smooth intervals tell more of the order than the wider ones."""
    smooth = [as_smooth(interval) for interval in order]
    coarse = _order_in_words(order)
    finer = _order_in_words(smooth)
    if finer in ("", coarse) or (coarse and len(_tiers(smooth)) <= len(_tiers(order))):
        return ""
    return f" {capitalized(IF_SMOOTH)}, {finer}."


def _order_in_words(order: Sequence[Interval], level: str = "") -> str:
    """Word the order with the confidence `level`. It is empty if no two intervals lie apart."""
    tiers = _tiers(order)
    if len(tiers) > 1 and len(tiers[0]) < max(4, len(order) / 2):
        return _tiers_in_words(tiers) + (f" ({level} in each comparison)" if level else "")
    top, behind = _leader(order)
    if not behind:
        return ""
    rivals = [other.input for other in order if other is not top and other.input not in behind]
    ahead = f"{listed([top.input])} is ahead of {listed(behind)} {level}".strip()
    return f"{ahead}, but not clearly of {listed(rivals)}" if rivals else ahead


def _lowest(intervals: Sequence[Interval]) -> float:
    return min(interval.lower for interval in intervals)


def _highest(intervals: Sequence[Interval]) -> float:
    return max(interval.upper for interval in intervals)


def _leader(order: Sequence[Interval]) -> tuple[Interval, list[str]]:
    """Find the interval with the highest lower end, and the targets that lie wholly below it."""
    top = max(order, key=lambda interval: interval.lower)
    return top, [other.input for other in order if other.upper < top.lower]


def _tiers(order: Sequence[Interval]) -> list[list[Interval]]:
    """Cut the order wherever every interval before the cut lies above every one after it."""
    tiers = [[order[0]]]
    for cut in range(1, len(order)):
        if len(tiers) < _MOST_TIERS and _lowest(order[:cut]) > max(_highest(order[cut:]), _SMALL):
            tiers.append([])
        tiers[-1].append(order[cut])
    return tiers


def _tiers_in_words(tiers: list[list[Interval]]) -> str:
    first, *middle, last = tiers
    ahead = f"{_tier_in_words(first)} {'is' if len(first) == 1 else 'are'} ahead"
    # Names that stand together read as a tie, so the last ones are only counted if they are none.
    is_tie = not _leader(last)[1]
    rest = _tier_in_words(last) if len(last) <= 3 and is_tie else f"the other {len(last)}"
    if not middle:
        return f"{ahead} of {rest}"
    return "; then ".join([ahead, *map(_tier_in_words, middle), rest])


def _tier_in_words(tier: Sequence[Interval]) -> str:
    """Name a tier's targets. Two of them may lie apart, while a third overlaps both."""
    names = listed([interval.input for interval in tier])
    top, behind = _leader(tier)
    return f"{names} (with {listed([top.input])} above {listed(behind)})" if behind else names
