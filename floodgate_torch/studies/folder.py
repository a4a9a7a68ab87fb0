"""A study's folder, its ledger of what is done, and its file of inputs that the user may edit."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import Field

from floodgate_torch.basics.settings import Settings
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import logger
from floodgate_torch.files.reading import PathLike, require_version
from floodgate_torch.files.writing import (
    keep_aside,
    remove_leftovers,
    require_writable,
    write_bytes,
)
from floodgate_torch.importing.import_files import is_read_from, require_other_than
from floodgate_torch.inputs.inputs_file import format_inputs_file, summarize_inputs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.report.folder import RESULT_FILES, answering_in, withdraw_result
from floodgate_torch.runs.file import folder_for
from floodgate_torch.runs.store import RunStore, header_of

FORMAT = 1
RUNS = "runs.h5"
#: This holds the runs as the options read them, where `RUNS` is their source and must not change.
RUNS_USED = "runs-used.h5"
#: This holds the study's runs together with those that `add` took in.
RUNS_ALL = "runs-all.h5"
#: This holds every run that `next` asked for, with the outputs that came back.
ORDERS = "next-runs.json"
QUESTION = "question.json"
INPUTS = "inputs.yaml"
#: This takes the place of `INPUTS` in a folder where that file is not ours to write.
INPUTS_USED = "inputs-used.yaml"
MODEL = "model.ckpt"
RESULT = "result.json"
#: This holds sums that a further question would otherwise compute again.
KEPT_PASSES = "analysis.cache"


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def digest_of(*parts: Any) -> str:
    """Hash some values. Ledgers store these digests, so the way of hashing must not change."""
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


class LedgerEntry(Settings):
    """Records one file that the study has begun or finished.

    Attributes:
        made_from: The digest of all that the file depends on.
        content: The digest of the file as the study left it, or None while it is unfinished.
        read_with: For runs, the digest of the options that read their table.
    """

    made_from: str
    content: str | None = None
    read_with: str | None = None


class _LedgerFile(Settings):
    format: int = FORMAT
    files: dict[str, LedgerEntry] = Field(default_factory=dict)


class Ledger:
    """`study.json`, the one record of which files are up to date and which are the user's.

    A step asks `is_done`. If it is not, the step calls `begin`, writes its file and calls `finish`.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / "study.json"
        self.entries: dict[str, LedgerEntry] = {}

    def load(self) -> None:
        """Read the entries, if there are any. Call this once the folder is locked."""
        if not self._path.exists():
            return
        try:
            content = json.loads(self._path.read_bytes())
            require_version(content["format"], FORMAT, self._path)
        except (ValueError, LookupError, TypeError, OSError, RecursionError):
            raise Code.NOT_OUR_FILE.refusal(place=self._path) from None
        self.entries = dict(_LedgerFile.checked(content, self._path).files)

    def is_done(self, name: str, made_from: str) -> bool:
        """Say whether the file was finished from these very sources, and is still there."""
        entry = self.entries.get(name)
        if entry is None or entry.content is None:
            return False
        return entry.made_from == made_from and (self._folder / name).is_file()

    def is_the_users(self, name: str) -> bool:
        """Say whether the user put the file there, or changed it after the study finished it."""
        path = self._folder / name
        entry = self.entries.get(name)
        if entry is None or not path.is_file():
            return path.exists()
        return entry.content is not None and entry.content != file_digest(path)

    def begin(self, name: str, made_from: str, *state_files: Path) -> None:
        """Record that a file is being made. Its state files stay only if this work left them."""
        entry = LedgerEntry(made_from=made_from)
        if self.entries.get(name) != entry:
            for path in state_files:
                path.unlink(missing_ok=True)
            self._record(name, entry)

    def finish(self, name: str, made_from: str, read_with: str | None = None) -> None:
        content = file_digest(self._folder / name)
        self._record(name, LedgerEntry(made_from=made_from, content=content, read_with=read_with))

    def _record(self, name: str, entry: LedgerEntry) -> None:
        self.entries[name] = entry
        text = _LedgerFile(files=self.entries).model_dump_json(indent=1, exclude_none=True)
        write_bytes(self._path, text.encode())


