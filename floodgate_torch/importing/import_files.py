"""From users' tables to checked runs. Nothing is written until all of them have been read."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, existing, require_new, require_writable
from floodgate_torch.guards import check_runs
from floodgate_torch.importing.columns import holds_inputs
from floodgate_torch.importing.readers.formats import open_tables
from floodgate_torch.importing.readers.table import ReadOptions, Table
from floodgate_torch.importing.runs import Runs
from floodgate_torch.importing.staging import ImportOptions, stage_runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.store import with_header
from floodgate_torch.version import __version__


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
) -> tuple[Runs, Sequence[str]]:
    """Write a runs file, and return it with the warnings that its runs deserve."""
    paths, target = [existing(file, "file") for file in files], Path(out)
    options = options or ImportOptions()
    if target.exists() and any(target.samefile(path) for path in paths):
        raise FloodgateError(f"{out} is one of the files to import. Choose another --out.")
    earlier = Runs.open(out) if append and target.exists() else None
    require_new(out, overwrite or append)
    require_writable(target.parent)
    if earlier and not options.outputs:
        options = replace(options, outputs=earlier.outputs)
    reading = replace(
        reading or ReadOptions(),
        names=[*inputs.names, *(options.outputs or ())],
        labels=[label for law in inputs.marginals for label in law.labels],
        inputs=len(inputs),
    )
    with ExitStack() as stack:
        groups = _table_groups([open_tables(path, reading, stack) for path in paths], inputs)
        staged = stage_runs(groups, inputs, options, stack, target.parent, progress, earlier)
        runs = with_header(staged, provenance=_provenance(paths, earlier))
        checked = check_runs(runs, range(len(runs.outputs)), progress=progress)
        runs.save(out, overwrite=True)
    return Runs.open(out), checked.warnings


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
