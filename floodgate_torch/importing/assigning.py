"""Deciding which column of which table is which input, which is an output, and which neither."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.importing.columns import Column, describe, find_columns
from floodgate_torch.importing.long_tables import codes_of
from floodgate_torch.importing.tied_columns import still_tied
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.readers.cells import MISSING, UNIT_FACTORS, cleaned
from floodgate_torch.readers.table import Table

_YES = ("y", "t", "on", "fail", "ja", "oui", "si")


@dataclass
class Assignment:
    """The columns to read.

    Attributes:
        inputs: In the order of the law.
        outputs: Name -> column.
        twins: Columns of different tables that must agree, row by row.
        marks: For a column, the cells that say that a run failed.
        events: For an output of two words, those that stand for 0 and for 1.
        unused: The columns that are neither inputs nor outputs.
    """

    inputs: list[Column]
    outputs: dict[str, Column] = field(default_factory=dict)
    twins: list[tuple[Column, Column]] = field(default_factory=list)
    marks: dict[Column, list[str]] = field(default_factory=dict)
    events: dict[Column, list[str]] = field(default_factory=dict)
    unused: list[Column] = field(default_factory=list)
    notes: list[Diagnostic] = field(default_factory=list)


def assign(
    tables: Sequence[Table],
    inputs: Inputs,
    outputs: Sequence[str] | None,
    failed_values: Sequence[str] = (),
    stored_marks: Sequence[str] = (),
) -> Assignment:
    """Match by name where there are names, and else by position."""
    columns, place = describe(tables), " and ".join(table.place for table in tables)
    roles = _input_roles(tables, columns, inputs, outputs or (), place)
    used = {*roles.inputs, *(other for _, other in roles.twins)}
    used |= _tied_columns(tables, [c for c in columns if c not in used], inputs, outputs, roles)
    rest = [column for column in columns if column not in used and column.kind != "empty"]
    candidates = _output_candidates(tables, rest)
    twice = _told_apart(candidates)
    try:
        if outputs:
            spelled_out = _spelled_out(outputs, tables, candidates, twice)
            roles.outputs = _named_outputs(spelled_out, candidates, rest, place)
        else:
            roles.outputs = _all_outputs(candidates, place)
    except FloodgateError:
        if not any(table.renamable for table in tables):
            raise
        bare = [replace(t, names=None, renamable=False) if t.renamable else t for t in tables]
        return assign(bare, inputs, outputs, failed_values, stored_marks)
    roles.notes += [
        Code.COLUMNS_NUMBERED(count=len(names), name=name, names=names)
        for name, names in twice.items()
        if names[0] in roles.outputs
    ]
    _add_events(roles, tables)
    _add_marks(roles, failed_values, stored_marks, rest)
    used.update(roles.outputs.values())
    roles.unused = [column for column in rest if column not in used]
    _set_aside(roles, roles.unused)
    roles.notes += _unit_notes(roles, inputs)
    return roles


def _tied_columns(
    tables: Sequence[Table],
    columns: Sequence[Column],
    inputs: Inputs,
    outputs: Sequence[str] | None,
    roles: Assignment,
) -> set[Column]:
    """Find the columns that the distributions tie to an input, and check that they still are."""

    def values(column: Column) -> Array:
        table = tables[column.table]
        cells = table.head(2**17).columns[column.position]
        return codes_of([cells]).astype(float) if column.kind == "text" else table.numbers_of(cells)

    if not inputs.tied:
        return set()
    index = NameIndex(column.name for column in columns)
    tied = set()
    for name, leader, law in zip(inputs.names, roles.inputs, inputs.marginals, strict=True):
        followers = [n for n in inputs.tied.get(name, ()) if n not in (outputs or ())]
        for column in [columns[at] for each in followers for at in index.find(each)]:
            if not still_tied(values(leader), values(column), law.discrete):
                place = tables[column.table].place
                raise Code.TIE_BROKEN.refusal(place=place, name=column.name, input=name)
            roles.notes += Role.SAME.set_aside([column.label], [name])
            tied.add(column)
    return tied


def _told_apart(candidates: dict[Column, str]) -> dict[str, list[str]]:
    """Number the columns that share a name, and return each such name's new ones."""
    counts, twice = Counter(candidates.values()), dict[str, list[str]]()
    for column, name in candidates.items():
        if counts[name] > 1:
            own = twice.setdefault(name, [])
            candidates[column] = f"{name}_{len(own) + 1}"
            own.append(candidates[column])
    return twice


def _spelled_out(
    outputs: Sequence[str],
    tables: Sequence[Table],
    candidates: dict[Column, str],
    twice: dict[str, list[str]],
) -> list[str]:
    """The name of a series stands for all its columns."""
    series = {normalize_name(name): names for name, names in twice.items()} | {
        normalize_name(name): [
            n for c, n in candidates.items() if c.table == number and c.position in at
        ]
        for number, table in enumerate(tables)
        for name, at in ((name, set(at)) for name, at in table.series.items())
        if len(at) > 1
    }
    if 1 < len(outputs) == len(candidates) and not any(column.name for column in candidates):
        # A name for each column that has none. One of them may also be that of their array.
        series = series if all(normalize_name(name) in series for name in outputs) else {}
    return [each for name in outputs for each in series.get(normalize_name(name)) or [name]]


