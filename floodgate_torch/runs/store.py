"""Simulator runs, held in memory or read lazily from a file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from html import escape
from pathlib import Path
from typing import Any, Self

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.writing import PathLike, existing, require_new
from floodgate_torch.inputs.column_roles import role_table
from floodgate_torch.inputs.joint import Inputs, describe_difference
from floodgate_torch.runs import hdf5, layout
from floodgate_torch.runs.design import Blocks, RunDesign
from floodgate_torch.runs.layout import Header
from floodgate_torch.runs.locking import sole_writer
from floodgate_torch.runs.outputs import OutputSpec, output_specs, with_maps_named

#: From the first row and the row past the last to x and y.
Reader = Callable[[int, int], tuple[Array, Array]]


def chunk_rows(columns: int) -> int:
    """Rows to handle at once, so that a chunk is a few megabytes whatever its width."""
    return int(np.clip(2**19 // columns, 64, 2**16))


class RunStore:
    """Rows of inputs and outputs, with the distributions that the inputs were drawn from.

    Attributes:
        inputs: The inputs and their law.
        outputs: The outputs' names.
        block_size: Consecutive rows that depend on each other; 1 for independent runs.
        provenance: Where the runs came from.
        notes: What was set aside or recognised when they were read.
        path: The file behind them, if any.
    """

    def __init__(
        self,
        header: Header,
        rows: int,
        read: Reader,
        path: Path | None = None,
    ) -> None:
        self._header, self._rows, self._read, self.path = header, rows, read, path
        self._absolute_path = path and path.absolute()
        self.inputs: Inputs = header.inputs
        self.outputs: tuple[str, ...] = header.outputs
        self.block_size: int = header.block_size
        self.provenance: dict[str, Any] = header.provenance
        self.notes: tuple[str, ...] = tuple(each.message for each in header.diagnostics)

    @classmethod
    def open(cls, path: PathLike, *, inputs: Inputs | None = None) -> Self:
        """Open a runs file. `inputs` supplies a custom sampler, which the file cannot hold."""
        file = existing(path, "runs file")
        header, rows, room = layout.read_header(file)
        if inputs is not None:
            difference = describe_difference(header.inputs, inputs)
            if difference or inputs.names != header.inputs.names:
                reason = difference or "the order differs"
                raise FloodgateError(f"{file} does not match the given inputs: {reason}.")
            header = replace(header, inputs=inputs)
        read = partial(_slice_file, file.absolute(), file.stat().st_ino)
        if rows == room:
            return cls(header, rows, read, file)
        finished = rows + header.appended
        unfinished = Code.UNFINISHED(runs=finished, planned=room)
        header = replace(header, diagnostics=(*header.diagnostics, unfinished))
        return cls(header, finished, partial(_skipping, read, rows, room - finished), file)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a runs file. An existing one is replaced only with `overwrite`."""
        with sole_writer(path):
            require_new(path, overwrite)
            write_runs(self, path)
        if self.path is None or self.path.resolve() == Path(path).resolve():
            saved = RunStore.open(path, inputs=self.inputs)
            self.path, self._read = saved.path, saved._read if self.path else self._read
            self._absolute_path = saved._absolute_path

    def read(self, start: int = 0, stop: int | None = None) -> tuple[Array, Array]:
        """Rows `start` to `stop`, as float64 arrays (rows, inputs) and (rows, outputs)."""
        return self._read(*slice(start, stop).indices(len(self))[:2])

    def __len__(self) -> int:
        return self._rows

    def __repr__(self) -> str:
        lines = [f"{key}: {value}" for key, value in self._summary()]
        return "\n".join([*lines, repr(self.inputs)])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(key)}</th><td>{escape(value)}</td></tr>"
            for key, value in self._summary()
        )
        table = f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'
        return table + self.inputs._repr_html_()

    def _summary(self) -> list[tuple[str, str]]:
        blocks = f"in blocks of {self.block_size}" if self.block_size > 1 else "independent"
        return [
            ("Runs", f"{len(self):,}, {blocks}"),
            ("Outputs", ", ".join(self.outputs)),
            *((key.capitalize().replace("_", " "), str(v)) for key, v in self.provenance.items()),
            *(("Note", note) for note in self.notes),
        ]


def header_of(runs: RunStore) -> Header:
    """The header, for the package's own use."""
    return runs._header


def file_behind(runs: RunStore) -> Path | None:
    """The path of their file, which holds even if the working folder has changed since."""
    return runs._absolute_path


