"""Reading tables into runs in a temporary file, where they can be checked before any is kept."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, Mask, random_stream
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import unique_diagnostics
from floodgate_torch.files.spool import Spool
from floodgate_torch.guards import HEAD_ROWS, ValueChecks, for_training_only, settle_block_size
from floodgate_torch.importing.arranging import arranged
from floodgate_torch.importing.assigning import assign
from floodgate_torch.importing.combining import joined, without_repeats
from floodgate_torch.importing.drafted_runs import with_drafted_law
from floodgate_torch.importing.failure_flags import settle_failure_flags
from floodgate_torch.importing.finding_inputs import find_inputs
from floodgate_torch.importing.ignoring import without_columns
from floodgate_torch.importing.logarithms import with_logarithms
from floodgate_torch.importing.redrafting import to_be_redrafted
from floodgate_torch.importing.source import Source
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.inputs.drafts import on_one_thread
from floodgate_torch.inputs.joint import Inputs, fixed_inputs, without_inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.formats import open_tables
from floodgate_torch.readers.table import ReadOptions, Table
from floodgate_torch.runs.file import Header
from floodgate_torch.runs.store import RunStore, header_of, with_header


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

    If `drafting`, the inputs that `declared` leaves out get a drafted law. `stored_marks` are the
    `failed_values` of runs that were read before, and hold for the columns that these have too.
    """

    def new_spool(columns: int) -> Spool:
        return stack.enter_context(closing(Spool(columns, folder)))

    if settings.train_only and drafting:
        raise FloodgateError(
            f"Runs that only train follow no distribution. Give it with {format_option(inputs=...)}."
        )
    names, marginals = (declared.names, declared.marginals) if declared else ((), ())
    options = ReadOptions(
        **dict(settings),
        names=[*names, *(settings.outputs or ())],
        labels=[label for law in marginals for label in law.labels],
        inputs=len(names),
        drafting=drafting,
        partial=len(sources) > 1,
    )
    files = [open_tables(source, options, stack) for source in sources]
    if (options.x or options.y) and not any(table.chosen for tables in files for table in tables):
        raise FloodgateError(
            f"{format_option(x=...)} and {format_option(y=...)} choose among the arrays of a file, but "
            f"{files[0][0].place} is one table. Name its outputs with {format_option(outputs=...)}."
        )
    groups = arranged(files, options)
    groups = [without_columns(tables, options.ignore) for tables in groups]
    notes = (note for tables in groups for table in tables for note in table.notes)
    if (options.weights or options.mask) and not any(map(Code.MAP_READ.matches, notes)):
        raise FloodgateError(
            f"{format_option(weights=...)} and {format_option(mask=...)} name arrays beside a map, over its "
            "own dimensions, in its netCDF file or dataset. There is no map of that kind here."
        )
    found = find_inputs(groups, declared, options)
    if settings.redraft:
        found, settings = to_be_redrafted(found, settings)
    runs = _read(
        _sources(groups, found.law, options, stored_marks), options, new_spool, progress, earlier
    )
    if found.undeclared:
        with on_one_thread():
            runs = with_drafted_law(runs, found, settings)
    runs = with_logarithms(runs, settings.log)
    if earlier:
        runs = joined(earlier, runs)
    if options.drop_repeats:
        runs = without_repeats(
            runs, new_spool(len(runs.inputs) + len(runs.outputs)), len(earlier or ())
        )
    if settings.train_only:
        return for_training_only(runs)
    inherited = earlier.block_size if earlier and earlier.block_size > 1 else None
    return _in_blocks(runs, inherited if options.block_size is None else options.block_size)


