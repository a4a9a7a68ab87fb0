"""Reading tables into runs in a temporary file, where they can be checked before any is kept."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.guards import HEAD_ROWS, ValueChecks, settle_block_size
from floodgate_torch.importing.arranging import arranged
from floodgate_torch.importing.combining import joined, without_repeats
from floodgate_torch.importing.drafted_runs import with_drafted_law
from floodgate_torch.importing.finding_inputs import find_inputs
from floodgate_torch.importing.ignoring import without_columns
from floodgate_torch.importing.readers.formats import open_tables
from floodgate_torch.importing.readers.table import ReadOptions, Table
from floodgate_torch.importing.roles import assign
from floodgate_torch.importing.source import Source
from floodgate_torch.inputs.drafting.whole_law import on_one_thread
from floodgate_torch.inputs.joint import Inputs, without_inputs
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs.layout import Header
from floodgate_torch.runs.store import RunStore, with_header
from floodgate_torch.seeds import Array, Mask
from floodgate_torch.spool import Spool


@dataclass(frozen=True)
class ImportOptions:
    """The flags of `floodgate import` that concern the runs rather than the file."""

    outputs: Sequence[str] | None = None
    ignore: Sequence[str] = ()
    block_size: int | None = None
    failed_values: Sequence[str] = ()
    drop_failed: bool = False
    drop_repeats: bool = False


def stage_runs(
    sources: Sequence[Any],
    declared: Inputs | None,
    options: ImportOptions,
    reading: ReadOptions,
    stack: ExitStack,
    folder: Path | None = None,
    progress: bool = False,
    earlier: RunStore | None = None,
) -> RunStore:
    """Read files, frames or datasets into runs that last until `stack` closes.

    If `reading.drafting`, the inputs that `declared` leaves out get a drafted law.
    """

    def new_spool(columns: int) -> Spool:
        return stack.enter_context(closing(Spool(columns, folder)))

    reading = _informed(reading, declared, options.outputs)
    groups = arranged([open_tables(source, reading, stack) for source in sources], reading)
    groups = [without_columns(tables, options.ignore) for tables in groups]
    found = find_inputs(groups, declared, options.outputs, reading.drafting)
    runs = _read(_sources(groups, found.law, options), options, new_spool, progress, earlier)
    if found.undeclared:
        with on_one_thread():
            runs = with_drafted_law(runs, found)
    if earlier:
        runs = joined(earlier, runs)
    if options.drop_repeats:
        runs = without_repeats(runs, new_spool(len(runs.inputs) + len(runs.outputs)))
    inherited = earlier.block_size if earlier and earlier.block_size > 1 else None
    return _in_blocks(runs, inherited if options.block_size is None else options.block_size)


def _informed(
    reading: ReadOptions, declared: Inputs | None, outputs: Sequence[str] | None
) -> ReadOptions:
    """The options, with what the law tells a reader."""
    names, marginals = (declared.names, declared.marginals) if declared else ((), ())
    labels = [label for law in marginals for label in law.labels]
    return replace(reading, names=[*names, *(outputs or ())], labels=labels, inputs=len(names))


def _read(
    sources: Sequence[Source],
    options: ImportOptions,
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
        guesses = dict.fromkeys(note for each in sources for t in each.tables for note in t.notes)
        raise FloodgateError("\n".join([str(error), *guesses])) from None
    constant, empty = lowest == highest, lowest > highest
    if options.outputs or earlier:
        constant[len(inputs) :] = empty[len(inputs) :] = False
    if earlier:
        constant &= [name not in earlier.inputs.names for name in checks.names]
    return _varying_columns(sources, spool, constant, empty, options.drop_failed)


def _sources(
    groups: Sequence[Sequence[Table]], inputs: Inputs, options: ImportOptions
) -> list[Source]:
    """The first group decides which outputs the others must have."""
    sources: list[Source] = []
    for tables in groups:
        told = list(sources[0].roles.outputs) if sources else options.outputs
        sources.append(Source(tables, assign(tables, inputs, told, options.failed_values), inputs))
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
    fixed = listing(names[constant])
    if constant[:width].all() or (constant | empty)[width:].all():
        raise FloodgateError(f"{_place(sources)}: {fixed} never change; nothing is left.")
    notes = [note for source in sources for table in source.tables for note in table.notes]
    notes += [note for source in sources for note in source.roles.notes]
    if constant.any():
        notes.append(f"Set aside, as constant: {fixed}. The indices hold at those values.")
    if empty.any():
        notes.append(f"Set aside, as empty: {listing(names[empty])}.")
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
    return with_header(runs, block_size=size, notes=tuple(dict.fromkeys([*runs.notes, *news])))


def _law_without(inputs: Inputs, names: set[str]) -> Inputs:
    """The law of the inputs that vary."""
    linked = [*inputs.correlation, *(sample.names for sample in inputs.joint)]
    if names and (inputs.has_sampler or any(names.intersection(each) for each in linked)):
        raise FloodgateError(
            f"{listing(sorted(names))} never changes, but is declared to depend on other inputs. "
            "Declare the law of the inputs that vary."
        )
    return without_inputs(inputs, names)
