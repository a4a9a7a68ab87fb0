"""Say in a few sentences what is known of one output.

They tell which inputs lead, by how much and in which direction, what stays unexplained, and what is
still open. A sentence claims an order only as far as the intervals lie apart, and one that rests on
smooth intervals states their condition.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from floodgate_torch.inputs.naming import input_for_name
from floodgate_torch.report.caveats import IF_SMOOTH, condition, dropped_runs, runs_behind
from floodgate_torch.report.ranking import MOST_UNFOLDED, SMALL, Ranking
from floodgate_torch.report.sentences import ALL_MISSED, is_settled, missed_share
from floodgate_torch.report.wording import (
    DIRECTIONS,
    INDEX_WORDS,
    both_share_spans,
    capitalized,
    confidence,
    index_name,
    input_labels,
    listed,
    output_name,
    paragraph,
    share_at_most,
    share_span,
    span,
    stored_inputs,
    target_noun,
    unit_of,
)
from floodgate_torch.results.answers import Effect, Estimate, Interval
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import as_smooth, effects_on, is_aggregate_view

_MOST_TIERS = 6
#: Indices are about equal if no upper end is more than so many times a lower one.
_ALIKE = 1.5
#: A sentence names at most so many dependent groups, or targets that act with others.
_MOST_NAMED = 3
#: An upper end from here on bounds nothing.
_NO_BOUND = 0.99


class Point(NamedTuple):
    """One item of a finding's list: a target, its share, and how the output moves with it."""

    target: str
    share: str
    trend: str = ""


@dataclass(frozen=True)
class Finding:
    """An answer in words.

    Attributes:
        opening: Its first sentences. If there are points, they complete the last of these.
        others: A last item of the list, which bounds the targets that have no point.
        qualifier: Sentences that must stay with even the briefest form.
        closing: What stays unexplained, and what is open.
        fewest_points: The briefest form keeps so many points, since the opening may refer to them.
    """

    opening: str
    points: Sequence[Point] = ()
    others: str = ""
    qualifier: str = ""
    closing: str = ""
    fewest_points: int = 1

    @property
    def items(self) -> list[str]:
        """The whole list, as text."""
        points = [f"{target} {share}{trend}" for target, share, trend in self.points]
        return [*points, self.others] if self.others else points

    @property
    def text(self) -> str:
        """All of it, as one paragraph."""
        return paragraph(self._opened_with(self.items), self.qualifier, self.closing)

    @property
    def brief(self) -> str:
        """The opening and the first shares, for where there are many outputs."""
        points = [f"{target} {share}" for target, share, _ in self.points[: self.fewest_points]]
        return paragraph(self._opened_with(points), self.qualifier)

    def _opened_with(self, points: list[str]) -> str:
        return f"{self.opening} {'; '.join(points)}." if points else self.opening


def finding(ranking: Ranking) -> Finding:
    """Say what the inputs do to one output, and what chance does."""
    result = ranking.result
    output = ranking.output
    name = output_name(result, output)
    qualifier = paragraph(_joint_effects(ranking), *_noise_and_failures(result, output))
    if output in result.constant_outputs:
        words = f"{name} is the same in every run, so the runs cannot show what it depends on."
        return Finding(words, qualifier=qualifier)
    if ranking.says_nothing:
        return Finding(_nothing_known(ranking), qualifier=qualifier)

    points = _points(ranking)
    opening = f"{_order_sentence(ranking)}:" if points else _none_matters(ranking)
    together, dominates = _dependent_groups(ranking)
    if dominates:
        opening = paragraph(together, opening)
    else:
        qualifier = paragraph(together, qualifier)
    needs_condition = not ranking.is_smooth and any(point.trend for point in points)
    closing = paragraph(
        f"The directions hold {IF_SMOOTH}." if needs_condition else "",
        _unexplained(result, output),
        _still_open(ranking),
        _finer_order(ranking),
    )
    fewest_points = len(points) if len(ranking.order) > MOST_UNFOLDED else 1
    return Finding(opening, points, _bound_on_others(ranking), qualifier, closing, fewest_points)


