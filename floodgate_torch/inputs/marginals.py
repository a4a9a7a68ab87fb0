"""The law of one input, from named parameters or from a frozen SciPy law."""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special, stats

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import checked_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.custom_laws import (
    SCORES,
    Clipped,
    Empirical,
    Tabulated,
    Truncated,
    checked_width,
    require,
)

_MOST_ATOMS = 1_000_000
_CUT_TAIL = 1e-9


@dataclass(frozen=True, eq=False)
class Marginal:
    """One input's law.

    Attributes:
        spec: The law as plain data, in the form that `marginal` takes.
        law: The frozen SciPy law; None for a column that was only observed.
        labels: A categorical input's labels. Its values are positions in this tuple.
        of_integers: Whether its labels or values were all declared as integers.
    """

    spec: dict[str, Any]
    distribution: Any
    labels: tuple[str, ...] = ()
    of_integers: bool = False

    @property
    def law(self) -> Any:
        return self.distribution

    @property
    def is_observed(self) -> bool:
        """Whether the column was only recorded, and has no distribution."""
        return self.distribution is None

    def pmf(self, x: Array) -> Array:
        """The probability of each value of a discrete input."""
        return np.asarray(self.distribution.pmf(x))

    @property
    def categories(self) -> tuple[Any, ...]:
        """The labels as a simulator takes them."""
        if set(self.labels) == {"False", "True"}:
            return tuple(label == "True" for label in self.labels)
        return tuple(map(int, self.labels)) if self.of_integers else self.labels

    @property
    def counts(self) -> bool:
        """Whether its values are integers, and no labels."""
        listed = self.kind in ("categorical", "discrete", "constant")
        return self.discrete and not self.labels and (self.of_integers or not listed)

    @property
    def kind(self) -> str:
        """The name of the law, or `clipped` for any law that is."""
        return "clipped" if "clip" in self.spec else str(self.spec["dist"])

    @property
    def discrete(self) -> bool:
        return hasattr(self.distribution, "pmf")

    @property
    def continuous(self) -> bool:
        """Whether no value has a probability of its own, so that it determines its normal score."""
        return not self.discrete and self.kind not in ("observed", "clipped")

    def levels(self, x: Array) -> tuple[Array, Array]:
        """The distribution function just below each value, and at it."""
        above = self.cdf(x)
        if self.discrete:
            return np.maximum(above - self.distribution.pmf(x), 0), above
        if self.kind == "clipped":
            return np.where(x <= self.support[0], 0, self.distribution.distribution.cdf(x)), above
        return above, above

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = (-np.inf, np.inf) if self.distribution is None else self.distribution.support()
        return float(low), float(high)

    @cached_property
    def bounded(self) -> bool:
        """Whether it has two ends. A table of values or quantiles may only have cut a tail off."""
        if self.kind == "empirical" or not np.isfinite(self.support).all():
            return False
        if self.kind == "tabulated":
            last_steps = np.diff(np.interp([-7, -6, 6, 7], SCORES, self.table))[[0, 2]]
            return bool(last_steps.max() < 0.01 * self.spread)
        return self.kind != "discrete" or self.distribution.pmf(self.support).min() > _CUT_TAIL

    @cached_property
    def long_tailed(self) -> bool:
        """Whether a tail reaches much further than a normal one; a Gumbel's just does."""
        if self.distribution is None or self.bounded:
            return False
        values = self.quantile(special.ndtr([0, -1, 1, -3.7, 3.7]))
        near, far = np.abs(values[1:] - values[0]).reshape(2, 2)
        return bool((far > 6 * near).any())

    @cached_property
    def spread(self) -> float:
        """The interquartile range."""
        return float(np.diff(self.quantile(np.array([0.25, 0.75])))[0])

    @cached_property
    def table(self) -> Array:
        """Quantiles at `SCORES`."""
        return _tabulate(self.distribution)

    @cached_property
    def atoms(self) -> Array:
        """The values that a discrete law takes, but for tails of probability 1e-12."""
        if self.kind in ("discrete", "constant"):
            return np.array(self.distribution.xk, dtype=np.float64)
        low, high = self.distribution.ppf(1e-12), self.distribution.isf(1e-12)
        limits.require_at_most(int(high - low), _MOST_ATOMS, "values", self)
        return np.arange(low, high + 1, dtype=np.float64)

    def quantile(self, u: Array) -> Array:
        if self.kind == "uniform":
            low, high = self.support
            return low + u * (high - low)
        return np.asarray(self.distribution.ppf(u), dtype=np.float64)

    def cdf(self, x: Array) -> Array:
        if self.kind == "uniform":
            low, high = self.support
            return np.clip((x - low) / (high - low), 0.0, 1.0)
        return np.asarray(self.distribution.cdf(x), dtype=np.float64)

    def __str__(self) -> str:
        shown = {
            key: re.sub(r"\.0\b(?![.'\w])", "", str(value))
            for key, value in self.spec.items()
            if key != "dist"
        }
        parts = [f"{key}={text if len(text) < 80 else '...'}" for key, text in shown.items()]
        return f"{self.spec['dist']}({', '.join(parts)})"


