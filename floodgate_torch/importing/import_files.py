"""From users' tables to checked runs. Nothing is written until all of them have been read."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.files import PathLike, existing, require_new, require_writable
from floodgate_torch.guards import (
    check_runs,
    in_independent_blocks,
    output_cohorts,
)
from floodgate_torch.importing.readers.formats import open_tables
from floodgate_torch.importing.readers.table import Piece, ReadOptions, Table
from floodgate_torch.importing.runs import Runs
from floodgate_torch.importing.staging import ImportOptions, stage_runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.law_file import misfit_warnings
from floodgate_torch.packaged import or_example
from floodgate_torch.runs.store import RunStore, with_header
from floodgate_torch.version import __version__

_STAND_IN = "(no output)"


class Imported(NamedTuple):
    """The runs, the warnings that they deserve, and what was set aside, guessed or recognised."""

    runs: RunStore
    warnings: Sequence[str]
    notes: Sequence[str]


def import_files(
    files: Sequence[Any],
    inputs: Inputs | None,
    out: PathLike,
    options: ImportOptions | None = None,
    reading: ReadOptions | None = None,
    *,
    overwrite: bool = False,
    append: bool = False,
    progress: bool = False,
) -> Imported:
    """Write a runs file."""
    sources, target = as_sources(files), Path(out)
    options = options or ImportOptions()
    require_other_than(target, sources)
    earlier = Runs.open(out) if append and target.exists() else None
    require_new(out, overwrite or append)
    require_writable(target.parent)
    if earlier and not options.outputs:
        options = replace(options, outputs=earlier.outputs)
    reading = reading or ReadOptions()
    if earlier and inputs is None:
        inputs, reading = earlier.inputs, replace(reading, drafting=False)
    with checked_runs(sources, inputs, options, reading, target.parent, progress, earlier) as found:
        found.runs.save(out, overwrite=True)
    return found._replace(runs=Runs.open(out))


def drafted_from_files(
    files: Sequence[PathLike], known: Inputs | None, options: ImportOptions, reading: ReadOptions
) -> tuple[Inputs, Sequence[str]]:
    """The law alone, and the notes of the reading. Failed runs count too.

    One single table in which no output is named is taken to be a design, with inputs only.
    """
    options, sources = replace(options, drop_failed=True), as_sources(files)
    with ExitStack() as stack:
        tables = [table for source in sources for table in open_tables(source, reading, stack)]
        if len(tables) == 1 and not options.outputs:
            return _drafted_design(tables[0], known, options, reading, stack)
        runs = stage_runs(sources, known, options, reading, stack)
    return runs.inputs, runs.notes


def _drafted_design(
    table: Table,
    known: Inputs | None,
    options: ImportOptions,
    reading: ReadOptions,
    stack: ExitStack,
) -> tuple[Inputs, Sequence[str]]:
    """Runs need an output, so the rows' own numbers stand in for one."""

    def pieces(size: int) -> Iterator[Piece]:
        return (Piece([*p.columns, np.array(p.lines) + 0.5], p.lines) for p in table.pieces(size))

    names = table.names and [*table.names, _STAND_IN]
    padded = replace(table, width=table.width + 1, names=names, pieces=pieces)
    runs = stage_runs([padded], known, replace(options, outputs=[_STAND_IN]), reading, stack)
    note = (
        "No output was named, so any column was taken for an input unless it looks like a result."
    )
    return runs.inputs, [note, *(each.partition(", and the last")[0] for each in runs.notes)]


def as_sources(files: Sequence[Any]) -> list[Any]:
    """Paths of files that exist, and frames and datasets as they are."""
    return [
        existing(or_example(Path(file)), "file") if isinstance(file, str | os.PathLike) else file
        for file in files
    ]


def require_other_than(target: Path, sources: Sequence[Any]) -> None:
    if target.exists() and any(isinstance(s, Path) and target.samefile(s) for s in sources):
        raise FloodgateError(f"{target} is one of the files to import. Choose another --out.")


@contextmanager
def checked_runs(
    sources: Sequence[Any],
    inputs: Inputs | None,
    options: ImportOptions,
    reading: ReadOptions,
    folder: Path | None,
    progress: bool,
    earlier: Runs | None = None,
) -> Iterator[Imported]:
    """Runs that have passed the guards, in a temporary file in `folder`."""
    with ExitStack() as stack:
        staged = stage_runs(sources, inputs, options, reading, stack, folder, progress, earlier)
        runs = with_header(staged, provenance=_provenance(sources, earlier))
        grouped = in_independent_blocks(runs)
        first, *others = output_cohorts(runs)
        checked = check_runs(grouped, first.outputs, progress=progress)
        lacking = [
            f"{listing(cohort.names)} has no value in {cohort.failed:,} of {len(runs):,} runs."
            for cohort in others[:3]
        ]
        warnings = [*misfit_warnings(runs.inputs), *checked.warnings]
        yield Imported(runs, warnings, [*grouped.notes, *lacking])


def _provenance(sources: Sequence[Any], earlier: Runs | None) -> dict[str, str]:
    source = ", ".join(s.name if isinstance(s, Path) else type(s).__name__ for s in sources)
    if earlier:
        origin = earlier.provenance.get("source") or earlier.provenance.get("simulator")
        source = f"{origin}; {source}"
    return {"source": source, "floodgate_torch": __version__}
