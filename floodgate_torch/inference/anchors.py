"""What the surrogate-only pass finds, from the sums of its replicates."""

from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.pooling import with_pooled_last
from floodgate_torch.inputs.joint import Inputs

#: Independent scramblings. Their scatter is the pass's own error.
REPLICATES = 16
#: How many sums the pass keeps for each output and target.
SUMS = 6
#: A standardised variance that is only rounding.
_CONSTANT = 1e-24


@dataclass(frozen=True)
class Anchors:
    """T_f = E[Var(f | Z)] and V_f = Var(f), in standardised units.

    Attributes:
        points: Points behind them, over all replicates.
        mean: The two estimates, (outputs, targets, 2).
        covariance: Covariance of those estimates, (outputs, targets, 2, 2).
        row_variance: Roughly the variance of one row's G and W under the declared law.
        bounded: Whether every input has a finite range.
        long_tailed: Whether some input is.
        beyond: The share of V_f that lies past the range of the runs' outputs, (outputs, targets).
        jackknife: The standard error that the scatter of the folds' own indices implies, of the
            same shape. None with no folds.
    """

    points: int
    mean: Array
    covariance: Array
    row_variance: Array
    bounded: bool
    long_tailed: bool
    beyond: Array
    jackknife: Array | None = None

    @property
    def index(self) -> Array:
        """The surrogate's own total index, (outputs, targets); NaN if it is constant."""
        total, variance = np.moveaxis(self.mean, -1, 0)
        return np.clip(total / np.where(variance > _CONSTANT, variance, np.nan), 0, 1)


def anchors_of(
    sums: Array, each: int, k: int, inputs: Inputs, weights: Array | None = None
) -> Anchors:
    """From the replicates' sums, (replicates, outputs, targets, `SUMS`), over `each` points.

    `k` is the number of redraws that the rows had; this pass makes one. `weights` are those of
    a series.
    """
    total, first, second, total_squared, fourth, excess = np.moveaxis(sums / each, -1, 0)
    centre = first.mean(axis=0)
    variance = second - 2 * centre * first + centre**2 + first.var(axis=0, ddof=1) / len(sums)
    pairs = np.stack([total, with_pooled_last(variance, weights, -2)], axis=-1)
    mean = pairs.mean(axis=0)
    scatter = np.einsum("r...i,r...j->...ij", pairs - mean, pairs - mean)
    squares = np.stack([total_squared, fourth], axis=-1).mean(axis=0)
    covariance = scatter / (len(sums) * (len(sums) - 1))
    # Of the mean of G^2, the part beyond that of a normal g grows with the redraws.
    normal = 3 * mean[..., 0] ** 2
    squares[..., 0] = normal + (squares[..., 0] - normal) * 2 * (k / (k + 1)) ** 2 * (1 + k**-3.0)
    bounded = all(law.bounded for law in inputs.marginals)
    long_tailed = any(law.long_tailed for law in inputs.marginals)
    beyond = np.clip(excess.mean(axis=0) / np.maximum(mean[..., 1], _CONSTANT), 0, 1)
    row_variance = np.maximum(squares - mean**2, 0)
    return Anchors(each * len(sums), mean, covariance, row_variance, bounded, long_tailed, beyond)


def fold_points(each: int) -> int:
    """Of a replicate's points, how many every fold's surrogate is evaluated at.

    The folds differ little, so the first takes all the points, and a few find how the others
    differ from it.
    """
    return max(FEWEST_POINTS // REPLICATES, each // 8)


def fold_anchors(
    means: Array, each: int, shares: Array, k: int, inputs: Inputs, weights: Array | None = None
) -> Anchors:
    """The anchors of a surrogate that is each fold's for its share of the runs.

    Args:
        means: Of the sums, (replicates, folds, outputs, targets, `SUMS`).
        each: The points of a replicate.
        shares: Of the runs, (folds,).
    """
    pooled = anchors_of(np.einsum("f,rf...->r...", shares, means) * each, each, k, inputs, weights)
    return replace(pooled, jackknife=_jackknife(means, weights) if len(shares) > 1 else None)


def fold_means(first: Array, every: Array) -> Array:
    """From the first fold's means over all points, and every fold's over the `fold_points`."""
    return np.asarray(every + (first - every[:, :1]))


def _jackknife(means: Array, weights: Array | None) -> Array:
    """From the means of the sums, (replicates, folds, outputs, targets, `SUMS`)."""
    replicates, folds = means.shape[:2]
    variance = with_pooled_last(means[..., 2] - means[..., 1].mean(axis=0) ** 2, weights, -2)
    indices = means[..., 0] / np.maximum(variance, _CONSTANT)
    deviations = np.clip(indices - indices.mean(axis=1, keepdims=True), -1, 1)
    # Part of the scatter is the pass's own, and is counted there.
    squares = deviations.mean(axis=0) ** 2 - deviations.var(axis=0, ddof=1) / replicates
    return np.asarray(np.sqrt(np.maximum(squares.mean(axis=0), 0) * (folds - 1)))


def index_of(means: Array, weights: Array | None) -> Array:
    """The surrogate's index from the means of the sums, (outputs, targets, `SUMS`)."""
    total, first, second = np.moveaxis(means[..., :3], -1, 0)
    return np.asarray(
        total / np.maximum(with_pooled_last(second - first**2, weights, -2), _CONSTANT)
    )
