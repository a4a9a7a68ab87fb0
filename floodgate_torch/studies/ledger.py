"""`study.json`: what each file in a study's folder was made from."""

import hashlib
import json
from pathlib import Path
from typing import Any

from pydantic import Field

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_version, write_bytes
from floodgate_torch.settings import Settings

FORMAT = 1


class _Entry(Settings):
    """The digests of all that a file depends on, and of the file; None while it is unfinished."""

    made_from: str
    content: str | None = None


class _Stored(Settings):
    format: int = FORMAT
    files: dict[str, _Entry] = Field(default_factory=dict)


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def digest_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


class Ledger:
    """Knows which of a folder's files are up to date, and which the user has made or changed."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / "study.json"
        self.files: dict[str, _Entry] = {}
        if not self.path.exists():
            return
        try:
            content = json.loads(self.path.read_bytes())
            require_version(content["format"], FORMAT, self.path)
        except (ValueError, LookupError, TypeError, OSError, RecursionError):
            raise FloodgateError(
                f"{self.path} is not the record of a study. Move it, or choose another --out."
            ) from None
        self.files = dict(_Stored.checked(content, self.path).files)

    def finished(self, name: str, made_from: str) -> bool:
        entry = self.files.get(name)
        done = entry is not None and entry.made_from == made_from and entry.content is not None
        return done and (self.folder / name).is_file()

    def interrupted(self, name: str, made_from: str) -> bool:
        entry = self.files.get(name)
        return entry is not None and entry.made_from == made_from and entry.content is None

    def is_the_users(self, name: str) -> bool:
        """Whether the file is there, and is not as the study left it."""
        path, entry = self.folder / name, self.files.get(name)
        if not path.is_file() or entry is None:
            return path.exists()
        return entry.content is not None and entry.content != file_digest(path)

    def require_replaceable(self, name: str, overwrite: bool) -> None:
        if not overwrite and self.is_the_users(name):
            raise FloodgateError(
                f"{self.folder / name} has to be made again, but this study did not make the one "
                "that is there. Move it, choose another --out, or pass --overwrite (overwrite=True "
                "in Python) to replace it."
            )

    def begin(self, name: str, made_from: str) -> None:
        self._record(name, _Entry(made_from=made_from))

    def finish(self, name: str, made_from: str) -> None:
        self._record(name, _Entry(made_from=made_from, content=file_digest(self.folder / name)))

    def _record(self, name: str, entry: _Entry) -> None:
        self.files[name] = entry
        write_bytes(self.path, _Stored(files=self.files).model_dump_json(indent=1).encode())
