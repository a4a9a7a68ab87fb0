"""The anchors: the surrogate's variances, as the pass over fresh points finds them."""

from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.integrand import with_pooled_last
from floodgate_torch.inputs.joint import Inputs

#: The points form so many independent scramblings, whose scatter is the pass's error.
REPLICATES = 16
#: The pass keeps so many sums for each output and target.
SUMS = 6
#: From so many indices on, the folds share fewer points, and small indices get fewer than others.
MANY_INDICES = 12
#: A standardised variance this small is only rounding.
_CONSTANT = 1e-24


@dataclass(frozen=True)
class Anchors:
    """T_f = E[Var(f | Z)] and V_f = Var(f), in standardised units.

    Attributes:
        points: The number of points behind them, over all replicates.
        mean: The two estimates, (outputs, targets, 2).
        covariance: The covariance of those estimates, (outputs, targets, 2, 2).
        row_variance: Roughly the variance of one row's G and W under the declared distributions.
        bounded: Whether every input has a finite range.
        long_tailed: Whether some input has a long tail.
        beyond: The share of V_f that lies past the range of the runs' outputs, (outputs, targets).
        jackknife: The standard error that the scatter of the folds' indices implies, of the same
            shape. It is None with no folds.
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
        """The surrogate's index, (outputs, targets). It is NaN if the surrogate is constant."""
        total, variance = np.moveaxis(self.mean, -1, 0)
        return np.clip(total / np.where(variance > _CONSTANT, variance, np.nan), 0, 1)

    @property
    def finite_index(self) -> Array:
        """The same index, but a number even for a constant surrogate."""
        return np.clip(self.mean[..., 0] / np.maximum(self.mean[..., 1], 1e-100), 0, 1)

    @property
    def kurtosis(self) -> Array:
        """The surrogate's kurtosis, (outputs, targets)."""
        return 1 + self.row_variance[..., 1] / np.maximum(self.mean[..., 1], 1e-100) ** 2


def anchors_of(
    means: Array, points: int, k: int, inputs: Inputs, series_weights: Array | None = None
) -> Anchors:
    """Combine the replicates of one surrogate.

    Args:
        means: The means of each replicate's sums, (replicates, outputs, targets, `SUMS`).
        points: The number of points in a replicate.
        k: The number of redraws that the runs had. This pass makes one.
    """
    replicates = len(means)
    total, first, second, total_squared, fourth, excess = np.moveaxis(means, -1, 0)
    centre = first.mean(axis=0)
    variance = second - 2 * centre * first + centre**2 + first.var(axis=0, ddof=1) / replicates
    estimates = np.stack([total, with_pooled_last(variance, series_weights, -2)], axis=-1)
    mean = estimates.mean(axis=0)
    scatter = np.einsum("r...i,r...j->...ij", estimates - mean, estimates - mean)
    squares = np.stack([total_squared, fourth], axis=-1).mean(axis=0)
    # Of the mean of G^2, the part beyond that of a normal g grows with the redraws.
    normal = 3 * mean[..., 0] ** 2
    squares[..., 0] = normal + (squares[..., 0] - normal) * 2 * (k / (k + 1)) ** 2 * (1 + k**-3.0)
    return Anchors(
        points=points * replicates,
        mean=mean,
        covariance=scatter / (replicates * (replicates - 1)),
        row_variance=np.maximum(squares - mean**2, 0),
        bounded=all(marginal.bounded for marginal in inputs.marginals),
        long_tailed=any(marginal.long_tailed for marginal in inputs.marginals),
        beyond=np.clip(excess.mean(axis=0) / np.maximum(mean[..., 1], _CONSTANT), 0, 1),
    )


def fold_points(points: int, indices: int) -> int:
    """Choose at how many of a replicate's points every fold's surrogate is evaluated.

    The folds differ little, so the first takes all the points, and a few find how the others
    differ from it. With many indices each point costs more, and there are fewer.
    """
    usual = FEWEST_POINTS // REPLICATES
    fewest = usual if indices < MANY_INDICES else usual // 4
    return max(fewest, points // 8)


def fold_means(first_fold: Array, every_fold: Array) -> Array:
    """Combine the first fold's means over all points with every fold's over the `fold_points`."""
    return np.asarray(every_fold + (first_fold - every_fold[:, :1]))


def fold_anchors(
    means: Array,
    points: int,
    fold_shares: Array,
    k: int,
    inputs: Inputs,
    series_weights: Array | None = None,
) -> Anchors:
    """Find the anchors of a surrogate that is each fold's for its share of the runs.

    `means` are the `fold_means`, (replicates, folds, outputs, targets, `SUMS`).
    """
    pooled = np.einsum("f,rf...->r...", fold_shares, means)
    anchors = anchors_of(pooled, points, k, inputs, series_weights)
    if len(fold_shares) == 1:
        return anchors
    return replace(anchors, jackknife=_jackknife(means, series_weights))


def _jackknife(means: Array, series_weights: Array | None) -> Array:
    replicates, folds = means.shape[:2]
    variance = means[..., 2] - means[..., 1].mean(axis=0) ** 2
    indices = means[..., 0] / np.maximum(with_pooled_last(variance, series_weights, -2), _CONSTANT)
    deviations = np.clip(indices - indices.mean(axis=1, keepdims=True), -1, 1)
    # Part of the scatter is due to the points, and is counted with them.
    squares = deviations.mean(axis=0) ** 2 - deviations.var(axis=0, ddof=1) / replicates
    return np.asarray(np.sqrt(np.maximum(squares.mean(axis=0), 0) * (folds - 1)))


def index_of(means: Array, series_weights: Array | None) -> Array:
    """Find the surrogate's index from the means of the sums, (outputs, targets, `SUMS`)."""
    total, first, second = np.moveaxis(means[..., :3], -1, 0)
    variance = with_pooled_last(second - first**2, series_weights, -2)
    return np.asarray(total / np.maximum(variance, _CONSTANT))
