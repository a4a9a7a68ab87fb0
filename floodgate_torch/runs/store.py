"""Simulator runs, held in memory or read from a file a chunk at a time."""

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
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.reading import PathLike, existing
from floodgate_torch.files.writing import require_new
from floodgate_torch.inputs.column_roles import role_table
from floodgate_torch.inputs.joint import Inputs, describe_difference
from floodgate_torch.runs.design import Blocks, RunDesign
from floodgate_torch.runs.file import Header, create_runs_file, read_header, sole_writer
from floodgate_torch.runs.hdf5 import reading
from floodgate_torch.runs.outputs import OutputSpec, output_specs, with_maps_named

#: A reader takes the first row and the row past the last, and returns their x and y.
Reader = Callable[[int, int], tuple[Array, Array]]


class RunStore:
    """Rows of inputs and outputs, with the distributions that the inputs were drawn from.

    `fg.Runs` adds the ways to make them from a user's data, which need the guards and the readers.

    Attributes:
        inputs: The inputs and their distributions.
        outputs: The outputs' names.
        block_size: The number of consecutive rows that depend on each other; 1 if none do.
        provenance: Where the runs came from.
        notes: What was set aside or recognised when they were read.
        path: The file behind them, if any.
    """

    def __init__(self, header: Header, rows: int, read: Reader, path: Path | None = None) -> None:
        self._header = header
        self._rows = rows
        self._read = read
        self._absolute_path = path and path.absolute()
        self.path = path
        self.inputs: Inputs = header.inputs
        self.outputs: tuple[str, ...] = header.outputs
        self.block_size: int = header.block_size
        self.provenance: dict[str, Any] = header.provenance
        self.notes: tuple[str, ...] = tuple(note.message for note in header.diagnostics)

    @classmethod
    def open(cls, path: PathLike, *, inputs: Inputs | None = None) -> Self:
        """Open a runs file. `inputs` supplies a custom sampler, which the file cannot hold."""
        file = existing(path, "runs file")
        header, finished, capacity = read_header(file)
        if inputs is not None:
            difference = describe_difference(header.inputs, inputs)
            if difference or inputs.names != header.inputs.names:
                reason = difference or "the order differs"
                raise FloodgateError(f"{file} does not match the given inputs: {reason}.")
            header = replace(header, inputs=inputs)
        read = partial(_read_file, file.absolute(), file.stat().st_ino)
        if finished == capacity:
            return cls(header, capacity, read, file)
        rows = finished + header.appended
        unfinished = Code.UNFINISHED(runs=rows, planned=capacity)
        header = replace(header, diagnostics=(*header.diagnostics, unfinished))
        return cls(header, rows, partial(_read_around_gap, read, finished, capacity - rows), file)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a runs file. An existing one is replaced only with `overwrite`."""
        with sole_writer(path):
            require_new(path, overwrite)
            write_runs(self, path)
        if self.path is None or self.path.resolve() == Path(path).resolve():
            saved = RunStore.open(path, inputs=self.inputs)
            if self.path:
                # The file that these runs were read from has just been replaced.
                self._read = saved._read
            self.path = saved.path
            self._absolute_path = saved._absolute_path

    def read(self, start: int = 0, stop: int | None = None) -> tuple[Array, Array]:
        """Return rows `start` to `stop` as float64 arrays, (rows, inputs) and (rows, outputs)."""
        start, stop, _ = slice(start, stop).indices(len(self))
        return self._read(start, stop)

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

    def _summary(self) -> Iterator[tuple[str, str]]:
        blocks = f"in blocks of {self.block_size}" if self.block_size > 1 else "independent"
        yield "Runs", f"{len(self):,}, {blocks}"
        yield "Outputs", ", ".join(self.outputs)
        for key, value in self.provenance.items():
            yield key.capitalize().replace("_", " "), str(value)
        for note in self.notes:
            yield "Note", note


# What follows is for the package itself. It stands outside the class, so that users do not see it.


def as_runs(runs: RunStore | PathLike) -> RunStore:
    """Accept runs, or the path of a runs file."""
    if isinstance(runs, str | Path):
        return RunStore.open(runs)
    if not isinstance(runs, RunStore):
        raise FloodgateError(
            f"Expected fg.Runs, not {type(runs).__name__}. Use fg.Runs.from_arrays(x, y, inputs)."
        )
    return runs


def header_of(runs: RunStore) -> Header:
    """Return everything about the runs but their numbers."""
    return runs._header


def with_header(runs: RunStore, **changes: Any) -> RunStore:
    """Return the same rows under a header with some fields changed."""
    return RunStore(replace(runs._header, **changes), len(runs), runs.read, runs.path)


def with_rows_after(runs: RunStore, read_more: Reader, more: int) -> RunStore:
    """Return the runs followed by so many more rows, under the same header."""

    def read(start: int, stop: int) -> tuple[Array, Array]:
        later = read_more(max(0, start - len(runs)), max(0, stop - len(runs)))
        x, y = map(np.vstack, zip(runs.read(start, stop), later, strict=True))
        return x, y

    return RunStore(runs._header, len(runs) + more, read)


def file_behind(runs: RunStore) -> Path | None:
    """Return a path of the runs' file that holds even if the working folder has changed."""
    return runs._absolute_path


