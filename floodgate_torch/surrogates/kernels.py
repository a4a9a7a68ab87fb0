"""What the families `gp` and `ridge` share: their kernel and its likelihood.

With q the squared distance between two points' coordinates and a = sqrt(rate q), the kernel is

    (1 - share) exp(-q) + share (1 + a) exp(-a),

a mix of the Gaussian kernel, which is smooth, and the Matern 3/2 kernel, which is rough. The nugget
is the variance of the noise.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

#: A feature, or a part of a kernel, this far below the noise is dropped, and then costs no time.
NEGLIGIBLE = 1e-3

#: Coefficients this many times an output's spread leave it a rounding error near 4e-7 of that.
_MOST_CANCELLATION = 1e9
#: exp(-300) is 0 for every purpose, and smaller numbers make subnormal products, which are slow.
_FAR = 300.0
_FAR_IN_FLOAT32 = 20.0
_LOG2_E = math.log2(math.e)
#: A kernel between many runs is made in pieces of so many rows.
_ROWS_AT_ONCE = 256


def squared_distances(first: Tensor, second: Tensor) -> Tensor:
    """Compute those between the columns of (..., features, m) and (..., features, n)."""
    first_lengths = first.square().sum(-2, keepdim=True)
    second_lengths = second.square().sum(-2, keepdim=True)
    left = torch.cat([first, first_lengths, torch.ones_like(first_lengths)], dim=-2)
    right = torch.cat([-2 * second, torch.ones_like(second_lengths), second_lengths], dim=-2)
    return left.mT @ right


def _between_runs(coordinates: Tensor) -> Tensor:
    """Compute q between all the training runs, (kernels, runs, runs)."""
    q = squared_distances(coordinates, coordinates)
    diagonals(q).zero_()
    return q


class KernelTerms(NamedTuple):
    """The terms a, exp(-a) and exp(-q) between training runs, (kernels, runs, runs)."""

    a: Tensor
    decay: Tensor
    smooth: Tensor

    @classmethod
    def of(cls, q: Tensor, rate: Tensor) -> Self:
        """Compute the terms from the squared distances q, which are overwritten."""
        far = _FAR_IN_FLOAT32 if q.dtype == torch.float32 else _FAR
        # rsqrt and exp2 are three times as quick as sqrt and exp.
        squares = (q * rate[:, None, None]).clamp_(1e-36, far**2)
        a = squares.rsqrt().mul_(squares)
        decay = torch.mul(a, -_LOG2_E, out=squares).exp2_()
        return cls(a, decay, q.clamp_(0, far).mul_(-_LOG2_E).exp2_())

    def mixed(self, share: Tensor) -> Tensor:
        """Give the kernels, without their nuggets."""
        rough = torch.addcmul(self.decay, self.decay, self.a)
        return torch.lerp(self.smooth, rough, share[:, None, None], out=rough)


def _kernels_in_place(q: Tensor, share: Tensor, rate: Tensor) -> Tensor:
    """Turn q into the kernels, a few rows at a time, so that the terms take little memory."""
    for rows in q.split(_ROWS_AT_ONCE, dim=1):
        rows.copy_(KernelTerms.of(rows, rate).mixed(share))
    return q


class KernelMatrix:
    """A batch of kernels between all the training runs, as their Cholesky factors.

    Args:
        coordinates: (kernels, coordinates, runs).
        share, rate, nugget: (kernels,).
        terms: Those of the coordinates, if they are at hand. They are large, and are not kept.
    """

    def __init__(
        self,
        coordinates: Tensor,
        share: Tensor,
        rate: Tensor,
        nugget: Tensor,
        terms: KernelTerms | None = None,
    ) -> None:
        self.coordinates = coordinates
        self.share = share
        self.rate = rate
        if terms:
            matrix = terms.mixed(share)
        else:
            matrix = _kernels_in_place(_between_runs(coordinates), share, rate)
        diagonals(matrix).add_(nugget[:, None])
        # The matrix is symmetric, and its transpose has the order in memory that LAPACK wants.
        self.factor, status = torch.linalg.cholesky_ex(matrix.mT)
        self.singular = status != 0
        # A factor that failed may hold zeros, on which inverting it would raise.
        diagonals(self.factor).masked_fill_(self.singular[:, None], torch.nan)

    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.factor).mT

    @classmethod
    def regular(
        cls, coordinates: Tensor, share: Tensor, rate: Tensor, nugget: Tensor, y: Tensor
    ) -> Self:
        """Make kernels for y, (kernels, runs, outputs), each with as much more noise as it needs.

        None may be singular, and rounding must not show in its predictions.
        """
        largest = _MOST_CANCELLATION * y.std(1)
        while True:
            kernel = cls(coordinates, share, rate, nugget)
            too_large = (kernel.solve(y)[0].norm(dim=1) > largest) & (largest > 0)
            needs_noise = (kernel.singular | too_large.any(1)) & (nugget < 1)
            if not needs_noise.any():
                return kernel
            nugget = torch.where(needs_noise, 3 * nugget, nugget)

    def solve(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Give the coefficients for y, both (kernels, runs, outputs), and the best constant."""
        sides = torch.cat([torch.ones_like(y[..., :1]), y], -1)
        # cholesky_solve would copy the factor.
        halfway = torch.linalg.solve_triangular(self.factor, sides, upper=False)
        solved = torch.linalg.solve_triangular(self.factor.mT, halfway, upper=True)
        of_ones = solved[..., :1]
        of_y = solved[..., 1:]
        mean = of_y.sum(1, keepdim=True) / of_ones.sum(1, keepdim=True)
        return of_y - of_ones * mean, mean

    def leave_one_out(self, y: Tensor, coefficients: Tensor) -> Tensor:
        """Predict each run from the others (Dubrule 1983)."""
        return y - coefficients / diagonals(self.inverse())[..., None]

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
    closed form, as differentiating through the Cholesky factor would cost four times as much. All
    is computed in the type of the coordinates.
    """

    @staticmethod
    def forward(
        ctx: Any, coordinates: Tensor, share: Tensor, rate: Tensor, nugget: Tensor, y: Tensor
    ) -> Tensor:
        share, rate, nugget, y = (part.to(coordinates) for part in (share, rate, nugget, y))
        terms = KernelTerms.of(_between_runs(coordinates), rate)
        kernel = KernelMatrix(coordinates, share, rate, nugget, terms)
        alpha, mean = kernel.solve(y)
        variance = (alpha * (y - mean)).mean(1, keepdim=True).clamp_(min=1e-30)
        by_y = alpha / (variance * y.shape[2])
        # This is twice the derivative by the kernel's matrix (Rasmussen and Williams 2006, 5.9).
        by_matrix = kernel.inverse().baddbmm_(by_y, alpha.mT, alpha=-1)
        by_nugget = diagonals(by_matrix).sum(1) / 2
        by_smooth = terms.smooth.mul_(by_matrix)
        by_decay = terms.decay.mul_(by_matrix)
        by_share = torch.sub(by_decay, by_smooth, out=by_matrix).addcmul_(by_decay, terms.a)
        by_share = by_share.sum((1, 2)) / 2
        by_rate = terms.a.square_().mul_(by_decay).sum((1, 2)) * share / (-4 * rate)
        pull = by_smooth.mul_(2 - 2 * share[:, None, None])
        pull.addcmul_(by_decay, (share * rate)[:, None, None])
        by_coordinates = (coordinates @ pull).addcmul_(coordinates, pull.sum(1, True), value=-1)
        ctx.save_for_backward(by_coordinates, by_share, by_rate, by_nugget, by_y)
        volume = diagonals(kernel.factor).log().sum(1)
        return volume + y.shape[1] / 2 * variance.log().mean((1, 2))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            gradient * upstream.view(-1, *[1] * (gradient.ndim - 1))
            for gradient in ctx.saved_tensors
        )
