"""The usual distributions as plain formulas, with the methods of SciPy's frozen distributions.

SciPy takes half a millisecond to freeze a distribution, and a study makes thousands of them. The
quantiles here are rounded just as SciPy's are, since a stored design must be drawn again exactly.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from floodgate_torch.basics.seeds import Array

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True, kw_only=True)
class _Continuous:
    """A continuous distribution of `loc + scale * z`.

    A family gives its formulas for the standard variable z. They need to hold only between `ends`.
    """

    loc: float = 0.0
    scale: float = 1.0

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value of z."""
        return -math.inf, math.inf

    def _ppf(self, u: Array) -> Any:
        raise NotImplementedError

    def _isf(self, u: Array) -> Any:
        return self._ppf(1 - u)

    def _cdf(self, z: Array) -> Any:
        raise NotImplementedError

    def _logpdf(self, z: Array) -> Any:
        raise NotImplementedError

    def support(self) -> tuple[float, float]:
        low, high = self.ends
        return low * self.scale + self.loc, high * self.scale + self.loc

    def ppf(self, u: ArrayLike) -> Any:
        """Return the value that has the probability `u` below it."""
        u = np.asarray(u, dtype=np.float64)
        low, high = self.ends
        with np.errstate(all="ignore"):
            z = np.where(u == 0, low, np.where(u == 1, high, self._ppf(u)))
            return z * self.scale + self.loc

    def isf(self, u: ArrayLike) -> Any:
        """Return the value that has the probability `u` above it."""
        u = np.asarray(u, dtype=np.float64)
        low, high = self.ends
        with np.errstate(all="ignore"):
            z = np.where(u == 0, high, np.where(u == 1, low, self._isf(u)))
            return z * self.scale + self.loc

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability of a value up to `x`."""
        low, high = self.ends
        with np.errstate(all="ignore"):
            z = self._standardised(x)
            return np.where(z <= low, 0.0, np.where(z >= high, 1.0, self._cdf(z)))[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the logarithm of the density."""
        low, high = self.ends
        with np.errstate(all="ignore"):
            z = self._standardised(x)
            return np.where((z < low) | (z > high), -np.inf, self._logpdf(z) - np.log(self.scale))

    def _standardised(self, x: ArrayLike) -> Array:
        return (np.asarray(x, dtype=np.float64) - self.loc) / self.scale


@dataclass(frozen=True)
class Uniform(_Continuous):
    ends = (0.0, 1.0)

    def _ppf(self, u: Array) -> Any:
        return u

    def _cdf(self, z: Array) -> Any:
        return z

    def _logpdf(self, z: Array) -> Any:
        return np.zeros_like(z)


@dataclass(frozen=True)
class LogUniform(_Continuous):
    low: float
    high: float

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def _log_width(self) -> float:
        return np.log(self.high) - np.log(self.low)

    def _ppf(self, u: Array) -> Any:
        return np.exp(np.log(self.low) + u * self._log_width)

    def _cdf(self, z: Array) -> Any:
        return (np.log(z) - np.log(self.low)) / self._log_width

    def _logpdf(self, z: Array) -> Any:
        return -np.log(z) - np.log(self._log_width)


