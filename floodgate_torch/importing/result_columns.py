"""Among columns that nobody called outputs, those that are results of the others all the same."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from floodgate_torch.basics.seeds import Array, Mask, generator
from floodgate_torch.inputs.drafting.dependence import Dependence, components, find_dependence

#: The shares of a column's variance that the others must explain for it to be a result: always;
#: if it depends on declared inputs; and if it stands among or beyond the named outputs.
_DETERMINED, _MOSTLY, _PARTLY = 0.99, 0.8, 0.3
_MOST_ROWS, _MOST_COLUMNS = 2000, 300


def result_columns(
    x: Array, names: Sequence[str], undeclared: Sequence[str], outputs_before: Mapping[str, int]
) -> list[str]:
    """From independent draws, (draws, columns).

    Args:
        x, names: Every column that may be an input.
        undeclared: Those that the law does not vouch for.
        outputs_before: For each, how many named outputs stand to its left.
    """
    if not 1 < len(names) <= _MOST_COLUMNS:
        return []
    x, open_ = x[:_MOST_ROWS], np.isin(names, undeclared)
    found = find_dependence(x, generator(0, "result columns"))
    stretch = np.array([outputs_before.get(name, 0) for name in names])
    home = max(np.unique(stretch), key=lambda s: _claim(found, stretch == s, open_))
    kept = np.ones(len(names), dtype=bool)
    # Of columns that determine each other, the result is taken to be the nearest to the outputs.
    inwards = np.arange(len(names))[:: 1 if home else -1]
    for j in sorted(inwards[open_[inwards]], key=lambda j: stretch[j] == home):
        kept[j] = False
        explained = explained_by_a_quadratic(x[:, kept], x[:, j]) if kept.any() else 0.0
        if stretch[j] != home:
            is_result = explained > _PARTLY or (found.linked[j] & kept & (stretch == home)).any()
        elif (found.linked[j] & ~open_).any():
            is_result = explained > _MOSTLY or (found.not_gaussian[j] & ~open_).any()
        else:
            is_result = explained > _DETERMINED
        kept[j] = not is_result
    return [name for name, own in zip(names, kept, strict=True) if not own]


def _claim(found: Dependence, members: Mask, open_: Mask) -> tuple[int, int]:
    """To be the stretch of the inputs: its declared columns, and then its independent parts."""
    joined = components(found.linked[np.ix_(members, members)])
    parts = members.sum() - sum(len(each) - 1 for each in joined)
    return int((members & ~open_).sum()), int(parts)


def explained_by_a_quadratic(x: Array, y: Array) -> float:
    """The share of the variance that a quadratic predicts in runs left out one by one.

    Products of powers are common, so it is tried on logarithms too.
    """
    logs = [np.where((v > 0).all(axis=0), np.log(np.abs(v) + 1e-300), v) for v in (x, y)]
    return max(_quadratic_share(*pair) for pair in ((x, y), logs))


def _quadratic_share(x: Array, y: Array) -> float:
    x, y = ((v - v.mean(axis=0)) / (v.std(axis=0) + 1e-300) for v in (x, y))
    pairs = list(combinations(x.T, 2)) if x.shape[1] <= 12 else []
    best = 0.0
    for terms in ([*x.T], [*x.T, *x.T**2], [*x.T, *x.T**2, *(a * b for a, b in pairs)]):
        if len(terms) < len(y) / 2:
            basis = np.column_stack([np.ones(len(y)), *terms])
            sizes, axes = np.linalg.eigh(basis.T @ basis)
            kept = sizes > 1e-10 * sizes[-1]
            u = basis @ (axes[:, kept] / np.sqrt(sizes[kept]))
            errors = (y - u @ (u.T @ y)) / np.maximum(1 - (u**2).sum(axis=1), 1e-6)
            best = max(best, 1 - float(np.mean(errors**2)))
    return best
