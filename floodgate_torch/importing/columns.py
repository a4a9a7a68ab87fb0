"""Describe the columns of some tables by their first rows, and find columns by name."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inputs.column_roles import (
    Role,
    classify_column,
    names_a_date,
    names_a_run,
    numbers_the_runs,
)
from floodgate_torch.inputs.independence import level_codes
from floodgate_torch.readers.cells import MISSING, POINT, cleaned, is_number, split_unit
from floodgate_torch.readers.table import Table

#: Some cells of one column: numbers, or objects that are still to be parsed.
Cells = NDArray[Any]
#: `whole` stands for whole numbers, and `counter` for those that number the runs.
Kind = Literal["number", "whole", "counter", "text", "empty"]

#: A table is read in pieces of about so many cells.
_PIECE_CELLS = 2**17
#: The roles of columns are judged from the first rows of a table, with about so many cells.
_HEAD_CELLS = 2**19
#: "None" is as often the label of a choice as a gap.
NO_LABEL = MISSING - {"none"}
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?( ?(Z|UTC|[-+]\d\d:?\d\d))?"
_DATE = r"(\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})"
_DATE_OR_TIME = re.compile(rf"{_DATE}([T ]{_CLOCK})?|(\d+ days?,? )?{_CLOCK}")


@dataclass(frozen=True, eq=False)
class Column:
    """One column of one of some tables that stand side by side.

    Attributes:
        table_number, position: Which of the tables it is in, and where.
        name: Its header, if it has one.
        head: Its first cells.
        unit: What stands beside each number, such as % or kg.
        role: What it is, unless the user or the distributions name it.
    """

    table: Table
    table_number: int
    position: int
    name: str | None
    head: Cells
    kind: Kind = "number"
    unit: str = ""
    role: Role = Role.DATA

    @property
    def label(self) -> str:
        """Name the column for a message."""
        return self.name or f"column {self.position + 1}"

    @property
    def identifies(self) -> bool:
        """Say whether it may be the key of the runs. Any text with such a name may."""
        if self.kind == "text":
            return self.name is not None and names_a_run(self.name)
        return self.role is Role.IDENTIFIER

    @property
    def varies(self) -> bool:
        return any(str(cell) != str(self.head[0]) for cell in self.head)

    @property
    def words(self) -> set[str]:
        """Return the distinct texts of its first rows, without those that mean a gap."""
        return set(map(_plain_text, self.head[: piece_rows(self.table.width)])) - MISSING

    @cached_property
    def values(self) -> Array:
        """Return its head as numbers, with NaN in the gaps. A text is the position of its label."""
        if self.kind != "text":
            return self.numbers(self.head)
        texts = [*map(_plain_text, self.head)]
        return np.where(np.isin(texts, [*NO_LABEL]), np.nan, level_codes(np.array(texts)))

    def numbers(self, cells: Cells) -> Array:
        """Read some of its cells leniently: a unit is dropped, and any other text is NaN."""
        if self.unit:
            cells = np.array([split_unit(str(cell))[0] for cell in cells], dtype=object)
        return self.table.numbers_of(cells)

    def holds(self, cells: Cells, marks: Sequence[str]) -> Mask:
        """Find the cells that hold one of these marks of a failed run, as a number or as text."""
        numbers = [number for number in map(POINT.parse, marks) if number is not None]
        # A mark that was stored in single precision is not the number that the user types.
        with np.errstate(over="ignore"):
            numbers += np.array(numbers, dtype=np.float32).tolist()
        marked = np.isin(self.table.numbers_of(cells), numbers)
        if cells.dtype == object:
            marked |= np.isin([cleaned(str(cell)) for cell in cells], [*map(cleaned, marks)])
        return marked


def piece_rows(width: int) -> int:
    """Choose how many rows of so many columns to read at once."""
    return max(16, _PIECE_CELLS // width)


def cell_text(cell: object) -> str:
    """Write a cell as a user would type it."""
    return f"{cell:.12g}" if isinstance(cell, float) else str(cell).strip()


def joint_place(tables: Iterable[Table]) -> str:
    """Name some tables for a message."""
    return " and ".join(dict.fromkeys(table.place for table in tables))


def headers_of(tables: Iterable[Table]) -> list[str]:
    """List the names of all columns that have one."""
    return [name for table in tables for name in table.names or ()]


def positions_named(table: Table, names: Sequence[str]) -> dict[str, list[int]]:
    """Map those of the names that a table has to their columns. A series has several."""
    if not names:
        return {}
    index = NameIndex(table.names or ())
    series = {normalize_name(name): positions for name, positions in table.series.items()}
    matches = {name: index.find(name) or series.get(normalize_name(name)) for name in names}
    return {name: positions for name, positions in matches.items() if positions}


def columns_named(
    names: Iterable[str], columns: Sequence[Column], reserved: Iterable[str] = ()
) -> dict[str, list[Column]]:
    """Map each name to the columns that stand for it, which may be none.

    Args:
        reserved: A header that is exactly one of these names stands for no other.
    """
    index = NameIndex((column.name for column in columns), reserved)
    return {name: [columns[position] for position in index.find(name)] for name in names}


def describe_columns(tables: Sequence[Table]) -> list[Column]:
    """Describe every column of some tables, from left to right."""
    columns = []
    for number, table in enumerate(tables):
        # The cells of a map or of a very long series are too many to look at, and all alike.
        plain_numbers = {
            position
            for name, positions in table.series.items()
            if len(positions) > limits.OUTPUTS or (name in table.axes and table.axes[name].grid)
            for position in positions
        }
        rows = piece_rows(table.width)
        for position, head in enumerate(table.head(_HEAD_CELLS).columns):
            name = None if table.names is None else table.names[position]
            traits = () if position in plain_numbers else _traits(table, head[:rows], name or "")
            columns.append(Column(table, number, position, name, head, *traits))
    return columns


def _traits(table: Table, cells: Cells, name: str) -> tuple[Kind, str, Role]:
    """Return a column's kind, its unit, and the role that its format, name or cells suggest."""
    if unit := _common_unit(cells[:200]):
        return "number", unit, table.roles.get(name, Role.DATA)
    numbers = table.numbers_of(cells)
    kind = _kind(table, cells, numbers, name)
    if name in table.roles:
        return kind, "", table.roles[name]
    if _holds_times(cells, numbers, name):
        return kind, "", Role.TIME
    if cells.dtype == object:
        texts = Counter(map(_plain_text, cells))
        filled = texts.total() - texts[""] - texts["nan"]
        distinct = len(texts.keys() - MISSING)
    else:
        filled = int((cells == cells).sum())
        distinct = len(np.unique(cells))
    role = classify_column(name, None if kind == "text" else numbers, distinct, filled, len(cells))
    return kind, "", role


