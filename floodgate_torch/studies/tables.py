"""The runs of a study from the user's tables: reading them, and keeping `runs.h5` up to date."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logger
from floodgate_torch.guards import require_random
from floodgate_torch.importing.import_files import (
    as_list,
    as_sources,
    checked_import,
    failure_marks,
    is_read_from,
    options_to_match,
    require_other_than,
)
from floodgate_torch.importing.runs import Runs
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.inputs.joint import Inputs, as_inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.formats import is_runs_file
from floodgate_torch.report.folder import require_free, withdraw_result
from floodgate_torch.runs.file import sole_writer
from floodgate_torch.runs.store import RunStore, chunks, header_of, with_header, write_runs
from floodgate_torch.studies.driver import Round
from floodgate_torch.studies.folder import (
    RUNS,
    RUNS_ALL,
    RUNS_USED,
    InputsFile,
    StudyFolder,
    conflicting_names,
    digest_of,
    file_digest,
)
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.version import __version__


class TableRuns:
    """The `RunSource` of a study whose runs exist already, so that it has one round.

    Args:
        data: A table, runs or a file, or a list of them.
        inputs: The declared distributions of some inputs or of all, if any.
    """

    def __init__(
        self, request: StudyRequest, data: Any, inputs: Any, folder: StudyFolder | None
    ) -> None:
        self._sources = as_sources(as_list(data))
        if not self._sources:
            raise FloodgateError(
                "A study needs runs. Name a table of them, or have them made with --simulator or "
                "--command."
            )
        self._declared = None if inputs is None else as_inputs(inputs)
        self._request = request
        self._folder = folder

    def opened(self) -> AbstractContextManager[None]:
        if self._folder is None:
            return nullcontext()
        require_other_than(self._folder.path / RUNS_ALL, self._sources)
        require_free(self._folder.path, outputs=1)
        return self._folder.opened(self._sources)

    @contextmanager
    def next_round(self) -> Iterator[Round]:
        logger.info("Step 1 of 3: reading and checking the runs.")
        with ExitStack() as stack:
            if self._folder is None:
                runs = _read_runs(self._request, self._sources, self._declared, stack)
            else:
                inputs_file = InputsFile(self._folder, self._declared)
                inputs = inputs_file.distributions()
                runs = import_runs(self._request, self._sources, inputs, self._folder)
                inputs_file.write(runs, inputs)
            yield Round(self._request, runs, self._folder)

    def needs_more(self, result: Result, answered: Round) -> bool:
        return False


def _read_runs(
    request: StudyRequest,
    sources: Sequence[Any],
    inputs: Inputs | None,
    stack: ExitStack,
    scratch: Path | None = None,
) -> RunStore:
    """Read and check the runs, into a temporary file in `scratch` that lasts as `stack` does."""
    settings = request.reading
    marks = settings.failed_values
    stored = _stored_runs(sources[0])
    if stored:
        require_random(stored)
        inputs = inputs or stored.inputs
        marks = [*failure_marks(stored), *marks]
        dropping = {"drop_failed": header_of(stored).drop_failed or None}
        blocks = {"block_size": stored.block_size if stored.block_size > 1 else None}
        settings = ImportSettings.chosen("study", dropping, dict(settings), blocks)
    progress = request.progress
    staged = stage_runs(sources, inputs, settings, stack, scratch, progress, drafting=not stored)
    if stored:
        staged = _with_history(staged, stored)
    runs, diagnostics = checked_import(staged, sources, progress, failed_values=marks)
    # The warnings, and the outputs that are set aside, are reported by the later steps.
    notes = (diagnostic for diagnostic in diagnostics if diagnostic.severity == "note")
    log_diagnostics(note for note in notes if not Code.SET_ASIDE.matches(note))
    return runs


def _stored_runs(source: Any) -> RunStore | None:
    """Open a source that is runs with their distributions. For a plain table, return None."""
    if isinstance(source, Path) and is_runs_file(source):
        return RunStore.open(source)
    return source if isinstance(source, RunStore) else None


def _with_history(copy: RunStore, stored: RunStore) -> RunStore:
    """Let a copy of stored runs know of their planned repeats, program, logarithms and columns."""
    origin = {
        key: stored.provenance[key] for key in ("revisits", "program") if key in stored.provenance
    }
    earlier = header_of(stored)
    later = header_of(copy)
    return with_header(
        copy,
        provenance=origin,
        diagnostics=(*filter(Code.LOGARITHM.matches, earlier.diagnostics), *later.diagnostics),
        logged_columns=(*earlier.logged_columns, *later.logged_columns),
        user_columns=earlier.user_columns,
    )


def import_runs(
    request: StudyRequest, sources: Sequence[Any], inputs: Inputs | None, folder: StudyFolder
) -> Runs:
    """Open a runs file in the folder that holds the sources, read with the request's options.

    A source may be one of the folder's own runs files. That file never changes: it is used as it
    is, or else copied to `RUNS_USED` as the options read it.
    """
    first = sources[0]
    in_folder = [
        path
        for path in (folder.path / RUNS, folder.path / RUNS_USED)
        if any(is_read_from(path, source) for source in sources)
    ]
    if in_folder and len(sources) == 1 and _reads_unchanged(first, in_folder[0], request, inputs):
        path = in_folder[0]
    else:
        path = folder.path / (RUNS_USED if in_folder else RUNS)
        require_other_than(path, [*sources, *folder.reads])
        with sole_writer(path):
            _update_runs_file(request, sources, inputs, folder, path)
    if inputs is None and isinstance(first, RunStore):
        inputs = first.inputs
    # The file cannot hold a sampler.
    return Runs.open(path, inputs=inputs if inputs and inputs.sampler else None)


def _reading_options(request: StudyRequest) -> Options:
    """Return the options that were set and change the runs. Failed runs are stored either way."""
    return request.reading.model_dump(exclude_defaults=True, exclude={"drop_failed"})


def _reads_unchanged(source: Any, path: Path, request: StudyRequest, inputs: Inputs | None) -> bool:
    """Say whether reading a source again would give just the runs that its file holds."""
    runs = Runs.open(path)
    if isinstance(source, RunStore):
        if len(source) != len(runs) or not _starts_with(runs, source):
            return False
        inputs = inputs or source.inputs
    if inputs and inputs.to_dict() != runs.inputs.to_dict():
        is_part = set(inputs.names) < set(runs.inputs.names)
        if not is_part or conflicting_names(inputs, runs.inputs):
            return False
    applied = options_to_match(runs) if request.reading.log else {"outputs": list(runs.outputs)}
    applied |= {"block_size": runs.block_size, "failed_values": failure_marks(runs)}
    return _reading_options(request).items() <= applied.items()


def _update_runs_file(
    request: StudyRequest,
    sources: Sequence[Any],
    inputs: Inputs | None,
    folder: StudyFolder,
    path: Path,
) -> None:
    """Read the sources again if a file, a distribution or an option has changed."""
    ledger = folder.ledger
    before = ledger.entries.get(path.name)
    # The user may have added runs after an interruption, so an unfinished file is not trusted.
    is_ours = before and before.content and not ledger.is_the_users(path.name)
    made_from = _import_digest(request.reading, sources, inputs)
    if made_from and is_ours and ledger.is_done(path.name, made_from) and _knows_ties(path):
        logger.info("The runs are imported already.")
        return
    read_with = digest_of(_reading_options(request))
    with ExitStack() as stack:
        runs = _read_runs(request, sources, inputs, stack, folder.path)
        if path.exists() and not is_ours and _keep_users_runs(runs, read_with, folder, path):
            return
        if before is None:
            ledger.begin(path.name, "")
        write_runs(runs, path)
    ledger.finish(path.name, made_from, read_with)
    if before is None or before.content != ledger.entries[path.name].content:
        withdraw_result(folder.path)


def _knows_ties(path: Path) -> bool:
    """Say whether a runs file can fill in its tied columns. An earlier release's cannot."""
    header = header_of(RunStore.open(path))
    return bool(header.user_columns) or not header.inputs.tied


