"""Tidy one table, so that it has one row for each run and no column that the user ignores."""

import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.importing.columns import Cells, cell_text, headers_of, positions_named
from floodgate_torch.inputs.column_roles import names_a_moment, names_a_run
from floodgate_torch.inputs.independence import level_codes
from floodgate_torch.readers.table import Axis, Piece, ReadOptions, Table, resized

#: A table of up to so many cells is held in memory, and so can be compared with its own means.
SMALL_CELLS = 2**20

_SUMMARY_WORDS = (
    r"mean|average|avg|median|mode|sum|(sub|grand )?totals?|min(imum)?|max(imum)?|range|count|n|all"
    r"|overall|summary|std|sd|s\.d|std?[ ._]?dev|standard (deviation|error)|se|sem|cv|var(iance)?"
    r"|mittelwert|summe|gesamt|moyenne|somme|media|promedio|suma|平均值?|合计|合計"
)
_SUMMARY_LABEL = re.compile(
    rf"^[ \t]*(?:{_SUMMARY_WORDS})(?: values?| of .*)?[.:]?[ \t]*$", re.IGNORECASE | re.MULTILINE
)
_QUANTILE_LABEL = re.compile(r"\s*(\d\d?(\.\d)? ?%|[pq]\d\d?)\s*", re.IGNORECASE)
_MOST_SUMMARY_ROWS = 8
#: A melted table calls its one column of values so, which is no part of the outputs' names.
_PLAIN_VALUE_NAMES = ("value", "values", "val", "result")


def tidied(table: Table, options: ReadOptions, runs: int | None = None) -> Table:
    """Return the table without rows of summaries, and with one row for each run.

    Args:
        runs: The number of runs, if another file shows it. A table with just so many rows has no
            unlabelled summary, though a run at the centre of a design may look like a mean.
    """
    if table.role or table.unit == "run":
        return table  # Arrays and stored runs are tidy already.
    table = _without_summaries(table, options.labels, runs)
    return table if table.names is None else _widened(table, options)


def without_ignored(tables: Sequence[Table], ignored: Sequence[str]) -> list[Table]:
    """Leave out the columns and series that the user names, and any table that has no others."""
    matches = [positions_named(table, ignored) for table in tables]
    for name in ignored:
        if not any(name in positions for positions in matches):
            kind = f"column in {format_option(ignore=...)}:"
            raise unknown_name_error(kind, name, headers_of(tables))
    dropped = [set().union(*positions.values()) for positions in matches]
    return [
        _without_columns(table, positions) if positions else table
        for table, positions in zip(tables, dropped, strict=True)
        if len(positions) < table.width
    ]


def _without_columns(table: Table, dropped: set[int]) -> Table:
    kept = [position for position in range(table.width) if position not in dropped]
    moved = {old: new for new, old in enumerate(kept)}

    def pieces(size: int) -> Iterator[Piece]:
        for piece in table.pieces(size):
            yield Piece([piece.columns[position] for position in kept], piece.lines)

    return replace(
        table,
        width=len(kept),
        names=table.names and [table.names[position] for position in kept],
        pieces=pieces,
        series={name: [moved[j] for j in old if j in moved] for name, old in table.series.items()},
        axes={
            name: axis
            for name, axis in table.axes.items()
            if dropped.isdisjoint(table.series[name])
        },
    )


def cells_at(cells: Cells, rows: Indices) -> Cells:
    """Take the cells of some rows, with NaN wherever the row is -1."""
    return np.where(rows < 0, np.nan, cells[rows])


# Rows of means, totals and the like, which people add to a table of runs.


