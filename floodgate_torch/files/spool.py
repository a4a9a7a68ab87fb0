"""A temporary store for rows of numbers, which keeps memory constant however many there are."""

import math
import tempfile
from contextlib import suppress

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import writing


class Spool:
    """Float64 rows, in memory while they are few and in a nameless file in `folder` after that."""

    def __init__(self, columns: int, folder: PathLike | None = None) -> None:
        self.folder = str(folder or tempfile.gettempdir())
        self.file = tempfile.SpooledTemporaryFile(2**21, dir=self.folder)  # noqa: SIM115
        self.columns = columns
        self.rows = 0

    def append(self, values: Array) -> None:
        """Add rows, (rows, columns), at the end."""
        with writing(self.folder):
            self.file.seek(0, 2)
            self.file.write(np.ascontiguousarray(values).data)
            self.file.flush()
        self.rows += len(values)

    def read(self, start: int, stop: int) -> Array:
        """Return the rows from `start` up to `stop`, as a read-only array."""
        self.file.seek(8 * self.columns * start)
        content = self.file.read(8 * self.columns * max(0, min(stop, self.rows) - start))
        return np.frombuffer(content).reshape(-1, self.columns)

    def sample(self, rows: int, rng: np.random.Generator) -> Array:
        """Return all rows if there are at most `rows`, or else short stretches from all over."""
        if self.rows <= rows:
            return self.read(0, self.rows).copy()
        length = max(1, rows // 1024)
        stretches = math.ceil(self.rows / length)
        starts = length * np.sort(rng.choice(stretches, rows // length, replace=False))
        return np.concatenate([self.read(start, start + length) for start in starts])

    def narrowed(self, columns: list[int]) -> "Spool":
        """Copy some columns to a new spool, and close this one."""
        narrow = Spool(len(columns), self.folder)
        step = max(1, 2**19 // self.columns)
        for start in range(0, self.rows, step):
            narrow.append(self.read(start, start + step)[:, columns])
        self.close()
        return narrow

    def close(self) -> None:
        # After a failed write, closing tries that write again.
        with suppress(OSError):
            self.file.close()
