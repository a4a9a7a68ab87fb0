"""A study's folder, and its ledger `study.json`: what each file was made from."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import Field

from floodgate_torch.basics.settings import Settings
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.reading import require_version
from floodgate_torch.files.writing import (
    keep_aside,
    remove_leftovers,
    require_writable,
    write_bytes,
)
from floodgate_torch.importing.import_files import is_read_from, require_other_than
from floodgate_torch.report.folder import RESULT_FILES, answering_in, withdraw_result
from floodgate_torch.runs.file import folder_for

FORMAT = 1
RUNS, MODEL, RESULT = "runs.h5", "model.ckpt", "result.json"
#: The runs as the options ask to read them, where `RUNS` is their source and must stay as it is.
REREAD_RUNS = "runs-used.h5"


class _Entry(Settings):
    """The digests of all that a file depends on, and of the file; None while it is unfinished.

    For the runs, `read_with` is the digest of the options that read the table.
    """

    made_from: str
    content: str | None = None
    read_with: str | None = None


class _Stored(Settings):
    format: int = FORMAT
    files: dict[str, _Entry] = Field(default_factory=dict)


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def digest_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


class StudyFolder:
    """Knows which of its files are up to date, and which the user has made or changed.

    Args:
        logs: TensorBoard's folder.
        overwrite: Whether runs or a model that the study did not make may be set aside.
        reads: All that the user named to be read. The study writes over none of it.
    """

    def __init__(
        self, path: Path, logs: Path, overwrite: bool = False, reads: Sequence[Any] = ()
    ) -> None:
        self.path, self.logs, self.overwrite, self.reads = path, logs, overwrite, reads
        self.ledger, self.files = path / "study.json", dict[str, _Entry]()

    @contextmanager
    def opened(self) -> Iterator[None]:
        """For this process alone, and rid of what a killed one left half written."""
        for name in RESULT_FILES:
            self.require_unread(name)
        for folder in (self.path, self.logs):
            require_writable(folder)
        with answering_in(self.path):
            remove_leftovers(self.path)
            self.files = self._read_ledger() if self.ledger.exists() else {}
            yield

    def _read_ledger(self) -> dict[str, _Entry]:
        try:
            content = json.loads(self.ledger.read_bytes())
            require_version(content["format"], FORMAT, self.ledger)
        except (ValueError, LookupError, TypeError, OSError, RecursionError):
            raise Code.NOT_OUR_FILE.refusal(place=self.ledger) from None
        return dict(_Stored.checked(content, self.ledger).files)

    def finished(self, name: str, made_from: str) -> bool:
        entry = self.files.get(name)
        done = entry is not None and entry.made_from == made_from and entry.content is not None
        return done and (self.path / name).is_file()

    def resumes(self, name: str, made_from: str, *saved_states: Path) -> bool:
        """Begin a file, and say whether it has a state to resume. Other work's is removed."""
        if self.files.get(name) != _Entry(made_from=made_from):
            for path in saved_states:
                path.unlink(missing_ok=True)
            self.begin(name, made_from)
        return any(path.exists() for path in saved_states)

    def is_the_users(self, name: str) -> bool:
        """Whether the file is there, and is not as the study left it."""
        path, entry = self.path / name, self.files.get(name)
        if not path.is_file() or entry is None:
            return path.exists()
        return entry.content is not None and entry.content != file_digest(path)

    def is_read(self, name: str) -> bool:
        return any(is_read_from(self.path / name, source) for source in self.reads)

    def require_unread(self, name: str) -> None:
        require_other_than(self.path / name, self.reads)

    def require_replaceable(self, name: str) -> None:
        """Refuse a file that was there before the study, unless the user allows to set it aside."""
        if not self.overwrite and name not in self.files and (self.path / name).exists():
            raise Code.NOT_OUR_FILE.refusal(place=self.path / name)

    def set_runs_aside(self, name: str) -> None:
        """Rename a runs file and move its work folder's files. The caller's lock stays."""
        work = folder_for(self.path / name)
        kept_work = folder_for(keep_aside(self.path / name))
        for path in work.glob("*"):
            if path.name != "lock":
                kept_work.mkdir(exist_ok=True)
                path.replace(kept_work / path.name)
        withdraw_result(self.path)

    def begin(self, name: str, made_from: str) -> None:
        self._record(name, _Entry(made_from=made_from))

    def finish(self, name: str, made_from: str, read_with: str | None = None) -> None:
        content = file_digest(self.path / name)
        self._record(name, _Entry(made_from=made_from, content=content, read_with=read_with))

    def _record(self, name: str, entry: _Entry) -> None:
        self.files[name] = entry
        stored = _Stored(files=self.files).model_dump_json(indent=1, exclude_none=True)
        write_bytes(self.ledger, stored.encode())
