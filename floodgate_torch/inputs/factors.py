"""The parts of the inputs that are independent of each other.

An input that is in none of these is a factor by itself, and its `Marginal` says it all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.random import Generator
from scipy import special

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.inputs.tied import joined_name


@dataclass(frozen=True, eq=False)
class Factor:
    """Inputs that depend on each other. With `draw` and `redraw`, a new kind works everywhere.

    `redraws.py` does the same on the device for the kinds that it knows, which is quicker.

    Attributes:
        names, columns: Its inputs, and their places among all.
    """

    names: tuple[str, ...]
    columns: list[int]
    #: Whether some of its inputs can be redrawn without the others.
    separable: ClassVar[bool] = True

    def draw(self, u: Array, rng: Generator) -> Array:
        """Its inputs, (rows, names), from as many uniform numbers or else from `rng`."""
        raise NotImplementedError

    def redraw(self, x: Array, members: list[int], u: Array, rng: Generator) -> Array:
        """For each row of its inputs, new values of some of them given the others."""
        raise NotImplementedError

    def require_usable(self) -> None:
        """Raise if it cannot draw."""

    def impossible(self, x: Array) -> tuple[Mask, str]:
        """Which rows of its inputs it cannot give, though their marginals can; and why."""
        return np.zeros(len(x), dtype=bool), ""

    @property
    def rank_correlation(self) -> Array | None:
        """What the guards expect of the runs, (names, names). None checks nothing."""
        return None

    @property
    def links(self) -> list[set[int]]:
        """Sets of columns that depend on each other. Only targets that cut none interact."""
        return [set(self.columns)]

    @property
    def label(self) -> str:
        """Its name as a group."""
        return joined_name(self.names)


@dataclass(frozen=True, eq=False)
class Copula(Factor):
    """Continuous inputs whose normal scores have the correlations in `matrix`."""

    marginals: list[Marginal]
    matrix: Array

    def draw(self, u: Array, rng: Generator) -> Array:
        # Not a matrix product: its rounding would depend on how many rows are made at once.
        scores = np.einsum("rj,ij->ri", special.ndtri(u), np.linalg.cholesky(self.matrix))
        levels = np.clip(special.ndtr(scores), 2.0**-53, 1 - 2.0**-53).T
        return np.column_stack(list(map(Marginal.quantile, self.marginals, levels)))

    @property
    def rank_correlation(self) -> Array:
        return np.asarray(6 / np.pi * np.arcsin(self.matrix / 2) * (self.matrix < 1))

    @property
    def links(self) -> list[set[int]]:
        return [{self.columns[i], self.columns[j]} for i, j in np.argwhere(self.matrix)]


@dataclass(frozen=True, eq=False)
class JointSample(Factor):
    """Inputs that are only ever drawn together, as one of some equally likely `rows`.

    These are sorted, so that near numbers pick like rows.
    """

    rows: Array
    separable: ClassVar[bool] = False

    def draw(self, u: Array, rng: Generator) -> Array:
        return self.rows[np.minimum(u[:, 0] * len(self.rows), len(self.rows) - 1).astype(int)]

    def to_dict(self, laws: Mapping[str, Marginal]) -> dict[str, list[Any]]:
        return {
            name: [labels[int(v)] for v in own] if (labels := laws[name].labels) else own.tolist()
            for name, own in zip(self.names, self.rows.T, strict=True)
        }


@runtime_checkable
class ConditionalSampler(Protocol):
    """A joint distribution of your own. Both methods must take all randomness from `rng`."""

    def sample(self, rows: int, rng: np.random.Generator) -> Array:
        """Independent draws of all inputs, (rows, inputs)."""

    def redraw(self, x: Array, columns: Sequence[int], rng: np.random.Generator) -> Array:
        """For each row of `x`, a fresh draw of `columns` given the others, (rows, columns)."""


@dataclass(frozen=True, eq=False)
class Sampled(Factor):
    """All the inputs, from the user's own code. A stored law lacks it."""

    sampler: Any

    def require_usable(self) -> None:
        if self.sampler is None:
            raise FloodgateError(
                "These runs follow a custom sampler, and a file cannot hold its code. "
                "Open them from Python with fg.Runs.open(path, inputs=your_inputs)."
            )

    def draw(self, u: Array, rng: Generator) -> Array:
        self.require_usable()
        return _checked(self.sampler.sample(len(u), rng), u.shape, "sample")

    def redraw(self, x: Array, members: list[int], u: Array, rng: Generator) -> Array:
        return _checked(self.sampler.redraw(x, members, rng), (len(x), len(members)), "redraw")


def _checked(values: Any, shape: tuple[int, ...], method: str) -> Array:
    """What a user's sampler returned, if it has the right shape and is finite."""
    draws = np.array(values, dtype=np.float64)
    if draws.shape != shape or not np.isfinite(draws).all():
        raise FloodgateError(
            f"The sampler's {method} must return finite numbers of shape {shape}, "
            f"but returned shape {draws.shape} with {(~np.isfinite(draws)).sum()} not finite."
        )
    return draws
