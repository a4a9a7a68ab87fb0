"""Counts, means and co-moments that merge exactly."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    """The first two moments of a batch of vectors.

    Attributes:
        count: Vectors seen, at least one.
        mean: Their mean, (..., terms).
        comoment: The sum of the outer products of their deviations, (..., terms, terms).
    """

    count: int
    mean: Tensor
    comoment: Tensor

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets together (Chan, Golub and LeVeque 1979)."""
        count = self.count + other.count
        gap = other.mean - self.mean
        comoment = torch.addcmul(
            self.comoment + other.comoment,
            gap[..., None],
            gap[..., None, :],
            value=self.count * other.count / count,
        )
        return Moments(count, self.mean + gap * (other.count / count), comoment)


def joint_moments(own: Tensor, shared: Tensor) -> Moments:
    """Moments of each target's own terms followed by the terms that all targets share.

    Args:
        own: (outputs, targets, own terms, n).
        shared: (outputs, shared terms, n). These are never copied once per target.
    """
    outputs, targets, split, count = own.shape
    own_mean, shared_mean = own.mean(-1), shared.mean(-1)
    own, shared = own - own_mean[..., None], shared - shared_mean[..., None]
    mean = torch.cat([own_mean, shared_mean[:, None].expand(-1, targets, -1)], dim=-1)
    comoment = mean.new_empty(*mean.shape, mean.shape[-1])
    across = (own.flatten(1, 2) @ shared.mT).view(outputs, targets, split, -1)
    comoment[..., :split, :split] = own @ own.mT
    comoment[..., :split, split:] = across
    comoment[..., split:, :split] = across.mT
    comoment[..., split:, split:] = (shared @ shared.mT)[:, None]
    return Moments(count, mean, comoment)
