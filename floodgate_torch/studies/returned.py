"""Read a file of runs that have come back, and match each row to the run that was asked for."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from decimal import Decimal
from itertools import count
from typing import Any

import numpy as np
import scipy

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.guards import Locate
from floodgate_torch.importing.columns import columns_named, describe_columns, joint_place
from floodgate_torch.importing.import_files import failure_marks
from floodgate_torch.importing.matching import assign_columns
from floodgate_torch.importing.reading import TableReader
from floodgate_torch.importing.staging import tidy_tables
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.readers.table import ReadOptions, Table
from floodgate_torch.runs.store import RunStore, header_of
from floodgate_torch.runs.user_columns import UserColumn, columns_for
from floodgate_torch.studies.orders import Orders, numbers_in_words, output_columns
from floodgate_torch.surrogates.family import spread

#: Single precision moves a number by less than this share of itself.
_SINGLE_PRECISION = 2e-7
#: Rounding may move an input past this share of its probability. More is a change.
_COARSEST_ROUNDING = 0.02
#: It may move an output by this share of its size, or of its standard deviation.
_COARSEST_OUTPUT = 0.05
#: A tied column comes from a curve through the table's runs, and is this share of its spread off.
_TIE_ERROR = 0.01
_REFERENCE_POINTS = 1000


def run_column(runs: RunStore) -> str:
    """Name the column of the runs' numbers. It is `run`, unless the study has one of that name."""
    headers = [column.header for column in user_columns(runs)]
    taken = NameIndex([*headers, *runs.inputs.names, *output_columns(runs)])
    names = (f"run_{number}" if number > 1 else "run" for number in count(1))
    return next(name for name in names if not taken.find(name))


def user_columns(runs: RunStore) -> list[UserColumn]:
    return columns_for(runs.inputs, header_of(runs).user_columns)


@dataclass(frozen=True)
class ReturnedRuns:
    """Runs that were made as they were asked for.

    Attributes:
        numbers: The number of each run. One may come twice.
        y: Its outputs as the file has them, (runs, outputs), with NaN where it failed.
        places: Where each stands in the user's files.
    """

    numbers: Indices
    y: Array
    places: list[str]


