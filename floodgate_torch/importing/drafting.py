"""Find the inputs that no distribution declares, and draft their distributions from the runs.

`find_candidates` comes before the runs are read, and gives each undeclared input a provisional
distribution by which to read it. `with_drafted_inputs` then replaces those.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards import refuse_fixed_points, usable_memory
from floodgate_torch.importing.columns import (
    NO_LABEL,
    Column,
    columns_named,
    describe_columns,
    headers_of,
    piece_rows,
    positions_named,
)
from floodgate_torch.importing.relations import (
    Standing,
    Verdict,
    determines,
    find_followers,
    find_ties,
)
from floodgate_torch.importing.roles import judge_candidates
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.draft_marginals import InputColumn
from floodgate_torch.inputs.drafts import (
    FEWEST_DRAWS,
    draft_inputs,
    independent_draws,
    sample_columns,
)
from floodgate_torch.inputs.independence import level_codes
from floodgate_torch.inputs.joint import Inputs, fixed_inputs, inputs_from_stored, without_inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.cells import cleaned
from floodgate_torch.readers.table import ReadOptions, Table
from floodgate_torch.runs.store import RunStore, chunks, header_of

#: This names the output that a table of nothing but inputs is given.
STAND_IN = "(no output)"
_OUTPUT_LIKE = re.compile(r"(y|out(put)?|qoi|res(ult|ponse))s?([\W_].*|\d*)", re.IGNORECASE)
#: `--redraft` drops these sections of a file of inputs.
_REDRAFTED_SECTIONS = ("correlation", "joint", "mixtures", "sampler", "draft")


@dataclass(frozen=True)
class Candidates:
    """The columns of some groups of tables, and which of them to read as inputs.

    Attributes:
        groups: The tables, with names for inputs that had none.
        columns: The columns of each group, with their roles.
        inputs: The declared inputs, and the others as observed or with just their labels.
        undeclared: The inputs whose distributions are to be drafted.
        vouched_for: Those of them that stay inputs whatever their values show.
        outputs_before: For each input, how many named outputs stand to its left in its table.
    """

    groups: list[list[Table]]
    columns: list[list[Column]]
    inputs: Inputs
    notes: list[Diagnostic]
    undeclared: list[str] = field(default_factory=list)
    vouched_for: list[str] = field(default_factory=list)
    outputs_before: dict[str, int] = field(default_factory=dict)


def find_candidates(
    groups: list[list[Table]], declared: Inputs | None, options: ReadOptions
) -> Candidates:
    """Decide which columns are inputs. Unless `options.drafting`, those are the declared ones."""
    notes = []
    if declared:
        absent = _absent_constants(declared, groups[0])
        notes += Role.CONSTANT.set_aside(absent)
        declared = without_inputs(declared, absent) if absent else declared
    holders = _tables_of_inputs(groups[0], declared, options)
    if not holders and not declared:
        raise _outputs_unknown(groups[0])
    outputs = options.outputs or []
    for tables in groups:
        last = [name for name in outputs if name != STAND_IN and len(tables) == 1]
        nameless = [tables[number] for number in holders if tables[number].names is None]
        notes += [Code.INPUTS_NAMED(place=table.place, outputs=last) for table in nameless]
    groups = [_with_input_names(tables, holders, outputs) for tables in groups]
    if declared and not (holders and options.drafting):
        candidates = Candidates(groups, [*map(describe_columns, groups)], declared, notes)
    else:
        candidates = _completed(groups, holders, declared, options, notes)
    return _without_distributions(candidates) if options.redraft else candidates


def _absent_constants(declared: Inputs, tables: Sequence[Table]) -> list[str]:
    """List the fixed parameters that the tables have no column for. They need none."""
    fixed = fixed_inputs(declared)
    varying = len(declared) - len(fixed)
    if not fixed or not varying:
        return []
    index = NameIndex(headers_of(tables))
    if any(map(index.find, declared.names)):
        return [name for name in fixed if not index.find(name)]
    return fixed if len(tables) > 1 and tables[0].width == varying else []


def _tables_of_inputs(
    tables: Sequence[Table], declared: Inputs | None, options: ReadOptions
) -> list[int]:
    """Pick the tables whose columns are inputs, but for named outputs.

    None is picked if that cannot be told, or if the declared inputs leave nothing to find.
    """
    if not options.drafting and not (declared and declared.draft):
        return []
    known = declared.names if declared else ()
    holders = [number for number, table in enumerate(tables) if table.role == "x"]
    if not holders and (options.outputs or len(tables) > 1):
        plain = [number for number, table in enumerate(tables) if table.role is None]
        with_inputs = [number for number in plain if positions_named(tables[number], known)]
        outputs = options.outputs or ()
        no_outputs = [number for number in plain if not positions_named(tables[number], outputs)]
        holders = [*with_inputs, *no_outputs, *plain][:1]
    # Columns with no header are the declared inputs in order, unless a draft named those x1, x2...
    numbers = [int(name[1:]) for name in known if re.fullmatch(r"x[1-9]\d*", name, re.ASCII)]
    is_numbered = len(numbers) == len(known) and numbers == sorted(numbers)
    has_no_header = any(tables[number].names is None for number in holders)
    return [] if has_no_header and not is_numbered else holders


def _with_input_names(
    tables: Sequence[Table], holders: Sequence[int], outputs: Sequence[str]
) -> list[Table]:
    """Call inputs with no header x1, x2 and so on. In a table of whole runs, outputs come last."""
    named = list(tables)
    last = outputs if len(tables) == 1 else []
    count = 0
    for number in holders:
        table = tables[number]
        if table.names is None:
            counter = [""] if describe_columns([table])[0].kind == "counter" else []
            inputs = [f"x{count + j + 1}" for j in range(table.width - len(counter) - len(last))]
            named[number] = replace(table, names=[*counter, *inputs, *last][: table.width])
            count += len(inputs)
    return named


def _completed(
    groups: list[list[Table]],
    holders: Sequence[int],
    declared: Inputs | None,
    options: ReadOptions,
    notes: list[Diagnostic],
) -> Candidates:
    """Add to the declared inputs every other column of the `holders` that seems to be one."""
    wanted = options.outputs or []
    output_places = [set().union(*positions_named(table, wanted).values()) for table in groups[0]]
    if not any(output_places[number] for number in holders):
        groups = [_marked_as_inputs(tables, holders) for tables in groups]
    described = [describe_columns(tables) for tables in groups]
    named = []
    pool = []
    beside = []
    for column in described[0]:
        if column.position in output_places[column.table_number]:
            named.append(column)
        elif column.table_number in holders:
            pool.append(column)
        elif column.role is Role.DATA and column.kind != "text":
            beside.append(column)
    outputs = [column for column in named or beside if column.name != STAND_IN]
    known = declared.names if declared else ()
    matches = columns_named(known, pool, [*known, *wanted])
    declared_names = {column: name for name, copies in matches.items() for column in copies}
    roles = judge_candidates(pool, declared_names, outputs, options)

    chosen = [column for column, role in roles.items() if role is Role.DATA]
    inputs, input_columns = _provisional_inputs(chosen, declared_names, declared, groups)
    return Candidates(
        groups,
        [_with_roles(columns, roles) for columns in described],
        inputs,
        notes,
        undeclared=[name for name in input_columns if name not in known],
        outputs_before={
            name: sum(place < column.position for place in output_places[column.table_number])
            for name, column in input_columns.items()
        },
    )


def _marked_as_inputs(tables: Sequence[Table], holders: Sequence[int]) -> list[Table]:
    """Mark some tables, so that none of their columns is taken for an output."""
    return [
        replace(table, role="x") if number in holders else table
        for number, table in enumerate(tables)
    ]


def _provisional_inputs(
    columns: Sequence[Column],
    declared_names: Mapping[Column, str],
    declared: Inputs | None,
    groups: Sequence[Sequence[Table]],
) -> tuple[Inputs, dict[str, Column]]:
    """Return inputs by which to read these columns, in their order, and the column of each."""
    stored: dict[str, Any] = declared.to_dict() if declared else {"inputs": {}}
    tied = {name for names in stored.get("tied", {}).values() for name in names}
    specs = {}
    input_columns = {}
    for column in columns:
        name = declared_names.get(column, column.name)
        if not name or name in tied:
            continue
        spec = stored["inputs"].get(declared_names.get(column)) or _provisional(column, groups)
        if not spec:
            continue
        if name in specs:
            raise FloodgateError(
                f'{column.table.place}: two inputs are called "{name}". Rename or remove one.'
            )
        specs[name] = spec
        input_columns[name] = column
    if declared and specs.keys() <= set(declared.names):
        return declared, input_columns
    if not specs:
        raise FloodgateError(
            f"{groups[0][0].place}: no column is left to be an input. If an input was set aside, "
            f"name it in {format_option(keep=...)}."
        )
    return inputs_from_stored(stored | {"inputs": specs | stored["inputs"]}), input_columns


def _with_roles(columns: Sequence[Column], roles: Mapping[Column, Role]) -> list[Column]:
    """Give the roles that the evidence changed to the like columns of any group."""
    changed = {(c.table_number, c.label): role for c, role in roles.items() if role is not c.role}
    return [
        replace(column, role=role)
        if (role := changed.get((column.table_number, column.label)))
        else column
        for column in columns
    ]


def _provisional(column: Column, groups: Sequence[Sequence[Table]]) -> dict[str, Any] | None:
    """Return a distribution by which to read a column, or None if it has nothing to read."""
    words = column.words
    if not words:
        return None
    if column.kind != "text" and not words <= {"true", "false"}:
        return {"dist": "observed"}
    labels = _all_labels(column.label, [tables[column.table_number] for tables in groups])
    return {"dist": "categorical", "labels": labels} if len(labels) > 1 else None


def _all_labels(name: str, tables: Sequence[Table]) -> list[str]:
    """List every text of a column, in all files. Texts that differ only in case are one label."""
    labels: dict[str, str] = {}
    for table in tables:
        for position in NameIndex(table.names or ()).find(name)[:1]:
            for piece in table.pieces(piece_rows(table.width)):
                for text in np.unique(piece.columns[position].astype(str)):
                    if cleaned(text) not in NO_LABEL:
                        labels.setdefault(normalize_name(text), " ".join(text.split()))
                limits.require_at_most(len(labels), limits.LABELS, "labels", f'The column "{name}"')
    return sorted(labels.values())


def _without_distributions(candidates: Candidates) -> Candidates:
    """Set the declared distributions aside for `--redraft`. Their columns stay inputs."""
    inputs = candidates.inputs
    fixed = fixed_inputs(inputs)
    stored = {key: part for key, part in inputs.to_dict().items() if key not in _REDRAFTED_SECTIONS}
    for name, marginal in inputs.by_name.items():
        if marginal.labels:
            stored["inputs"][name] = {"dist": "categorical", "labels": marginal.labels}
        elif name not in fixed:
            stored["inputs"][name] = {"dist": "observed"}
    varying = [name for name in inputs.names if name not in fixed]
    return replace(
        candidates,
        inputs=inputs_from_stored(stored),
        undeclared=varying,
        vouched_for=[name for name in varying if name not in candidates.undeclared],
    )


def _outputs_unknown(tables: Sequence[Table]) -> FloodgateError:
    """Ask which columns are outputs, and suggest some."""
    table = tables[0]
    if table.names is None:
        return FloodgateError(
            f"{table.place} has {table.width} columns and no header, so it does not show which "
            f"are outputs. If the outputs come last, name them: {format_option(outputs=['y'])}, "
            f"or {format_option(outputs=['A', 'B'])}."
        )
    numeric = [
        c for c in describe_columns(tables) if c.kind in ("number", "whole") and not c.identifies
    ]
    by_name = [
        column for column in numeric if _OUTPUT_LIKE.fullmatch(column.label) and column.varies
    ]
    # Tools such as Dakota write the fixed parameters between the inputs and the outputs.
    constants = [position for position, column in enumerate(numeric) if not column.varies]
    after_constants = numeric[constants[-1] + 1 :] if constants else []
    likely = [column.label for column in by_name or after_constants or numeric[-1:]]
    arrays = "".join(f" {note.message}" for note in filter(Code.ARRAYS_UNUSED.matches, table.notes))
    return FloodgateError(
        f"{table.place} does not show which columns are outputs. The columns are "
        f"{quote_names(filter(None, table.names), 200)}.\nName all the outputs, for example with "
        f"{format_option(outputs=likely[:6] or ['A', 'B'])}. The other columns are then the "
        f"inputs.{arrays}"
    )


def with_drafted_inputs(
    runs: RunStore,
    candidates: Candidates,
    switched_off: Mapping[str, int],
    settings: ImportSettings,
) -> RunStore:
    """Drop the columns that follow from others, and draft the distributions of the rest.

    Args:
        switched_off: For each switched input, the number of runs in which it was empty.
    """
    labels = {name: marginal.labels for name, marginal in runs.inputs.by_name.items()}
    columns = sample_columns(labels, (x for _, x, _ in chunks(runs)), len(runs))
    undeclared = [name for name in candidates.undeclared if name in columns]
    numeric = {name: columns[name].values for name in undeclared if not labels[name]}
    refuse_fixed_points(numeric, "The table")
    standing = _standing(columns, undeclared, candidates, settings.keep)

    point_names = _names_of_points(columns, standing)
    ties = find_ties(_without(columns, point_names), standing)
    columns = _without(columns, [*point_names, *chain(*ties.values())])
    x = np.column_stack([column.values for column in columns.values()])
    is_continuous = [not column.discrete for column in columns.values()]
    memory = usable_memory(runs, x[:, is_continuous], "The table")
    draws = independent_draws(columns, memory)
    verdicts = find_followers(columns, draws, standing, settings)

    declared = runs.inputs.to_dict()
    declared["inputs"] = _without(declared["inputs"], undeclared)
    stored = draft_inputs(_without(columns, verdicts), declared, memory, settings.block_size or 1)
    for name, empty_runs in switched_off.items():
        if name in stored.get("draft", {}).get("inputs", ()):
            # Only the runs that have a value say anything about its distribution.
            with_value = round((1 - empty_runs / len(runs)) * len(draws))
            stored["draft"]["runs"] = max(3, min(stored["draft"]["runs"], with_value))
    for leader, followers in _without(ties, verdicts).items():
        tied = stored.get("tied", {})
        stored["tied"] = tied | {leader: [*tied.get(leader, ()), *followers]}
    notes = _set_aside_notes(runs.inputs.names, verdicts, point_names, ties)
    return _under_inputs(runs, inputs_from_stored(stored), notes)


def _without(by_name: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in by_name.items() if name not in names}


def _standing(
    names: Collection[str], undeclared: Sequence[str], candidates: Candidates, keep: Sequence[str]
) -> Standing:
    index = NameIndex(undeclared)
    kept = {undeclared[j] for name in (*keep, *candidates.vouched_for) for j in index.find(name)}
    return Standing(set(names) - set(undeclared), set(undeclared) - kept, candidates.outputs_before)


def _set_aside_notes(
    names: Sequence[str],
    verdicts: Mapping[str, Verdict],
    point_names: Sequence[str],
    ties: Mapping[str, list[str]],
) -> list[Diagnostic]:
    """Say why columns are no inputs, with one note for all that have the same reason."""
    notes = []
    for verdict in dict.fromkeys(verdicts.values()):
        alike = [name for name in names if verdicts.get(name) == verdict]
        notes += verdict.role.set_aside(alike, verdict.sources)
    notes += Role.IDENTIFIER.set_aside(point_names)
    for leader, followers in ties.items():
        role = Role.DERIVED if leader in verdicts else Role.SAME
        notes += role.set_aside(followers, [leader])
    return notes


def _names_of_points(columns: Mapping[str, InputColumn], standing: Standing) -> list[str]:
    """Find the columns of text that have a label for each of some repeated points."""
    drawn = [level_codes(column.values) for column in columns.values() if not column.discrete]
    return [
        name
        for name, column in columns.items()
        if name in standing.doubted
        and len(column.labels) >= FEWEST_DRAWS
        and any(determines(level_codes(column.values), codes) for codes in drawn)
    ]


def _under_inputs(runs: RunStore, inputs: Inputs, notes: Sequence[Diagnostic]) -> RunStore:
    """Return the runs with just these inputs, whose labels a draft may have put in a new order."""
    positions = [runs.inputs.names.index(name) for name in inputs.names]
    recodings = {}
    for column, marginal in enumerate(inputs.marginals):
        if marginal.labels:
            old_labels = runs.inputs.marginals[positions[column]].labels
            # The last entry is for a gap.
            recodings[column] = np.array([*map(marginal.labels.index, old_labels), np.nan])

    def read(start: int, stop: int) -> tuple[Array, Array]:
        x, y = runs.read(start, stop)
        x = x[:, positions]
        for column, recoding in recodings.items():
            x[:, column] = recoding[np.nan_to_num(x[:, column], nan=-1).astype(int)]
        return x, y

    header = header_of(runs)
    header = replace(header, inputs=inputs, diagnostics=(*header.diagnostics, *notes))
    return RunStore(header, len(runs), read)
