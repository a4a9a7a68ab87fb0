"""TensorBoard's view of a study. It keeps float32, so it is never the record."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.files import require_writable
from floodgate_torch.report import sentences
from floodgate_torch.report.figures import drawing, fit_figure
from floodgate_torch.report.lettering import render
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.seeds import Array

#: A browser slows down past a few hundred charts. The tables still list every interval.
_MOST_CHARTS, _MOST_OUTPUTS = 130, 24


def _writer(folder: Path, name: str) -> SummaryWriter:
    """A run of its own, so that repeating a command draws no line over an older one."""
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    path = next(folder / each for each in names if not (folder / each).exists())
    require_writable(path)
    return SummaryWriter(str(path), flush_secs=5)


def literal(text: object) -> str:
    """Text that Markdown and HTML leave alone."""
    return "".join(c if c.isalnum() or c == " " else f"&#{ord(c)};" for c in str(text))


def _tag(name: str) -> str:
    """A slash would start a new group of charts, and a round bracket leaves a chart blank."""
    return name.translate(str.maketrans("/()", "∕❨❩"))


def _markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *([literal(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _settings(values: Mapping[str, Any]) -> str:
    rows: list[tuple[str, object]] = []
    for key, value in values.items():
        nested = value.items() if isinstance(value, Mapping) else [("", value)]
        rows += [(f"{key}.{inner}".strip("."), entry) for inner, entry in nested]
    shown = ((key, str(value)[:300]) for key, value in rows if value not in (None, [], {}))
    return _markdown(["setting", "value"], shown)


def _add_figure(writer: SummaryWriter, tag: str, draw: Callable[[], Figure]) -> None:
    writer.add_image(tag, imread(io.BytesIO(render(draw, "png")))[..., :3], 0, dataformats="HWC")


class TrainingLog:
    """The loss and the validation error of a fit as it goes."""

    def __init__(self, folder: Path, info: Mapping[str, Any]) -> None:
        self.writer, self.outputs = _writer(folder, "train"), info["outputs"]
        self.writer.add_text("settings", _settings(info), 0)

    def epoch(self, step: int, loss: float, eps2: Sequence[float | None]) -> None:
        known = {n: e for n, e in zip(self.outputs, eps2, strict=True) if e is not None}
        self.writer.add_scalar("fit/training loss", loss, step)
        if known:
            self.writer.add_scalar("fit/validation eps2", sum(known.values()) / len(known), step)
        for name in list(known)[:_MOST_OUTPUTS] if len(known) > 1 else ():
            self.writer.add_scalar(f"validation eps2 by output/{_tag(name)}", known[name], step)

    def finish(self, true: Array, predicted: Array, errors: dict[str, float | None]) -> None:
        tag = "fit/predicted against true"
        _add_figure(self.writer, tag, lambda: fit_figure(true, predicted, errors))

    def close(self) -> None:
        self.writer.close()


def log_result(result: ResultRecord, folder: Path) -> None:
    """Write the tables, the figures, and a margin chart of each interval against the rows."""
    outputs, layout = result.outputs[:_MOST_OUTPUTS], {}
    with _writer(folder, "analysis") as writer:
        writer.add_text("settings", _settings(result.settings), 0)
        for output in outputs:
            writer.add_text(f"intervals/{_tag(output)}", _summary(result, output), 0)
            draw = drawing(result, "intervals", output, 25)
            _add_figure(writer, f"ranked intervals/{_tag(output)}", draw)
            charts = _add_narrowing(writer, result, output, _MOST_CHARTS // len(outputs))
            # TensorBoard shows a category's charts from last to first.
            layout[f"{output}: intervals against held-out runs"] = dict(reversed(charts.items()))
        if len(result.outputs) > 1:
            _add_figure(writer, "across outputs", drawing(result, "outputs"))
        writer.add_custom_scalars(layout)


def _summary(result: ResultRecord, output: str) -> str:
    """The warnings, the finding and the table of one output, in Markdown."""
    warnings = [f"**Warning.** {literal(warning)}" for warning in result.warnings]
    words = (sentences.finding, sentences.screening_sentence, sentences.quality)
    parts = [literal(say(result, output)) for say in words]
    parts += [literal(sentences.headline(result)), _markdown(*sentences.table(result, output))]
    return "\n\n".join(warnings + parts)


def _add_narrowing(
    writer: SummaryWriter, result: ResultRecord, output: str, most: int
) -> dict[str, Any]:
    """Log the largest intervals at each number of rows, and return their charts by title."""
    place = {interval: at for at, interval in enumerate(result.intervals)}
    ranked = [interval for own in sentences.ranked(result, output) for interval in own]
    charts = {}
    for rank, interval in enumerate(ranked[:most], 1):
        title, at = f"{rank:02d} {_tag(interval.input)}, {interval.index}", place[interval]
        tags = [f"narrowing, {_tag(output)}/{title}, {end}" for end in ("middle", "lower", "upper")]
        for stage in result.convergence:
            ends = stage.lower[at], stage.upper[at]
            for tag, value in zip(tags, (sum(ends) / 2, *ends), strict=True):
                writer.add_scalar(tag, value, stage.rows)
        charts[title] = ["Margin", tags]
    return charts