def _tabulate(law: Any) -> Array:
    tail = special.ndtr(-np.abs(SCORES))
    with np.errstate(all="ignore"):
        values = np.concatenate([law.ppf(tail[SCORES < 0]), law.isf(tail[SCORES >= 0])])
    finite = np.isfinite(values)
    return np.maximum.accumulate(np.interp(SCORES, SCORES[finite], values[finite]))


def _loguniform(low: float, high: float) -> Any:
    checked_width(low, high)
    require(low > 0, "low must be positive")
    return stats.loguniform(low, high)


def _truncnormal(mean: float, sd: float, low: float = -math.inf, high: float = math.inf) -> Any:
    checked_width(low, high)
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def _lognormal(mean: float, sd: float) -> Any:
    require(mean > 0, "mean must be positive (mu and sigma describe the logarithm)")
    variance = math.log1p((sd / mean) ** 2)
    return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))


def _truncated_lognormal(mu: float, sigma: float, low: float = 0, high: float = math.inf) -> Any:
    return Truncated(stats.lognorm(sigma, scale=math.exp(mu)), low, high)


def _truncated_by_moments(mean: float, sd: float, low: float = 0, high: float = math.inf) -> Any:
    return Truncated(_lognormal(mean, sd), low, high)


def _triangular(low: float, mode: float, high: float) -> Any:
    width = checked_width(low, high)
    require(low <= mode <= high, "mode must lie between low and high")
    return stats.triang((mode - low) / width, low, width)


def _gamma(mean: float, sd: float) -> Any:
    require(mean > 0, "mean must be positive")
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def _gumbel(mean: float, sd: float) -> Any:
    scale = sd * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _integer(low: float, high: float) -> Any:
    checked_width(low, high)
    require(low == int(low) and high == int(high), "low and high must be whole numbers")
    return stats.randint(int(low), int(high) + 1)


def _discrete(values: Sequence[float], probabilities: Sequence[float] | None = None) -> Any:
    count = len(values)
    limits.require_at_most(count, limits.LABELS, "values", "the distribution")
    require(len(set(values)) == count > 1, "at least two values are needed, all different")
    weights = np.full(count, 1 / count) if probabilities is None else np.array(probabilities, float)
    require(weights.shape == (count,), f"probabilities needs {count} entries")
    require(bool((weights > 0).all()), "probabilities must be positive")
    require(abs(weights.sum() - 1) < 2e-3, f"probabilities add up to {weights.sum():g}, not 1")
    return stats.rv_discrete(values=(np.array(values, float), weights / weights.sum()))


def _categorical(labels: Sequence[str], probabilities: Sequence[float] | None = None) -> Any:
    return _discrete(range(len(labels)), probabilities)


