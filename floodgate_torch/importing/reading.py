"""Read the assigned columns of some tables as numbers, a chunk of runs at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import label_positions
from floodgate_torch.basics.seeds import Array, derive_seed, fingerprints, uniform_by_position
from floodgate_torch.guards import Locate
from floodgate_torch.importing.columns import Cells, Column, cell_text, piece_rows
from floodgate_torch.importing.matching import Assignment
from floodgate_torch.importing.roles import Switch, find_switches
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.readers.cells import MISSING, POINT, UNIT_FACTORS, cleaned, split_unit
from floodgate_torch.readers.table import Piece, Table
from floodgate_torch.runs.outputs import OutputSpec, series


@dataclass(frozen=True)
class TableChunk:
    """Some runs, as x (runs, inputs) and y (runs, outputs).

    Attributes:
        locate_input, locate_output: Say where a run's inputs and outputs stand in the user's files.
        switched_off: For an input and its switch, the number of runs in which it was empty.
    """

    x: Array
    y: Array
    locate_input: Locate
    locate_output: Locate
    switched_off: Counter[tuple[str, str]]


@dataclass(frozen=True)
class TableReader:
    """Reads runs from tables that stand side by side."""

    tables: Sequence[Table]
    assignment: Assignment
    inputs: Inputs

    def chunks(self) -> Iterator[TableChunk]:
        """Yield all runs. A cell that is no number or label is refused, with its line."""
        size = min(piece_rows(sum(table.width for table in self.tables)), 2**14)
        first_input = self.assignment.inputs[0]
        first_output = next(iter(self.assignment.outputs.values()))
        switches = None
        for number, pieces in enumerate(
            zip_longest(*(table.pieces(size) for table in self.tables))
        ):
            self._require_equal_lengths(pieces, number * size)
            for twins in self.assignment.twins:
                _require_agreement(pieces, *twins)
            x = self._read_inputs(pieces)
            y = self._read_outputs(pieces)
            if switches is None:
                switches = find_switches(x, y)
            switched_off: Counter[tuple[str, str]] = Counter()
            for switch in switches:
                empty = np.isnan(x[:, switch.switched]) & np.isin(x[:, switch.switch], switch.off)
                marginal = self.inputs.marginals[switch.switched]
                x[empty, switch.switched] = _idle_values(x[empty], switch, marginal)
                names = self.inputs.names[switch.switched], self.inputs.names[switch.switch]
                switched_off[names] = int(empty.sum())
            locate_input = partial(_locate, pieces, first_input)
            locate_output = partial(_locate, pieces, first_output)
            yield TableChunk(x, y, locate_input, locate_output, switched_off)

    def series(self) -> Iterator[OutputSpec]:
        """Yield the series and maps whose axes the tables give."""
        outputs = self.assignment.outputs.items()
        for table in self.tables:
            names = {column.position: name for name, column in outputs if column.table is table}
            for name, axis in table.axes.items():
                pairs = zip(axis.positions, table.series[name], strict=True)
                steps = [(position, names[j]) for position, j in pairs if j in names]
                yield series(name, axis.name, steps, axis.grid, axis.units, axis.calendar)

    def _require_equal_lengths(self, pieces: Sequence[Piece | None], rows_before: int) -> None:
        lengths = [len(piece.lines) if piece else 0 for piece in pieces]
        if min(lengths) < max(lengths):
            short = self.tables[lengths.index(min(lengths))].place
            long = self.tables[lengths.index(max(lengths))].place
            raise FloodgateError(
                f"{short} has {rows_before + min(lengths):,} rows, but {long} has more. "
                "Both need one row for each run, in the same order."
            )

    def _read_inputs(self, pieces: Sequence[Piece]) -> Array:
        inputs = zip(self.assignment.inputs, self.inputs.names, self.inputs.marginals, strict=True)
        # With each column contiguous in memory, the checks down the columns are ten times quicker.
        return np.stack(
            [self._read(pieces, column, name, marginal.labels) for column, name, marginal in inputs]
        ).T

    def _read_outputs(self, pieces: Sequence[Piece]) -> Array:
        """Read the outputs. A mark of failure blanks its own output, or else all of its run."""
        outputs = self.assignment.outputs
        events = self.assignment.events
        y = np.stack(
            [self._read(pieces, c, name, events.get(c, ())) for name, c in outputs.items()]
        ).T
        places = {column: place for place, column in enumerate(outputs.values())}
        for column, marks in self.assignment.marks.items():
            y[column.holds(_cells(pieces, column), marks), places.get(column, slice(None))] = np.nan
        return y

    def _read(
        self, pieces: Sequence[Piece], column: Column, name: str, labels: Sequence[str]
    ) -> Array:
        """Read one column, as the positions of its labels if it has any."""
        cells = _cells(pieces, column)
        if labels:
            values = _label_positions(column, cells, labels)
        elif not column.unit and (plain := column.table.numbers.plain(cells)) is not None:
            return plain
        else:
            if column in self.assignment.marks:
                cells = np.where(column.holds(cells, self.assignment.marks[column]), np.nan, cells)
            values = [_parse(column, cell) for cell in cells]
        if None in values:
            row = values.index(None)
            raise FloodgateError(
                f'{_locate(pieces, column, row)}: "{name}" is "{str(cells[row])[:60]}", which is '
                f"{_expectation(column, labels)}"
            )
        return np.array(values, dtype=np.float64)


def _cells(pieces: Sequence[Piece], column: Column) -> Cells:
    return pieces[column.table_number].columns[column.position]


def _locate(pieces: Sequence[Piece], column: Column, row: int) -> str:
    """Say where a cell stands. A join gives the line 0 to a run that the table lacks."""
    line = pieces[column.table_number].lines[row]
    where = f"{column.table.unit} {line}" if line else "a run that it lacks"
    return f"{column.table.place}, {where}"


def _require_agreement(pieces: Sequence[Piece], first: Column, second: Column) -> None:
    """Refuse rows in which two tables differ in an input or an identifier that both hold."""
    twins = first, second
    if "text" in (first.kind, second.kind):
        ours, theirs = (np.array([*map(cell_text, _cells(pieces, twin))]) for twin in twins)
        differ = ours != theirs
    else:
        ours, theirs = (twin.numbers(_cells(pieces, twin)) for twin in twins)
        # One of the files may have rounded an input.
        differ = np.abs(ours - theirs) > (0 if first.identifies else 1e-4 * np.abs(ours))
    differ &= np.all([pieces[twin.table_number].lines for twin in twins], axis=0)
    if differ.any():
        row = int(differ.argmax())
        raise FloodgateError(
            f'The rows of the two files do not match: "{first.name or "the index"}" is '
            f"{ours[row]} in {_locate(pieces, first, row)}, but {theirs[row]} in "
            f"{_locate(pieces, second, row)}. Put both in the same order."
        )


def _parse(column: Column, cell: Any) -> float | None:
    """Read one cell, or return None. Only a zero or a gap may go without its column's unit."""
    if not column.unit:
        return column.table.numbers.parse(cell)
    number, unit = split_unit(cell) if isinstance(cell, str) else (cell, "")
    value = column.table.numbers.parse(number)
    if value is None or (unit != column.unit and abs(value) > 0):
        return None
    return value * UNIT_FACTORS.get(column.unit, 1)


