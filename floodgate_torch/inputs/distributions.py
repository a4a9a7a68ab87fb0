"""The families of distributions that a file of inputs can name, and their parameters.

A *spec* is a distribution as plain data, such as `{"dist": "normal", "mean": 0, "sd": 1}`. This
module turns it into an object with a few of the methods of a frozen SciPy distribution.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import scipy
from scipy import special

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import checked_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs import formulas
from floodgate_torch.migrations import EARLIER_FAMILY_NAMES

Spec = dict[str, Any]

#: Quantiles are tabulated at evenly spaced normal scores. Linear interpolation between them is
#: exact for a normal distribution, and moves a probability by about 1e-7 for other smooth ones.
SCORES = np.linspace(-7.0, 7.0, 8193)

_POSITIVE_PARAMETERS = ("sd", "sigma", "scale", "shape", "a", "b")
_LIST_PARAMETERS = ("labels", "values", "probabilities", "quantiles", "args", "clip")


def require(condition: object, rule: str) -> None:
    """Refuse a parameter that breaks a rule. `build_marginal` adds the input's name."""
    if not condition:
        raise FloodgateError(f"{rule}.")


def _checked_width(low: float, high: float) -> float:
    require(low < high, f"low ({low}) must be below high ({high})")
    return high - low


class _CustomDistribution:
    """A distribution that SciPy lacks. Each kind has SciPy's `ppf`, `isf` and `cdf`."""

    low: float
    high: float

    def support(self) -> tuple[float, float]:
        return self.low, self.high


class Tabulated(_CustomDistribution):
    """A continuous distribution that is known by its quantiles at `SCORES`."""

    def __init__(self, quantiles: Sequence[float] | Array) -> None:
        self.values = np.array(quantiles, dtype=np.float64)
        require(self.values.shape == SCORES.shape, f"quantiles needs {len(SCORES)} entries")
        require((np.diff(self.values) >= 0).all(), "quantiles must not decrease")
        self.low, self.high = self.values[[0, -1]]

    def ppf(self, u: Array) -> Any:
        return np.interp(special.ndtri(u), SCORES, self.values)

    def isf(self, u: Array) -> Any:
        return np.interp(-special.ndtri(u), SCORES, self.values)

    def cdf(self, x: Array) -> Any:
        return special.ndtr(np.interp(x, self.values, SCORES))


class Empirical(_CustomDistribution):
    """A continuous distribution through some values, each in the middle of an equal share."""

    def __init__(self, values: Sequence[float]) -> None:
        require(len(set(values)) > 1, "at least two different values are needed")
        self.values = np.sort(values)
        self.levels = middle_levels(len(values))
        self.low, self.high = self.values[[0, -1]]

    def ppf(self, u: Array) -> Any:
        return np.interp(u, self.levels, self.values)

    def isf(self, u: Array) -> Any:
        return self.ppf(1 - u)

    def cdf(self, x: Array) -> Any:
        return np.interp(x, self.values, self.levels, left=0, right=1)


class Clipped(_CustomDistribution):
    """A continuous distribution whose draws beyond two ends are moved onto those ends."""

    def __init__(self, base: Any, ends: Sequence[float | None]) -> None:
        continuous = base is not None and not hasattr(base, "pmf")
        require(continuous, "clip needs a continuous distribution")
        require(len(ends) == 2, "clip must be [low, high], with null for an open end")
        low, high = base.support()
        self.base = base
        self.low = low if ends[0] is None else max(low, ends[0])
        self.high = high if ends[1] is None else min(high, ends[1])
        _checked_width(self.low, self.high)

    def ppf(self, u: Array) -> Any:
        return np.clip(self.base.ppf(u), self.low, self.high)

    def isf(self, u: Array) -> Any:
        return np.clip(self.base.isf(u), self.low, self.high)

    def cdf(self, x: Array) -> Any:
        return np.select([x < self.low, x >= self.high], [0.0, 1.0], self.base.cdf(x))


class Truncated(_CustomDistribution):
    """A continuous distribution, given that it lies between two ends.

    `scipy.stats.truncate` rounds differently, and a stored design must be drawn again exactly.
    """

    def __init__(self, base: Any, low: float, high: float) -> None:
        self.base = base
        self.low = max(low, base.support()[0])
        self.high = high
        _checked_width(self.low, high)
        self.below = base.cdf(self.low)
        self.mass = base.cdf(high) - self.below
        require(self.mass > 1e-9, "low and high leave almost none of the distribution")

    def ppf(self, u: Array) -> Any:
        return np.clip(self.base.ppf(self.below + u * self.mass), self.low, self.high)

    def isf(self, u: Array) -> Any:
        above = self.base.sf(self.high)
        return np.clip(self.base.isf(above + u * self.mass), self.low, self.high)

    def cdf(self, x: Array) -> Any:
        return np.clip((self.base.cdf(x) - self.below) / self.mass, 0, 1)


