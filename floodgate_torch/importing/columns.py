"""Deciding which column of which table is which input, which is an output, and which neither."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.importing.readers.cells import is_number
from floodgate_torch.importing.readers.table import Table
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.names import NameIndex, folded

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
    extra = [name for name in headers if folded(name) not in _IDENTIFIERS]
    return any(t.role == "y" for t in tables) or (by_name and len(extra) > len(inputs))


def assign(tables: Sequence[Table], inputs: Inputs, outputs: Sequence[str] | None) -> Roles:
    """Match by name where there are names, and else by position."""
    columns, place = describe(tables), " and ".join(table.place for table in tables)
    roles = _input_roles(tables, columns, inputs, outputs or (), place)
    used = {*roles.inputs, *(other for _, other in roles.twins)}
    rest = [column for column in columns if column not in used and column.kind != "empty"]
    candidates = _output_candidates(tables, rest)
    if outputs:
        roles.outputs = _named_outputs(outputs, candidates, rest, place)
    else:
        roles.outputs = _all_outputs(candidates, place)
    _set_aside(roles, [column for column in rest if column not in roles.outputs.values()])
    return roles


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
        return column.identifies and not alone and (column.name is not None or not column.position)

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
        labels = (column.name or f"column {column.position + 1}" for column in aside)
        roles.notes.append(f"Set aside, as neither inputs nor outputs: {listing(labels)}.")
