"""Cells that hold lists or mappings, as JSON has them, spread over columns of single values."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.names import normalize_name

#: The keys, and the positions counting from 1, that lead to one value of a row.
Route = tuple[str | int, ...]
_NESTED = (Mapping, list, tuple, np.ndarray)


def holds_nested_cells(frame: Any) -> bool:
    columns = (column for _, column in frame.items() if column.dtype == object)
    return any(isinstance(cell, _NESTED) for column in columns for cell in column)


def flattened(frame: Any, place: str, wanted: Sequence[str]) -> tuple[Any, dict[str, list[int]]]:
    """Give each nested value a column.

    A column takes the shortest name that is its alone: `c`, `c_2` or `stages_2.c`. A longer one
    is used if it is among the `wanted` names.

    Returns:
        The new frame, and for each key that leads to several columns, their positions.
    """
    import pandas as pd

    values: dict[Route, dict[int, Any]] = {}
    for name, column in frame.items():
        columns_before = len(values)
        for row, cell in enumerate(column):
            for route, value in _leaves(cell, (name,)):
                values.setdefault(route, {})[row] = value
            limits.require_at_most(len(values), limits.COLUMNS, "columns", place)
        if len(values) == columns_before:
            values[name,] = {}
    columns = [pd.Series(cells, index=range(len(frame))) for cells in values.values()]
    flat = pd.concat(columns, axis=1).set_axis(_names(list(values), wanted), axis=1)
    series: dict[str, list[int]] = {}
    for position, route in enumerate(values):
        for key in dict.fromkeys(step for step in route[:-1] if isinstance(step, str)):
            series.setdefault(key, []).append(position)
    return flat, series


def _leaves(cell: Any, route: Route) -> Iterator[tuple[Route, Any]]:
    """Yield the single values in a cell. A gap may stand for a whole list, so it yields none."""
    if isinstance(cell, Mapping):
        for key, part in cell.items():
            yield from _leaves(part, (*route, str(key)))
    elif isinstance(cell, _NESTED):
        for position, part in enumerate(cell, 1):
            yield from _leaves(part, (*route, position))
    elif cell is not None and not (isinstance(cell, float) and np.isnan(cell)):
        yield route, cell


def _names(routes: Sequence[Route], wanted: Sequence[str]) -> list[str]:
    choices = [_spellings(route) for route in routes]
    uses = Counter(name for spellings in choices for name in set(spellings))
    typed = set(map(normalize_name, wanted))
    names = []
    for spellings in choices:
        unique = [name for name in spellings if uses[name] == 1] or spellings[-1:]
        names.append(next((name for name in unique if normalize_name(name) in typed), unique[0]))
    return names


def _spellings(route: Route) -> list[str]:
    """List the last key, that key with the positions after it, and the whole route."""
    steps = [f".{step}" if isinstance(step, str) else f"_{step}" for step in route]
    last_key = max(at for at, step in enumerate(route) if isinstance(step, str))
    return [steps[last_key][1:], "".join(steps[last_key:])[1:], "".join(steps)[1:]]
