"""Tests of independence that need no declared distribution: between inputs, and between runs.

Drafts rest on them, and so do some of the guards. `x` is always (runs, inputs).
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import legendre
from numpy.random import Generator
from scipy import special

from floodgate_torch.basics.seeds import Array, Hashes, Indices, Mask, fingerprints
from floodgate_torch.basics.statistics import chi2_sf, normal_pdf, rankdata, t_sf

#: The chance that each of the tests links some pair of independent inputs, and that one is doubted.
_LINK_LEVEL = 0.004
_DOUBT_LEVEL = 0.15
#: Beyond this correlation, the scatter around a trend may be finer than the runs resolve.
_NEARLY_ONE = 0.97
_CORNER_RUNS = 2
#: With more polynomials than this over all inputs, only trends are looked for.
_MOST_FEATURES = 2000
#: Blocks show their variance if there are so many, and if their products fit in so many values.
_FEWEST_BLOCKS = 4
_MOST_PRODUCTS = 2**22
#: If this share of the runs repeats a value, a design made them do so. Values are compared only
#: where chance would make at most the second share tie.
_SHARE_OF_A_DESIGN = 0.25
_SHARE_BY_CHANCE = 0.05
#: If so many runs should vary two inputs at once and none does, that is no accident.
_MANY_RUNS = 7
_MOST_CHAIN_ROWS = 2**16


@dataclass(frozen=True)
class Dependence:
    """What the runs show of each pair of inputs, as (inputs, inputs) arrays.

    Attributes:
        correlation: The correlation of the normal scores.
        linked: The pairs that depend on each other.
        not_gaussian: Those of them that no Gaussian copula describes.
        doubtful: Pairs that are not linked, but whose correlation is a little large for chance.
    """

    correlation: Array
    linked: Mask
    not_gaussian: Mask
    doubtful: Mask


def find_dependence(x: Array, rng: Generator, block_size: int = 1) -> Dependence:
    """Test each pair of inputs, in runs that are independent but for a design's blocks."""
    runs, count = x.shape
    level = _LINK_LEVEL / max(1, count * (count - 1) // 2)
    off_diagonal = ~np.eye(count, dtype=bool)
    ranks = _random_ranks(x, rng)
    scores = special.ndtri(ranks)
    correlation = np.atleast_2d(np.corrcoef(scores.T))

    t = correlation * np.sqrt((runs - 2) / np.maximum(1 - correlation**2, 1e-12))
    t /= np.sqrt(block_inflation(scores, block_size))
    chance = np.where(off_diagonal, 2 * t_sf(np.abs(t), runs - 2), 1)
    trend = chance < level
    doubtful = (chance < min(0.1, level * _DOUBT_LEVEL / _LINK_LEVEL)) & ~trend
    degree = min(int(np.clip(runs**0.25, 2, 6)), _MOST_FEATURES // count)
    if degree < 2:
        return Dependence(correlation, trend, np.zeros_like(trend), doubtful)

    shaped = (_chances_apart_from_trend(ranks, degree, block_size) < level) & off_diagonal
    if degree > 2 and (even := evenly_spaced(x)).sum() > 1:
        # Some pairs of a Sobol' sequence show a fine pattern that is no part of its distribution.
        shaped &= ~np.outer(even, even) | (_chances_apart_from_trend(ranks, 2) < level)
    for i, j in np.argwhere(np.triu(trend)):
        least_chance = min(
            _chance_of_residuals(scores[:, given], scores[:, other], correlation[i, j], degree, rng)
            for given, other in ((i, j), (j, i))
        )
        shaped[i, j] = shaped[j, i] = least_chance < _LINK_LEVEL / trend.sum()
    return Dependence(correlation, trend | shaped, shaped, doubtful & ~shaped)


def _chance_of_residuals(
    given: Array, other: Array, correlation: float, degree: int, rng: Generator
) -> float:
    """Test that what the trend leaves of one score is independent of the other, as in a copula."""
    residuals = other - correlation * given
    pair = np.column_stack([given, residuals])
    if abs(correlation) > _NEARLY_ONE:
        # Ranks cannot show a scatter that is finer than the gaps between runs.
        pair = pair[len(given) * normal_pdf(given) * residuals.std() > 4]
    if len(pair) < min(len(given), 10 * degree):
        return 1.0
    return _chances_apart_from_trend(_random_ranks(pair, rng), degree)[0, 1]


def _random_ranks(x: Array, rng: Generator) -> Array:
    """Rank each column within (0, 1), with ties broken at random."""
    order = np.lexsort((rng.random(x.shape), x), axis=0)
    return (order.argsort(axis=0) + 0.5) / len(x)


def _chances_apart_from_trend(ranks: Array, degree: int, block_size: int = 1) -> Array:
    """Apply Neyman's smooth test to each pair, on products of Legendre polynomials of the ranks."""
    runs, count = ranks.shape
    basis = np.linalg.qr(legendre.legvander(2 * np.sort(ranks[:, 0]) - 1, degree)).Q[:, 1:]
    features = basis[(ranks * runs).astype(int)].reshape(runs, count * degree)
    squares = (runs - 1) * (features.T @ features) ** 2 / block_inflation(features, block_size)
    squares = squares.reshape(count, degree, count, degree)
    statistic = squares.sum(axis=(1, 3)) - squares[:, 0, :, 0]
    # With few runs, the statistic has a longer tail than its limit, by about this factor.
    return chi2_sf(statistic / (1 + degree**2 / runs), degree**2 - 1)


def block_inflation(scores: Array, block_size: int) -> Array:
    """Estimate by what factor, 1 or more, blocks raise the variance of each correlation.

    In a short Sobol' sequence some pairs of inputs rise or fall together, with a new sign in each
    block. `scores` is (runs, columns), and the result (columns, columns).
    """
    count = scores.shape[1]
    blocks = min(len(scores) // max(1, block_size), _MOST_PRODUCTS // count**2)
    if block_size <= 1 or blocks < _FEWEST_BLOCKS:
        return np.ones((count, count))
    in_blocks = standardised(scores)[: blocks * block_size].reshape(blocks, -1, count)
    sums = in_blocks.transpose(0, 2, 1) @ in_blocks
    return np.maximum(1, sums.var(axis=0, ddof=1) / block_size)


def standardised(columns: Array) -> Array:
    """Centre and scale each column. Unlike in `stats.zscore`, a constant one becomes zero."""
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)


def correlated_as_a_whole(x: Array, rng: Generator) -> bool:
    """Whether correlations that may each be chance are together too large, or too one-sided."""
    runs, count = x.shape
    if not 2 < count < runs / 3:
        return False
    matrix = correlation_without_corners(special.ndtri(_random_ranks(x, rng)))
    z = matrix[np.triu_indices(count, 1)] * np.sqrt(runs - _CORNER_RUNS - 1)
    by_size = chi2_sf((z**2).sum(), len(z))
    by_sign = 2 * special.ndtr(-abs(z.sum()) / np.sqrt(len(z)))
    return min(by_size, by_sign) < _LINK_LEVEL / 8


def correlation_without_corners(scores: Array) -> Array:
    """Correlate the columns without the most outlying rows, which would correlate every pair."""
    usual = np.argsort((scores**2).sum(axis=1))[:-_CORNER_RUNS]
    return np.atleast_2d(np.corrcoef(scores[usual].T))


def linked_sets(linked: Mask) -> list[list[int]]:
    """List the sets of two or more inputs that chains of links join."""
    if not linked[~np.eye(len(linked), dtype=bool)].any():
        return []
    count, labels = scipy.sparse.csgraph.connected_components(linked, directed=False)
    sets = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return [members for members in sets if len(members) > 1]


def evenly_spaced(x: Array) -> Mask:
    """Mark the inputs whose values are spread more evenly than independent draws.

    In those, neighbouring gaps over four values differ by 0.27 of their sum on average.
    """
    gaps = np.diff(np.sort(x, axis=0)[::4], axis=0)
    with np.errstate(invalid="ignore"):
        return np.abs(np.diff(gaps, axis=0) / (gaps[1:] + gaps[:-1])).mean(axis=0) < 0.15


def unshared_rows(x: Array, rng: Generator) -> Indices:
    """Of runs that share continuous values, as in a Saltelli design, choose some that share none.

    Rounding makes single values tie, so where it could, pairs of values are compared. Clipping
    makes them tie at the ends, which do not count.
    """
    order = rng.permutation(len(x))
    x = x[order]
    count = x.shape[1]
    levels = np.array([_possible_values(column) for column in x.T])
    kept = np.ones(len(x), dtype=bool)
    for column in range(count):
        compared = [column]
        if count > 1 and len(x) > _SHARE_BY_CHANCE * levels[column]:
            compared.append((column + 1) % count)
        if len(x) > _SHARE_BY_CHANCE * levels[compared].prod():
            continue
        is_new = np.any([_piled_at_an_end(x[:, j]) for j in compared], axis=0)
        _, first_rows = np.unique(fingerprints(x[:, compared]), return_index=True)
        is_new[first_rows] = True
        if is_new.mean() < 1 - _SHARE_OF_A_DESIGN:
            kept &= is_new
    return np.sort(order[kept])


def _possible_values(values: Array) -> float:
    """Estimate how many values the bulk could take, at the finest step that the runs show."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    with np.errstate(over="ignore"):
        return min(2 * (upper - lower) / np.diff(np.unique(values)).min(), 1e100)


def _piled_at_an_end(values: Array) -> Mask:
    """Mark the values at an end, if more runs have it than have any value in between."""
    distinct, counts = np.unique(values, return_counts=True)
    crowded = counts[[0, -1]] > counts[1:-1].max(initial=0)
    return np.isin(values, distinct[[0, -1]][crowded])


def level_codes(values: Array | Hashes | Indices) -> Indices:
    """Number the distinct values from 0, in rising order."""
    return np.unique(values, return_inverse=True)[1]


def distinct_pairs(first: Indices, second: Indices) -> Indices:
    """List the pairs of codes that occur, (2, pairs), in the order of the first."""
    base = second.max() + 1
    return np.array(np.divmod(np.unique(first * base + second), base))


def is_one_at_a_time(x: Array) -> bool:
    """Whether no run has two inputs off their commonest values, where chance would give many."""
    counted = (np.unique(column, return_counts=True) for column in x.T)
    moved = x != [values[counts.argmax()] for values, counts in counted]
    shares = moved.mean(axis=0)
    pairs_by_chance = len(x) * (shares.sum() ** 2 - (shares**2).sum()) / 2
    return bool(moved.sum(axis=1).max() <= 1 and pairs_by_chance > _MANY_RUNS)


def chain_memory(x: Array) -> int:
    """Count the consecutive rows that are worth one in a Markov chain. Other runs give 1."""
    if not x.size:
        return 1
    x = _without_returns(x[:_MOST_CHAIN_ROWS])
    if len(x) < 40:
        return 1
    ranks = standardised(rankdata(x))
    changes = np.diff(ranks, axis=0) != 0
    moves = np.flatnonzero(changes.any(axis=1))
    # Designs in blocks keep some inputs while others move. A chain keeps all, or none.
    if len(moves) < 20 or (~changes[moves]).any(axis=1).sum() > 0.2 * len(x):
        return 1
    stays = np.diff(moves)
    replicated = stays.min() == stays.max() > 1
    chained = _wanders(ranks[moves]) & ~evenly_spaced(x[moves])
    if replicated or not chained.any():
        return 1
    spectrum = np.abs(np.fft.rfft(ranks[:, chained], 2 * len(x), axis=0)) ** 2
    autocorrelation = np.fft.irfft(spectrum, axis=0)[1 : len(x)] / len(x)
    # The integrated time is summed up to the first lag at which the correlation is gone.
    summed = (autocorrelation * np.cumprod(autocorrelation > 0, axis=0)).sum(axis=0)
    return int(np.ceil(1 + 2 * summed.max()))


def _without_returns(x: Array) -> Array:
    """Drop later visits to a point. Replicates that return would count their order twice."""
    arrives = np.append(True, (x[1:] != x[:-1]).any(axis=1))
    visits = np.cumsum(arrives) - 1
    _, first_visits = np.unique(x[arrives], axis=0, return_index=True)
    return x[np.isin(visits, first_visits)]


def _wanders(ranks: Array) -> Mask:
    """Mark the inputs that move like a random walk.

    In a sorted file neighbours are alike too, but they stay as near further on, or they drift.
    """
    near = ranks[1:] - ranks[:-1]
    far = [ranks[lag:] - ranks[:-lag] for lag in (5, 6, 7, 8)]
    doubt = 4.5 / np.sqrt(len(ranks))
    alike = np.mean(near**2, axis=0) / 2 < 1 - max(0.15, doubt)
    drifts = np.abs(np.sign(np.vstack(far)).mean(axis=0)) > 0.25
    far_length = np.mean(list(map(_usual_length, far)), axis=0)
    return alike & ~drifts & (far_length > (1.08 + 0.75 * doubt) * _usual_length(near))


def _usual_length(steps: Array) -> Array:
    """Average steps without the longest, such as those from one sorted part to the next."""
    return np.sort(np.abs(steps), axis=0)[: 4 * len(steps) // 5].mean(axis=0)
