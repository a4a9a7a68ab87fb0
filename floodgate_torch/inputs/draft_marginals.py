"""Drafting one input: the simplest distribution that fits it, and a rival that fits about as well.

The input may be labels, a few numbers, whole numbers or a continuum.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.statistics import chi2_sf, equal_counts_statistic
from floodgate_torch.inputs.distributions import Spec, middle_levels
from floodgate_torch.inputs.draft_families import (
    CONTINUOUS_FAMILIES,
    Draws,
    Family,
    round_end,
    shorten_values,
    to_precision,
)
from floodgate_torch.inputs.independence import evenly_spaced
from floodgate_torch.inputs.marginals import Marginal, build_marginal

#: An input is discrete if it has at most so many values, each in so many runs on average.
_MOST_LEVELS = 30
_RUNS_A_LEVEL = 3
#: Whole numbers with a wider range than this are treated as continuous.
_WIDEST_COUNTS = 10_000
#: Values count as equally likely unless their counts are this improbable. Below the second chance,
#: the probabilities as counted are a rival.
_UNEQUAL_CHANCE = 0.003
_DOUBTED_CHANCE = 0.2
#: Uniform numbers exceed this Cramér-von Mises statistic with the first of those chances.
_MOST_DISTANCE = 0.963
#: A family can be a rival if its handicapped log-likelihood is within this of the best. If it has
#: another spread, it may be further behind.
_RIVAL_MARGIN = 4.0
_FAR_RIVAL_MARGIN = 6.0
#: A true distribution passes these Anderson-Darling statistics about 999 times in 1,000. Fitting
#: the ends of a flat one helps it less than fitting a centre and a spread.
_MOST_MISFIT_IF_FLAT = 6.0
_MOST_MISFIT = 2.0
#: The level of the test for gaps and humps, and the degree of its polynomials.
_SHAPE_LEVEL = 5e-4
_SHAPE_DEGREE = 8
#: Independent draws almost never have a Kolmogorov distance below this over the root of n.
_TOO_EVEN = 0.3
#: A distribution with no more than this probability beyond zero never gives such a value.
_NEVER = 1e-9


@dataclass(frozen=True)
class InputColumn:
    """One input in a sample of the runs.

    Attributes:
        values: One for each run of the sample. A categorical input has the position of its label.
        labels: A categorical input's labels.
        ends: Its least and greatest value in all the runs.
        repeated: Whether its values recur only because whole points do.
    """

    values: Array
    labels: Sequence[str]
    ends: tuple[float, float]
    repeated: bool = False

    @property
    def discrete(self) -> bool:
        if self.repeated:
            return False
        most = min(_MOST_LEVELS, len(self.values) / _RUNS_A_LEVEL)
        return bool(self.labels) or len(np.unique(self.values)) <= max(2, most)


@dataclass(frozen=True)
class DraftedMarginal:
    """The draft of one input.

    Attributes:
        spec: Its distribution.
        stratified: Whether the runs are as even under it as a Latin hypercube.
        rival: Another distribution that fits about as well.
    """

    spec: Spec
    stratified: bool = False
    rival: Spec | None = None


def draft_marginal(
    column: InputColumn, values: Array, most_quantiles: int, rng: Generator
) -> DraftedMarginal:
    """Draft an input from `values`, the independent draws in its column.

    An input that no family fits is described by at most `most_quantiles` of its quantiles.
    """
    if column.discrete:
        return _draft_levels(column, values)
    if _are_counts(column.values):
        if integer := _draft_integer(values, *column.ends):
            return integer
        step = 1.0
    else:
        step = _rounding_step(values)
    unrounded = np.sort(values + step * rng.uniform(-0.5, 0.5, len(values)))
    if fit := _draft_clipped(values) or _draft_continuous(Draws(unrounded, *column.ends, step)):
        return fit
    levels = middle_levels(min(most_quantiles, len(values)))
    quantiles = np.quantile(values, levels, method="inverted_cdf")
    return DraftedMarginal({"dist": "empirical", "values": shorten_values(quantiles)})


def _draft_levels(column: InputColumn, values: Array) -> DraftedMarginal:
    """Draft labels or a few numbers, as equally likely unless their counts speak against it."""
    if column.labels:
        levels = np.arange(len(column.labels))
        even: Spec = {"dist": "categorical", "labels": list(column.labels)}
    else:
        levels = np.unique(column.values)
        even = {"dist": "discrete", "values": levels.tolist()}
    counts = (values[:, None] == levels).sum(axis=0)
    chance = chi2_sf(equal_counts_statistic(counts), len(counts) - 1)
    # A level that only other runs have keeps half a count.
    weights = np.maximum(counts, 0.5)
    probabilities = [
        to_precision(share, min(share / 50, 1e-3 / len(levels)))
        for share in weights / weights.sum()
    ]
    as_counted = even | {"probabilities": probabilities}
    if chance < _UNEQUAL_CHANCE:
        return DraftedMarginal(as_counted)
    if not column.labels and levels[0] % 1 == 0 and (np.diff(levels) == 1).all():
        even = {"dist": "integer", "low": levels[0], "high": levels[-1]}
    rival = as_counted if chance < _DOUBTED_CHANCE else None
    return DraftedMarginal(even, np.ptp(counts) <= 1, rival)


def _are_counts(values: Array) -> bool:
    """Whether these are whole numbers, and not merely large ones saved with few digits."""
    if (values % 1).any() or np.ptp(values) > _WIDEST_COUNTS:
        return False
    return np.gcd.reduce((values - values.min()).astype(np.int64)) == 1


def _draft_integer(values: Array, low: float, high: float) -> DraftedMarginal | None:
    """Draft a range of equally likely whole numbers, if that fits."""
    count = high - low + 1
    if _distance_from_uniform((values - low + 0.5) / count) > _MOST_DISTANCE:
        return None
    gap = count / len(values)
    low = np.ceil(round_end(low, -gap, count))
    high = np.floor(round_end(high, gap, count))
    return DraftedMarginal({"dist": "integer", "low": low, "high": high})


def _distance_from_uniform(levels: Array) -> float:
    """Compute the Cramér-von Mises statistic, in Stephens's (1970) form for any number of runs."""
    runs = len(levels)
    statistic = ((np.sort(levels) - middle_levels(runs)) ** 2).sum() + 1 / (12 * runs)
    return (statistic - 0.4 / runs + 0.6 / runs**2) * (1 + 1 / runs)


