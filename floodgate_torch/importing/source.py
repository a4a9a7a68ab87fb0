"""Reading the chosen columns of some tables as checked numbers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import label_positions
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.guards import Locate
from floodgate_torch.importing.assigning import Assignment
from floodgate_torch.importing.columns import Column
from floodgate_torch.importing.switches import switches_in
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.readers.cells import (
    MISSING,
    POINT,
    UNIT_FACTORS,
    Numbers,
    cleaned,
    split_unit,
)
from floodgate_torch.readers.table import Piece, Table
from floodgate_torch.runs.outputs import OutputSpec, series


@dataclass(frozen=True)
class TableChunk:
    """Some runs, and where each one's inputs and outputs stand in the user's files."""

    x: Array
    y: Array
    locate_input: Locate
    locate_output: Locate


@dataclass(frozen=True)
class Source:
    """Tables that stand side by side, and how to read them."""

    tables: Sequence[Table]
    roles: Assignment
    inputs: Inputs

    def chunks(self) -> Iterator[TableChunk]:
        size = int(np.clip(2**17 // sum(table.width for table in self.tables), 16, 2**14))
        done, switches = 0, None
        filled: Counter[tuple[int, int]] = Counter()
        for pieces in zip_longest(*(table.pieces(size) for table in self.tables)):
            self._require_aligned(pieces, done)
            laws = zip(self.roles.inputs, self.inputs.names, self.inputs.marginals, strict=True)
            # With whole columns in a row, the checks down each column are ten times quicker.
            x = np.stack([self._read(pieces, c, name, law.labels) for c, name, law in laws]).T
            y = np.stack(
                [
                    self._read(pieces, c, n, self.roles.events.get(c, ()))
                    for n, c in self.roles.outputs.items()
                ]
            ).T
            places = {column: j for j, column in enumerate(self.roles.outputs.values())}
            for column in self.roles.marks:
                y[self._marked(pieces, column), places.get(column, slice(None))] = np.nan
            switches = switches_in(x, y) if switches is None else switches
            for each in switches:
                filled[each.column, each.switch] += each.fill(x, self.inputs.marginals[each.column])
            done += len(x)
            firsts = self.roles.inputs[0], next(iter(self.roles.outputs.values()))
            yield TableChunk(x, y, *(self._locator(pieces, column) for column in firsts))
        for columns, runs in filled.items():
            name, switch = (self.inputs.names[column] for column in columns)
            self.roles.notes.append(Code.SWITCHED_INPUT(name=name, switch=switch, runs=runs))

    def series(self) -> Iterator[OutputSpec]:
        """The outputs whose axis the tables give."""
        names = {(c.table, c.position): name for name, c in self.roles.outputs.items()}
        for number, table in enumerate(self.tables):
            for name, (axis, positions) in table.axes.items():
                places = zip(table.series[name], positions, strict=True)
                steps = [(at, names[number, j]) for j, at in places if (number, j) in names]
                units, calendar = table.axis_units.get(name, ("", ""))
                yield series(name, axis, steps, table.grids.get(name), units, calendar)

    def _marked(self, pieces: Sequence[Piece], column: Column) -> Mask:
        """The rows in which a column holds the mark of a failed run."""
        cells, texts = pieces[column.table].columns[column.position], self.roles.marks[column]
        marks = [value for text in texts if (value := POINT.parse(text)) is not None]
        # A mark that was stored in single precision is not the number that the user types.
        with np.errstate(over="ignore"):
            marks += np.array(marks, dtype=np.float32).tolist()
        found = np.isin(self.tables[column.table].numbers_of(cells), marks)
        if cells.dtype == object:
            found |= np.isin([cleaned(str(cell)) for cell in cells], [*map(cleaned, texts)])
        return found

    def _locator(self, pieces: Sequence[Piece], column: Column) -> Locate:
        table, lines = self.tables[column.table], pieces[column.table].lines
        return lambda row: (
            f"{table.place}, "
            + (f"{table.unit} {lines[row]}" if lines[row] else "a run that it lacks")
        )

    def _require_aligned(self, pieces: Sequence[Any], done: int) -> None:
        counts = [len(piece.lines) if piece else 0 for piece in pieces]
        if min(counts) < max(counts):
            short, long = (self.tables[counts.index(pick(counts))].place for pick in (min, max))
            raise FloodgateError(
                f"{short} has {done + min(counts):,} rows, but {long} has more. "
                "Both need one row for each run, in the same order."
            )
        for twins in self.roles.twins:
            first, second = (self._comparable(pieces, column) for column in twins)
            for row, (a, b) in enumerate(zip(first, second, strict=True)):
                if not pieces[twins[1].table].lines[row] or not pieces[twins[0].table].lines[row]:
                    continue
                numeric = isinstance(a, float) and isinstance(b, float)
                counting = twins[0].identifies
                if a != b and (not numeric or abs(a - b) > (0 if counting else 1e-4 * abs(a))):
                    here, there = (self._locator(pieces, column)(row) for column in twins)
                    raise FloodgateError(
                        f'The rows do not pair up: "{twins[0].name or "the index"}" is {a} in '
                        f"{here}, but {b} in {there}. Put both in the same order."
                    )

    def _comparable(self, pieces: Sequence[Piece], column: Column) -> list[Any]:
        cells, numbers = (
            pieces[column.table].columns[column.position],
            self.tables[column.table].numbers,
        )
        values = [numbers.parse(cell) for cell in cells]
        return [str(c).strip() if v is None else v for c, v in zip(cells, values, strict=True)]

    def _read(
        self, pieces: Sequence[Piece], column: Column, name: str, labels: Sequence[str] = ()
    ) -> Array:
        cells, table = pieces[column.table].columns[column.position], self.tables[column.table]
        if labels:
            parsed = _positions(cells, labels, table)
            expected = f"none of its labels {quote_names(labels)}. Correct it, or add the label."
        elif not column.unit and (quick := table.numbers.plain(cells)) is not None:
            return quick
        else:
            parsed = [_value(cell, table.numbers, column.unit) for cell in cells]
            if column in self.roles.marks:
                marked = self._marked(pieces, column)
                parsed = [np.nan if hit else v for hit, v in zip(marked, parsed, strict=True)]
            other = "," if table.numbers.decimal == "." else "."
            expected = (
                f'not a number with the decimal mark "{table.numbers.decimal}". Correct it; or '
                f"name the mark with {format_option(decimal=other)}, a failed run's mark with "
                f"{format_option(failed_values=...)}, or the outputs with {format_option(outputs=...)}."
            )
            if column.unit:
                expected = f'not in "{column.unit}", as the other values are. Use one unit.'
        if None in parsed:
            row = parsed.index(None)
            place = self._locator(pieces, column)(row)
            raise FloodgateError(
                f'{place}: "{name}" is "{str(cells[row])[:60]}", which is {expected}'
            )
        return np.array(parsed, dtype=np.float64)


def _value(cell: Any, numbers: Numbers, unit: str) -> float | None:
    """In a column with a unit, only a zero or a missing value may go without it."""
    if not unit:
        return numbers.parse(cell)
    number, own = split_unit(cell) if isinstance(cell, str) else (cell, "")
    value = numbers.parse(number)
    if value is None or (own != unit and abs(value) > 0):
        return None
    return value * UNIT_FACTORS.get(unit, 1)


def _positions(cells: NDArray[Any], labels: Sequence[str], table: Table) -> list[float | None]:
    """Each cell's label as its position. An array of numbers may hold the positions themselves."""
    distinct = set(cells.tolist())
    by_text = label_positions({c.strip() for c in distinct if isinstance(c, str)}, labels)
    by_number: dict[float | None, float | None] = {}
    for position, number in enumerate(map(POINT.parse, labels)):
        if number is not None:
            by_number[number] = None if number in by_number else position
    coded = cells.dtype != object and not by_number

    def position_of(cell: Any) -> float | None:
        if isinstance(cell, str) and cell.strip() in by_text:
            return by_text[cell.strip()]
        if cell is None or cleaned(str(cell)) in MISSING:
            return np.nan
        return float(cell) if coded else by_number.get(table.numbers.parse(cell))

    answers = {cell: position_of(cell) for cell in distinct}
    return [answers.get(cell, np.nan) for cell in cells.tolist()]
