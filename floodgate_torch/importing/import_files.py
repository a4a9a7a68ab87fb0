"""From users' tables to checked runs. Nothing is written until all of them have been read."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, existing, require_new, require_writable
from floodgate_torch.guards import check_runs, in_independent_blocks
from floodgate_torch.importing.columns import holds_inputs
from floodgate_torch.importing.readers.formats import open_tables
from floodgate_torch.importing.readers.table import ReadOptions, Table
from floodgate_torch.importing.runs import Runs
from floodgate_torch.importing.staging import ImportOptions, reading_for, stage_runs, tidied
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.store import with_header
from floodgate_torch.version import __version__


class Imported(NamedTuple):
    """The runs, the warnings that they deserve, and what was set aside, guessed or recognised."""

    runs: Runs
    warnings: Sequence[str]
    notes: Sequence[str]


def import_files(
    files: Sequence[PathLike],
    inputs: Inputs,
    out: PathLike,
    options: ImportOptions | None = None,
    reading: ReadOptions | None = None,
    *,
    overwrite: bool = False,
    append: bool = False,
    progress: bool = False,
) -> Imported:
    """Write a runs file."""
    paths, target = [existing(file, "file") for file in files], Path(out)
    options = options or ImportOptions()
    if target.exists() and any(target.samefile(path) for path in paths):
        raise FloodgateError(f"{out} is one of the files to import. Choose another --out.")
    earlier = Runs.open(out) if append and target.exists() else None
    require_new(out, overwrite or append)
    require_writable(target.parent)
    if earlier and not options.outputs:
        options = replace(options, outputs=earlier.outputs)
    reading = reading_for(inputs, options.outputs, reading or ReadOptions())
    with ExitStack() as stack:
        opened = [[tidied(t, reading) for t in open_tables(path, reading, stack)] for path in paths]
        groups = _table_groups(opened, inputs)
        staged = stage_runs(groups, inputs, options, stack, target.parent, progress, earlier)
        runs = with_header(staged, provenance=_provenance(paths, earlier))
        grouped = in_independent_blocks(runs)
        checked = check_runs(grouped, range(len(runs.outputs)), progress=progress)
        runs.save(out, overwrite=True)
    return Imported(Runs.open(out), checked.warnings, grouped.notes)


def _table_groups(files: list[list[Table]], inputs: Inputs) -> list[list[Table]]:
    """Files of whole runs stand one below the other; any others side by side."""
    if all(holds_inputs(tables, inputs) for tables in files):
        return files
    return [[table for tables in files for table in tables]]


def _provenance(paths: Sequence[Path], earlier: Runs | None) -> dict[str, str]:
    source = ", ".join(path.name for path in paths)
    if earlier:
        origin = earlier.provenance.get("source") or earlier.provenance.get("simulator")
        source = f"{origin}; {source}"
    return {"source": source, "floodgate_torch": __version__}
