"""The marginal likelihood of a batch of Gaussian processes, with its gradient in closed form."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from floodgate_torch.surrogates.gaussian_process import FAR, squared_distances


class KernelMatrix:
    """The kernels of `GaussianProcess` between all training runs, and their inverses.

    Args:
        features: (kernels, features, runs).
        share, rate, nugget: The rough part's share and rate, and the noise's variance, (kernels,).
    """

    def __init__(self, features: Tensor, share: Tensor, rate: Tensor, nugget: Tensor) -> None:
        self.features, self.share, self.rate = features, share, rate
        q = squared_distances(features, features).clamp_(min=0)
        q.diagonal(dim1=1, dim2=2).zero_()
        self.a = (q * rate[:, None, None]).sqrt_().clamp_(max=FAR)
        self.decay, self.smooth = self.a.neg().exp_(), q.clamp_(max=FAR).neg_().exp_()
        self.rough = torch.addcmul(self.decay, self.decay, self.a)
        matrix = torch.lerp(self.smooth, self.rough, share[:, None, None])
        matrix.diagonal(dim1=1, dim2=2).add_(nugget[:, None])
        factor, status = torch.linalg.cholesky_ex(matrix)
        self.singular = status != 0
        self.factor = factor
        # A factor that failed may hold zeros, on which inverting it would raise.
        factor.diagonal(dim1=1, dim2=2).masked_fill_(self.singular[:, None], torch.nan)
        self.inverse = torch.cholesky_inverse(self.factor).mT

    @classmethod
    def regular(cls, features: Tensor, share: Tensor, rate: Tensor, nugget: Tensor) -> Self:
        """One kernel, with as much more noise as keeps it from being singular."""
        while (kernel := cls(features, share, rate, nugget)).singular and nugget < 1:
            nugget = 10 * nugget
        return kernel

    def predictor(self, h: Tensor) -> Callable[[Tensor], Tensor]:
        """For one kernel and one output, (runs,): from features, (1, features, n), to values."""
        coefficients, mean = self.solve(h[None, :, None])

        def predict(features: Tensor) -> Tensor:
            q = squared_distances(features, self.features)[0].clamp(1e-30, FAR)
            a = (q * self.rate).sqrt().clamp(max=FAR)
            near = torch.lerp((-q).exp(), (1 + a) * (-a).exp(), self.share)
            return (near @ coefficients[0] + mean[0])[:, 0]

        return predict

    def solve(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients, (kernels, runs, outputs), and the least-squares constant."""
        solved = torch.cholesky_solve(torch.cat([torch.ones_like(h[..., :1]), h], -1), self.factor)
        ones, rest = solved[..., :1], solved[..., 1:]
        mean = rest.sum(1, keepdim=True) / ones.sum(1, keepdim=True)
        return rest - ones * mean, mean

    def leave_one_out(self, h: Tensor, coefficients: Tensor) -> Tensor:
        """Each run's prediction from the others (Dubrule 1983)."""
        return h - coefficients / self.inverse.diagonal(dim1=1, dim2=2)[..., None]


class ProfileLikelihood(torch.autograd.Function):
    """Minus the log-likelihood of h, (kernels, runs, outputs), averaged over the outputs.

    Each output has its best constant and variance. A singular kernel gives NaN.

    Differentiating through the Cholesky factor would cost four times as much.
    """

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, share: Tensor, rate: Tensor, nugget: Tensor, h: Tensor
    ) -> Tensor:
        kernel = KernelMatrix(features, share, rate, nugget)
        alpha, mean = kernel.solve(h)
        variance = (alpha * (h - mean)).mean(1, keepdim=True).clamp_(min=1e-30)
        # Twice the derivative by the kernel's matrix (Rasmussen and Williams 2006, eq. 5.9).
        by_h = alpha / (variance * h.shape[2])
        by_matrix = torch.baddbmm(kernel.inverse, by_h, alpha.mT, alpha=-1)
        by_smooth, by_decay = kernel.smooth.mul_(by_matrix), kernel.decay.mul_(by_matrix)
        by_share = (kernel.rough.mul_(by_matrix).sum((1, 2)) - by_smooth.sum((1, 2))) / 2
        by_rate = -kernel.a.square_().mul_(by_decay).sum((1, 2)) * share / (4 * rate)
        pull = by_smooth.mul_(1 - share[:, None, None])
        pull.addcmul_(by_decay, (share * rate / 2)[:, None, None])
        by_features = 2 * (features @ pull - features * pull.sum(1, keepdim=True))
        by_nugget = by_matrix.diagonal(dim1=1, dim2=2).sum(1) / 2
        ctx.save_for_backward(by_features, by_share, by_rate, by_nugget, by_h)
        volume = kernel.factor.diagonal(dim1=1, dim2=2).log().sum(1)
        return volume + h.shape[1] / 2 * variance.log().mean((1, 2))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        return tuple(each * upstream.view(-1, *[1] * (each.ndim - 1)) for each in ctx.saved_tensors)