class StudyFolder:
    """The folder in which a study keeps its work, without ever destroying the user's.

    Args:
        logs: TensorBoard's folder; by default `logs` inside this one.
        overwrite: Whether runs or a model that the study did not make may be set aside.
        reads: All that the user named to be read. The study writes over none of it.
    """

    def __init__(
        self,
        path: PathLike,
        logs: PathLike | None = None,
        overwrite: bool = False,
        reads: Sequence[Any] = (),
    ) -> None:
        self.path = Path(path)
        self.logs = Path(logs or self.path / "logs")
        self.overwrite = overwrite
        self.reads = reads
        self.ledger = Ledger(self.path)

    @contextmanager
    def opened(self, sources: Sequence[Any] = ()) -> Iterator[None]:
        """Lock the folder, remove what a killed process left half written, and read the ledger.

        `sources` are the study's tables, which its result must not replace either.
        """
        for name in (RUNS, RUNS_ALL):
            require_other_than(self.path / name, self.reads)
        for name in RESULT_FILES:
            require_other_than(self.path / name, [*sources, *self.reads])
        require_writable(self.path)
        require_writable(self.logs)
        with answering_in(self.path):
            remove_leftovers(self.path)
            self.ledger.load()
            yield

    def is_read(self, name: str) -> bool:
        return any(is_read_from(self.path / name, source) for source in self.reads)

    def predates_study(self, name: str) -> bool:
        """Say whether there is a file of this name that the study never wrote."""
        return name not in self.ledger.entries and (self.path / name).exists()

    def require_replaceable(self, name: str) -> None:
        """Refuse a file that was there before the study, unless it may be set aside."""
        if self.predates_study(name) and not self.overwrite:
            raise Code.NOT_OUR_FILE.refusal(place=self.path / name)

    def set_runs_aside(self, name: str) -> None:
        """Rename a runs file and its orders, and move its work folder's files. Its lock stays."""
        work = folder_for(self.path / name)
        kept_work = folder_for(keep_aside(self.path / name))
        for path in work.glob("*"):
            if path.name != "lock":
                kept_work.mkdir(exist_ok=True)
                path.replace(kept_work / path.name)
        if (self.path / ORDERS).exists():
            keep_aside(self.path / ORDERS)
        withdraw_result(self.path)


class InputsFile:
    """Reconciles the folder's file of inputs with the distributions that the user `declared`."""

    def __init__(self, folder: StudyFolder, declared: Inputs | None) -> None:
        self._folder = folder
        was_there = folder.predates_study(INPUTS)
        self._name = INPUTS_USED if was_there or folder.is_read(INPUTS) else INPUTS
        self._path = folder.path / self._name
        if declared is None and was_there:
            declared = Inputs.from_file(folder.path / INPUTS)
        self._declared = declared
        self._made_from = digest_of(declared and declared.to_hashed_dict())
        self._is_edited = folder.ledger.is_the_users(self._name)
        if folder.predates_study(self._name):
            raise Code.NOT_OUR_FILE.refusal(place=self._path)

    def distributions(self) -> Inputs | None:
        """Choose the distributions to use. Edits count for all that the declared ones leave out."""
        declared = self._declared
        if not self._is_edited:
            return declared
        edited = Inputs.from_file(self._path)
        if declared and not set(declared.names) < set(edited.names):
            return declared
        if declared and (conflicts := conflicting_names(declared, edited)):
            # A declaration that is newer than the file wins. Otherwise we cannot tell which should.
            if self._folder.ledger.entries[self._name].made_from != self._made_from:
                return declared
            raise Code.EDITS_CONFLICT.refusal(place=self._path, inputs=conflicts)
        logger.info("The study uses the distributions in %s, with your edits.", self._path)
        return edited

    def write(self, runs: RunStore, used: Inputs | None) -> None:
        """Write the runs' distributions, which are those `used` and a draft of the rest.

        An edited file stays if it says the same, and is otherwise kept under another name.
        """
        if self._folder.is_read(self._name):
            return
        nothing_drafted = used is not None and set(runs.inputs.names) <= set(used.names)
        edits_used = self._is_edited and self._holds(used)
        if edits_used and nothing_drafted:
            return
        if self._is_edited:
            keep_aside(self._path, Code.EDITS_KEPT)
        text = format_inputs_file(runs.inputs, header_of(runs).diagnostics).encode()
        if self._path.exists():
            if self._path.read_bytes() == text:
                return
        elif self._name == INPUTS_USED and nothing_drafted:
            return
        if edits_used:
            # The ledger is not told, so that the user's lines still count as edits next time.
            write_bytes(self._path, text)
        else:
            self._folder.ledger.begin(self._name, self._made_from)
            write_bytes(self._path, text)
            self._folder.ledger.finish(self._name, self._made_from)
        if runs.inputs.draft:
            logger.info("%s\nCheck them in %s.", summarize_inputs(runs.inputs), self._path)

    def _holds(self, inputs: Inputs | None) -> bool:
        return inputs is not None and Inputs.from_file(self._path).to_dict() == inputs.to_dict()


def conflicting_names(part: Inputs, whole: Inputs) -> list[str]:
    """List the inputs and groups of which `whole` says something else than `part` does."""
    part_entries = part.to_dict()
    whole_entries = whole.to_dict()
    names = [
        name
        for section in ("inputs", "groups")
        for name, entry in part_entries.get(section, {}).items()
        if whole_entries.get(section, {}).get(name) != entry
    ]
    for first, second, _ in _correlations(part) ^ _correlations(whole):
        if first in part.names and second in part.names:
            names.append(first)
    return names


def _correlations(inputs: Inputs) -> set[tuple[str, str, float]]:
    return {(min(a, b), max(a, b), value) for a, b, value in inputs.correlation}
