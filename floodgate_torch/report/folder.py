"""The folder of files that an analysis leaves."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.telling import tell
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.files.spreadsheet import csv_bytes
from floodgate_torch.files.writing import write_together
from floodgate_torch.report.netcdf import netcdf_bytes
from floodgate_torch.report.page import report_page
from floodgate_torch.report.pictures import MAKER, attempted
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.json_file import read_record, record_bytes
from floodgate_torch.results.record import COLUMNS, ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    compares_outputs,
    overall,
    simulated_outputs,
    varying_outputs,
)

_FIGURES = ("intervals", "convergence", "decision", "outputs", "maps")
_KINDS = ("png", "pdf", "svg")
#: No file of ours has its mark further in than this.
_LARGEST = 2**26
#: The most targets in a figure.
_BARS, _LINES = 100, 6


def require_free(folder: Path, outputs: int) -> None:
    """Refuse a folder in which a result would replace a file that we did not write."""
    figures = _FIGURES[:2] + ("outputs",) * (outputs > 1)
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
    if result.series or result.cells:
        numbers |= _sparing_others(folder, {"result.nc": netcdf_bytes(result)})
    old = {"report.html", "result.nc", *_files_of(_FIGURES)}.difference(numbers)
    write_together(folder, numbers, [name for name in sorted(old) if _is_ours(folder / name)])


def _sparing_others(folder: Path, files: dict[str, bytes]) -> dict[str, bytes]:
    """Few results have these files, so one of the user's under such a name only costs that one."""
    taken = [name for name in files if (folder / name).exists() and not _is_ours(folder / name)]
    tell(Code.FILE_NOT_WRITTEN(place=folder / name) for name in taken)
    return {name: content for name, content in files.items() if name not in taken}


def write_pictures(result: ResultRecord, folder: Path) -> None:
    """Those that can be drawn."""
    pictures = dict(_figure_files(result))
    if page := attempted("report.html", lambda: report_page(result)):
        pictures["report.html"] = page.encode()
    write_together(folder, _sparing_others(folder, pictures))


def is_complete(result: ResultRecord, folder: Path) -> bool:
    names = ("result.csv", "report.html", *_files_of(_figure_names(result)))
    names += ("result.nc",) * bool(result.series or result.cells)
    return all((folder / name).is_file() for name in names)


def _files_of(figures: Iterable[str]) -> list[str]:
    return [f"{name}.{kind}" for name in figures for kind in _KINDS]


def _figure_names(result: ResultRecord) -> list[str]:
    wanted = {
        "convergence": len(result.convergence) > 1,
        "outputs": compares_outputs(result),
        "decision": result.decisions,
        "maps": maps(result),
    }
    return ["intervals", *(name for name, drawn in wanted.items() if drawn)]


def _figure_files(result: ResultRecord) -> Iterator[tuple[str, bytes]]:
    """The first output's figures, or the aggregate's if there are many. The report has more."""
    # Matplotlib takes a second to import, and the numbers should not wait for it.
    from floodgate_torch.report.lettering import render_each
    from floodgate_torch.report.output_figures import drawing

    first = varying_outputs(result)[0]
    many = len(simulated_outputs(result)) > FEW_OUTPUTS and first not in result.derived
    whole = overall(result) if many else None
    for name in _figure_names(result):
        top = _BARS if name in ("intervals", "decision") else _LINES
        draw = drawing(result, name, None if name == "maps" else first, top)
        if whole and name == "intervals":
            draw = drawing(whole, name, top=_BARS)
        files = attempted(f"the figure {name}", partial(render_each, draw, _KINDS)) or {}
        yield from ((f"{name}.{kind}", file) for kind, file in files.items())
