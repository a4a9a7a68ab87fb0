"""From users' tables to checked runs. Nothing is written until all of them have been read."""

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
from floodgate_torch.importing.finding_inputs import STAND_IN
from floodgate_torch.importing.logarithms import logged_outputs
from floodgate_torch.importing.runs import Runs
from floodgate_torch.importing.staging import stage_runs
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
    """Write a runs file. With no law, and none to append to, one is drafted."""
    sources, target = as_sources(files), Path(out)
    require_other_than(target, sources)
    require_writable(target.parent)
    with sole_writer(target), ExitStack() as stack:
        earlier = Runs.open(out) if append and target.exists() else None
        require_new(out, overwrite or append)
        marks = [] if earlier is None else failure_marks(earlier)
        if earlier is not None:
            given = settings.model_dump(exclude_defaults=True)
            settings = ImportSettings.chosen("import", given, options_to_match(earlier))
            inputs = inputs or earlier.inputs
            if settings.train_only and design_of(earlier).kind != "training_only":
                raise Code.APPENDED_FOR_TRAINING.refusal(place=target)
        staged = stage_runs(
            sources,
            inputs,
            settings,
            stack,
            target.parent,
            progress,
            earlier,
            inputs is None,
            marks,
        )
        marks += settings.failed_values
        runs, diagnostics = checked_import(staged, sources, progress, earlier, marks)
        write_runs(runs, out)
        return Runs.open(out), diagnostics


def options_to_match(runs: RunStore) -> Options:
    """The options that, with the `failure_marks`, read another table as these runs were read."""
    logged = logged_outputs(runs)
    return {
        "outputs": [logged.get(name, name) for name in runs.outputs],
        "log": list(logged.values()),
        "drop_failed": header_of(runs).drop_failed,
        "train_only": design_of(runs).kind == "training_only",
    }


def failure_marks(runs: RunStore) -> list[str]:
    """The `failed_values` with which these runs were read."""
    return list(runs.provenance.get("failed_values", ()))


def drafted_from_files(
    files: Sequence[PathLike], known: Inputs | None, settings: ImportSettings
) -> tuple[Inputs, list[Diagnostic]]:
    """The law alone, and the notes of the reading. Failed runs count too.

    One single table in which no output is named is taken to be a design, with inputs only.
    """
    sources, notes, changes = as_sources(files), [], dict[str, Any](drop_failed=True)
    reading = ReadOptions(**dict(settings), drafting=True, partial=len(sources) > 1)
    with ExitStack() as stack:
        tables = [table for source in sources for table in open_tables(source, reading, stack)]
        if len(tables) == 1 and not settings.outputs:
            sources, notes = [_with_stand_in(tables[0])], [Code.NO_OUTPUT_NAMED()]
            changes["outputs"] = [STAND_IN]
        runs = stage_runs(sources, known, settings.model_copy(update=changes), stack, drafting=True)
    return runs.inputs, [*notes, *header_of(runs).diagnostics]


def _with_stand_in(table: Table) -> Table:
    """Runs need an output, so the rows' own numbers stand in for one."""

    def pieces(size: int) -> Iterator[Piece]:
        return (Piece([*p.columns, np.array(p.lines) + 0.5], p.lines) for p in table.pieces(size))

    names = table.names and [*table.names, STAND_IN]
    return replace(table, width=table.width + 1, names=names, pieces=pieces)


def as_list(sources: Any) -> list[Any]:
    """Of one source, of several, or of None."""
    return list(sources) if isinstance(sources, list | tuple) else [sources] * (sources is not None)


def as_sources(files: Sequence[Any]) -> list[Any]:
    """Paths of files that exist, and frames and datasets as they are."""
    return [
        existing(or_example(Path(file)), "file") if isinstance(file, str | os.PathLike) else file
        for file in files
    ]


def is_read_from(target: PathLike, source: Any) -> bool:
    """Whether a source is that file, under any of its names, or runs opened from it."""
    file = file_behind(source) if isinstance(source, RunStore) else source
    if not isinstance(file, str | os.PathLike):
        return False
    return os.path.exists(file) and os.path.exists(target) and os.path.samefile(file, target)


def require_other_than(target: PathLike | None, sources: Iterable[Any]) -> None:
    """Refuse to write over a file that the same command reads. Other kinds of source pass."""
    if target is not None and any(is_read_from(target, source) for source in sources):
        raise Code.READ_AND_WRITTEN.refusal(place=target)


def checked_import(
    staged: RunStore,
    sources: Sequence[Any],
    progress: bool,
    earlier: Runs | None = None,
    failed_values: Sequence[str] = (),
) -> tuple[RunStore, list[Diagnostic]]:
    """The runs to store, once they have passed the guards; and all there is to tell of them."""
    marks = {"failed_values": list(dict.fromkeys(failed_values))} if failed_values else {}
    provenance = staged.provenance | _provenance(sources, earlier, len(staged)) | marks
    runs = with_header(staged, provenance=provenance)
    designed, (first, *others) = with_design(runs), output_groups(runs)
    checked = check_runs(designed, first.outputs, progress=progress)
    lacking = [
        Code.OUTPUT_LACKS_VALUES(outputs=cohort.names, failed=cohort.failed, runs=len(runs))
        for cohort in others[:3]
    ]
    told = [*header_of(designed).diagnostics, *lacking, *draft_misfits(runs.inputs)]
    return designed if design_of(designed).origin is None else runs, [*told, *checked.warnings]


def _provenance(sources: Sequence[Any], earlier: Runs | None, runs: int) -> dict[str, Any]:
    source = ", ".join(s.name if isinstance(s, Path) else type(s).__name__ for s in sources)
    if earlier is None:
        return {"source": source, "floodgate_torch": __version__}
    origin = earlier.provenance.get("source") or earlier.provenance.get("simulator")
    # What made the first runs stays on record, so that a simulation can go on.
    return earlier.provenance | {
        "source": f"{origin}; {source}",
        "appended": header_of(earlier).appended + runs - len(earlier),
        "floodgate_torch": __version__,
    }
