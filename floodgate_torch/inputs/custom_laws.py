"""Laws that SciPy lacks, each with the few methods of a frozen law that we call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array

#: Quantiles are tabulated at evenly spaced normal scores. Linear interpolation between them is
#: exact for a normal law, and moves a probability by about 1e-7 for other smooth ones.
SCORES = np.linspace(-7.0, 7.0, 8193)


def require(condition: bool, rule: str) -> None:
    if not condition:
        raise FloodgateError(f"{rule}.")


def checked_width(low: float, high: float) -> float:
    require(low < high, f"low ({low}) must be below high ({high})")
    return high - low


class Tabulated:
    """A continuous law known by its quantiles at `SCORES`."""

    def __init__(self, quantiles: Sequence[float]) -> None:
        self.values = np.array(quantiles, dtype=np.float64)
        require(self.values.shape == SCORES.shape, f"quantiles needs {len(SCORES)} entries")
        require(bool((np.diff(self.values) >= 0).all()), "quantiles must not decrease")

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def ppf(self, u: Array) -> Any:
        return np.interp(special.ndtri(u), SCORES, self.values)

    def isf(self, u: Array) -> Any:
        return np.interp(-special.ndtri(u), SCORES, self.values)

    def cdf(self, x: Array) -> Any:
        return special.ndtr(np.interp(x, self.values, SCORES))


class Clipped:
    """A continuous law whose draws beyond two ends are moved to those ends."""

    def __init__(self, law: Any, ends: Sequence[float | None]) -> None:
        require(law is not None and not hasattr(law, "pmf"), "clip needs a continuous distribution")
        require(len(ends) == 2, "clip must be [low, high], with null for an open end")
        low, high = law.support()
        self.distribution = law
        self.low = low if ends[0] is None else max(low, ends[0])
        self.high = high if ends[1] is None else min(high, ends[1])
        checked_width(self.low, self.high)

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def ppf(self, u: Array) -> Any:
        return np.clip(self.distribution.ppf(u), self.low, self.high)

    def isf(self, u: Array) -> Any:
        return np.clip(self.distribution.isf(u), self.low, self.high)

    def cdf(self, x: Array) -> Any:
        return np.where(x < self.low, 0.0, np.where(x >= self.high, 1.0, self.distribution.cdf(x)))


class Empirical:
    """A continuous law through some values, each in the middle of an equal share of it."""

    def __init__(self, values: Sequence[float]) -> None:
        self.values = np.sort(np.array(values, dtype=np.float64))
        require(len(set(values)) > 1, "at least two different values are needed")
        self.levels = (np.arange(len(values)) + 0.5) / len(values)

    def support(self) -> tuple[float, float]:
        return self.values[0], self.values[-1]

    def ppf(self, u: Array) -> Any:
        return np.interp(u, self.levels, self.values)

    def isf(self, u: Array) -> Any:
        return self.ppf(1 - u)

    def cdf(self, x: Array) -> Any:
        return np.interp(x, self.values, self.levels, left=0, right=1)


class Truncated:
    """A continuous law, given that it lies between two ends."""

    def __init__(self, law: Any, low: float, high: float) -> None:
        self.distribution, self.low, self.high = law, max(low, law.support()[0]), high
        checked_width(self.low, self.high)
        self.below, self.above = law.cdf(self.low), law.sf(self.high)
        self.mass = law.cdf(self.high) - self.below
        require(self.mass > 1e-9, "low and high leave almost none of the distribution")

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def ppf(self, u: Array) -> Any:
        return np.clip(self.distribution.ppf(self.below + u * self.mass), self.low, self.high)

    def isf(self, u: Array) -> Any:
        return np.clip(self.distribution.isf(self.above + u * self.mass), self.low, self.high)

    def cdf(self, x: Array) -> Any:
        return np.clip((self.distribution.cdf(x) - self.below) / self.mass, 0, 1)
