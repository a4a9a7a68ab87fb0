"""The engine's state: all that the intervals need to know about the rows so far.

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
from floodgate_torch.inference.contrasts import Contrasts
from floodgate_torch.inference.moments import Moments, joint_moments
from floodgate_torch.inference.pooling import Pooling, with_pooled_last

#: Positions in `Terms`: 2 r g, K/(K+1) g^2, r^2, and the squared deviations of y and of f.
CROSS, G, M, V, W = range(5)
#: Positions of what is streamed after the first three. The last counts a block's rows.
_Y, _Y2, _F, _F2, _ROWS = range(3, 8)
#: Positions among the shared `row_terms`.
SQUARED_ERROR, SQUARED_OUTPUT = 0, 2
#: How many of the largest errors are kept.
WORST = 3


def row_terms(
    y: Tensor, found: Contrasts, k: int, series: Pooling | None = None
) -> tuple[Tensor, Tensor]:
    """What is streamed, from standardised y, (outputs, n). Each series counts as one more output.

    Returns:
        Each target's own terms, (outputs, targets, 2, n), and the shared ones, (outputs, 6, n).
    """
    f, g, r = found.f, found.g, y - found.f
    own = g.new_empty(*g.shape[:2], 2, g.shape[2])
    torch.mul(g, 2 * r[:, None], out=own[:, :, CROSS])
    if found.squares is None:
        torch.mul(g, g, out=own[:, :, G]).mul_(k / (k + 1))
    else:
        own[:, :, G] = found.squares
    shared = torch.stack([r * r, y, y * y, f, f * f, torch.ones_like(y)], dim=1)
    if series is None:
        return own, shared
    r2, y2, f2 = (series.summed(each.square()) for each in (r, y, f - series.bias))
    zero = torch.zeros_like(r2)
    pooled = torch.stack([r2, zero, y2, zero, f2, zero + 1], dim=1)
    return torch.cat([own, series.summed(own)]), torch.cat([shared, pooled])


@dataclass(frozen=True)
class Terms:
    """Means and covariance of the five terms, in standardised units.

    Attributes:
        rows, blocks: The rows, and the independent blocks that they form.
        mean: (outputs, targets, 5).
        covariance: Sample covariance of the blocks' averages, (outputs, targets, 5, 5).
        mean_f: The surrogate's mean, (outputs,).
    """

    rows: int
    blocks: int
    mean: Array
    covariance: Array
    mean_f: Array


def terms_of(moments: Moments, weights: Array | None = None) -> Terms:
    """Apply the one linear map that needs the final means. `weights` are those of a series."""
    sums = moments.mean.cpu().numpy()
    size = float(sums[0, 0, _ROWS])
    rows, mean = round(size * moments.count), sums / size
    linear = np.zeros((*mean.shape[:2], 5, 8))
    linear[..., :3, :3] = np.eye(3)
    factor = rows / max(1, rows - 1)
    for term, first, second in ((V, _Y, _Y2), (W, _F, _F2)):
        centre = mean[..., first]
        linear[..., term, [second, first, _ROWS]] = factor * np.stack(
            [np.ones_like(centre), -2 * centre, centre**2], axis=-1
        )
    means = (linear @ mean[..., None])[..., 0]
    # A mean over rows is a ratio of block sums. This matters when blocks differ in size.
    linear[..., _ROWS] -= means
    linear /= size
    covariance = linear @ moments.comoment.cpu().numpy() @ linear.swapaxes(-1, -2)
    covariance /= max(1, moments.count - 1)
    return Terms(
        rows, moments.count, with_pooled_last(means, weights, 0), covariance, mean[:, 0, _F]
    )


@dataclass(frozen=True)
class State:
    """Moments of the blocks' summed terms. Chunks, ranks and resuming are all one `merge`.

    Attributes:
        levels: Each block has a random level, j with probability 2^-(j+1). The blocks at a level
            and above are a fair sample of all, however the file is sorted.
        worst: The largest squared errors, (outputs, `WORST`).
    """

    levels: Mapping[int, Moments] = field(default_factory=dict)
    worst: Tensor | None = None

    def update(
        self, own: Tensor, shared: Tensor, spans: Mapping[int, slice], errors: Tensor
    ) -> "State":
        """Add blocks, given their sums of `row_terms`, where each level lies, and every r^2."""
        levels = {j: joint_moments(own[..., at], shared[..., at]) for j, at in spans.items()}
        return self.merge(State(levels, _largest(errors)))

    def merge(self, other: "State") -> "State":
        if self.worst is None or other.worst is None:
            return other if self.worst is None else self
        levels = dict(self.levels)
        for level, moments in other.levels.items():
            levels[level] = levels[level].merge(moments) if level in levels else moments
        return State(levels, _largest(torch.cat([self.worst, other.worst], dim=1)))

    def compute(self, level: int = 0, weights: Array | None = None) -> Terms:
        """The terms of the blocks at `level` and above; by default, of all."""
        chosen = [self.levels[j] for j in sorted(self.levels, reverse=True) if j >= level]
        return terms_of(reduce(Moments.merge, chosen), weights)

    @property
    def largest_errors(self) -> Array:
        """`worst` on the host."""
        return np.empty((0, WORST)) if self.worst is None else self.worst.cpu().numpy()

    def to_plain(self) -> dict[str, Any]:
        """Tensors on the CPU and plain data, to save or to send to another process."""
        levels = {j: [m.count, m.mean.cpu(), m.comoment.cpu()] for j, m in self.levels.items()}
        return {"levels": levels, "worst": None if self.worst is None else self.worst.cpu()}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any], device: torch.device) -> "State":
        levels = {
            level: Moments(count, mean.to(device), comoment.to(device))
            for level, (count, mean, comoment) in plain["levels"].items()
        }
        return cls(levels, plain["worst"].to(device) if levels else None)


def _largest(errors: Tensor) -> Tensor:
    return errors.topk(min(WORST, errors.shape[1]), dim=1).values
