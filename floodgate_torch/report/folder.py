"""Write the files that an analysis leaves in its folder, and never lose a file of the user's.

Each kind of file carries a mark. Only files with that mark are replaced, moved or deleted.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.files.writing import keep_aside, locked, write_together, writing
from floodgate_torch.report import paper, spreadsheets
from floodgate_torch.report.caveats import allowance, scope_note, warnings_in_words
from floodgate_torch.report.digests import DIGESTS, Digests
from floodgate_torch.report.gallery import Gallery, Picture, attempted
from floodgate_torch.report.page import report_page
from floodgate_torch.report.pictures import FIGURE_NAMES, figure_files
from floodgate_torch.report.scenes import FIGURE_FORMATS
from floodgate_torch.report.wording import MAKER, paragraph
from floodgate_torch.results.arrays import variables
from floodgate_torch.results.json_file import read_record, record_bytes
from floodgate_torch.results.record import ResultRecord

if TYPE_CHECKING:
    from xarray import Dataset

#: No file of ours has its mark further in than so many bytes.
_MARK_REACH = 2**26
_WITHDRAWN = "earlier-result"


def _in_every_format(figures: Iterable[str]) -> list[str]:
    return [f"{name}.{suffix}" for name in figures for suffix in FIGURE_FORMATS]


#: These are all the names that a result may write in its folder.
RESULT_FILES = (
    *("result.json", "result.nc", "report.html", DIGESTS),
    *spreadsheets.HEADERS,
    *paper.FILES,
    *_in_every_format(FIGURE_NAMES),
)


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


def require_free(folder: Path, outputs: int) -> None:
    """Refuse a folder in which a result of so many outputs would meet a file that is not ours."""
    figures = ["intervals", "convergence"] + (["outputs"] if outputs > 1 else [])
    for name in ("result.csv", "result.json", "report.html", *_in_every_format(figures)):
        if (folder / name).exists() and not _is_ours(folder / name):
            raise Code.NOT_OUR_FILE.refusal(place=folder / name)


def write_numbers(result: ResultRecord, folder: Path) -> Gallery:
    """Replace the folder's result. The old pictures go, as they would pass for the new one's.

    Returns:
        A gallery that holds those figures, so that one that shows the same is not drawn again.
    """
    require_free(folder, len(result.outputs))
    files = {"result.csv": spreadsheets.index_sheet(result), "result.json": record_bytes(result)}
    if result.series or result.cells:
        # The library refuses some names, such as very long ones. That must not cost the numbers.
        files |= _writable(folder, attempted("result.nc", lambda: _netcdf_file(result)) or {})
    _keep_changed_files_aside(folder)
    stale = [name for name in _our_files(folder) if name not in files]
    gallery = Gallery(Digests.load(folder).figures_in(folder, stale))
    write_together(folder, files, stale)
    _remove_withdrawn(folder)
    return gallery


def write_pictures(result: ResultRecord, folder: Path, gallery: Gallery) -> None:
    """Write the figures with their numbers, the page and the texts, as far as they can be made."""
    figures = attempted("the figures", lambda: figure_files(result)) or {}
    # Painters draw the figures while the rest is made.
    for picture in figures.values():
        gallery.order(picture, FIGURE_FORMATS)
    texts = attempted("the texts for a paper", lambda: paper.paper_files(result, figures)) or {}
    files = attempted("the further tables", lambda: spreadsheets.further_sheets(result)) or {}
    if page := attempted("report.html", lambda: report_page(result, gallery)):
        files["report.html"] = page.encode()
    files |= _figure_files(figures, gallery)
    files = _writable(folder, files)

    numbers = (folder / name for name in ("result.csv", "result.nc"))
    written = {path.name: path.read_bytes() for path in numbers if _is_ours(path)}
    scenes = {name: gallery.digest(picture) for name, picture in figures.items()}
    digests = Digests.of(written | files, scenes).model_dump_json(indent=1).encode()
    write_together(folder, files | _writable(folder, texts | {DIGESTS: digests}))


def is_complete(result: ResultRecord, folder: Path) -> bool:
    """Tell whether the folder has every file that follows from its result.json, as it was written.

    The texts for a paper are there to be edited, and a file of the user's may have a figure's name.
    """
    names = ["result.csv", *spreadsheets.further_sheets(result), "report.html"]
    names += _in_every_format(figure_files(result))
    if result.series or result.cells:
        names.append("result.nc")
    if not all((folder / name).is_file() for name in (*names, *paper.FILES)):
        return False
    digests = Digests.load(folder)
    ours = (name for name in names if name in digests.files or _is_ours(folder / name))
    return all(digests.is_current(folder / name) for name in ours)


def withdraw_result(folder: Path) -> None:
    """Move a result that no longer answers the folder's question to where it misleads nobody."""
    _keep_changed_files_aside(folder)
    names = _our_files(folder)
    if not names:
        return
    _remove_withdrawn(folder)
    withdrawn = folder / _WITHDRAWN
    with writing(withdrawn):
        withdrawn.mkdir(exist_ok=True)
        for name in names:
            # All of ours are gone from there, so this one was edited or put there by the user.
            if (withdrawn / name).exists():
                keep_aside(withdrawn / name)
            (folder / name).rename(withdrawn / name)
    for name in paper.FILES:
        # Edited texts are out of date too. The references are the same for every result.
        if name != "references.bib" and _text_mark(folder / name):
            keep_aside(folder / name)


