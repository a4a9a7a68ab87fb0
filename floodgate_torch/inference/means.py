"""Intervals for plain means: the surrogate's mean, corrected by the runs.

This is prediction-powered inference (Angelopoulos, Bates, Fannjiang, Jordan and Zrnic 2023), with a
fitted weight on the surrogate. docs/method.md has the margins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.statistics import t_isf
from floodgate_torch.inference.margins import POINTS_SKEW

#: Towards its long tail, an end moves by this times the mean's third moment over its second.
_SKEW = 3.0
#: A mean of standardised terms may be off by this much through rounding.
_ROUNDING = 1e-12
_USUAL_ALPHA = 0.05


@dataclass(frozen=True)
class MeanSums:
    """Some terms, of any shape, summed in the runs and averaged over fresh points.

    Attributes:
        y, f: Their sums in batches of whole blocks, by the simulator and by the surrogate,
            (batches, ...).
        counts: The number of runs in each batch, or their weight.
        draws: The number of independent draws among all those, which sets the blind spot.
        trained_share: The share of the runs that other folds' surrogates were fitted on.
        points: The surrogate's means in each replicate of fresh points, (replicates, ...). It is
            None if the distributions cannot be used.
        draft: How those change under other drafts of the distributions, (drafts, ...).
        effective_blocks: The number of blocks that weighted runs are worth.
        draws_for_smooth: Weighted runs are worth so many draws where the blind spot is left aside.
    """

    y: Array
    f: Array
    counts: Array
    draws: float
    trained_share: float = 0.0
    points: Array | None = None
    draft: Array | None = None
    effective_blocks: float = math.inf
    draws_for_smooth: float | None = None

    def mapped(self, linear: Callable[[Array], Array]) -> "MeanSums":
        """Return the sums of a linear function of the terms. It leaves the first axis alone."""
        return replace(
            self,
            y=linear(self.y),
            f=linear(self.f),
            points=None if self.points is None else linear(self.points),
            draft=None if self.draft is None else linear(self.draft),
        )

    @property
    def mean_y(self) -> Array:
        return np.asarray(self.y.sum(axis=0) / self.counts.sum())

    @property
    def smooth(self) -> "MeanSums":
        """These sums, for a simulator that is as smooth as its runs look."""
        return replace(self, draws=self.draws_for_smooth or self.draws)

    def quantile(self, alpha: float) -> float:
        """Give Student's t for a standard error from the batches."""
        freedom = max(1.0, min(len(self.counts), self.effective_blocks) - 1)
        return float(t_isf(alpha / 2, freedom))

    def surrogate_margins(self, alpha: float) -> tuple[Array, Array]:
        """Find two margins around the mean of the `points`: for their number, and for the draft."""
        points = np.zeros((2, 1)) if self.points is None else self.points
        draft = np.zeros((1, 1)) if self.draft is None else self.draft
        error = POINTS_SKEW * points.std(axis=0, ddof=1) / math.sqrt(len(points))
        of_points = t_isf(alpha / 2, len(points) - 1) * error
        of_draft = t_isf(alpha / 2, len(draft)) * np.sqrt(np.mean(draft**2, axis=0))
        return of_points, of_draft


def corrected_mean(
    sums: MeanSums, alpha: float, binary: bool = False, doubt: Array | float = 0.0
) -> Array:
    """Return the estimate and the ends, (3, ...), or those of the runs alone if those are better.

    Args:
        binary: Whether the terms are all either 0 or 1.
        doubt: How far the surrogate's mean may be off where no run checks it.
    """
    corrected, alone = _with_and_without_surrogate(sums, alpha, binary, doubt)
    prefer_corrected = corrected[2] - corrected[1] < alone[2] - alone[1]
    # If the surrogate puts the mean outside the runs' usual interval, they are probably an unlucky
    # sample, and are not relied on. They look most precise just when they lack a long tail.
    _, usual = _with_and_without_surrogate(replace(sums, points=None), _USUAL_ALPHA, binary, 0.0)
    prefer_corrected |= (corrected[0] < usual[1]) | (corrected[0] > usual[2])
    return np.where(prefer_corrected, corrected, alone)