def _rounding_step(values: Array) -> float:
    """Return the least gap between values if they tie often enough to show it, or else 0."""
    distinct = np.unique(values)
    return np.diff(distinct).min() if 1 < len(distinct) < 0.95 * len(values) else 0.0


def _draft_clipped(values: Array) -> DraftedMarginal | None:
    """Draft a normal distribution whose tails were moved onto one end or both, if that fits."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 10:
        return None
    piled = counts[[0, -1]] > 3 * counts[1:-1].max()
    if not piled.any():
        return None
    # Between the piles, the values lie on a line against their normal scores.
    inner = distinct[1:-1]
    levels = ((counts.cumsum() - counts / 2) / len(values))[1:-1]
    sd, mean = np.polyfit(special.ndtri(levels), inner, 1)
    root_count = len(values) ** 0.5
    if np.abs(special.ndtr((inner - mean) / sd) - levels).max() * root_count > 1.2:
        return None
    tolerance = 0.2 * sd / root_count
    moments = {"mean": to_precision(mean, tolerance), "sd": to_precision(sd, tolerance)}
    clip = [float(distinct[end]) if piled[end] else None for end in (0, -1)]
    return DraftedMarginal({"dist": "normal", **moments, "clip": clip})


class _Fit(NamedTuple):
    """A distribution that passes the tests of fit.

    Attributes:
        score: Its log-likelihood, less the handicaps of its family.
        misfit: Anderson and Darling's statistic.
        stratified: Whether the runs follow it as closely as a Latin hypercube would.
    """

    marginal: Marginal
    score: float
    misfit: float
    stratified: bool


def _draft_continuous(draws: Draws) -> DraftedMarginal | None:
    """Take the likeliest family that passes the tests of fit, after its handicap."""
    fits = []
    for family in CONTINUOUS_FAMILIES:
        if fit := _try_family(family, draws):
            if family.simple and fit.stratified:
                return DraftedMarginal(fit.marginal.spec, stratified=True)
            fits.append(fit)
    if not fits:
        return None
    ranked = sorted(fits, key=lambda fit: -fit.score)
    best = ranked[0]
    if best.stratified:
        return DraftedMarginal(best.marginal.spec, stratified=True)
    rival = _find_rival(draws, ranked)
    return DraftedMarginal(best.marginal.spec, rival=rival.spec if rival else None)


def _try_family(family: Family, draws: Draws) -> _Fit | None:
    """Fit a family, and return None if it fails a test."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            marginal = build_marginal("", family.fit(draws))
            likelihood = _log_likelihood(draws, marginal)
    except (FloodgateError, ValueError, ArithmeticError):
        return None  # The family cannot hold these values, such as negative ones.
    if not (np.isfinite(likelihood) and _covers(draws, marginal)):
        return None
    levels = marginal.cdf(draws.values)
    misfit = _misfit(levels)
    is_close = misfit < (_MOST_MISFIT_IF_FLAT if marginal.flat else _MOST_MISFIT)
    if not (is_close and _chance_of_gaps_or_humps(levels) > _SHAPE_LEVEL):
        return None
    # As in the Bayesian information criterion, a further parameter costs ln(n) / 2.
    complexity = (family.parameters - 2) * math.log(len(draws)) / 2
    score = likelihood - family.handicap - complexity
    return _Fit(marginal, score, misfit, _is_stratified(levels, marginal.flat))


