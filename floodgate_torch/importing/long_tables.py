"""Tables with a row for each run and time, or run and quantity, turned into a row a run."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import NameIndex, normalize_name
from floodgate_torch.basics.seeds import Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.importing.summary_rows import SMALL_CELLS
from floodgate_torch.inputs.column_roles import names_a_moment, names_a_run
from floodgate_torch.readers.table import Piece, Table

#: Less of the wide table than this would be filled if its keys were no real keys.
_LEAST_FILLED = 0.5
_MOST_KEY_CANDIDATES = 8
_PLAIN_VALUES = ("value", "values", "val", "result")


def widened(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> Table:
    """The table with one row for each run. A column that is named as an output is no key."""
    if table.names is None or table.role:
        return table
    head = table.head(SMALL_CELLS)
    plan = _plan(table, head, inputs, outputs)
    if plan and len(head.lines) != table.rows:
        whole = table.whole(limits.TABLE_CELLS)
        if whole is None:
            raise FloodgateError(
                f"{table.place} has several rows for each run, and over {limits.TABLE_CELLS:,} "
                "cells, which are too many to rearrange. Save one row for each run."
            )
        head, plan = whole, _plan(table, whole, inputs, outputs)
    return _pivoted(table, head, *plan) if plan else table


def codes_of(columns: Sequence[NDArray[Any]]) -> Indices:
    """A number for each row, the same where rows agree, in the order of first appearance."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for cells in columns:
        own = np.unique(cells.astype(str) if cells.dtype == object else cells, return_inverse=True)[
            1
        ]
        _, first, codes = np.unique(
            codes * len(cells) + own, return_index=True, return_inverse=True
        )
    return first.argsort().argsort()[codes]


def _plan(
    table: Table, piece: Piece, inputs: Sequence[str], outputs: Sequence[str]
) -> tuple[Indices, list[int]] | None:
    """Each row's run, and the columns that tell a run's rows apart."""
    names, rows = table.names or [], len(piece.lines)
    index = NameIndex(names)
    given, wanted = ([j for name in each for j in index.find(name)] for each in (inputs, outputs))
    counters = [j for j, name in enumerate(names) if names_a_run(name) and j not in given]
    moments: list[str] = []
    for naming in _ways_to_name_a_run(given, counters):
        runs = codes_of([piece.columns[j] for j in naming])
        if not 3 <= runs.max() + 1 <= rows / 1.5:
            continue
        free = [j for j in _varying(piece, runs) if j not in (*given, *wanted, *counters)]
        if not inputs:
            # With no law, a column that repeats in every run could be an input of a crossed design.
            free = [j for j in free if names_a_moment(names[j]) or _is_text(table, piece, j)]
        if keys := _keys(piece, runs, free):
            return runs, keys
        moments += [
            names[j] for j in free if names_a_moment(names[j]) and _rises(table, piece, j, runs)
        ]
    if moments:
        raise FloodgateError(
            f"{table.place} has several rows for each run, but the runs do not share their values "
            f'of "{moments[0]}". Interpolate them to common ones, or keep one row for each run.'
        )
    return None


def _ways_to_name_a_run(given: list[int], counters: list[int]) -> Iterator[list[int]]:
    yield from filter(None, [given])
    yield from ([*given, j] for j in counters)
    yield from ([*given, *pair] for pair in combinations(counters[:4], 2))


def _varying(piece: Piece, runs: Indices) -> list[int]:
    """The columns that differ within some run."""
    first = np.unique(runs, return_index=True)[1][runs]
    return [
        j
        for j, cells in enumerate(piece.columns)
        if ((cells != cells[first]) & ((cells == cells) | (cells[first] == cells[first]))).any()
    ]


def _is_text(table: Table, piece: Piece, column: int) -> bool:
    return all(table.numbers.parse(cell) is None for cell in piece.columns[column][:50])


def _rises(table: Table, piece: Piece, column: int, runs: Indices) -> bool:
    order = runs.argsort(kind="stable")
    steps = np.diff(table.numbers_of(piece.columns[column])[order])[np.diff(runs[order]) == 0]
    return bool((steps > 0).all())


def _keys(piece: Piece, runs: Indices, free: list[int]) -> list[int]:
    """The fewest columns whose values recur from run to run, and never within one."""
    most = len(runs) / (runs.max() + 1) / _LEAST_FILLED
    few = [j for j in free[:64] if codes_of([piece.columns[j]]).max() < most][:_MOST_KEY_CANDIDATES]
    for keys in (keys for count in (1, 2, 3) for keys in combinations(few, count)):
        slots = codes_of([piece.columns[j] for j in keys])
        if slots.max() < most and codes_of([runs, slots]).max() + 1 == len(runs):
            return list(keys)
    return []


def _pivoted(table: Table, piece: Piece, runs: Indices, keys: list[int]) -> Table:
    names, slots = table.names or [], codes_of([piece.columns[j] for j in keys])
    examples = np.unique(slots, return_index=True)[1]
    sizes = [table.numbers_of(piece.columns[j][examples]) for j in keys]
    order = np.lexsort([np.nan_to_num(each) for each in sizes[::-1]])
    tags = ["_".join(_tag(piece.columns[j][row]) for j in keys) for row in examples[order]]
    varying, by_run = _varying(piece, runs), set(_varying(piece, slots))
    # What is the same in every run, such as the hour of a step, only describes the keys.
    values = [j for j in varying if j in by_run and not names_a_run(names[j])]
    limits.require_at_most(len(values) * len(tags), limits.COLUMNS, "columns", table.place)
    kept = [j for j in range(table.width) if j not in varying]
    first = piece.rows(np.unique(runs, return_index=True)[1])
    columns, headers, series = [first.columns[j] for j in kept], [names[j] for j in kept], {}
    for j in values:
        wide = np.full((len(tags), len(first.lines)), np.nan, dtype=piece.columns[j].dtype)
        wide[slots, runs] = piece.columns[j]
        bare = (
            normalize_name(names[j]) in _PLAIN_VALUES
            and np.isnan(sizes[0]).all()
            and len(values) == 1
        )
        series[names[j]] = list(range(len(columns), len(columns) + len(tags)))
        columns += list(wide[order])
        headers += [tag if bare else f"{names[j]}_{tag}" for tag in tags]
    sizes_found = {"rows": len(runs), "runs": len(first.lines), "steps": len(tags)}
    named = {"keys": [names[j] for j in keys], "names": [names[j] for j in values]}
    table.notes.append(Code.LONG_TABLE(place=table.place, **named, **sizes_found))
    numeric = len(keys) == 1 and np.isfinite(sizes[0]).all()
    axes = {name: (names[keys[0]], sizes[0][order].tolist()) for name in series if numeric}
    return table.holding(
        Piece(columns, first.lines), names=headers, series=series, axes=axes, index=None
    )


def _tag(cell: object) -> str:
    return f"{cell:.12g}" if isinstance(cell, float) else str(cell).strip()