def _scipy(name: str, args: Sequence[float] = (), kwds: Mapping[str, float] | None = None) -> Any:
    family = getattr(stats, name, None)
    known = isinstance(family, stats.rv_continuous | stats.rv_discrete)
    require(known, f'scipy.stats has no one-dimensional distribution "{name}"')
    return getattr(stats, name)(*args, **(kwds or {}))


#: For each law, a builder for each spelling of its parameters.
BUILDERS: dict[str, tuple[Callable[..., Any], ...]] = {
    "uniform": (lambda low, high: stats.uniform(low, checked_width(low, high)),),
    "loguniform": (_loguniform,),
    "normal": (lambda mean, sd: stats.norm(mean, sd),),
    "truncnormal": (_truncnormal,),
    "lognormal": (
        _lognormal,
        lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu)),
        _truncated_by_moments,
        _truncated_lognormal,
    ),
    "pareto": (lambda shape, scale, loc=0.0: stats.pareto(shape, loc, scale),),
    "triangular": (_triangular,),
    "beta": (lambda a, b, low=0.0, high=1.0: stats.beta(a, b, low, checked_width(low, high)),),
    "gamma": (_gamma, lambda shape, scale, loc=0.0: stats.gamma(shape, loc, scale)),
    "weibull": (lambda shape, scale, loc=0.0: stats.weibull_min(shape, loc, scale),),
    "gumbel": (_gumbel, lambda loc, scale: stats.gumbel_r(loc, scale)),
    "integer": (_integer,),
    "discrete": (_discrete,),
    "categorical": (_categorical,),
    "scipy": (_scipy,),
    "tabulated": (Tabulated,),
    "empirical": (Empirical,),
    "constant": (lambda value: stats.rv_discrete(values=([value], [1.0])),),
    "observed": (lambda: None,),
}
_POSITIVE = frozenset({"sd", "sigma", "scale", "shape", "a", "b"})
_LISTS = frozenset({"labels", "values", "probabilities", "quantiles", "args", "clip"})


def build_marginal(name: str, declared: Any) -> Marginal:
    """Build the law of input `name` from `{"dist": ..., parameters}`, a SciPy law or a number."""
    try:
        if isinstance(declared, Real):
            declared = {"dist": "constant", "value": declared}
        spec = dict(declared) if isinstance(declared, Mapping) else _describe(declared)
        require("dist" in spec, 'the distribution needs a "dist", such as uniform or normal')
        dist = str(spec.pop("dist")).strip().lower()
        dist = "lognormal" if dist == "trunclognormal" else dist
        if dist in ("truncnormal", "lognormal"):
            # An infinite end is no end, and JSON cannot hold it.
            spec = {
                k: v
                for k, v in spec.items()
                if (k, v) not in (("low", -math.inf), ("high", math.inf))
            }
        if dist not in BUILDERS:
            raise unknown_name_error("dist", dist, BUILDERS)
        builder = _spelling(dist, {key: value for key, value in spec.items() if key != "clip"})
        parameters = {key: _plain(key, value) for key, value in spec.items()}
        if (value := _only_value(parameters)) is not None and dist != "constant":
            return build_marginal(name, value)
        law = builder(**{key: value for key, value in parameters.items() if key != "clip"})
        if "clip" in parameters:
            law = Clipped(law, parameters["clip"])
        if law is not None:
            require(bool(np.isfinite(law.ppf(0.5))), "the parameters are out of range")
    except (FloodgateError, TypeError, ValueError, OverflowError) as error:
        raise FloodgateError(f'Input "{name}": {error}') from None
    listed = spec.get("labels", spec.get("values", [0.5]))
    integers = all(isinstance(each, Integral) and not isinstance(each, bool) for each in listed)
    return Marginal(
        {"dist": dist, **parameters}, law, tuple(parameters.get("labels", ())), integers
    )


