"""The distribution of one input, whether it was declared by a spec or by a SciPy object."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy
from scipy import special

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.distributions import (
    SCORES,
    Spec,
    Tabulated,
    build_distribution,
    require,
)

_MOST_ATOMS = 1_000_000
#: The values of a discrete distribution are listed up to tails of this probability.
_UNLISTED_TAIL = 1e-12
#: A list of values whose last one is rarer than this is taken for a distribution with a cut tail.
_CUT_TAIL = 1e-9
#: The probabilities beyond the negative `SCORES`, and beyond the others.
_LOWER_TAILS = special.ndtr(SCORES[SCORES < 0])
_UPPER_TAILS = special.ndtr(-SCORES[SCORES >= 0])


@dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of one input.

    Attributes:
        spec: The distribution as plain data, in the form that `build_marginal` takes.
        distribution: An object with SciPy's methods, or None for a column that was only observed.
        labels: A categorical input's labels. Its values are positions in this tuple.
        of_integers: Whether its labels or listed values were all declared as integers.
    """

    spec: Spec
    distribution: Any
    labels: tuple[str, ...] = ()
    of_integers: bool = False

    @property
    def kind(self) -> str:
        """The name of the family, or `clipped` for a clipped distribution of any family."""
        return "clipped" if "clip" in self.spec else self.spec["dist"]

    @property
    def is_observed(self) -> bool:
        """Whether the column was only recorded, and has no distribution."""
        return self.distribution is None

    @property
    def discrete(self) -> bool:
        return hasattr(self.distribution, "pmf")

    @property
    def continuous(self) -> bool:
        """Whether no single value has a probability, so that a value fixes its normal score."""
        return not self.discrete and self.kind not in ("observed", "clipped")

    @property
    def flat(self) -> bool:
        """Whether it is uniform, on a linear or a logarithmic scale."""
        return self.kind in ("uniform", "loguniform")

    @property
    def counts(self) -> bool:
        """Whether a simulator takes its values as integers."""
        listed = self.kind in ("categorical", "discrete", "constant")
        return self.discrete and not self.labels and (self.of_integers or not listed)

    @property
    def categories(self) -> tuple[Any, ...]:
        """The labels as a simulator takes them: truth values, integers or text."""
        if set(self.labels) == {"False", "True"}:
            return tuple(label == "True" for label in self.labels)
        return tuple(map(int, self.labels)) if self.of_integers else self.labels

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = (-np.inf, np.inf) if self.is_observed else self.distribution.support()
        return float(low), float(high)

    @cached_property
    def bounded(self) -> bool:
        """Whether it has two true ends. A table of values may only have cut a tail off."""
        if self.kind == "empirical" or not np.isfinite(self.support).all():
            return False
        if self.kind == "tabulated":
            last_steps = np.diff(np.interp([-7, -6, 6, 7], SCORES, self.table))[[0, 2]]
            return last_steps.max() < 0.01 * self.spread
        return self.kind != "discrete" or self.pmf(self.support).min() > _CUT_TAIL

    @cached_property
    def long_tailed(self) -> bool:
        """Whether a tail reaches much further than a normal one. A Gumbel's tail just does."""
        if self.is_observed or self.bounded:
            return False
        values = self.quantile(special.ndtr([0, -1, 1, -3.7, 3.7]))
        near, far = np.abs(values[1:] - values[0]).reshape(2, 2)
        return bool((far > 6 * near).any())

    @cached_property
    def spread(self) -> float:
        """The interquartile range."""
        return float(np.ptp(self.quantile(np.array([0.25, 0.75]))))

    @cached_property
    def table(self) -> Array:
        """The quantiles at `SCORES`."""
        if isinstance(self.distribution, Tabulated):
            return self.distribution.values
        return _tabulate(self.distribution.ppf, self.distribution.isf)

    @cached_property
    def atoms(self) -> Array:
        """The values that a discrete input takes, apart from those in its far tails."""
        if self.kind in ("discrete", "constant"):
            return self.distribution.values
        low = self.distribution.ppf(_UNLISTED_TAIL)
        high = self.distribution.isf(_UNLISTED_TAIL)
        limits.require_at_most(int(high - low), _MOST_ATOMS, "values", self)
        return np.arange(low, high + 1, dtype=np.float64)

    def quantile(self, u: Array) -> Array:
        if self.kind == "uniform":
            # The commonest family skips the care for its ends, which takes longer than the formula.
            low, high = self.support
            return low + u * (high - low)
        return np.asarray(self.distribution.ppf(u), dtype=np.float64)

    def cdf(self, x: Array) -> Array:
        if self.kind == "uniform":
            low, high = self.support
            return np.clip((x - low) / (high - low), 0.0, 1.0)
        return np.asarray(self.distribution.cdf(x), dtype=np.float64)

    def pmf(self, x: Any) -> Array:
        """Return the probability of each value of a discrete input."""
        return self.distribution.pmf(x)

    def levels(self, x: Array) -> tuple[Array, Array]:
        """Return the distribution function just below each value, and at it."""
        upper = self.cdf(x)
        if self.discrete:
            return np.maximum(upper - self.pmf(x), 0), upper
        if self.kind == "clipped":
            return np.where(x <= self.support[0], 0, self.distribution.base.cdf(x)), upper
        return upper, upper

    def __str__(self) -> str:
        if self.kind == "scipy":
            arguments = [f"{value:.15g}" for value in self.spec.get("args", ())]
            arguments += [f"{key}={value:.15g}" for key, value in self.spec.get("kwds", {}).items()]
            return f"scipy.stats.{self.spec['name']}({', '.join(arguments)})"
        parameters = []
        for key, value in self.spec.items():
            if key != "dist":
                # Write 2.0 as 2, also within a list, but leave a label such as '2.0' alone.
                text = re.sub(r"\.0\b(?![.'\w])", "", str(value))
                if isinstance(value, float) and text.endswith("000000"):
                    text = np.format_float_scientific(value, trim="-", exp_digits=1)
                    text = text.replace("+", "")
                parameters.append(f"{key}={text if len(text) < 80 else '...'}")
        return f"{self.spec['dist']}({', '.join(parameters)})"