def recognised_design(runs: RunStore) -> RunDesign | None:
    """Return the design, or None if the guards have not yet looked at just these rows."""
    design = runs._header.design
    return design if design and design.rows == len(runs) else None


def design_of(runs: RunStore) -> RunDesign:
    """Return the design. Until the guards have recognised one, only the stored blocks are known."""
    return recognised_design(runs) or RunDesign("blocks", len(runs), Blocks(runs.block_size))


def outputs_of(runs: RunStore, outputs: Sequence[str]) -> list[OutputSpec]:
    """Return the scalars, series and maps that some of the outputs make up."""
    columns = {name: column for column, name in enumerate(runs.outputs)}
    first_rows = cache(lambda: runs.read(0, max(100, 2**18 // len(columns)))[1])

    def sample(names: list[str]) -> Array:
        return first_rows()[:, [columns[name] for name in names]]

    return output_specs(outputs, runs._header.series, sample)


def lasting_diagnostics(runs: RunStore) -> tuple[Diagnostic, ...]:
    """Return the notes that stay true when the file gets more runs."""
    return tuple(note for note in runs._header.diagnostics if not Code.UNFINISHED.matches(note))


def place_of(runs: RunStore) -> str:
    """Name the runs for a message."""
    return str(runs.path or runs.provenance.get("source", "The runs"))


def run_number(runs: RunStore, row: int) -> str:
    """Name a row for a message, by its place in the file and counting from 1."""
    origin = design_of(runs).origin
    stored_row = row if origin is None else origin[row]
    return f"{stored_row + 1:,}"


def roles_text(runs: RunStore) -> str:
    """Say how many runs there are, and what each column was taken for."""
    outputs = with_maps_named(runs.outputs, runs._header.series)
    rows = role_table(runs.inputs.names, outputs, runs._header.diagnostics)
    lines = [f"  {role:<10} {', '.join(filter(None, details))}" for role, *details in rows]
    blocks = f" in blocks of {runs.block_size}" if runs.block_size > 1 else ""
    return "\n".join([f"{len(runs):,} runs{blocks}", *lines])


def chunk_rows(columns: int) -> int:
    """Choose how many rows to handle at once, so that a chunk is a few megabytes."""
    return int(np.clip(2**19 // columns, 64, 2**16))


def chunks(runs: RunStore) -> Iterator[tuple[int, Array, Array]]:
    """Yield all rows in chunks of whole blocks, as (first row, x, y)."""
    size = chunk_rows(len(runs.inputs) + len(runs.outputs))
    for start, stop in design_of(runs).blocks.spans(len(runs), size):
        yield start, *runs.read(start, stop)


def write_runs(runs: RunStore, path: PathLike, room: int = 0) -> None:
    """Write a runs file that can hold at least `room` runs. The caller is its `sole_writer`."""
    size = chunk_rows(len(runs.inputs) + len(runs.outputs))

    def read_between(first: int, stop: int) -> Iterator[tuple[Array, Array]]:
        for start in range(first, stop, size):
            yield runs.read(start, min(start + size, stop))

    first_appended = len(runs) - runs._header.appended
    create_runs_file(
        path,
        runs._header,
        max(room, len(runs)),
        chunks=read_between(0, first_appended),
        appended=read_between(first_appended, len(runs)),
    )


def array_reader(x: Array, y: Array) -> Reader:
    """Return a reader of rows that are held in memory. Unlike a closure, it can be pickled."""
    return partial(_read_arrays, x, y)


def _read_arrays(x: Array, y: Array, start: int, stop: int) -> tuple[Array, Array]:
    return x[start:stop].copy(), y[start:stop].copy()


def _read_file(path: Path, inode: int, start: int, stop: int) -> tuple[Array, Array]:
    # No handle is kept: it could not be pickled, and would keep a writer out.
    if not path.is_file() or path.stat().st_ino != inode:
        raise FloodgateError(f"{path} was replaced or removed after it was opened. Open it again.")
    with reading(path) as file:
        x, y = (np.asarray(file[name][start:stop], dtype=np.float64) for name in "xy")
    return x, y


def _read_around_gap(
    read: Reader, gap_start: int, gap_rows: int, start: int, stop: int
) -> tuple[Array, Array]:
    """Read as if the empty rows of an unfinished simulation were not there."""
    if stop <= gap_start:
        return read(start, stop)
    before = read(min(start, gap_start), gap_start)
    after = read(max(start, gap_start) + gap_rows, stop + gap_rows)
    x, y = map(np.vstack, zip(before, after, strict=True))
    return x, y
