"""Choose the intervals that rank one output's targets, and find the leaders among them.

Where the surrogate misses much, the total indices are too wide to rank anything, while the smooth
first-order intervals are still narrow. A ranking rests on the safest intervals that tell enough.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, median_low

from floodgate_torch.report.wording import MOST_RANKED
from floodgate_torch.results.answers import Interval
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import as_smooth

#: An index below this is negligible, and an order among such indices is of no use.
SMALL = 0.01
_MOST_LEADERS = 6
#: An interval gives an index's size if its upper end is less than so many times its lower one.
_SIZE_KNOWN = 2
#: First-order indices stand in for total ones only if those are wider than this on average, and so
#: many times wider than they are.
_WIDE = 0.05
_MUCH_WIDER = 1.5
#: An upper end above this clears no target.
_VAGUE = 0.2
#: Of up to so many targets none is folded away. Of more, at least the second number are shown.
MOST_UNFOLDED = 12
_FEWEST_SHOWN = 8


@dataclass(frozen=True)
class Ranking:
    """One output's targets, from the largest.

    Attributes:
        targets: Each target's intervals. The kinds that were asked for come first, and then any
            first-order one that the result keeps beside them.
        column: The place, among each target's intervals, of the kind that ranks them.
        is_smooth: Whether it rests on smooth intervals, so that a sentence must give the condition.
    """

    result: ResultRecord
    output: str
    targets: list[list[Interval]]
    column: int
    is_smooth: bool

    @cached_property
    def order(self) -> list[Interval]:
        """The intervals that it rests on, with the ends that count in `lower` and `upper`."""
        intervals = [target[self.column] for target in self.targets]
        return list(map(as_smooth, intervals)) if self.is_smooth else intervals

    @cached_property
    def outstanding(self) -> list[Interval]:
        """The largest few of those that are not negligible, and lie above half of all targets."""
        bar = median_low(interval.upper for interval in self.order)
        above = [row for row in self.order if row.lower > bar and row.lower >= SMALL]
        return above[:_MOST_LEADERS]

    @cached_property
    def leaders(self) -> list[Interval]:
        """Those that stand out. If none does, they are the largest few whose size is known."""
        known = [row for row in self.order if row.lower >= max(SMALL, row.upper / _SIZE_KNOWN)]
        return self.outstanding or known[:_MOST_LEADERS]

    @cached_property
    def mattering(self) -> list[Interval]:
        """The largest few of those that are shown not to be negligible."""
        return [row for row in self.order if row.lower >= SMALL][:_MOST_LEADERS]

    @property
    def unfolded(self) -> int:
        """How many targets a figure or a table shows, so that any that matters is among them."""
        if len(self.targets) <= MOST_UNFOLDED:
            return len(self.targets)
        ranks = [rank for rank, target in enumerate(self.targets, 1) if _matters(target)]
        return min(max([_FEWEST_SHOWN, *ranks]), MOST_RANKED)

    @property
    def says_nothing(self) -> bool:
        """Whether no target is shown to matter, and none to be small."""
        groups = [group for group in self.result.dependent_groups if group.output == self.output]
        screening = self.result.screening.get(self.output)
        return not (
            any(_matters(target) or target[0].upper < _VAGUE for target in self.targets)
            or any(group.smooth_lower >= SMALL for group in groups)
            or (screening and set(screening.verdicts.values()) != {"undecided"})
        )

    def rows(self, first_order: bool) -> list[list[Interval]]:
        """List each target's intervals.

        Args:
            first_order: Keep the first-order ones that were not asked for, even if the ranking does
                not rest on them.
        """
        if first_order or self.column or not self.result.first_order:
            return self.targets
        return [target[:1] for target in self.targets]


def _matters(intervals: Sequence[Interval]) -> bool:
    return any(interval.smooth_lower >= SMALL for interval in intervals)


def _mean_width(ranking: Ranking) -> float:
    return fmean(interval.upper - interval.lower for interval in ranking.order)


def ranking_of(result: ResultRecord, output: str) -> Ranking:
    """Rank by the wider intervals, unless smooth ones show at least twice as many leaders."""
    beside = result.first_order.intervals if result.first_order else []
    by_target = defaultdict(list)
    for interval in result.intervals + beside:
        if interval.output == output:
            by_target[interval.input].append(interval)

    def ranked_by(column: int, is_smooth: bool) -> Ranking:
        def size(target: list[Interval]) -> tuple[float, float]:
            return target[column].estimate or 0, target[column].upper

        targets = sorted(by_target.values(), key=size, reverse=True)
        return Ranking(result, output, targets, column, is_smooth)

    if result.method == "plugin":
        return ranked_by(0, is_smooth=False)
    rankings = [ranked_by(0, is_smooth=True)]
    if all(len(target) > 1 for target in by_target.values()):
        alone = ranked_by(1, is_smooth=True)
        if _mean_width(rankings[0]) > max(_WIDE, _MUCH_WIDER * _mean_width(alone)):
            rankings.append(alone)
    if result.allows_for_unseen:
        rankings.insert(0, ranked_by(0, is_smooth=False))
    counts = [len(ranking.leaders) for ranking in rankings]
    if not any(counts):
        counts = [len(ranking.mattering) for ranking in rankings]
    enough = (
        ranking for ranking, count in zip(rankings, counts, strict=True) if 2 * count > max(counts)
    )
    return next(enough, rankings[0])