def _without_summaries(table: Table, input_labels: Sequence[str], runs: int | None) -> Table:
    """Drop the rows of summaries. The label of an input never marks one."""
    whole = table.whole(SMALL_CELLS)
    head = whole or table.head(2**16)
    reserved = set(map(normalize_name, input_labels))
    label_columns = [j for j, cells in enumerate(head.columns) if _may_label(table, cells[:300])]

    def labelled_rows(piece: Piece) -> Mask:
        labelled = np.zeros(len(piece.lines), dtype=bool)
        for position in label_columns:
            labelled |= _summary_labels(piece.columns[position], reserved)
        return labelled

    def streamed_runs(size: int) -> Iterator[Piece]:
        for piece in table.pieces(size):
            summaries = labelled_rows(piece)
            # A large table is read only once, so its notes grow as it is read, like a reader's.
            table.notes.extend(_summary_notes(table, piece, summaries))
            yield piece.rows(~summaries) if summaries.any() else piece

    if whole is None:
        return replace(table, pieces=lambda size: resized(streamed_runs(size), size))
    summaries = labelled_rows(whole)
    if (~summaries).sum() != runs:
        summaries[~summaries] = _unlabelled_summaries(table, whole.rows(~summaries))
    notes = [*table.notes, *_summary_notes(table, whole, summaries)]
    index = None if summaries.any() else table.index
    return table.holding(whole.rows(~summaries), notes=notes, index=index)


def _summary_notes(table: Table, piece: Piece, summaries: Mask) -> list[Diagnostic]:
    lines = [*map(str, np.compress(summaries, piece.lines))]
    if not lines:
        return []
    shown = {"lines": ", ".join(lines[:12]), "more": len(lines[12:]) or None}
    return [Code.SUMMARY_ROWS(place=table.place, unit=table.unit, **shown)]


def _may_label(table: Table, cells: Cells) -> bool:
    """Say whether "max" would label a summary here. In a column of categories it is a category."""
    if cells.dtype != object:
        return True  # The first rows are numbers, but a later one may have a label.
    others = [cell for cell in cells if not _SUMMARY_LABEL.match(str(cell))]
    texts = [str(cell) for cell in others if table.numbers.parse(cell) is None]
    return len(others) > len(cells) / 2 and len(set(texts)) >= 0.9 * len(texts)


def _summary_labels(cells: Cells, reserved: Collection[str]) -> Mask:
    texts = [*map(str, cells)] if cells.dtype == object else []
    # One search of the whole column is far quicker than one for each cell.
    if not _SUMMARY_LABEL.search("\n".join(texts)):
        return np.zeros(len(cells), dtype=bool)
    labels = np.array(
        [
            bool(_SUMMARY_LABEL.match(text)) and normalize_name(text) not in reserved
            for text in texts
        ]
    )
    # Quantiles stand among the other summaries, as pandas writes them.
    quantiles = np.array([bool(_QUANTILE_LABEL.fullmatch(text)) for text in texts])
    return labels | quantiles if labels.any() and quantiles.sum() <= _MOST_SUMMARY_ROWS else labels


def _unlabelled_summaries(table: Table, whole: Piece) -> Mask:
    """Find the rows at either end in which every number is one statistic of all the other rows."""
    summaries = np.zeros(len(whole.lines), dtype=bool)
    if len(summaries) < 20:
        return summaries
    columns = whole.columns[:64]
    values = np.column_stack([table.numbers_of(cells) for cells in columns])
    for row in range(-_MOST_SUMMARY_ROWS, _MOST_SUMMARY_ROWS):
        # A word among the numbers is a fault to report, and no statistic.
        values[row, [table.numbers.parse(cells[row]) is None for cells in columns]] = np.inf
    middle = values[_MOST_SUMMARY_ROWS:-_MOST_SUMMARY_ROWS]
    counts_up = (middle[1:] == middle[:-1] + 1).all(axis=0)
    has_many_values = [len(np.unique(column[np.isfinite(column)])) > 10 for column in values.T]
    values = values[:, has_many_values & ~counts_up]
    if values.shape[1] < 2:
        return summaries
    for direction in (1, -1):
        for count in range(_MOST_SUMMARY_ROWS, 0, -1):
            if _are_statistics(*np.split(values[::direction], [count])):
                summaries[::direction][:count] = True
                return summaries
    return summaries


