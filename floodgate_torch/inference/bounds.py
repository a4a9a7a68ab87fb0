"""The intervals of an index, as pure functions of the terms. docs/method.md derives them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.statistics import normal_isf, t_isf, t_sf
from floodgate_torch.inference.anchors import REPLICATES, Anchors
from floodgate_torch.inference.margins import (
    POINTS_SKEW,
    MarginRule,
    blind_spot_margin,
    more_errors_margin,
    row_error,
    tail_error,
)
from floodgate_torch.inference.state import CROSS, G, M, Terms, V, W

_UNIT = np.eye(5)
#: This maps the five terms to the paper's (Mz, M, V).
PAPER_TERMS = np.stack([_UNIT[CROSS] + _UNIT[G] + _UNIT[M], _UNIT[M], _UNIT[V]])
#: A margin moves the lower end down and the upper end up.
OUTWARDS = np.array([-1, 1])[:, None, None]
#: The runs may part from their distributions by this share of the variance unnoticed. Below it, a
#: surrogate's spurious effects would fail the test, as they are too skewed for it.
_HARMLESS_GAP = 1e-3


class Margin(Enum):
    """What a margin allows for. The smooth interval lacks the last three."""

    SAMPLING = "the sampling of rows"
    POINTS = "the points of the surrogate-only pass"
    TAIL = "extreme outputs, where the rows cannot check the surrogate"
    DRAFT = "the error of a drafted distribution"
    THRESHOLDS = "the sample of outputs that gave the thresholds of an index of the distribution"
    MORE_ERRORS = "more errors like those that the rows show"
    STEEPENING = "an output that goes on growing steeper beyond the runs"
    BLIND_SPOT = "an effect as large as the standard deviation, where no run fell"
    WEAK_CORRELATIONS = "correlations too weak for a draft to include"
    UNCHECKED = "the part of an index that no run can confirm"


_ADDED_IN_SQUARES = (Margin.SAMPLING, Margin.POINTS, Margin.TAIL, Margin.DRAFT, Margin.THRESHOLDS)


@dataclass(frozen=True)
class Bounds:
    """Estimates of a lower and an upper bound for some indices, and the margins around them.

    Attributes:
        ends: The two estimates, (2, outputs, targets).
        margins: Each is of that shape, or broadcasts to it.
        defined: Where the variance is positive. Elsewhere the interval is from 0 to 1.
        surrogate_index: The surrogate's index where it is known precisely, (outputs, targets).
        noise: The share of each output's variance that belongs to no input, (outputs, 1).
        from_pairs: Where both ends are one estimate, from pairs of runs.
    """

    ends: Array
    margins: dict[Margin, Array | float]
    defined: Mask
    surrogate_index: Array | float = np.nan
    noise: Array | float = 0.0
    from_pairs: Mask | bool = False

    def scaled(self, factors: Mapping[Margin, Any]) -> "Bounds":
        """Multiply some of the margins."""
        margins = {cause: size * factors.get(cause, 1) for cause, size in self.margins.items()}
        return replace(self, margins=margins)

    def widened(self, cause: Margin, size: Array) -> "Bounds":
        """Add to one margin."""
        return replace(self, margins=self.margins | {cause: self.margins.get(cause, 0) + size})

    def with_blind_spot(
        self, terms: Terms, anchors: Anchors | None, rule: MarginRule, alpha: float
    ) -> "Bounds":
        margin = blind_spot_margin(self.smooth.interval, terms, anchors, rule, alpha)
        return self.widened(Margin.BLIND_SPOT, margin)

    @property
    def smooth(self) -> "Bounds":
        """These bounds for a simulator that is as smooth as its runs look."""
        return self.scaled({Margin.BLIND_SPOT: 0, Margin.WEAK_CORRELATIONS: 0, Margin.UNCHECKED: 0})

    @property
    def unclipped(self) -> Array:
        """The ends with all their margins, which may stray below 0 and above 1."""
        size = dict.fromkeys(Margin, 0.0) | self.margins
        smooth = np.sqrt(sum(size[cause] ** 2 for cause in _ADDED_IN_SQUARES))
        smooth = smooth + size[Margin.MORE_ERRORS] + size[Margin.STEEPENING]
        unseen = np.hypot(size[Margin.BLIND_SPOT], size[Margin.WEAK_CORRELATIONS])
        margin = np.hypot(smooth, unseen) + size[Margin.UNCHECKED]
        return np.asarray(self.ends + OUTWARDS * margin)

    @property
    def interval(self) -> Array:
        """The lower and the upper end, (2, outputs, targets)."""
        return np.where(self.defined, self.unclipped.clip(0, 1), OUTWARDS.clip(0))

    @property
    def width(self) -> Array:
        return np.diff(self.interval, axis=0)[0]

    @property
    def values(self) -> Array:
        """The estimate, the interval's ends and the smooth ends, (5, outputs, targets).

        The estimate is the surrogate's index moved into the smooth interval, or else it lies
        midway between the two bounds.
        """
        smooth = self.smooth.interval
        middle = self.ends.clip(0, 1).mean(axis=0)
        index = self.surrogate_index
        estimate = np.where(np.isnan(index), middle, np.clip(index, *smooth))
        estimate = np.where(self.defined, estimate, np.nan)
        return np.concatenate([estimate[None], self.interval, smooth])


def ratio_error(covariance: Array, gradient: Array, blocks: int) -> Array:
    """Find the delta-method standard error of a function of sample means.

    Args:
        covariance: Sample covariance of the terms, (..., terms, terms).
        gradient: Gradient of the function at the means, (..., terms).
        blocks: Number of independent blocks behind the means.
    """
    variance = np.einsum("...i,...ij,...j->...", gradient, covariance, gradient)
    return np.sqrt(np.maximum(variance, 0) / blocks)


class _Ratio(NamedTuple):
    value: Array
    gradient: Array
    denominator: Array


def _ratio(terms: Terms, top: Array, bottom: Array, anchors: Anchors | None = None) -> _Ratio:
    """Divide two combinations of the means, to which any anchors add T_f and V_f.

    The ratio is NaN where its denominator is not positive beyond rounding.
    """
    numerator = terms.mean @ top
    denominator = terms.mean @ bottom
    if anchors:
        numerator = numerator + anchors.mean[..., 0]
        denominator = denominator + anchors.mean[..., 1]
    squares = terms.mean[..., V] + terms.mean_f[:, None] ** 2 * abs(bottom[W])
    denominator = np.where(denominator > 1e-14 * squares, denominator, np.nan)
    value = numerator / denominator
    return _Ratio(value, (top - value[..., None] * bottom) / denominator[..., None], denominator)


def _in_order(ends: Array) -> Array:
    """Once noise is taken out of the surrogate's error, its estimate can be negative."""
    return np.maximum(ends, ends[:1])


