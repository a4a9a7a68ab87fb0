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
        """Return the moments of both sets together (Chan, Golub and LeVeque 1979)."""
        count = self.count + other.count
        gap = other.mean - self.mean
        comoment = torch.addcmul(
            self.comoment + other.comoment,
            gap[..., None],
            gap[..., None, :],
            value=self.count * other.count / count,
        )
        return Moments(count, self.mean + gap * (other.count / count), comoment)


def joint_moments(target_terms: Tensor, shared_terms: Tensor) -> Moments:
    """Find the moments of each target's terms, followed by the terms that all targets share.

    Args:
        target_terms: (outputs, targets, terms, n).
        shared_terms: (outputs, terms, n). These are never copied once per target.
    """
    outputs, targets, split, count = target_terms.shape
    target_mean = target_terms.mean(-1)
    shared_mean = shared_terms.mean(-1)
    target_deviations = target_terms - target_mean[..., None]
    shared_deviations = shared_terms - shared_mean[..., None]
    mean = torch.cat([target_mean, shared_mean[:, None].expand(-1, targets, -1)], dim=-1)
    across = target_deviations.flatten(1, 2) @ shared_deviations.mT
    across = across.view(outputs, targets, split, -1)
    comoment = mean.new_empty(*mean.shape, mean.shape[-1])
    comoment[..., :split, :split] = target_deviations @ target_deviations.mT
    comoment[..., :split, split:] = across
    comoment[..., split:, :split] = across.mT
    comoment[..., split:, split:] = (shared_deviations @ shared_deviations.mT)[:, None]
    return Moments(count, mean, comoment)
