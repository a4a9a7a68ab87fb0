"""TensorBoard's view of a result. It keeps float32, so it is never the record."""

from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.report import answers, caveats, sentences, tables
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.report.pictures import Picture
from floodgate_torch.report.summaries import (
    MOST_OUTPUTS,
    add_figure,
    add_margins,
    add_warnings,
    literal,
    margin_charts,
    markdown_table,
    new_writer,
    safe_tag,
    settings_table,
)
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    compares_outputs,
    leading_subjects,
    overall,
    varying_outputs,
)

#: A browser slows down past a few hundred charts. The tables still list every interval.
_MOST_CHARTS = 130


def log_result(result: ResultRecord, folder: Path, gallery: Gallery) -> None:
    """Write the tables, the figures, and a margin chart of each interval against the rows."""
    every, whole, layout = varying_outputs(result), overall(result), {}
    outputs = every[:: -(-len(every) // MOST_OUTPUTS)]
    with new_writer(folder, "analysis") as writer:

        def show(tag: str, *picture: Any) -> None:
            add_figure(writer, tag, gallery.file(Picture(*picture), "png"))

        writer.add_text("settings", settings_table(result.settings), 0)
        warned = add_warnings(writer, result)
        if whole:
            writer.add_text("intervals/all outputs", _summary(whole, whole.outputs[0]), 0)
        for view, output in leading_subjects(result):
            show(f"ranked intervals/{safe_tag(output)}", view, "intervals", output)
        for output in outputs:
            writer.add_text(f"intervals/{safe_tag(output)}", _summary(result, output), 0)
            charts = _add_narrowing(writer, result, output, _MOST_CHARTS // len(outputs))
            # TensorBoard shows a category's charts from last to first.
            title = f"{output}: intervals against runs checked{warned}"
            layout[title] = dict(reversed(charts.items()))
        if result.decisions:
            parts = [*_caveats(result), literal(answers.decision_sentence(result))]
            table = markdown_table(*answers.decision_table(result))
            writer.add_text("decision", "\n\n".join([*parts, table]), 0)
            show("value of information", result, "decision")
        for name in maps(result)[:FEW_OUTPUTS]:
            show(f"maps/{safe_tag(name)}", result, "maps", name)
        if compares_outputs(result):
            show("across outputs", result, "outputs")
        writer.add_custom_scalars(layout)


def _caveats(result: ResultRecord) -> list[str]:
    warnings = [*caveats.went_on_sentences(result), *result.warnings]
    parts = [f"**Warning.** {literal(warning)}" for warning in warnings]
    return [*parts, literal(caveats.intervals_sentence(result))]


def _summary(result: ResultRecord, output: str) -> str:
    """The warnings, the finding and the table of one output, in Markdown."""
    words = (
        sentences.finding,
        answers.summary_sentence,
        sentences.screening_sentence,
        sentences.quality,
    )
    parts = [literal(answers.within_sentence(result))]
    parts += [literal(say(result, output)) for say in words]
    parts.append(literal(sentences.headline(result, output)))
    return "\n\n".join([*_caveats(result), *parts, markdown_table(*tables.table(result, output))])


def _add_narrowing(
    writer: SummaryWriter, result: ResultRecord, output: str, most: int
) -> dict[str, Any]:
    """Log the largest intervals at each number of rows, and return their charts by title."""
    place = {interval: at for at, interval in enumerate(result.intervals)}
    ranked = [interval for own in tables.ranked(result, output) for interval in own]
    charts: dict[str, Any] = {}
    # Each interval takes a chart, and its smooth one another.
    most = max(1, most // (1 + result.allows_for_unseen))
    for rank, interval in enumerate(ranked[:most], 1):
        title, at = f"{rank:02d} {safe_tag(interval.input)}, {interval.index}", place[interval]
        tag = f"narrowing, {safe_tag(output)}/{title}"
        for stage in result.convergence:
            ends = stage.lower, stage.upper, stage.smooth_lower, stage.smooth_upper
            add_margins(writer, result, tag, [end[at] for end in ends], stage.rows)
        charts |= margin_charts(result, title, tag)
    return charts
