"""Reading tables into runs in a temporary file, where they can be checked before any is kept."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.guards import HEAD_ROWS, ValueChecks, settle_block_size
from floodgate_torch.importing.columns import assign
from floodgate_torch.importing.combining import joined, without_repeats
from floodgate_torch.importing.long_tables import widened
from floodgate_torch.importing.readers.table import ReadOptions, Table
from floodgate_torch.importing.source import Source
from floodgate_torch.importing.summary_rows import without_summaries
from floodgate_torch.inputs.joint import Inputs, from_stored
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs.layout import Header
from floodgate_torch.runs.store import RunStore, with_header
from floodgate_torch.seeds import Array, Mask
from floodgate_torch.spool import Spool


@dataclass(frozen=True)
class ImportOptions:
    """The flags of `floodgate import` that concern the runs rather than the file."""

    outputs: Sequence[str] | None = None
    block_size: int | None = None
    failed_values: Sequence[str] = ()
    drop_failed: bool = False
    drop_repeats: bool = False


def stage_runs(
    groups: Sequence[Sequence[Table]],
    inputs: Inputs,
    options: ImportOptions,
    stack: ExitStack,
    folder: Path | None = None,
    progress: bool = False,
    earlier: RunStore | None = None,
) -> RunStore:
    """Read groups of tables, one below the other, into runs that last until `stack` closes."""

    def new_spool(columns: int) -> Spool:
        return stack.enter_context(closing(Spool(columns, folder)))

    sources = _sources(groups, inputs, options)
    checks = ValueChecks(inputs, list(sources[0].roles.outputs))
    spool = new_spool(len(checks.names))
    try:
        constant = _read_all(sources, checks, spool, progress)
        checks.require_no_failures(_place(sources), allowed=options.drop_failed)
    except FloodgateError as error:
        # What was guessed on the way may be the cause.
        guesses = dict.fromkeys(note for tables in groups for t in tables for note in t.notes)
        raise FloodgateError("\n".join([str(error), *guesses])) from None
    if options.outputs or earlier:
        constant[len(inputs) :] = False
    if earlier:
        constant &= [name not in earlier.inputs.names for name in checks.names]
    runs = _varying_columns(sources, spool, constant, options.drop_failed)
    if earlier:
        runs = joined(earlier, runs)
    if options.drop_repeats:
        runs = without_repeats(runs, new_spool(len(runs.inputs) + len(runs.outputs)))
    inherited = earlier.block_size if earlier and earlier.block_size > 1 else None
    return _in_blocks(runs, inherited if options.block_size is None else options.block_size)


def tidied(table: Table, reading: ReadOptions) -> Table:
    """One row for each run, and no other rows."""
    inputs, outputs = reading.names[: reading.inputs], reading.names[reading.inputs :]
    if table.role is None and table.unit != "run":
        table = widened(without_summaries(table, reading.labels), inputs, outputs)
    return table


def reading_for(inputs: Inputs, outputs: Sequence[str] | None, reading: ReadOptions) -> ReadOptions:
    """The options, with what the law tells a reader."""
    return replace(
        reading,
        names=[*inputs.names, *(outputs or ())],
        labels=[label for law in inputs.marginals for label in law.labels],
        inputs=len(inputs),
    )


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


def _read_all(sources: Sequence[Source], checks: ValueChecks, spool: Spool, progress: bool) -> Mask:
    """Put every run through the checks and into the spool. Returns which columns never change."""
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
    return np.asarray(lowest == highest)


def _varying_columns(
    sources: Sequence[Source], spool: Spool, constant: Mask, drop_failed: bool
) -> RunStore:
    """The spooled runs without their `constant` columns."""
    inputs, width = sources[0].inputs, len(sources[0].inputs)
    names = np.array([*inputs.names, *sources[0].roles.outputs], dtype=object)
    fixed = listing(names[constant])
    if constant[:width].all() or constant[width:].all():
        raise FloodgateError(f"{_place(sources)}: {fixed} never change; nothing is left.")
    notes = [note for source in sources for table in source.tables for note in table.notes]
    notes += [note for source in sources for note in source.roles.notes]
    if constant.any():
        notes.append(f"Set aside, as constant: {fixed}. The indices hold at those values.")
    law = _law_without(inputs, set(names[:width][constant[:width]]))
    x_columns, y_columns = np.split(np.flatnonzero(~constant), [len(law)])

    def read(start: int, stop: int) -> tuple[Array, Array]:
        values = spool.read(start, stop)
        return values[:, x_columns], values[:, y_columns]

    header = Header(law, tuple(names[y_columns]), 1, drop_failed, {}, tuple(notes))
    return RunStore(header, spool.rows, read)


def _in_blocks(runs: RunStore, declared: int | None) -> RunStore:
    size, news = settle_block_size(runs.inputs, runs.read(0, HEAD_ROWS)[0], len(runs), declared)
    return with_header(runs, block_size=size, notes=tuple(dict.fromkeys([*runs.notes, *news])))


def _law_without(inputs: Inputs, names: set[str]) -> Inputs:
    """The law of the other inputs."""
    if not names:
        return inputs
    if inputs.has_sampler or any(names.intersection(triple) for triple in inputs.correlation):
        raise FloodgateError(
            f"{listing(sorted(names))} never changes, but is declared to depend on other inputs. "
            "Declare the law of the inputs that vary."
        )
    stored = inputs.to_dict()
    stored["inputs"] = {name: law for name, law in stored["inputs"].items() if name not in names}
    groups = {
        group: [n for n in members if n not in names] for group, members in inputs.groups.items()
    }
    return from_stored(stored | {"groups": {group: rest for group, rest in groups.items() if rest}})
