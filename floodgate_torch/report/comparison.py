"""Set the answer under other distributions beside the original one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from floodgate_torch.report.caveats import IF_SMOOTH, condition
from floodgate_torch.report.methods import changes_in_words
from floodgate_torch.report.ranking import MOST_UNFOLDED, Ranking, ranking_of
from floodgate_torch.report.tables import Row, Table, statistics_of
from floodgate_torch.report.wording import (
    MOST_PLACES,
    both_spans,
    capitalized,
    index_name,
    label_of,
    listed,
    output_name,
    paragraph,
    percent,
    printed_amount,
    printed_index,
    share_span,
    span,
    target_noun,
)
from floodgate_torch.results.answers import Estimate, Interval, Under
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import as_smooth, original_of

#: A sentence names at most so many answers that moved.
_MOST_MOVES = 4


class Comparison(NamedTuple):
    """One output's answers, each as the new one and then the original one.

    Attributes:
        ranking: That of the new answer. The indices are of its kind, and in its order.
        original: The original result, or the view of it that has this output.
        shown: So many of the indices hold all that lead in either answer.
    """

    ranking: Ranking
    original: ResultRecord
    statistics: dict[str, tuple[Estimate, Estimate]]
    indices: list[list[Interval]]
    shown: int


def compared(result: ResultRecord, output: str) -> Comparison | None:
    """Pair the answers about an output or an aggregate, if the original result has it too."""
    original = original_of(result, output)
    if not original:
        return None
    ranking = ranking_of(result, output)
    before = ranking_of(original, output)
    old_indices = {(row.input, row.index): row for target in before.targets for row in target}
    new_indices = [target[ranking.column] for target in ranking.targets]
    indices = [
        [new, old] for new in new_indices if (old := old_indices.get((new.input, new.index)))
    ]
    leaders = {row.input for row in (*ranking.mattering, *before.mattering)}
    shown = len(indices)
    if shown > MOST_UNFOLDED:
        indices.sort(key=lambda pair: pair[0].input not in leaders)
        shown = max(len(leaders), MOST_UNFOLDED // 2)
    old_statistics = statistics_of(original, output)
    statistics = {
        name: (new, old_statistics[name])
        for name, new in statistics_of(result, output).items()
        if name in old_statistics
    }
    return Comparison(ranking, original, statistics, indices, shown) if indices else None


def under_sentence(result: ResultRecord, under: Under) -> str:
    """Say which distributions the result is for, what the runs are worth there, and who wins."""
    outside = ""
    if under.outside:
        outside = f"No run can fall in {percent(under.outside)} of them."
    return paragraph(
        f"All of this is for other distributions: {changes_in_words(result, under)}.",
        f"Under them, the {under.of_runs:,} runs are worth about {under.effective_runs:,.0f}.",
        outside,
        _original_choice(result),
    )


def _original_choice(result: ResultRecord) -> str:
    decision = result.original.decisions if result.original else None
    if not decision:
        return ""
    start = "Under the original distributions"
    lead = f"lead of {decision.best} is {span(decision.lead)}"
    if (decision.lead.lower or 0) > 0:
        return f"{start} {decision.best} is the best option, {condition(result)}: the {lead}."
    return f"{start} the best option is open: the {lead}."


def moves_sentence(comparison: Comparison) -> str:
    """Name the answers whose intervals lie apart from their original ones."""
    ranking = comparison.ranking
    name = output_name(ranking.result, ranking.output)
    moves = [] if ranking.is_smooth else list(_moves(comparison, smooth=False))
    proviso = ""
    if not moves:
        moves = list(_moves(comparison, smooth=True))
        proviso = "" if ranking.result.method == "plugin" else f", {IF_SMOOTH}"
    if not moves:
        kind = index_name(comparison.indices[0][0].index)
        return f"For {name}, the intervals do not show that any leader's {kind} changes."
    return f"For {name}{proviso}, {'; '.join(moves[:_MOST_MOVES])}."


def _moves(comparison: Comparison, smooth: bool) -> Iterator[str]:
    for name, pair in list(comparison.statistics.items())[:2]:
        new, old = map(as_smooth, pair) if smooth else pair
        if way := _move(new, old):
            is_event = name == "probability"
            yield f"the {name} is {span(new, is_event)}, {way} from {span(old, is_event)}"
    for indices in comparison.indices[: comparison.shown]:
        new_index, old_index = map(as_smooth, indices) if smooth else indices
        if way := _move(new_index, old_index):
            subject = f"the {index_name(new_index.index)} of {listed([new_index.input])}"
            yield f"{subject} is {share_span(new_index)}, {way} from {share_span(old_index)}"


def _move(new: Estimate | Interval, old: Estimate | Interval) -> str:
    """Say whether an answer went "up" or "down". The word is empty if the intervals overlap."""
    for higher, lower, way in ((new, old, "up"), (old, new, "down")):
        if higher.lower is not None and lower.upper is not None and higher.lower > lower.upper:
            return way
    return ""


def means_sentence(comparison: Comparison) -> str:
    """Give the output's mean, or an event's probability, under both distributions."""
    if not comparison.statistics:
        return ""
    name, pair = next(iter(comparison.statistics.items()))
    new, old = (both_spans(answer, in_percent=name == "probability") for answer in pair)
    output = output_name(comparison.ranking.result, comparison.ranking.output)
    return f"The {name} of {output} is {new}, and was {old}."


def verdicts_sentence(comparison: Comparison) -> str:
    """Name the targets whose verdict against the threshold changes."""
    output = comparison.ranking.output
    new = comparison.ranking.result.screening.get(output)
    old = comparison.original.screening.get(output)
    if not (new and old):
        return ""
    changes = [
        f'{listed([target])} from "{old.verdicts[target]}" to "{verdict}"'
        for target, verdict in new.verdicts.items()
        if old.verdicts.get(target, verdict) != verdict
    ]
    if not changes:
        return "No verdict against the threshold changes."
    return f"These verdicts change: {'; '.join(changes)}."


def compared_indices(comparison: Comparison) -> Table:
    rows = [
        Row([pair[0].input], [printed_index(interval, MOST_PLACES) for interval in pair])
        for pair in comparison.indices
    ]
    index = comparison.indices[0][0].index
    noun = target_noun(index)
    table = _side_by_side(
        comparison, f"{capitalized(index_name(index))} of each {noun}", noun, rows
    )
    return replace(table, unfolded=comparison.shown)


def compared_statistics(comparison: Comparison) -> list[Table]:
    """Tabulate the output's statistics. An aggregate has none, and so no table."""
    rows = [
        Row([name], [printed_amount(answer) for answer in pair])
        for name, pair in comparison.statistics.items()
    ]
    return [_side_by_side(comparison, "Statistics", "statistic", rows)] if rows else []


def _side_by_side(comparison: Comparison, subject: str, noun: str, rows: list[Row]) -> Table:
    result = comparison.ranking.result
    output = label_of(result, comparison.ranking.output)
    caption = f"{subject} for {output}, under the other distributions and the original ones"
    return Table(caption, [noun], ["other", "original"], rows, result.allows_for_unseen)
