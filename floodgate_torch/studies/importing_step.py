"""A study's first step in its folder: from the user's tables to `runs.h5` and `inputs.yaml`."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logger
from floodgate_torch.importing.import_files import (
    failure_marks,
    is_read_from,
    options_to_match,
    require_other_than,
)
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.report.folder import withdraw_result
from floodgate_torch.runs.file import sole_writer
from floodgate_torch.runs.store import RunStore, chunks, header_of, with_header, write_runs
from floodgate_torch.studies.folder import REREAD_RUNS, RUNS, StudyFolder, digest_of, file_digest
from floodgate_torch.studies.inputs_file import LawFile, differing
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.steps import read_runs, stored_runs
from floodgate_torch.version import __version__


def imported_runs(
    request: StudyRequest, sources: Sequence[Any], given: Inputs | None, folder: StudyFolder
) -> Runs:
    """The study's runs. They are read again only if a file, the law or an option has changed."""
    law_file = LawFile(folder, given)
    law = law_file.law()
    runs = runs_as_asked(request, sources, law, folder)
    law_file.write(runs, law)
    return runs


def runs_as_asked(
    request: StudyRequest, sources: Sequence[Any], law: Inputs | None, folder: StudyFolder
) -> Runs:
    """Open a runs file in the folder that holds the sources, read with the request's options."""
    folder.require_unread(RUNS)
    first = sources[0]
    in_folder = [
        path
        for path in (folder.path / RUNS, folder.path / REREAD_RUNS)
        if any(is_read_from(path, source) for source in sources)
    ]
    if in_folder and len(sources) == 1 and _is_as_asked(first, in_folder[0], request.reading, law):
        path = in_folder[0]
    else:
        name = REREAD_RUNS if in_folder else RUNS
        path = folder.path / name
        require_other_than(path, [*sources, *folder.reads])
        with sole_writer(path):
            _import(request, sources, law, folder, name)
    # The file cannot hold a sampler.
    law = law or (first.inputs if isinstance(first, RunStore) else None)
    return Runs.open(path, inputs=law if law and law.sampler else None)


def _is_as_asked(source: Any, path: Path, reading: ImportSettings, law: Inputs | None) -> bool:
    """Whether reading a source again would give just the runs that its file holds."""
    runs = Runs.open(path)
    if isinstance(source, RunStore):
        if len(source) != len(runs) or not _starts_with(runs, source):
            return False
        law = law or source.inputs
    if law and law.to_dict() != runs.inputs.to_dict():
        is_part = set(law.names) < set(runs.inputs.names) and not differing(law, runs.inputs)
        if not is_part:
            return False
    stored = options_to_match(runs) if reading.log else {"outputs": list(runs.outputs)}
    stored |= {"block_size": runs.block_size, "failed_values": failure_marks(runs)}
    given = reading.model_dump(exclude_defaults=True, exclude={"drop_failed"})
    return given.items() <= stored.items()


def _import(
    request: StudyRequest,
    sources: Sequence[Any],
    law: Inputs | None,
    folder: StudyFolder,
    name: str,
) -> None:
    """Bring a runs file up to date. Runs that the study did not import are never lost."""
    path = folder.path / name
    entry = folder.files.get(name)
    is_ours = entry is not None and path.is_file() and entry.content == file_digest(path)
    made_from = _made_from(request.reading, sources, law)
    if made_from and is_ours and folder.finished(name, made_from):
        logger.info("The runs are imported already.")
        return
    options = request.reading.model_dump(exclude_defaults=True, exclude={"drop_failed"})
    read_with = digest_of(options)
    with ExitStack() as stack:
        runs = read_runs(request, sources, law, stack, folder.path)
        if path.exists() and not is_ours and _keeps_users_runs(runs, read_with, folder, name):
            return
        if entry is None:
            folder.begin(name, "")
        write_runs(runs, path)
    folder.finish(name, made_from, read_with)
    if entry is None or entry.content != folder.files[name].content:
        withdraw_result(folder.path)


def _made_from(reading: ImportSettings, sources: Sequence[Any], law: Inputs | None) -> str:
    """Empty for data in memory or behind links, which is read again every time."""
    if reading.follow_links or not all(isinstance(source, Path) for source in sources):
        return ""
    files = [(source.name, file_digest(source)) for source in sources]
    return digest_of(files, law and law.to_dict(), reading.model_dump(), __version__)


def _keeps_users_runs(table: RunStore, read_with: str, folder: StudyFolder, name: str) -> bool:
    """Deal with a runs file that is not as the study left it, and say whether it stays in use.

    It stays if the user only added runs to the table's. Any other runs are refused, or set aside.
    """
    path = folder.path / name
    entry = folder.files.get(name)
    found = stored_runs([path])
    if entry is not None and found is not None and _starts_with(found, table):
        if len(found) == len(table) and "simulator" not in found.provenance:
            return False
        if entry.read_with in (None, read_with):
            if found.inputs.to_dict() != table.inputs.to_dict():
                write_runs(with_header(found, inputs=table.inputs, design=None), path)
                withdraw_result(folder.path)
            log_diagnostics([Code.ADDED_RUNS(place=path, runs=len(found) - len(table))])
            return True
    if folder.overwrite:
        folder.set_runs_aside(name)
        return False
    if entry is not None:
        other_options = entry.read_with not in (None, read_with)
        raise Code.OTHER_RUNS_IN_FOLDER.refusal(place=path, other_options=other_options)
    is_dear = found is not None and (header_of(found).appended or "simulator" in found.provenance)
    raise Code.NOT_OUR_FILE.refusal(place=path, may_overwrite=not is_dear)


def _starts_with(longer: RunStore, runs: RunStore) -> bool:
    labels = [[law.labels for law in each.inputs.marginals] for each in (longer, runs)]
    alike = (longer.inputs.names, longer.outputs) == (runs.inputs.names, runs.outputs)
    return (
        alike
        and labels[0] == labels[1]
        and all(
            np.array_equal(
                np.hstack(longer.read(at, at + len(x))), np.hstack([x, y]), equal_nan=True
            )
            for at, x, y in chunks(runs)
        )
    )
