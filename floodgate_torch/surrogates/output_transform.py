"""A learned last step that lets a network work on the logarithm of a skewed output."""

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.basics.seeds import Array

#: Below this skewness an output is left straight, which is also quicker to analyse.
_SKEWED = 1.0


def plan_bends(z: Array) -> tuple[list[float], list[float]]:
    """Each output's rate and reach, from standardised training outputs, (runs, outputs)."""
    skew = np.mean(z**3, axis=0)
    side = np.sign(skew) * (np.abs(skew) > _SKEWED)
    # The curve flattens out a little beyond the short tail.
    rate = side / np.maximum(1.25 * (-side * z).max(axis=0), 0.5)
    return rate.tolist(), (2 * (side * z).max(axis=0)).tolist()


class OutputTransform(nn.Module):
    """Maps h, (..., outputs), to a mix of itself and (exp(rate h) - 1) / rate.

    The rate and the mix are learned. The loss stays the squared error in the output's own units.

    Args:
        rate: Where each rate starts. Its sign is the side of the long tail; 0 means no bend.
        reach: The standardised size past which growth is only linear, so that the surrogate
            cannot explode where it has seen no run.
    """

    bent: Tensor
    nonzero_start: Tensor
    reach: Tensor

    def __init__(self, rate: list[float], reach: list[float]) -> None:
        super().__init__()
        self.active = any(rate)
        self.register_buffer("bent", torch.tensor([r != 0 for r in rate]), persistent=False)
        self.register_buffer(
            "nonzero_start", torch.tensor([r or 1.0 for r in rate]), persistent=False
        )
        self.register_buffer("reach", torch.tensor(reach), persistent=False)
        self.steepness = nn.Parameter(torch.zeros(len(rate)), requires_grad=self.active)
        self.share = nn.Parameter(torch.full((len(rate),), 2.0), requires_grad=self.active)

    def forward(self, h: Tensor) -> Tensor:
        if not self.active:
            return h
        rate = self.nonzero_start * self.steepness.exp()
        exponent = h * rate
        capped = torch.minimum(exponent, torch.log1p(rate.abs() * self.reach))
        curved = (capped.exp() * (exponent - capped + 1) - 1) / rate
        return torch.lerp(h, curved, self.share.sigmoid() * self.bent)
