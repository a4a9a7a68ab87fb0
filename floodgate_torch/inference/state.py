"""The terms of a row, and the state that holds all that the indices need to know of the runs.

Symbols follow docs/method.md: r = y - f, g = f - F, and F is the mean of f over K redraws.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.integrand import Contrasts, Pooling, with_pooled_last
from floodgate_torch.inference.moments import Moments, joint_moments

#: In this order, `Terms` holds 2 r g, K/(K+1) g^2, r^2, and the squared deviations of y and f.
CROSS, G, M, V, W = range(5)
#: These are streamed after the first three. The last one counts a block's rows.
_Y, _Y2, _F, _F2, _ROWS = range(3, 8)
#: These are places among the shared `row_terms`.
SQUARED_ERROR = 0
SQUARED_OUTPUT = 2
#: The state keeps so many of the largest errors.
LARGEST_ERRORS = 3


def row_terms(
    y: Tensor, contrasts: Contrasts, k: int, pooling: Pooling | None = None
) -> tuple[Tensor, Tensor]:
    """Find what is streamed, from standardised y, (outputs, n). A series is one more output.

    Returns:
        Each target's terms, (outputs, targets, 2, n), and the shared ones, (outputs, 6, n).
    """
    f, g, squares, _ = contrasts
    r = y - f
    target_terms = g.new_empty(*g.shape[:2], 2, g.shape[2])
    torch.mul(g, 2 * r[:, None], out=target_terms[:, :, CROSS])
    if squares is None:
        torch.mul(g, g, out=target_terms[:, :, G]).mul_(k / (k + 1))
    else:
        target_terms[:, :, G] = squares
    shared_terms = torch.stack([r * r, y, y * y, f, f * f, torch.ones_like(y)], dim=1)
    if pooling is None:
        return target_terms, shared_terms
    r2, y2, f2 = (pooling.summed(values.square()) for values in (r, y, f - pooling.bias))
    zero = torch.zeros_like(r2)
    series_terms = torch.stack([r2, zero, y2, zero, f2, zero + 1], dim=1)
    return pooling.appended(target_terms), torch.cat([shared_terms, series_terms])


@dataclass(frozen=True)
class Terms:
    """The means and the covariance of the five terms, in standardised units.

    Attributes:
        rows, blocks: The number of rows, and of the independent blocks that they form.
        mean: (outputs, targets, 5).
        covariance: The sample covariance of the blocks' averages, (outputs, targets, 5, 5).
        mean_f: The surrogate's mean, (outputs,).
    """

    rows: int
    blocks: int
    mean: Array
    covariance: Array
    mean_f: Array


def terms_of(moments: Moments, series_weights: Array | None = None) -> Terms:
    """Turn the moments of the streamed sums into `Terms`, by a linear map of the final means."""
    sums = moments.mean.cpu().numpy()
    block_size = float(sums[0, 0, _ROWS])
    rows = round(block_size * moments.count)
    streamed = sums / block_size
    linear = np.zeros((*streamed.shape[:2], 5, 8))
    linear[..., :3, :3] = np.eye(3)
    bessel = rows / max(1, rows - 1)
    for term, value, square in ((V, _Y, _Y2), (W, _F, _F2)):
        centre = streamed[..., value]
        coefficients = np.stack([np.ones_like(centre), -2 * centre, centre**2], axis=-1)
        linear[..., term, [square, value, _ROWS]] = bessel * coefficients
    means = (linear @ streamed[..., None])[..., 0]
    # A mean over rows is a ratio of block sums. This matters when blocks differ in size.
    linear[..., _ROWS] -= means
    linear /= block_size
    covariance = linear @ moments.comoment.cpu().numpy() @ linear.swapaxes(-1, -2)
    covariance /= max(1, moments.count - 1)
    means = with_pooled_last(means, series_weights, 0)
    return Terms(rows, moments.count, means, covariance, streamed[:, 0, _F])


@dataclass(frozen=True)
class State:
    """The moments of the blocks' summed terms. Chunks, ranks and resuming are all one `merge`.

    Attributes:
        levels: Each block has a random level, j with probability 2^-(j+1). The blocks at a level
            and above are a fair sample of all, however the file is sorted.
        worst: The largest squared errors, (outputs, `LARGEST_ERRORS`).
    """

    levels: Mapping[int, Moments] = field(default_factory=dict)
    worst: Tensor | None = None

    @classmethod
    def of(
        cls, target_sums: Tensor, shared_sums: Tensor, spans: Mapping[int, slice], errors: Tensor
    ) -> "State":
        """Summarise blocks, given their sums of `row_terms`, each level's span, and every r^2."""
        levels = {
            level: joint_moments(target_sums[..., span], shared_sums[..., span])
            for level, span in spans.items()
        }
        return cls(levels, _largest(errors))

    def merge(self, other: "State") -> "State":
        if self.worst is None or other.worst is None:
            return other if self.worst is None else self
        levels = dict(self.levels)
        for level, moments in other.levels.items():
            levels[level] = levels[level].merge(moments) if level in levels else moments
        return State(levels, _largest(torch.cat([self.worst, other.worst], dim=1)))

    def compute(self, level: int = 0, series_weights: Array | None = None) -> Terms:
        """Find the terms of the blocks at `level` and above, and so by default of all."""
        chosen = [self.levels[j] for j in sorted(self.levels, reverse=True) if j >= level]
        return terms_of(reduce(Moments.merge, chosen), series_weights)

    @property
    def largest_errors(self) -> Array:
        """This is `worst` on the host."""
        return np.empty((0, LARGEST_ERRORS)) if self.worst is None else self.worst.cpu().numpy()

    def to_plain(self) -> dict[str, Any]:
        """Convert to tensors on the CPU and plain data."""
        levels = {
            level: [moments.count, moments.mean.cpu(), moments.comoment.cpu()]
            for level, moments in self.levels.items()
        }
        return {"levels": levels, "worst": None if self.worst is None else self.worst.cpu()}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], device: torch.device) -> "State":
        levels = {
            level: Moments(count, mean.to(device), comoment.to(device))
            for level, (count, mean, comoment) in plain["levels"].items()
        }
        return cls(levels, plain["worst"].to(device) if levels else None)


def _largest(errors: Tensor) -> Tensor:
    return errors.topk(min(LARGEST_ERRORS, errors.shape[1]), dim=1).values
