"""Tables whose cells have types: pandas frames, Parquet files and Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError, listing, unknown
from floodgate_torch.importing.readers.cells import detect_numbers
from floodgate_torch.importing.readers.heading import Line, find_heading, fitted
from floodgate_torch.importing.readers.table import Piece, ReadOptions, Table


def _extra(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise FloodgateError(
            f"Reading {path} needs an extra: pip install 'floodgate-torch[{extra}]'."
        ) from None


@contextmanager
def _damage_reported(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (OSError, ValueError, KeyError, SyntaxError, EOFError, zipfile.BadZipFile) as error:
        raise FloodgateError(f"{path} is not a whole {kind} file ({error}).") from None


def _column(series: Any) -> NDArray[Any]:
    if series.dtype.kind in "fiub":
        return np.asarray(series.to_numpy(dtype=np.float64, na_value=np.nan))
    return np.where(series.isna().to_numpy(), np.array(None), series.to_numpy(dtype=object))


def _piece(frame: Any, start: int) -> Piece:
    columns = [_column(frame.iloc[:, j]) for j in range(frame.shape[1])]
    return Piece(columns, range(start + 1, start + len(frame) + 1))


def read_frame(frame: Any) -> Table:
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        raise FloodgateError(f"Expected a pandas DataFrame, not {type(frame).__name__}.")

    def pieces(size: int) -> Iterator[Piece]:
        return (_piece(frame.iloc[at : at + size], at) for at in range(0, len(frame), size))

    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    names = None if unnamed else [str(name).strip() for name in frame.columns]
    return Table("The frame", frame.shape[1], names, pieces, rows=len(frame))


def read_parquet(path: Path) -> Table:
    parquet, arrow = _extra("pyarrow.parquet", "parquet", path), import_module("pyarrow")
    with _damage_reported(path, "Parquet"), parquet.ParquetFile(path) as file:
        names, rows = list(file.schema_arrow.names), file.metadata.num_rows

    def pieces(size: int) -> Iterator[Piece]:
        with _damage_reported(path, "Parquet"), parquet.ParquetFile(path, pre_buffer=False) as file:
            held, batches = file.schema_arrow.empty_table(), file.iter_batches(size)
            for start in range(0, rows, size):
                while len(held) < min(size, rows - start):
                    held = arrow.concat_tables([held, arrow.Table.from_batches([next(batches)])])
                yield _piece(held.slice(0, size).to_pandas(ignore_metadata=True), start)
                held = held.slice(size)

    return Table(str(path), len(names), names, pieces, rows=rows)


def _sheet_lines(path: Path, sheet: str) -> Iterator[Line]:
    with _damage_reported(path, "xlsx"), _workbook(path) as book:
        book[sheet].reset_dimensions()
        for number, cells in enumerate(book[sheet].iter_rows(values_only=True), 1):
            line = Line(number, list(cells))
            if line.filled:
                yield Line(number, line.cells, line.texts[0].startswith("# "))


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    """Formulas are never evaluated; their saved values are read."""
    load = _extra("openpyxl", "xlsx", path).load_workbook
    with path.open("rb") as stream, closing(load(stream, read_only=True, data_only=True)) as book:
        yield book


def read_workbook(path: Path, options: ReadOptions) -> Table:
    with _damage_reported(path, "xlsx"):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.require_at_most(size, limits.WHOLE_BYTES, "bytes unpacked", path)
        with _workbook(path) as book:
            sheets = [sheet.title for sheet in book.worksheets]
    if options.sheet is not None and options.sheet not in sheets:
        raise unknown(f"sheet of {path}:", options.sheet, sheets)
    heads = {
        sheet: list(islice(_sheet_lines(path, sheet), 200))
        for sheet in ([options.sheet] if options.sheet else sheets)
    }
    filled = [sheet for sheet, head in heads.items() if len(head) > 2] or list(heads)[:1]
    if len(filled) > 1:
        raise FloodgateError(f"{path} has the sheets {listing(filled)}. Choose one with --sheet.")
    sheet, place = filled[0], f'{path}, sheet "{filled[0]}"'
    heading = find_heading(heads[sheet], options.names, place)
    cells = (cell for line in heads[sheet] if line.number >= heading.start for cell in line.cells)
    numbers = detect_numbers(cells, options.decimal, place, "")

    def pieces(size: int) -> Iterator[Piece]:
        lines = _sheet_lines(path, sheet)
        body = (line for line in lines if line.number >= heading.start and not line.comment)
        blank: list[object] = [None] * heading.width
        while batch := list(islice(body, size)):
            rows = [fitted(line.cells + blank, heading.width, place, line.number) for line in batch]
            yield Piece(list(np.array(rows, dtype=object).T), [line.number for line in batch])

    return Table(place, heading.width, heading.names, pieces, "row", numbers, notes=heading.notes)
