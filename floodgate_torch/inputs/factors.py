"""Factors: sets of inputs that depend on each other, and on no others.

The joint distribution is the product of its factors and of the marginals of the remaining inputs.
This file has the interface and three kinds, each with its draw and its stored form. `copula.py` has
the fourth kind. `redraws.py` does the same work on the device, apart, since it imports torch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator
from pydantic import Field
from scipy import special

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.distributions import Spec
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.inputs.naming import joined_name

#: Rounded shares may miss their total by this part of it.
_ROUNDING_OF_SHARES = 0.02


@dataclass(frozen=True, eq=False)
class Factor:
    """Inputs that depend on each other. With `draw` and `redraw`, a new kind works everywhere.

    The arrays of its methods hold only its inputs, as (rows, inputs of the factor).

    Attributes:
        names: Its inputs.
        columns: Their places among all the inputs.
    """

    names: tuple[str, ...]
    columns: list[int]
    #: Whether some of its inputs can be redrawn without the others.
    separable: ClassVar[bool] = True

    def draw(self, u: Array, rng: Generator) -> Array:
        """Draw rows, from one uniform number in `u` for each value, or else from `rng`."""
        raise NotImplementedError

    def redraw(self, x: Array, members: list[int], u: Array, rng: Generator) -> Array:
        """Draw the inputs at the places `members` given the rest of each row, (rows, members)."""
        raise NotImplementedError

    def require_usable(self) -> None:
        """Raise if it cannot draw."""

    def impossible(self, x: Array) -> tuple[Mask, str]:
        """Mark the rows that it cannot give although their marginals can, and say why."""
        return np.zeros(len(x), dtype=bool), ""

    @property
    def rank_correlation(self) -> Array | None:
        """The matrix of rank correlations that the guards expect, or None to check nothing."""
        return None

    @property
    def links(self) -> list[set[int]]:
        """The sets of columns that depend on each other directly."""
        return [set(self.columns)]

    @property
    def label(self) -> str:
        """Its name as a group."""
        return joined_name(self.names)


@dataclass(frozen=True, eq=False)
class JointSample(Factor):
    """Inputs that are only ever drawn together, as one of some equally likely `rows`.

    The rows are sorted, so that close uniform numbers pick similar rows.
    """

    rows: Array
    separable: ClassVar[bool] = False

    @classmethod
    def from_table(cls, table: Any, marginals: Mapping[str, Marginal]) -> "JointSample":
        """Read one entry of the `joint:` section. A malformed one raises a built-in error."""
        names = tuple(map(str, table))
        columns = name_positions(names, list(marginals), "input under joint:")
        coded = []
        for name, values in zip(names, table.values(), strict=True):
            labels = marginals[name].labels
            coded.append([labels.index(str(value)) for value in values] if labels else values)
        rows = np.array(coded, dtype=np.float64).T
        if rows.ndim != 2 or min(rows.shape) < 2 or not np.isfinite(rows).all():
            raise ValueError(names)
        return cls(names, columns, rows[np.lexsort(rows.T[::-1])])

    def to_table(self, marginals: Mapping[str, Marginal]) -> dict[str, list[Any]]:
        """Return its entry of the `joint:` section."""
        table = {}
        for name, values in zip(self.names, self.rows.T.tolist(), strict=True):
            labels = marginals[name].labels
            table[name] = [labels[int(value)] for value in values] if labels else values
        return table

    def draw(self, u: Array, rng: Generator) -> Array:
        count = len(self.rows)
        return self.rows[np.minimum(u[:, 0] * count, count - 1).astype(int)]


def joint_samples(section: Any, marginals: Mapping[str, Marginal]) -> tuple[JointSample, ...]:
    """Read the `joint:` section of a file of inputs."""
    try:
        return tuple(JointSample.from_table(table, marginals) for table in section)
    except (TypeError, ValueError, AttributeError):
        raise FloodgateError(
            "Each entry of joint must give two or more inputs a list of values each, all of one "
            "length, and labels for a categorical input."
        ) from None


@dataclass(frozen=True, eq=False)
class Mixture(Factor):
    """Shares that add up to `total`, and have a Dirichlet distribution with these `weights`.

    A share is redrawn from its marginal while the others are rescaled, which `redraws.py` does.
    """

    weights: Array
    total: float

    def draw(self, u: Array, rng: Generator) -> Array:
        sizes = np.maximum(special.gammaincinv(self.weights, u), 1e-300)
        return self.total * sizes / sizes.sum(axis=1, keepdims=True)

    def impossible(self, x: Array) -> tuple[Mask, str]:
        wrong_sum = np.abs(x.sum(axis=1) / self.total - 1) > _ROUNDING_OF_SHARES
        return wrong_sum, f"do not add up to {self.total:g}"

    def to_dict(self) -> dict[str, Any]:
        """Return its entry of the `mixtures:` section."""
        weights = dict(zip(self.names, self.weights.tolist(), strict=True))
        return {"weights": weights, "total": self.total}


class MixtureSettings(Settings):
    """One entry of the `mixtures:` section of a file of inputs."""

    weights: dict[str, Annotated[float, Field(gt=0)]] = Field(min_length=2)
    total: float = Field(default=1.0, gt=0)

    def specs(self) -> dict[str, Spec]:
        """Return the marginal of each share, which is a Beta distribution."""
        whole = sum(self.weights.values())
        ends = {"low": 0.0, "high": self.total}
        return {
            name: {"dist": "beta", "a": weight, "b": float(f"{whole - weight:.15g}")} | ends
            for name, weight in self.weights.items()
        }

    def factor(self, inputs: Sequence[str]) -> Mixture:
        """Place the shares among all the inputs."""
        columns = name_positions(self.weights, inputs, "input")
        weights = np.array(list(self.weights.values()))
        return Mixture(tuple(self.weights), columns, weights, self.total)


def fit_dirichlet_weights(shares: Array) -> Array:
    """Fit a Dirichlet distribution to the means and variances of shares that add up to 1."""
    means = shares.mean(axis=0)
    concentration = (means * (1 - means)).sum() / shares.var(axis=0, ddof=1).sum() - 1
    return means * max(concentration, 0.01)


@runtime_checkable
class ConditionalSampler(Protocol):
    """A joint distribution of your own. Both methods must take all randomness from `rng`."""

    def sample(self, rows: int, rng: np.random.Generator) -> Array:
        """Return independent draws of all inputs, (rows, inputs)."""

    def redraw(self, x: Array, columns: Sequence[int], rng: np.random.Generator) -> Array:
        """For each row of `x`, draw `columns` afresh given the others, (rows, columns)."""


@dataclass(frozen=True, eq=False)
class CustomFactor(Factor):
    """All the inputs, drawn by the user's `ConditionalSampler`. In stored inputs that is None."""

    sampler: Any

    def require_usable(self) -> None:
        if self.sampler is None:
            raise FloodgateError(
                "These runs follow a custom sampler, and a file cannot hold its code. "
                "Open them from Python with fg.Runs.open(path, inputs=your_inputs)."
            )

    def draw(self, u: Array, rng: Generator) -> Array:
        self.require_usable()
        return _checked_draws(self.sampler.sample(len(u), rng), u.shape, "sample")

    def redraw(self, x: Array, members: list[int], u: Array, rng: Generator) -> Array:
        values = self.sampler.redraw(x, members, rng)
        return _checked_draws(values, (len(x), len(members)), "redraw")


def _checked_draws(values: Any, shape: tuple[int, ...], method: str) -> Array:
    """Check that a method of the user's sampler returned finite numbers in the right shape."""
    draws = np.array(values, dtype=np.float64)
    not_finite = np.count_nonzero(~np.isfinite(draws))
    if draws.shape != shape or not_finite:
        raise FloodgateError(
            f"The sampler's {method} must return finite numbers of shape {shape}, "
            f"but returned shape {draws.shape} with {not_finite} not finite."
        )
    return draws