def _are_statistics(ends: Array, body: Array) -> bool:
    """Say whether each row of `ends` is one statistic of the columns of `body`."""
    is_blank = np.isnan(ends)
    with warnings.catch_warnings(action="ignore"):
        body = np.where(np.isfinite(body), body, np.nan)
        count = np.isfinite(body).sum(axis=0)
        spreads = [np.nanstd(body, axis=0, ddof=ddof) for ddof in (1, 0)]
        reductions = np.nanmean, np.nansum, np.nanmin, np.nanmax, np.nanmedian
        statistics = [reduce(body, axis=0) for reduce in reductions]
        statistics += [count, *spreads, *np.square(spreads), spreads[0] / count**0.5]
        # Allow half a unit of the last decimal that is shown.
        is_exact = [np.round(ends, decimals) == ends for decimals in range(7)]
        rounding = 0.51 * 10.0 ** -np.argmax([*is_exact, ~is_blank], axis=0)
        slack = np.minimum(rounding, 0.02 * spreads[0]) + 1e-5 * spreads[0]
        close = np.abs(ends - np.array(statistics)[:, None]) <= slack
    is_statistic = (close | is_blank).all(axis=2).any(axis=0)
    # A row of zeros is the least of every column too, but so are the other runs that gave zeros.
    equal = body[:, None] == ends
    repeats_a_run = (equal | (is_blank & np.isnan(body[:, None]))).all(axis=2).any(axis=0)
    has_usual_values = ((equal.sum(axis=0) > 1) | is_blank).all(axis=1)
    return bool((is_statistic & ~repeats_a_run & ~has_usual_values).all())


# Long tables, which have a row for each run and step. A step is a time, a quantity or the like.


def _widened(table: Table, options: ReadOptions) -> Table:
    """Pivot a long table, and return any other as it is."""
    piece = table.head(SMALL_CELLS)
    layout = _long_layout(table, piece, options)
    if layout and len(piece.lines) != table.rows:
        whole = table.whole(limits.TABLE_CELLS)
        if whole is None:
            raise FloodgateError(
                f"{table.place} has several rows for each run, and over {limits.TABLE_CELLS:,} "
                "cells, which are too many to rearrange. Save one row for each run."
            )
        piece = whole
        layout = _long_layout(table, piece, options)
    return _pivoted(table, piece, *layout) if layout else table


def _long_layout(
    table: Table, piece: Piece, options: ReadOptions
) -> tuple[Indices, list[int]] | None:
    """Return the run of each row and the columns that name its step, if the table is long."""
    names = headers_of([table])
    index = NameIndex(names)
    inputs = [j for name in options.input_names for j in index.find(name)]
    outputs = [j for name in options.outputs or () for j in index.find(name)]
    counters = [j for j, name in enumerate(names) if names_a_run(name) and j not in inputs]
    unshared_times: list[str] = []
    # A run is known by its inputs, with up to two counters such as "replicate".
    for extra in ((), *combinations(counters, 1), *combinations(counters[:4], 2)):
        if not inputs and not extra:
            continue
        runs = _groups(piece, [*inputs, *extra])
        if not 3 <= runs.max() + 1 <= len(runs) / 1.5:
            continue
        free = [j for j in _varying_within(piece, runs) if j not in (*inputs, *outputs, *counters)]
        times = [j for j in free if names_a_moment(names[j])]
        if not options.inputs:
            # With no declared inputs, numbers that recur in every run may be a crossed design's.
            free = [j for j in free if j in times or _is_text(table, piece.columns[j])]
        if keys := _step_keys(piece, runs, free):
            return runs, keys
        unshared_times += [names[j] for j in times if _rises(table, piece.columns[j], runs)]
    if unshared_times:
        raise FloodgateError(
            f"{table.place} has several rows for each run, but the runs do not share their values "
            f'of "{unshared_times[0]}". Interpolate them to common ones, or keep one row for each '
            "run."
        )
    return None


def _groups(piece: Piece, positions: Sequence[int]) -> Indices:
    """Number the distinct rows of some columns, in the order in which they first appear."""
    columns = [piece.columns[position] for position in positions]
    codes = [
        level_codes(cells.astype(str) if cells.dtype == object else cells) for cells in columns
    ]
    groups = reduce(_joint_codes, codes)
    return _first_rows(groups).argsort().argsort()[groups]


def _joint_codes(first: Indices, second: Indices) -> Indices:
    """Number the distinct pairs of two codes."""
    return level_codes(first * (second.max(initial=0) + 1) + second)


