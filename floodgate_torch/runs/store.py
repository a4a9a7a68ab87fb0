"""Simulator runs, held in memory or read lazily from a file."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, existing, require_new
from floodgate_torch.inputs.joint import Inputs, as_inputs, law_difference
from floodgate_torch.names import checked_names, default_outputs, positions
from floodgate_torch.runs import hdf5, layout, pairing
from floodgate_torch.runs.layout import Header
from floodgate_torch.runs.validity import Failures, require_support
from floodgate_torch.seeds import Array


def chunk_rows(columns: int) -> int:
    """Rows to handle at once, so that a chunk is a few megabytes whatever its width."""
    return int(np.clip(2**19 // columns, 64, 2**16))


class Runs:
    """Rows of inputs and outputs, with the law that the inputs were drawn from.

    Make them with `from_arrays`, `from_frame` or `open`.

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
        read: Callable[[int, int], tuple[Array, Array]],
        path: Path | None = None,
    ) -> None:
        self._header, self._rows, self._read, self.path = header, rows, read, path
        self.inputs: Inputs = header.inputs
        self.outputs: tuple[str, ...] = header.outputs
        self.block_size: int = header.block_size
        self.provenance: dict[str, Any] = header.provenance
        self.notes: tuple[str, ...] = header.notes

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        y: Any,
        inputs: Any,
        *,
        outputs: Sequence[str] | None = None,
        block_size: int | None = None,
        drop_failed: bool = False,
    ) -> "Runs":
        """Runs from arrays in memory.

        Args:
            x: (rows, inputs), in the order of `inputs`. A frame's columns are matched by name.
            y: (rows,) or (rows, outputs).
            inputs: An `Inputs`, anything that `Inputs.from_dict` takes, or a file of laws.
            outputs: Names for the columns of `y`.
            block_size: Consecutive rows that depend on each other. Paired designs are
                recognised without it.
            drop_failed: Go on without the runs that hold NaN or infinity.
        """
        law = as_inputs(inputs)
        if hasattr(x, "columns"):
            x = x.iloc[:, positions(law.names, list(map(str, x.columns)), "column of x:")]
        if outputs is None and hasattr(y, "columns"):
            outputs = list(y.columns)
        xs, ys = _numbers(_coded(x, law), "x"), _numbers(y, "y")
        if xs.shape[1] != len(law) or len(xs) != len(ys) or not len(xs):
            raise FloodgateError(
                f"x must be (rows, {len(law)}) and y (rows,) or (rows, outputs), with the same "
                f"rows and at least one, but they are {xs.shape} and {ys.shape}."
            )
        named = default_outputs(ys.shape[1]) if outputs is None else outputs
        names = checked_names(named, "output", limits.OUTPUTS)
        if len(names) != ys.shape[1]:
            raise FloodgateError(f"y has {ys.shape[1]} columns, but {len(names)} names are given.")
        require_support(law, xs, lambda row: f"x, row {row} (counting from 0)")
        failures = Failures((*law.names, *names))
        failures.add(np.hstack([xs, ys]), lambda row: f"row {row}, counting from 0")
        failures.require_none("The arrays", allowed=drop_failed)
        size, notes = pairing.settle_block_size(law, xs[: pairing.HEAD], len(xs), block_size)
        header = Header(law, names, size, drop_failed, {"source": "arrays"}, notes)
        return cls(header, len(xs), partial(_slice_arrays, xs, ys))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        inputs: Any,
        *,
        outputs: Sequence[str] | None = None,
        block_size: int | None = None,
        drop_failed: bool = False,
    ) -> "Runs":
        """Runs from a pandas frame, read by the rules of `floodgate import`.

        Columns are matched by name. Without `outputs`, the other numeric columns that vary
        are the outputs.
        """
        from floodgate_torch.runs.importing import ImportOptions, frame_arrays

        options = ImportOptions(outputs=outputs, block_size=block_size, drop_failed=drop_failed)
        header, x, y = frame_arrays(frame, as_inputs(inputs), options)
        return cls(header, len(x), partial(_slice_arrays, x, y))

    @classmethod
    def open(cls, path: PathLike, *, inputs: Inputs | None = None) -> "Runs":
        """Open a runs file. `inputs` supplies a custom sampler, which the file cannot hold."""
        file = existing(path, "runs file")
        header, rows, room = layout.read_header(file)
        if inputs is not None:
            difference = law_difference(header.inputs, inputs)
            if difference or inputs.names != header.inputs.names:
                reason = difference or "the order differs"
                raise FloodgateError(f"{file} does not match the given inputs: {reason}.")
            header = replace(header, inputs=inputs)
        if rows < room:
            unfinished = f"Only {rows:,} of the {room:,} planned runs are finished."
            header = replace(header, notes=(*header.notes, unfinished))
        return cls(header, rows, partial(_slice_file, file.absolute(), file.stat().st_ino), file)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a runs file. An existing one is replaced only with `overwrite`."""
        require_new(path, overwrite)
        layout.create(path, self._header, len(self), ((x, y) for _, x, y in chunks(self)))
        if self.path is None or self.path.resolve() == Path(path).resolve():
            saved = Runs.open(path, inputs=self.inputs)
            self.path, self._read = saved.path, saved._read if self.path else self._read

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


def header_of(runs: Runs) -> Header:
    """The header, for the package's own use."""
    return runs._header