def middle_levels(count: int) -> Array:
    """Return the middles of `count` equal parts of the interval from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def _loguniform(low: float, high: float) -> Any:
    _checked_width(low, high)
    require(low > 0, "low must be positive")
    return formulas.LogUniform(low, high)


def _truncnormal(mean: float, sd: float, low: float = -math.inf, high: float = math.inf) -> Any:
    _checked_width(low, high)
    return formulas.TruncatedNormal((low - mean) / sd, (high - mean) / sd, loc=mean, scale=sd)


def _lognormal(mu: float, sigma: float) -> Any:
    return formulas.LogNormal(sigma, scale=math.exp(mu))


def _lognormal_by_moments(mean: float, sd: float) -> Any:
    require(mean > 0, "mean must be positive (mu and sigma describe the logarithm)")
    variance = math.log1p((sd / mean) ** 2)
    return formulas.LogNormal(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def _truncated_lognormal(mu: float, sigma: float, low: float = 0, high: float = math.inf) -> Any:
    return Truncated(_lognormal(mu, sigma), low, high)


def _truncated_by_moments(mean: float, sd: float, low: float = 0, high: float = math.inf) -> Any:
    return Truncated(_lognormal_by_moments(mean, sd), low, high)


def _triangular(low: float, mode: float, high: float) -> Any:
    width = _checked_width(low, high)
    require(low <= mode <= high, "mode must lie between low and high")
    return formulas.Triangular((mode - low) / width, loc=low, scale=width)


def _beta(a: float, b: float, low: float = 0.0, high: float = 1.0) -> Any:
    return formulas.Beta(a, b, loc=low, scale=_checked_width(low, high))


def _gamma(shape: float, scale: float, loc: float = 0.0) -> Any:
    return formulas.Gamma(shape, loc=loc, scale=scale)


def _gamma_by_moments(mean: float, sd: float) -> Any:
    require(mean > 0, "mean must be positive")
    return formulas.Gamma((mean / sd) ** 2, scale=sd**2 / mean)


def _gumbel_by_moments(mean: float, sd: float) -> Any:
    scale = sd * math.sqrt(6) / math.pi
    return formulas.Gumbel(loc=mean - np.euler_gamma * scale, scale=scale)


def _integer(low: float, high: float) -> Any:
    _checked_width(low, high)
    require(low % 1 == high % 1 == 0, "low and high must be whole numbers")
    return formulas.Integers(low, high)


def _discrete(values: Sequence[float], probabilities: Sequence[float] | None = None) -> Any:
    count = len(values)
    limits.require_at_most(count, limits.LABELS, "values", "the distribution")
    require(len(set(values)) == count > 1, "at least two values are needed, all different")
    weights = np.full(count, 1 / count) if probabilities is None else np.array(probabilities)
    total = weights.sum()
    require(len(weights) == count, f"probabilities needs {count} entries")
    require((weights > 0).all(), "probabilities must be positive")
    require(abs(total - 1) < 2e-3, f"probabilities add up to {total:g}, not 1")
    return formulas.Listed(values, weights / total)


def _scipy(name: str, args: Sequence[float] = (), kwds: Mapping[str, float] | None = None) -> Any:
    if name == "t" and len(args) == 3 and not kwds:
        # Every draft tries this family, and should not have to import `scipy.stats` for it.
        freedom, loc, scale = args
        return formulas.Student(freedom, loc=loc, scale=scale)
    family: Any = getattr(scipy.stats, name, None)
    require(
        isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete),
        f'scipy.stats has no one-dimensional distribution "{name}"',
    )
    return family(*args, **(kwds or {}))


#: Each family has one builder for each set of parameters that it takes. The first whose signature
#: fits a spec builds it, so the names of these parameters are part of the file format.
BUILDERS: dict[str, list[Callable[..., Any]]] = {
    "uniform": [lambda low, high: formulas.Uniform(loc=low, scale=_checked_width(low, high))],
    "loguniform": [_loguniform],
    "normal": [lambda mean, sd: formulas.Normal(loc=mean, scale=sd)],
    "truncnormal": [_truncnormal],
    "lognormal": [_lognormal_by_moments, _lognormal, _truncated_by_moments, _truncated_lognormal],
    "pareto": [lambda shape, scale, loc=0.0: formulas.Pareto(shape, loc=loc, scale=scale)],
    "triangular": [_triangular],
    "beta": [_beta],
    "gamma": [_gamma_by_moments, _gamma],
    "weibull": [lambda shape, scale, loc=0.0: formulas.Weibull(shape, loc=loc, scale=scale)],
    "gumbel": [_gumbel_by_moments, lambda loc, scale: formulas.Gumbel(loc=loc, scale=scale)],
    "integer": [_integer],
    "discrete": [_discrete],
    "categorical": [
        lambda labels, probabilities=None: _discrete(range(len(labels)), probabilities)
    ],
    "scipy": [_scipy],
    "tabulated": [Tabulated],
    "empirical": [Empirical],
    "constant": [lambda value: formulas.Listed([value], [1.0])],
    "observed": [lambda: None],
}


def build_distribution(declared: Mapping[str, Any]) -> tuple[Spec, Any]:
    """Check a spec, and return it as data that JSON can hold, with its distribution.

    A distribution with no width becomes a constant. An `observed` input has the distribution None.
    """
    require("dist" in declared, 'the distribution needs a "dist", such as uniform or normal')
    parameters = dict(declared)
    family = str(parameters.pop("dist")).strip().lower()
    family = EARLIER_FAMILY_NAMES.get(family, family)
    if family in ("truncnormal", "lognormal"):
        # An infinite end is no end, and JSON cannot hold it.
        open_ends = [("low", -math.inf), ("high", math.inf)]
        parameters = dict(item for item in parameters.items() if item not in open_ends)
    builder = _builder_for(family, tuple(key for key in parameters if key != "clip"))
    parameters = {key: _checked_parameter(key, value) for key, value in parameters.items()}
    if (value := _only_value(parameters)) is not None:
        return build_distribution({"dist": "constant", "value": value})

    spec = {"dist": family} | parameters
    clip = parameters.pop("clip", None)
    distribution = builder(**parameters)
    if clip is not None:
        distribution = Clipped(distribution, clip)
    if distribution is not None:
        has_width = getattr(distribution, "scale", 1) > 0
        require(has_width and np.isfinite(distribution.ppf(0.5)), "the parameters are out of range")
    return spec, distribution


@cache
def _builder_for(family: str, parameters: tuple[str, ...]) -> Callable[..., Any]:
    """Find the family's builder whose signature fits the names of these parameters."""
    if family not in BUILDERS:
        raise unknown_name_error("dist", family, BUILDERS)
    choices = []
    for builder in BUILDERS[family]:
        signature = inspect.signature(builder)
        try:
            signature.bind(**dict.fromkeys(parameters))
        except TypeError:
            choices.append(f"({', '.join(signature.parameters)})")
        else:
            return builder
    raise FloodgateError(
        f"{family} takes {' or '.join(choices)}, but got ({', '.join(map(str, parameters))})."
    )


