"""Read, write and lock a runs file. docs/formats.md describes its layout for users.

The arrays `x` and `y` have a fixed number of rows, the file's capacity. A simulation fills them
from the top, and `rows` counts those that are finished. Runs from `import --append` stand at the
very end, so empty rows lie before them while a simulation is unfinished.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pydantic import TypeAdapter

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import reword
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.reading import PathLike, require_version
from floodgate_torch.files.writing import locked, replacing, require_room, writing
from floodgate_torch.inputs.joint import Inputs, inputs_from_stored
from floodgate_torch.migrations import migrate_runs_header
from floodgate_torch.runs.design import RunDesign
from floodgate_torch.runs.hdf5 import dataset, open_for_update, reading
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.runs.pair_batch import PairBatch
from floodgate_torch.runs.user_columns import UserColumn

KIND = "floodgate-runs"
FORMAT = 1
#: The descriptors of the files that this process is filling.
_open_descriptors: set[int] = set()


@dataclass(frozen=True)
class Header:
    """Everything about a set of runs but the numbers.

    Attributes:
        drop_failed: Whether the user agreed to go on without the runs that failed.
        series: The series and maps whose axes the source gave.
        design: The design that the guards recognised, if they have looked.
        logged_columns: The columns that `--log` replaced, each by the output `log(NAME)`.
        user_columns: How the user's table set out a run's inputs, unless just by their names.
        pairs: Guided pairs. Their new runs were chosen, and so are none of the rows.
    """

    inputs: Inputs
    outputs: tuple[str, ...]
    block_size: int = 1
    drop_failed: bool = False
    provenance: dict[str, Any] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    series: tuple[OutputSpec, ...] = ()
    design: RunDesign | None = None
    logged_columns: tuple[str, ...] = ()
    user_columns: tuple[UserColumn, ...] = ()
    pairs: tuple[PairBatch, ...] = ()

    def __post_init__(self) -> None:
        checked_names(self.outputs, "output", limits.CELLS)
        if not isinstance(self.block_size, int) or self.block_size < 1:
            raise FloodgateError(f"The block size must be 1 or more, not {self.block_size!r}.")

    @property
    def appended(self) -> int:
        """Count the last runs, which `import --append` added."""
        return int(self.provenance.get("appended", 0))

    def to_json(self) -> str:
        """Return the text that the file stores."""
        stored: dict[str, Any] = {
            "law": self.inputs.to_dict(),
            "outputs": self.outputs,
            "block_size": self.block_size,
            "drop_failed": self.drop_failed,
            "provenance": self.provenance,
            "notes": [note.message for note in self.diagnostics],
            "diagnostics": [vars(note) for note in self.diagnostics],
            "design": self.design and self.design.to_plain(),
        }
        if self.series:
            stored["series"] = [spec.to_plain() for spec in self.series]
        if self.logged_columns:
            stored["log"] = self.logged_columns
        if self.user_columns:
            stored["columns"] = [column.model_dump() for column in self.user_columns]
        if self.pairs:
            stored["pairs"] = [batch.to_plain() for batch in self.pairs]
        return json.dumps(stored)

    @classmethod
    def from_json(cls, text: str) -> "Header":
        """Restore the header that this release or an earlier one stored."""
        stored = migrate_runs_header(json.loads(text))
        diagnostics = TypeAdapter(list[Diagnostic]).validate_python(stored["diagnostics"])
        design = stored.get("design")
        return cls(
            inputs=inputs_from_stored(stored["law"]),
            outputs=tuple(stored["outputs"]),
            block_size=stored["block_size"],
            drop_failed=bool(stored["drop_failed"]),
            provenance=dict(stored["provenance"]),
            diagnostics=tuple(map(reword, diagnostics)),
            series=tuple(map(OutputSpec.from_plain, stored.get("series", ()))),
            design=RunDesign.from_plain(design, stored["block_size"]) if design else None,
            logged_columns=tuple(map(str, stored["log"])),
            user_columns=tuple(map(UserColumn.model_validate, stored.get("columns", ()))),
            pairs=tuple(
                PairBatch.from_plain(batch, len(stored["law"]["inputs"]), len(stored["outputs"]))
                for batch in stored.get("pairs", ())
            ),
        )


def read_header(path: Path) -> tuple[Header, int, int]:
    """Return a file's header, the number of finished rows at its top, and its capacity."""
    with reading(path) as file:
        if str(file.attrs.get("kind")) != KIND:
            raise FloodgateError(
                f"{path} is an HDF5 file, but not a runs file. "
                "Convert it with `floodgate import FILE --x NAME --y NAME`."
            )
        require_version(np.asarray(file.attrs.get("format")).tolist(), FORMAT, path)
        x, y, count = (dataset(file, name) for name in ("x", "y", "rows"))
        try:
            header = Header.from_json(file.attrs["header"])
            finished = int(count[0])
            capacity = len(x)
            shapes = (capacity, len(header.inputs)), (capacity, len(header.outputs))
            if (x.shape, y.shape) != shapes or not 0 <= finished <= capacity:
                raise ValueError("the arrays do not fit the header")
            if header.appended < 0 or finished < capacity <= finished + header.appended:
                raise ValueError("the appended runs do not fit the arrays")
            if x.dtype.kind != "f" or y.dtype.kind != "f":
                raise ValueError("the arrays do not hold real numbers")
        except (FloodgateError, ValueError, TypeError, LookupError, RecursionError) as error:
            raise FloodgateError(
                f"{path} is damaged ({error}). Copy it or make it again."
            ) from None
    return header, finished, capacity


