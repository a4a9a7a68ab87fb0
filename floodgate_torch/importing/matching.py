"""Match the inputs and the outputs to columns: by name where there are names, or by position."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, compress

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.importing.columns import Column, columns_named, joint_place
from floodgate_torch.importing.relations import still_tied
from floodgate_torch.importing.roles import find_failure_flags
from floodgate_torch.inputs.column_roles import Role, names_an_exit_code
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.cells import UNIT_FACTORS

#: Of an event's two words, one that starts so counts as 1. The choice changes no index.
_YES = ("y", "t", "on", "fail", "ja", "oui", "si")


@dataclass(frozen=True)
class Assignment:
    """The columns to read from some tables that stand side by side.

    Attributes:
        inputs: The column of each input, in the order of the distributions.
        outputs: The column of each output, by its name.
        twins: Pairs of columns in different tables that must agree, row by row.
        marks: For a column, the cells that say that a run failed.
        events: For an output of two words, the one for 0 and the one for 1.
        unused: The columns that are neither inputs nor outputs.
    """

    inputs: list[Column]
    outputs: dict[str, Column]
    twins: list[tuple[Column, Column]] = field(default_factory=list)
    marks: dict[Column, list[str]] = field(default_factory=dict)
    events: dict[Column, list[str]] = field(default_factory=dict)
    unused: list[Column] = field(default_factory=list)
    notes: list[Diagnostic] = field(default_factory=list)


def assign_columns(
    groups: Sequence[Sequence[Column]],
    inputs: Inputs,
    settings: ImportSettings,
    stored_marks: Sequence[str],
) -> list[Assignment]:
    """Assign the columns of each group of tables. The first decides which outputs there are.

    Args:
        stored_marks: The `failed_values` of earlier runs. They hold for the columns that are here.
    """
    marks = settings.failed_values, stored_marks
    first = _assign(groups[0], inputs, settings.outputs or [], *marks)
    assignments = [first]
    assignments += [_assign(columns, inputs, list(first.outputs), *marks) for columns in groups[1:]]
    if settings.train_only:
        return assignments
    settings = settings.model_copy(
        update={"failed_values": [*stored_marks, *settings.failed_values]}
    )
    flags = [
        name
        for assigned in assignments
        for name in find_failure_flags(assigned.inputs, assigned.outputs, assigned.unused, settings)
    ]
    outputs = [name for name in first.outputs if name not in flags] or list(first.outputs)
    notes = Role.STATUS.set_aside(name for name in flags if name not in outputs)
    return [
        replace(
            assigned,
            outputs={name: assigned.outputs[name] for name in outputs},
            notes=assigned.notes + notes,
        )
        for assigned in assignments
    ]


def _assign(
    columns: Sequence[Column],
    inputs: Inputs,
    wanted: Sequence[str],
    failed_values: Sequence[str],
    stored_marks: Sequence[str],
) -> Assignment:
    """Assign the columns of one group. With no `wanted` outputs, all that can be outputs are."""
    place = joint_place(column.table for column in columns)
    matches, notes = _match_inputs(columns, inputs.names, wanted, place)
    input_columns = [copies[0] for copies in matches]
    taken = {column for copies in matches for column in copies}
    rest = [column for column in columns if column not in taken and column.kind != "empty"]
    tied = _tied_columns(rest, input_columns, inputs, wanted)
    rest = [column for column in rest if column not in tied]
    outputs, numbering_notes = _match_outputs(rest, wanted, place)
    taken = set(outputs.values())
    unused = [column for column in rest if column not in taken]
    marks = _failure_marks(rest, outputs, failed_values, stored_marks)
    events = {
        column: sorted(column.words, key=lambda word: (word.startswith(_YES), word))
        for column in outputs.values()
        if column.kind == "text" and len(column.words) == 2
    }
    for column, leader in tied.items():
        notes += Role.SAME.set_aside([column.label], [leader])
    notes += numbering_notes
    for name, column in outputs.items():
        if column in events:
            notes.append(Code.EVENT_OUTPUT(name=name, labels=events[column]))
    notes += [
        Code.STATUS_COLUMN(name=column.name, failed_values=[f"{column.name}=MARK"])
        for column in rest
        if column.role is Role.STATUS and column.varies and column not in marks
    ]
    for role in Role:
        notes += role.set_aside(column.label for column in unused if column.role is role)
    numeric = compress(input_columns, [not marginal.labels for marginal in inputs.marginals])
    notes += _unit_notes([*numeric, *outputs.values()])
    return Assignment(input_columns, outputs, _twins(matches, unused), marks, events, unused, notes)


def _twins(
    input_matches: Sequence[Sequence[Column]], unused: Sequence[Column]
) -> list[tuple[Column, Column]]:
    """Pair the columns by which two tables hold the same input, or the same identifier."""
    identifiers = [column for column in unused if column.identifies]
    return [(copies[0], other) for copies in input_matches for other in copies[1:]] + [
        (first, second)
        for first, second in combinations(identifiers, 2)
        if first.table is not second.table
        and normalize_name(first.name or "") == normalize_name(second.name or "")
    ]


def _one_in_each_table(
    names: Sequence[str], columns: Sequence[Column], reserved: Sequence[str], place: str
) -> dict[str, list[Column]]:
    """Map each name to the columns that stand for it, and refuse two of them in one table."""
    matches = columns_named(names, columns, reserved)
    for name, copies in matches.items():
        if len(copies) > len({column.table_number for column in copies}):
            raise FloodgateError(
                f'{place}: more than one column could be "{name}": '
                f"{quote_names(column.name for column in copies)}. Rename or remove one."
            )
    return matches


def _match_inputs(
    columns: Sequence[Column], names: Sequence[str], outputs: Sequence[str], place: str
) -> tuple[list[list[Column]], list[Diagnostic]]:
    """Find the columns of each input, of which several tables may each have one, and any note."""
    pool = [column for column in columns if column.table.role != "y"]
    matches = _one_in_each_table(names, pool, [*names, *outputs], place)
    missing = [name for name in names if not matches[name]]
    if not missing:
        return list(matches.values()), []
    if len(missing) < len(names) or all(column.name is not None for column in pool):
        headers = [column.name for column in columns if column.name is not None]
        raise FloodgateError(
            f"{place}: no column for the input {quote_names(missing)}. The columns are "
            f"{quote_names(headers, 30)}. Use the same names in both places; if letters look "
            f"garbled, pass {format_option(encoding=...)}."
        )
    tables = {column.table_number: column.table for column in columns}
    for table in tables.values():
        nameless = [c for c in pool if c.table is table and c.name is None and c.kind != "empty"]
        if len(nameless) > len(names) and nameless[0].kind == "counter":
            del nameless[0]
        # A table beside others holds just the inputs. One on its own has the outputs too.
        if len(nameless) == len(names) if len(tables) > 1 else len(nameless) > len(names):
            by_position = [[column] for column in nameless[: len(names)]]
            return by_position, [Code.INPUTS_BY_POSITION(place=table.place)]
    widths = " and ".join(str(table.width) for table in tables.values())
    raise FloodgateError(
        f"{place}: with no header, expected the {len(names)} inputs in their declared order and "
        f"then the outputs, in one table or two, but found {widths} columns."
    )


def _tied_columns(
    rest: Sequence[Column], input_columns: Sequence[Column], inputs: Inputs, outputs: Sequence[str]
) -> dict[Column, str]:
    """Map each column that the distributions tie to an input to that one, and check the tie."""
    tied = {}
    for leader, followers in inputs.tied.items():
        position = inputs.names.index(leader)
        discrete = inputs.marginals[position].discrete
        matches = columns_named([name for name in followers if name not in outputs], rest)
        for column in (column for copies in matches.values() for column in copies):
            if not still_tied(input_columns[position].values, column.values, discrete):
                place = column.table.place
                raise Code.TIE_BROKEN.refusal(place=place, name=column.name, input=leader)
            tied[column] = leader
    return tied


def _match_outputs(
    rest: Sequence[Column], wanted: Sequence[str], place: str
) -> tuple[dict[str, Column], list[Diagnostic]]:
    """Find the column of each output, with notes on those that had to be numbered."""
    candidates, numbered = _numbered_if_repeated(_output_candidates(rest))
    if wanted:
        outputs = _wanted_outputs(wanted, candidates, numbered, rest, place)
    else:
        outputs = _all_outputs(candidates, place)
    notes = [
        Code.COLUMNS_NUMBERED(count=len(names), name=name, names=names)
        for name, names in numbered.items()
        if names[0] in outputs
    ]
    return outputs, notes


def _output_candidates(rest: Sequence[Column]) -> dict[Column, str]:
    """Map the columns that may be outputs to their names. A nameless one takes its table's."""
    usable = [c for c in rest if c.kind != "text" and c.table.role != "x" and not _is_record(c)]
    nameless = Counter(column.table_number for column in usable if not column.name)
    seen: Counter[int] = Counter()
    names = {}
    for column in usable:
        if column.name:
            names[column] = column.name
        else:
            seen[column.table_number] += 1
            number = seen[column.table_number] if nameless[column.table_number] > 1 else ""
            names[column] = f"{column.table.stem}{number}"
    return names


