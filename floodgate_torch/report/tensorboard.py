"""TensorBoard's view of a result. It keeps float32, so it is never the record."""

from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.report import answers, sentences, tables
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.report.pictures import Picture
from floodgate_torch.report.summaries import (
    MOST_OUTPUTS,
    add_figure,
    literal,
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
        if whole:
            writer.add_text("intervals/all outputs", _summary(whole, whole.outputs[0]), 0)
        for view, output in leading_subjects(result):
            show(f"ranked intervals/{safe_tag(output)}", view, "intervals", output)
        for output in outputs:
            writer.add_text(f"intervals/{safe_tag(output)}", _summary(result, output), 0)
            charts = _add_narrowing(writer, result, output, _MOST_CHARTS // len(outputs))
            # TensorBoard shows a category's charts from last to first.
            title = f"{output}: intervals against runs checked"
            layout[title] = dict(reversed(charts.items()))
        if result.decisions:
            table = markdown_table(*answers.decision_table(result))
            writer.add_text(
                "decision", f"{literal(answers.decision_sentence(result))}\n\n{table}", 0
            )
            show("value of information", result, "decision")
        for name in maps(result)[:FEW_OUTPUTS]:
            show(f"maps/{safe_tag(name)}", result, "maps", name)
        if compares_outputs(result):
            show("across outputs", result, "outputs")
        writer.add_custom_scalars(layout)


def _summary(result: ResultRecord, output: str) -> str:
    """The warnings, the finding and the table of one output, in Markdown."""
    warnings = [f"**Warning.** {literal(warning)}" for warning in result.warnings]
    words = (
        sentences.finding,
        answers.summary_sentence,
        sentences.screening_sentence,
        sentences.quality,
    )
    parts = [literal(answers.within_sentence(result))]
    parts += [literal(say(result, output)) for say in words]
    parts.append(literal(sentences.blind_spot_sentence(result)))
    parts += [literal(sentences.headline(result)), markdown_table(*tables.table(result, output))]
    return "\n\n".join(warnings + parts)


def _add_narrowing(
    writer: SummaryWriter, result: ResultRecord, output: str, most: int
) -> dict[str, Any]:
    """Log the largest intervals at each number of rows, and return their charts by title."""
    place = {interval: at for at, interval in enumerate(result.intervals)}
    ranked = [interval for own in tables.ranked(result, output) for interval in own]
    charts = {}
    for rank, interval in enumerate(ranked[:most], 1):
        title, at = f"{rank:02d} {safe_tag(interval.input)}, {interval.index}", place[interval]
        tags = [
            f"narrowing, {safe_tag(output)}/{title}, {end}" for end in ("middle", "lower", "upper")
        ]
        for stage in result.convergence:
            ends = stage.lower[at], stage.upper[at]
            for tag, value in zip(tags, (sum(ends) / 2, *ends), strict=True):
                writer.add_scalar(tag, value, stage.rows)
        charts[title] = ["Margin", tags]
    return charts
