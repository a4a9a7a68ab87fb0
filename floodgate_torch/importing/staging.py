"""Read tables into runs in a temporary file, where they can be checked before any is kept."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Mask, fingerprints, random_stream
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic, unique_diagnostics
from floodgate_torch.files.spool import Spool
from floodgate_torch.guards import HEAD_ROWS, ValueChecks, for_training_only, settle_block_size
from floodgate_torch.importing.columns import joint_place
from floodgate_torch.importing.drafting import find_candidates, with_drafted_inputs
from floodgate_torch.importing.joining import arranged
from floodgate_torch.importing.layout import find_user_columns
from floodgate_torch.importing.matching import assign_columns
from floodgate_torch.importing.reading import TableReader
from floodgate_torch.importing.tidying import without_ignored
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.drafts import on_one_thread
from floodgate_torch.inputs.joint import Inputs, describe_difference, fixed_inputs, without_inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.formats import open_tables
from floodgate_torch.readers.table import ReadOptions, Table
from floodgate_torch.runs.file import Header
from floodgate_torch.runs.store import (
    Reader,
    RunStore,
    chunks,
    header_of,
    lasting_diagnostics,
    outputs_of,
    with_header,
    with_rows_after,
)


def stage_runs(
    sources: Sequence[Any],
    declared: Inputs | None,
    settings: ImportSettings,
    stack: ExitStack,
    folder: Path | None = None,
    progress: bool = False,
    earlier: RunStore | None = None,
    drafting: bool = False,
    stored_marks: Sequence[str] = (),
) -> RunStore:
    """Read files, frames or datasets into runs that last until `stack` closes.

    Args:
        folder: Where the temporary file goes.
        earlier: Runs that the new ones are appended to.
        drafting: Whether to look for inputs that `declared` leaves out, and draft those.
        stored_marks: The `failed_values` of runs that were read before. They hold for the columns
            that these sources have too.
    """

    def new_spool(columns: int) -> Spool:
        return stack.enter_context(closing(Spool(columns, folder)))

    if settings.train_only and drafting:
        raise FloodgateError(
            "Distributions cannot be drafted from runs that only serve for training, since those "
            f"are not random draws. Give the distributions with {format_option(inputs=...)}."
        )
    names = declared.names if declared else ()
    marginals = declared.marginals if declared else ()
    options = ReadOptions(
        **dict(settings),
        names=[*names, *(settings.outputs or ())],
        labels=[label for marginal in marginals for label in marginal.labels],
        inputs=len(names),
        drafting=drafting,
        partial=len(sources) > 1,
    )
    candidates = find_candidates(tidy_tables(sources, options, stack), declared, options)
    assignments = assign_columns(candidates.columns, candidates.inputs, settings, stored_marks)
    readers = [
        TableReader(tables, assignment, candidates.inputs)
        for tables, assignment in zip(candidates.groups, assignments, strict=True)
    ]
    runs, switched_off = _read(readers, candidates.notes, settings, new_spool, progress, earlier)
    if candidates.undeclared:
        with on_one_thread():
            runs = with_drafted_inputs(runs, candidates, switched_off, settings)
    columns = find_user_columns(candidates.columns[0], readers[0], runs.inputs)
    runs = with_header(runs, user_columns=columns)
    if settings.log:
        runs = _with_logarithms(runs, settings.log)
    if earlier:
        runs = _appended(earlier, runs)
    if settings.drop_repeats:
        spool = new_spool(len(runs.inputs) + len(runs.outputs))
        runs = _without_repeats(runs, spool, stored=len(earlier or ()))
    if settings.train_only:
        return for_training_only(runs)
    return _in_blocks(runs, settings.block_size, earlier)


def tidy_tables(
    sources: Sequence[Any], options: ReadOptions, stack: ExitStack
) -> list[list[Table]]:
    """Open the sources as groups of tables, and refuse an option that none of them can use."""
    files = [open_tables(source, options, stack) for source in sources]
    tables = [table for tables in files for table in tables]
    if (options.x or options.y) and not any(table.chosen for table in tables):
        raise FloodgateError(
            f"{format_option(x=...)} and {format_option(y=...)} choose among the arrays of a file, "
            f"but {tables[0].place} is one table. Name its outputs with "
            f"{format_option(outputs=...)}."
        )
    has_map = any(Code.MAP_READ.matches(note) for table in tables for note in table.notes)
    if (options.weights or options.mask) and not has_map:
        raise FloodgateError(
            f"{format_option(weights=...)} and {format_option(mask=...)} name arrays beside a map, "
            "over its own dimensions, in its netCDF file or dataset. There is no map of that kind "
            "here."
        )
    return [without_ignored(group, options.ignore) for group in arranged(files, options)]


def _read(
    readers: Sequence[TableReader],
    input_notes: Sequence[Diagnostic],
    settings: ImportSettings,
    new_spool: Callable[[int], Spool],
    progress: bool,
    earlier: RunStore | None,
) -> tuple[RunStore, dict[str, int]]:
    """Check and spool every run, and leave out the columns that never change.

    Returns:
        The runs; and for each switched input, the number of runs in which it was empty.
    """
    inputs = readers[0].inputs
    outputs = list(readers[0].assignment.outputs)
    tables = [table for reader in readers for table in reader.tables]
    place = joint_place(tables)
    checks = ValueChecks(inputs, outputs)
    spool = new_spool(len(inputs) + len(outputs))

    def notes_so_far() -> list[Diagnostic]:
        return [*(note for table in tables for note in table.notes), *input_notes]

    try:
        lowest, highest, switched_off = _spool_runs(readers, checks, spool, progress)
        checks.require_no_failures(place, settings.drop_failed, in_any=False)
    except FloodgateError as error:
        # What was guessed on the way may be the cause.
        guesses = dict.fromkeys(note.message for note in notes_so_far())
        raise FloodgateError("\n".join([str(error), *guesses])) from None

    names = np.array([*inputs.names, *outputs], dtype=object)
    is_output = np.arange(len(names)) >= len(inputs)
    may_go = ~is_output if settings.outputs or earlier else np.ones_like(is_output)
    may_go &= ~np.isin(names, _required_inputs(inputs, earlier))
    constant = may_go & (lowest == highest)
    empty = may_go & (lowest > highest)
    kept = ~constant & ~empty
    if not kept[~is_output].any() or not kept[is_output].any():
        fixed = quote_names(names[constant])
        raise FloodgateError(
            f"{place} needs at least one input and one output that vary from run to run. These "
            f"columns never change: {fixed}."
        )

    notes = notes_so_far() + [note for reader in readers for note in reader.assignment.notes]
    for (name, switch), runs in switched_off.items():
        notes.append(Code.SWITCHED_INPUT(name=name, switch=switch, runs=runs))
    sample = spool.sample(2**22 // spool.columns, random_stream(0, "sample"))
    notes += checks.blown_up(sample[:, len(inputs) :])
    notes += Role.CONSTANT.set_aside(names[constant]) + Role.EMPTY.set_aside(names[empty])
    header = Header(
        _without_constants(inputs, set(names[constant & ~is_output])),
        tuple(names[kept & is_output]),
        drop_failed=settings.drop_failed,
        diagnostics=tuple(notes),
        series=tuple(readers[0].series()),
    )
    read = _spool_reader(spool, kept & ~is_output, kept & is_output)
    return RunStore(header, spool.rows, read), {name: n for (name, _), n in switched_off.items()}


def _required_inputs(inputs: Inputs, earlier: RunStore | None) -> list[str]:
    """List the inputs that stay though constant: those of earlier runs, and a sampler's."""
    # The user's code is given every column.
    names = fixed_inputs(inputs) if inputs.has_sampler else []
    return [*names, *(earlier.inputs.names if earlier else ())]


