"""Presenting the arrays of a container as tables, with runs as rows."""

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
from floodgate_torch.readers.array_choice import choose_arrays, is_column, names_the_runs
from floodgate_torch.readers.array_names import input_names, output_names, possible_names
from floodgate_torch.readers.maps import MapReader, axis_units, coordinate
from floodgate_torch.readers.stored import Container, Stored, last_part
from floodgate_torch.readers.table import Piece, ReadOptions, Table

#: Names of arrays that say nothing of what they hold.
_PLAIN = ("y", "outputs", "output", "functions", "responses", "results")


def _column(values: NDArray[Any], place: str) -> NDArray[Any]:
    if values.dtype.kind in "fiub":
        return values.astype(np.float64)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace").astype(object)
    if values.dtype.kind in "UO":
        return values.astype(object)
    raise FloodgateError(f"{place} holds values of type {values.dtype}, not real numbers or text.")


def array_table(
    stored: Stored, place: str, name: str | None, role: Literal["x", "y"] | None = None
) -> Table:
    """Runs lie along the first axis, and any further axes are flattened into columns."""
    if not stored.shape or not math.prod(stored.shape):
        raise FloodgateError(f"{place} has the shape {stored.shape}, so it holds no runs.")
    if len(stored.shape) == 2 and stored.shape[0] == 1:
        stored = stored.reversed()  # MATLAB's row vector.
    rows, fields = stored.shape[0], stored.dtype.names
    if fields and (len(stored.shape) > 1 or any(stored.dtype[f].shape for f in fields)):
        raise FloodgateError(f"{place} is complex or nested. Save plain real arrays.")
    width = len(fields) if fields else math.prod(stored.shape[1:])

    def pieces(size: int) -> Iterator[Piece]:
        for start in range(0, rows, size):
            values = stored.read((slice(start, min(rows, start + size)),))
            columns = [values[f] for f in fields] if fields else values.reshape(len(values), -1).T
            lines = range(start + 1, start + len(values) + 1)
            yield Piece([_column(column, place) for column in columns], lines)

    names = list(fields) if fields else [name] if name and width == 1 else None
    roles = dict.fromkeys(names or (), Role.TIME) if stored.times else {}
    return Table(place, width, names, pieces, role=role, stem=name or "y", rows=rows, roles=roles)


def container_tables(container: Container, options: ReadOptions, place: object) -> list[Table]:
    arrays = _Arrays(container, options, place)
    x, y = choose_arrays(container, options, place)
    tables = [replace(table, container=arrays, chosen=True) for table in _tables(arrays, x, y)]
    along = (n for n, e in container.items() if e.kind == "numbers" and arrays.run_axis in e.axes)
    unused = [n for n in along if len(container[n].shape) > 1 and n not in (*x, *y)]
    if unused and arrays.run_axis and not (options.outputs or options.y):
        tables[0].notes.append(Code.ARRAYS_UNUSED(names=unused, outputs=unused[:1]))
    entry = container.get(arrays.run_axis)
    if entry and entry.shape == (arrays.rows,) and arrays.rows <= limits.TABLE_CELLS:
        # The coordinate of the runs is their key.
        index = cache(lambda: _column(entry.open().read(()), str(place)).tolist())
        tables = [replace(table, index=index) for table in tables]
    return tables


def _tables(arrays: "_Arrays", x: list[str], y: list[str]) -> list[Table]:
    container, place = arrays.container, arrays.place
    # In a file of their own, maps and very long series can only be outputs.
    shapes = [[length for length in container[name].shape if length > 1] for name in x]
    wide = (len(own) > 2 or (len(own) == 2 and own[1] > limits.COLUMNS) for own in shapes)
    wanted = {
        *map(normalize_name, arrays.options.outputs or ()),
        *map(normalize_name, arrays.options.y),
    }
    named = all(normalize_name(last_part(n)) in wanted and not is_column(container[n]) for n in x)
    if not y and arrays.options.partial and (named or all(wide)):
        return [arrays.of_outputs(name, len(x) == 1) for name in x]
    if not y and len(x) == 1:
        return [arrays.of_inputs(x[0], None, alone=True)]
    if not y:
        columns = {n: arrays.of_inputs(n, None, alone=False) for n in x if is_column(container[n])}
        series = [arrays.of_outputs(name, alone=False) for name in x if name not in columns]
        return [_side_by_side([*columns.values()], str(place)), *series] if columns else series
    inputs = [arrays.of_inputs(name, "x", len(x) == 1) for name in x]
    return [*inputs, *(arrays.of_outputs(name, len(y) == 1) for name in y)]


def _side_by_side(tables: list[Table], place: str) -> Table:
    """Arrays of one length and one column each, as one table."""

    def pieces(size: int) -> Iterator[Piece]:
        for parts in zip(*(table.pieces(size) for table in tables), strict=True):
            yield Piece([column for part in parts for column in part.columns], parts[0].lines)

    names = [name for table in tables for name in table.names or ()]
    roles = {name: role for table in tables for name, role in table.roles.items()}
    return Table(place, len(names), names, pieces, rows=tables[0].rows, unit="run", roles=roles)