def _find_rival(draws: Draws, ranked: list[_Fit]) -> Marginal | None:
    """Of the fits that score nearly as well as the first, take that which moves an index most."""
    best, *others = ranked
    if evenly_spaced(draws.values[:, None])[0]:
        # Such runs have little noise, so a fit that is much closer is no accident.
        closest = min(ranked, key=lambda fit: fit.misfit)
        if closest.misfit < best.misfit / 3:
            return closest.marginal
    grid = middle_levels(1000)
    best_sd = best.marginal.quantile(grid).std()
    effects = {}
    for other in others:
        behind = best.score - other.score
        if behind >= _FAR_RIVAL_MARGIN:
            break
        wider = math.log(other.marginal.quantile(grid).std() / best_sd)
        # Few people draw more often at the ends of a range than in its middle.
        apart = -wider if best.marginal.kind == "uniform" else abs(wider)
        if behind < _RIVAL_MARGIN or apart > 0.6 / math.sqrt(len(draws)):
            effects[other.marginal] = abs(wider) * math.exp(-behind / _FAR_RIVAL_MARGIN)
    return max(effects, key=effects.__getitem__, default=None)


def _log_likelihood(draws: Draws, marginal: Marginal) -> float:
    low, high = marginal.support
    # A density may be 0 or infinite at an end.
    margin = 1e-9 * draws.width
    return marginal.distribution.logpdf(np.clip(draws.values, low + margin, high - margin)).sum()


def _covers(draws: Draws, marginal: Marginal) -> bool:
    """Whether a distribution holds all the runs, and keeps their sign."""
    low, high = marginal.support
    if draws.low < low or draws.high > high:
        return False
    return not (draws.near_zero and np.ptp(marginal.cdf(draws.sign_range)) < 1 - _NEVER)


def _misfit(levels: Array) -> float:
    """Compute Anderson and Darling's statistic, such that no single run at an end decides it."""
    count = len(levels)
    u = np.clip(levels, 0.01 / count, 1 - 0.01 / count)
    weights = 2 * np.arange(count) + 1
    return -count - weights @ (np.log(u) + np.log1p(-u[::-1])) / count


def _chance_of_gaps_or_humps(u: Array) -> float:
    """Test sorted uniform numbers for what `_misfit` is slow to see.

    This takes the lesser chance of their widest gap and of Neyman's smooth test.
    """
    count = len(u)
    degrees = np.arange(1, _SHAPE_DEGREE + 1)
    means = np.polynomial.legendre.legvander(2 * u - 1, _SHAPE_DEGREE)[:, 1:].mean(axis=0)
    humps = chi2_sf(count * (2 * degrees + 1) @ means**2, _SHAPE_DEGREE)
    return min(humps, count * (1 - np.diff(u).max()) ** count)


def _is_stratified(levels: Array, flat: bool) -> bool:
    """Whether sorted levels of a distribution function are as even as in a Latin hypercube."""
    count = len(levels)
    distance = np.abs(levels - middle_levels(count)).max() + 0.5 / count
    return distance < min(_TOO_EVEN / math.sqrt(count), (1.6 if flat else 3) / count)