class ReturnsReader:
    """Reads files against the orders of one study.

    Args:
        runs: The study's runs, which say what the columns are.
        numbers, x: Every run that was asked for, and its inputs.
        settings: How to read the files.
        folder: How messages name the study.
    """

    def __init__(
        self, runs: RunStore, numbers: Indices, x: Array, settings: ImportSettings, folder: object
    ) -> None:
        self._runs = runs
        self._numbers = numbers
        self._x = x
        self._folder = folder
        self._key = run_column(runs)
        self._outputs = output_columns(runs)
        # Such runs need follow no distribution, so no guard is to look at them yet.
        changes = {"outputs": self._outputs, "train_only": True}
        self._settings = settings.model_copy(update=changes)
        # A column of text that only follows an input, or never changes, is not checked.
        self._columns = {
            column.header: column
            for column in user_columns(runs)
            if not any(isinstance(cell, str) for cell in column.cells)
        }
        self._reference = runs.inputs.sample(
            _REFERENCE_POINTS, design="lhs", block_size=_REFERENCE_POINTS
        )

    def read(self, sources: Sequence[Any]) -> ReturnedRuns:
        """Read the files. A run whose inputs were changed is named and left out."""
        with ExitStack() as stack:
            parts = [part for tables in self._open(sources, stack) for part in self._read(tables)]
        if not any(len(part.numbers) for part in parts):
            raise FloodgateError(
                "No run was made at the inputs that were asked for, so none is added."
            )
        return ReturnedRuns(
            np.concatenate([part.numbers for part in parts]),
            np.vstack([part.y for part in parts]),
            [place for part in parts for place in part.places],
        )

    def _open(self, sources: Sequence[Any], stack: ExitStack) -> list[list[Table]]:
        """Open files that each have the outputs as further rows, and others side by side."""
        marginals = self._runs.inputs.marginals
        options = ReadOptions(
            **dict(self._settings),
            names=[self._key, *self._columns, *self._outputs],
            labels=[label for marginal in marginals for label in marginal.labels],
            inputs=1 + len(self._columns),
            partial=True,
        )
        groups = [tables for source in sources for tables in tidy_tables([source], options, stack)]
        whole = all(
            all(columns_named(self._outputs, describe_columns(tables)).values())
            for tables in groups
        )
        return groups if whole or len(sources) == 1 else tidy_tables(sources, options, stack)

    def _read(self, tables: list[Table]) -> Iterator[ReturnedRuns]:
        """Yield the runs of tables that stand side by side, a chunk at a time."""
        columns = describe_columns(tables)
        wanted = [self._key, *self._columns]
        matches = columns_named(wanted, columns, [*wanted, *self._outputs])
        headers = [header for header in wanted if matches[header]]
        inputs = {name for name, column in self._columns.items() if not column.cells}
        if self._key not in headers and not inputs.issubset(headers):
            raise FloodgateError(
                f'{joint_place(tables)} has neither the column "{self._key}" nor one for every '
                f"input, so its rows cannot be matched to the runs that {self._folder} asked for. "
                "Keep the header and the first column of the file that you were given."
            )
        present = Inputs(tuple(headers), tuple(map(self._marginal_to_read, headers)))
        marks = failure_marks(self._runs)
        (assignment,) = assign_columns([columns], present, self._settings, marks)
        log_diagnostics(filter(Code.STATUS_COLUMN.matches, assignment.notes))
        for chunk in TableReader(tables, assignment, present).chunks():
            cells = dict(zip(headers, chunk.x.T, strict=True))
            numbers = cells.pop(self._key, None)
            if numbers is None:
                rows = self._rows_by_inputs(cells, chunk.locate_input)
            else:
                rows = self._rows_by_number(numbers, chunk.locate_input)
            kept = np.flatnonzero(self._as_asked(cells, rows, joint_place(tables)))
            y = np.where(np.isfinite(chunk.y), chunk.y, np.nan)
            places = [chunk.locate_output(row) for row in kept.tolist()]
            yield ReturnedRuns(self._numbers[rows[kept]], y[kept], places)

    def _marginal_to_read(self, header: str) -> Marginal:
        """Let a column hold its input's labels, or else any number."""
        column = self._columns.get(header)
        if column and column.input and not column.cells:
            marginal = self._runs.inputs.by_name[column.input]
            if marginal.labels:
                return marginal
        return build_marginal("", {"dist": "observed"})

    def _values(self, header: str, x: Array) -> Array:
        """Give a column's values at some inputs, as they are read: a label is its position."""
        column = self._columns[header]
        inputs = self._runs.inputs
        return column.values(inputs, x) if column.cells else x[:, inputs.names.index(column.input)]

    def _rows_by_number(self, numbers: Array, locate: Locate) -> Indices:
        rows = np.searchsorted(self._numbers, numbers).clip(max=len(self._numbers) - 1)
        for stranger in np.flatnonzero(self._numbers[rows] != numbers).tolist():
            raise self._unknown(locate(stranger), number=float(numbers[stranger]))
        return rows

    def _rows_by_inputs(self, cells: dict[str, Array], locate: Locate) -> Indices:
        """Match each row to the nearest run that was asked for, if most of their inputs agree."""
        asked = np.column_stack([self._values(header, self._x) for header in cells])
        unit = spread(asked)
        given = np.nan_to_num(np.column_stack(list(cells.values())))
        rows = scipy.spatial.KDTree(asked / unit).query(given / unit, p=1)[1]
        changed = self._changed(cells, rows)
        for stranger in np.flatnonzero(changed.mean(axis=1) > 0.5).tolist():
            raise self._unknown(locate(stranger), by_inputs=True)
        return np.asarray(rows)

    def _unknown(self, place: str, **facts: object) -> FloodgateError:
        runs = numbers_in_words(self._numbers)
        return Code.UNKNOWN_RUNS.refusal(place=place, folder=self._folder, runs=runs, **facts)

    def _changed(self, cells: dict[str, Array], rows: Indices) -> Mask:
        """Mark the cells that differ from what was asked by more than rounding, (rows, columns).

        An empty cell is no change, since a switched input has none.
        """
        changed = np.zeros((len(rows), len(cells)), dtype=bool)
        for place, (header, given) in enumerate(cells.items()):
            asked = self._values(header, self._x[rows])
            usual = np.sort(self._values(header, self._reference))
            passed = np.abs(np.searchsorted(usual, given) - np.searchsorted(usual, asked))
            column = self._columns[header]
            is_fine = passed <= _COARSEST_ROUNDING * len(usual)
            # Rounding leaves a discrete input nearer to its own value than to any other.
            if len(levels := np.unique(usual)) < len(usual) / 2:
                nearest = np.abs(given[:, None] - levels).min(axis=1)
                is_fine = np.abs(given - asked) <= nearest
            is_rounded = is_rounding(given, asked) & is_fine
            slack = _TIE_ERROR * np.nanstd(usual) if column.knots else 0
            is_same = np.abs(given - asked) <= slack + _SINGLE_PRECISION * np.abs(asked)
            changed[:, place] = ~(is_same | is_rounded | np.isnan(given))
        return changed

    def _as_asked(self, cells: dict[str, Array], rows: Indices, place: str) -> Mask:
        """Mark the runs that were made at their inputs, and warn of the others."""
        changed = self._changed(cells, rows)
        for row, column in np.argwhere(changed)[:1]:
            header = list(cells)[column]
            labels = self._marginal_to_read(header).labels
            values = cells[header][[row]], self._values(header, self._x[rows[[row]]])
            given, asked = (labels[int(value)] if labels else f"{value:.8g}" for (value,) in values)
            numbers = self._numbers[rows[changed.any(axis=1)]]
            warning = Code.CHANGED_RUNS(
                place=place,
                count=len(numbers),
                runs=numbers_in_words(numbers),
                run=self._numbers[rows[row]],
                column=header,
                found=given,
                expected=asked,
                rounded=not labels and bool(is_rounding(*values).all()),
                key=self._key,
            )
            log_diagnostics([warning])
        return np.asarray(~changed.any(axis=1))