class _Arrays:
    """Makes the tables. The first array of inputs decides which axis holds the runs."""

    def __init__(self, container: Container, options: ReadOptions, place: object) -> None:
        self.container, self.options, self.place = container, options, place
        self.inputs = options.names[: options.inputs]
        self.rows, self.run_axis = 0, ""
        self.used_names: list[str] = []

    def of_inputs(self, name: str, role: Literal["x"] | None, alone: bool) -> Table:
        stored, where = self._labelled(self.container[name].open()), self._where(name)
        found = possible_names(stored, self.container) if len(stored.shape) == 2 else []
        named = input_names(found, self.inputs) if self.inputs else None
        by_shape = role and alone and stored.shape[:1] == (len(self.inputs),) != stored.shape[1:]
        if self.options.drafting and len(stored.shape) == 2:
            # With no law to count the inputs, they are taken to be fewer than the runs.
            by_shape = 1 < stored.shape[0] < stored.shape[1]
            named = named or input_names([n for n in found if n.axis != bool(by_shape)], ())
        turned = len(stored.shape) == 2 and (named.axis == 0 if named else bool(by_shape))
        stored = stored.reversed() if turned else stored
        table = array_table(stored, where, last_part(name), role)
        if turned:
            table.notes.append(Code.TRANSPOSED(place=where))
        if named:
            table.names = named.names
            self.used_names.append(named.origin)
        elif alone and role and not stored.dtype.names:
            # The name of the one array of inputs is no column's name.
            table.names, table.stem = None, "y"
        if not named and table.names is None:
            table.notes += self._unused_names(table.width, [each.names for each in found])
        self.rows = self.rows or table.rows or 0
        self.run_axis = self.run_axis or "".join(stored.axes[:1])
        return table

    def of_outputs(self, name: str, alone: bool) -> Table:
        stored, where = self.container[name].open(), self._where(name)
        axis = 0
        if not self.rows:
            named = filter(names_the_runs, stored.axes)
            self.run_axis = self.run_axis or next(named, "".join(stored.axes[:1]))
        if self.run_axis and self.run_axis in stored.axes:
            axis = stored.axes.index(self.run_axis)
        elif stored.shape[:1] != (self.rows,) and stored.shape.count(self.rows) == 1:
            axis = stored.shape.index(self.rows)
        stored, stem = stored.runs_first(axis) if axis else stored, last_part(name)
        self.rows = self.rows or sum(stored.shape[:1])
        found = possible_names(stored, self.container)
        names = output_names(
            stored, found, "" if alone or normalize_name(stem) in _PLAIN else stem, self.used_names
        )
        cells = MapReader(self.container, name, stored, self.options, where)
        if (not names or all(stored.axes or [""])) and cells.is_map:
            return cells.table(stem, "y" if normalize_name(name) in ("y", "outputs") else stem)
        table = array_table(stored, where, stem, "y")
        if axis and table.width > 1:
            table.notes.append(Code.TRANSPOSED(place=where))
        if stored.dtype.names:
            return table
        if normalize_name(name) in ("y", "outputs"):
            table.names, table.stem = None, "y"
        if names:
            table.names, table.renamable = names, True
        table.series = {stem: list(range(table.width))}
        along = stored.axes[1] if len(stored.axes) == 2 else ""
        if positions := coordinate(self.container, along, table.width):
            table.axes = {stem: (last_part(along), positions)}
            table.axis_units = {stem: axis_units(self.container, along)}
        elif table.width > limits.OUTPUTS:
            table.axes = {stem: (last_part(along) or "step", [*map(float, range(table.width))])}
        return table

    def _where(self, name: str) -> str:
        return f'{self.place}, array "{name}"'

    def _labelled(self, stored: Stored) -> Stored:
        """Codes as their labels, unless the law knows none of those."""
        meanings = stored.meanings
        wanted = self.options.drafting or label_positions(
            set(meanings.values()), self.options.labels
        )
        if not meanings or not wanted:
            return stored
        label = np.vectorize(lambda code: meanings.get(code, code), otypes=[object])
        return replace(stored, dtype=np.dtype(object), read=lambda at: label(stored.read(at)))

    def _unused_names(self, width: int, lists: Sequence[list[str]]) -> list[Diagnostic]:
        """Say what may be names but could not be used, since columns then go by position."""
        notes = [
            Code.UNUSED_NAMES(place=self.place, names=names)
            for names in lists
            if len(names) == width
        ]
        return notes[:1] + [
            Code.UNREADABLE_NAMES(place=self._where(name), matlab=entry.kind == "object")
            for name, entry in self.container.items()
            if entry.kind == "object" or (entry.kind == "other" and math.prod(entry.shape) == width)
        ]