def _add_events(roles: Assignment, tables: Sequence[Table]) -> None:
    """Which word counts as 1 changes no index."""
    for name, column in roles.outputs.items():
        if column.kind == "text":
            cells = tables[column.table].head(2**17).columns[column.position]
            words = {cleaned(str(cell)) for cell in cells if cell is not None} - MISSING
            if len(words) == 2:
                roles.events[column] = sorted(words, key=lambda w: (w.startswith(_YES), w))
                roles.notes.append(Code.EVENT_OUTPUT(name=name, labels=roles.events[column]))


def _add_marks(
    roles: Assignment,
    failed_values: Sequence[str],
    stored_marks: Sequence[str],
    rest: Sequence[Column],
) -> None:
    """MARK holds for every output, and NAME=MARK for one column, which need not be an output."""
    known = {column.label: column for column in rest} | roles.outputs
    for text in dict.fromkeys([*failed_values, *stored_marks]):
        name, equals, mark = text.rpartition("=")
        found = NameIndex(known).find(name) if name else []
        if name and not found:
            if text in stored_marks:
                continue  # An earlier table had that column, and this one need not.
            raise unknown_name_error(f"column in {format_option(failed_values=...)}:", name, known)
        for column in [list(known.values())[found[0]]] if name else roles.outputs.values():
            roles.marks.setdefault(column, []).append(mark if name else equals + mark)
    roles.notes += [
        Code.STATUS_COLUMN(name=column.name, failed_values=[f"{column.name}=MARK"])
        for column in rest
        if column.varies and column.role is Role.STATUS and column not in roles.marks
    ]


def _unit_notes(roles: Assignment, inputs: Inputs) -> list[Diagnostic]:
    numeric = [c for c, law in zip(roles.inputs, inputs.marginals, strict=True) if not law.labels]
    with_unit = [column for column in (*numeric, *roles.outputs.values()) if column.unit]
    return [
        Code.UNIT_READ(
            names=[c.label for c in with_unit if c.unit == unit],
            unit=unit,
            factor=UNIT_FACTORS.get(unit, 1),
        )
        for unit in dict.fromkeys(column.unit for column in with_unit)
    ]


def _input_roles(
    tables: Sequence[Table],
    columns: Sequence[Column],
    inputs: Inputs,
    outputs: Sequence[str],
    place: str,
) -> Assignment:
    pool = [column for column in columns if tables[column.table].role != "y"]
    found = find_columns(inputs.names, pool, [*inputs.names, *outputs], place)
    if all(found):
        twins = [(matches[0], other) for matches in found for other in matches[1:]]
        return Assignment([matches[0] for matches in found], twins=twins)
    if any(found) or all(column.name is not None for column in pool):
        missing = [name for name, matches in zip(inputs.names, found, strict=True) if not matches]
        raise FloodgateError(
            f"{place}: no column for the input {quote_names(missing)}. The columns are "
            f"{quote_names((c.name for c in columns if c.name is not None), 30)}. Use the same names "
            f"in both places; if letters look garbled, pass {format_option(encoding=...)}."
        )
    return _by_position(tables, pool, inputs, place)


def _by_position(
    tables: Sequence[Table], pool: list[Column], inputs: Inputs, place: str
) -> Assignment:
    count, fitting = len(inputs), []
    for number, table in enumerate(tables):
        own = [c for c in pool if c.table == number and c.name is None and c.kind != "empty"]
        if own and own[0].kind == "counter" and len(own) > count:
            own = own[1:]
        if len(own) == count if len(tables) > 1 else len(own) > count:
            note = Code.INPUTS_BY_POSITION(place=table.place)
            fitting.append(Assignment(own[:count], notes=[note]))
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
        leading = bool(column.name) or not column.position
        aside = column.identifies or column.is_exit_code or column.role is Role.TIME
        return aside and not alone and leading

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
                f"outputs with {format_option(outputs=...)}."
            )
    if not outputs:
        raise FloodgateError(
            f"{place}: no column of numbers is left to be an output. Add one, give a second "
            f"file with the outputs, or name it with {format_option(outputs=...)}."
        )
    return outputs


def _named_outputs(
    names: Sequence[str], candidates: dict[Column, str], rest: Sequence[Column], place: str
) -> dict[str, Column]:
    """The columns that the user named; or those with no header, which then get these names."""
    origin = {replace(column, name=name): column for column, name in candidates.items()}
    pool = [*origin, *(column for column in rest if column not in candidates)]
    found = find_columns(names, pool, names, place)
    nameless = [column for column in candidates if not column.name]
    if all(found):
        return {name: origin.get(m[0], m[0]) for name, m in zip(names, found, strict=True)}
    if len(names) == len(nameless) and not any(found):
        return dict(zip(names, nameless, strict=True))
    missing = [name for name, matches in zip(names, found, strict=True) if not matches]
    raise FloodgateError(
        f"{place}: no column for the output {quote_names(missing)}. Besides the inputs there "
        f"are {quote_names((column.name for column in pool if column.name), 30)}."
    )


def _set_aside(roles: Assignment, aside: Sequence[Column]) -> None:
    """Note the unused columns, and have like identifiers of different tables compared."""
    identifiers = [column for column in aside if column.identifies]
    roles.twins += [
        (first, other)
        for first in identifiers
        for other in identifiers
        if first.table < other.table
        and normalize_name(first.name or "") == normalize_name(other.name or "")
    ]
    for role in Role:
        roles.notes += role.set_aside(column.label for column in aside if column.role is role)
