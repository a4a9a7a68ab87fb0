"""Arrange the tables of several files: one below the other, or side by side and joined on a key."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product, zip_longest
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.importing.columns import (
    Cells,
    Column,
    describe_columns,
    headers_of,
    piece_rows,
)
from floodgate_torch.importing.quadratics import explained_by_a_quadratic
from floodgate_torch.importing.tidying import cells_at, tidied
from floodgate_torch.inputs.column_roles import Role, names_a_run
from floodgate_torch.readers.table import Piece, ReadOptions, Table

if TYPE_CHECKING:
    import pandas as pd

#: A key is compared as a number, however it is written, or else as text.
KeyValue = float | str
#: One order of the rows is right if the inputs then explain this much more of a variance.
_CLEAR_GAIN = 0.1


def arranged(files: Sequence[Sequence[Table]], options: ReadOptions) -> list[list[Table]]:
    """Return groups of tidy tables. Those of a group stand side by side, row for row.

    Args:
        files: The tables of each file.
    """
    inputs = options.input_names
    outputs = options.outputs or []
    groups = [[tidied(table, options) for table in tables] for tables in files]
    if len(groups) == 1:
        has_index = any(table.index for table in groups[0][1:])
        return [_joined(groups[0], groups[0][0], options.ignore)] if has_index else groups
    if _each_holds_whole_runs(groups, inputs, outputs, options.drafting):
        return groups
    tables = [table for group in groups for table in group]
    claims = [_count_named([table], inputs) - _count_named([table], outputs) for table in tables]
    leading = claims.index(max(claims))
    results = tables[:leading] + tables[leading + 1 :]
    design = tables[leading]
    if (design.rows or math.inf) < (results[0].rows or 0):
        # What looked like a summary of the design may be a run, since it has a result.
        as_saved = [table for tables in files for table in tables][leading]
        design = tidied(as_saved, options, results[0].rows)
    results = _named_after_files(results, options.drafting)
    return [_joined([*results[:leading], design, *results[leading:]], design, options.ignore)]


def _count_named(tables: Sequence[Table], names: Sequence[str]) -> int:
    """Count the names that the tables have a column for."""
    index = NameIndex(headers_of(tables))
    return sum(bool(index.find(name)) for name in names)


def _each_holds_whole_runs(
    files: Sequence[Sequence[Table]], inputs: Sequence[str], outputs: Sequence[str], drafting: bool
) -> bool:
    """Say whether a further file adds rows, and not columns."""

    def has_output_array(tables: Sequence[Table]) -> bool:
        return any(table.role == "y" for table in tables)

    def has_inputs_and_more(tables: Sequence[Table]) -> bool:
        data = [name for name in headers_of(tables) if not names_a_run(name)]
        return _count_named(tables, inputs) == len(inputs) < len(data)

    if not drafting:
        return all(has_output_array(tables) or has_inputs_and_more(tables) for tables in files)
    # The inputs are not known, so the files must have the same columns, or each the outputs.
    headers = {frozenset(map(normalize_name, headers_of(tables))) for tables in files}
    return (
        all(map(has_output_array, files))
        or (len(headers) == 1 and all(headers))
        or all(0 < _count_named(tables, outputs) == len(outputs) for tables in files)
    )


def _named_after_files(results: Sequence[Table], drafting: bool) -> list[Table]:
    """Let outputs with no header take the names of their files, if there are several such files.

    A single file does so only for one column, and while drafting. Otherwise it holds y, or y1, y2
    and so on.
    """
    widths = [table.width for table in results if table.names is None and table.file]
    if len(widths) < 2 and not (drafting and widths == [1]):
        return list(results)
    return [
        replace(table, stem=table.file, series={table.file: list(range(table.width))})
        if table.names is None and table.file
        else table
        for table in results
    ]


@dataclass(frozen=True)
class _Key:
    """Values that may identify the rows of a table: a column, a stored index or the row numbers.

    Attributes:
        read: Yields the value of each row.
    """

    read: Callable[[], Iterator[KeyValue]]
    column: Column | None = None

    @property
    def label(self) -> str:
        return self.column.label if self.column else "its index"

    @cached_property
    def values(self) -> "pd.Index":
        import pandas as pd

        return pd.Index(self.read(), dtype=object)

    @cached_property
    def counts_rows(self) -> bool:
        """Say whether it merely counts up from 0 or 1, and so says nothing about the runs."""
        first = self.values[0]
        return first in (0, 1) and bool((self.values == first + np.arange(len(self.values))).all())


class _Pair(NamedTuple):
    """A key of the design, one of another table, and whether their likeness cannot be chance."""

    wanted: _Key
    key: _Key
    is_certain: bool = True


def _joined(tables: Sequence[Table], design: Table, ignored: Sequence[str]) -> list[Table]:
    """Put the rows of every table in the order of the `design`, which holds the inputs."""
    return [
        table if table.container is design.container else _in_order_of(design, table, ignored)
        for table in tables
    ]


def _in_order_of(design: Table, table: Table, ignored: Sequence[str]) -> Table:
    """Join a table to the design on a key that they share. Without one, rows pair by position."""
    design_keys = _keys_of(design)
    table_keys = _keys_of(table)
    pair = _pair_by_name(design_keys, table_keys) or _pair_by_values(
        design, design_keys, table_keys
    )
    if pair is None:
        return table
    wanted, key, is_certain = pair
    # Files in the same order are not loaded, and so may have any size.
    if all(first == second for first, second in zip_longest(wanted.read(), key.read())):
        return table
    rows = _matching_rows(design, wanted, table, key)
    whole = _whole(table)
    gain = math.inf if is_certain else _gain_in_fit(design, table, whole, rows)
    if gain < _CLEAR_GAIN:
        names = [side.label for side in (key, wanted) if side.column and side.column.name]
        if gain > -_CLEAR_GAIN and names and not any(map(NameIndex(names).find, ignored)):
            raise FloodgateError(
                f"{table.place} can be matched to {design.place} row by row, or by the column "
                f'"{names[0]}", and the outputs do not show which is right. To match by that '
                'column, give both files a column "run". To match row by row, pass '
                f"{format_option(ignore=[*ignored, names[0]])}."
            )
        return table
    # A run that the table lacks keeps its key. It has no values, and so has failed.
    columns = [cells_at(cells, rows) for cells in whole.columns]
    if key.column:
        columns[key.column.position] = wanted.values.to_numpy()
    lines = np.where(rows < 0, 0, np.take(whole.lines, rows)).tolist()
    missing = [*map(_key_text, wanted.values[rows < 0][:100])]
    note = Code.JOINED(place=table.place, other=design.place, key=key.label, missing=missing)
    return table.holding(Piece(columns, lines), notes=[*table.notes, note])


def _keys_of(table: Table) -> list[_Key]:
    """List a table's identifiers and nearly distinct texts, named ones first, and its index."""
    keys = []
    for column in sorted(describe_columns([table]), key=lambda column: not column.name):
        is_label = column.kind == "text" and column.role is not Role.TIME
        may_be_key = table.width > 1 and (column.identifies or is_label)
        if may_be_key and len(set(_key_values(table, column.head))) > 0.9 * len(column.head):
            keys.append(_Key(partial(_column_keys, column), column))
    if table.index:
        index = _key_values(table, np.fromiter(table.index(), dtype=object))
        if len(set(index)) == len(index):
            keys.append(_Key(partial(iter, index)))
    return keys


