"""Deciding which column of which table is which input, which is an output, and which neither."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.names import folded
from floodgate_torch.runs.readers.cells import is_number
from floodgate_torch.runs.readers.heading import without_unit
from floodgate_torch.runs.readers.table import Table

_IDENTIFIERS = frozenset(
    ["", "#", "id", "idx", "index", "no", "no.", "nr", "row", "run", "sample", "case", "eval_id"]
    + ["run_id", "run id", "sample_id", "case_id", "unnamed: 0", "__index_level_0__", "interface"]
)


@dataclass(frozen=True, eq=False)
class Column:
    """One column, and what its first rows show.

    Attributes:
        table, position: Which table it is in, and where.
        name: Its header, if it has one.
        kind: `number`, `counter` (consecutive whole numbers), `text` or `empty`.
    """

    table: int
    position: int
    name: str | None
    kind: str

    @property
    def identifies(self) -> bool:
        named = self.name is not None and folded(self.name) in _IDENTIFIERS
        return self.kind != "empty" and (named or self.kind == "counter")


@dataclass
class Roles:
    """The columns to read.

    Attributes:
        inputs: In the order of the law.
        outputs: Name -> column.
        twins: Columns of different tables that must agree, row by row.
    """

    inputs: list[Column]
    outputs: dict[str, Column] = field(default_factory=dict)
    twins: list[tuple[Column, Column]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def describe(tables: Sequence[Table]) -> list[Column]:
    columns = []
    for number, table in enumerate(tables):
        piece = next(table.pieces(int(np.clip(50_000 // table.width, 12, 200))), None)
        if piece is None:
            raise FloodgateError(f"{table.place} holds no rows.")
        for position, cells in enumerate(piece.columns):
            values = np.array([table.numbers.parse(cell) for cell in cells], dtype=np.float64)
            blank = all(cell is None or not str(cell).strip() for cell in cells)
            name = None if table.names is None else table.names[position]
            if len(values) > 4 and values[0] % 1 == 0 and (np.diff(values) == 1).all():
                kind = "counter"
            elif any(map(is_number, cells)) or all(
                table.numbers.parse(c) is not None for c in cells
            ):
                kind = "empty" if blank and not name else "number"
            else:
                kind = "text"
            columns.append(Column(number, position, name, kind))
    return columns


def named(name: str, columns: Sequence[Column], taken: Sequence[str], place: str) -> list[Column]:
    """The columns called `name`: exactly, or but for case and spaces, or but for a unit.

    Last, but for the apostrophe with which `floodgate sample` guards a name such as =a.
    """
    for form in (str, folded, without_unit, lambda text: folded(text.removeprefix("'"))):
        wanted = name if form is str else folded(name)
        found = [
            column
            for column in columns
            if column.name is not None and (column.name == name or column.name not in taken)
            if form(column.name) == wanted
        ]
        if len(found) > len({column.table for column in found}):
            raise FloodgateError(
                f'{place}: more than one column could be "{name}": '
                f"{listing(column.name for column in found)}. Rename or remove one."
            )
        if found:
            return found
    return []


def holds_inputs(tables: Sequence[Table], inputs: Inputs) -> bool:
    """Whether these tables are complete runs, so that another such file adds rows, not columns."""
    names = [name for table in tables for name in table.names or ()]
    forms = {form(name) for name in names for form in (folded, without_unit)}
    by_name = all(folded(name) in forms for name in inputs.names)
    extra = [name for name in names if folded(name) not in _IDENTIFIERS]
    return any(t.role == "y" for t in tables) or (by_name and len(extra) > len(inputs))


def assign(tables: Sequence[Table], inputs: Inputs, outputs: Sequence[str] | None) -> Roles:
    """Match by name where there are names, and else by position."""
    columns, place = describe(tables), " and ".join(table.place for table in tables)
    exact = {column.name: [column] for column in columns}
    pool = [column for column in columns if tables[column.table].role != "y"]
    taken = [*inputs.names, *(outputs or ())]
    plain = len(exact) == len(columns) and len(pool) == len(columns)
    found = [(plain and exact.get(n)) or named(n, pool, taken, place) for n in inputs.names]
    if all(found):
        roles = Roles([matches[0] for matches in found])
        roles.twins += [(matches[0], other) for matches in found for other in matches[1:]]
    elif any(found) or all(column.name is not None for column in pool):
        missing = [name for name, matches in zip(inputs.names, found, strict=True) if not matches]
        raise FloodgateError(
            f"{place}: no column for the input {listing(missing)}. The columns are "
            f"{listing((c.name for c in columns if c.name is not None), 30)}. Use the same names "
            "in both places; if letters look garbled, pass --encoding."
        )
    else:
        roles = _by_position(tables, pool, inputs, place)
    used = {*roles.inputs, *(other for _, other in roles.twins)}
    rest = [column for column in columns if column not in used and column.kind != "empty"]
    _choose_outputs(roles, tables, rest, outputs, place)
    aside = [column for column in rest if column not in roles.outputs.values()]
    for first in aside:
        roles.twins += [
            (first, other)
            for other in aside
            if first.table < other.table and first.identifies and other.identifies
            if folded(first.name or "") == folded(other.name or "")
        ]
    if aside:
        labels = (column.name or f"column {column.position + 1}" for column in aside)
        roles.notes.append(f"Set aside, as neither inputs nor outputs: {listing(labels)}.")
    return roles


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


def _choose_outputs(
    roles: Roles,
    tables: Sequence[Table],
    rest: list[Column],
    told: Sequence[str] | None,
    place: str,
) -> None:
    def is_index(column: Column) -> bool:
        alone = tables[column.table].width == 1
        return column.identifies and not alone and (column.name is not None or not column.position)

    usable = [
        c for c in rest if c.kind != "text" and not is_index(c) and tables[c.table].role != "x"
    ]
    nameless = [column for column in usable if column.name is None]
    labelled = []
    for column in usable:
        own = (
            [other for other in nameless if other.table == column.table] if not column.name else []
        )
        stem = tables[column.table].stem
        name = column.name or (stem if len(own) == 1 else f"{stem}{own.index(column) + 1}")
        labelled.append(Column(column.table, column.position, name, column.kind))
    origin = dict(zip(labelled, usable, strict=True))
    if not told:
        for column in labelled:
            if column.name in roles.outputs:
                raise FloodgateError(
                    f'{place}: two columns are called "{column.name}". Rename one, or choose the '
                    "outputs with --outputs."
                )
            roles.outputs[str(column.name)] = origin[column]
    else:
        pool = labelled + [column for column in rest if column not in usable]
        found = [named(name, pool, told, place) for name in told]
        if all(found):
            chosen = [origin.get(matches[0], matches[0]) for matches in found]
        elif len(told) == len(nameless) and not any(found):
            chosen = nameless
        else:
            missing = [name for name, matches in zip(told, found, strict=True) if not matches]
            raise FloodgateError(
                f"{place}: no column for the output {listing(missing)}. Besides the inputs there "
                f"are {listing((column.name for column in pool if column.name), 30)}."
            )
        roles.outputs = dict(zip(told, chosen, strict=True))
    if not roles.outputs:
        raise FloodgateError(
            f"{place}: no column of numbers is left to be an output. Add one, give a second "
            "file with the outputs, or name it with --outputs."
        )
