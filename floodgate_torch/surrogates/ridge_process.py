"""Gaussian processes with a few learned directions, for outputs that vary along a slant."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from floodgate_torch.surrogates.feature_model import FeatureModel
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.gaussian_process import Features, KernelSum, ScaledFeatures


class Ridges(NamedTuple):
    """From features, (..., features, n), to the coordinates in which the kernel is round.

    Those are each feature scaled, the position along each direction, and a soft step in each such
    position, which lets the output change faster in one place.

    Attributes:
        scales: (..., features).
        directions: (..., directions, features).
        offsets, sharpness, heights: Of the steps, (..., directions).
    """

    scales: Tensor
    directions: Tensor
    offsets: Tensor
    sharpness: Tensor
    heights: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        own = features * self.scales[..., None]
        return torch.cat([own, self.with_steps(self.directions @ features)], dim=-2)

    def with_steps(self, positions: Tensor) -> Tensor:
        slopes = (positions - self.offsets[..., None]) * self.sharpness[..., None]
        return torch.cat([positions, slopes.tanh() * self.heights[..., None]], dim=-2)


class RidgeProcess(Fitted):
    """A process for each of some outputs. The others are left at the low end of their range.

    Attributes:
        outputs: Which those are. All else is as in `Ridges` and `GaussianProcess`, with one entry
            on the first axis for each of them, but for the `centres` and the `table`.
    """

    outputs: Tensor
    centres: Tensor
    table: Tensor
    strength: Tensor
    scales: Tensor
    directions: Tensor
    offsets: Tensor
    sharpness: Tensor
    heights: Tensor
    rough_share: Tensor
    rough_rate: Tensor
    coefficients: Tensor
    mean: Tensor
    bend: Tensor

    def parts(self, labels: Sequence[int], wanted: Tensor) -> list["RidgeSum"]:
        return [self._sum(at) for at in torch.isin(self.outputs, wanted).nonzero()[:, 0].tolist()]

    def _sum(self, at: int) -> "RidgeSum":
        used = (self.scales[at] > 0) | self.directions[at].any(0)
        steps = self.offsets[at], self.sharpness[at], self.heights[at]
        ridges = Ridges(self.scales[at, used], self.directions[at][:, used], *steps)
        features = ScaledFeatures(Features(self.table[:, used]), self.strength[at], 1.0)
        return RidgeSum(
            features.unscaled.owners.tolist(),
            self.outputs[at, None],
            features,
            ridges(features(self.centres)),
            float(self.rough_share[at]),
            float(self.rough_rate[at]),
            self.coefficients[at, :, None],
            self.mean[at, None],
            self.bend[at, None],
            ridges,
        )


@dataclass(frozen=True)
class RidgeSum(KernelSum):
    """A change of any feature also moves the coordinates of the `ridges`, which come last."""

    ridges: Ridges

    def values(self, features: Tensor) -> Tensor:
        return super().values(self.ridges(features))

    def plan(self, which: list[int]) -> Any:
        return super().plan([*which, *range(len(self.owners), len(self.centres))])

    def changed_values(self, old: Tensor, changes: Sequence[tuple[Any, Tensor]], k: int) -> Tensor:
        ridges, moved = self.ridges, []
        positions = (ridges.directions @ old).repeat(1, k)
        for plan, new in changes:
            which = plan[0][: len(new)]
            along = positions + ridges.directions[:, which] @ (new - old[which, None]).flatten(1)
            scaled = new.flatten(1) * ridges.scales[which, None]
            moved.append(
                (plan, torch.cat([scaled, ridges.with_steps(along)]).unflatten(1, (k, -1)))
            )
        return super().changed_values(ridges(old), moved, k)


class RidgeModel(FeatureModel):
    function_type = RidgeProcess
