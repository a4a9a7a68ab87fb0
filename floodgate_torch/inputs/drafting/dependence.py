"""Which inputs depend on each other, and whether as in a Gaussian copula."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special, stats
from scipy.sparse.csgraph import connected_components

from floodgate_torch.basics.seeds import Array, Mask

#: The chance that each of the tests links some pair of independent inputs.
_LEVEL = 0.004
#: And that some pair is doubted.
_DOUBT_LEVEL = 0.15
_NEARLY_ONE = 0.97
_CORNER_RUNS = 2
#: Above so many polynomials of all inputs, only trends are looked for.
_MOST_FEATURES = 2000
#: Blocks show their own variance if there are so many, and their products fit in so many values.
_FEWEST_BLOCKS, _MOST_PRODUCTS = 4, 2**22


@dataclass(frozen=True)
class Dependence:
    """Each array is (inputs, inputs).

    Attributes:
        correlation: Of the normal scores.
        linked: The pairs that depend on each other.
        not_gaussian: Those of them that no Gaussian copula describes.
        doubtful: Pairs that are not linked, but whose correlation is a little large for chance.
    """

    correlation: Array
    linked: Mask
    not_gaussian: Mask
    doubtful: Mask


def find_dependence(x: Array, rng: np.random.Generator, block_size: int = 1) -> Dependence:
    """From draws, (draws, inputs), that are independent but for blocks of a stratified design."""
    draws, count = x.shape
    ranks = _ranks(x, rng)
    scores = special.ndtri(ranks)
    correlation = np.atleast_2d(np.corrcoef(scores.T))
    level, others = _LEVEL / max(1, count * (count - 1) // 2), ~np.eye(count, dtype=bool)
    t = correlation * np.sqrt((draws - 2) / np.maximum(1 - correlation**2, 1e-12))
    t /= np.sqrt(block_inflation(scores, block_size))
    chance = np.where(others, 2 * stats.t.sf(np.abs(t), draws - 2), 1)
    trend = chance < level
    doubtful = (chance < min(0.1, level * _DOUBT_LEVEL / _LEVEL)) & ~trend
    degree = min(int(np.clip(draws**0.25, 2, 6)), _MOST_FEATURES // count)
    if degree < 2:
        return Dependence(correlation, trend, np.zeros_like(trend), doubtful)
    shaped = (_chances_apart_from_trend(ranks, degree, block_size) < level) & others
    if degree > 2 and (even := evenly_spaced(x)).sum() > 1:
        # Some pairs of a Sobol' sequence show a fine pattern, which is no part of its law.
        shaped &= ~(even[:, None] & even) | (_chances_apart_from_trend(ranks, 2) < level)
    for i, j in zip(*np.nonzero(np.triu(trend)), strict=True):
        # In a Gaussian copula, what the trend leaves of either is independent of the other.
        chances = []
        for given, other in ((i, j), (j, i)):
            left = scores[:, other] - correlation[i, j] * scores[:, given]
            pair = np.column_stack([scores[:, given], left])
            if abs(correlation[i, j]) > _NEARLY_ONE:
                # Ranks cannot show a scatter that is finer than the gaps between runs.
                pair = pair[draws * stats.norm.pdf(scores[:, given]) * left.std() > 4]
            enough = len(pair) >= min(draws, 10 * degree)
            chances += [_chances_apart_from_trend(_ranks(pair, rng), degree)[0, 1] if enough else 1]
        shaped[i, j] = shaped[j, i] = min(chances) < _LEVEL / trend.sum()
    return Dependence(correlation, trend | shaped, shaped, doubtful & ~shaped)


def block_inflation(scores: Array, block_size: int) -> Array:
    """How many times the variance of each correlation exceeds that in independent runs; 1 or more.

    In a short Sobol' sequence some pairs of inputs rise or fall together, with a new sign in each
    block. `scores` is (runs, columns), and the result (columns, columns).
    """
    count = scores.shape[1]
    blocks = min(len(scores) // max(1, block_size), _MOST_PRODUCTS // count**2)
    if block_size <= 1 or blocks < _FEWEST_BLOCKS:
        return np.ones((count, count))
    standardised = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-12)
    in_blocks = standardised[: blocks * block_size].reshape(blocks, block_size, count)
    sums = in_blocks.transpose(0, 2, 1) @ in_blocks
    return np.asarray(np.maximum(1, sums.var(axis=0, ddof=1) / block_size))


def correlated_as_a_whole(x: Array, rng: np.random.Generator) -> bool:
    """Whether correlations that may each be chance are together too large, or too one-sided."""
    draws, count = x.shape
    if not 2 < count < draws / 3:
        return False
    usual = without_corner_runs(special.ndtri(_ranks(x, rng)))
    scores = np.atleast_2d(np.corrcoef(usual.T))[np.triu_indices(count, 1)] * np.sqrt(
        len(usual) - 1
    )
    by_size = stats.chi2.sf((scores**2).sum(), len(scores))
    by_sign = 2 * stats.norm.sf(abs(scores.sum()) / np.sqrt(len(scores)))
    return bool(min(by_size, by_sign) < _LEVEL / 8)


def without_corner_runs(scores: Array) -> Array:
    """Drop the most outlying rows. A few runs at the corners would correlate every pair."""
    return scores[np.argsort((scores**2).sum(axis=1))[:-_CORNER_RUNS]]


def linked_sets(linked: Mask) -> list[list[int]]:
    """The sets of two or more inputs that chains of links join."""
    count, labels = connected_components(linked, directed=False)
    sets = (np.flatnonzero(labels == label).tolist() for label in range(count))
    return [members for members in sets if len(members) > 1]


def evenly_spaced(x: Array) -> Mask:
    """Neighbouring gaps over four values differ by 0.27 of their sum in independent draws."""
    gaps = np.diff(np.sort(x, axis=0)[::4], axis=0)
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.abs(np.diff(gaps, axis=0) / (gaps[1:] + gaps[:-1])).mean(axis=0) < 0.15
        )


def _ranks(x: Array, rng: np.random.Generator) -> Array:
    """In (0, 1), with ties broken at random."""
    order = np.lexsort((rng.random(x.shape), x), axis=0)
    return np.asarray((order.argsort(axis=0) + 0.5) / len(x))


def _chances_apart_from_trend(ranks: Array, degree: int, block_size: int = 1) -> Array:
    """Neyman's smooth test of each pair, on products of Legendre polynomials of the ranks."""
    draws, count = ranks.shape
    basis = np.linalg.qr(legendre.legvander(2 * np.sort(ranks[:, 0]) - 1, degree))[0][:, 1:]
    features = basis[(ranks * draws).astype(int)].reshape(draws, count * degree)
    squares = (draws - 1) * (features.T @ features) ** 2 / block_inflation(features, block_size)
    squares = squares.reshape(count, degree, count, degree)
    statistic = squares.sum(axis=(1, 3)) - squares[:, 0, :, 0]
    # With few draws its tail is longer than the limit's, by about this factor.
    return np.asarray(stats.chi2.sf(statistic / (1 + degree**2 / draws), degree**2 - 1))