def _kind(table: Table, cells: Cells, numbers: Array, name: str) -> Kind:
    if numbers_the_runs(numbers):
        return "counter"
    finite = numbers[np.isfinite(numbers)]
    if len(finite):
        return "number" if (finite % 1).any() else "whole"
    if not name and not any(map(_plain_text, cells)):
        return "empty"
    # Nothing but gaps, or numbers with the other decimal mark, is still a column of numbers.
    if any(map(is_number, cells)) or None not in map(table.numbers.parse, cells):
        return "number"
    return "text"


def _holds_times(cells: Cells, numbers: Array, name: str) -> bool:
    """Recognise dates and times, as text or as a count of seconds or smaller units since 1970."""
    first_cells = cells[:50] if cells.dtype == object else ()
    texts = [str(cell).strip() for cell in first_cells if _plain_text(cell) not in MISSING]
    if texts and all(map(_DATE_OR_TIME.fullmatch, texts)):
        return True
    if not names_a_date(name) or not np.isfinite(numbers).any():
        return False
    # JSON and HDF5 keep dates so. These bounds are the years 2001 and 2033.
    seconds = np.nanmedian(numbers) / 1000.0 ** np.arange(4)
    return bool(((seconds > 1e9) & (seconds < 2e9)).any())


def _common_unit(cells: Cells) -> str:
    """Return the unit beside most of these numbers, if any. Reading will refuse any other."""
    units = [split_unit(cell)[1] for cell in cells if isinstance(cell, str)]
    counts = Counter(filter(None, units))
    return counts.most_common(1)[0][0] if counts.total() > len(cells) / 2 else ""


def _plain_text(cell: object) -> str:
    """Return a cell's text in the form in which texts are compared."""
    return "" if cell is None else cleaned(str(cell))
