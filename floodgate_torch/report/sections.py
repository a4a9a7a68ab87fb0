"""Build the one list of sentences, tables and figures that every medium shows.

The terminal, the page, the paper and TensorBoard each choose the outputs that they have room for,
call `outline`, and lay out its sections without knowing which question a section answers. Rows of
a quantity that this file does not know become a titled table by themselves. To word a question
better than that, write one function here and name it in `outline`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from markupsafe import Markup

from floodgate_torch.report.comparison import (
    compared,
    compared_indices,
    compared_statistics,
    means_sentence,
    moves_sentence,
    under_sentence,
    verdicts_sentence,
)
from floodgate_torch.report.findings import Finding, finding
from floodgate_torch.report.gallery import Picture
from floodgate_torch.report.pictures import (
    comparison_picture,
    decision_picture,
    intervals_picture,
    map_picture,
    outputs_picture,
)
from floodgate_torch.report.ranking import ranking_of
from floodgate_torch.report.sentences import (
    decision_sentence,
    quality_sentence,
    screening_sentence,
    summary_sentence,
    within_sentence,
)
from floodgate_torch.report.tables import (
    Table,
    effect_tables,
    index_table,
    option_table,
    other_tables,
    ratio_table,
    summary_table,
    worth_table,
)
from floodgate_torch.report.wording import confidence, label_of, stride
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    compares_outputs,
    leading_subjects,
    simulated_outputs,
    varying_outputs,
)

#: Series and maps past so many get no figure.
MOST_SERIES = 6
#: Outputs past so many get no table, and no row in the table of summaries.
_MOST_TABLED = 60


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
        explanation: Words for which only the page has room.
        details: Tables for which only the page and the paper have room.
        figures: The page shows them all, and TensorBoard those that have a tag.
        closes: Whether it comes after the indices.
        says_nothing: Whether its numbers tell nothing, so that the finding can stand for it.
    """

    result: ResultRecord
    tag: str
    title: str
    output: str | None = None
    finding: Finding | None = None
    remark: str = ""
    table: Table | None = None
    table_note: str = ""
    quality: str = ""
    explanation: str = ""
    details: Sequence[Table] = ()
    figures: Sequence[Picture] = ()
    closes: bool = False
    says_nothing: bool = False


def outline(result: ResultRecord, indices: Iterable[Section] = ()) -> list[Section]:
    """Put the sections of all other questions around some sections of indices."""
    return [
        *_other_distributions(result),
        *_narrower_range(result),
        *_decision(result),
        *_comparisons(result),
        *_maps(result),
        *indices,
        *_across_outputs(result),
        *_summaries(result),
        *_other_quantities(result),
    ]


def index_section(
    result: ResultRecord, output: str, first_order: bool = False, most: int | None = None
) -> Section:
    """Describe the indices of one output.

    Args:
        first_order: Add the first-order indices that the result keeps beside its total ones.
        most: Tabulate at most so many targets.
    """
    ranking = ranking_of(result, output)
    summary = result.summaries.get(output)
    # An event's probability is an answer, even if nothing is known of its causes.
    has_remark = not ranking.says_nothing or (summary and summary.event)
    return Section(
        result,
        f"intervals/{output}",
        f"Which inputs matter for {label_of(result, output)}",
        output,
        finding=finding(ranking),
        remark=summary_sentence(result, output) if has_remark else "",
        table=index_table(ranking, first_order, most),
        table_note=screening_sentence(result, output),
        quality=quality_sentence(result, output),
        details=list(effect_tables(result, output)),
        figures=[intervals_picture(ranking)],
        says_nothing=ranking.says_nothing,
    )


def tabled_outputs(result: ResultRecord) -> list[str]:
    """List the outputs that vary. Of very many, keep an even spread and those with pictures."""
    outputs = varying_outputs(result)
    kept = {*outputs[:: stride(len(outputs), _MOST_TABLED)], *result.glimpse.outputs}
    return [name for name in outputs if name in kept]


def _other_distributions(result: ResultRecord) -> Iterator[Section]:
    if result.under:
        words = Finding(under_sentence(result, result.under))
        yield Section(result, "under", "The other distributions", finding=words)


def _comparisons(result: ResultRecord) -> Iterator[Section]:
    """Set the answers about the first few outputs beside the original ones."""
    subjects = leading_subjects(result)[:FEW_OUTPUTS] if result.original else []
    for view, output in subjects:
        if comparison := compared(view, output):
            yield Section(
                view,
                f"under/{output}",
                f"What the other distributions change for {label_of(view, output)}",
                finding=Finding(moves_sentence(comparison)),
                remark=means_sentence(comparison),
                table=compared_indices(comparison),
                table_note=verdicts_sentence(comparison),
                details=compared_statistics(comparison),
                figures=[comparison_picture(view, output)],
            )


def _narrower_range(result: ResultRecord) -> Iterator[Section]:
    if not result.within:
        return
    words = Finding(within_sentence(result, result.within))
    section = Section(result, "within", "What the narrower range changes", finding=words)
    table = ratio_table(result, tabled_outputs(result))
    figure = Picture(result, "within", None, f"{table.caption}.")
    yield replace(section, details=[table], figures=[figure]) if table.rows else section


def _decision(result: ResultRecord) -> Iterator[Section]:
    decision = result.decisions
    if not decision:
        return
    yield Section(
        result,
        "decision",
        "What is worth knowing before the choice",
        finding=Finding(decision_sentence(result, decision)),
        table=worth_table(result, decision),
        explanation=Markup(
            "If you could learn an input's value first, you would sometimes choose another option. "
            "What that gains on average is its <b>expected value of partial perfect information"
            "</b> (EVPPI), or for all inputs that of perfect information (EVPI). No measurement "
            "of it is worth more."
        ),
        details=[option_table(result, decision)],
        figures=[decision_picture(result)],
    )


def _maps(result: ResultRecord) -> Iterator[Section]:
    for name in maps(result)[:MOST_SERIES]:
        yield Section(
            result,
            f"maps/{name}",
            f"Where each input matters for {name}",
            explanation="Every cell is checked against its own values in the runs. Each interval "
            "holds for its cell, so among many a few may miss. result.nc has all of them.",
            figures=[map_picture(result, name)],
        )


def _across_outputs(result: ResultRecord) -> Iterator[Section]:
    """Show a figure of all the outputs, and one of each series that is only a part of them."""
    if not compares_outputs(result):
        return
    figures = [outputs_picture(result)]
    for series in result.series[:MOST_SERIES]:
        if len(series.outputs) < len(simulated_outputs(result)) and not series.grid:
            description = f"The largest indices along {label_of(result, series.name)}."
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
    mapped = {name for series in result.series if series.grid for name in series.outputs}
    outputs = dict.fromkeys([*result.derived, *tabled_outputs(result)])
    table = summary_table(
        result, [name for name in outputs if name in result.summaries and name not in mapped]
    )
    if table.rows:
        yield replace(
            section,
            explanation=f"Each is a {confidence(result)} confidence interval for the simulator. An "
            "output falls below its 5% quantile in one run of twenty.",
            details=[table],
            figures=[Picture(result, "summaries", None, "The outputs' means and quantiles.")],
        )


def _other_quantities(result: ResultRecord) -> Iterator[Section]:
    for quantity, table in other_tables(result).items():
        yield Section(result, quantity, table.caption, table=table, closes=True)
