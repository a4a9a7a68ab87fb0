"""What the families `gp` and `ridge` share: their kernel and its likelihood.

With q the squared distance between two points' coordinates and a = sqrt(rate q), the kernel is

    (1 - share) exp(-q) + share (1 + a) exp(-a),

a mix of the Gaussian kernel, which is smooth, and the Matern 3/2 kernel, which is rough. The nugget
is the variance of the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from floodgate_torch.surrogates.feature_model import Change, rows_in_cache
from floodgate_torch.surrogates.positions import Features, unwarp

#: A feature, or a part of a kernel, this far below the noise is dropped, and then costs no time.
NEGLIGIBLE = 1e-3

#: Coefficients this many times an output's spread leave it a rounding error near 4e-7 of that.
_MOST_CANCELLATION = 1e9
#: exp(-300) is 0 for every purpose, and smaller numbers make subnormal products, which are slow.
_FAR = 300.0
_LOG2_E = math.log2(math.e)


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Compute those between the columns of (..., features, m) and (..., features, n)."""
    first_lengths = first.square().sum(-2, keepdim=True)
    second_lengths = second.square().sum(-2, keepdim=True)
    left = torch.cat([first, first_lengths, torch.ones_like(first_lengths)], dim=-2)
    right = torch.cat([-2 * second, torch.ones_like(second_lengths), second_lengths], dim=-2)
    return left.mT @ right