class Appender:
    """Adds rows to an open file. The count moves only after the rows are on their way to disk.

    Attributes:
        room: The number of rows before the appended runs.
        rows: How many of those are finished.
    """

    def __init__(self, file: h5py.File, appended: int) -> None:
        self.file = file
        self.x = file["x"]
        self.y = file["y"]
        self.count = file["rows"]
        self.room = len(self.x) - appended
        self.rows = min(int(self.count[0]), self.room)

    def append(self, x: Array, y: Array) -> None:
        """Write the next finished runs."""
        stop = self.rows + len(x)
        self.x[self.rows : stop] = x
        self.y[self.rows : stop] = y
        self.file.flush()
        self.rows = stop
        self.store_count()

    def store_count(self) -> None:
        """Write the count. Once no empty row is left, it includes the appended runs."""
        self.count[0] = self.rows if self.rows < self.room else len(self.x)
        self.file.flush()

    def replace(self, start: int, y: Array) -> None:
        """Give some finished rows new outputs."""
        self.y[start : start + len(y)] = y
        self.sync()

    def sync(self) -> None:
        """Wait for the disk, so that the rows outlive a power cut too."""
        self.file.flush()
        os.fsync(self.file.id.get_vfd_handle())


def create_runs_file(
    path: PathLike,
    header: Header,
    room: int,
    chunks: Iterable[tuple[Array, Array]] = (),
    appended: Iterable[tuple[Array, Array]] = (),
) -> None:
    """Write a whole file with a capacity of `room` rows, or change nothing.

    The arrays are contiguous and filled with NaN at once. A full disk then shows now, and later
    rows change no HDF5 metadata, so that a kill at any moment leaves a readable file.

    Args:
        chunks: The x and y of the rows at the top.
        appended: The x and y of the `header.appended` rows at the end.
    """
    limits.require_at_most(room, limits.RUNS, "runs", path)
    widths = {"x": len(header.inputs), "y": len(header.outputs)}
    with replacing(path) as scratch:
        require_room(path, scratch.parent, 8 * room * sum(widths.values()))
        # Through a Python file a failed write is a plain OSError, not a broken HDF5 handle.
        with scratch.open("wb+") as stream, h5py.File(stream, "w") as file:
            file.attrs.update(kind=KIND, format=FORMAT, header=header.to_json())
            file["rows"] = np.zeros(1, dtype=np.int64)
            for name, width in widths.items():
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                file.create_dataset(name, (room, width), "<f8", fillvalue=np.nan, dcpl=early)
            start = room - header.appended
            for x, y in appended:
                rows = slice(start, start + len(x))
                file["x"][rows] = x
                file["y"][rows] = y
                start = rows.stop
            appender = Appender(file, header.appended)
            for x, y in chunks:
                appender.append(x, y)
            appender.store_count()


@contextmanager
def appending(path: Path, appended: int = 0) -> Iterator[Appender]:
    """Open a runs file to fill its empty rows."""
    with writing(path), open_for_update(path) as file:
        descriptor = file.id.get_vfd_handle()
        _open_descriptors.add(descriptor)
        try:
            yield Appender(file, appended)
        finally:
            _open_descriptors.discard(descriptor)


def _release_inherited_files() -> None:
    """Let go of the files in a fork, such as a worker of a user's pool, that would lock them."""
    while _open_descriptors:
        nothing = os.open(os.devnull, os.O_RDWR)
        os.dup2(nothing, _open_descriptors.pop(), inheritable=False)
        os.close(nothing)


if os.name == "posix":
    os.register_at_fork(after_in_child=_release_inherited_files)


def folder_for(runs_file: Path) -> Path:
    """Return the work folder beside a file. It holds the lock, and unfinished simulations."""
    return runs_file.with_name(f"{runs_file.name}.work")


@contextmanager
def sole_writer(path: PathLike) -> Iterator[None]:
    """Keep every other writer away from a runs file or a checkpoint, under any of its links.

    Take this lock before reading runs that will be written back, or another writer's could be lost.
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
