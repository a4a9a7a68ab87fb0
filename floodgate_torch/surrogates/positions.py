"""Each input as a position in its range, which Gaussian processes and polynomials work on."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.surrogates.fitted import Fitted

#: Quantiles that stand for a law. With no bound, its range ends near 3.7 standard deviations.
_GRID = (np.arange(4096) + 0.5) / 4096
#: A positive input more skewed than this is taken by its logarithm, if that is less skewed.
_SKEWED = 1.0
#: Below this strength a warp equals the identity to rounding, and its formula divides 0 by 0.
_NO_WARP = 1e-6


def typical_values(inputs: Inputs, x: Array) -> Array:
    """Evenly likely values of each input, (values, inputs): from its law, or else from the runs."""
    return np.column_stack(
        [
            np.quantile(x[:, column], _GRID, method="nearest")
            if law.law is None
            else law.quantile(_GRID)
            for column, law in enumerate(inputs.marginals)
        ]
    )


def _is_logarithmic(law: Marginal, values: Array) -> bool:
    if law.law is None or law.discrete or law.support[0] < 0 or values[0] <= 0:
        return False
    skew = stats.skew(values / values[-1])
    return bool(skew > _SKEWED and abs(stats.skew(np.log(values))) < skew / 2)


class Positions(Fitted):
    """Maps values, (inputs, n), to about [0, 1]. The number of a label passes through.

    Attributes:
        logarithmic: Whether an input's logarithm is taken first, (inputs,).
        low, width: The range that becomes [0, 1], (inputs,).
    """

    logarithmic: Tensor
    low: Tensor
    width: Tensor

    @classmethod
    def covering(cls, inputs: Inputs, typical: Array) -> "Positions":
        logarithmic = np.array(list(map(_is_logarithmic, inputs.marginals, typical.T)))
        low, high = np.where(logarithmic, np.log(np.abs(typical) + 1e-300), typical)[[0, -1]]
        labelled = np.array([bool(law.labels) for law in inputs.marginals])
        width = np.where(labelled | (high <= low), 1, high - low)
        return cls(logarithmic=logarithmic, low=np.where(labelled, 0, low), width=width)

    def forward(self, x: Tensor) -> Tensor:
        values = torch.where(self.logarithmic[:, None], x.clamp(min=1e-300).log(), x)
        return (values - self.low[:, None]) / self.width[:, None]


def _nonzero(strength: Tensor) -> Tensor:
    return strength + 2 * _NO_WARP * (strength.abs() < _NO_WARP)


def warp(t: Tensor, strength: Tensor) -> Tensor:
    """A shifted logarithm that maps [0, 1] onto itself, and goes on straight beyond it.

    It is exp(strength) times as steep at 0 as at 1.
    """
    strength, inside = _nonzero(strength), t.clamp(0, 1)
    growth = strength.expm1()
    return ((inside * growth).log1p() + (t - inside) * growth / (1 + inside * growth)) / strength


def warp_slope(t: Tensor, strength: Tensor) -> Tensor:
    """The derivative of `warp` within [0, 1]."""
    strength = _nonzero(strength)
    return strength.expm1() / strength / (1 + t * strength.expm1())


def unwarp(h: Tensor, strength: Tensor, reach: float) -> Tensor:
    """The inverse of `warp`, whose growth stops being exponential at exp(`reach`) times [0, 1]."""
    strength = _nonzero(strength)
    exponent = h * strength
    capped = torch.minimum(exponent, strength.clamp(min=0) + reach)
    return torch.addcmul(capped.expm1(), capped.exp(), exponent - capped) / strength.expm1()
