"""Excel workbooks."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.readers.cells import detect_numbers
from floodgate_torch.readers.heading import Line, find_heading, fitted
from floodgate_torch.readers.optional import damage_reported, extra_module
from floodgate_torch.readers.table import Piece, ReadOptions, Table


def _sheet_lines(path: Path, sheet: str) -> Iterator[Line]:
    with damage_reported(path, "xlsx"), ExitStack() as stack:

        def rows(values: bool) -> Iterator[tuple[int, Any]]:
            own = stack.enter_context(_workbook(path, values))[sheet]
            own.reset_dimensions()
            yield from enumerate(own.iter_rows(), 1)

        # The formulas are read only as far as there are cells with no value.
        formulas = rows(values=False)
        for number, cells in rows(values=True):
            blank = [
                j
                for j, c in enumerate(cells)
                if c.value is None and c.data_type == "n" and hasattr(c, "row")
            ]
            written = next(own for at, own in formulas if at == number) if blank else ()
            for cell in (written[j] for j in blank if written[j].data_type == "f"):
                raise FloodgateError(
                    f'{path}, sheet "{sheet}": the formula in {cell.coordinate} was never '
                    "calculated, so the file holds no value for it. Open the file in a spreadsheet "
                    "program and save it."
                )
            line = Line(number, [cell.value for cell in cells])
            if line.filled:
                yield Line(number, line.cells, line.texts[0].startswith("# "))


@contextmanager
def _workbook(path: Path, values: bool = True) -> Iterator[Any]:
    """Formulas are never evaluated; their saved values are read."""
    load = extra_module("openpyxl", "xlsx", path).load_workbook
    with path.open("rb") as stream, closing(load(stream, read_only=True, data_only=values)) as book:
        yield book


def read_workbook(path: Path, options: ReadOptions) -> Table:
    with damage_reported(path, "xlsx"):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if "[Content_Types].xml" not in archive.namelist():
                raise FloodgateError(f"{path} is an archive of several files. Unpack it first.")
        limits.require_at_most(size, limits.WHOLE_BYTES, "bytes unpacked", path)
        with _workbook(path) as book:
            sheets = [sheet.title for sheet in book.worksheets]
            hidden = [sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"]
    if options.sheet is not None and options.sheet not in sheets:
        raise unknown_name_error(f"sheet of {path}:", options.sheet, sheets)
    heads = {
        sheet: list(islice(_sheet_lines(path, sheet), 200))
        for sheet in ([options.sheet] if options.sheet else sheets)
    }
    filled = [sheet for sheet, head in heads.items() if len(head) > 2] or list(heads)[:1]
    # What the user cannot see is read only by name, or if there is nothing else.
    filled = [sheet for sheet in filled if sheet not in hidden] or filled
    if len(filled) > 1:
        raise FloodgateError(
            f"{path} has the sheets {quote_names(filled)}. Choose one with {format_option(sheet=...)}."
        )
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

    return Table(
        place,
        heading.width,
        heading.names,
        pieces,
        "row",
        numbers,
        notes=heading.notes,
        series=heading.series,
    )
