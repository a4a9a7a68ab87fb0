"""The runs file: its header, and writing it. docs/formats.md describes it for users."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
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
from floodgate_torch.diagnostics.catalog import reword, uncoded_diagnostics
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.writing import (
    PathLike,
    replacing,
    require_room,
    require_version,
    writing,
)
from floodgate_torch.inputs.joint import Inputs, inputs_from_stored
from floodgate_torch.runs import hdf5
from floodgate_torch.runs.design import RunDesign
from floodgate_torch.runs.outputs import OutputSpec

KIND = "floodgate-runs"
FORMAT = 1
#: Of the files that this process is filling.
_descriptors: set[int] = set()


@dataclass(frozen=True)
class Header:
    """Everything about a set of runs but the numbers."""

    inputs: Inputs
    outputs: tuple[str, ...]
    block_size: int = 1
    drop_failed: bool = False
    provenance: dict[str, Any] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    #: Those whose axis the source gave.
    series: tuple[OutputSpec, ...] = ()
    design: RunDesign | None = None

    def __post_init__(self) -> None:
        checked_names(self.outputs, "output", limits.CELLS)
        if not isinstance(self.block_size, int) or self.block_size < 1:
            raise FloodgateError(f"The block size must be 1 or more, not {self.block_size!r}.")

    @property
    def appended(self) -> int:
        """How many of the last runs were added by `import --append`."""
        return int(self.provenance.get("appended", 0))

    def to_json(self) -> str:
        content = {
            "law": self.inputs.to_dict(),
            "outputs": self.outputs,
            "block_size": self.block_size,
            "drop_failed": self.drop_failed,
            "provenance": self.provenance,
            "notes": [each.message for each in self.diagnostics],
            "diagnostics": [vars(each) for each in self.diagnostics],
            "design": self.design and self.design.to_plain(),
        }
        series = {"series": [each.to_plain() for each in self.series]} if self.series else {}
        return json.dumps(content | series)


def read_header(path: Path) -> tuple[Header, int, int]:
    """A file's header, its finished first rows, and the rows that it has room for.

    Appended runs fill the end of that room. So they are finished too, and while a simulation is
    unfinished, empty rows lie before them.
    """
    with hdf5.reading(path) as file:
        if str(file.attrs.get("kind")) != KIND:
            raise FloodgateError(
                f"{path} is an HDF5 file, but not a runs file. "
                "Convert it with `floodgate import FILE --x NAME --y NAME`."
            )
        require_version(np.asarray(file.attrs.get("format")).tolist(), FORMAT, path)
        x, y, count = (hdf5.dataset(file, name) for name in ("x", "y", "rows"))
        try:
            content = json.loads(file.attrs["header"])
            header = Header(
                inputs_from_stored(content["law"]),
                tuple(content["outputs"]),
                content["block_size"],
                bool(content["drop_failed"]),
                dict(content["provenance"]),
                tuple(_diagnostics(content)),
                tuple(map(OutputSpec.from_plain, content.get("series", ()))),
                content.get("design")
                and RunDesign.from_plain(content["design"], content["block_size"]),
            )
            rows, room = int(count[0]), len(x)
            shapes = (room, len(header.inputs)), (room, len(header.outputs))
            if (x.shape, y.shape) != shapes or not 0 <= rows <= room:
                raise ValueError("the arrays do not fit the header")
            if header.appended < 0 or (rows < room and rows + header.appended >= room):
                raise ValueError("the appended runs do not fit the arrays")
            if x.dtype.kind != "f" or y.dtype.kind != "f":
                raise ValueError("the arrays do not hold real numbers")
        except (FloodgateError, ValueError, TypeError, LookupError, RecursionError) as error:
            raise FloodgateError(f"{path} is damaged: {error}") from None
    return header, rows, room


def _diagnostics(content: dict[str, Any]) -> list[Diagnostic]:
    if "diagnostics" not in content:
        return uncoded_diagnostics(map(str, content["notes"]))
    stored = TypeAdapter(list[Diagnostic]).validate_python(content["diagnostics"])
    return [reword(each) for each in stored]


class Appender:
    """Adds rows to an open file. The count moves only after the rows are on their way to disk.

    Attributes:
        room, rows: The rows before the appended ones, and how many of them are finished.
    """

    def __init__(self, file: h5py.File, appended: int) -> None:
        self.file, self.x, self.y, self.count = file, file["x"], file["y"], file["rows"]
        self.room = len(self.x) - appended
        self.rows = min(int(self.count[0]), self.room)

    def append(self, x: Array, y: Array) -> None:
        stop = self.rows + len(x)
        self.x[self.rows : stop], self.y[self.rows : stop] = x, y
        self.file.flush()
        self.rows = stop
        self.store_count()

    def store_count(self) -> None:
        """Once no empty row is left, the count includes the appended runs."""
        self.count[0] = self.rows if self.rows < self.room else len(self.x)
        self.file.flush()

    def replace(self, start: int, y: Array) -> None:
        """New outputs for some finished rows."""
        self.y[start : start + len(y)] = y
        self.sync()

    def sync(self) -> None:
        """Wait for the disk, so that the rows outlive a power cut too."""
        self.file.flush()
        os.fsync(self.file.id.get_vfd_handle())


def create(
    path: PathLike,
    header: Header,
    room: int,
    chunks: Iterable[tuple[Array, Array]] = (),
    appended: Iterable[tuple[Array, Array]] = (),
) -> None:
    """Write a file with room for `room` rows, its first and its appended ones, or change nothing.

    The arrays are contiguous and filled with NaN at once. A full disk then shows now, and later
    rows change no HDF5 metadata, so that a kill at any moment leaves a readable file.
    """
    limits.require_at_most(room, limits.RUNS, "runs", path)
    size = 8 * room * (len(header.inputs) + len(header.outputs))
    with replacing(path) as scratch:
        require_room(path, scratch.parent, size)
        # Through a Python file a failed write is a plain OSError, not a broken HDF5 handle.
        with scratch.open("wb+") as stream, h5py.File(stream, "w") as file:
            file.attrs.update(kind=KIND, format=FORMAT, header=header.to_json())
            file["rows"] = np.zeros(1, dtype=np.int64)
            for name, width in (("x", len(header.inputs)), ("y", len(header.outputs))):
                early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                file.create_dataset(name, (room, width), "<f8", fillvalue=np.nan, dcpl=early)
            start = room - header.appended
            for x, y in appended:
                file["x"][start : start + len(x)] = x
                file["y"][start : start + len(x)] = y
                start += len(x)
            appender = Appender(file, header.appended)
            for x, y in chunks:
                appender.append(x, y)
            appender.store_count()


@contextmanager
def appending(path: Path, appended: int = 0) -> Iterator[Appender]:
    """Open a file made by `create`, to fill its remaining room."""
    with writing(path), hdf5.open_for_update(path) as file:
        _descriptors.add(descriptor := file.id.get_vfd_handle())
        try:
            yield Appender(file, appended)
        finally:
            _descriptors.discard(descriptor)


def _disown_files() -> None:
    """A fork, such as a worker of the user's pool, would hold their locks as long as it lives."""
    while _descriptors:
        nothing = os.open(os.devnull, os.O_RDWR)
        os.dup2(nothing, _descriptors.pop(), inheritable=False)
        os.close(nothing)


if os.name == "posix":
    os.register_at_fork(after_in_child=_disown_files)
