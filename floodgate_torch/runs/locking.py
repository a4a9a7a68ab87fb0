"""The one lock that every writer of a runs file takes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from floodgate_torch.files.writing import PathLike, locked, writing


def folder_for(runs_file: Path) -> Path:
    """The work folder beside a runs file. It holds the lock, and a simulation's unfinished work."""
    return runs_file.with_name(f"{runs_file.name}.work")


@contextmanager
def sole_writer(runs_file: PathLike) -> Iterator[None]:
    """Keep every other writer away from a runs file, under whichever link it names the file.

    Take it before reading runs that will be written back, or another writer's could be lost.
    """
    folder = folder_for(Path(os.path.realpath(runs_file)))
    with writing(runs_file):
        folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        with locked(folder / "lock", runs_file):
            yield
    finally:
        with suppress(OSError):
            folder.rmdir()