def _only_value(parameters: Mapping[str, Any]) -> float | None:
    """The value of a fixed parameter that is written as a law with no width."""
    if "low" in parameters and parameters["low"] == parameters.get("high"):
        return float(parameters["low"])
    if len(parameters.get("values", ())) == 1:
        return float(parameters["values"][0])
    return float(parameters["mean"]) if parameters.get("sd") == 0 else None


def _spelling(dist: str, parameters: Mapping[str, Any]) -> Callable[..., Any]:
    """The builder whose signature fits the given parameters."""
    spellings = []
    for builder in BUILDERS[dist]:
        signature = inspect.signature(builder)
        spellings.append(f"({', '.join(signature.parameters)})")
        try:
            signature.bind(**parameters)
        except TypeError:
            continue
        return builder
    found = ", ".join(map(str, parameters))
    raise FloodgateError(f"{dist} takes {' or '.join(spellings)}, but got ({found}).")


def _plain(key: str, value: Any) -> Any:
    """A parameter as data that JSON and a checkpoint can hold."""
    if key == "name":
        return str(value)
    if key == "kwds":
        return {str(name): _number(name, entry) for name, entry in dict(value).items()}
    if key not in _LISTS:
        number = _number(key, value)
        require(
            key not in _POSITIVE or number > 0 or (key, number) == ("sd", 0),
            f"{key} must be positive, not {number}",
        )
        return number
    require(np.ndim(value) == 1, f"{key} must be a list")
    if key == "labels":
        return list(checked_names(value, "label", limits.LABELS))
    return [None if key == "clip" and entry is None else _number(key, entry) for entry in value]


def _number(key: str, value: Any) -> float:
    plain = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    require(plain, f"{key} must be a finite number, not {value!r}")
    return float(value)


def _describe(law: Any) -> dict[str, Any]:
    """A frozen SciPy law as plain data: by name if SciPy has it, else by its values."""
    if hasattr(law, "icdf"):
        return _describe_random_variable(law)
    require(
        hasattr(law, "ppf"),
        f'expected {{"dist": ...}} or a frozen scipy.stats distribution, but got {law!r}',
    )
    family = getattr(law, "dist", law)
    args, kwds = getattr(law, "args", ()), getattr(law, "kwds", {})
    listed = type(getattr(stats, str(family.name), None)) is type(family)
    if listed and all(np.ndim(v) == 0 and np.isfinite(v) for v in (*args, *kwds.values())):
        return {"dist": "scipy", "name": family.name, "args": list(args), "kwds": dict(kwds)}
    if hasattr(family, "xk"):
        values = family.xk + (law.support()[0] - family.xk[0])
        taken = family.pk > 0
        return {"dist": "discrete", "values": values[taken], "probabilities": family.pk[taken]}
    if hasattr(law, "pmf"):
        values = np.arange(law.ppf(1e-12), law.isf(1e-12) + 1)
        values = values[law.pmf(values) > 0]
        return {"dist": "discrete", "values": values, "probabilities": law.pmf(values)}
    return {"dist": "tabulated", "quantiles": _tabulate(law)}


def _describe_random_variable(law: Any) -> dict[str, Any]:
    """One of SciPy's newer objects, such as `stats.Normal()`, or a transform or mixture of them."""
    require(np.ndim(middle := law.icdf(0.5)) == 0, "its parameters must be single numbers")
    if isinstance(law, stats.Normal):
        return {"dist": "normal", "mean": law.mean(), "sd": law.standard_deviation()}
    if isinstance(law, stats.Uniform):
        return dict(zip(("dist", "low", "high"), ("uniform", *law.support()), strict=True))
    if middle % 1 == 0 and law.icdf(law.cdf(middle) - 1e-9) == middle:
        values = np.arange(law.icdf(1e-12), law.iccdf(1e-12) + 1)
        return {"dist": "discrete", "values": values, "probabilities": law.pmf(values)}
    return {
        "dist": "tabulated",
        "quantiles": _tabulate(SimpleNamespace(ppf=law.icdf, isf=law.iccdf)),
    }
