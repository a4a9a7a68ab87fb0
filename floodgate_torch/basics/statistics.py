"""Tail probabilities, quantiles and ranks, named as in `scipy.stats` and with the same values.

`scipy.stats` takes half a second to import, and each call of it spends a tenth of a millisecond on
checking its arguments. A study needs only what is here. Code for a rare case writes `import scipy`
and `scipy.stats.name`, so that SciPy loads that module on first use.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from floodgate_torch.basics.seeds import Array


def normal_pdf(score: ArrayLike) -> Any:
    """Return the standard normal density."""
    return np.exp(-np.square(score) / 2) / np.sqrt(2 * np.pi)


def normal_isf(tail: ArrayLike) -> Any:
    """Return the value that a standard normal variable exceeds with the probability `tail`."""
    return 0.0 - special.ndtri(tail)


def t_isf(tail: ArrayLike, freedom: ArrayLike) -> Any:
    """Return the value that Student's t exceeds with the probability `tail`."""
    return 0.0 - special.stdtrit(freedom, tail)


def t_sf(score: ArrayLike, freedom: ArrayLike) -> Any:
    """Return the probability that Student's t exceeds `score`."""
    return special.stdtr(freedom, np.negative(score))


def chi2_isf(tail: ArrayLike, freedom: ArrayLike) -> Any:
    """Return the value that a chi-square variable exceeds with the probability `tail`."""
    return special.chdtri(freedom, tail)


def chi2_sf(statistic: ArrayLike, freedom: ArrayLike) -> Any:
    """Return the probability that a chi-square variable exceeds `statistic`."""
    return special.chdtrc(freedom, np.maximum(statistic, 0))


def chi2_cdf(statistic: ArrayLike, freedom: ArrayLike) -> Any:
    """Return the probability that a chi-square variable stays below `statistic`."""
    return special.chdtr(freedom, np.maximum(statistic, 0))


def binomial_at_least(count: Any, trials: Any, chance: Any) -> Any:
    """Return the probability of `count` successes or more, for a whole `count`."""
    tail = special.betainc(count, trials - count + 1, chance)
    return np.where(count <= 0, 1.0, np.where(count > trials, 0.0, tail))


def binomial_at_most(count: Any, trials: Any, chance: Any) -> Any:
    """Return the probability of `count` successes or fewer, for a whole `count`."""
    return binomial_at_least(trials - count, trials, 1 - chance)


def poisson_at_least(count: float, mean: float) -> float:
    """Return the probability of `count` events or more, for a whole `count`."""
    return float(special.gammainc(count, mean)) if count > 0 else 1.0


def equal_counts_statistic(counts: Any) -> Any:
    """Compute Pearson's chi-square for counts that should be equal along their last axis."""
    return counts.shape[-1] * counts.var(axis=-1) / counts.mean(axis=-1)


def rank_ranges(values: ArrayLike, axis: int = 0) -> tuple[Array, Array]:
    """Count, for each value, the values along an axis that are below it, and those up to it."""
    values = np.ascontiguousarray(np.moveaxis(np.asarray(values), axis, -1))
    order = values.argsort()
    rising = np.take_along_axis(values, order, -1)
    places = np.arange(values.shape[-1], dtype=np.float64)
    starts_tie = np.ones(values.shape, dtype=bool)
    starts_tie[..., 1:] = rising[..., 1:] != rising[..., :-1]
    if starts_tie.all():
        firsts = lasts = places
    else:
        ends_tie = np.roll(starts_tie, -1, axis=-1)
        firsts = np.maximum.accumulate(np.where(starts_tie, places, 0), axis=-1)
        backwards = np.where(ends_tie, places, np.inf)[..., ::-1]
        lasts = np.minimum.accumulate(backwards, axis=-1)[..., ::-1]
    below, up_to = np.empty((2, *values.shape))
    np.put_along_axis(below, order, firsts, -1)
    np.put_along_axis(up_to, order, lasts + 1, -1)
    return np.moveaxis(below, -1, axis), np.moveaxis(up_to, -1, axis)


def rankdata(values: ArrayLike, axis: int = 0) -> Array:
    """Rank values from 1 along an axis. Ties share their mean rank, and a NaN spoils its line."""
    below, up_to = rank_ranges(values, axis)
    return np.where(np.isnan(values).any(axis, keepdims=True), np.nan, (below + up_to + 1) / 2)


def correlation(first: ArrayLike, second: ArrayLike) -> float:
    """Return Pearson's correlation of two series, or NaN if one is constant."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.corrcoef(first, second)[0, 1])  # type: ignore[arg-type]


def rank_correlation(first: ArrayLike, second: ArrayLike) -> float:
    """Return Spearman's correlation of two series, or NaN if one is constant."""
    return correlation(rankdata(first), rankdata(second))


def skew(values: Array) -> float:
    """Return the third standardised moment of a series, or NaN if it is constant."""
    deviations = values - values.mean()
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.mean(deviations**3) / np.mean(deviations**2) ** 1.5)