def _column_keys(column: Column) -> Iterator[KeyValue]:
    for piece in column.table.pieces(piece_rows(column.table.width)):
        yield from _key_values(column.table, piece.columns[column.position])


def _key_values(table: Table, cells: Cells) -> list[KeyValue]:
    """Read cells as keys. Whole numbers that a float cannot hold exactly stay text."""
    numbers = zip(cells, table.numbers_of(cells).tolist(), strict=True)
    return [number if abs(number) < 2**53 else str(cell).strip() for cell, number in numbers]


def _key_text(value: KeyValue) -> str:
    return value if isinstance(value, str) else f"{value:.15g}"


def _pair_by_name(design_keys: Sequence[_Key], table_keys: Sequence[_Key]) -> _Pair | None:
    """Find two identifiers with one name."""
    for wanted, key in product(design_keys, table_keys):
        is_named = wanted.column and wanted.column.name and wanted.column.identifies
        if is_named and normalize_name(wanted.label) == normalize_name(key.label):
            return _Pair(wanted, key)
    return None


def _pair_by_values(
    design: Table, design_keys: Sequence[_Key], table_keys: Sequence[_Key]
) -> _Pair | None:
    """Find the two keys that share most values, and prefer a pair that cannot be chance.

    Numbers that count rows can be: the results may have been numbered after the design was
    shuffled, and shuffled seeds look like the design's row numbers.
    """
    row_numbers = _row_numbers(design, table_keys)
    pairs = []
    for wanted, key in product([*design_keys, *row_numbers], table_keys):
        shared = key.values.isin(wanted.values).mean()
        if _are_one_key(wanted, key, shared):
            may_be_chance = key.counts_rows or bool(key.column and wanted in row_numbers)
            is_certain = not may_be_chance or len(key.values) < len(wanted.values)
            pairs.append(
                ((shared > 0.5, not may_be_chance, shared), _Pair(wanted, key, is_certain))
            )
    return max(pairs, key=itemgetter(0))[1] if pairs else None


