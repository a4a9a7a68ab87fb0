"""Turn users' tables into a runs file. Nothing is written until all are read and checked."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.reading import PathLike, existing, or_example
from floodgate_torch.files.writing import require_new, require_writable
from floodgate_torch.guards import check_runs, output_groups, with_design
from floodgate_torch.importing.drafting import STAND_IN
from floodgate_torch.importing.runs import Runs
from floodgate_torch.importing.staging import logarithm_name, stage_runs
from floodgate_torch.inputs.inputs_file import draft_misfits
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.formats import open_tables
from floodgate_torch.readers.table import Piece, ReadOptions, Table
from floodgate_torch.runs.file import sole_writer
from floodgate_torch.runs.store import (
    RunStore,
    design_of,
    file_behind,
    header_of,
    with_header,
    write_runs,
)
from floodgate_torch.version import __version__


def import_files(
    files: Sequence[Any],
    inputs: Inputs | None,
    out: PathLike,
    settings: ImportSettings,
    *,
    overwrite: bool = False,
    append: bool = False,
    progress: bool = False,
) -> tuple[Runs, list[Diagnostic]]:
    """Write a runs file, and return its runs with all that there is to tell about them.

    Args:
        files: Paths, frames or datasets.
        inputs: Their distributions. Without them, and with no runs to append to, they are drafted.
        append: Add to the runs at `out`, and read the files as those runs were read.
    """
    sources = as_sources(files)
    target = Path(out)
    require_other_than(target, sources)
    require_writable(target.parent)
    with sole_writer(target), ExitStack() as stack:
        require_new(out, overwrite or append)
        earlier = Runs.open(out) if append and target.exists() else None
        stored_marks = []
        if earlier is not None:
            given = settings.model_dump(exclude_defaults=True)
            settings = ImportSettings.chosen("import", given, options_to_match(earlier))
            inputs = inputs or earlier.inputs
            stored_marks = failure_marks(earlier)
            if settings.train_only and design_of(earlier).kind != "training_only":
                raise Code.APPENDED_FOR_TRAINING.refusal(place=target)
        staged = stage_runs(
            sources,
            inputs,
            settings,
            stack,
            folder=target.parent,
            progress=progress,
            earlier=earlier,
            drafting=inputs is None,
            stored_marks=stored_marks,
        )
        marks = [*stored_marks, *settings.failed_values]
        runs, diagnostics = checked_import(staged, sources, progress, earlier, marks)
        write_runs(runs, out)
        return Runs.open(out), diagnostics


def checked_import(
    staged: RunStore,
    sources: Sequence[Any],
    progress: bool,
    earlier: Runs | None = None,
    failed_values: Sequence[str] = (),
) -> tuple[RunStore, list[Diagnostic]]:
    """Put staged runs through the guards. Return the runs to store, and their diagnostics."""
    provenance = staged.provenance | _provenance(sources, earlier, len(staged))
    if failed_values:
        provenance["failed_values"] = list(dict.fromkeys(failed_values))
    runs = with_header(staged, provenance=provenance)
    designed = with_design(runs)
    main_group, *other_groups = output_groups(runs)
    checked = check_runs(designed, main_group.outputs, progress=progress)
    diagnostics = list(header_of(designed).diagnostics)
    for group in other_groups[:3]:
        lacking = Code.OUTPUT_LACKS_VALUES(outputs=group.names, failed=group.failed, runs=len(runs))
        diagnostics.append(lacking)
    diagnostics += [*draft_misfits(runs.inputs), *checked.warnings]
    # Runs that the guards regrouped are stored in the user's order.
    return designed if design_of(designed).origin is None else runs, diagnostics


def _provenance(sources: Sequence[Any], earlier: Runs | None, runs: int) -> dict[str, Any]:
    names = ", ".join(s.name if isinstance(s, Path) else type(s).__name__ for s in sources)
    if earlier is None:
        return {"source": names, "floodgate_torch": __version__}
    origin = earlier.provenance.get("source") or earlier.provenance.get("simulator")
    # What made the first runs stays on record, so that a simulation can go on.
    return earlier.provenance | {
        "source": f"{origin}; {names}",
        "appended": header_of(earlier).appended + runs - len(earlier),
        "floodgate_torch": __version__,
    }


def options_to_match(runs: RunStore) -> Options:
    """Return the options that, with the `failure_marks`, read a table as these runs were read."""
    logged = logged_outputs(runs)
    return {
        "outputs": [logged.get(name, name) for name in runs.outputs],
        "log": list(logged.values()),
        "drop_failed": header_of(runs).drop_failed,
        "train_only": design_of(runs).kind == "training_only",
    }


def failure_marks(runs: RunStore) -> list[str]:
    """Return the `failed_values` with which these runs were read."""
    return list(runs.provenance.get("failed_values", ()))


def logged_outputs(runs: RunStore) -> dict[str, str]:
    """Map each output that is a logarithm to the column that it was taken of."""
    columns = {logarithm_name(name): name for name in header_of(runs).logged_columns}
    return {output: columns[output] for output in runs.outputs if output in columns}


def drafted_from_files(
    files: Sequence[PathLike], known: Inputs | None, settings: ImportSettings
) -> tuple[Inputs, list[Diagnostic]]:
    """Draft the distributions alone, from failed runs too. Return them with the reading's notes.

    A single table in which no output is named is taken for a design, which has only inputs.
    """
    sources = as_sources(files)
    notes = []
    changes: Options = {"drop_failed": True}
    options = ReadOptions(**dict(settings), drafting=True, partial=len(sources) > 1)
    with ExitStack() as stack:
        tables = [table for source in sources for table in open_tables(source, options, stack)]
        if len(tables) == 1 and not settings.outputs:
            sources = [_with_stand_in(tables[0])]
            notes.append(Code.NO_OUTPUT_NAMED())
            changes["outputs"] = [STAND_IN]
        runs = stage_runs(sources, known, settings.model_copy(update=changes), stack, drafting=True)
    return runs.inputs, [*notes, *header_of(runs).diagnostics]


def _with_stand_in(table: Table) -> Table:
    """Add a column that stands in for an output, since runs need one. It must not look whole."""

    def pieces(size: int) -> Iterator[Piece]:
        for piece in table.pieces(size):
            yield Piece([*piece.columns, np.array(piece.lines) + 0.5], piece.lines)

    names = table.names and [*table.names, STAND_IN]
    return replace(table, width=table.width + 1, names=names, pieces=pieces)


def as_list(sources: Any) -> list[Any]:
    """Accept one source, several, or None."""
    if isinstance(sources, list | tuple):
        return list(sources)
    return [] if sources is None else [sources]


def as_sources(files: Sequence[Any]) -> list[Any]:
    """Turn names into the paths of files that exist, and leave frames and datasets as they are."""
    return [
        existing(or_example(Path(file)), "file") if isinstance(file, str | os.PathLike) else file
        for file in files
    ]


def is_read_from(target: PathLike, source: Any) -> bool:
    """Say whether a source is that file, under any of its names, or runs opened from it."""
    file = file_behind(source) if isinstance(source, RunStore) else source
    if not isinstance(file, str | os.PathLike):
        return False
    return os.path.exists(file) and os.path.exists(target) and os.path.samefile(file, target)


def require_other_than(target: PathLike | None, sources: Iterable[Any]) -> None:
    """Refuse to write over a file that the same command reads. Other kinds of source pass."""
    if target is not None and any(is_read_from(target, source) for source in sources):
        raise Code.READ_AND_WRITTEN.refusal(place=target)
