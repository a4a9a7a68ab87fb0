"""Put some intervals in order, only as far as they lie apart, and word that order."""

from collections.abc import Sequence
from itertools import pairwise

from floodgate_torch.report.ranking import SMALL
from floodgate_torch.report.wording import listed
from floodgate_torch.results.answers import Interval

_MOST_TIERS = 6


def order_in_words(order: Sequence[Interval]) -> str:
    """Word the order of some intervals. It is empty if no two lie apart."""
    tiers = tiers_of(order)
    if len(tiers) > 1 and len(tiers[0]) < max(4, len(order) / 2):
        return _tiers_in_words(tiers)
    top, behind = _leader(order)
    if not behind:
        return ""
    rivals = [other.input for other in order if other is not top and other.input not in behind]
    ahead = f"{listed([top.input])} matters more than {listed(behind)}"
    return f"{ahead}, but not clearly more than {listed(rivals)}" if rivals else ahead


def lowest_end(intervals: Sequence[Interval]) -> float:
    return min(interval.lower for interval in intervals)


def highest_end(intervals: Sequence[Interval]) -> float:
    return max(interval.upper for interval in intervals)


def _leader(order: Sequence[Interval]) -> tuple[Interval, list[str]]:
    """Find the interval with the highest lower end, and the targets that lie wholly below it."""
    top = max(order, key=lambda interval: interval.lower)
    return top, [other.input for other in order if other.upper < top.lower]


def tiers_of(order: Sequence[Interval]) -> list[list[Interval]]:
    """Cut the order wherever every interval before the cut lies above every one after it."""
    tiers = [[order[0]]]
    for cut in range(1, len(order)):
        if len(tiers) < _MOST_TIERS and lowest_end(order[:cut]) > max(
            highest_end(order[cut:]), SMALL
        ):
            tiers.append([])
        tiers[-1].append(order[cut])
    return tiers


def _tiers_in_words(tiers: list[list[Interval]]) -> str:
    first, *middle, last = tiers
    ahead = f"{_tier_in_words(first)} {'matters' if len(first) == 1 else 'matter'}"
    # Names that stand together read as a tie, so the last ones are only counted if they are none.
    is_tie = not _leader(last)[1]
    rest = _tier_in_words(last) if len(last) <= 3 and is_tie else f"the other {len(last)}"
    if not middle:
        return f"{ahead} more than {rest}"
    return "; then ".join([f"{ahead} most", *map(_tier_in_words, middle), rest])


def _tier_in_words(tier: Sequence[Interval]) -> str:
    """Name a tier's targets. Two of them may lie apart, while a third overlaps both."""
    names = listed([interval.input for interval in tier])
    top, behind = _leader(tier)
    return f"{names} (with {listed([top.input])} above {listed(behind)})" if behind else names


def close_pairs(intervals: Sequence[Interval]) -> list[tuple[Interval, Interval]]:
    """Find the neighbours in size whose intervals overlap, unless they are negligible."""
    order = sorted(intervals, key=lambda interval: -interval.upper)
    return [pair for pair in pairwise(order) if pair[1].upper >= max(SMALL, pair[0].lower)]