def _import_digest(reading: ImportSettings, sources: Sequence[Any], inputs: Inputs | None) -> str:
    """Hash all that the runs depend on.

    The digest is empty for data in memory or behind links, which is read again every time.
    """
    if reading.follow_links or not all(isinstance(source, Path) for source in sources):
        return ""
    files = [(source.name, file_digest(source)) for source in sources]
    return digest_of(files, inputs and inputs.to_hashed_dict(), reading.model_dump(), __version__)


def _keep_users_runs(table: RunStore, read_with: str, folder: StudyFolder, path: Path) -> bool:
    """Deal with a runs file that is not as the study left it, and say whether it stays in use.

    It stays if the user only added runs to the table's. Any other runs are refused, or set aside.
    """
    entry = folder.ledger.entries.get(path.name)
    stored = _stored_runs(path)
    is_simulated = stored is not None and "simulator" in stored.provenance
    other_options = entry is not None and entry.read_with not in (None, read_with)
    if entry is not None and stored is not None and _starts_with(stored, table):
        if len(stored) == len(table) and not is_simulated:
            return False
        if not other_options:
            if stored.inputs.to_dict() != table.inputs.to_dict():
                write_runs(with_header(stored, inputs=table.inputs, design=None), path)
                withdraw_result(folder.path)
            log_diagnostics([Code.ADDED_RUNS(place=path, runs=len(stored) - len(table))])
            return True
    if folder.overwrite:
        folder.set_runs_aside(path.name)
        return False
    if entry is not None:
        raise Code.OTHER_RUNS_IN_FOLDER.refusal(place=path, other_options=other_options)
    # We never advise to overwrite runs that may exist nowhere else.
    is_costly = is_simulated or (stored is not None and header_of(stored).appended)
    raise Code.NOT_OUR_FILE.refusal(place=path, may_overwrite=not is_costly)


def _starts_with(longer: RunStore, runs: RunStore) -> bool:
    """Say whether `longer` has the same columns as `runs`, and begins with the same rows."""
    return _columns(longer) == _columns(runs) and all(
        np.array_equal(
            np.hstack(longer.read(start, start + len(x))), np.hstack([x, y]), equal_nan=True
        )
        for start, x, y in chunks(runs)
    )


def _columns(runs: RunStore) -> tuple[Any, ...]:
    labels = [marginal.labels for marginal in runs.inputs.marginals]
    return runs.inputs.names, labels, runs.outputs