@dataclass(frozen=True)
class KernelSum:
    """The posterior mean of one kernel, as a `Part`.

    Attributes:
        basis, strength, scales: Its features are those of the basis, warped and scaled by these.
        centres: The coordinates of the training runs, (coordinates, runs).
        coefficients: The weights of the training runs, (runs, outputs).
        mean: The constant, (outputs,).
        bend: The strength of the warp that each output was fitted under, if any was.
    """

    outputs: Tensor
    basis: Features
    strength: Tensor
    scales: Tensor | float
    centres: Tensor
    rough_share: float
    rough_rate: float
    coefficients: Tensor
    mean: Tensor
    bend: Tensor | None

    @property
    def owners(self) -> list[int]:
        return self.basis.owners.tolist()

    @property
    def size(self) -> int:
        return len(self.coefficients)

    def features(self, t: Tensor) -> Tensor:
        return self.basis(t, self.strength) * self.scales

    def values(self, features: Tensor) -> Tensor:
        """Sum the kernel less 1, which keeps more digits where large coefficients cancel."""
        q = squared_distances(features, self.centres)
        total = self.mean + self.coefficients.sum(0)
        share = self.rough_share
        if share > 0:
            a = (q.clamp(1e-300, _FAR**2 / self.rough_rate) * self.rough_rate).sqrt()
            total = total + share * (((1 + a) * (-a).expm1() + a) @ self.coefficients)
        if share < 1:
            total = total + (1 - share) * ((-q.clamp(0, _FAR)).expm1() @ self.coefficients)
        return self._unbent(total)

    def _unbent(self, values: Tensor) -> Tensor:
        return values if self.bend is None else unwarp(values, self.bend)

    def plan(self, changed: list[int]) -> tuple[Tensor, Tensor]:
        """Give the changed coordinates, and the matrix that turns a `_move` into exponents.

        |new - centre|^2 - |old - centre|^2 needs only the coordinates that change.
        """
        index = self.outputs.new_tensor(changed)
        centres = torch.cat([2 * self.centres[index], -torch.ones_like(self.centres[:1])])
        return index, centres * _LOG2_E

    def changed_values(self, old: Tensor, changes: Sequence[Change], k: int) -> Tensor:
        """Work on the exponents -q log2(e), (points, runs), as exp2 is quicker than exp."""
        moves = [(_move(old[index], new), centres) for (index, centres), new in changes]
        points = old.shape[1]
        most = rows_in_cache(self.size, old.device)
        stretch = min(points, max(1, most // k))
        # With few points, several changes fill a piece together.
        together = max(1, min(len(changes), most // (k * stretch)))
        scratch = old.new_empty(3, together * k * stretch * self.size)
        sums = old.new_empty(1 + len(changes) * k, points, len(self.outputs))
        for start in range(0, points, stretch):
            rows = slice(start, start + stretch)
            before = squared_distances(old[:, rows], self.centres).mul_(-_LOG2_E)
            for first in range(0, len(moves), together):
                batch = moves[first : first + together]
                count = len(batch) * k
                exponents, *spare = scratch[:, : count * before.numel()].view(3, -1, *before.shape)
                for out, (move, centres) in zip(exponents.split(k), batch, strict=True):
                    torch.mm(move[:, rows].flatten(0, 1), centres, out=out.flatten(0, 1))
                place = 1 + first * k
                sums[place : place + count, rows] = self._sums(exponents.add_(before), *spare)
            sums[0, rows] = self._sums(
                before, *scratch[1:, : before.numel()].view(2, -1, self.size)
            )
        return self._unbent(sums.add_(self.mean))

    def _sums(self, exponents: Tensor, scratch: Tensor, rough: Tensor) -> Tensor:
        """Sum the kernel over the runs. All three arrays have one shape, and are overwritten."""
        share = self.rough_share
        if share > 0:
            exponents.clamp_(-(_FAR**2) * _LOG2_E / self.rough_rate, -1e-280)
            # This is -a log2(e), by way of rsqrt, which is quicker than sqrt.
            torch.mul(exponents, -1 / (self.rough_rate * _LOG2_E), out=scratch)
            scratch.rsqrt_().mul_(exponents)
            torch.exp2(scratch, out=rough).addcmul_(rough, scratch, value=-1 / _LOG2_E)
        if share == 1:
            return rough @ self.coefficients
        smooth = exponents.clamp_(-_FAR * _LOG2_E, 0).exp2_()
        return (smooth.lerp_(rough, share) if share else smooth) @ self.coefficients


def _move(old: Tensor, new: Tensor) -> Tensor:
    """Give the changes of some coordinates, and last of their squared length, (K, n, count + 1)."""
    step = new - old[:, None]
    growth = (step * (new + old[:, None])).sum(0, keepdim=True)
    return torch.cat([step, growth]).permute(1, 2, 0)


class KernelMatrix:
    """A batch of kernels between all the training runs, with their factors and inverses.

    Args:
        coordinates: (kernels, coordinates, runs).
        share, rate, nugget: (kernels,).
    """

    def __init__(self, coordinates: Tensor, share: Tensor, rate: Tensor, nugget: Tensor) -> None:
        self.coordinates = coordinates
        self.share = share
        self.rate = rate
        q = squared_distances(coordinates, coordinates)
        diagonals(q).zero_()
        # rsqrt and exp2 are three times as quick as sqrt and exp.
        squares = (q * rate[:, None, None]).clamp_(1e-280, _FAR**2)
        self.a = squares.rsqrt().mul_(squares)
        self.decay = torch.mul(self.a, -_LOG2_E, out=squares).exp2_()
        self.smooth = q.clamp_(0, _FAR).mul_(-_LOG2_E).exp2_()
        self.rough = torch.addcmul(self.decay, self.decay, self.a)
        matrix = torch.lerp(self.smooth, self.rough, share[:, None, None])
        diagonals(matrix).add_(nugget[:, None])
        self.factor, status = torch.linalg.cholesky_ex(matrix)
        self.singular = status != 0
        # A factor that failed may hold zeros, on which inverting it would raise.
        diagonals(self.factor).masked_fill_(self.singular[:, None], torch.nan)
        self.inverse = torch.cholesky_inverse(self.factor).mT

    @classmethod
    def regular(
        cls, coordinates: Tensor, share: Tensor, rate: Tensor, nugget: Tensor, y: Tensor
    ) -> Self:
        """Make one kernel for y, (1, runs, outputs), with as much more noise as it needs.

        It must not be singular, and rounding must not show in its predictions.
        """
        largest = _MOST_CANCELLATION * y.std(1)
        while True:
            kernel = cls(coordinates, share, rate, nugget)
            too_large = (kernel.solve(y)[0].norm(dim=1) > largest) & (largest > 0)
            if nugget >= 1 or not (kernel.singular | too_large.any()):
                return kernel
            nugget = 3 * nugget

    def solve(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Give the coefficients for y, both (kernels, runs, outputs), and the best constant."""
        solved = torch.cholesky_solve(torch.cat([torch.ones_like(y[..., :1]), y], -1), self.factor)
        of_ones = solved[..., :1]
        of_y = solved[..., 1:]
        mean = of_y.sum(1, keepdim=True) / of_ones.sum(1, keepdim=True)
        return of_y - of_ones * mean, mean

    def leave_one_out(self, y: Tensor, coefficients: Tensor) -> Tensor:
        """Predict each run from the others (Dubrule 1983)."""
        return y - coefficients / diagonals(self.inverse)[..., None]

    def predict(self, y: Tensor, coordinates: Tensor) -> Tensor:
        """Predict one output, (runs,), with a single kernel at points, (1, coordinates, n)."""
        coefficients, mean = self.solve(y[None, :, None])
        q = squared_distances(coordinates, self.coordinates)[0].clamp(1e-30, _FAR)
        a = (q * self.rate).sqrt().clamp(max=_FAR)
        kernel = torch.lerp((-q).exp(), (1 + a) * (-a).exp(), self.share)
        return (kernel @ coefficients[0] + mean[0])[:, 0]


def diagonals(matrices: Tensor) -> Tensor:
    """View the diagonal of each matrix in a batch."""
    return matrices.diagonal(dim1=1, dim2=2)


class ProfileLikelihood(torch.autograd.Function):
    """Minus the log-likelihood of y, (kernels, runs, outputs), averaged over the outputs.

    Each output has its best constant and variance. A singular kernel gives NaN. The gradient is in
    closed form, as differentiating through the Cholesky factor would cost four times as much.
    """

    @staticmethod
    def forward(
        ctx: Any, coordinates: Tensor, share: Tensor, rate: Tensor, nugget: Tensor, y: Tensor
    ) -> Tensor:
        kernel = KernelMatrix(coordinates, share, rate, nugget)
        alpha, mean = kernel.solve(y)
        variance = (alpha * (y - mean)).mean(1, keepdim=True).clamp_(min=1e-30)
        by_y = alpha / (variance * y.shape[2])
        # This is twice the derivative by the kernel's matrix (Rasmussen and Williams 2006, 5.9).
        by_matrix = torch.baddbmm(kernel.inverse, by_y, alpha.mT, alpha=-1)
        by_smooth = kernel.smooth.mul_(by_matrix)
        by_decay = kernel.decay.mul_(by_matrix)
        by_share = (kernel.rough.mul_(by_matrix).sum((1, 2)) - by_smooth.sum((1, 2))) / 2
        by_rate = -kernel.a.square_().mul_(by_decay).sum((1, 2)) * share / (4 * rate)
        pull = by_smooth.mul_(1 - share[:, None, None])
        pull.addcmul_(by_decay, (share * rate / 2)[:, None, None])
        by_coordinates = 2 * (coordinates @ pull - coordinates * pull.sum(1, keepdim=True))
        by_nugget = diagonals(by_matrix).sum(1) / 2
        ctx.save_for_backward(by_coordinates, by_share, by_rate, by_nugget, by_y)
        volume = diagonals(kernel.factor).log().sum(1)
        return volume + y.shape[1] / 2 * variance.log().mean((1, 2))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            gradient * upstream.view(-1, *[1] * (gradient.ndim - 1))
            for gradient in ctx.saved_tensors
        )