def _first_rows(groups: Indices) -> Indices:
    return np.unique(groups, return_index=True)[1]


def _varying_within(piece: Piece, groups: Indices) -> list[int]:
    """Find the columns that differ between the rows of some group. Two gaps do not differ."""
    leaders = _first_rows(groups)[groups]
    return [
        position
        for position, cells in enumerate(piece.columns)
        if ((cells != cells[leaders]) & ~(_gaps(cells) & _gaps(cells[leaders]))).any()
    ]


def _gaps(cells: Cells) -> Mask:
    """Mark the cells that hold None or NaN, which alone differs from itself."""
    return np.asarray((cells != cells) | (cells == None))  # noqa: E711


def _is_text(table: Table, cells: Cells) -> bool:
    return all(table.numbers.parse(cell) is None for cell in cells[:50])


def _rises(table: Table, cells: Cells, runs: Indices) -> bool:
    """Say whether a column rises from row to row within each run."""
    order = runs.argsort(kind="stable")
    changes = np.diff(table.numbers_of(cells)[order])
    return bool((changes[np.diff(runs[order]) == 0] > 0).all())


def _step_keys(piece: Piece, runs: Indices, free: list[int]) -> list[int]:
    """Find the fewest columns whose values recur from run to run, and never within one."""
    # With more steps than this, over half of the wide table would be empty.
    most_steps = 2 * len(runs) / (runs.max() + 1)
    candidates = [j for j in free[:64] if _groups(piece, [j]).max() < most_steps][:8]
    for count in (1, 2, 3):
        for keys in combinations(candidates, count):
            steps = _groups(piece, keys)
            if steps.max() < most_steps and _joint_codes(runs, steps).max() + 1 == len(runs):
                return list(keys)
    return []


def _pivoted(table: Table, piece: Piece, runs: Indices, keys: list[int]) -> Table:
    """Give each column that varies within the runs one column for each step, in rising order."""
    names = headers_of([table])
    steps = _groups(piece, keys)
    key_cells = [piece.columns[j][_first_rows(steps)] for j in keys]
    key_values = np.array([table.numbers_of(cells) for cells in key_cells])
    order = np.lexsort(np.nan_to_num(key_values)[::-1])
    tags = ["_".join(cell_text(cells[step]) for cells in key_cells) for step in order]

    varying = _varying_within(piece, runs)
    # What is the same in every run, such as the hour of a step, only describes the keys.
    differs_by_run = set(_varying_within(piece, steps))
    measured = [j for j in varying if j in differs_by_run and not names_a_run(names[j])]
    limits.require_at_most(len(measured) * len(tags), limits.COLUMNS, "columns", table.place)
    # This is the row of each step and run, or -1 if there is none.
    rows = np.full((len(tags), runs.max() + 1), -1)
    rows[steps, runs] = np.arange(len(runs))
    rows = rows[order]

    first = piece.rows(_first_rows(runs))
    constant = [j for j in range(table.width) if j not in varying]
    columns = [first.columns[j] for j in constant]
    headers = [names[j] for j in constant]
    series = {}
    is_melted = len(measured) == 1 and np.isnan(key_values[0]).all()
    for j in measured:
        series[names[j]] = list(range(len(columns), len(columns) + len(tags)))
        columns += list(cells_at(piece.columns[j], rows))
        is_plain = is_melted and normalize_name(names[j]) in _PLAIN_VALUE_NAMES
        headers += tags if is_plain else [f"{names[j]}_{tag}" for tag in tags]

    has_axis = len(keys) == 1 and np.isfinite(key_values).all()
    axis = Axis(names[keys[0]], key_values[0, order].tolist())
    note = Code.LONG_TABLE(
        place=table.place,
        keys=[names[j] for j in keys],
        names=[names[j] for j in measured],
        rows=len(runs),
        runs=len(first.lines),
        steps=len(tags),
    )
    return table.holding(
        Piece(columns, first.lines),
        names=headers,
        series=series,
        axes=dict.fromkeys(series, axis) if has_axis else {},
        index=None,
        notes=[*table.notes, note],
    )