def _only_value(parameters: Mapping[str, Any]) -> float | None:
    """Return the value of a fixed input that is written as a distribution with no width."""
    if "low" in parameters and parameters["low"] == parameters.get("high"):
        return parameters["low"]
    if len(parameters.get("values", ())) == 1:
        return parameters["values"][0]
    return parameters["mean"] if parameters.get("sd") == 0 else None


def _checked_parameter(key: str, value: Any) -> Any:
    """Convert a parameter to the plain types that JSON and a checkpoint can hold."""
    if key == "name":
        return str(value)
    if key == "kwds":
        return {str(name): _checked_number(name, entry) for name, entry in dict(value).items()}
    if key in _LIST_PARAMETERS:
        require(np.ndim(value) == 1, f"{key} must be a list")
        if key == "labels":
            return list(checked_names(value, "label", limits.LABELS))
        return [
            None if key == "clip" and entry is None else _checked_number(key, entry)
            for entry in value
        ]
    number = _checked_number(key, value)
    if key in _POSITIVE_PARAMETERS:
        require(number > 0 or (key, number) == ("sd", 0), f"{key} must be positive, not {number}")
    return number


def _checked_number(key: str, value: Any) -> float:
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    require(finite, f"{key} must be a finite number, not {value!r}")
    return float(value)
