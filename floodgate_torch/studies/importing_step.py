"""A study's first step in its folder: from the user's tables to `runs.h5` and `inputs.yaml`."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.diagnostics.telling import logger, tell
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.importing.import_files import require_other_than
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.law_file import law_summary, law_text
from floodgate_torch.runs.store import RunStore, chunks, header_of, with_header
from floodgate_torch.studies.folder import RUNS, StudyFolder, digest_of, file_digest
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.steps import read_runs

#: The second is for a folder that has a file of the first name which is not ours.
_LAW, _OTHER_LAW = "inputs.yaml", "inputs-used.yaml"


def imported_runs(
    request: StudyRequest, sources: Sequence[Any], given: Inputs | None, folder: StudyFolder
) -> Runs:
    """The study's runs. They are read again only if a file, the law or an option has changed."""
    path, law_file = folder.path / RUNS, LawFile(folder, given)
    law, first = law_file.law(), sources[0]
    in_place = (
        len(sources) == 1 and isinstance(first, Path) and path.exists() and path.samefile(first)
    )
    made_from = _made_from(request, sources, law)
    if made_from and folder.finished(RUNS, made_from) and not folder.is_the_users(RUNS):
        logger.info("The runs are imported already.")
    elif not in_place or law or request.reading.outputs:
        require_other_than(path, sources)
        with ExitStack() as stack:
            _store(read_runs(request, sources, law, stack, folder.path), made_from, folder)
    law_file.write(Runs.open(path), law)
    # The file cannot hold a sampler.
    law = law or (first.inputs if isinstance(first, RunStore) else None)
    return Runs.open(path, inputs=law if law and law.sampler else None)


def _made_from(request: StudyRequest, sources: Sequence[Any], law: Inputs | None) -> str:
    """Empty for data in memory, which is read again every time."""
    if not all(isinstance(source, Path) for source in sources):
        return ""
    files = [(source.name, file_digest(source)) for source in sources]
    return digest_of(files, law and law.to_dict(), request.reading.model_dump())


def _store(runs: RunStore, made_from: str, folder: StudyFolder) -> None:
    """Runs that the user added to the study's own are kept, and stay the user's."""
    path = folder.path / RUNS
    if folder.overwrite or not folder.is_the_users(RUNS):
        folder.begin(RUNS, "")
        runs.save(path, overwrite=True)
        return folder.finish(RUNS, made_from)
    if RUNS not in folder.files:
        folder.require_replaceable(RUNS)
    if not _starts_with(found := Runs.open(path), runs):
        raise Code.OTHER_RUNS_IN_FOLDER.refusal(place=path)
    if found.inputs.to_dict() != runs.inputs.to_dict():
        with_header(found, inputs=runs.inputs, design=None).save(path, overwrite=True)
    tell(
        [Code.ADDED_RUNS(place=path, runs=len(found) - len(runs))] if len(found) > len(runs) else []
    )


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


class LawFile:
    """The law in a study's folder, which the user may edit; and the one that was `given`."""

    def __init__(self, folder: StudyFolder, given: Inputs | None) -> None:
        foreign = _LAW not in folder.files and (folder.path / _LAW).exists()
        self.folder, self.name = folder, _OTHER_LAW if foreign else _LAW
        self.given = given or (Inputs.from_file(folder.path / _LAW) if foreign else None)
        self.path, self.edited = folder.path / self.name, folder.is_the_users(self.name)
        self.made_from = digest_of(self.given and self.given.to_dict())
        if self.edited and self.name not in folder.files:
            raise Code.NOT_OUR_FILE.refusal(place=self.path)

    def law(self) -> Inputs | None:
        """Edits count for all that the given law leaves open."""
        if not self.edited:
            return self.given
        edited, given = Inputs.from_file(self.path), self.given
        if given and not set(given.names) < set(edited.names):
            return given
        if given and (differing := _differing(given, edited)):
            if self.folder.files[self.name].made_from == self.made_from:
                raise Code.EDITS_CONFLICT.refusal(place=self.path, inputs=differing)
            return given
        logger.info("The distributions are those of %s, as you left it.", self.path)
        return edited

    def write(self, runs: RunStore, used: Inputs | None) -> None:
        """A file that the user edited stays, or is kept under another name if the law differs."""
        law, in_use = runs.inputs, False
        complete = bool(used and set(law.names) <= set(used.names))
        if self.edited:
            in_use = bool(used and Inputs.from_file(self.path).to_dict() == used.to_dict())
            if in_use and complete:
                return
            names = (self.path.with_name(f"inputs-earlier-{number}.yaml") for number in count(1))
            kept = self.path.rename(next(name for name in names if not name.exists()))
            tell([Code.EDITS_KEPT(place=self.path, kept=kept.name)])
        text = law_text(law, header_of(runs).diagnostics).encode()
        needless = self.name == _OTHER_LAW and complete and not self.path.exists()
        if needless or (self.path.exists() and self.path.read_bytes() == text):
            return
        # Once completed by a draft, the user's lines are still the user's.
        if not in_use:
            self.folder.begin(self.name, self.made_from)
        write_bytes(self.path, text)
        if not in_use:
            self.folder.finish(self.name, self.made_from)
        if law.draft:
            logger.info("%s\nCheck it in %s.", law_summary(law), self.path)


def _differing(part: Inputs, whole: Inputs) -> list[str]:
    """The inputs and groups of which the whole says something else than the part."""
    ours, theirs = part.to_dict(), whole.to_dict()
    names = [
        n
        for key in ("inputs", "groups")
        for n, own in ours.get(key, {}).items()
        if theirs.get(key, {}).get(n) != own
    ]
    pairs = [{(*sorted(t[:2]), t[2]) for t in each.correlation} for each in (part, whole)]
    return names + [t[0] for t in pairs[0] ^ pairs[1] if {*t[:2]} <= {*part.names}]
