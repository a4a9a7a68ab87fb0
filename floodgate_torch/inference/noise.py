"""What repeated runs say of a simulator's noise, as corrections to each point's terms.

The mean of R runs still holds 1 / R of the noise, which is no error of the surrogate's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from floodgate_torch.inference.pooling import Pooling
from floodgate_torch.inference.state import CROSS, SQUARED_ERROR, SQUARED_OUTPUT


@dataclass(frozen=True)
class NoiseTerms:
    """In standardised units.

    Attributes:
        left: Its mean estimates the noise that is left in the points' means, (outputs, points).
        counted: Its mean estimates the noise that counts as variance; 0 for the mean response.
        holders: 1 for each set that the noise belongs to, like one more input, (sets,).
    """

    left: Tensor
    counted: Tensor
    holders: Tensor

    def at(self, rows: Tensor, series: Pooling | None) -> tuple[Tensor, Tensor]:
        """`left` and `counted` at some points, with a row for each series."""
        left, counted = (own.index_select(1, rows) for own in (self.left, self.counted))
        if series is None:
            return left, counted
        return torch.cat([left, series.summed(left)]), torch.cat([counted, series.summed(counted)])

    def correct(self, own: Tensor, shared: Tensor, rows: Tensor, series: Pooling | None) -> None:
        """Change the `row_terms` of those points in place."""
        left, counted = self.at(rows, series)
        shared[:, SQUARED_ERROR] -= left
        shared[:, SQUARED_OUTPUT] += counted - left
        own[:, :, CROSS] += self.holders[:, None] * counted[:, None]