def _normal_bounds(terms: Terms, ends: list[Array], gradients: list[Array], alpha: float) -> Bounds:
    errors = ratio_error(terms.covariance, np.stack(gradients), terms.blocks)
    margins = {Margin.SAMPLING: normal_isf(alpha / 2) * errors}
    return Bounds(_in_order(np.stack(ends)), margins, np.isfinite(ends[0]))


def classic(terms: Terms, alpha: float) -> Bounds:
    """Apply Algorithm 1 of Aufiero and Janson (2022)."""
    low = _ratio(terms, PAPER_TERMS[0] - _UNIT[M], _UNIT[V])
    high = _ratio(terms, PAPER_TERMS[0], _UNIT[V])
    return _normal_bounds(terms, [low.value, high.value], [low.gradient, high.gradient], alpha)


def anchored(terms: Terms, anchors: Anchors, rule: MarginRule, alpha: float) -> Bounds:
    """Find the same two bounds, with G and W replaced by their means over fresh points."""
    low = _ratio(terms, _UNIT[CROSS], _UNIT[V] - _UNIT[W], anchors)
    high = _ratio(terms, _UNIT[CROSS] + _UNIT[M], _UNIT[V] - _UNIT[W], anchors)
    ends, gradients, variance = map(np.stack, zip(low, high, strict=True))
    of_rows = row_error(
        ratio_error(terms.covariance, gradients, terms.blocks), terms, anchors, rule
    )
    anchor_gradients = np.stack([1 / variance, -ends / variance], axis=-1)
    of_points = ratio_error(anchors.covariance, anchor_gradients, 1)
    margins: dict[Margin, Array | float] = {
        Margin.SAMPLING: t_isf(alpha / 2, rule.freedom(terms)) * of_rows,
        Margin.POINTS: POINTS_SKEW * t_isf(alpha / 2, REPLICATES - 1) * of_points,
        Margin.TAIL: normal_isf(alpha / 2) * tail_error(terms, anchors, rule, cautious=False),
        Margin.MORE_ERRORS: more_errors_margin(terms, rule, alpha),
    }
    return Bounds(_in_order(ends), margins, np.isfinite(ends[0]), anchors.index)


