"""Of runs that share values, as in a Saltelli design, some that are independent draws."""

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices, Mask, fingerprints
from floodgate_torch.inputs.drafting.dependence import evenly_spaced

#: A design, and not chance, makes this share of the runs repeat a value.
_SHARED, _BY_CHANCE = 0.25, 0.05
_MANY, _CHAIN_ROWS = 7, 2**16


def independent_rows(x: Array, rng: np.random.Generator) -> Indices:
    """Rows of the continuous inputs, (rows, inputs), that repeat nothing of each other.

    Rounding makes single values tie, so where it could, pairs of values are compared. Clipping
    makes them tie at the ends, which do not count.
    """
    order = rng.permutation(len(x))
    x, new = x[order], np.ones(len(x), dtype=bool)
    levels = [_levels(column) for column in x.T]
    piled = np.reshape([_piled(column) for column in x.T], x.T.shape).T
    for j in range(x.shape[1]):
        for key in ([j], [j, (j + 1) % x.shape[1]])[: x.shape[1]]:
            if len(x) > _BY_CHANCE * np.prod([levels[each] for each in key]):
                continue
            own = np.asarray(piled[:, key].any(axis=1))
            own[np.unique(fingerprints(x[:, key]), return_index=True)[1]] = True
            if own.mean() < 1 - _SHARED:
                new &= own
            break
    return np.sort(order[new])


def _piled(values: Array) -> Mask:
    """Mark the values at an end, if more runs have it than have any value in between."""
    distinct, counts = np.unique(values, return_counts=True)
    crowded = counts[[0, -1]] > counts[1:-1].max(initial=0)
    return np.isin(values, distinct[[0, -1]][crowded])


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


def chain_memory(x: Array) -> int:
    """How many consecutive rows are worth one, as in a Markov chain; 1 if they are not such."""
    if not x.size or len(x := _without_returns(x[:_CHAIN_ROWS])) < 40:
        return 1
    ranks = stats.rankdata(x, axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-9)
    changes = np.diff(ranks, axis=0) != 0
    moved = np.flatnonzero(changes.any(axis=1))
    # Designs in blocks keep some inputs while others move. A chain keeps all, or none.
    if len(moved) < 20 or (~changes[moved]).any(axis=1).sum() > 0.2 * len(ranks):
        return 1
    replicated = np.diff(moved).min() > 1 and np.ptp(np.diff(moved)) == 0
    chained = _wanders(ranks[moved]) & ~evenly_spaced(x[moved])
    if replicated or not chained.any():
        return 1
    spectrum = np.abs(np.fft.rfft(ranks[:, chained], 2 * len(ranks), axis=0)) ** 2
    correlation = np.fft.irfft(spectrum, axis=0)[1 : len(ranks)] / len(ranks)
    # The integrated time, summed up to the first lag at which the correlation is gone.
    summed = (correlation * np.cumprod(correlation > 0, axis=0)).sum(axis=0)
    return int(np.ceil(1 + 2 * summed.max()))


def _without_returns(x: Array) -> Array:
    """Replicates that go through the same points again would count their order twice."""
    starts = np.append(True, (x[1:] != x[:-1]).any(axis=1))
    stays = np.cumsum(starts) - 1
    first = np.unique(x[starts], axis=0, return_index=True)[1]
    return x[np.isin(stays, first)]


def _wanders(ranks: Array) -> Mask:
    """In a sorted file neighbours are alike too, but they stay as near further on, or drift."""
    near, *far = (ranks[lag:] - ranks[:-lag] for lag in (1, 5, 6, 7, 8))
    # Without the longest steps, such as those from one sorted part to the next.
    first, *later = (np.sort(np.abs(s), axis=0)[: 4 * len(s) // 5].mean(0) for s in (near, *far))
    doubt = 4.5 / np.sqrt(len(ranks))
    alike = np.mean(near**2, axis=0) / 2 < 1 - max(0.15, doubt)
    drifts = np.abs(np.sign(np.vstack(far)).mean(axis=0)) > 0.25
    return np.asarray(alike & ~drifts & (np.mean(later, axis=0) > (1.08 + 0.75 * doubt) * first))
