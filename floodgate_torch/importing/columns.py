"""Deciding which column of which table is which input, which is an output, and which neither."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.errors import FloodgateError, listing, unknown
from floodgate_torch.importing.bookkeeping import (
    names_a_run,
    names_a_verdict,
    names_an_exit_code,
    numbers_the_runs,
)
from floodgate_torch.importing.readers.cells import UNIT_FACTORS, is_number, split_unit
from floodgate_torch.importing.readers.table import Table
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.names import NameIndex, folded
from floodgate_torch.platforms import shell_line

#: Columns are described by their first rows, with about so many cells.
_HEAD_CELLS = 50_000


@dataclass(frozen=True, eq=False)
class Column:
    """One column, and what its first rows show.

    Attributes:
        table, position: Which table it is in, and where.
        name: Its header, if it has one.
        kind: `number`, `whole` (numbers), `counter` (of the runs), `text` or `empty`.
        unit: What stands beside each number, such as % or kg.
        varies: Whether its cells differ.
    """

    table: int
    position: int
    name: str | None
    kind: str
    unit: str = ""
    varies: bool = True

    @property
    def identifies(self) -> bool:
        """Real numbers never do: "NO" and "index" can be results."""
        named = self.name is not None and names_a_run(self.name)
        return self.kind == "counter" or (named and self.kind in ("whole", "text"))

    @property
    def is_exit_code(self) -> bool:
        return self.kind == "whole" and names_an_exit_code(self.name or "")

    @property
    def label(self) -> str:
        return self.name or f"column {self.position + 1}"


@dataclass
class Roles:
    """The columns to read.

    Attributes:
        inputs: In the order of the law.
        outputs: Name -> column.
        twins: Columns of different tables that must agree, row by row.
        marks: For a column, the cells that say that a run failed.
    """

    inputs: list[Column]
    outputs: dict[str, Column] = field(default_factory=dict)
    twins: list[tuple[Column, Column]] = field(default_factory=list)
    marks: dict[Column, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def describe(tables: Sequence[Table]) -> list[Column]:
    columns = []
    for number, table in enumerate(tables):
        for position, cells in enumerate(table.head(_HEAD_CELLS).columns):
            name = None if table.names is None else table.names[position]
            unit = _common_unit(cells)
            kind = "number" if unit else _kind(table, cells, name)
            columns.append(
                Column(number, position, name, kind, unit, len(set(map(str, cells))) > 1)
            )
    return columns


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
                f"{listing(column.name for column in matches)}. Rename or remove one."
            )
    return found


def holds_inputs(tables: Sequence[Table], inputs: Inputs) -> bool:
    """Whether these tables are complete runs, so that another such file adds rows, not columns."""
    headers = [name for table in tables for name in table.names or ()]
    by_name = all(map(NameIndex(headers).find, inputs.names))
    extra = [name for name in headers if not names_a_run(name)]
    return any(t.role == "y" for t in tables) or (by_name and len(extra) > len(inputs))


def assign(
    tables: Sequence[Table],
    inputs: Inputs,
    outputs: Sequence[str] | None,
    failed_values: Sequence[str] = (),
) -> Roles:
    """Match by name where there are names, and else by position."""
    columns, place = describe(tables), " and ".join(table.place for table in tables)
    roles = _input_roles(tables, columns, inputs, outputs or (), place)
    used = {*roles.inputs, *(other for _, other in roles.twins)}
    rest = [column for column in columns if column not in used and column.kind != "empty"]
    candidates = _output_candidates(tables, rest)
    try:
        if outputs:
            spelled_out = _series_spelled_out(outputs, tables, candidates)
            roles.outputs = _named_outputs(spelled_out, candidates, rest, place)
        else:
            roles.outputs = _all_outputs(candidates, place)
    except FloodgateError:
        if not any(table.renamable for table in tables):
            raise
        bare = [replace(t, names=None, renamable=False) if t.renamable else t for t in tables]
        return assign(bare, inputs, outputs, failed_values)
    _add_marks(roles, failed_values, rest)
    _set_aside(roles, [column for column in rest if column not in roles.outputs.values()])
    roles.notes += _unit_notes(roles, inputs)
    return roles


def _series_spelled_out(
    outputs: Sequence[str], tables: Sequence[Table], candidates: dict[Column, str]
) -> list[str]:
    """The name of a series stands for all its columns."""
    series = {
        folded(name): [n for c, n in candidates.items() if c.table == number and c.position in at]
        for number, table in enumerate(tables)
        for name, at in ((name, set(at)) for name, at in table.series.items())
        if len(at) > 1
    }
    return [each for name in outputs for each in series.get(folded(name)) or [name]]


def _add_marks(roles: Roles, failed_values: Sequence[str], rest: Sequence[Column]) -> None:
    """MARK holds for every output, and NAME=MARK for one column, which need not be an output."""
    known = {column.label: column for column in rest} | roles.outputs
    for text in failed_values:
        name, equals, mark = text.rpartition("=")
        found = NameIndex(known).find(name) if name else []
        if name and not found:
            raise unknown("column in --failed-value:", name, known)
        for column in [list(known.values())[found[0]]] if name else roles.outputs.values():
            roles.marks.setdefault(column, []).append(mark if name else equals + mark)
    roles.notes += [
        f'"{column.name}" differs between runs. If it says which failed, pass --failed-value '
        f"{shell_line([f'{column.name}=MARK'])}."
        for column in rest
        if column.varies and column.kind != "number" and names_a_verdict(column.name or "")
        if column not in roles.marks
    ]


def _unit_notes(roles: Roles, inputs: Inputs) -> list[str]:
    numeric = [c for c, law in zip(roles.inputs, inputs.marginals, strict=True) if not law.labels]
    with_unit = [column for column in (*numeric, *roles.outputs.values()) if column.unit]
    return [
        f"{listing(c.label for c in with_unit if c.unit == unit)}: 1{unit} was read as "
        f"{UNIT_FACTORS.get(unit, 1):g}."
        for unit in dict.fromkeys(column.unit for column in with_unit)
    ]


def _input_roles(
    tables: Sequence[Table],
    columns: Sequence[Column],
    inputs: Inputs,
    outputs: Sequence[str],
    place: str,
) -> Roles:
    pool = [column for column in columns if tables[column.table].role != "y"]
    found = find_columns(inputs.names, pool, [*inputs.names, *outputs], place)
    if all(found):
        twins = [(matches[0], other) for matches in found for other in matches[1:]]
        return Roles([matches[0] for matches in found], twins=twins)
    if any(found) or all(column.name is not None for column in pool):
        missing = [name for name, matches in zip(inputs.names, found, strict=True) if not matches]
        raise FloodgateError(
            f"{place}: no column for the input {listing(missing)}. The columns are "
            f"{listing((c.name for c in columns if c.name is not None), 30)}. Use the same names "
            "in both places; if letters look garbled, pass --encoding."
        )
    return _by_position(tables, pool, inputs, place)


def _by_position(tables: Sequence[Table], pool: list[Column], inputs: Inputs, place: str) -> Roles:
    count, fitting = len(inputs), []
    for number, table in enumerate(tables):
        own = [c for c in pool if c.table == number and c.name is None and c.kind != "empty"]
        if own and own[0].kind == "counter" and len(own) > count:
            own = own[1:]
        if len(own) == count if len(tables) > 1 else len(own) > count:
            note = f"{table.place} has no names; its columns were taken in the order of the inputs."
            fitting.append(Roles(own[:count], notes=[note]))
    if not fitting:
        widths = " and ".join(str(table.width) for table in tables)
        raise FloodgateError(
            f"{place}: with no header, expected the {count} inputs in their declared order and "
            f"then the outputs, in one table or two, but found {widths} columns."
        )
    return fitting[0]


def _output_candidates(tables: Sequence[Table], rest: Sequence[Column]) -> dict[Column, str]:
    """The columns that could be outputs, each with the name that it would get."""

    def is_index(column: Column) -> bool:
        alone = tables[column.table].width == 1
        leading = column.name is not None or not column.position
        return (column.identifies or column.is_exit_code) and not alone and leading

    usable = [
        c for c in rest if c.kind != "text" and not is_index(c) and tables[c.table].role != "x"
    ]
    names = {column: column.name or "" for column in usable}
    for number, table in enumerate(tables):
        nameless = [column for column in usable if column.table == number and not column.name]
        for count, column in enumerate(nameless, 1):
            names[column] = table.stem if len(nameless) == 1 else f"{table.stem}{count}"
    return names


def _all_outputs(candidates: dict[Column, str], place: str) -> dict[str, Column]:
    outputs: dict[str, Column] = {}
    for column, name in candidates.items():
        if outputs.setdefault(name, column) is not column:
            raise FloodgateError(
                f'{place}: two columns are called "{name}". Rename one, or choose the '
                "outputs with --outputs."
            )
    if not outputs:
        raise FloodgateError(
            f"{place}: no column of numbers is left to be an output. Add one, give a second "
            "file with the outputs, or name it with --outputs."
        )
    return outputs


def _named_outputs(
    names: Sequence[str], candidates: dict[Column, str], rest: Sequence[Column], place: str
) -> dict[str, Column]:
    """The columns that the user named; or those with no header, which then get these names."""
    origin = {replace(column, name=name): column for column, name in candidates.items()}
    pool = [*origin, *(column for column in rest if column not in candidates)]
    found = find_columns(names, pool, names, place)
    nameless = [column for column in candidates if column.name is None]
    if all(found):
        return {name: origin.get(m[0], m[0]) for name, m in zip(names, found, strict=True)}
    if len(names) == len(nameless) and not any(found):
        return dict(zip(names, nameless, strict=True))
    missing = [name for name, matches in zip(names, found, strict=True) if not matches]
    raise FloodgateError(
        f"{place}: no column for the output {listing(missing)}. Besides the inputs there "
        f"are {listing((column.name for column in pool if column.name), 30)}."
    )


def _set_aside(roles: Roles, aside: Sequence[Column]) -> None:
    """Note the unused columns, and have like identifiers of different tables compared."""
    identifiers = [column for column in aside if column.identifies]
    roles.twins += [
        (first, other)
        for first in identifiers
        for other in identifiers
        if first.table < other.table and folded(first.name or "") == folded(other.name or "")
    ]
    if aside:
        labels = (column.label for column in aside)
        roles.notes.append(f"Set aside, as neither inputs nor outputs: {listing(labels)}.")