def _is_record(column: Column) -> bool:
    """Say whether a column is an identifier, an exit code or a time, and so no output unasked."""
    is_exit_code = column.kind == "whole" and names_an_exit_code(column.name or "")
    looks_like_one = column.identifies or is_exit_code or column.role is Role.TIME
    # With no name to go by, only the first of several columns is taken for one.
    return looks_like_one and column.table.width > 1 and bool(column.name or not column.position)


def _numbered_if_repeated(
    candidates: Mapping[Column, str],
) -> tuple[dict[Column, str], dict[str, list[str]]]:
    """Number the columns that share a name. Also map each such name to the new ones."""
    counts = Counter(candidates.values())
    renamed = dict(candidates)
    numbered: dict[str, list[str]] = {}
    for column, name in candidates.items():
        if counts[name] > 1:
            new_names = numbered.setdefault(name, [])
            renamed[column] = f"{name}_{len(new_names) + 1}"
            new_names.append(renamed[column])
    return renamed, numbered


def _all_outputs(candidates: Mapping[Column, str], place: str) -> dict[str, Column]:
    if not candidates:
        raise FloodgateError(
            f"{place}: no column of numbers is left to be an output. Add one, give a second "
            f"file with the outputs, or name it with {format_option(outputs=...)}."
        )
    name, count = Counter(candidates.values()).most_common(1)[0]
    if count > 1:
        raise FloodgateError(
            f'{place}: two columns are called "{name}". Rename one, or choose the '
            f"outputs with {format_option(outputs=...)}."
        )
    return {name: column for column, name in candidates.items()}


