"""Functions of one input that are straight between knots, as a basis for main effects.

Such a function is known by its values at the knots. Each knot has a *hat*, which is 1 there and 0
at every other knot. The hats sum to 1. For labels they are the indicators of the labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inputs.marginals import Marginal

#: An input with more labels than this gets no regression.
MOST_LABELS = 64
#: Each piece that the runs resolve is cut into so many, which only the surrogate resolves.
_FINE_PIECES = 3
#: The outermost fine piece is cut again at these shares of its probability, for a long tail.
_TAIL_SHARES = np.array([1 / 16, 1 / 4])
#: With knots at these levels, a line can step at the quartiles, to compare the outer quarters.
_BESIDE_QUARTILES = np.add.outer([0.25, 0.75], [-(2.0**-10), 2.0**-10]).ravel()
#: A function with less variance than this is only rounding.
_NO_VARIANCE = 1e-9


class Bands(NamedTuple):
    """Orthonormal functions with mean 0, by their values at the knots, (inputs, knots, functions).

    The three sets are orthogonal to each other. An input that has fewer functions than another is
    padded with zeros.

    Attributes:
        broad: They span the lines with half as many pieces as the runs resolve.
        narrow: With them, they span the lines that the runs resolve.
        fine: They span the rest.
    """

    broad: Array
    narrow: Array
    fine: Array


@dataclass(frozen=True)
class BrokenLines:
    """The knots of some inputs.

    Attributes:
        columns: The inputs' columns, on the device.
        knots: Their knots in order, padded with infinity, (inputs, knots).
        positions: Where each knot lies, counted in the pieces that the runs resolve.
        stepwise: Whether each value of an input has a knot and a piece to itself, (inputs,).
    """

    columns: Tensor
    knots: Tensor
    positions: Array
    stepwise: Mask

    @classmethod
    def at_quantiles(
        cls, draws: Tensor, columns: Sequence[int], marginals: Sequence[Marginal], pieces: int
    ) -> "BrokenLines":
        """Cut the inputs into equally likely `pieces`, given some draws of all of them."""
        on_host = draws.cpu().numpy()
        stepwise = [_has_few_values(marginals[column], pieces) for column in columns]
        placed = [
            _at_values(marginals[column]) if few else _at_quantiles(on_host[:, column], pieces)
            for column, few in zip(columns, stepwise, strict=True)
        ]
        most = max(2, *(len(knots) for knots, _ in placed))
        knots = np.full((len(columns), most), np.inf)
        positions = np.zeros_like(knots)
        for row, (values, places) in enumerate(placed):
            knots[row, : len(values)] = values
            positions[row, : len(places)] = places
        return cls(
            torch.tensor(columns, device=draws.device),
            torch.as_tensor(knots, device=draws.device),
            positions,
            np.array(stepwise),
        )

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Find the knot below each value, and the share of the way to the next, both (inputs, n).

        A line stays level beyond its outermost knots.
        """
        values = x.T[self.columns].contiguous()
        below = torch.searchsorted(self.knots, values).sub_(1).clamp_(0, self.knots.shape[1] - 2)
        low = self.knots.gather(1, below)
        high = self.knots.gather(1, below + 1)
        return below, ((values - low) / (high - low)).clamp_(0, 1)

    def bands(self, masses: Array, overlaps: Array) -> Bands:
        """Make the functions orthonormal under the inputs' distributions.

        Args:
            masses: The mean of each hat, (inputs, knots).
            overlaps: The mean of its product with the next one.
        """
        count = masses.shape[1]
        squares = masses - overlaps - np.roll(overlaps, 1, axis=1)
        beside = overlaps[..., None] * np.eye(count, k=1)
        products = squares[..., None] * np.eye(count) + beside + beside.swapaxes(1, 2)
        taken = np.ones((*masses.shape, 1))
        halved = np.where(self.stepwise[:, None], self.positions, self.positions / 2)
        bands = []
        for functions in (_hats(halved), _hats(self.positions), np.eye(count)[None]):
            bands.append(_orthonormal(functions, taken, products))
            taken = np.concatenate([taken, bands[-1]], axis=2)
        return Bands(*bands)


def _has_few_values(marginal: Marginal, pieces: int) -> bool:
    return marginal.discrete and (bool(marginal.labels) or len(marginal.atoms) <= pieces + 1)


def _at_values(marginal: Marginal) -> tuple[Array, Array]:
    return marginal.atoms, np.arange(len(marginal.atoms), dtype=np.float64)


def _at_quantiles(draws: Array, pieces: int) -> tuple[Array, Array]:
    """Give the knots and their positions. Quantiles that coincide become one knot."""
    even = np.linspace(0, 1, pieces * _FINE_PIECES + 1)
    tail = even[1] * _TAIL_SHARES
    levels = np.sort(np.concatenate([even, tail, 1 - tail, _BESIDE_QUARTILES]))
    knots, knot_of_level = np.unique(
        np.quantile(draws, levels, method="nearest"), return_inverse=True
    )
    return knots, pieces * np.bincount(knot_of_level, levels) / np.bincount(knot_of_level)


def _hats(positions: Array) -> Array:
    """Evaluate the hats of the whole positions at the knots, (inputs, knots, hats)."""
    whole = np.arange(np.ceil(positions.max() - 1e-9) + 1)
    return np.asarray(np.maximum(1 - np.abs(positions[..., None] - whole), 0))


def _orthonormal(functions: Array, taken: Array, products: Array) -> Array:
    """Span what some functions add to the orthonormal ones that are already `taken`."""
    rest = functions - taken @ (taken.swapaxes(1, 2) @ products @ functions)
    variances, directions = np.linalg.eigh(rest.swapaxes(1, 2) @ products @ rest)
    varies = variances > _NO_VARIANCE
    scales = varies / np.sqrt(np.maximum(variances, _NO_VARIANCE))
    return np.asarray((rest @ directions * scales[:, None])[..., varies.any(axis=0)])
