"""Record what a result's files held when they were written, and what each figure shows.

The record tells an edited file from a current one, and lets the next result keep the figures that
it shares with this one. Without the record, every file is written again.
"""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationError

from floodgate_torch.report.painters import FigureFiles
from floodgate_torch.report.wording import MAKER

DIGESTS = "digests.json"


def _content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


class Digests(BaseModel):
    """The content of `digests.json`.

    Attributes:
        files: The hash of each file's content, by its name.
        scenes: The hash of what each figure shows, by the name of its files without their suffix.
    """

    made_by: str = MAKER
    files: dict[str, str] = {}
    scenes: dict[str, str] = {}

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Read a folder's record. One that is missing or damaged is empty."""
        try:
            return cls.model_validate_json((folder / DIGESTS).read_bytes())
        except (OSError, ValidationError):
            return cls()

    @classmethod
    def of(cls, files: Mapping[str, bytes], scenes: Mapping[str, str]) -> Self:
        hashes = {name: _content_digest(files[name]) for name in sorted(files)}
        return cls(files=hashes, scenes=dict(scenes))

    def is_current(self, path: Path) -> bool:
        """Say whether a file is there, and is just as it was written."""
        return path.is_file() and self.files.get(path.name) == _content_digest(path.read_bytes())

    def figures_in(self, folder: Path, names: list[str]) -> dict[str, FigureFiles]:
        """Read those of some files that are figures and are current, by the hash of their scene."""
        figures: dict[str, FigureFiles] = defaultdict(dict)
        for path in (folder / name for name in names):
            if path.stem in self.scenes and path.suffix != ".csv" and self.is_current(path):
                figures[self.scenes[path.stem]][path.suffix[1:]] = path.read_bytes()
        return figures