def plugin(terms: Terms, alpha: float) -> Bounds:
    """Bound the surrogate's index. This is no interval for the simulator's."""
    index, gradient, _ = _ratio(terms, _UNIT[G], _UNIT[W])
    return _normal_bounds(terms, [index, index], [gradient, gradient], alpha)


def panin(terms: Terms, alpha: float) -> Bounds:
    """Widen the surrogate's index by Panin's (2021) bound on its distance from the true one."""
    index, index_gradient, _ = _ratio(terms, _UNIT[G], _UNIT[W])
    eps2, eps2_gradient, _ = _ratio(terms, _UNIT[M], _UNIT[V])
    error = np.sqrt(np.maximum(eps2, 0))
    nearer = np.sqrt(np.clip(np.minimum(index, 1 - index), 0, None))
    capped = error + 2 * nearer >= 1
    distance = error * np.where(capped, 1, error + 2 * nearer)
    with np.errstate(divide="ignore", invalid="ignore"):
        by_eps2 = np.where(error > 0, np.where(capped, 0.5 / error, 1 + nearer / error), 0)
        by_index = np.where(capped | (nearer == 0), 0, np.sign(0.5 - index) * error / nearer)
    slope = by_eps2[..., None] * eps2_gradient + by_index[..., None] * index_gradient
    ends = [index - distance, index + distance]
    return _normal_bounds(terms, ends, [index_gradient - slope, index_gradient + slope], alpha)


#: These methods need no anchors. Until it has some, `anchored` has only the paper's bounds.
WITHOUT_ANCHORS = {"anchored": classic, "classic": classic, "panin": panin, "plugin": plugin}


def surrogate_error(terms: Terms) -> Array:
    """Find eps2, the mean squared error over the variance of y, (outputs,)."""
    return np.maximum(_ratio(terms, _UNIT[M], _UNIT[V]).value[:, 0], 0)


def distribution_evidence(terms: Terms, anchors: Anchors, inflation: float = 1.0) -> Array:
    """Test whether G and W have their anchors as means: two-sided p-values, (outputs, targets, 2).

    Both are skewed. A sample that lacks their large values understates their variance too, so the
    variance under the declared distributions is used where it is the larger. `inflation`
    multiplies it, for distributions that were fitted to fewer runs than these.
    """
    gap = np.abs(terms.mean[..., [G, W]] - anchors.mean)
    seen = terms.covariance[..., [G, W], [G, W]] / terms.blocks
    variance = inflation * np.maximum(seen, anchors.row_variance / terms.rows)
    variance = variance + anchors.covariance[..., [0, 1], [0, 1]]
    # Differences at the level of rounding say nothing about the distributions.
    floor = 1e-9 * np.maximum(anchors.mean[..., 1:], terms.mean[..., [V]])
    floor += 1e-13 * terms.mean_f[:, None, None] ** 2
    gap = np.maximum(gap - _HARMLESS_GAP * terms.mean[..., [V]], 0)
    score = gap / np.maximum(np.sqrt(variance) + floor, np.finfo(float).tiny)
    return np.asarray(2 * t_sf(score, max(1, terms.blocks - 1)))
