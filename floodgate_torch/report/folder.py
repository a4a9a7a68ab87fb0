"""The folder of files that an analysis leaves."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.writing import keep_aside, locked, write_together, writing
from floodgate_torch.report import paper
from floodgate_torch.report.csv_table import is_our_header, result_csv
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.report.netcdf import netcdf_bytes
from floodgate_torch.report.page import report_page
from floodgate_torch.report.pictures import FORMATS, MAKER, Picture, attempted
from floodgate_torch.results.arrays import maps
from floodgate_torch.results.json_file import read_record, record_bytes
from floodgate_torch.results.record import ResultRecord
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
#: Every name that a result may write in its folder.
RESULT_FILES = (
    *("result.json", "result.csv", "result.nc", "report.html"),
    *paper.FILES,
    *(f"{name}.{kind}" for name in _FIGURES for kind in FORMATS),
)
_WITHDRAWN = "earlier-result"


@contextmanager
def answering_in(folder: Path) -> Iterator[None]:
    """Keep other commands out of a folder of results. If the work stops, withdraw its result."""
    with locked(folder / ".study.lock", folder):
        try:
            yield
        except FloodgateError as error:
            # A stop is an error that offers ways on.
            if "ways" in error.facts:
                withdraw_result(folder)
            if (folder / _WITHDRAWN).is_dir() and not (folder / "result.json").exists():
                log_diagnostics([Code.RESULT_WITHDRAWN(place=folder / _WITHDRAWN)])
            raise


def withdraw_result(folder: Path) -> None:
    """Move a result that no longer answers the folder's question to where it misleads nobody."""
    if not (names := _our_files(folder)):
        return
    _remove_withdrawn(folder)
    with writing(folder / _WITHDRAWN):
        (folder / _WITHDRAWN).mkdir(exist_ok=True)
        for name in names:
            (folder / name).rename(folder / _WITHDRAWN / name)
    for name in paper.FILES:
        # The references are the same for every result.
        if name != "references.bib" and _mark_of(folder / name):
            keep_aside(folder / name)


def _remove_withdrawn(folder: Path) -> None:
    withdrawn = folder / _WITHDRAWN
    with suppress(OSError):
        for name in _our_files(withdrawn):
            (withdrawn / name).unlink()
        withdrawn.rmdir()


def _our_files(folder: Path) -> list[str]:
    return [name for name in RESULT_FILES if (folder / name).is_file() and _is_ours(folder / name)]


def _mark_of(path: Path) -> bytes | None:
    """The mark of a text for the paper, if the file is one, edited or not."""
    return paper.mark_in(path.read_bytes()) if path.name in paper.FILES and path.is_file() else None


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
                return is_our_header(stream.readline(200))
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
        "result.csv": result_csv(result),
        "result.json": record_bytes(result),
    }
    if result.series or result.cells:
        numbers |= _sparing_others(folder, {"result.nc": netcdf_bytes(result)})
    write_together(folder, numbers, [name for name in _our_files(folder) if name not in numbers])
    _remove_withdrawn(folder)


def _sparing_others(folder: Path, files: dict[str, bytes]) -> dict[str, bytes]:
    """Choose the files to write, so that no work of the user's is lost.

    An edited text stays while the text that it started from is still right, and is otherwise kept
    under another name. Any other file of the user's stays, and costs only that file.
    """
    writable = {}
    for name, content in files.items():
        path = folder / name
        if not path.exists() or _is_ours(path):
            writable[name] = content
        elif (mark := _mark_of(path)) is None:
            log_diagnostics([Code.FILE_NOT_WRITTEN(place=path)])
        elif mark != paper.mark_in(content):
            keep_aside(path)
            writable[name] = content
    return writable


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
