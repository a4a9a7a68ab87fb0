"""Presenting the chosen arrays of a file as tables, with a row for each run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import label_positions, normalize_name
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.column_roles import Role
from floodgate_torch.readers.array_choice import (
    AxisNames,
    choose_arrays,
    input_names,
    names_the_runs,
    output_names,
    possible_names,
)
from floodgate_torch.readers.arrays import Container, StoredArray, array_place, last_part
from floodgate_torch.readers.maps import MapReader, axis_positions, axis_units
from floodgate_torch.readers.table import Axis, Piece, ReadOptions, Table, sliced

#: Names of arrays that say nothing of what they hold.
_GENERIC_NAMES = ("y", "outputs", "output", "functions", "responses", "results")


def container_tables(container: Container, options: ReadOptions, place: object) -> list[Table]:
    """Choose the arrays of a file that hold the runs, and make their tables."""
    x, y = choose_arrays(container, options, place)
    maker = _TableMaker(container, options, place)
    if y:
        tables = [maker.inputs_table(name, "x", is_alone=len(x) == 1) for name in x]
        tables += [maker.outputs_table(name, is_alone=len(y) == 1) for name in y]
    else:
        tables = maker.tables_without_roles(x)
    unused = [
        name
        for name, array in container.items()
        if array.kind == "numbers" and len(array.shape) > 1 and maker.run_axis in array.axes
        if name not in x + y
    ]
    if unused and maker.run_axis and not (options.outputs or options.y):
        tables[0].notes.append(Code.ARRAYS_UNUSED(names=unused, outputs=unused[:1]))
    # The coordinate of the runs is their key.
    keys = container.get(maker.run_axis)
    index = None
    if keys and keys.shape == (maker.runs,) and maker.runs <= limits.TABLE_CELLS:
        index = cache(lambda: _as_column(keys.read(), place).tolist())
    return [replace(table, container=maker, chosen=True, index=index) for table in tables]


def array_table(
    array: StoredArray, place: str, name: str | None = None, role: Literal["x", "y"] | None = None
) -> Table:
    """Make the table of an array with its runs first. Further axes are flattened into columns."""
    if array.refusal:
        raise FloodgateError(array.refusal)
    if not array.shape or not array.size:
        raise FloodgateError(f"{place} has the shape {array.shape}, so it holds no runs.")
    if len(array.shape) == 2 and array.shape[0] == 1:
        array = array.with_first_axis(1)  # It is a row vector, as MATLAB has them.
    runs = array.shape[0]
    width = len(array.fields) or array.size // runs

    def columns(rows: slice) -> list[NDArray[Any]]:
        values = array.read(rows)
        parts = [values[field] for field in array.fields] or values.reshape(-1, width).T
        return [_as_column(part, place) for part in parts]

    names = list(array.fields) or ([name] if name and width == 1 else None)
    roles = dict.fromkeys(names or (), Role.TIME) if array.is_time else {}
    pieces = sliced(runs, columns)
    return Table(place, width, names, pieces, role=role, stem=name or "y", rows=runs, roles=roles)


def _as_column(values: NDArray[Any], place: object) -> NDArray[Any]:
    """Convert numbers to float64, and text to objects."""
    if values.ndim > 1 or values.dtype.kind not in "fiubSUO":
        raise FloodgateError(
            f"{place} holds nested values, or some of the type {values.dtype}. "
            "Save plain arrays of real numbers or text."
        )
    if values.dtype.kind in "fiub":
        return values.astype(np.float64)
    cells = values.tolist()
    decoded = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells)
    return np.fromiter(decoded, dtype=object)


def _side_by_side(tables: list[Table], place: str) -> Table:
    """Join tables of one length, whose columns all have names."""

    def pieces(size: int) -> Iterator[Piece]:
        for parts in zip(*(table.pieces(size) for table in tables), strict=True):
            yield Piece([column for part in parts for column in part.columns], parts[0].lines)

    names = [name for table in tables for name in table.names or ()]
    roles = {name: role for table in tables for name, role in table.roles.items()}
    return Table(place, len(names), names, pieces, rows=tables[0].rows, unit="run", roles=roles)


class _TableMaker:
    """Makes the tables of one file. The first decides how many runs there are, and on which axis.

    In its methods, an array `is_alone` if it is the only one of the inputs, or of the outputs.
    """

    def __init__(self, container: Container, options: ReadOptions, place: object) -> None:
        self.container = container
        self.options = options
        self.place = place
        self.runs = 0
        self.run_axis = ""
        #: The lists of names that the inputs have taken.
        self.taken: list[str] = []

    def tables_without_roles(self, names: list[str]) -> list[Table]:
        """Make the tables of arrays that are not known to be inputs or outputs."""
        if self.options.partial and self._are_outputs(names):
            return [self.outputs_table(name, is_alone=len(names) == 1) for name in names]
        if len(names) == 1:
            return [self.inputs_table(names[0], None, is_alone=True)]
        columns = [name for name in names if self.container[name].is_column]
        tables = [self.inputs_table(name, None, is_alone=False) for name in columns]
        if tables:
            tables = [_side_by_side(tables, str(self.place))]
        series = [name for name in names if name not in columns]
        return tables + [self.outputs_table(name, is_alone=False) for name in series]

    def _are_outputs(self, names: list[str]) -> bool:
        """Tell whether all are series that the user named, or else maps or very long series."""
        wanted = set(map(normalize_name, [*(self.options.outputs or ()), *self.options.y]))
        arrays = [self.container[name] for name in names]
        if not any(array.is_column for array in arrays) and wanted.issuperset(
            normalize_name(last_part(name)) for name in names
        ):
            return True
        shapes = ([length for length in array.shape if length > 1] for array in arrays)
        return all(len(shape) > 2 or math.prod(shape[1:]) > limits.COLUMNS for shape in shapes)

    def inputs_table(self, name: str, role: Literal["x"] | None, is_alone: bool) -> Table:
        """Make the table of an array of inputs, or with no `role`, of one that may have both."""
        array = self._with_labels(self.container[name])
        place = array_place(self.place, name)
        candidates = []
        header = None
        is_turned = False
        if len(array.shape) == 2:
            candidates = possible_names(array, self.container)
            header, is_turned = self._orient(array, candidates, is_alone and role == "x")
        if is_turned:
            array = array.with_first_axis(1)
        table = array_table(array, place, last_part(name), role)
        if is_turned:
            table.notes.append(Code.TRANSPOSED(place=place))
        if header:
            table.names = header.names
            self.taken.append(header.origin)
        elif is_alone and role and not array.fields:
            # The name of the one array of inputs is no column's name.
            table.names = None
            table.stem = "y"
        if table.names is None:
            table.notes += self._notes_on_unused_names(table.width, candidates)
        self.runs = self.runs or table.rows or 0
        self.run_axis = self.run_axis or "".join(array.axes[:1])
        return table

    def _orient(
        self, matrix: StoredArray, candidates: Sequence[AxisNames], has_all_inputs: bool
    ) -> tuple[AxisNames | None, bool]:
        """Return the names of a matrix's inputs, and whether it has a column for each run."""
        inputs = self.options.input_names
        rows, columns = matrix.shape
        header = input_names(candidates, inputs) if inputs else None
        is_turned = has_all_inputs and rows == len(inputs) != columns
        if self.options.drafting:
            # With nothing to count the inputs by, they are taken to be fewer than the runs.
            is_turned = 1 < rows < columns
            across = [candidate for candidate in candidates if (candidate.axis == 0) == is_turned]
            header = header or input_names(across, ())
        return header, header.axis == 0 if header else is_turned

    def outputs_table(self, name: str, is_alone: bool) -> Table:
        """Make the table of an array of outputs: scalars, a series or a map."""
        place = array_place(self.place, name)
        array = self.container[name]
        run_axis = self._find_run_axis(array)
        if run_axis:
            array = array.with_first_axis(run_axis)
        self.runs = self.runs or sum(array.shape[:1])
        stem = last_part(name)
        is_nameless = normalize_name(name) in ("y", "outputs")
        candidates = [
            candidate
            for candidate in possible_names(array, self.container)
            if candidate.origin not in self.taken
        ]
        needs_stem = not is_alone and normalize_name(stem) not in _GENERIC_NAMES
        names = output_names(array, candidates, stem if needs_stem else "")

        map_reader = MapReader(self.container, name, array, self.options, place)
        if (not names or array.has_named_axes) and map_reader.is_map():
            return map_reader.table("y" if is_nameless else stem)
        table = array_table(array, place, stem, "y")
        if run_axis and table.width > 1:
            table.notes.append(Code.TRANSPOSED(place=place))
        if array.fields:
            return table
        if is_nameless:
            table.names = None
            table.stem = "y"
        table.names = names or table.names
        table.series = {stem: list(range(table.width))}
        axis = array.axes[1] if len(array.axes) == 2 else ""
        if positions := axis_positions(self.container, axis, table.width):
            table.axes[stem] = Axis(last_part(axis), positions, *axis_units(self.container, axis))
        elif table.width > limits.OUTPUTS:
            table.axes[stem] = Axis(last_part(axis) or "step", list(map(float, range(table.width))))
        return table

    def _find_run_axis(self, array: StoredArray) -> int:
        """Find the runs' axis by its name, or else by its length, or else take the first."""
        if not self.runs and array.axes:
            self.run_axis = next(filter(names_the_runs, array.axes), array.axes[0])
        if self.run_axis and self.run_axis in array.axes:
            return array.axes.index(self.run_axis)
        return array.shape.index(self.runs) if array.shape.count(self.runs) == 1 else 0

    def _with_labels(self, array: StoredArray) -> StoredArray:
        """Replace codes by their labels, unless all inputs are declared and none has those."""
        meanings = array.meanings
        labels = set(meanings.values())
        if labels and (self.options.drafting or label_positions(labels, self.options.labels)):
            return array.converted(np.vectorize(lambda code: meanings.get(code, code), [object]))
        return array

    def _notes_on_unused_names(self, width: int, unused: Sequence[AxisNames]) -> list[Diagnostic]:
        """Say what may be names but could not be used, since the columns then go by position."""
        lists = [candidate.names for candidate in unused if len(candidate.names) == width]
        notes = [Code.UNUSED_NAMES(place=self.place, names=names) for names in lists[:1]]
        for name, array in self.container.items():
            is_matlab = array.kind == "matlab object"
            if is_matlab or (array.kind == "other" and array.size == width):
                place = array_place(self.place, name)
                notes.append(Code.UNREADABLE_NAMES(place=place, matlab=is_matlab))
        return notes
