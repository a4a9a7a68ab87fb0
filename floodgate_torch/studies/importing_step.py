"""A study's first step in its folder: from the user's tables to `runs.h5` and `inputs.yaml`."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.spelling import spelled
from floodgate_torch.diagnostics.telling import logger, tell
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.importing.import_files import (
    failure_marks,
    is_read_from,
    options_to_match,
    require_other_than,
)
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.importing import ImportSettings
from floodgate_torch.report.folder import withdraw_result
from floodgate_torch.runs.locking import sole_writer
from floodgate_torch.runs.store import RunStore, chunks, header_of, with_header, write_runs
from floodgate_torch.studies.folder import RUNS, StudyFolder, digest_of, file_digest
from floodgate_torch.studies.inputs_file import LawFile, differing
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.steps import read_runs, stored_runs
from floodgate_torch.version import __version__


def imported_runs(
    request: StudyRequest, sources: Sequence[Any], given: Inputs | None, folder: StudyFolder
) -> Runs:
    """The study's runs. They are read again only if a file, the law or an option has changed."""
    path = folder.path / RUNS
    law_file = LawFile(folder, given)
    law = law_file.law()
    first = sources[0]
    folder.require_unread(RUNS)
    if len(sources) == 1 and is_read_from(path, first):
        _require_as_stored(first, path, request.reading, law)
    else:
        require_other_than(path, sources)
        with sole_writer(path):
            _import(request, sources, law, folder)
    law_file.write(Runs.open(path), law)
    # The file cannot hold a sampler.
    law = law or (first.inputs if isinstance(first, RunStore) else None)
    return Runs.open(path, inputs=law if law and law.sampler else None)


def _require_as_stored(
    source: Any, path: Path, reading: ImportSettings, law: Inputs | None
) -> None:
    """The folder's own runs are studied as they are, so refuse whatever would change them."""
    runs = Runs.open(path)
    if isinstance(source, RunStore):
        if len(source) != len(runs) or not _starts_with(runs, source):
            raise Code.READ_AND_WRITTEN.refusal(place=path)
        law = law or source.inputs
    stored = options_to_match(runs)
    stored |= {"block_size": runs.block_size, "failed_values": failure_marks(runs)}
    given = reading.model_dump(exclude_defaults=True, exclude={"drop_failed"})
    changed = [name for name, value in given.items() if value != stored.get(name)]
    if law and law.to_dict() != runs.inputs.to_dict():
        is_part = set(law.names) < set(runs.inputs.names) and not differing(law, runs.inputs)
        changed += [] if is_part else ["inputs"]
    if changed:
        options = spelled(**dict.fromkeys(changed, ...))
        raise Code.OPTION_WITHOUT_EFFECT.refusal(options=options, place=path)


def _import(
    request: StudyRequest, sources: Sequence[Any], law: Inputs | None, folder: StudyFolder
) -> None:
    """Bring the runs file up to date. Runs that the study did not import are never lost."""
    path = folder.path / RUNS
    entry = folder.files.get(RUNS)
    is_ours = entry is not None and path.is_file() and entry.content == file_digest(path)
    made_from = _made_from(request.reading, sources, law)
    if made_from and is_ours and folder.finished(RUNS, made_from):
        logger.info("The runs are imported already.")
        return
    read_with = digest_of(
        request.reading.model_dump(exclude_defaults=True, exclude={"drop_failed"})
    )
    with ExitStack() as stack:
        runs = read_runs(request, sources, law, stack, folder.path)
        if path.exists() and not is_ours and _keeps_users_runs(runs, read_with, folder):
            return
        if entry is None:
            folder.begin(RUNS, "")
        write_runs(runs, path)
    folder.finish(RUNS, made_from, read_with)
    if entry is None or entry.content != folder.files[RUNS].content:
        withdraw_result(folder.path)


def _made_from(reading: ImportSettings, sources: Sequence[Any], law: Inputs | None) -> str:
    """Empty for data in memory or behind links, which is read again every time."""
    if reading.follow_links or not all(isinstance(source, Path) for source in sources):
        return ""
    files = [(source.name, file_digest(source)) for source in sources]
    return digest_of(files, law and law.to_dict(), reading.model_dump(), __version__)


def _keeps_users_runs(table: RunStore, read_with: str, folder: StudyFolder) -> bool:
    """Deal with a runs file that is not as the study left it, and say whether it stays in use.

    It stays if the user only added runs to the table's. Any other runs are refused, or set aside.
    """
    path = folder.path / RUNS
    entry = folder.files.get(RUNS)
    found = stored_runs([path])
    if entry is not None and found is not None and _starts_with(found, table):
        if len(found) == len(table) and "simulator" not in found.provenance:
            return False
        if entry.read_with in (None, read_with):
            if found.inputs.to_dict() != table.inputs.to_dict():
                write_runs(with_header(found, inputs=table.inputs, design=None), path)
                withdraw_result(folder.path)
            tell([Code.ADDED_RUNS(place=path, runs=len(found) - len(table))])
            return True
    if folder.overwrite:
        folder.set_runs_aside()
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
