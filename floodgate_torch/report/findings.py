"""Say in a few sentences what is known of one output.

They tell which inputs lead, by how much and in which direction, what stays unexplained, and what is
still open. A sentence claims an order only as far as the intervals lie apart, and one that rests on
smooth intervals states their condition.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from floodgate_torch.inputs.naming import input_for_name
from floodgate_torch.report.caveats import IF_SMOOTH, condition, dropped_runs, runs_behind
from floodgate_torch.report.ranking import MOST_UNFOLDED, SMALL, Ranking
from floodgate_torch.report.sentences import ALL_MISSED, is_settled, missed_share
from floodgate_torch.report.tiers import (
    close_pairs,
    highest_end,
    lowest_end,
    order_in_words,
    tiers_of,
)
from floodgate_torch.report.trends import size_of_change, trend_clause
from floodgate_torch.report.wording import (
    INDEX_WORDS,
    both_share_spans,
    capitalized,
    confidence,
    index_name,
    listed,
    output_name,
    paragraph,
    share_at_most,
    share_span,
    stored_inputs,
    target_noun,
)
from floodgate_torch.results.answers import Interval
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import as_smooth, effects_on, is_aggregate_view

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
        lead_in: If the opening is a sentence by itself, these words bring in the first point.
        points_lead: Whether the opening says that the targets of the points lead among many.
        undecided: A sentence on the few targets that may or may not be negligible.
    """

    opening: str
    points: Sequence[Point] = ()
    others: str = ""
    qualifier: str = ""
    closing: str = ""
    fewest_points: int = 1
    lead_in: str = ""
    points_lead: bool = False
    undecided: str = ""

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
        if self.lead_in and len(points) == 1:
            order = self.opening.removesuffix(":")
            return paragraph(f"{order}.", self.lead_in, f"{points[0]}.", self.qualifier)
        return paragraph(self._opened_with(points), self.qualifier)

    @property
    def above_table(self) -> str:
        """The brief form for where a table gives the shares, so that leaders are only named."""
        if not self.points_lead:
            return self.brief
        names = ", ".join(point.target for point in self.points)
        return paragraph(self._opened_with([names]), self.qualifier)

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
        f"These directions and amounts hold {IF_SMOOTH}." if needs_condition else "",
        _unexplained(result, output),
        _still_open(ranking),
        _finer_order(ranking),
    )
    has_many = len(ranking.order) > MOST_UNFOLDED
    undecided = "" if has_many else _open_negligibility(ranking)
    return Finding(
        opening,
        points,
        _bound_on_others(ranking),
        qualifier,
        closing,
        fewest_points=len(points) if has_many else 1,
        lead_in="" if has_many else _lead_in(ranking),
        points_lead=has_many and bool(ranking.outstanding),
        undecided=undecided and f"The runs leave open {undecided}.",
    )


def _lead_in(ranking: Ranking) -> str:
    """Start a sentence on the first share. One from smooth intervals must keep their condition."""
    if not order_in_words(ranking.order):
        return ""
    subject = f"the {target_noun(ranking.order[0].index)}"
    return f"On that condition, {subject}" if ranking.is_smooth else capitalized(subject)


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
    highest = highest_end(ranking.order)
    if highest >= _NO_BOUND:
        return f"{start}."
    share = _share(index, f"at most {share_at_most(highest)}", in_full=True)
    proviso = IF_SMOOTH if ranking.is_smooth else condition(ranking.result)
    return f"{start}: each {_analysed(ranking)} {share}, {proviso}."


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
    if words := order_in_words(order):
        level = f"at {confidence(ranking.result)} confidence in each comparison"
        return f"{start}, {words} ({basis}, {level}){proviso}"
    if highest_end(order) < _ALIKE * lowest_end(order):
        return f"{start}, the {noun}s matter about equally ({basis}){proviso}"
    too_wide = f"{start}, the intervals are too wide to rank the {noun}s ({basis})"
    return f"{too_wide}, but they show this{proviso}"


def _outstanding_in_words(ranking: Ranking) -> str:
    leaders = ranking.outstanding
    of_all = f"of the {len(ranking.order):,} {target_noun(leaders[0].index)}s"
    lead_all = lowest_end(leaders) > highest_end(_others(ranking.order, leaders))
    if len(leaders) == 1:
        return f"one {of_all} {'leads' if lead_all else 'stands out from most others'}"
    return f"these {len(leaders)} {of_all} {'lead' if lead_all else 'stand out from most others'}"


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
        trend = trend_clause(result, effect, explains=not has_amount) if effect else ""
        has_amount |= bool(effect and size_of_change(effect))
        share = _share(index, share_span(interval), in_full=not points)
        points.append(Point(listed([interval.input]), share, trend))
    return points