def to_dataset(result: ResultRecord) -> "Dataset":
    """Gather what result.nc holds: each output's intervals, over its dimensions too."""
    # With pandas, xarray takes a second to import, and only series and maps need it.
    from xarray import Dataset

    by_itself = "Each interval holds by itself, cell by cell, and not all of them at once."
    attributes = {
        "comment": paragraph(scope_note(result), by_itself, allowance(result)),
        "confidence": 1 - result.alpha,
        "method": result.method,
        "runs": result.rows,
    }
    if warnings := warnings_in_words(result):
        attributes["warnings"] = warnings
    return Dataset(variables(result), attrs=attributes)


def _netcdf_file(result: ResultRecord) -> dict[str, bytes]:
    dataset = to_dataset(result).assign_attrs(source=MAKER)
    # The CF conventions allow no missing value in a coordinate.
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    # A file that netCDF writes to memory loses the order of its variables.
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "result.nc")
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
        return {path.name: path.read_bytes()}


def _figure_files(figures: dict[str, Picture], gallery: Gallery) -> Iterator[tuple[str, bytes]]:
    for name, picture in figures.items():
        for suffix, content in gallery.files(picture, FIGURE_FORMATS).items():
            yield f"{name}.{suffix}", content


def _writable(folder: Path, files: dict[str, bytes]) -> dict[str, bytes]:
    """Choose the files to write, so that no work of the user's is lost.

    An edited text stays while the text that it started from is still right, and is otherwise kept
    under another name. Any other file of the user's stays, and costs only that file.
    """
    writable = {}
    for name, content in files.items():
        path = folder / name
        if not path.exists() or _is_ours(path):
            writable[name] = content
        elif not _text_mark(path):
            log_diagnostics([Code.FILE_NOT_WRITTEN(place=path)])
        elif _text_mark(path) != paper.mark_in(content):
            keep_aside(path)
            writable[name] = content
    return writable


def _keep_changed_files_aside(folder: Path) -> None:
    """Rename each figure, table or page of ours that was edited, or replaced by another one."""
    digests = Digests.load(folder)
    for name in _our_files(folder):
        if name in digests.files and not digests.is_current(folder / name):
            keep_aside(folder / name)


def _remove_withdrawn(folder: Path) -> None:
    withdrawn = folder / _WITHDRAWN
    # The folder stays if the user has put anything in it.
    with suppress(OSError):
        for name in _our_files(withdrawn):
            (withdrawn / name).unlink()
        withdrawn.rmdir()


def _our_files(folder: Path) -> list[str]:
    return [name for name in RESULT_FILES if (folder / name).is_file() and _is_ours(folder / name)]


def _is_ours(path: Path) -> bool:
    """Tell whether we wrote a file. A text for a paper must also be unedited."""
    try:
        if path.name == "result.json":
            return bool(read_record(path))
        with path.open("rb") as stream:
            if path.name in spreadsheets.HEADERS:
                return spreadsheets.is_our_header(path.name, stream.readline(200).strip())
            content = stream.read(_MARK_REACH)
    except (OSError, FloodgateError):
        return False
    if path.name in paper.FILES:
        return paper.is_unedited(path.name, content)
    return MAKER.encode() in content


def _text_mark(path: Path) -> bytes | None:
    """Find the mark of a text for a paper, if the file is one, edited or not."""
    return paper.mark_in(path.read_bytes()) if path.name in paper.FILES and path.is_file() else None