def _spool_runs(
    readers: Sequence[TableReader], checks: ValueChecks, spool: Spool, progress: bool
) -> tuple[Array, Array, Counter[tuple[str, str]]]:
    """Put every run through the checks and into the spool.

    Returns:
        The least and the greatest finite value of each column, and the sum of `switched_off`.
    """
    lowest = np.full(spool.columns, np.inf)
    highest = -lowest
    switched_off: Counter[tuple[str, str]] = Counter()
    counts = [reader.tables[0].rows or 0 for reader in readers]
    with progress_bar("Importing", sum(counts) if all(counts) else None, "runs", progress) as bar:
        for chunk in (chunk for reader in readers for chunk in reader.chunks()):
            checks.add(chunk.x, chunk.y, chunk.locate_input, chunk.locate_output)
            values = np.hstack([chunk.x, chunk.y])
            finite = np.isfinite(values)
            lowest = np.minimum(lowest, values.min(axis=0, where=finite, initial=np.inf))
            highest = np.maximum(highest, values.max(axis=0, where=finite, initial=-np.inf))
            switched_off += chunk.switched_off
            spool.append(values)
            bar.update(len(values))
    return lowest, highest, switched_off


def _spool_reader(spool: Spool, in_x: Mask, in_y: Mask) -> Reader:
    def read(start: int, stop: int) -> tuple[Array, Array]:
        values = spool.read(start, stop)
        return values[:, in_x], values[:, in_y]

    return read


def _without_constants(inputs: Inputs, constants: set[str]) -> Inputs:
    if any(constants.intersection(factor.names) for factor in inputs.factors):
        raise FloodgateError(
            f"{quote_names(sorted(constants))} never changes, but is declared to depend on other "
            "inputs. Declare the distributions of the inputs that vary."
        )
    return without_inputs(inputs, constants)


def _in_blocks(runs: RunStore, declared: int | None, earlier: RunStore | None) -> RunStore:
    """Give the runs the block size that is declared, that earlier runs have, or that they show."""
    if declared is None and earlier and earlier.block_size > 1:
        declared = earlier.block_size
    size, notes = settle_block_size(runs.inputs, runs.read(0, HEAD_ROWS)[0], len(runs), declared)
    diagnostics = unique_diagnostics([*header_of(runs).diagnostics, *notes])
    return with_header(runs, block_size=size, diagnostics=tuple(diagnostics))