def build_marginal(name: str, declared: Any) -> Marginal:
    """Build the distribution of the input `name` from a spec, a SciPy object or a number."""
    try:
        declared = _as_spec(declared)
        spec, distribution = build_distribution(declared)
    except (FloodgateError, TypeError, ValueError, OverflowError) as error:
        raise FloodgateError(f'Input "{name}": {error}') from None
    # The checked spec holds floats and text, so only the declared one shows what were integers.
    listed = [declared[key] for key in ("labels", "values") if key in spec]
    of_integers = bool(listed) and all(
        isinstance(value, Integral) and not isinstance(value, bool) for value in listed[0]
    )
    return Marginal(spec, distribution, tuple(spec.get("labels", ())), of_integers)


def tabulated_marginal(quantiles: Array) -> Marginal:
    """Make a marginal from its quantiles at `SCORES`. It is for drawing, and cannot be stored."""
    return Marginal({"dist": "tabulated"}, Tabulated(np.maximum.accumulate(quantiles)))


def _tabulate(ppf: Callable[[Array], Array], isf: Callable[[Array], Array]) -> Array:
    """Compute the quantiles at `SCORES`, each from its nearer tail, where the digits are."""
    with np.errstate(all="ignore"):
        values = np.concatenate([ppf(_LOWER_TAILS), isf(_UPPER_TAILS)])
    finite = np.isfinite(values)
    if not finite.all():
        values = np.interp(SCORES, SCORES[finite], values[finite])
    return np.maximum.accumulate(values)


def _as_spec(declared: Any) -> Mapping[str, Any]:
    if isinstance(declared, Real):
        return {"dist": "constant", "value": declared}
    if isinstance(declared, Mapping):
        return declared
    if hasattr(declared, "icdf"):
        return _spec_of_random_variable(declared)
    require(
        hasattr(declared, "ppf"),
        f'expected {{"dist": ...}} or a frozen scipy.stats distribution, but got {declared!r}',
    )
    return _spec_of_frozen(declared)


def _spec_of_frozen(frozen: Any) -> Spec:
    """Describe a frozen SciPy distribution: by name if SciPy lists it, or else by its values."""
    family = getattr(frozen, "dist", frozen)
    args = getattr(frozen, "args", ())
    kwds = getattr(frozen, "kwds", {})
    listed = type(getattr(scipy.stats, str(family.name), None)) is type(family)
    parameters = (*args, *kwds.values())
    if listed and all(np.ndim(value) == 0 and np.isfinite(value) for value in parameters):
        return {"dist": "scipy", "name": family.name, "args": args, "kwds": kwds}
    if hasattr(family, "xk"):
        values = family.xk + (frozen.support()[0] - family.xk[0])
        return _discrete_spec(values, family.pk)
    if hasattr(frozen, "pmf"):
        values = np.arange(frozen.ppf(_UNLISTED_TAIL), frozen.isf(_UNLISTED_TAIL) + 1)
        return _discrete_spec(values, frozen.pmf(values))
    return {"dist": "tabulated", "quantiles": _tabulate(frozen.ppf, frozen.isf)}


def _spec_of_random_variable(variable: Any) -> Spec:
    """Describe one of SciPy's newer objects, such as `stats.Normal()` or a transform of it."""
    median = variable.icdf(0.5)
    require(np.ndim(median) == 0, "its parameters must be single numbers")
    if isinstance(variable, scipy.stats.Normal):
        return {"dist": "normal", "mean": variable.mean(), "sd": variable.standard_deviation()}
    if isinstance(variable, scipy.stats.Uniform):
        low, high = variable.support()
        return {"dist": "uniform", "low": low, "high": high}
    discrete = median % 1 == 0 and variable.icdf(variable.cdf(median) - 1e-9) == median
    if discrete:
        values = np.arange(variable.icdf(_UNLISTED_TAIL), variable.iccdf(_UNLISTED_TAIL) + 1)
        return _discrete_spec(values, variable.pmf(values))
    return {"dist": "tabulated", "quantiles": _tabulate(variable.icdf, variable.iccdf)}


def _discrete_spec(values: Array, probabilities: Array) -> Spec:
    taken = probabilities > 0
    return {"dist": "discrete", "values": values[taken], "probabilities": probabilities[taken]}