def _row_numbers(design: Table, table_keys: Sequence[_Key]) -> list[_Key]:
    """Number the design's rows from 0 if that is a key, and from 1 if their count is one."""
    numbers = [key.values for key in table_keys if not key.counts_rows]
    if not any(values.isin(range(10)).any() for values in numbers):
        return []  # This spares a pass over the design.
    runs = sum(len(piece.lines) for piece in design.pieces(piece_rows(design.width)))
    return [
        _Key(partial(iter, range(first, first + runs)))
        for first, telltale in ((0, 0), (1, runs))
        if any(telltale in values for values in numbers)
    ]


def _are_one_key(wanted: _Key, key: _Key, shared: float) -> bool:
    """Judge two keys by the share of the second one's values that the first has."""
    columns = [side.column for side in (wanted, key) if side.column]
    if key.counts_rows or (wanted.counts_rows and len(columns) < 2):
        return shared == 1 and key.values.is_unique and not (key.counts_rows and wanted.counts_rows)
    # Stored indices and run numbers share no value by chance, but seeds and the like do.
    are_run_numbers = all(column.kind == "counter" for column in columns) and not wanted.counts_rows
    return shared > (0 if len(columns) < 2 or are_run_numbers else 0.5)


def _matching_rows(design: Table, wanted: _Key, table: Table, key: _Key) -> Indices:
    """Return the table's row for each run of the design, or -1 if it has none."""
    for source, identifier in ((design, wanted), (table, key)):
        if not identifier.values.is_unique:
            raise _repeated_key(source, identifier)
    strangers = key.values[~key.values.isin(wanted.values)]
    if len(strangers):
        name = key.column.label if key.column else "index"
        raise FloodgateError(
            f'{table.place} has the "{name}" {quote_names(map(_key_text, strangers))}, which '
            f"{design.place} lacks. Remove those rows, or check that both files number the runs "
            "alike."
        )
    return np.asarray(key.values.get_indexer(wanted.values))


def _repeated_key(table: Table, key: _Key) -> FloodgateError:
    value = key.values[key.values.duplicated()][0]
    first, second, *_ = np.compress(key.values == value, _whole(table).lines)
    return FloodgateError(
        f'{table.place}: "{key.label}" is {_key_text(value)} in {table.unit} {first} and in '
        f"{table.unit} {second}, so the files cannot be joined on it. Keep one of the two."
    )


def _gain_in_fit(design: Table, table: Table, results: Piece, rows: Indices) -> float:
    """Measure how much more of a result's variance the inputs explain in a new order of rows."""

    def first_numbers(source: Table, piece: Piece) -> Array:
        return np.column_stack([source.numbers_of(cells[:2000]) for cells in piece.columns[:50]])

    x = np.nan_to_num(first_numbers(design, _whole(design)), posinf=0, neginf=0)

    def best_fit(piece: Piece) -> float:
        outputs = [(y, np.isfinite(y)) for y in first_numbers(table, piece).T[:8]]
        fits = [
            explained_by_a_quadratic(x[rows], y[rows]) for y, rows in outputs if rows.sum() > 10
        ]
        return max(fits, default=0)

    return best_fit(results.rows(rows)) - best_fit(results)


def _whole(table: Table) -> Piece:
    whole = table.whole(limits.TABLE_CELLS)
    if whole is None:
        raise FloodgateError(
            f"{table.place} has over {limits.TABLE_CELLS:,} cells, which are too many to join. "
            "Put the rows of all files in the same order."
        )
    return whole
