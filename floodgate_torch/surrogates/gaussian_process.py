"""The posterior mean of Gaussian processes, in float64. docs/surrogates.md describes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from floodgate_torch.surrogates.feature_model import FeatureModel
from floodgate_torch.surrogates.fitted import Fitted, rows_in_cache
from floodgate_torch.surrogates.positions import unwarp, warp

#: A bent output may grow exponentially to e^3 = 20 times the range of its training runs.
BEND_REACH = 3.0
#: Kinds of feature: an input's warped position, a cosine of its position, or one of its labels.
LINE, WAVE, LABEL = range(3)
#: exp(-300) is 0 for every purpose, and smaller numbers make subnormal products, which are slow.
FAR = 300.0
_LOG2_E = math.log2(math.e)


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
        features = ScaledFeatures(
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
class ScaledFeatures:
    unscaled: Features
    strength: Tensor
    scales: Tensor | float

    def __call__(self, t: Tensor) -> Tensor:
        values = torch.cat([self.unscaled.warped(t, self.strength), self.unscaled.fixed(t)])
        return values * self.scales


@dataclass(frozen=True)
class KernelSum:
    """One kernel of a `GaussianProcess`, as a `Part`."""

    owners: list[int]
    outputs: Tensor
    features: ScaledFeatures
    centres: Tensor
    rough_share: float
    rough_rate: float
    coefficients: Tensor
    mean: Tensor
    bend: Tensor | None

    @property
    def size(self) -> int:
        return len(self.coefficients)

    def values(self, features: Tensor) -> Tensor:
        q, h = squared_distances(features, self.centres), self.mean
        if self.rough_share > 0:
            a = (q.clamp(1e-300, FAR**2 / self.rough_rate) * self.rough_rate).sqrt()
            h = torch.addmm(h, (1 + a) * (-a).exp(), self.coefficients, alpha=self.rough_share)
        if self.rough_share < 1:
            smooth = (-q.clamp(0, FAR)).exp()
            h = torch.addmm(h, smooth, self.coefficients, alpha=1 - self.rough_share)
        return self._unbent(h)

    def _unbent(self, h: Tensor) -> Tensor:
        return h if self.bend is None else unwarp(h, self.bend, BEND_REACH)

    def plan(self, which: list[int]) -> tuple[Tensor, Tensor]:
        """|new - c|^2 - |old - c|^2 needs only the features that change."""
        index = torch.tensor(which, device=self.centres.device)
        centres = torch.cat([2 * self.centres[index], -torch.ones_like(self.centres[:1])])
        return index, centres * _LOG2_E

    def changed_values(
        self, old: Tensor, changes: Sequence[tuple[tuple[Tensor, Tensor], Tensor]], k: int
    ) -> Tensor:
        """Works on the exponents -q log2(e), (points, runs), as exp2 is quicker than exp."""
        n, most = old.shape[1], rows_in_cache(self.size, old.device)
        steps = [(_step(old[which], new), centres) for (which, centres), new in changes]
        sums = old.new_empty(1 + len(changes) * k, n, len(self.outputs))
        stretch = min(n, max(1, most // k))
        # With few points, several changes fill a piece together.
        together = max(1, min(len(changes), most // (k * stretch)))
        room = old.new_empty(3, together * k * stretch * self.size)
        for start in range(0, n, stretch):
            rows = slice(start, start + stretch)
            before = squared_distances(old[:, rows], self.centres).mul_(-_LOG2_E)
            for first in range(0, len(steps), together):
                some = steps[first : first + together]
                work = room[:, : len(some) * k * before.numel()].view(
                    3, len(some), k, *before.shape
                )
                for own, (step, centres) in zip(work[0], some, strict=True):
                    torch.mm(step[:, rows].flatten(0, 1), centres, out=own.flatten(0, 1))
                work[0].add_(before)
                sums[1 + first * k : 1 + (first + len(some)) * k, rows] = self._sums(*work).flatten(
                    0, 1
                )
            sums[0, rows] = self._sums(before, *room[1:, : before.numel()].view(2, *before.shape))
        return self._unbent(sums.add_(self.mean))

    def _sums(self, exponents: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Over the runs. It overwrites the exponents, and two more arrays of their shape."""
        share = self.rough_share
        if share > 0:
            exponents.clamp_(-(FAR**2) * _LOG2_E / self.rough_rate, -1e-280)
            # This is -a log2(e), by way of rsqrt, which is quicker than sqrt.
            torch.mul(exponents, -1 / (self.rough_rate * _LOG2_E), out=first).rsqrt_().mul_(
                exponents
            )
            torch.exp2(first, out=second).addcmul_(second, first, value=-1 / _LOG2_E)
        if share == 1:
            return second @ self.coefficients
        smooth = exponents.clamp_(-FAR * _LOG2_E, 0).exp2_()
        return (smooth.lerp_(second, share) if share else smooth) @ self.coefficients


def _step(old: Tensor, new: Tensor) -> Tensor:
    """The moves of some features, and last of their squared length, (K, n, which + 1)."""
    step = new - old[:, None]
    growth = (step * (new + old[:, None])).sum(0, keepdim=True)
    return torch.cat([step, growth]).permute(1, 2, 0)


class GpModel(FeatureModel):
    function_type = GaussianProcess
