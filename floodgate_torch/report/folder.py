"""The folder of files that an analysis leaves."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.files.spreadsheet import csv_bytes
from floodgate_torch.files.writing import write_together
from floodgate_torch.report.page import report_page
from floodgate_torch.report.pictures import MAKER, attempted
from floodgate_torch.results.json_file import read_record, record_bytes
from floodgate_torch.results.record import COLUMNS, ResultRecord
from floodgate_torch.results.views import FEW_OUTPUTS, overall, varying_outputs

_FIGURES, _KINDS = ("intervals", "convergence", "outputs"), ("png", "pdf", "svg")
#: No file of ours has its mark further in than this.
_LARGEST = 2**26
#: The most targets in a figure.
_BARS, _LINES = 100, 6


def require_free(folder: Path, outputs: int) -> None:
    """Refuse a folder in which a result would replace a file that we did not write."""
    figures = _FIGURES if outputs > 1 else _FIGURES[:-1]
    for name in ("result.csv", "result.json", "report.html", *_files_of(figures)):
        if (folder / name).exists() and not _is_ours(folder / name):
            raise Code.NOT_OUR_FILE.refusal(place=folder / name)


def _is_ours(path: Path) -> bool:
    """Each kind of file has a mark. Figures from before theirs are known by the result beside."""
    with suppress(OSError, FloodgateError):
        if path.name == "result.json":
            return bool(read_record(path))
        with path.open("rb") as stream:
            if path.name == "result.csv":
                return csv_bytes(COLUMNS, []).strip() == stream.readline(200).strip()
            if MAKER.encode() in stream.read(_LARGEST):
                return True
        beside = read_record(path.parent)
        return "design" not in beside.provenance and path.name in _files_of(_figure_names(beside))
    return False


def write_numbers(result: ResultRecord, folder: Path) -> None:
    """Replace the folder's result. The old pictures go, as they would pass for the new one's."""
    require_free(folder, len(result.outputs))
    numbers = {
        "result.csv": csv_bytes(COLUMNS, ([*vars(i).values()] for i in result.intervals)),
        "result.json": record_bytes(result),
    }
    stale = [name for name in ("report.html", *_files_of(_FIGURES)) if _is_ours(folder / name)]
    write_together(folder, numbers, stale)


def write_pictures(result: ResultRecord, folder: Path) -> None:
    """Those that can be drawn."""
    pictures = dict(_figure_files(result))
    if page := attempted("report.html", lambda: report_page(result)):
        pictures["report.html"] = page.encode()
    write_together(folder, pictures)


def is_complete(result: ResultRecord, folder: Path) -> bool:
    names = ("result.csv", "report.html", *_files_of(_figure_names(result)))
    return all((folder / name).is_file() for name in names)


def _files_of(figures: Iterable[str]) -> list[str]:
    return [f"{name}.{kind}" for name in figures for kind in _KINDS]


def _figure_names(result: ResultRecord) -> list[str]:
    wanted = {"convergence": len(result.convergence) > 1, "outputs": len(result.outputs) > 1}
    return ["intervals", *(name for name, drawn in wanted.items() if drawn)]


def _figure_files(result: ResultRecord) -> Iterator[tuple[str, bytes]]:
    """The first output's figures, or the aggregate's if there are many. The report has more."""
    # Matplotlib takes a second to import, and the numbers should not wait for it.
    from floodgate_torch.report.lettering import render_each
    from floodgate_torch.report.output_figures import drawing

    whole = overall(result) if len(result.outputs) > FEW_OUTPUTS else None
    for name in _figure_names(result):
        draw = drawing(
            result, name, varying_outputs(result)[0], _BARS if name == "intervals" else _LINES
        )
        if whole and name == "intervals":
            draw = drawing(whole, name, top=_BARS)
        files = attempted(f"the figure {name}", partial(render_each, draw, _KINDS)) or {}
        yield from ((f"{name}.{kind}", file) for kind, file in files.items())
