"""Inputs and outputs as positions within about [0, 1], and features of those positions.

Every family but the network works on these, in float64. Positions are called t, (inputs, n).
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.statistics import skew
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.surrogates.family import Fitted

#: The kinds of feature: an input's warped position, a cosine of its position, or one of its labels.
LINE, WAVE, LABEL = range(3)
#: These quantiles stand for a distribution. With no bound, they end near 3.7 standard deviations.
_GRID = (np.arange(4096) + 0.5) / 4096
#: A positive input more skewed than this is taken by its logarithm, if that is less skewed.
_SKEWED = 1.0
#: Below this strength a warp equals the identity to rounding, and its formula divides 0 by 0.
_NO_WARP = 1e-6
#: No warp is stronger than the first number, and one as strong as the second is always allowed.
_STRONGEST_WARP = 8.0
_HARMLESS_WARP = 1.5
#: An analysis hardly draws a value with less than this probability beyond it.
_RAREST = 1e-7
#: If this share of the runs have the least or the greatest value, the output stops there.
_PILED_SHARE = 0.05
#: Otherwise predictions are held within so many times the range of the training runs.
_FAR_LIMIT = 1000.0


def typical_values(inputs: Inputs, x: Array) -> Array:
    """List evenly likely values of each input in rising order, (values, inputs).

    They come from its distribution, or from the runs `x` if it has none.
    """
    return np.column_stack(
        [
            np.quantile(values, _GRID, method="nearest")
            if marginal.is_observed
            else marginal.quantile(_GRID)
            for marginal, values in zip(inputs.marginals, x.T, strict=True)
        ]
    )


def _is_logarithmic(marginal: Marginal, typical: Array) -> bool:
    if marginal.is_observed or marginal.discrete or marginal.support[0] < 0 or typical[0] <= 0:
        return False
    plain_skew = skew(typical / typical[-1])
    return bool(plain_skew > _SKEWED and abs(skew(np.log(typical))) < plain_skew / 2)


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
    def covering(cls, inputs: Inputs, typical: Array) -> Self:
        """Choose the ranges from the `typical_values`."""
        logarithmic = np.array(list(map(_is_logarithmic, inputs.marginals, typical.T)))
        ends = typical[[0, -1]]
        low, high = np.where(logarithmic, np.log(np.abs(ends) + 1e-300), ends)
        labelled = np.array([bool(marginal.labels) for marginal in inputs.marginals])
        width = np.where(labelled | (high <= low), 1, high - low)
        return cls(logarithmic=logarithmic, low=np.where(labelled, 0, low), width=width)

    def forward(self, x: Tensor) -> Tensor:
        values = torch.where(self.logarithmic[:, None], x.clamp(min=1e-300).log(), x)
        return (values - self.low[:, None]) / self.width[:, None]


def warp_limits(inputs: Inputs, positions: Positions) -> Tensor:
    """Give the lowest and the highest strength of each input's warp, (2, inputs).

    A strong warp is a logarithm whose pole lies just outside [0, 1]. The runs cannot tell it from a
    weaker one, but it throws the rare values beyond that end far away, where a kernel's predictions
    are wild. So the pole must lie beyond all the values that are drawn.
    """
    rare = np.array([_RAREST, 1 - _RAREST])
    extremes = [
        np.full(2, np.nan) if marginal.is_observed or marginal.labels else marginal.quantile(rare)
        for marginal in inputs.marginals
    ]
    lowest, highest = positions(torch.tensor(np.array(extremes))).T
    reach = torch.stack([highest - 1, -lowest]).nan_to_num(0).clamp(min=1e-300)
    strongest = reach.reciprocal().log1p().clamp(_HARMLESS_WARP, _STRONGEST_WARP)
    return strongest * strongest.new_tensor([[-1], [1]])


class OutputRange(Fitted):
    """The range of the training runs' outputs, which a function of features sees as [0, 1].

    Attributes:
        low, width: That range, (outputs,).
        limits: The function is held within these, (2, outputs). Each is an end of [0, 1] at which
            runs pile up, or else lies far away.
    """

    low: Tensor
    width: Tensor
    limits: Tensor

    @classmethod
    def covering(cls, y: Array) -> Self:
        low = y.min(axis=0)
        high = y.max(axis=0)
        ties = np.stack([(y == end).sum(axis=0) for end in (low, high)])
        piled = ties >= max(3, _PILED_SHARE * len(y))
        limits = np.where(piled, [[0.0], [1.0]], [[-_FAR_LIMIT], [1 + _FAR_LIMIT]])
        return cls(low=low, width=high - low, limits=limits)


def _nonzero(strength: Tensor) -> Tensor:
    return strength.add(strength.abs() < _NO_WARP, alpha=2 * _NO_WARP)


def warp(t: Tensor, strength: Tensor) -> Tensor:
    """Apply a shifted logarithm that maps [0, 1] onto itself, and goes on straight beyond it.

    It is exp(strength) times as steep at 0 as at 1.
    """
    strength = _nonzero(strength)
    inside = t.clamp(0, 1)
    growth = strength.expm1()
    grown = inside * growth
    return (grown.log1p() + (t - inside) * growth / (1 + grown)) / strength


def warp_with_log_slope(t: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `warp` within [0, 1], and the logarithm of its derivative."""
    strength = _nonzero(strength)
    growth = strength.expm1()
    logarithm = (t * growth).log1p()
    return logarithm / strength, (growth / strength).log() - logarithm


