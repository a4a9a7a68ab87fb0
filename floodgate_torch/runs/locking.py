"""The one lock that every writer of a runs file takes, and every command that fits a checkpoint."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from floodgate_torch.files.writing import PathLike, locked, writing


def folder_for(runs_file: Path) -> Path:
    """The work folder beside a runs file. It holds the lock, and a simulation's unfinished work."""
    return runs_file.with_name(f"{runs_file.name}.work")


@contextmanager
def sole_writer(path: PathLike) -> Iterator[None]:
    """Keep every other writer away from a file, under whichever link it names the file.

    Take it before reading runs that will be written back, or another writer's could be lost.
    """
    folder = folder_for(Path(os.path.realpath(path)))
    with writing(path):
        folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        with locked(folder / "lock", path):
            yield
    finally:
        with suppress(OSError):
            folder.rmdir()
