"""Shares that add up to a constant, with a Dirichlet law."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.random import Generator
from pydantic import Field
from scipy import special

from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.factors import Factor

#: Of the total, how far rounded shares may miss it.
_ROUNDING = 0.02


class MixtureSettings(Settings):
    """One entry of `mixtures:` in a file of inputs."""

    weights: dict[str, Annotated[float, Field(gt=0)]] = Field(min_length=2)
    total: float = Field(default=1.0, gt=0)

    def marginals(self) -> dict[str, dict[str, Any]]:
        whole, ends = sum(self.weights.values()), {"low": 0.0, "high": self.total}
        return {
            name: {"dist": "beta", "a": weight, "b": float(f"{whole - weight:.15g}")} | ends
            for name, weight in self.weights.items()
        }


@dataclass(frozen=True, eq=False)
class Mixture(Factor):
    """A share has a total index by being redrawn from its marginal, with the others rescaled."""

    weights: Array
    total: float

    @classmethod
    def of(cls, settings: MixtureSettings, names: Sequence[str]) -> "Mixture":
        own, weights = tuple(settings.weights), np.array(list(settings.weights.values()))
        return cls(own, name_positions(own, names, "input"), weights, settings.total)

    def draw(self, u: Array, rng: Generator) -> Array:
        sizes = np.maximum(special.gammaincinv(self.weights, u), 1e-300)
        return np.asarray(self.total * sizes / sizes.sum(axis=1, keepdims=True))

    def impossible(self, x: Array) -> tuple[Mask, str]:
        off = np.abs(x.sum(axis=1) / self.total - 1) > _ROUNDING
        return off, f"do not add up to {self.total:g}"

    def to_dict(self) -> dict[str, Any]:
        weights = dict(zip(self.names, self.weights.tolist(), strict=True))
        return {"weights": weights, "total": self.total}


def fitted_weights(shares: Array) -> Array:
    """Those of a Dirichlet law, by the means and the variances of shares that add up to 1."""
    means = shares.mean(axis=0)
    return np.asarray(
        means * max((means * (1 - means)).sum() / shares.var(axis=0, ddof=1).sum() - 1, 0.01)
    )
