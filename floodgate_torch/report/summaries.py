"""Writing to TensorBoard so that users' text stays text."""

import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch.utils.tensorboard import SummaryWriter

from floodgate_torch.files.writing import require_writable
from floodgate_torch.report.caveats import warning_note
from floodgate_torch.results.record import ResultRecord

#: Outputs past these get no charts of their own.
MOST_OUTPUTS = 24


def new_writer(folder: Path, name: str) -> SummaryWriter:
    """A run of its own, so that repeating a command draws no line over an older one."""
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    path = next(folder / each for each in names if not (folder / each).exists())
    require_writable(path)
    return SummaryWriter(str(path), flush_secs=5)


def literal(text: object) -> str:
    """Text that Markdown and HTML leave alone."""
    return "".join(c if c.isalnum() or c == " " else f"&#{ord(c)};" for c in str(text))


def safe_tag(name: str) -> str:
    """A slash would start a new group of charts, and a round bracket leaves a chart blank."""
    return name.translate(str.maketrans("/()", "∕❨❩"))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *([literal(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def settings_table(values: Mapping[str, Any]) -> str:
    rows: list[tuple[str, object]] = []
    for key, value in values.items():
        nested = value.items() if isinstance(value, Mapping) else [("", value)]
        rows += [(f"{key}.{inner}".strip("."), entry) for inner, entry in nested]
    shown = ((key, str(value)[:300]) for key, value in rows if value not in (None, [], {}))
    return markdown_table(["setting", "value"], shown)


def add_figure(writer: SummaryWriter, tag: str, png: bytes | None) -> None:
    """At half its size, which is for print."""
    if png:
        pixels = np.asarray(Image.open(io.BytesIO(png)).convert("RGB").reduce(2))
        writer.add_image(tag, pixels, 0, dataformats="HWC")


def add_warnings(writer: SummaryWriter, result: ResultRecord) -> str:
    """Write the warnings as a text, and return what the title of a group of charts says of them."""
    if not (note := warning_note(result)):
        return ""
    writer.add_text("warnings", literal(note), 0)
    return " (read the warnings under Text)"


def _margin_tags(tag: str, kind: str) -> list[str]:
    return [f"{tag}, {kind}{end}" for end in ("middle", "lower", "upper")]


def add_margins(
    writer: SummaryWriter, result: ResultRecord, tag: str, ends: Sequence[float], step: int
) -> None:
    """Log one answer's two ends, and then its two smooth ends if the result has both."""
    intervals = {"": ends[:2], "smooth ": ends[2:]} if result.allows_for_unseen else {"": ends[:2]}
    for kind, (lower, upper) in intervals.items():
        values = (lower + upper) / 2, lower, upper
        for name, value in zip(_margin_tags(tag, kind), values, strict=True):
            writer.add_scalar(name, value, step)


def margin_charts(result: ResultRecord, title: str, tag: str) -> dict[str, Any]:
    """Describe the charts of what `add_margins` logs, by their titles."""
    charts = {title: ["Margin", _margin_tags(tag, "")]}
    if result.allows_for_unseen:
        charts[f"{title}, if smooth"] = ["Margin", _margin_tags(tag, "smooth ")]
    return charts