def _whose(ranking: Ranking) -> str:
    name = output_name(ranking.result, ranking.output)
    return f"the surrogate of {name}" if ranking.result.method == "plugin" else name


def _nothing_known(ranking: Ranking) -> str:
    noun = target_noun(ranking.order[0].index)
    words = f"The runs do not show which {noun}s matter for {_whose(ranking)}"
    error = ranking.result.surrogate_error.get(ranking.output)
    if error is None:
        return f"{words}."
    return f"{words}: the surrogate misses {missed_share(ranking.result, error)}."


def _none_matters(ranking: Ranking) -> str:
    """Bound all the targets at once, where no interval lies above what is negligible."""
    index = ranking.order[0].index
    noun = target_noun(index)
    start = f"For {_whose(ranking)}, no {noun} is shown to matter (by {index_name(index)})"
    highest = _highest(ranking.order)
    if highest >= _NO_BOUND:
        return f"{start}."
    share = _share(index, f"at most {share_at_most(highest)}", in_full=True)
    proviso = IF_SMOOTH if ranking.is_smooth else condition(ranking.result)
    return f"{start}: each {noun} {share}, {proviso}."


def _order_sentence(ranking: Ranking) -> str:
    """Say which targets are ahead, and by which intervals. Two that are apart err by alpha."""
    order = ranking.order
    index = order[0].index
    noun = target_noun(index)
    basis = f"by {index_name(index)}"
    start = f"For {_whose(ranking)}"
    proviso = f", {IF_SMOOTH}" if ranking.is_smooth else ""
    if len(order) == 1:
        return f"{start}{proviso}"
    if len(order) > MOST_UNFOLDED and ranking.outstanding:
        return f"{start}, {_outstanding_in_words(ranking)} ({basis}){proviso}"
    if words := _order_in_words(order):
        level = f"at {confidence(ranking.result)} confidence in each comparison"
        return f"{start}, {words} ({basis}, {level}){proviso}"
    if _highest(order) < _ALIKE * _lowest(order):
        return f"{start}, the {noun}s matter about equally ({basis}){proviso}"
    too_wide = f"{start}, the intervals are too wide to rank the {noun}s ({basis})"
    return f"{too_wide}, but they show this{proviso}"


def _outstanding_in_words(ranking: Ranking) -> str:
    leaders = ranking.outstanding
    of_all = f"of the {len(ranking.order):,} {target_noun(leaders[0].index)}s"
    lead_all = _lowest(leaders) > _highest(_others(ranking.order, leaders))
    if len(leaders) == 1:
        return f"one {of_all} {'leads' if lead_all else 'stands out from most'}"
    return f"these {len(leaders)} {of_all} {'lead' if lead_all else 'stand out from most'}"


def _named(ranking: Ranking) -> list[Interval]:
    """Choose the targets that get a point each. A last one left over is named too."""
    named = ranking.mattering
    if len(ranking.order) > MOST_UNFOLDED:
        named = ranking.leaders or named
    if len(ranking.order) == len(named) + 1:
        return ranking.order
    return named


def _others(order: Sequence[Interval], named: Sequence[Interval]) -> list[Interval]:
    return [interval for interval in order if interval not in named]


def _points(ranking: Ranking) -> list[Point]:
    """Give each leader's share and direction."""
    result = ranking.result
    named = _named(ranking)
    index = ranking.order[0].index
    tied = stored_inputs(result).get("tied", {})
    effects = {effect.input: effect for effect in effects_on(result, ranking.output)}
    points: list[Point] = []
    has_amount = False
    for interval in named:
        effect = effects.get(input_for_name(interval.input, tied))
        trend = _trend(result, effect, explains=not has_amount) if effect else ""
        has_amount |= bool(effect and _size_of_change(effect))
        share = _share(index, share_span(interval), in_full=not points)
        points.append(Point(listed([interval.input]), share, trend))
    return points


