"""A solver's case folder, of which each run gets a copy."""

import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import or_example
from floodgate_torch.runs.file import folder_for
from floodgate_torch.simulators.placeholders import has_fields
from floodgate_torch.simulators.templates import ENDINGS, Template

#: With the logs of the very job that runs us, which grow as it goes.
_NEVER_COPIED = re.compile(
    r"\.(git|hg|svn|ipynb_checkpoints|DS_Store)|__pycache__|(nohup|slurm-[\d_]+)\.out"
)
#: Code has braces of its own, and an editor's backup is no part of the case.
_NO_TEMPLATES = (".py", ".ipynb", ".awk", ".pl", ".r", ".tcl", ".md", ".tex", ".bak", ".orig")
_SEARCHED_BYTES = 2**22


@dataclass(frozen=True)
class CaseFolder:
    """All names are paths within it.

    Attributes:
        links: Name -> where it points. A link to something outside is shared by all runs.
    """

    path: Path
    folders: tuple[str, ...]
    files: tuple[str, ...]
    links: dict[str, str]

    @classmethod
    def read(cls, given: str, out: Path) -> "CaseFolder":
        """Without the runs file `out`, its work folder, or a folder in it that holds them."""
        path, out = or_example(Path(given)).resolve(), out.resolve()
        if not path.is_dir():
            raise FloodgateError(f"{given}: no such folder.")
        ours = {out, folder_for(out), *(each for each in out.parents if path in each.parents)}
        folders, files, links = [], [], {}
        for entry in _entries(path, ours):
            name = str(entry.relative_to(path))
            if entry.is_symlink():
                target = Path(os.path.realpath(entry))
                inside = target.is_relative_to(path)
                links[name] = os.path.relpath(target, entry.parent) if inside else str(target)
            elif entry.is_dir():
                folders.append(name)
            elif entry.is_file():
                files.append(name)
        return cls(path, tuple(folders), tuple(files), links)

    def name_of(self, word: str) -> str | None:
        """Of a path from here, or from within the folder."""
        if not word:
            return None
        name = os.path.normpath(word)
        if name in (*self.files, *self.links, *self.folders):
            return name
        with suppress(OSError, ValueError):
            whole = Path(os.path.abspath(or_example(Path(word))))
            for path in (whole.parent.resolve() / whole.name, whole.resolve()):
                if path.is_relative_to(self.path) and (os.sep in name or path.exists()):
                    return str(path.relative_to(self.path))
        return None

    def templates(self, inputs: Collection[str], but: Collection[str]) -> Iterator[Template]:
        """The files that are named as templates, or that hold an input's field."""
        for name in (*self.files, *(n for n, to in self.links.items() if os.path.isabs(to))):
            path = self.path / name
            if name in but or not path.is_file() or name.endswith("~"):
                continue
            if path.suffix in ENDINGS:
                yield Template.read(path, name)
            elif path.suffix.lower() not in _NO_TEMPLATES and path.stat().st_size < _SEARCHED_BYTES:
                with suppress(FloodgateError):
                    if has_fields((found := Template.read(path, name)).text, inputs):
                        yield found

    def without(self, names: Collection[str]) -> "CaseFolder":
        """These are written anew in each run, and so must not come from the original."""
        gone = set(names)
        for name in names:
            real = Path(os.path.realpath((self.path / name).parent))
            if not real.is_relative_to(self.path):
                raise FloodgateError(
                    f"{self.path / name} lies behind a link to {real}, where runs would overwrite "
                    "each other. Put a folder in place of the link."
                )
            gone.add(str(real.relative_to(self.path) / Path(name).name))
            if name in self.links and not os.path.isabs(self.links[name]):
                gone.add(os.path.normpath(Path(name).parent / self.links[name]))
        links = {name: to for name, to in self.links.items() if name not in names}
        links |= {name: to for name, to in self.links.items() if not os.path.isabs(to)}
        return replace(self, files=tuple(n for n in self.files if n not in gone), links=links)

    def copy_to(self, folder: Path) -> None:
        for name in self.folders:
            (folder / name).mkdir()
        for name in self.files:
            shutil.copy2(self.path / name, folder / name)
            (folder / name).chmod((folder / name).stat().st_mode | 0o200)
        for name, target in self.links.items():
            (folder / name).symlink_to(target)


def _is_our_log(path: Path) -> bool:
    with suppress(OSError):
        return any(os.path.samestat(path.stat(), os.fstat(stream)) for stream in (1, 2))
    return False


def _entries(folder: Path, but: Collection[Path]) -> Iterator[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise FloodgateError(f"Cannot read {folder}: {error.strerror}.") from None
    for entry in entries:
        if entry not in but and not _NEVER_COPIED.fullmatch(entry.name) and not _is_our_log(entry):
            yield entry
            if entry.is_dir() and not entry.is_symlink():
                yield from _entries(entry, but)
