"""The folder of files that an analysis leaves."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import write_together
from floodgate_torch.report.lettering import render_each
from floodgate_torch.report.output_figures import drawing
from floodgate_torch.report.page import report_page
from floodgate_torch.report.pictures import attempted
from floodgate_torch.results.json_file import read_record, record_bytes
from floodgate_torch.results.record import COLUMNS, ResultRecord
from floodgate_torch.results.views import FEW_OUTPUTS, overall, varying_outputs
from floodgate_torch.spreadsheet import csv_bytes

_KINDS = ("png", "pdf", "svg")
#: The most targets in a figure.
_BARS, _LINES = 100, 6


def write_folder(result: ResultRecord, folder: Path) -> None:
    """Replace the folder's result: first the numbers, and then the pictures that can be drawn."""
    numbers = {
        "result.csv": csv_bytes(COLUMNS, ([*vars(i).values()] for i in result.intervals)),
        "result.json": record_bytes(result),
    }
    write_together(folder, numbers, ["report.html", *_earlier(folder)])
    pictures = dict(_figure_files(result))
    if page := attempted("report.html", lambda: report_page(result)):
        pictures["report.html"] = page.encode()
    write_together(folder, pictures)


def _figure_names(result: ResultRecord) -> list[str]:
    wanted = {"convergence": len(result.convergence) > 1, "outputs": len(result.outputs) > 1}
    return ["intervals", *(name for name, drawn in wanted.items() if drawn)]


def _figure_files(result: ResultRecord) -> Iterator[tuple[str, bytes]]:
    """The first output's figures, or the aggregate's if there are many. The report has more."""
    whole = overall(result) if len(result.outputs) > FEW_OUTPUTS else None
    for name in _figure_names(result):
        draw = drawing(
            result, name, varying_outputs(result)[0], _BARS if name == "intervals" else _LINES
        )
        if whole and name == "intervals":
            draw = drawing(whole, name, top=_BARS)
        files = attempted(f"the figure {name}", partial(render_each, draw, _KINDS)) or {}
        yield from ((f"{name}.{kind}", file) for kind, file in files.items())


def _earlier(folder: Path) -> list[str]:
    """The figures of the result that is there. They would pass for part of the new one."""
    try:
        return [f"{name}.{kind}" for name in _figure_names(read_record(folder)) for kind in _KINDS]
    except FloodgateError:
        return []
