"""A study's first step: from the user's tables to `runs.h5` and `inputs.yaml`."""

import logging
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path

from floodgate_torch.errors import listing
from floodgate_torch.files import write_bytes
from floodgate_torch.importing.import_files import checked_runs, require_other_than
from floodgate_torch.importing.readers.formats import is_runs_file
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.law_file import law_summary, law_text
from floodgate_torch.runs.store import RunStore, header_of
from floodgate_torch.studies.ledger import Ledger, digest_of, file_digest
from floodgate_torch.studies.request import StudyRequest

logger = logging.getLogger("floodgate_torch")
RUNS, LAW = "runs.h5", "inputs.yaml"


def imported(request: StudyRequest, ledger: Ledger, overwrite: bool, progress: bool) -> Runs:
    """The study's runs. They are read again only if a file, the law or a flag has changed."""
    path, edited = ledger.folder / RUNS, ledger.is_the_users(LAW)
    law = request.law or (Inputs.from_file(ledger.folder / LAW) if edited else None)
    if request.law is None and edited:
        logger.info("The law is that of %s, as you left it.", ledger.folder / LAW)
    made_from = _made_from(request, law)
    if made_from and ledger.finished(RUNS, made_from) and (ledger.folder / LAW).exists():
        logger.info("The runs are imported already.")
    else:
        ledger.require_replaceable(RUNS, overwrite or _is_own_file(request, path))
        if not (_is_own_file(request, path) and law is None and not request.options.outputs):
            _import(request, law, ledger, progress)
        write_law(Runs.open(path), law, ledger)
        # Runs that the user put here stay the user's.
        if not _is_own_file(request, path):
            ledger.finish(RUNS, made_from or "")
    return Runs.open(path, inputs=_with_sampler(law, request))


def _is_own_file(request: StudyRequest, path: Path) -> bool:
    first = request.sources[0]
    return (
        len(request.sources) == 1
        and isinstance(first, Path)
        and path.exists()
        and path.samefile(first)
    )


def _made_from(request: StudyRequest, law: Inputs | None) -> str | None:
    """None for data in memory, which is read again every time."""
    if not all(isinstance(source, Path) for source in request.sources):
        return None
    files = [(source.name, file_digest(source)) for source in request.sources]
    return digest_of(files, law and law.to_dict(), asdict(request.options), asdict(request.reading))


def _stored_runs(request: StudyRequest) -> RunStore | None:
    """The first of the sources, if it is runs that have their law already."""
    first = request.sources[0]
    if isinstance(first, Path) and is_runs_file(first):
        return RunStore.open(first)
    return first if isinstance(first, RunStore) else None


def _import(request: StudyRequest, law: Inputs | None, ledger: Ledger, progress: bool) -> None:
    options, reading, path = request.options, request.reading, ledger.folder / RUNS
    require_other_than(path, request.sources)
    if stored := _stored_runs(request):
        law, reading = law or stored.inputs, replace(reading, drafting=False)
        options = replace(
            options,
            block_size=options.block_size or (stored.block_size if stored.block_size > 1 else None),
            drop_failed=options.drop_failed or header_of(stored).drop_failed,
        )
    with checked_runs(request.sources, law, options, reading, ledger.folder, progress) as found:
        ledger.begin(RUNS, "")
        found.runs.save(path, overwrite=True)
        logger.info(
            "%s runs.\nInputs: %s\nOutputs: %s",
            f"{len(found.runs):,}",
            listing(found.runs.inputs.names),
            listing(found.runs.outputs),
        )
    for note in found.notes:
        logger.info(note)


def write_law(runs: RunStore, given: Inputs | None, ledger: Ledger) -> None:
    """A file that the user edited stays, or is kept under another name if the law differs."""
    path, law, in_use = ledger.folder / LAW, runs.inputs, False
    if ledger.is_the_users(LAW):
        if given and Inputs.from_file(path).to_dict() == given.to_dict():
            if set(law.names) <= set(given.names):
                return
            in_use = True
        names = (path.with_name(f"inputs-earlier-{number}.yaml") for number in count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        logger.warning("The law has changed. Your edits to %s are kept in %s.", path, kept.name)
    if not in_use:
        ledger.begin(LAW, "")
    write_bytes(path, law_text(law, runs.notes).encode())
    # Once completed by a draft, the user's lines are still the user's.
    if not in_use:
        ledger.finish(LAW, "")
    if law.draft:
        logger.info("%s\nCheck it in %s.", law_summary(law), path)


def _with_sampler(law: Inputs | None, request: StudyRequest) -> Inputs | None:
    """The law with its sampler, which the file cannot hold."""
    stored = _stored_runs(request)
    law = law or (stored.inputs if stored else None)
    return law if law and law.sampler else None