def write_runs(runs: RunStore, path: PathLike, room: int = 0) -> None:
    """Write a runs file with room for at least `room` runs. The caller is its `sole_writer`."""
    header = header_of(runs)
    size = chunk_rows(len(runs.inputs) + len(runs.outputs))

    def rows(start: int, stop: int) -> Iterator[tuple[Array, Array]]:
        return (runs.read(at, min(at + size, stop)) for at in range(start, stop, size))

    first_appended = len(runs) - header.appended
    parts = rows(0, first_appended), rows(first_appended, len(runs))
    layout.create(path, header, max(room, len(runs)), *parts)


def with_header(runs: RunStore, **changes: Any) -> RunStore:
    """The same rows under a changed header."""
    return RunStore(replace(header_of(runs), **changes), len(runs), runs.read, runs.path)


def place_of(runs: RunStore) -> str:
    """How a message names these runs."""
    return str(runs.path or runs.provenance.get("source", "The runs"))


def as_runs(runs: RunStore | PathLike) -> RunStore:
    """Accept runs, or the path of a runs file."""
    if isinstance(runs, str | Path):
        return RunStore.open(runs)
    if not isinstance(runs, RunStore):
        raise FloodgateError(
            f"Expected fg.Runs, not {type(runs).__name__}. Use fg.Runs.from_arrays(x, y, inputs)."
        )
    return runs


def found_design(runs: RunStore) -> RunDesign | None:
    """None until the guards have looked at just these rows."""
    design = header_of(runs).design
    return design if design and design.rows == len(runs) else None


def design_of(runs: RunStore) -> RunDesign:
    """Until it has been found, only the stored blocks are known."""
    return found_design(runs) or RunDesign("blocks", len(runs), Blocks(runs.block_size))


def outputs_of(runs: RunStore, outputs: Sequence[str]) -> list[OutputSpec]:
    """The quantities that some of the outputs make up."""
    place = {name: at for at, name in enumerate(runs.outputs)}
    head = cache(lambda: runs.read(0, max(100, 2**18 // len(place)))[1])
    return output_specs(
        outputs, header_of(runs).series, lambda names: head()[:, [place[n] for n in names]]
    )


def run_number(runs: RunStore, row: int) -> str:
    """How a message names a row: by its place in the file, counting from 1."""
    origin = design_of(runs).origin
    return f"{(row if origin is None else origin[row]) + 1:,}"


def chunks(runs: RunStore) -> Iterator[tuple[int, Array, Array]]:
    """All rows in whole blocks, as (first row, x, y)."""
    most = chunk_rows(len(runs.inputs) + len(runs.outputs))
    for start, stop in design_of(runs).blocks.spans(len(runs), most):
        yield start, *runs.read(start, stop)


def array_reader(x: Array, y: Array) -> Reader:
    """Reads rows that are held in memory."""
    return partial(_slice_arrays, x, y)


def _slice_arrays(x: Array, y: Array, start: int, stop: int) -> tuple[Array, Array]:
    return x[start:stop].copy(), y[start:stop].copy()


def _skipping(read: Reader, first: int, count: int, start: int, stop: int) -> tuple[Array, Array]:
    """Read as if the `count` empty rows from `first` on were not there."""
    if stop <= first:
        return read(start, stop)
    before = read(min(start, first), first)
    after = read(max(start, first) + count, stop + count)
    return np.vstack([before[0], after[0]]), np.vstack([before[1], after[1]])


def _slice_file(path: Path, inode: int, start: int, stop: int) -> tuple[Array, Array]:
    # No handle is kept: it could not be pickled, and would keep a writer out.
    if not path.is_file() or path.stat().st_ino != inode:
        raise FloodgateError(f"{path} was replaced or removed after it was opened. Open it again.")
    with hdf5.reading(path) as file:
        x, y = (np.asarray(file[name][start:stop], dtype=np.float64) for name in "xy")
    return x, y


def roles_text(runs: RunStore) -> str:
    """How many runs there are, and what each column is."""
    header = header_of(runs)
    rows = role_table(
        runs.inputs.names, with_maps_named(runs.outputs, header.series), header.diagnostics
    )
    lines = (f"  {role:<10} {', '.join(filter(None, rest))}" for role, *rest in rows)
    blocks = f" in blocks of {runs.block_size}" if runs.block_size > 1 else ""
    return "\n".join([f"{len(runs):,} runs{blocks}", *lines])
