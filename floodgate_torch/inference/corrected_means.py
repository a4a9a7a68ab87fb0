"""Intervals for plain means: the surrogate's own, corrected by the runs.

This is prediction-powered inference (Angelopoulos, Bates, Fannjiang, Jordan and Zrnic 2023), with a
fitted weight on the surrogate. docs/method.md has the margins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.margins import PASS_SKEW

#: Towards its long tail, an end moves by this times the mean's third moment over its second.
_SKEW = 3.0
#: Of a mean of standardised terms.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class MeanSums:
    """Some terms, of any shape, in the runs and under the law.

    Attributes:
        y, f: Their sums in batches of whole blocks, by the simulator and by the surrogate,
            (batches, ...).
        counts: The runs in each batch.
        draws: The independent draws among those.
        trained_share: The share of the runs that other folds' surrogates were fitted on.
        points: The surrogate's means in each replicate of fresh points, (replicates, ...). None if
            the law cannot be used.
        draft: How those change under other laws that fit the runs, (laws, ...).
    """

    y: Array
    f: Array
    counts: Array
    draws: float
    trained_share: float = 0.0
    points: Array | None = None
    draft: Array | None = None

    def mapped(self, linear: Callable[[Array], Array]) -> "MeanSums":
        """For terms that are a linear function of these, which leaves the first axis alone."""
        arrays = {name: getattr(self, name) for name in ("y", "f", "points", "draft")}
        mapped: dict[str, Any] = {name: linear(v) for name, v in arrays.items() if v is not None}
        return replace(self, **mapped)

    @property
    def mean_y(self) -> Array:
        return np.asarray(self.y.sum(axis=0) / self.counts.sum())

    def surrogate_margins(self, alpha: float) -> tuple[Array, Array]:
        """Around the mean of the `points`: for their number, and for the draft."""
        points = self.points if self.points is not None else np.zeros((2, 1))
        error = PASS_SKEW * points.std(axis=0, ddof=1) / math.sqrt(len(points))
        draft = np.zeros((1, 1)) if self.draft is None else self.draft
        return (
            stats.t.isf(alpha / 2, len(points) - 1) * error,
            stats.t.isf(alpha / 2, len(draft)) * np.sqrt(np.mean(draft**2, axis=0)),
        )


def corrected_mean(
    sums: MeanSums, alpha: float, binary: Mask | bool = False, doubt: Array | float = 0.0
) -> Array:
    """Estimate, lower and upper end, (3, ...), or those of the runs alone if they are narrower.

    Args:
        binary: The terms that are either 0 or 1.
        doubt: How far the surrogate's mean may be off where no run checks it.
    """
    corrected, alone = _with_and_without_surrogate(sums, alpha, binary, doubt)
    return np.where(corrected[2] - corrected[1] < alone[2] - alone[1], corrected, alone)


def with_unseen_ends(
    smooth: Array, sums: MeanSums, alpha: float, shift: Array | float, doubt: Array | float = 0.0
) -> Array:
    """Widen a `corrected_mean`, and return its estimate and both of its intervals, (5, ...).

    The runs alone look most precise just when they lack a long tail, so the interval always holds
    the surrogate's corrected one too.

    Args:
        shift: How far an effect that no run shows could move the mean, down and up or both.
    """
    corrected = _with_and_without_surrogate(sums, alpha, False, doubt)[0]
    down, up = np.broadcast_to(shift, smooth[1:].shape)
    below = np.hypot(smooth[0] - np.minimum(smooth[1], corrected[1]), down)
    above = np.hypot(np.maximum(smooth[2], corrected[2]) - smooth[0], up)
    # Rounding must not leave a smooth end outside.
    lower = np.minimum(smooth[0] - below, smooth[1])
    upper = np.maximum(smooth[0] + above, smooth[2])
    return np.stack([smooth[0], lower, upper, smooth[1], smooth[2]])


def probability(sums: MeanSums, alpha: float, failed: float) -> Array:
    """The five numbers of an event's probability. Its margin covers the blind spot already."""
    chance = corrected_mean(sums, alpha, binary=True).clip(0, 1)
    return with_equal_ends(with_failures(chance, failed))


def with_failures(chance: Array, failed: float) -> Array:
    """Widen a probability, (3, ...), since a share of `failed` runs may lie on either side."""
    estimate, lower, upper = chance
    return np.stack([estimate, lower * (1 - failed), upper + failed * (1 - upper)])


def with_equal_ends(smooth: Array) -> Array:
    """Repeat an estimate's one interval as its smooth one, to give an answer's five numbers."""
    return smooth[[0, 1, 2, 1, 2]]


def _with_and_without_surrogate(
    sums: MeanSums, alpha: float, binary: Mask | bool, doubt: Array | float
) -> tuple[Array, Array]:
    rows, batches = sums.counts.sum(), len(sums.counts)
    shares = (sums.counts / rows).reshape(-1, *[1] * (sums.y.ndim - 1))
    dy = sums.y / rows - shares * sums.mean_y
    alone = sums.mean_y + _around(dy, 0, alpha, sums.draws, binary)
    if sums.points is None:
        return alone, alone
    mean_f = sums.f.sum(axis=0) / rows
    df, (of_points, of_draft) = sums.f / rows - shares * mean_f, sums.surrogate_margins(alpha)
    spread = (df * df).sum(axis=0) + (of_points / stats.t.isf(alpha / 2, batches - 1)) ** 2
    weight = np.clip((dy * df).sum(axis=0) / np.maximum(spread, 1e-300), 0, 1)
    found = sums.mean_y + weight * (sums.points.mean(axis=0) - mean_f)
    # With folds, two runs' errors go together, as each helped to fit the other's surrogate. That
    # can double the variance of their mean.
    errors = (dy - weight * df) * math.sqrt(1 + sums.trained_share)
    found = found + _around(errors, weight * np.hypot(of_points, doubt), alpha, sums.draws, binary)
    # The draft comes from the same runs, so its error may go with theirs.
    found[1:] += np.stack([-weight * of_draft, weight * of_draft])
    return found, alone


def _around(
    parts: Array, other: Array | float, alpha: float, draws: float, binary: Mask | bool
) -> Array:
    """0 and the two margins, from each batch's part in a mean's error and an `other` margin."""
    count, squares = len(parts), (parts * parts).sum(axis=0)
    margin = np.hypot(
        stats.t.isf(alpha / 2, count - 1) * np.sqrt(squares * count / (count - 1)), other
    )
    skew = (parts**3).sum(axis=0) / np.maximum(squares, 1e-300)
    # At least for one more batch like the most extreme one.
    extremes = np.stack([-parts.min(axis=0), parts.max(axis=0)])
    sides = margin + np.maximum(extremes, _SKEW * np.stack([-skew, skew]))
    # Nearly the exact limit for a Poisson count of misjudged runs, even if there is none.
    counted = np.hypot(margin, math.log(1 / alpha) / draws) + 0.5 / draws
    below, above = np.where(binary, counted, sides + _ROUNDING)
    return np.stack([np.zeros_like(below), -below, above])
