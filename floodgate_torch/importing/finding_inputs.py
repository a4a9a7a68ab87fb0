"""Which columns are inputs when the law does not say, and a provisional law to read them by."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.importing.columns import Column, describe
from floodgate_torch.importing.evidence import Evidence
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.joint import Inputs, fixed_inputs, inputs_from_stored, without_inputs
from floodgate_torch.readers.cells import MISSING, cleaned
from floodgate_torch.readers.table import ReadOptions, Table

_LIKE_AN_OUTPUT = re.compile(r"(y|out(put)?|qoi|res(ult|ponse))s?([\W_].*|\d*)", re.IGNORECASE)
_HEAD_CELLS = 2**17
#: The output of a table that has only inputs.
STAND_IN = "(no output)"


@dataclass(frozen=True)
class FoundInputs:
    """The inputs of some tables.

    Attributes:
        law: In the order of the columns. An undeclared input is observed, or has its labels.
        undeclared: The inputs whose law is to be drafted.
        outputs_before: For each input, how many named outputs stand to its left in its table.
    """

    law: Inputs
    undeclared: list[str] = field(default_factory=list)
    outputs_before: dict[str, int] = field(default_factory=dict)


def find_inputs(
    groups: list[list[Table]], declared: Inputs | None, options: ReadOptions
) -> FoundInputs:
    """With `drafting`, the tables of inputs are told their role, and get names if need be."""
    outputs, drafting = options.outputs, options.drafting
    tables, known = groups[0], declared.names if declared else ()
    if declared:
        declared = _without_absent_constants(declared, tables)
        known = declared.names
    holders = _holders(tables, known, outputs) if drafting or (declared and declared.draft) else []
    if declared and (not holders or _by_position(tables, holders, known)):
        return FoundInputs(declared)
    if not holders:
        raise _cannot_tell(tables)
    for own in groups:
        _name_columns(own, holders, outputs or ())
    if declared and not drafting:
        return FoundInputs(declared)
    pool = [column for column in describe(tables) if column.table in holders]
    index = NameIndex([column.name for column in pool], [*known, *(outputs or ())])
    given = {pool[at]: name for name in known for at in index.find(name)}
    taken = _named_outputs(tables, pool, outputs or ())
    stored: dict[str, Any] = declared.to_dict() if declared else {"inputs": {}}
    laws: dict[str, Any] = {}
    before = {}
    tied = {name for names in stored.get("tied", {}).values() for name in names}
    for column, role in _roles(
        groups, [c for c in pool if c not in taken], given, taken, options
    ).items():
        name = given.get(column) or column.name or ""
        if role is not Role.DATA or name in tied:
            continue
        if law := stored["inputs"].get(given.get(column)) or _provisional(groups, column):
            _require_new_name(name, laws, tables[column.table])
            laws[name] = law
            before[name] = sum(
                c.table == column.table and c.position < column.position for c in taken
            )
    if not laws and not declared:
        raise FloodgateError(f"{tables[0].place}: no column is left to be an input.")
    for number in holders if not taken else ():
        for own in groups:
            own[number].role = "x"
    undeclared = [name for name in laws if name not in known]
    if declared and not undeclared:
        return FoundInputs(declared)
    law = inputs_from_stored(stored | {"inputs": laws | stored["inputs"]})
    return FoundInputs(law, undeclared, before)


def _roles(
    groups: list[list[Table]],
    pool: list[Column],
    declared: Collection[Column],
    named: Collection[Column],
    options: ReadOptions,
) -> dict[Column, Role]:
    """From the evidence, which the tables then keep."""
    tables, holders = groups[0], {column.table for column in pool}
    elsewhere = [c for c in describe(tables) if c.table not in holders and c.role is Role.DATA]
    wanted = _named_outputs(tables, elsewhere, options.outputs or ())
    outputs = [*named, *wanted] or [column for column in elsewhere if column.kind != "text"]
    outputs = sorted(
        (c for c in outputs if c.name != STAND_IN), key=lambda c: (c.table, c.position)
    )
    if not outputs or not pool:
        kept = {
            pool[at] for name in options.keep for at in NameIndex(c.name for c in pool).find(name)
        }
        return {c: Role.DATA if c in declared or c in kept else c.role for c in pool}
    roles, notes = Evidence(tables, pool, declared, outputs, options).settled()
    tables[0].notes += notes
    for own in groups:
        for column, role in roles.items():
            own[column.table].roles |= {column.label: role} if role is not column.role else {}
    return roles


def _without_absent_constants(declared: Inputs, tables: Sequence[Table]) -> Inputs:
    """A fixed parameter needs no column."""
    headers, fixed = (
        [name for table in tables for name in table.names or ()],
        fixed_inputs(declared),
    )
    index, varying = NameIndex(headers), len(declared) - len(fixed)
    if any(map(index.find, declared.names)):
        absent = [name for name in fixed if not index.find(name)]
    else:
        absent = fixed if len(tables) > 1 and tables[0].width == varying else []
    if absent and varying:
        tables[0].notes += Role.CONSTANT.set_aside(absent)
        return without_inputs(declared, absent)
    return declared


def _holders(
    tables: Sequence[Table], known: Sequence[str], outputs: Sequence[str] | None
) -> list[int]:
    """The tables whose columns are inputs, but for named outputs. None if that cannot be told."""
    if by_role := [number for number, table in enumerate(tables) if table.role == "x"]:
        return by_role
    plain = [number for number, table in enumerate(tables) if table.role is None]
    if len(plain) == 1:
        return plain if outputs or len(tables) > 1 else []
    indices = {number: NameIndex(tables[number].names or ()) for number in plain}
    with_known = [number for number in plain if any(map(indices[number].find, known))]
    with_outputs = [number for number in plain if any(map(indices[number].find, outputs or ()))]
    return (
        with_known[:1]
        or [number for number in plain if number not in with_outputs][:1]
        or plain[:1]
    )


def _by_position(tables: Sequence[Table], holders: list[int], known: Sequence[str]) -> bool:
    """Whether the law describes columns that have no header, and is no part of a drafted one."""
    nameless = any(tables[number].names is None for number in holders)
    numbers = [int(name[1:]) for name in known if re.fullmatch(r"x[1-9]\d*", name, re.ASCII)]
    return nameless and not (len(numbers) == len(known) and numbers == sorted(numbers))


def _name_columns(tables: Sequence[Table], holders: list[int], outputs: Sequence[str]) -> None:
    """With no header, inputs are x1, x2 and so on; in a table of whole runs, outputs come last."""
    count = 0
    for table in (tables[number] for number in holders):
        if table.names is None:
            first = describe([table])[0]
            skipped = int(first.kind == "counter")
            last = list(outputs) if len(tables) == 1 else []
            inputs = max(0, table.width - skipped - len(last))
            names = [""] * skipped + [f"x{count + j + 1}" for j in range(inputs)]
            table.names, count = [*names, *last][: table.width], count + inputs
            named = [name for name in last if name != STAND_IN]
            table.notes.append(Code.INPUTS_NAMED(place=table.place, outputs=named))


def _named_outputs(
    tables: Sequence[Table], pool: list[Column], outputs: Sequence[str]
) -> set[Column]:
    index, wanted = NameIndex(column.name for column in pool), set(map(normalize_name, outputs))
    in_series = {
        (number, position)
        for number, table in enumerate(tables)
        for name, positions in table.series.items()
        if normalize_name(name) in wanted
        for position in positions
    }
    named = {pool[at] for name in outputs for at in index.find(name)}
    return named | {column for column in pool if (column.table, column.position) in in_series}


def _require_new_name(name: str, laws: dict[str, Any], table: Table) -> None:
    if name in laws:
        raise FloodgateError(
            f'{table.place}: two inputs are called "{name}". Rename or remove one.'
        )


def _provisional(groups: Sequence[Sequence[Table]], column: Column) -> dict[str, Any] | None:
    """None for a column that is no input."""
    if not column.name:
        return None
    cells = groups[0][column.table].head(_HEAD_CELLS).columns[column.position]
    texts = {cleaned(str(cell)) for cell in cells if cell is not None} - MISSING
    if not texts:
        return None
    if column.kind != "text" and not texts <= {"true", "false"}:
        return {"dist": "observed"}
    labels = _labels(groups, column)
    return {"dist": "categorical", "labels": labels} if len(labels) > 1 else None


def _labels(groups: Sequence[Sequence[Table]], column: Column) -> list[str]:
    """Every text in the column, in all the files. Those that differ only in case are one."""
    labels: dict[str, str] = {}
    for table in (tables[column.table] for tables in groups):
        places = NameIndex(table.names or ()).find(column.name or "")
        for piece in table.pieces(max(16, _HEAD_CELLS // table.width)) if places else ():
            for text in np.unique(piece.columns[places[0]].astype(str)):
                # "None" is as often a choice as a gap.
                if cleaned(text) not in MISSING - {"none"}:
                    labels.setdefault(normalize_name(text), " ".join(text.split()))
            limits.require_at_most(
                len(labels), limits.LABELS, "labels", f'The column "{column.name}"'
            )
    return sorted(map(str, labels.values()))


def _cannot_tell(tables: Sequence[Table]) -> FloodgateError:
    table = tables[0]
    if table.names is None:
        return FloodgateError(
            f"{table.place} has {table.width} columns and no header, so which are outputs "
            f"cannot be told. If they come last, name them: {format_option(outputs=['y'])}, or "
            f"{format_option(outputs=['A', 'B'])}."
        )
    columns = [c for c in describe(tables) if c.kind in ("number", "whole") and not c.identifies]
    last_constant = max((at for at, column in enumerate(columns) if not column.varies), default=-2)
    likely = [
        column for column in columns if _LIKE_AN_OUTPUT.fullmatch(column.label) and column.varies
    ]
    likely = likely or columns[last_constant + 1 :] or columns[-1:]
    example = format_option(outputs=[column.label for column in likely[:6]] or ["A", "B"])
    arrays = "".join(f" {note.message}" for note in filter(Code.ARRAYS_UNUSED.matches, table.notes))
    return FloodgateError(
        f"{table.place}: which columns are outputs cannot be told. The columns are "
        f"{quote_names(filter(None, table.names), 200)}.\nName the outputs, for example with "
        f"{example}. The other columns are then the inputs.{arrays}"
    )