def as_runs(runs: Runs | PathLike) -> Runs:
    """Accept runs, or the path of a runs file."""
    if isinstance(runs, str | Path):
        return Runs.open(runs)
    if not isinstance(runs, Runs):
        raise FloodgateError(
            f"Expected fg.Runs, not {type(runs).__name__}. Use fg.Runs.from_arrays(x, y, inputs)."
        )
    return runs


def whole_blocks(runs: Runs, rows: int | None = None) -> int:
    """A chunk size near `rows` that splits no block."""
    rows = rows or chunk_rows(len(runs.inputs) + len(runs.outputs))
    return max(1, rows // runs.block_size) * runs.block_size


def chunks(runs: Runs) -> Iterator[tuple[int, Array, Array]]:
    """All rows in whole blocks, as (first row, x, y)."""
    size = whole_blocks(runs)
    for start in range(0, len(runs), size):
        yield start, *runs.read(start, start + size)


def _slice_arrays(x: Array, y: Array, start: int, stop: int) -> tuple[Array, Array]:
    return x[start:stop].copy(), y[start:stop].copy()


def _slice_file(path: Path, inode: int, start: int, stop: int) -> tuple[Array, Array]:
    # No handle is kept: it could not be pickled, and would keep a writer out.
    if not path.is_file() or path.stat().st_ino != inode:
        raise FloodgateError(f"{path} was replaced or removed after it was opened. Open it again.")
    with hdf5.reading(path) as file:
        x, y = (np.asarray(file[name][start:stop], dtype=np.float64) for name in "xy")
    return x, y


def _coded(x: Any, inputs: Inputs) -> Any:
    """Replace labels by their positions."""
    if not any(law.labels for law in inputs.marginals):
        return x
    cells = np.array(x, dtype=object)
    if cells.ndim == 2 and cells.shape[1] == len(inputs):
        for column, (name, law) in enumerate(zip(inputs.names, inputs.marginals, strict=True)):
            texts = [row for row, cell in enumerate(cells[:, column]) if isinstance(cell, str)]
            if law.labels and texts:
                kind = f'label of "{name}":'
                cells[texts, column] = positions(cells[texts, column], law.labels, kind)
    return cells


def _numbers(values: Any, name: str) -> Array:
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu().numpy()
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise FloodgateError(f"{name} must hold real numbers: {error}.") from None
    if array.ndim not in (1, 2):
        raise FloodgateError(f"{name} must have one or two axes, but has shape {array.shape}.")
    return np.ascontiguousarray(array[:, None] if array.ndim == 1 else array)
