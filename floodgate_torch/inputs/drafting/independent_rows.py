"""Of runs that share values, as in a Saltelli design, some that are independent draws."""

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices, fingerprints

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


def chain_memory(x: Array) -> int:
    """How many consecutive rows are worth one, as in a Markov chain; 1 if they are not such.

    In a sorted file neighbours are alike too, but no more so than rows a little further apart.
    """
    if len(x) < 40 or not x.size:
        return 1
    ranks = stats.rankdata(x[:_CHAIN_ROWS], axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-9)
    near, *apart = (np.mean((ranks[n:] - ranks[:-n]) ** 2, axis=0) / 2 for n in (1, 5, 6, 7, 8))
    steps, doubt = np.diff(ranks, axis=0), 4.5 / np.sqrt(len(ranks))
    rising, moving = (steps > 0).sum(axis=0), (steps != 0).sum(axis=0)
    wanders = (np.abs(rising - moving / 2) < 0.25 * moving) & (near < 1 - max(0.15, doubt))
    # Designs in blocks keep some inputs while others move. A chain keeps all, or none.
    partly_kept = ((steps == 0).any(axis=1) & (steps != 0).any(axis=1)).mean() > 0.2
    gaps = np.diff(np.flatnonzero((steps != 0).any(axis=1)))
    replicated = len(gaps) and gaps.min() > 1 and np.ptp(gaps) == 0
    trend = np.abs(np.linspace(-1, 1, len(ranks)) @ ranks) * 3**0.5 / len(ranks)
    chained = (
        wanders & (np.mean(apart, axis=0) > (1 + max(0.15, 1.3 * doubt)) * near) & (trend < 0.9)
    )
    if partly_kept or replicated or not chained.any():
        return 1
    spectrum = np.abs(np.fft.rfft(ranks[:, chained], 2 * len(ranks), axis=0)) ** 2
    correlation = np.fft.irfft(spectrum, axis=0)[1 : len(ranks)] / len(ranks)
    # The integrated time, summed up to the first lag at which the correlation is gone.
    return int(
        np.ceil(1 + 2 * (correlation * np.cumprod(correlation > 0, axis=0)).sum(axis=0).max())
    )
