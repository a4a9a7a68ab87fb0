"""The order of the inputs in words, as far as their intervals lie apart."""

from collections.abc import Sequence

from floodgate_torch.report.caveats import IF_SMOOTH, condition
from floodgate_torch.report.phrases import confidence, joined, percent_span
from floodgate_torch.report.tables import ranked
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import as_smooth

_VERBS = {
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


def ranking(result: ResultRecord, output: str) -> str:
    """Say which targets are ahead of which. Two intervals that are apart err at most by alpha."""
    if output in result.constant_outputs:
        return f"{output} is the same in every run, so the runs cannot show what it depends on."
    order = [intervals[0] for intervals in ranked(result, output)]
    whose = f"the surrogate of {output}" if result.method == "plugin" else output
    top = max(order, key=lambda interval: interval.lower)
    if top.index == "interaction" and max(each.upper for each in order) < _SMALL:
        return f"For {whose}, each pair makes less than 1% of the variance, {condition(result)}."
    share = f"{joined([top.input])} {_VERBS[top.index]} {percent_span(top)} of the variance"
    what = "pairs" if top.index == "interaction" else "inputs"
    only_smooth = not result.allows_for_unseen and result.method != "plugin"
    proviso = f", {IF_SMOOTH}" if only_smooth else ""
    if len(order) == 1:
        return f"For {whose}, {share}{proviso}."
    if words := _order_in_words(order, f"at {confidence(result)} confidence"):
        sentence = f"For {whose}, {words}{proviso}. {share}."
    elif max(each.upper for each in order) < _ALIKE * min(each.lower for each in order):
        sentence = f"For {whose}, the {what} matter about equally: {share}{proviso}."
    else:
        sentence = f"The intervals are too wide to rank the {what} of {whose}."
    smooth = [as_smooth(each) for each in order]
    says_more = not words or len(_tiers(smooth)) > len(_tiers(order))
    if says_more and (finer := _order_in_words(smooth)) not in ("", _order_in_words(order)):
        return f"{sentence} {IF_SMOOTH.capitalize()}, {finer}."
    return sentence


def _order_in_words(order: Sequence[Interval], level: str = "") -> str:
    """It is empty if no two intervals lie apart. `level` words the confidence."""
    tiers = _tiers(order)
    if len(tiers) > 1 and len(tiers[0]) < max(4, len(order) / 2):
        return _in_tiers(tiers) + (f" ({level} in each comparison)" if level else "")
    top, behind = _leader(order)
    if not behind:
        return ""
    rivals = [each.input for each in order if each is not top and each.input not in behind]
    ahead = f"{joined([top.input])} is ahead of {joined(behind)} {level}".strip()
    return f"{ahead}, but not clearly of {joined(rivals)}" if rivals else ahead


def _leader(order: Sequence[Interval]) -> tuple[Interval, list[str]]:
    """Find the interval with the highest lower end, and the targets that lie wholly below it."""
    top = max(order, key=lambda interval: interval.lower)
    return top, [each.input for each in order if each.upper < top.lower]


def _tiers(order: Sequence[Interval]) -> list[list[Interval]]:
    """Cut wherever every interval before lies above every one after."""
    tiers: list[list[Interval]] = [[]]
    for at, interval in enumerate(order):
        if at and len(tiers) < _MOST_TIERS:
            least = min(each.lower for each in order[:at])
            if least > max(each.upper for each in order[at:]) and least > _SMALL:
                tiers.append([])
        tiers[-1].append(interval)
    return tiers


def _in_tiers(tiers: list[list[Interval]]) -> str:
    first, *middle, last = tiers
    verb = "is" if len(first) == 1 else "are"
    # Names that stand together would read as a tie.
    is_tie = not _leader(last)[1]
    rest = _tier(last) if len(last) <= 3 and is_tie else f"the other {len(last)}"
    if not middle:
        return f"{_tier(first)} {verb} ahead of {rest}"
    order = "; ".join(f"then {each}" for each in [*map(_tier, middle), rest])
    return f"{_tier(first)} {verb} ahead; {order}"


def _tier(intervals: Sequence[Interval]) -> str:
    """Two of them may lie apart, while a third overlaps both."""
    names = joined([each.input for each in intervals])
    top, behind = _leader(intervals)
    return f"{names} (with {joined([top.input])} above {joined(behind)})" if behind else names
