"""Interval formulas: pure functions of the terms. docs/method.md derives them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.anchors import REPLICATES, Anchors
from floodgate_torch.inference.margins import (
    PASS_SKEW,
    MarginRule,
    allowance,
    row_error,
    tail_error,
)
from floodgate_torch.inference.state import CROSS, G, M, Terms, V, W

_UNIT = np.eye(5)
#: A share of the variance by which the runs may part from their distributions unnoticed. Below it,
#: a surrogate's spurious effects would fail the test, as they are too skewed for it.
_HARMLESS_GAP = 1e-3
#: From the five terms to the paper's (Mz, M, V).
PAPER_TERMS = np.stack([_UNIT[CROSS] + _UNIT[G] + _UNIT[M], _UNIT[M], _UNIT[V]])


class Margin(Enum):
    """What a margin allows for. The smooth interval lacks the last three."""

    SAMPLING = "the sampling of rows"
    POINTS = "the points of the surrogate-only pass"
    TAIL = "extreme outputs, where the rows cannot check the surrogate"
    DRAFT = "the error of a drafted distribution"
    UNSEEN = "more errors like those that the rows show"
    BLIND_SPOT = "an effect as large as the standard deviation, where no run fell"
    WEAK_CORRELATIONS = "correlations too weak for a draft to include"
    UNCHECKED = "the part of an index that no run can confirm"


_IN_SQUARES = (Margin.SAMPLING, Margin.POINTS, Margin.TAIL, Margin.DRAFT)


@dataclass(frozen=True)
class Bounds:
    """Estimates of a lower and an upper bound, and the margins around them.

    Attributes:
        ends: The two estimates, (2, outputs, targets).
        margins: Each is of that shape, or broadcasts to it.
        defined: Where the variance is positive. Elsewhere the interval is the whole range.
        surrogate_index: Where it is known precisely, (outputs, targets).
        range: All that the estimand can be.
        noise: The share of each output's variance that belongs to no input, (outputs, 1).
        from_pairs: Where both ends are one estimate, from pairs of runs.
    """

    ends: Array
    margins: dict[Margin, Array | float]
    defined: Mask
    surrogate_index: Array | float = np.nan
    range: tuple[float, float] = (0.0, 1.0)
    noise: Array | float = 0.0
    from_pairs: Mask | bool = False

    def scaled(self, factors: Mapping[Margin, Any]) -> "Bounds":
        """With some of the margins multiplied."""
        return replace(
            self, margins={m: own * factors.get(m, 1) for m, own in self.margins.items()}
        )

    def widened(self, cause: Margin, size: Array) -> "Bounds":
        """With one margin larger by that much."""
        return replace(self, margins=self.margins | {cause: self.margins.get(cause, 0) + size})

    @property
    def smooth(self) -> "Bounds":
        """These bounds for a simulator that is as smooth as its runs look."""
        return self.scaled({Margin.BLIND_SPOT: 0, Margin.WEAK_CORRELATIONS: 0, Margin.UNCHECKED: 0})

    @property
    def interval(self) -> Array:
        """The lower and the upper end, (2, outputs, targets)."""
        size = dict.fromkeys(Margin, 0.0) | self.margins
        smooth = np.sqrt(sum(size[cause] ** 2 for cause in _IN_SQUARES)) + size[Margin.UNSEEN]
        unseen = np.hypot(size[Margin.BLIND_SPOT], size[Margin.WEAK_CORRELATIONS])
        margin = np.hypot(smooth, unseen) + size[Margin.UNCHECKED]
        ends = np.clip(self.ends + np.array([-1, 1])[:, None, None] * margin, *self.range)
        return np.where(self.defined, ends, np.array(self.range)[:, None, None])

    @property
    def width(self) -> Array:
        return np.diff(self.interval, axis=0)[0]

    @property
    def estimate(self) -> Array:
        """The surrogate's index moved into the interval, or else midway between the two bounds."""
        middle, index = np.clip(self.ends, *self.range).mean(axis=0), self.surrogate_index
        best = np.where(np.isnan(index), middle, np.clip(index, *self.smooth.interval))
        return np.where(self.defined, best, np.nan)

    @property
    def values(self) -> Array:
        """The estimate, the interval's ends and the smooth ends, (5, outputs, targets)."""
        return np.concatenate([self.estimate[None], self.interval, self.smooth.interval])


def ratio_error(covariance: Array, gradient: Array, blocks: int) -> Array:
    """Delta-method standard error of a function of sample means.

    Args:
        covariance: Sample covariance of the terms, (..., terms, terms).
        gradient: Gradient of the function at the means, (..., terms).
        blocks: Number of independent blocks behind the means.
    """
    variance = np.einsum("...i,...ij,...j->...", gradient, covariance, gradient)
    return np.sqrt(np.maximum(variance, 0) / blocks)


def _ratio(
    terms: Terms, top: Array, bottom: Array, plus: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Array]:
    """A ratio of two combinations of the means, its gradient, and its denominator.

    Both are NaN where the denominator is not positive beyond rounding.
    """
    above, below = terms.mean @ top, terms.mean @ bottom
    if plus is not None:
        above, below = above + plus[0], below + plus[1]
    squares = terms.mean[..., V] + terms.mean_f[:, None] ** 2 * abs(bottom[W])
    below = np.where(below > 1e-14 * squares, below, np.nan)
    ratio = above / below
    return ratio, (top - ratio[..., None] * bottom) / below[..., None], below


def _in_order(ends: Array) -> Array:
    """Once noise is taken out of the surrogate's error, its estimate can be negative."""
    return np.maximum(ends, ends[:1])