@dataclass(frozen=True)
class Normal(_Continuous):
    def _ppf(self, u: Array) -> Any:
        return special.ndtri(u)

    def _isf(self, u: Array) -> Any:
        return -special.ndtri(u)

    def _cdf(self, z: Array) -> Any:
        return special.ndtr(z)

    def _logpdf(self, z: Array) -> Any:
        return -(z**2) / 2 - _LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class TruncatedNormal(_Continuous):
    """A normal distribution between two scores. It works with logarithms, to reach far tails."""

    low: float
    high: float

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @cached_property
    def _log_mass(self) -> float:
        if self.low <= 0 < self.high:
            return special.log1p(-special.ndtr(self.low) - special.ndtr(-self.high))
        return _log_normal_mass(self.low, self.high)

    def _ppf(self, u: Array) -> Any:
        if self.low < 0:
            return self._score_after(self.low, np.log(u))
        return -self._score_after(-self.high, np.log1p(-u))

    def _isf(self, u: Array) -> Any:
        if self.high > 0:
            return -self._score_after(-self.high, np.log(u))
        return self._score_after(self.low, np.log1p(-u))

    def _score_after(self, start: float, log_share: Array) -> Any:
        """Go up from the score `start` until a share of the mass between the ends is passed."""
        before = special.log_ndtr(start)
        passed = log_share + self._log_mass
        log_sum = np.log1p(np.exp(-np.abs(before - passed))) + np.maximum(before, passed)
        return special.ndtri_exp(log_sum)

    def _cdf(self, z: Array) -> Any:
        return np.minimum(np.exp(_log_normal_mass(self.low, z) - self._log_mass), 1.0)

    def _logpdf(self, z: Array) -> Any:
        return -(z**2) / 2 - _LOG_ROOT_TWO_PI - self._log_mass


def _log_normal_mass(low: float, high: Any) -> Any:
    """Return the logarithm of the probability that a normal score lies between two others."""
    # The lower tail keeps its digits, so a range above the mean is mirrored.
    outer, inner = map(special.log_ndtr, (-high, -low) if low > 0 else (low, high))
    return np.log1p(-np.exp(outer - inner)) + inner


@dataclass(frozen=True)
class LogNormal(_Continuous):
    sigma: float
    ends = (0.0, math.inf)

    def _ppf(self, u: Array) -> Any:
        return np.exp(self.sigma * special.ndtri(u))

    def _isf(self, u: Array) -> Any:
        return np.exp(-self.sigma * special.ndtri(u))

    def _cdf(self, z: Array) -> Any:
        return special.ndtr(np.log(z) / self.sigma)

    def _logpdf(self, z: Array) -> Any:
        return -((np.log(z) / self.sigma) ** 2) / 2 - np.log(self.sigma * z) - _LOG_ROOT_TWO_PI

    def sf(self, x: float) -> float:
        """Return the probability of a value above a positive `x`."""
        return special.ndtr(-np.log(self._standardised(x)) / self.sigma)


@dataclass(frozen=True)
class Pareto(_Continuous):
    shape: float
    ends = (1.0, math.inf)

    def _ppf(self, u: Array) -> Any:
        return self._isf(1 - u)

    def _isf(self, u: Array) -> Any:
        return np.power(u, -1 / self.shape)

    def _cdf(self, z: Array) -> Any:
        return 1 - np.power(z, -self.shape)

    def _logpdf(self, z: Array) -> Any:
        return np.log(self.shape) - (self.shape + 1) * np.log(z)


@dataclass(frozen=True)
class Triangular(_Continuous):
    peak: float
    ends = (0.0, 1.0)

    def _ppf(self, u: Array) -> Any:
        falling = 1 - np.sqrt((1 - self.peak) * (1 - u))
        return np.where(u < self.peak, np.sqrt(self.peak * u), falling)

    def _cdf(self, z: Array) -> Any:
        return np.where(z < self.peak, z**2 / self.peak, 1 - (1 - z) ** 2 / (1 - self.peak))

    def _logpdf(self, z: Array) -> Any:
        return np.log(2 * np.fmin(z / self.peak, (1 - z) / (1 - self.peak)))


@dataclass(frozen=True)
class Beta(_Continuous):
    a: float
    b: float
    ends = (0.0, 1.0)

    def _ppf(self, u: Array) -> Any:
        return special.betaincinv(self.a, self.b, u)

    def _isf(self, u: Array) -> Any:
        return special.betainccinv(self.a, self.b, u)

    def _cdf(self, z: Array) -> Any:
        return special.betainc(self.a, self.b, z)

    def _logpdf(self, z: Array) -> Any:
        powers = special.xlogy(self.a - 1, z) + special.xlog1py(self.b - 1, -z)
        return powers - special.betaln(self.a, self.b)


