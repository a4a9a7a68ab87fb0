"""Build the one list of sentences, tables and figures that every medium shows.

The terminal, the page, the paper and TensorBoard each choose the outputs that they have room for,
call `outline`, and lay out its sections without knowing which question a section answers. Rows of
a quantity that this file does not know become a titled table by themselves. To word a question
better than that, write one function here and name it in `outline`.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from markupsafe import Markup

from floodgate_torch.report.gallery import Picture
from floodgate_torch.report.sentences import (
    SHARE_VERBS,
    advice,
    decision_sentence,
    finding,
    quality_sentence,
    ranked,
    ranked_values,
    screening_sentence,
    summary_sentence,
    within_sentence,
)
from floodgate_torch.report.wording import (
    MOST_PLACES,
    MOST_RANKED,
    Printed,
    both_spans,
    capitalized,
    confidence,
    index_name,
    label_of,
    label_with_unit,
    listed,
    printed_amount,
    printed_index,
    smooth_span,
    span,
    stride,
    target_noun,
)
from floodgate_torch.results.answers import Answer, Interval
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import compares_outputs, simulated_outputs, varying_outputs

#: Series and maps past so many get no figure.
MOST_SERIES = 6
#: Outputs past so many get no table, and no row in the table of summaries.
_MOST_TABLED = 60


class Cells(NamedTuple):
    """A table as plain text."""

    header: list[str]
    rows: list[list[str]]


class Row(NamedTuple):
    """One row of a table of answers.

    Attributes:
        names: What the row is about, with one entry for each of the table's `name_columns`.
        answers: Its numbers, with one entry for each of the table's `answer_columns`.
        interval: The first answer unrounded, if it is an index.
        verdict: Its verdict against the threshold, if there is one.
    """

    names: list[str]
    answers: list[Printed]
    interval: Interval | None = None
    verdict: str = ""


@dataclass(frozen=True)
class Table:
    """Answers with their two intervals, which each medium sets in columns of its choice.

    Attributes:
        caption: What the table holds, for a paper.
        has_smooth: Whether the smooth intervals differ from the others, and so are shown.
    """

    caption: str
    name_columns: list[str]
    answer_columns: list[str]
    rows: list[Row]
    has_smooth: bool

    @property
    def holds_indices(self) -> bool:
        """Whether its answers lie between 0 and 1 and are ranked, unlike amounts in any units."""
        return self.rows[0].interval is not None

    def cells(self) -> Cells:
        """Set the table for a screen, with a column for each end of the wider interval."""
        per_answer = 4 if self.has_smooth else 3
        header = list(self.name_columns)
        for name in self.answer_columns:
            header += [name, "lower", "upper", "smooth interval"][:per_answer]
        if self.rows[0].verdict:
            header.append("verdict")
        rows = []
        for row in self.rows:
            cells = list(row.names)
            for estimate, lower, upper, *smooth in row.answers:
                cells += [estimate, lower, upper, " to ".join(smooth)][:per_answer]
            rows.append([*cells, row.verdict] if row.verdict else cells)
        return Cells(header, rows)


@dataclass(frozen=True)
class Section:
    """What the reader is shown of one question.

    Attributes:
        result, output: What it is about. Only a section of indices has an `output`, which may be
            an aggregate in a view of the result.
        tag: A short name, for TensorBoard and for labels in LaTeX.
        title: Its heading.
        finding: The answer in words. Without a table, it qualifies the whole result.
        remark: A further sentence, which goes with the finding.
        table, table_note: The answer in numbers, and a sentence that goes with them.
        quality: How good the surrogate and the intervals are.
        advice: What to do next, in words and as a command.
        explanation, details: Words and tables for which only the page has room.
        figures: The page shows them all, and TensorBoard those that have a tag.
        closes: Whether it comes after the indices.
    """

    result: ResultRecord
    tag: str
    title: str
    output: str | None = None
    finding: str = ""
    remark: str = ""
    table: Table | None = None
    table_note: str = ""
    quality: str = ""
    advice: tuple[str, str] = ("", "")
    explanation: str = ""
    details: Sequence[Cells] = ()
    figures: Sequence[Picture] = ()
    closes: bool = False


def outline(result: ResultRecord, indices: Iterable[Section] = ()) -> list[Section]:
    """Put the sections of all other questions around some sections of indices."""
    return [
        *_narrower_range(result),
        *_decision(result),
        *_maps(result),
        *indices,
        *_across_outputs(result),
        *_summaries(result),
        *_other_quantities(result),
    ]


def index_section(result: ResultRecord, output: str, first_order: bool = False) -> Section:
    """Describe the indices of one output, with the first-order ones beside them if asked."""
    description = f"Ranked intervals for {output}; the table gives the numbers."
    return Section(
        result,
        f"intervals/{output}",
        f"Ranked intervals for {label_of(result, output)}",
        output,
        finding=finding(result, output),
        remark=summary_sentence(result, output),
        table=index_table(result, output, first_order),
        table_note=screening_sentence(result, output),
        quality=quality_sentence(result, output),
        advice=advice(result, output),
        figures=[Picture(result, "intervals", output, description)],
    )


def tabled_outputs(result: ResultRecord) -> list[str]:
    """List the outputs that vary. Of very many, keep an even spread and those with pictures."""
    outputs = varying_outputs(result)
    kept = {*outputs[:: stride(len(outputs), _MOST_TABLED)], *result.glimpse.outputs}
    return [name for name in outputs if name in kept]


def index_caption(result: ResultRecord, output: str) -> str:
    """Say which indices a figure or a table for a paper shows."""
    order = ranked(result, output, first_order=True)
    kinds = " and ".join(index_name(interval.index) for interval in order[0])
    noun = target_noun(order[0][0].index)
    shown = f"each {noun}"
    if len(order) > MOST_RANKED:
        shown = f"the {MOST_RANKED} leading {noun}s of {len(order)}"
    return f"{capitalized(kinds)} of {shown} for {label_of(result, output)}"


def index_table(result: ResultRecord, output: str, first_order: bool = False) -> Table:
    order = ranked(result, output, first_order)
    kinds = [interval.index for interval in order[0]]
    # Two places do for an output whose intervals are all wide.
    narrowest = min(index.smooth_upper - index.smooth_lower for target in order for index in target)
    places = MOST_PLACES if narrowest < 0.1 else 2
    screening = result.screening.get(output)
    rows = []
    for intervals in order:
        target = intervals[0].input
        answers = [printed_index(interval, places) for interval in intervals]
        verdict = screening.verdicts[target] if screening else ""
        rows.append(Row([target], answers, intervals[0], verdict))
    caption = index_caption(result, output)
    if kinds[0] in SHARE_VERBS:
        caption += ", as shares of the variance"
    columns = [index_name(kind).split()[0] for kind in kinds]
    return Table(caption, [target_noun(kinds[0])], columns, rows, result.allows_for_unseen)


def _narrower_range(result: ResultRecord) -> Iterator[Section]:
    if not result.within:
        return
    description = "Each output's variance in the narrower range, against that overall."
    figure = Picture(result, "within", None, description)
    yield Section(
        result,
        "within",
        "What the narrower range changes",
        finding=within_sentence(result, result.within),
        figures=[figure] if result.within.variance_ratio else [],
    )


def _decision(result: ResultRecord) -> Iterator[Section]:
    decision = result.decisions
    if not decision:
        return
    title = "What is worth knowing before the choice"
    values = ranked_values(decision)
    finest = max(value.upper or value.smooth_upper or 0 for value in values) / 10**4
    rows = [Row([value.input], [printed_amount(value, finest)]) for value in values]
    options = [
        [name, both_spans(result.summaries[name].mean), both_spans(chance, in_percent=True)]
        for name, chance in decision.probability_best.items()
        if name in result.summaries
    ]
    description = "What it is worth to know each input; the table gives the numbers."
    yield Section(
        result,
        "decision",
        title,
        finding=decision_sentence(result, decision),
        table=Table(title, ["input"], ["worth knowing"], rows, result.allows_for_unseen),
        explanation=Markup(
            "If you could learn an input's value first, you would sometimes choose another option. "
            "What that gains on average is its <b>expected value of partial perfect information"
            "</b> (EVPPI), or for all inputs that of perfect information (EVPI). No measurement "
            "of it is worth more."
        ),
        details=[Cells(["option", "mean", "turns out best"], options)],
        figures=[Picture(result, "decision", None, description, "value of information")],
    )


def _maps(result: ResultRecord) -> Iterator[Section]:
    description = "The leading input, the largest indices and their widths, cell by cell."
    for name in maps(result)[:MOST_SERIES]:
        tag = f"maps/{name}"
        yield Section(
            result,
            tag,
            f"Where each input matters for {name}",
            explanation="Every cell is checked against its own values in the runs. Each interval "
            "holds for its cell, so among many a few may miss. result.nc has all of them.",
            figures=[Picture(result, "maps", name, description, tag)],
        )


def _across_outputs(result: ResultRecord) -> Iterator[Section]:
    """Show a figure of all the outputs, and one of each series that is only a part of them."""
    if not compares_outputs(result):
        return
    description = "The largest indices across the outputs."
    figures = [Picture(result, "outputs", None, description, "across outputs")]
    for series in result.series[:MOST_SERIES]:
        if len(series.outputs) < len(simulated_outputs(result)) and not series.grid:
            figures.append(Picture(result, "series", series.outputs[0], description))
    yield Section(result, "outputs", "Across the outputs", figures=figures)


def _summaries(result: ResultRecord) -> Iterator[Section]:
    """Show the means, standard deviations and quantiles: as maps, and as a table."""
    section = Section(result, "summaries", "What values the outputs take", closes=True)
    if maps(result):
        description = "The mean and the standard deviation in each cell."
        figure = Picture(result, "means", None, description)
        yield replace(section, explanation="result.nc has each cell's intervals.", figures=[figure])
        section = replace(section, title="What values the other outputs take")
    table = _summary_table(result)
    if table.rows:
        description = "Means and quantiles; the table gives the numbers."
        yield replace(
            section,
            explanation=f"Each is a {confidence(result)} confidence interval for the simulator. An "
            "output falls below its 5% quantile in one run of twenty, and the mean of an event is "
            "its probability.",
            details=[table],
            figures=[Picture(result, "summaries", None, description)],
        )


def _summary_table(result: ResultRecord) -> Cells:
    """Give each output that is no cell of a map a row, and under it one of smooth intervals."""
    header = ["output", "mean", "standard deviation", "5% quantile", "median", "95% quantile"]
    mapped = {name for series in result.series if series.grid for name in series.outputs}
    rows = []
    for name in dict.fromkeys([*result.derived, *tabled_outputs(result)]):
        summary = result.summaries.get(name)
        if not summary or name in mapped:
            continue
        answers = [summary.mean]
        if not summary.event:
            answers += [summary.sd, *summary.quantiles.values()]
        spans = [span(answer, in_percent=summary.event) for answer in answers]
        rows.append([label_with_unit(result, name), *spans])
        if result.allows_for_unseen:
            spans = [smooth_span(answer, in_percent=summary.event) for answer in answers]
            rows.append(["… if smooth", *spans])
    return Cells(header, [row + [""] * (len(header) - len(row)) for row in rows])


def _other_quantities(result: ResultRecord) -> Iterator[Section]:
    """Make a table of each quantity that no function above words, and title it by its name."""
    by_quantity = defaultdict(list)
    for answer in result.other_answers:
        by_quantity[answer.quantity].append(answer)
    for quantity, answers in by_quantity.items():
        title = capitalized(quantity.replace("_", " "))
        names = [_names_in_row(result, answer) for answer in answers]
        columns = [column for column in names[0] if any(row[column] for row in names)]
        rows = [
            Row([row[column] for column in columns], [printed_amount(answer)])
            for row, answer in zip(names, answers, strict=True)
        ]
        table = Table(title, columns, ["estimate"], rows, result.allows_for_unseen)
        yield Section(result, quantity, title, table=table, closes=True)


def _names_in_row(result: ResultRecord, answer: Answer) -> dict[str, str]:
    several = "all outputs" if answer.series is None else result.series[answer.series].name
    return {
        "output": answer.output or several,
        "input": listed(answer.members) if answer.members else answer.target,
        "kind": answer.kind,
    }