def _bound_on_others(ranking: Ranking) -> str:
    named = _named(ranking)
    others = _others(ranking.order, named)
    if not (named and others) or _highest(others) >= _NO_BOUND:
        return ""
    index = others[0].index
    bound = f"at most {share_at_most(_highest(others))}"
    return f"any other {target_noun(index)} {_share(index, bound, in_full=False)}"


def _share(index: str, amount: str, in_full: bool) -> str:
    """Word a share. Only the first of a list says what it is a share of."""
    if index not in INDEX_WORDS:
        return f"has a {index_name(index)} of {amount}"
    words = INDEX_WORDS[index]
    return paragraph(words.verb, amount, f"of {words.whole}" if in_full else "")


def _trend(result: ResultRecord, effect: Effect, explains: bool) -> str:
    """Word how the output's mean moves with an input. The first amount `explains` what it is."""
    name = output_name(result, effect.output)
    summary = result.summaries.get(effect.output)
    if summary and summary.event:
        name = f"the probability of {name}"
    if labels := input_labels(result, effect.input):
        return _label_trend(effect, labels, name)
    if not effect.direction:
        return ""
    words = f", and as it grows {name} {DIRECTIONS[effect.direction]}"
    size = _size_of_change(effect)
    if not size:
        return words
    amount = paragraph(span(size), unit_of(result, effect.output))
    meaning = " on average, from the input's lowest quarter to its highest" if explains else ""
    return f"{words} (by {amount}{meaning})"


def _label_trend(effect: Effect, labels: Sequence[str], output: str) -> str:
    """Name the two labels whose bands lie furthest apart. The bands all hold together."""
    if not effect.lower or max(effect.lower) <= min(effect.upper):
        return ""
    highest = labels[int(effect.x[effect.lower.index(max(effect.lower))])]
    lowest = labels[int(effect.x[effect.upper.index(min(effect.upper))])]
    return f', and on average {output} is higher for "{highest}" than for "{lowest}"'


def _size_of_change(effect: Effect) -> Estimate | None:
    """Return the smooth interval of a rise or a fall, if all of it lies in that direction."""
    change = effect.change
    if not change or change.smooth_lower is None or change.smooth_upper is None:
        return None
    if effect.direction == "rises" and change.smooth_lower > 0:
        return as_smooth(change)
    if effect.direction == "falls" and change.smooth_upper < 0:
        ends = -change.smooth_upper, -change.smooth_lower
        return Estimate(None, *ends, *ends)
    return None


def _finer_order(ranking: Ranking) -> str:
    """Add a sentence if the smooth intervals of a few targets tell more of their order."""
    order = ranking.order
    smooth = [as_smooth(interval) for interval in order]
    if len(order) > MOST_UNFOLDED:
        return ""
    coarse = _order_in_words(order)
    finer = _order_in_words(smooth)
    if finer in ("", coarse) or (coarse and len(_tiers(smooth)) <= len(_tiers(order))):
        return ""
    return f"{capitalized(IF_SMOOTH)}, {finer}."


def _joint_effects(ranking: Ranking) -> str:
    """Name the targets that a ranking by first-order indices passes over, though they matter."""
    if not ranking.column:
        return ""
    named = {interval.input for interval in _named(ranking)}
    totals = [
        total
        for total, first in ranking.targets
        if total.input not in named and total.smooth_lower >= first.smooth_upper + SMALL
    ]
    if not totals:
        return ""
    totals.sort(key=lambda total: -total.smooth_lower)
    shares = [
        f"{listed([total.input])} ({share_span(as_smooth(total))})"
        for total in totals[:_MOST_NAMED]
    ]
    return (
        f"{capitalized(IF_SMOOTH)}, what inputs do together also raises the total index of "
        f"{' and of '.join(shares)}."
    )


