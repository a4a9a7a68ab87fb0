"""The columns of some tables: what their first rows show, and finding one by name."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.limits import OUTPUTS
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.inputs.column_roles import (
    Role,
    classify_column,
    names_a_date,
    names_a_run,
    names_an_exit_code,
    numbers_the_runs,
)
from floodgate_torch.readers.cells import MISSING, cleaned, is_number, split_unit
from floodgate_torch.readers.table import Table

#: Columns are described by their first rows, with about so many cells.
_HEAD_CELLS = 2**17
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?( ?(Z|UTC|[-+]\d\d:?\d\d))?"
_DATE = r"(\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})"
_DATE_OR_TIME = re.compile(rf"{_DATE}([T ]{_CLOCK})?|(\d+ days?,? )?{_CLOCK}")
#: From 2001 to 2033, in seconds since 1970. JSON and HDF5 keep dates so, or in smaller units.
_EPOCH = 1e9, 2e9


@dataclass(frozen=True, eq=False)
class Column:
    """One column, and what its first rows show.

    Attributes:
        table, position: Which table it is in, and where.
        name: Its header, if it has one.
        kind: `number`, `whole` (numbers), `counter` (of the runs), `text` or `empty`.
        unit: What stands beside each number, such as % or kg.
        varies: Whether its cells differ.
        role: What it is unless the user or the law names it.
    """

    table: int
    position: int
    name: str | None
    kind: str
    unit: str = ""
    varies: bool = True
    role: Role = Role.DATA

    @property
    def identifies(self) -> bool:
        """Whether it may be the key of the runs. Any text with such a name may."""
        named = self.name is not None and names_a_run(self.name)
        return named if self.kind == "text" else self.role is Role.IDENTIFIER

    @property
    def is_exit_code(self) -> bool:
        return self.kind == "whole" and names_an_exit_code(self.name or "")

    @property
    def label(self) -> str:
        return self.name or f"column {self.position + 1}"


def describe(tables: Sequence[Table]) -> list[Column]:
    columns = []
    for number, table in enumerate(tables):
        # The cells of a map or of a very long series are too many to look at, and all alike.
        alike = [own for n, own in table.series.items() if n in table.grids or len(own) > OUTPUTS]
        plain = set().union(*alike)
        for position, cells in enumerate(table.head(_HEAD_CELLS).columns):
            name = None if table.names is None else table.names[position]
            if position in plain:
                columns.append(Column(number, position, name, "number"))
                continue
            unit = _common_unit(cells)
            kind = "number" if unit else _kind(table, cells, name)
            role = table.roles.get(name or "") or (
                Role.DATA if unit else _role(table, cells, name or "", kind)
            )
            columns.append(
                Column(number, position, name, kind, unit, len({*map(str, cells)}) > 1, role)
            )
    return columns


def _role(table: Table, cells: NDArray[Any], name: str, kind: str) -> Role:
    if cells.dtype == object:
        given = [
            cell for cell in cells[:50] if cell is not None and cleaned(str(cell)) not in MISSING
        ]
        if given and all(_DATE_OR_TIME.fullmatch(str(cell).strip()) for cell in given):
            return Role.TIME
        texts = Counter(cleaned(str(cell)) for cell in cells if cell is not None)
        filled, distinct = texts.total() - texts[""] - texts["nan"], len(texts.keys() - MISSING)
    else:
        filled, distinct = int((cells == cells).sum()), len(np.unique(cells))
    numbers = None if kind == "text" else table.numbers_of(cells)
    if numbers is not None and names_a_date(name) and np.isfinite(numbers).any():
        in_seconds = np.nanmedian(numbers) / 1000.0 ** np.arange(4)
        if ((in_seconds > _EPOCH[0]) & (in_seconds < _EPOCH[1])).any():
            return Role.TIME
    return classify_column(name, numbers, distinct, filled, len(cells))


def _kind(table: Table, cells: NDArray[Any], name: str | None) -> str:
    values = table.numbers_of(cells)
    finite = values[np.isfinite(values)]
    if numbers_the_runs(values):
        return "counter"
    if len(finite):
        return "number" if (finite % 1).any() else "whole"
    if not name and all(cell is None or not str(cell).strip() for cell in cells):
        return "empty"
    numeric = any(map(is_number, cells)) or all(table.numbers.parse(c) is not None for c in cells)
    return "number" if numeric else "text"


def _common_unit(cells: NDArray[Any]) -> str:
    """The unit beside most of a column's numbers. Reading it will refuse any other."""
    units = Counter(split_unit(cell)[1] for cell in cells[:200] if isinstance(cell, str))
    plain = sum(map(is_number, cells[:200])) if len(units) > ("" in units) else 0
    del units[""]
    return (
        units.most_common(1)[0][0] if units.total() > max(plain, min(len(cells), 200) / 2) else ""
    )


def find_columns(
    names: Sequence[str], columns: Sequence[Column], reserved: Sequence[str], place: str
) -> list[list[Column]]:
    """For each name, the columns that stand for it: at most one from each table."""
    index = NameIndex((column.name for column in columns), reserved)
    found = [[columns[at] for at in index.find(name)] for name in names]
    for name, matches in zip(names, found, strict=True):
        if len(matches) > len({column.table for column in matches}):
            raise FloodgateError(
                f'{place}: more than one column could be "{name}": '
                f"{quote_names(column.name for column in matches)}. Rename or remove one."
            )
    return found