def is_rounding(shown: Array, exact: Array) -> Mask:
    """Tell which numbers lie within half a unit of their last digit from the exact ones.

    >>> is_rounding(np.array([0.123, 0.124, 1200.0]), np.array([0.12345, 0.12345, 1234.5]))
    array([ True, False,  True])
    """
    # Twelve digits drop what a change of unit has added at the far end.
    digits = (Decimal(f"{value:.12g}").normalize() for value in np.nan_to_num(shown).flat)
    last_digit = 10.0 ** np.reshape([number.as_tuple().exponent for number in digits], shown.shape)
    reach = 0.5 * last_digit + _SINGLE_PRECISION * np.abs(exact)
    return np.asarray(np.abs(shown - exact) <= reach)


def take_in(orders: Orders, returned: ReturnedRuns, columns: Sequence[str], replace: bool) -> int:
    """Enter the outputs in the orders, and count the runs that brought anything new.

    A run that comes again keeps its first values, and a value takes the place of a failure.

    Args:
        replace: Let the later row win, whatever the earlier one held.
    """
    news = set()
    scatter = np.ma.masked_invalid(returned.y).std(axis=0).filled(0)
    for part in orders.parts():
        stored = part.outputs(columns)
        rows = np.flatnonzero(np.isin(returned.numbers, part.numbers))
        for row in rows:
            number = int(returned.numbers[row])
            old = stored[number - part.first]
            new = returned.y[row]
            is_slight = np.abs(new - old) <= _COARSEST_OUTPUT * np.maximum(np.abs(old), scatter)
            is_rounded = is_rounding(new, old) | is_rounding(old, new)
            agree = np.isnan(old + new) | (is_rounded & is_slight)
            if not replace and not agree.all():
                output = int(agree.argmin())
                raise Code.OTHER_OUTPUTS.refusal(
                    place=returned.places[row],
                    run=number,
                    output=columns[output],
                    found=new[output],
                    stored=old[output],
                )
            merged = new if replace else np.where(np.isnan(old), new, old)
            if not (part.returned[number - part.first] and np.array_equal(merged, old, True)):
                news.add(number)
            stored[number - part.first] = merged
        if len(rows):
            places = returned.numbers[rows] - part.first
            part.store(places, columns, stored[places])
    return len(news)