def _unexplained(result: ResultRecord, output: str) -> str:
    error = result.surrogate_error.get(output)
    if error is None:
        return ""
    if error >= ALL_MISSED and not is_aggregate_view(result):
        return "The surrogate predicts no better than a constant, so this rests on the runs alone."
    missed = missed_share(result, error)
    return f"The surrogate, a model fitted to the runs, leaves {missed} unexplained."


def _still_open(ranking: Ranking) -> str:
    if is_settled(ranking.result.width.get(ranking.output)):
        return ""
    questions = list(_open_questions(ranking))
    if len(questions) > 1:
        questions[-1] = f"and {questions[-1]}"
    return f"Still open: {'; '.join(questions)}." if questions else ""


def _open_questions(ranking: Ranking) -> Iterator[str]:
    named = _named(ranking)
    close = _close_pairs(named)
    if len(close) > 1:
        yield f"the exact order of these {target_noun(named[0].index)}s"
    elif close:
        yield f"the order of {listed([interval.input for interval in close[0]])}"
    if ranking.column and _close_pairs([target[0] for target in ranking.targets]):
        yield "the order by total index, which counts what inputs do together too"
    # With a threshold, the verdicts have a sentence of their own.
    if ranking.targets[0][0].index != "total" or ranking.result.screening:
        return
    leaders = {interval.input for interval in named if interval.lower >= SMALL}
    undecided = [
        total
        for total, *_ in ranking.targets
        if total.input not in leaders and total.lower < SMALL <= total.upper
    ]
    if not undecided:
        return
    names = [total.input for total in undecided]
    which = listed(names) if len(names) <= 2 else f"{len(names):,} of the inputs"
    highest = _highest(undecided)
    verb, whose = ("is", "its") if len(names) == 1 else ("are", "a")
    bound = f" ({whose} total index may reach {share_at_most(highest)})"
    yield f"whether {which} {verb} negligible{bound if highest < _NO_BOUND else ''}"


def _close_pairs(intervals: Sequence[Interval]) -> list[tuple[Interval, Interval]]:
    """Find the neighbours in size whose intervals overlap, unless they are negligible."""
    order = sorted(intervals, key=lambda interval: -interval.upper)
    return [pair for pair in pairwise(order) if pair[1].upper >= max(SMALL, pair[0].lower)]


def _dependent_groups(ranking: Ranking) -> tuple[str, bool]:
    """Say what dependent inputs do together, and tell whether that exceeds every single index."""
    groups = [group for group in ranking.result.dependent_groups if group.output == ranking.output]
    if not groups:
        return "", False
    groups.sort(key=lambda group: -group.lower)
    sentences = [
        f"{listed(group.inputs)} depend on each other, and together are involved in "
        f"{both_share_spans(group)}."
        for group in groups[:_MOST_NAMED]
    ]
    sentences.append("Each one's total index leaves out what they have in common.")
    return " ".join(sentences), groups[0].lower > _highest([row[0] for row in ranking.targets])


def _noise_and_failures(result: ResultRecord, output: str) -> Iterator[str]:
    noise = result.noise.get(output)
    if noise and noise.estimate:
        whose = "a single run's" if result.settings.get("mean_response") else "the"
        yield f"Noise makes {both_share_spans(noise)} of {whose} variance."
    if dropped_runs(result, output):
        yield f"This describes only the {runs_behind(result, output)}."


def _order_in_words(order: Sequence[Interval]) -> str:
    """Word the order of some intervals. It is empty if no two lie apart."""
    tiers = _tiers(order)
    if len(tiers) > 1 and len(tiers[0]) < max(4, len(order) / 2):
        return _tiers_in_words(tiers)
    top, behind = _leader(order)
    if not behind:
        return ""
    rivals = [other.input for other in order if other is not top and other.input not in behind]
    ahead = f"{listed([top.input])} is ahead of {listed(behind)}"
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
        if len(tiers) < _MOST_TIERS and _lowest(order[:cut]) > max(_highest(order[cut:]), SMALL):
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