def _normal_bounds(terms: Terms, ends: list[Array], gradients: list[Array], alpha: float) -> Bounds:
    errors = ratio_error(terms.covariance, np.stack(gradients), terms.blocks)
    return Bounds(
        _in_order(np.stack(ends)),
        {Margin.SAMPLING: stats.norm.isf(alpha / 2) * errors},
        np.isfinite(ends[0]),
    )


def classic(terms: Terms, alpha: float) -> Bounds:
    """Algorithm 1 of Aufiero and Janson (2022)."""
    low, low_gradient, _ = _ratio(terms, PAPER_TERMS[0] - _UNIT[M], _UNIT[V])
    high, high_gradient, _ = _ratio(terms, PAPER_TERMS[0], _UNIT[V])
    return _normal_bounds(terms, [low, high], [low_gradient, high_gradient], alpha)


def anchored(terms: Terms, anchors: Anchors, margins: MarginRule, alpha: float) -> Bounds:
    """The same two bounds, with G and W replaced by their surrogate-only means."""
    known = anchors.mean[..., 0], anchors.mean[..., 1]
    tops = _UNIT[CROSS], _UNIT[CROSS] + _UNIT[M]
    ratios = [_ratio(terms, top, _UNIT[V] - _UNIT[W], known) for top in tops]
    ends, gradients, variance = map(np.stack, zip(*ratios, strict=True))
    anchor_gradients = np.stack([1 / variance, -ends / variance], axis=-1)
    quantiles = stats.t.isf(alpha / 2, [max(1, terms.blocks - 1), REPLICATES - 1])
    error = ratio_error(terms.covariance, gradients, terms.blocks)
    sizes = {
        Margin.SAMPLING: quantiles[0] * row_error(error, terms, anchors, margins),
        Margin.POINTS: PASS_SKEW
        * quantiles[1]
        * ratio_error(anchors.covariance, anchor_gradients, 1),
        Margin.TAIL: stats.norm.isf(alpha / 2)
        * tail_error(terms, anchors, margins, cautious=False),
        Margin.UNSEEN: allowance(terms, margins, alpha),
    }
    return Bounds(_in_order(ends), sizes, np.isfinite(ends[0]), anchors.index)


def plugin(terms: Terms, alpha: float) -> Bounds:
    """The surrogate's own index. It is not an interval for the simulator's."""
    index, gradient, _ = _ratio(terms, _UNIT[G], _UNIT[W])
    return _normal_bounds(terms, [index, index], [gradient, gradient], alpha)


def panin(terms: Terms, alpha: float) -> Bounds:
    """The surrogate's index, widened by Panin's (2021) bound on its distance from the true one."""
    index, index_gradient, _ = _ratio(terms, _UNIT[G], _UNIT[W])
    eps2, eps2_gradient, _ = _ratio(terms, _UNIT[M], _UNIT[V])
    error = np.sqrt(np.maximum(eps2, 0))
    nearer = np.sqrt(np.clip(np.minimum(index, 1 - index), 0, None))
    capped = error + 2 * nearer >= 1
    reach = error * np.where(capped, 1, error + 2 * nearer)
    with np.errstate(divide="ignore", invalid="ignore"):
        by_eps2 = np.where(error > 0, np.where(capped, 0.5 / error, 1 + nearer / error), 0)
        by_index = np.where(capped | (nearer == 0), 0, np.sign(0.5 - index) * error / nearer)
    slope = by_eps2[..., None] * eps2_gradient + by_index[..., None] * index_gradient
    ends, gradients = [index - reach, index + reach], [index_gradient + s * slope for s in (-1, 1)]
    return _normal_bounds(terms, ends, gradients, alpha)


def bounds(
    method: str, terms: Terms, anchors: Anchors | None, margins: MarginRule, alpha: float
) -> Bounds:
    """The named method's bounds. Only `anchored` needs the anchors and the margins."""
    if method == "anchored" and anchors is not None:
        return anchored(terms, anchors, margins, alpha)
    return {"classic": classic, "panin": panin, "plugin": plugin}[method](terms, alpha)


def surrogate_error(terms: Terms) -> Array:
    """eps2, the mean squared error over the variance of y, (outputs,)."""
    return np.maximum(_ratio(terms, _UNIT[M], _UNIT[V])[0][:, 0], 0)


def law_evidence(terms: Terms, anchors: Anchors, inflation: float = 1.0) -> Array:
    """Two-sided p-values that G and W have their surrogate-only means, (outputs, targets, 2).

    Both are skewed. A sample that lacks their large values understates their variance too, so
    the variance under the declared law is used where it is the larger. `inflation` multiplies it,
    for a law that was fitted to fewer runs than these.
    """
    gap = np.abs(terms.mean[..., [G, W]] - anchors.mean)
    seen = terms.covariance[..., [G, W], [G, W]] / terms.blocks
    variance = inflation * np.maximum(seen, anchors.row_variance / terms.rows)
    variance = variance + anchors.covariance[..., [0, 1], [0, 1]]
    # Differences at the level of rounding say nothing about the law.
    floor = 1e-9 * np.maximum(anchors.mean[..., 1:], terms.mean[..., [V]])
    floor += 1e-13 * terms.mean_f[:, None, None] ** 2
    gap = np.maximum(gap - _HARMLESS_GAP * terms.mean[..., [V]], 0)
    score = gap / np.maximum(np.sqrt(variance) + floor, np.finfo(float).tiny)
    return np.asarray(2 * stats.t.sf(score, max(1, terms.blocks - 1)))
