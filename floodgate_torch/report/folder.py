"""The folder of files that an analysis leaves."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.telling import tell
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.files.spreadsheet import csv_bytes
from floodgate_torch.files.writing import write_together
from floodgate_torch.report import paper
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.report.netcdf import netcdf_bytes
from floodgate_torch.report.page import report_page
from floodgate_torch.report.pictures import FORMATS, MAKER, Picture, attempted
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.json_file import read_record, record_bytes
from floodgate_torch.results.record import COLUMNS, ResultRecord
from floodgate_torch.results.views import (
    MOST_SUBJECTS,
    compares_outputs,
    leading_subjects,
    varying_outputs,
)

_RANKED = ("intervals", *(f"intervals-{number + 1}" for number in range(1, MOST_SUBJECTS)))
_FIGURES = (*_RANKED, "convergence", "decision", "outputs", "maps")
#: No file of ours has its mark further in than this.
_LARGEST = 2**26


def require_free(folder: Path, outputs: int) -> None:
    """Refuse a folder in which a result would replace a file that we did not write."""
    figures = ("intervals", "convergence") + ("outputs",) * (outputs > 1)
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
            if path.name in paper.FILES:
                return paper.is_unedited(path.name, stream.read(_LARGEST))
            if MAKER.encode() in stream.read(_LARGEST):
                return True
        beside = read_record(path.parent)
        unmarked = _figures(beside).keys() - {*_RANKED[1:]}
        return "design" not in beside.provenance and path.name in _files_of(unmarked)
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
    old = {"report.html", "result.nc", *paper.FILES, *_files_of(_FIGURES)}.difference(numbers)
    write_together(folder, numbers, [name for name in sorted(old) if _is_ours(folder / name)])


def _sparing_others(folder: Path, files: dict[str, bytes]) -> dict[str, bytes]:
    """A file of the user's under one of these names, or an edited one, costs only that file."""
    taken = [name for name in files if (folder / name).exists() and not _is_ours(folder / name)]
    tell(Code.FILE_NOT_WRITTEN(place=folder / name) for name in taken)
    return {name: content for name, content in files.items() if name not in taken}


def write_pictures(result: ResultRecord, folder: Path, gallery: Gallery) -> None:
    """The figures, the report and the texts for a paper, as far as they can be made."""
    files = dict(_figure_files(result, gallery))
    if page := attempted("report.html", lambda: report_page(result, gallery)):
        files["report.html"] = page.encode()
    subjects = dict(zip(_RANKED, leading_subjects(result), strict=False))
    files |= attempted("the texts for a paper", lambda: paper.paper_files(result, subjects)) or {}
    write_together(folder, _sparing_others(folder, files))


def is_complete(result: ResultRecord, folder: Path) -> bool:
    names = ("result.csv", "report.html", *paper.FILES, *_files_of(_figures(result)))
    names += ("result.nc",) * bool(result.series or result.cells)
    return all((folder / name).is_file() for name in names)


def _files_of(figures: Iterable[str]) -> list[str]:
    return [f"{name}.{kind}" for name in figures for kind in FORMATS]


def _figures(result: ResultRecord) -> dict[str, Picture]:
    """Those that get files, by their names. The report has more."""
    subjects = zip(_RANKED, leading_subjects(result), strict=False)
    found = {name: Picture(view, "intervals", output) for name, (view, output) in subjects}
    if len(result.convergence) > 1:
        found["convergence"] = Picture(result, "convergence", varying_outputs(result)[0])
    if compares_outputs(result):
        found["outputs"] = Picture(result, "outputs")
    if result.decisions:
        found["decision"] = Picture(result, "decision")
    if names := maps(result):
        found["maps"] = Picture(result, "maps", names[0])
    return found


def _figure_files(result: ResultRecord, gallery: Gallery) -> Iterator[tuple[str, bytes]]:
    gallery.draw_all((figures := _figures(result)).values())
    for (name, picture), kind in product(figures.items(), FORMATS):
        if file := gallery.file(picture, kind):
            yield f"{name}.{kind}", file