def _read(
    sources: Sequence[Source],
    options: ImportSettings,
    new_spool: Callable[[int], Spool],
    progress: bool,
    earlier: RunStore | None,
) -> RunStore:
    inputs = sources[0].inputs
    checks = ValueChecks(inputs, list(sources[0].roles.outputs))
    spool = new_spool(len(checks.names))
    try:
        lowest, highest = _read_all(sources, checks, spool, progress)
        checks.require_no_failures(_place(sources), options.drop_failed, in_any=False)
    except FloodgateError as error:
        # What was guessed on the way may be the cause.
        guesses = dict.fromkeys(n.message for each in sources for t in each.tables for n in t.notes)
        raise FloodgateError("\n".join([str(error), *guesses])) from None
    sample = spool.sample(2**22 // spool.columns, random_stream(0, "sample"))[:, len(inputs) :]
    sources[0].roles.notes += checks.blown_up(sample)
    constant, empty = lowest == highest, lowest > highest
    if options.outputs or earlier:
        constant[len(inputs) :] = empty[len(inputs) :] = False
    if inputs.has_sampler:
        # The user's code is given every column.
        constant &= ~np.isin(checks.names, fixed_inputs(inputs))
    if earlier:
        constant &= [name not in earlier.inputs.names for name in checks.names]
    return _varying_columns(sources, spool, constant, empty, options.drop_failed)


def _sources(
    groups: Sequence[Sequence[Table]],
    inputs: Inputs,
    options: ImportSettings,
    stored_marks: Sequence[str],
) -> list[Source]:
    """The first group decides which outputs the others must have."""
    sources: list[Source] = []
    for tables in groups:
        told = list(sources[0].roles.outputs) if sources else options.outputs
        roles = assign(tables, inputs, told, options.failed_values, stored_marks)
        sources.append(Source(tables, roles, inputs))
    if not options.train_only:
        marks = [*stored_marks, *options.failed_values]
        settle_failure_flags(sources, options.model_copy(update={"failed_values": marks}))
    return sources


def _place(sources: Sequence[Source]) -> str:
    return " and ".join(table.place for source in sources for table in source.tables)


def _read_all(
    sources: Sequence[Source], checks: ValueChecks, spool: Spool, progress: bool
) -> tuple[Array, Array]:
    """Put every run through the checks and into the spool. Returns each column's range."""
    lowest, highest = np.full((2, spool.columns), [[np.inf], [-np.inf]])
    counts = [source.tables[0].rows or 0 for source in sources]
    with progress_bar("Importing", sum(counts) if all(counts) else None, "runs", progress) as bar:
        for chunk in (chunk for source in sources for chunk in source.chunks()):
            checks.add(chunk.x, chunk.y, chunk.locate_input, chunk.locate_output)
            values = np.hstack([chunk.x, chunk.y])
            finite = np.isfinite(values)
            lowest = np.minimum(lowest, values.min(axis=0, where=finite, initial=np.inf))
            highest = np.maximum(highest, values.max(axis=0, where=finite, initial=-np.inf))
            spool.append(values)
            bar.update(len(values))
    return lowest, highest


def _varying_columns(
    sources: Sequence[Source], spool: Spool, constant: Mask, empty: Mask, drop_failed: bool
) -> RunStore:
    """The spooled runs without their `constant` and `empty` columns."""
    inputs, width = sources[0].inputs, len(sources[0].inputs)
    names = np.array([*inputs.names, *sources[0].roles.outputs], dtype=object)
    fixed = quote_names(names[constant])
    if constant[:width].all() or (constant | empty)[width:].all():
        raise FloodgateError(f"{_place(sources)}: {fixed} never change; nothing is left.")
    notes = [note for source in sources for table in source.tables for note in table.notes]
    notes += [note for source in sources for note in source.roles.notes]
    notes += Role.CONSTANT.set_aside(names[constant]) + Role.EMPTY.set_aside(names[empty])
    law = _law_without(inputs, set(names[:width][constant[:width]]))
    x_columns, y_columns = np.split(np.flatnonzero(~constant & ~empty), [len(law)])

    def read(start: int, stop: int) -> tuple[Array, Array]:
        values = spool.read(start, stop)
        return values[:, x_columns], values[:, y_columns]

    header = Header(
        law, tuple(names[y_columns]), 1, drop_failed, {}, tuple(notes), tuple(sources[0].series())
    )
    return RunStore(header, spool.rows, read)


def _in_blocks(runs: RunStore, declared: int | None) -> RunStore:
    size, news = settle_block_size(runs.inputs, runs.read(0, HEAD_ROWS)[0], len(runs), declared)
    return with_header(
        runs,
        block_size=size,
        diagnostics=tuple(unique_diagnostics([*header_of(runs).diagnostics, *news])),
    )


def _law_without(inputs: Inputs, names: set[str]) -> Inputs:
    """The law of the inputs that vary."""
    if any(names.intersection(factor.names) for factor in inputs.factors):
        raise FloodgateError(
            f"{quote_names(sorted(names))} never changes, but is declared to depend on other inputs. "
            "Declare the distributions of the inputs that vary."
        )
    return without_inputs(inputs, names)
