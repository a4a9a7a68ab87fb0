"""Telling the draws of a few repeated points from the levels of a discrete input."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from floodgate_torch.basics.seeds import Indices, random_stream
from floodgate_torch.inputs.drafting.one_input import InputColumn

#: With fewer values than this, a column stays discrete unless whole runs are repeated.
_FEWEST_SCENARIOS = 20
_FEWEST_POINTS = 6
#: Rounding can give two points one value, so there may be this many times more points than values.
_POINTS_A_VALUE = 1.3


def with_repeats_marked(columns: Mapping[str, InputColumn]) -> dict[str, InputColumn]:
    """Mark the numeric columns whose values recur only because their points do.

    The levels of a discrete input meet many values of the other inputs. A value that was drawn
    for one point or scenario always comes with the same ones.
    """
    codes = {name: level_codes(column.values) for name, column in columns.items()}
    points = len(np.unique(np.column_stack(list(codes.values())), axis=0))
    coarse = [name for name, column in columns.items() if column.discrete]
    marked = dict(columns)
    for name in coarse:
        levels = codes[name].max() + 1
        if columns[name].labels or levels < _FEWEST_POINTS:
            continue
        runs_repeat = len(columns) > 1 and points <= _POINTS_A_VALUE * levels
        scenarios_repeat = levels >= _FEWEST_SCENARIOS and any(
            _drawn_together(codes[name], codes[other]) for other in coarse if other != name
        )
        if runs_repeat or scenarios_repeat:
            marked[name] = replace(columns[name], repeated=True)
    return marked


def level_codes(values: np.ndarray) -> Indices:
    """Number the distinct values from 0, in rising order."""
    return np.unique(values, return_inverse=True)[1]


def distinct_pairs(first: Indices, second: Indices) -> Indices:
    """List the pairs of codes that occur, (2, pairs), in the order of the first."""
    base = second.max() + 1
    return np.array(np.divmod(np.unique(first * base + second), base))


def _drawn_together(first: Indices, second: Indices) -> bool:
    """Whether the first fixes the second beyond chance, and by no smooth rule."""
    levels = first.max() + 1
    if distinct_pairs(first[:200], second[:200]).shape[1] > _POINTS_A_VALUE * levels:
        return False
    pairs = distinct_pairs(first, second)
    by_chance = distinct_pairs(first, random_stream(0, "shared points").permutation(second))
    if pairs.shape[1] > min(_POINTS_A_VALUE * levels, by_chance.shape[1] / _POINTS_A_VALUE):
        return False
    steps = np.diff(pairs[1])
    turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    return bool(turns > levels / 5)