def with_unseen_ends(
    smooth: Array, sums: MeanSums, alpha: float, shift: Array | float, doubt: Array | float = 0.0
) -> Array:
    """Widen a `corrected_mean`, and return its estimate and both of its intervals, (5, ...).

    Even if the smooth interval is that of the runs alone, the interval holds the corrected one.

    Args:
        shift: How far an effect that no run shows could move the mean, down and up or both.
    """
    estimate, smooth_lower, smooth_upper = smooth
    corrected, _ = _with_and_without_surrogate(sums, alpha, False, doubt)
    down, up = np.broadcast_to(shift, smooth[1:].shape)
    below = np.hypot(estimate - np.minimum(smooth_lower, corrected[1]), down)
    above = np.hypot(np.maximum(smooth_upper, corrected[2]) - estimate, up)
    # Rounding must not leave a smooth end outside.
    lower = np.minimum(estimate - below, smooth_lower)
    upper = np.maximum(estimate + above, smooth_upper)
    return np.stack([estimate, lower, upper, smooth_lower, smooth_upper])


def probability(sums: MeanSums, alpha: float, failed_share: float) -> Array:
    """Return the five numbers of an event's probability.

    Its margin covers the blind spot, so the two intervals differ only if the runs have weights.
    """

    def chance(of_runs: MeanSums) -> Array:
        return with_failures(corrected_mean(of_runs, alpha, binary=True).clip(0, 1), failed_share)

    smooth = chance(sums.smooth)
    if sums.smooth.draws == sums.draws:
        return with_equal_ends(smooth)
    _, lower, upper = chance(sums)
    return np.stack([smooth[0], np.fmin(lower, smooth[1]), np.fmax(upper, smooth[2]), *smooth[1:]])


def with_failures(chance: Array, failed_share: float) -> Array:
    """Widen a probability, (3, ...), since the runs that fail may lie on either side."""
    estimate, lower, upper = chance
    return np.stack([estimate, lower * (1 - failed_share), upper + failed_share * (1 - upper)])


def with_equal_ends(smooth: Array) -> Array:
    """Repeat an estimate's one interval as its smooth one, to give an answer's five numbers."""
    return smooth[[0, 1, 2, 1, 2]]


def _with_and_without_surrogate(
    sums: MeanSums, alpha: float, binary: bool, doubt: Array | float
) -> tuple[Array, Array]:
    runs = sums.counts.sum()
    shares = (sums.counts / runs).reshape(-1, *[1] * (sums.y.ndim - 1))
    # These are the batches' parts in the errors of the two means.
    dy = sums.y / runs - shares * sums.mean_y
    alone = sums.mean_y + _offsets(dy, 0, alpha, sums, binary)
    if sums.points is None:
        return alone, alone
    mean_f = sums.f.sum(axis=0) / runs
    df = sums.f / runs - shares * mean_f
    of_points, of_draft = sums.surrogate_margins(alpha)
    spread = (df * df).sum(axis=0) + (of_points / sums.quantile(alpha)) ** 2
    weight = np.clip((dy * df).sum(axis=0) / np.maximum(spread, 1e-300), 0, 1)
    estimate = sums.mean_y + weight * (sums.points.mean(axis=0) - mean_f)
    # With folds, two runs' errors go together, as each helped to fit the other's surrogate. That
    # can double the variance of their mean.
    errors = (dy - weight * df) * math.sqrt(1 + sums.trained_share)
    of_surrogate = weight * np.hypot(of_points, doubt)
    corrected = estimate + _offsets(errors, of_surrogate, alpha, sums, binary)
    # The draft comes from the same runs, so its error may go with theirs.
    corrected[1:] += np.stack([-weight * of_draft, weight * of_draft])
    return corrected, alone


def _offsets(
    parts: Array, other_margin: Array | float, alpha: float, sums: MeanSums, binary: bool
) -> Array:
    """Return 0 and the offsets of the two ends, from each batch's part in a mean's error."""
    count = len(parts)
    squares = (parts * parts).sum(axis=0)
    sampling = sums.quantile(alpha) * np.sqrt(squares * count / (count - 1))
    margin = np.hypot(sampling, other_margin)
    if binary:
        # This is nearly the exact limit for a Poisson count of misjudged runs, even of none.
        below = above = np.hypot(margin, math.log(1 / alpha) / sums.draws) + 0.5 / sums.draws
    else:
        skew = _SKEW * (parts**3).sum(axis=0) / np.maximum(squares, 1e-300)
        # Each side allows for at least one more batch like the most extreme one.
        below = margin + np.maximum(-parts.min(axis=0), -skew) + _ROUNDING
        above = margin + np.maximum(parts.max(axis=0), skew) + _ROUNDING
    return np.stack([np.zeros_like(below), -below, above])