@dataclass(frozen=True)
class Gamma(_Continuous):
    shape: float
    ends = (0.0, math.inf)

    def _ppf(self, u: Array) -> Any:
        return special.gammaincinv(self.shape, u)

    def _isf(self, u: Array) -> Any:
        return special.gammainccinv(self.shape, u)

    def _cdf(self, z: Array) -> Any:
        return special.gammainc(self.shape, z)

    def _logpdf(self, z: Array) -> Any:
        return special.xlogy(self.shape - 1, z) - z - special.gammaln(self.shape)


@dataclass(frozen=True)
class Weibull(_Continuous):
    shape: float
    ends = (0.0, math.inf)

    def _ppf(self, u: Array) -> Any:
        return np.power(-special.log1p(-u), 1 / self.shape)

    def _isf(self, u: Array) -> Any:
        return np.power(-np.log(u), 1 / self.shape)

    def _cdf(self, z: Array) -> Any:
        return -special.expm1(-np.power(z, self.shape))

    def _logpdf(self, z: Array) -> Any:
        return np.log(self.shape) + special.xlogy(self.shape - 1, z) - np.power(z, self.shape)


@dataclass(frozen=True)
class Gumbel(_Continuous):
    def _ppf(self, u: Array) -> Any:
        return -np.log(-np.log(u))

    def _isf(self, u: Array) -> Any:
        return -np.log(-np.log1p(-u))

    def _cdf(self, z: Array) -> Any:
        return np.exp(-np.exp(-z))

    def _logpdf(self, z: Array) -> Any:
        return -z - np.exp(-z)


@dataclass(frozen=True)
class Student(_Continuous):
    freedom: float

    def _ppf(self, u: Array) -> Any:
        return special.stdtrit(self.freedom, u)

    def _isf(self, u: Array) -> Any:
        return -special.stdtrit(self.freedom, u)

    def _cdf(self, z: Array) -> Any:
        return special.stdtr(self.freedom, z)

    def _logpdf(self, z: Array) -> Any:
        at_zero = -special.betaln(self.freedom / 2, 0.5) - np.log(self.freedom) / 2
        return at_zero - (self.freedom + 1) / 2 * np.log1p(z**2 / self.freedom)


@dataclass(frozen=True)
class Integers:
    """The whole numbers from `low` to `high`, which are all equally likely."""

    low: float
    high: float

    @property
    def _count(self) -> float:
        return self.high - self.low + 1

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def ppf(self, u: ArrayLike) -> Any:
        return np.clip(np.ceil(np.multiply(u, self._count) + self.low) - 1, self.low, self.high)

    def isf(self, u: ArrayLike) -> Any:
        return self.ppf(np.subtract(1, u))

    def cdf(self, x: ArrayLike) -> Any:
        return np.clip((np.floor(x) - self.low + 1) / self._count, 0.0, 1.0)

    def pmf(self, x: ArrayLike) -> Any:
        is_taken = np.clip(np.floor(x), self.low, self.high) == x
        return np.where(np.isnan(x), np.nan, is_taken / self._count)


class Listed:
    """Some distinct values, each with its probability. `values` has them in rising order."""

    def __init__(self, values: ArrayLike, probabilities: ArrayLike) -> None:
        order = np.argsort(values)
        self.values = np.asarray(values, dtype=np.float64)[order]
        self.probabilities = np.asarray(probabilities, dtype=np.float64)[order]
        # These are the levels of the distribution function, before the first value and from each.
        self._levels = np.concatenate([[0.0], self.probabilities.cumsum()[:-1], [1.0]]).clip(0, 1)

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def ppf(self, u: ArrayLike) -> Any:
        return self.values[np.searchsorted(self._levels[1:-1], u)]

    def isf(self, u: ArrayLike) -> Any:
        return self.ppf(np.subtract(1, u))

    def cdf(self, x: ArrayLike) -> Any:
        return np.where(np.isnan(x), np.nan, self._levels[np.searchsorted(self.values, x, "right")])

    def pmf(self, x: ArrayLike) -> Any:
        places = np.searchsorted(self.values[:-1], x)
        is_taken = self.values[places] == x
        return np.where(np.isnan(x), np.nan, is_taken * self.probabilities[places])
