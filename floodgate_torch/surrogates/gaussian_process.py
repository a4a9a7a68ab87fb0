"""The posterior mean of Gaussian processes, in float64. docs/surrogates.md describes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.positions import unwarp, warp

#: A bent output may grow exponentially to e^3 = 20 times the range of its training runs.
BEND_REACH = 3.0
#: Kinds of feature: an input's warped position, a cosine of its position, or one of its labels.
LINE, WAVE, LABEL = range(3)
#: exp(-300) is 0 for every purpose, and smaller numbers make subnormal products, which are slow.
FAR = 300.0


class Features:
    """Coordinates in which a kernel is round, but for their scales.

    Args:
        table: Each feature's kind, input, and frequency or label, (3, features), sorted by kind.
    """

    def __init__(self, table: Tensor) -> None:
        self.table, self.owners = table, table[1]
        self.lines, self.waves, self.labels = (
            table[1:, table[0] == kind] for kind in (LINE, WAVE, LABEL)
        )

    @classmethod
    def for_inputs(cls, labels: Sequence[int], waves: int, device: torch.device) -> "Features":
        """A line and so many waves for each number, given each input's count of labels."""
        numeric = [column for column, count in enumerate(labels) if not count]
        rows = [(LINE, column, 0) for column in numeric]
        rows += [(WAVE, column, m + 1) for column in numeric for m in range(waves)]
        rows += [(LABEL, j, label) for j, count in enumerate(labels) for label in range(count)]
        return cls(torch.tensor(rows, device=device).T)

    def warped(self, t: Tensor, strength: Tensor) -> Tensor:
        """The lines, (..., lines, n), from positions, (inputs, n), and warps, (..., inputs)."""
        return warp(t[self.lines[0]], strength[..., self.lines[0], None]) - 0.5

    def fixed(self, t: Tensor) -> Tensor:
        """The waves and the labels, (features, n)."""
        waves = (t[self.waves[0]] * self.waves[1, :, None]).mul_(torch.pi).cos()
        return torch.cat([waves, (t[self.labels[0]] == self.labels[1, :, None]).to(t.dtype)])


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Between the columns of (..., features, m) and (..., features, n), in one product."""
    lengths = [each.square().sum(-2, keepdim=True) for each in (first, second)]
    left = torch.cat([first, lengths[0], torch.ones_like(lengths[0])], dim=-2)
    right = torch.cat([-2 * second, torch.ones_like(lengths[1]), lengths[1]], dim=-2)
    return left.mT @ right


class GaussianProcess(Fitted):
    """Kernels, of which each output uses one.

    With q the squared distance between scaled features and a = sqrt(rough_rate q), a kernel is
    (1 - rough_share) exp(-q) + rough_share (1 + a) exp(-a): Gaussian and Matern 3/2.

    Attributes:
        centres: Positions of the training runs, (inputs, runs).
        table: That of the `Features`.
        scales: Each feature's inverse length, (kernels, features). One of 0 is not computed.
        strength: Of each input's warp, (kernels, inputs).
        rough_share, rough_rate: (kernels,).
        kernel: Each output's kernel, (outputs,).
        coefficients: Of the training runs, (runs, outputs).
        mean, bend: The constant, and the strength of the warp of the output, (outputs,).
    """

    centres: Tensor
    table: Tensor
    scales: Tensor
    strength: Tensor
    rough_share: Tensor
    rough_rate: Tensor
    kernel: Tensor
    coefficients: Tensor
    mean: Tensor
    bend: Tensor

    def parts(self, labels: Sequence[int], wanted: Tensor) -> list["KernelSum"]:
        """The sums that give the `wanted` outputs."""
        return [
            self._kernel_sum(number, wanted[self.kernel[wanted] == number])
            for number in self.kernel[wanted].unique().tolist()
        ]

    def _kernel_sum(self, number: int, outputs: Tensor) -> "KernelSum":
        used = self.scales[number] > 0
        features = _ScaledFeatures(
            Features(self.table[:, used]), self.strength[number], self.scales[number, used, None]
        )
        return KernelSum(
            features.unscaled.owners.tolist(),
            outputs,
            features,
            features(self.centres),
            float(self.rough_share[number]),
            float(self.rough_rate[number]),
            self.coefficients[:, outputs].contiguous(),
            self.mean[outputs],
            self.bend[outputs] if self.bend[outputs].any() else None,
        )


@dataclass(frozen=True)
class _ScaledFeatures:
    unscaled: Features
    strength: Tensor
    scales: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        values = torch.cat([self.unscaled.warped(t, self.strength), self.unscaled.fixed(t)])
        return values * self.scales


@dataclass(frozen=True)
class KernelSum:
    """One kernel of a `GaussianProcess`, as a `Part` of a blend. Its state is q, (n, runs)."""

    owners: list[int]
    outputs: Tensor
    features: _ScaledFeatures
    centres: Tensor
    rough_share: float
    rough_rate: float
    coefficients: Tensor
    mean: Tensor
    bend: Tensor | None

    @property
    def size(self) -> int:
        return len(self.coefficients)

    def state(self, features: Tensor) -> Tensor:
        return squared_distances(features, self.centres)

    def changed(self, state: Tensor, which: Tensor, old: Tensor, new: Tensor) -> Tensor:
        # |new - c|^2 - |old - c|^2 needs only the features that change.
        step = new - old[:, None]
        growth = (step * (new + old[:, None])).sum(0, keepdim=True)
        centres = torch.cat([-2 * self.centres[which], torch.ones_like(state[:1])])
        change = torch.cat([step, growth]).flatten(1).T @ centres
        return change.view(-1, *state.shape).add_(state).flatten(0, 1)

    def values(self, state: Tensor) -> Tensor:
        h = self.mean
        if self.rough_share > 0:
            a = state.clamp(1e-300, FAR**2 / self.rough_rate).mul_(self.rough_rate).sqrt_()
            decay = a.neg().exp_()
            h = torch.addmm(h, decay.addcmul(decay, a), self.coefficients, alpha=self.rough_share)
        if self.rough_share < 1:
            smooth = state.clamp(0, FAR).neg_().exp_()
            h = torch.addmm(h, smooth, self.coefficients, alpha=1 - self.rough_share)
        return h if self.bend is None else unwarp(h, self.bend, BEND_REACH)
