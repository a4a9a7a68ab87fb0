"""Of runs that share values, as in a Saltelli design, some that are independent draws."""

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, fingerprints

#: A design, and not chance, makes this share of the runs repeat a value.
_SHARED, _BY_CHANCE = 0.25, 0.05
_MANY = 7


def independent_rows(x: Array, rng: np.random.Generator) -> Indices:
    """Rows of the continuous inputs, (rows, inputs), that repeat nothing of each other.

    Rounding makes single values tie, so where it could, pairs of values are compared. Clipping
    makes them tie at the ends, which do not count.
    """
    order = rng.permutation(len(x))
    x, new = x[order], np.ones(len(x), dtype=bool)
    levels, piled = [_levels(column) for column in x.T], (x == x.min(axis=0)) | (x == x.max(axis=0))
    for j in range(x.shape[1]):
        for key in ([j], [j, (j + 1) % x.shape[1]])[: x.shape[1]]:
            if len(x) > _BY_CHANCE * np.prod([levels[each] for each in key]):
                continue
            own = piled[:, key].any(axis=1)
            own[np.unique(fingerprints(x[:, key]), return_index=True)[1]] = True
            if own.mean() < 1 - _SHARED:
                new &= own
            break
    return np.sort(order[new])


def is_one_at_a_time(x: Array) -> bool:
    """Whether no run has two inputs off their commonest values, where chance would give many."""
    counted = (np.unique(column, return_counts=True) for column in x.T)
    moved = x != [values[counts.argmax()] for values, counts in counted]
    shares = moved.mean(axis=0)
    by_chance = len(x) * (shares.sum() ** 2 - (shares**2).sum()) / 2
    return bool(moved.sum(axis=1).max() <= 1 and by_chance > _MANY)


def _levels(values: Array) -> float:
    """About how many values the bulk could take, at the finest step that it shows."""
    bulk = np.diff(np.quantile(values, [0.25, 0.75]))[0]
    with np.errstate(over="ignore"):
        return float(min(2 * bulk / np.diff(np.unique(values)).min(), 1e100))