def unwarp(warped: Tensor, strength: Tensor) -> Tensor:
    """Invert `warp`. Past e^3 = 20 times the range [0, 1], growth is no longer exponential."""
    strength = _nonzero(strength)
    exponent = warped * strength
    capped = torch.minimum(exponent, strength.clamp(min=0) + 3.0)
    return torch.addcmul(capped.expm1(), capped.exp(), exponent - capped) / strength.expm1()


class Features:
    """Functions of one input each: lines, waves and labels.

    Attributes:
        table: Each feature's kind, input, and frequency or label, (3, features), sorted by kind.
        owners: Each feature's input.
        numeric: The inputs of the lines.
        waves, labels: The input and the frequency or label of those features, (2, count).
    """

    def __init__(self, table: Tensor) -> None:
        self.table = table
        kinds, self.owners, _ = table
        self.numeric = self.owners[kinds == LINE]
        self.waves = table[1:, kinds == WAVE]
        self.labels = table[1:, kinds == LABEL]

    @classmethod
    def for_inputs(cls, label_counts: Sequence[int], waves: int, device: torch.device) -> Self:
        """Give a line and so many waves to each numeric input, and a feature to each label."""
        numeric = [column for column, count in enumerate(label_counts) if not count]
        rows = [(LINE, column, 0) for column in numeric]
        rows += [(WAVE, column, wave + 1) for column in numeric for wave in range(waves)]
        for column, count in enumerate(label_counts):
            rows += [(LABEL, column, label) for label in range(count)]
        return cls(torch.tensor(rows, device=device).T)

    def __call__(self, t: Tensor, strength: Tensor) -> Tensor:
        """Compute all the features, (features, n), given the strength of each input's warp."""
        lines = warp(t[self.numeric], strength[self.numeric, None]) - 0.5
        return torch.cat([lines, self.unwarped(t)])

    def in_two_parts(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Prepare the positions of several fits, (inputs, fits, n), for trying many warps.

        Give those of the numeric inputs, and the `unwarped` features, each (fits, features, n).
        """
        unwarped = self.unwarped(t.flatten(1)).unflatten(1, t.shape[1:])
        return t[self.numeric].transpose(0, 1).contiguous(), unwarped.transpose(0, 1)

    def of_two_parts(self, lines: Tensor, unwarped: Tensor, strength: Tensor) -> Tensor:
        """Compute all the features, (fits, features, n), given the warps, (fits, inputs)."""
        return torch.cat([warp(lines, strength[:, self.numeric, None]) - 0.5, unwarped], dim=1)

    def unwarped(self, t: Tensor) -> Tensor:
        """Compute just the waves and the labels, which no warp changes."""
        waves = (t[self.waves[0]] * self.waves[1, :, None]).mul_(torch.pi).cos()
        if not self.labels.numel():
            return waves
        labels = t[self.labels[0]] == self.labels[1, :, None]
        return torch.cat([waves, labels.to(t.dtype)])