def _bound_on_others(ranking: Ranking) -> str:
    named = _named(ranking)
    others = _others(ranking.order, named)
    if not (named and others) or highest_end(others) >= _NO_BOUND:
        return ""
    index = others[0].index
    bound = f"at most {share_at_most(highest_end(others))}"
    return f"any other {_analysed(ranking)} {_share(index, bound, in_full=False)}"


def _analysed(ranking: Ranking) -> str:
    """Name the kind of target, so that a bound on all does not seem to cover any left out."""
    result = ranking.result
    noun = target_noun(ranking.order[0].index)
    specs = stored_inputs(result).get("inputs", {}).values()
    has_observed = any(spec["dist"] == "observed" for spec in specs)
    is_part = result.pairs or result.settings.get("targets") or has_observed
    return f"{noun} that was analysed" if is_part else noun


def _share(index: str, amount: str, in_full: bool) -> str:
    """Word a share. Only the first of a list says what it is a share of."""
    if index not in INDEX_WORDS:
        return f"has a {index_name(index)} of {amount}"
    words = INDEX_WORDS[index]
    return paragraph(words.verb, amount, f"of {words.whole}" if in_full else "")


def _finer_order(ranking: Ranking) -> str:
    """Add a sentence if the smooth intervals of a few targets tell more of their order."""
    order = ranking.order
    smooth = [as_smooth(interval) for interval in order]
    if len(order) > MOST_UNFOLDED:
        return ""
    coarse = order_in_words(order)
    finer = order_in_words(smooth)
    if finer in ("", coarse) or (coarse and len(tiers_of(smooth)) <= len(tiers_of(order))):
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
    return f"The runs leave open {'; '.join(questions)}." if questions else ""


def _open_questions(ranking: Ranking) -> Iterator[str]:
    named = _named(ranking)
    close = close_pairs(named)
    if len(close) > 1:
        yield f"the exact order of these {target_noun(named[0].index)}s"
    elif close:
        yield f"the order of {listed([interval.input for interval in close[0]])}"
    if ranking.column and close_pairs([target[0] for target in ranking.targets]):
        yield "the order by total index, which also counts what inputs do together"
    if question := _open_negligibility(ranking):
        yield question


def _open_negligibility(ranking: Ranking) -> str:
    """Word the question whether some targets are negligible, if their total indices leave it."""
    # With a threshold, the verdicts have a sentence of their own.
    if ranking.targets[0][0].index != "total" or ranking.result.screening:
        return ""
    leaders = {interval.input for interval in _named(ranking) if interval.lower >= SMALL}
    undecided = [
        total
        for total, *_ in ranking.targets
        if total.input not in leaders and total.lower < SMALL <= total.upper
    ]
    if not undecided:
        return ""
    names = [total.input for total in undecided]
    which = listed(names) if len(names) <= 2 else f"{len(names):,} of the inputs"
    highest = highest_end(undecided)
    verb, whose = ("is", "its") if len(names) == 1 else ("are", "a")
    bound = f" ({whose} total index may reach {share_at_most(highest)})"
    return f"whether {which} {verb} negligible{bound if highest < _NO_BOUND else ''}"


def _dependent_groups(ranking: Ranking) -> tuple[str, bool]:
    """Say what dependent inputs do together, and tell whether that exceeds every single index."""
    groups = [group for group in ranking.result.dependent_groups if group.output == ranking.output]
    if not groups:
        return "", False
    groups.sort(key=lambda group: -group.lower)
    sentences = [
        f"{listed(group.inputs)} depend on each other, and together are involved in "
        f"{both_share_spans(group)} of the variance."
        for group in groups[:_MOST_NAMED]
    ]
    sentences.append("The total index of each leaves out what they have in common.")
    return " ".join(sentences), groups[0].lower > highest_end([row[0] for row in ranking.targets])


def _noise_and_failures(result: ResultRecord, output: str) -> Iterator[str]:
    noise = result.noise.get(output)
    if noise and noise.estimate:
        whose = "a single run's" if result.settings.get("mean_response") else "the"
        yield f"Noise makes up {both_share_spans(noise)} of {whose} variance."
    if dropped_runs(result, output):
        yield f"This describes only the {runs_behind(result, output)}."