def _with_logarithms(runs: RunStore, names: Sequence[str]) -> RunStore:
    """Replace each named output `y` by `log(y)`. The name of a series stands for all its steps."""
    index = NameIndex(runs.outputs)
    series = {normalize_name(spec.name): spec.outputs for spec in outputs_of(runs, runs.outputs)}
    logged: list[str] = []
    for name in names:
        matches = [runs.outputs[j] for j in index.find(name)] or series.get(normalize_name(name))
        if not matches:
            raise unknown_name_error(f"output in {format_option(log=...)}:", name, runs.outputs)
        logged += matches
    new_names = {name: logarithm_name(name) for name in logged}
    is_logged = np.array([name in new_names for name in runs.outputs])
    for start, _, y in chunks(runs):
        for row, column in np.argwhere((y <= 0) & is_logged):
            raise FloodgateError(
                f'"{runs.outputs[column]}" is {y[row, column]:.6g} in run {start + row + 1:,}, '
                "and only a positive number has a logarithm. Leave that output out of "
                f"{format_option(log=...)}, or correct the value."
            )

    def read(start: int, stop: int) -> tuple[Array, Array]:
        x, y = runs.read(start, stop)
        return x, np.log(y, out=y, where=is_logged)

    def renamed(outputs: Iterable[str]) -> list[str]:
        return [new_names.get(name, name) for name in outputs]

    header = header_of(runs)
    # What blew up on the plain scale may be ordinary on this one.
    notes = [
        note
        for note in header.diagnostics
        if not (Code.BLOWN_UP.matches(note) and note.facts["output"] in new_names)
    ]
    header = replace(
        header,
        outputs=tuple(renamed(runs.outputs)),
        series=tuple(replace(spec, outputs=renamed(spec.outputs)) for spec in header.series),
        diagnostics=(*notes, Code.LOGARITHM(outputs=logged)),
        logged_columns=tuple(logged),
    )
    return RunStore(header, len(runs), read)


def logarithm_name(column: str) -> str:
    """Name the output that `--log` makes of a column."""
    return f"log({column})"


def _appended(earlier: RunStore, added: RunStore) -> RunStore:
    """Return the earlier runs followed by the added ones, which must be runs of the same study."""
    difference = describe_difference(earlier.inputs, added.inputs)
    if not difference and (earlier.outputs, earlier.inputs.names) != (
        added.outputs,
        added.inputs.names,
    ):
        difference = "the outputs, or the order of the inputs, differ"
    if not difference and len(earlier) % earlier.block_size:
        difference = "its last block is not complete"
    if difference:
        raise FloodgateError(
            f"The new runs cannot be appended to {earlier.path}: {difference}. Import them into a "
            "file of their own."
        )

    return with_header(
        with_rows_after(earlier, added.read, len(added)),
        drop_failed=header_of(earlier).drop_failed or header_of(added).drop_failed,
        diagnostics=(*lasting_diagnostics(earlier), *header_of(added).diagnostics),
    )


def _without_repeats(runs: RunStore, spool: Spool, stored: int) -> RunStore:
    """Of the runs with equal inputs, keep the first that succeeded, or else the first.

    The first `stored` runs all keep their rows, since a simulation goes on from them. A later run
    that succeeded where one of them failed takes over that row.
    """
    import pandas as pd

    hashes = pd.concat(
        [
            pd.DataFrame(
                {"x": fingerprints(x), "y": fingerprints(y), "failed": ~np.isfinite(y).all(axis=1)}
            )
            for _, x, y in chunks(runs)
        ],
        ignore_index=True,
    )
    best = hashes.groupby("x")["failed"].transform("idxmin").to_numpy()
    keep = best == np.arange(len(runs))
    keep[:stored] = True
    later_runs, replaced_rows = np.unique(best[:stored], return_index=True)
    takes_over = later_runs >= stored
    keep[later_runs[takes_over]] = False
    replaced_rows = replaced_rows[takes_over]
    for start, x, y in chunks(runs):
        values = np.hstack([x, y])
        stop = start + len(values)
        for row in replaced_rows[(replaced_rows >= start) & (replaced_rows < stop)]:
            values[row - start] = np.hstack(runs.read(best[row], best[row] + 1))
        spool.append(values[keep[start:stop]])

    notes = list(header_of(runs).diagnostics)
    if not keep.all():
        notes.append(Code.REPEATS_DROPPED(runs=(~keep).sum()))
    if hashes[~hashes["failed"]].groupby("x")["y"].nunique().max() > 1:
        notes.append(Code.NOISY())
    in_x = np.arange(spool.columns) < len(runs.inputs)
    header = replace(header_of(runs), diagnostics=tuple(notes))
    return RunStore(header, spool.rows, _spool_reader(spool, in_x, ~in_x))