def _wanted_outputs(
    wanted: Sequence[str],
    candidates: Mapping[Column, str],
    numbered: Mapping[str, list[str]],
    rest: Sequence[Column],
    place: str,
) -> dict[str, Column]:
    """Find the columns that the user named. Columns with no header get these names instead."""
    names = _with_series_expanded(wanted, candidates, numbered)
    # Any other column can be asked for too, such as an event in words or a count.
    pool = {
        replace(column, name=candidates[column]) if column in candidates else column: column
        for column in rest
    }
    matches = _one_in_each_table(names, list(pool), names, place)
    missing = [name for name in names if not matches[name]]
    if not missing:
        return {name: pool[copies[0]] for name, copies in matches.items()}
    nameless = [column for column in candidates if not column.name]
    if len(missing) == len(names) == len(nameless):
        return dict(zip(names, nameless, strict=True))
    raise FloodgateError(
        f"{place}: no column for the output {quote_names(missing)}. Besides the inputs there "
        f"are {quote_names((column.name for column in pool if column.name), 30)}."
    )


def _with_series_expanded(
    wanted: Sequence[str], candidates: Mapping[Column, str], numbered: Mapping[str, list[str]]
) -> list[str]:
    """Replace the name of a series, or one that several columns share, by those of its columns."""
    series = {normalize_name(name): names for name, names in numbered.items()}
    names_at = {(column.table_number, column.position): name for column, name in candidates.items()}
    for number, table in {column.table_number: column.table for column in candidates}.items():
        for name, positions in table.series.items():
            if len(positions) > 1:
                steps = [names_at[number, j] for j in sorted(positions) if (number, j) in names_at]
                series[normalize_name(name)] = steps
    expanded = [series.get(normalize_name(name)) for name in wanted]
    # The user may give each nameless column a name, one of which is also that of their array.
    names_each = 1 < len(wanted) == len(candidates) and not any(c.name for c in candidates)
    if names_each and not all(expanded):
        return list(wanted)
    return [step for name, steps in zip(wanted, expanded, strict=True) for step in steps or [name]]


def _failure_marks(
    rest: Sequence[Column],
    outputs: Mapping[str, Column],
    failed_values: Sequence[str],
    stored_marks: Sequence[str],
) -> dict[Column, list[str]]:
    """Sort the marks by column. MARK holds for every output, and NAME=MARK for any one column."""
    by_name = {column.label: column for column in rest} | dict(outputs)
    marks: dict[Column, list[str]] = {}
    for text in dict.fromkeys([*failed_values, *stored_marks]):
        name, _, mark = text.rpartition("=")
        if not name:
            for column in outputs.values():
                marks.setdefault(column, []).append(text)
        elif positions := NameIndex(by_name).find(name):
            marks.setdefault(list(by_name.values())[positions[0]], []).append(mark)
        elif text not in stored_marks:
            raise unknown_name_error(
                f"column in {format_option(failed_values=...)}:", name, by_name
            )
    return marks


def _unit_notes(columns: Sequence[Column]) -> list[Diagnostic]:
    labels: dict[str, list[str]] = {}
    for column in columns:
        if column.unit:
            labels.setdefault(column.unit, []).append(column.label)
    return [
        Code.UNIT_READ(names=names, unit=unit, factor=UNIT_FACTORS.get(unit, 1))
        for unit, names in labels.items()
    ]
