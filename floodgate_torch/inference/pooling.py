"""A series as one more output, whose terms are sums over its steps (Gamboa et al. 2014).

They are summed within each run, so that standard errors count the steps' correlation. The steps'
means cannot be summed; so each variance is found step by step, and pooled afterwards.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array


@dataclass(frozen=True)
class Pooling:
    """How the steps of each series add up.

    Attributes:
        weights: Each one's squared scale, as a share of its series', (series, outputs).
        bias: About the mean of f - y, (outputs, 1), so that f is centred as well as y is.
    """

    weights: Tensor
    bias: Tensor

    def summed(self, values: Tensor) -> Tensor:
        """From (outputs, ...) to (series, ...)."""
        return torch.tensordot(self.weights, values, dims=1)


def with_pooled_last(values: Array, weights: Array | None, axis: int) -> Array:
    """The last entries along the outputs' axis become the series' weighted sums of the others."""
    if weights is None:
        return values
    steps = np.moveaxis(values, axis, 0)[: -len(weights)]
    return np.moveaxis(np.concatenate([steps, np.tensordot(weights, steps, 1)]), 0, axis)