def _label_positions(column: Column, cells: Cells, labels: Sequence[str]) -> list[float | None]:
    """Return the position of each cell's label, NaN for a gap, and None for any other cell."""
    distinct = set(cells.tolist())
    by_text = label_positions({cell.strip() for cell in distinct if isinstance(cell, str)}, labels)
    by_number: dict[float | None, float | None] = {}
    for position, number in enumerate(map(POINT.parse, labels)):
        if number is not None:
            by_number[number] = None if number in by_number else position
    # An array of numbers holds the positions themselves, unless the labels are numbers.
    holds_positions = cells.dtype != object and not by_number

    def position_of(cell: Any) -> float | None:
        if isinstance(cell, str) and cell.strip() in by_text:
            return by_text[cell.strip()]
        if cell is None or cleaned(str(cell)) in MISSING:
            return np.nan
        return float(cell) if holds_positions else by_number.get(column.table.numbers.parse(cell))

    positions = {cell: position_of(cell) for cell in distinct}
    return [positions.get(cell, np.nan) for cell in cells.tolist()]


def _expectation(column: Column, labels: Sequence[str]) -> str:
    """Say what is wrong with a cell that cannot be read, and the way out."""
    if labels:
        return f"none of its labels {quote_names(labels)}. Correct it, or add the label."
    if column.unit:
        return f'not in "{column.unit}", as the other values are. Use one unit.'
    mark = column.table.numbers.decimal
    other_mark = "," if mark == "." else "."
    return (
        f'not a number with the decimal mark "{mark}". Correct it; or name the mark with '
        f"{format_option(decimal=other_mark)}, a failed run's mark with "
        f"{format_option(failed_values=...)}, or the outputs with {format_option(outputs=...)}."
    )


def _idle_values(x: Array, switch: Switch, marginal: Marginal) -> Array:
    """Draw a switched input for runs in which it is off: as declared, or like its other values."""
    # The draw depends on the run's other inputs, so that equal runs stay equal.
    keys = fingerprints(np.nan_to_num(x)).view(np.int64)
    levels = uniform_by_position(keys, derive_seed(0, "switch", switch.switched))
    if marginal.distribution is not None and not marginal.labels:
        return marginal.quantile(levels)
    seen = switch.seen
    if len(np.unique(seen)) > 0.7 * len(seen) and (seen % 1).any():
        return np.asarray(np.quantile(seen, levels))
    return np.asarray(np.quantile(seen, levels, method="inverted_cdf"))
