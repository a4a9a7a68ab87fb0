"""The margins that widen `anchored` beyond its standard errors. docs/method.md explains them.

Those for the blind spot set the interval apart from the smooth one. They allow for an effect as
large as the output's standard deviation, in a region that every run missed. The rest are heuristic.
"""

import math
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.statistics import normal_isf, normal_pdf
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.state import G, M, Terms, V

NORMAL_KURTOSIS = 3.0
#: The errors of scrambled Sobol' points are skewed. On the corner peak Student's interval covers
#: 90% of the time, and 97% when it is this much wider.
POINTS_SKEW = 1.5
#: Up to this kurtosis, bounded inputs needed no tail margin in the coverage study. Hymod has 28.
_BOUNDED_KURTOSIS = 30
#: With a smaller factor, surrogates that round off the corner peak cover under 93% from 100 runs.
_DOUBT_FOR_ERROR = 300
#: Doubt about the tails fades if the largest error is below so many standard deviations.
_NEARLY_EXACT = 0.005
#: If an input has a long tail, that doubt fades less from the first kurtosis on, and not at all
#: from the second.
_LONG_TAIL = (4, 6)
#: Above so many held-out runs, the tail margin shrinks by sqrt(this / n), unless errors are large.
_WELL_CHECKED = 250
#: A surrogate overshoots if more than this share of its variance lies beyond the runs' outputs.
_MOSTLY_BEYOND = 0.5


@dataclass(frozen=True)
class MarginRule:
    """What the margins need beside the terms and the anchors.

    Attributes:
        worst: The largest squared error, in standardised units, (outputs,).
        trained_share: The share of the runs that other folds' surrogates were fitted on.
        rows_per_draw: How many runs share their inputs, and so explore as little as one.
        in_tails: Whether the index lies most of all in the tails, as an interaction does.
        jumps: For an event, the squared error of a misjudged run. For other outputs it is 0.
        efficiency: The effective share of weighted runs.
        checking_share: The share of them that would leave as small a blind spot, at equal weights.
    """

    worst: Array
    trained_share: float = 0.0
    rows_per_draw: int = 1
    in_tails: bool = False
    jumps: Array | float = 0.0
    efficiency: float = 1.0
    checking_share: float = 1.0

    def draws(self, terms: Terms) -> float:
        """Count the independent draws that the runs are worth."""
        return max(1.0, terms.rows * self.efficiency / self.rows_per_draw)

    def checking_draws(self, terms: Terms) -> float:
        """Count the independent draws that would leave as small a blind spot."""
        return max(1.0, terms.rows * self.checking_share / self.rows_per_draw)

    def freedom(self, terms: Terms) -> float:
        """Give the degrees of freedom of a standard error from the blocks."""
        return max(1.0, terms.blocks * self.efficiency - 1)

    @property
    def cross_fitted(self) -> bool:
        """Whether the runs are mostly those of the folds, whose scatter then shows their error."""
        return self.trained_share > 0.5

    def largest_error(self, terms: Terms) -> Array:
        """Give it in standard deviations of the output, up to 1, (outputs, targets)."""
        variance = np.maximum(terms.mean[..., V], 1e-300)
        return np.asarray(np.minimum(1, np.sqrt(self.worst[:, None] / variance)))

    def flip(self, terms: Terms) -> Array:
        """Find the squared error of a misjudged event over its variance, 1 / (p (1 - p))."""
        return np.asarray(np.reshape(self.jumps, (-1, 1)) / np.maximum(terms.mean[..., V], 1e-100))


def row_error(error: Array, terms: Terms, anchors: Anchors, rule: MarginRule) -> Array:
    """Raise the rows' standard `error`, (2, outputs, targets), where they understate it."""
    if not rule.cross_fitted:
        error = error * _mildness(terms, anchors, rule)
    if anchors.jackknife is None:
        return error
    return np.maximum(error, anchors.jackknife * rule.trained_share)


def _mildness(terms: Terms, anchors: Anchors, rule: MarginRule) -> Array:
    """Find the factor, from 1 to 4, by which the rows fall short of the true mean of G^2.

    Rows that lack the large values of g also lack those of r g, and so understate their error.
    """
    expected = anchors.row_variance[..., 0] + anchors.mean[..., 0] ** 2
    of_a_row = terms.covariance[..., G, G] * rule.efficiency * terms.rows / terms.blocks
    seen = of_a_row + terms.mean[..., G] ** 2
    return np.asarray(np.clip(expected / np.maximum(seen, expected / 4 + 1e-300), 1, 4))


def tail_error(terms: Terms, anchors: Anchors, rule: MarginRule, cautious: bool) -> Array:
    """Find a standard error for extreme outputs, where the rows cannot check the surrogate.

    Unless it is `cautious`, it fades when the surrogate does well in the rows.
    """
    if rule.cross_fitted:
        index = np.nan_to_num(anchors.index)
        doubt = doubt_beyond_the_runs(rule.largest_error(terms), cautious, least_doubt(anchors))
        return np.asarray(doubt * anchors.beyond * np.sqrt(index * (1 - index)))
    doubt = np.maximum(_kurtosis_error(anchors, rule.in_tails), _flattening_error(terms, anchors))
    if not cautious and not rule.in_tails:
        unchecked = min(1, math.sqrt(_WELL_CHECKED / rule.draws(terms)))
        # Small errors alone earn nothing, since a surrogate may be exact up to a ceiling.
        doubt = doubt * np.maximum(rule.largest_error(terms), unchecked)
    return np.asarray(doubt / math.sqrt(rule.draws(terms)))


def least_doubt(anchors: Anchors) -> Array:
    """However exact it is in the runs, a surrogate levels off far out in an input's long tail."""
    return np.interp(anchors.kurtosis, _LONG_TAIL, [0, 0.5]) * anchors.long_tailed


def doubt_beyond_the_runs(largest_error: Array, cautious: bool, least: Array | float) -> Array:
    """Rate the doubt from 0 to 1, given the largest error in standard deviations of the output."""
    # The most extreme run was predicted from beyond its fold's range. If even that went well,
    # half of the doubt is enough; and if it was nearly exact, less.
    inexact = 1.0 if cautious else np.minimum(1, largest_error / _NEARLY_EXACT)
    return np.asarray(np.clip(10 * largest_error, np.maximum(0.5 * inexact, least), 1))


def _kurtosis_error(anchors: Anchors, in_tails: bool) -> Array:
    """Find one row's worth of doubt about extreme outputs, from the surrogate's kurtosis.

    A network grows linearly beyond its training runs, and a simulator may grow faster. Where
    every input has a finite range, there is less room for that.
    """
    index = anchors.finite_index
    usual = _BOUNDED_KURTOSIS if anchors.bounded and not in_tails else NORMAL_KURTOSIS
    share = np.sqrt(index * (1 - index)) if in_tails else index * (1 - index)
    return np.asarray(share * np.sqrt(np.maximum(anchors.kurtosis - usual, 0)) / 2)


def _flattening_error(terms: Terms, anchors: Anchors) -> Array:
    """Find the same doubt for a poor surrogate, which cuts a peak short and so hides its kurtosis.

    Bounded inputs are then no excuse, and the doubt fades only with the surrogate's error.
    """
    index = anchors.finite_index
    eps2 = np.maximum(terms.mean[..., M], 0) / np.maximum(terms.mean[..., V], 1e-100)
    spread = np.sqrt(index * (1 - index) * np.maximum(anchors.kurtosis - NORMAL_KURTOSIS, 0)) / 2
    return np.asarray(np.minimum(1, _DOUBT_FOR_ERROR * eps2) * spread)


def overshoot_margin(anchors: Anchors) -> Array:
    """Give the share of the surrogate's variance beyond the runs' outputs, if that is most of it.

    After a jump, a surrogate can shoot up between the last run and the end of an input's range.
    Whichever input it then blames, no run confirms it.
    """
    return np.asarray(anchors.beyond * (anchors.beyond > _MOSTLY_BEYOND))


def more_errors_margin(terms: Terms, rule: MarginRule, alpha: float) -> Array:
    """Allow for errors like the largest one, which the rows happen not to show."""
    missed = math.log(2 / alpha) / rule.draws(terms)
    # Beside the jackknife, one more such error is enough at 95%.
    one_more = 1 / math.log(2 / 0.05)
    share = rule.largest_error(terms) * (one_more if rule.cross_fitted else 1)
    # No run need misjudge an event, and one that does moves the index by 1 / (n p (1 - p)).
    flip = rule.flip(terms)
    return np.asarray(missed * np.maximum(share, np.maximum(flip > 0, one_more * flip)))


def blind_spot(draws: float, alpha: float) -> float:
    """Find the probability of a region that so many independent draws miss with chance alpha."""
    return min(1.0, math.log(1 / alpha) / draws)


def reach(share: float, kurtosis: Array | float = NORMAL_KURTOSIS) -> Array:
    """Find how many standard deviations from its mean a quantity lies, in its highest `share`.

    This is exact for a normal quantity. A flatter one has shorter tails.
    """
    share = min(share, 0.5)
    normal = normal_pdf(normal_isf(share)) / share
    return np.asarray(normal * np.sqrt(np.minimum(1, kurtosis / NORMAL_KURTOSIS)))


def blind_spot_margin(
    ends: Array, terms: Terms, anchors: Anchors | None, rule: MarginRule, alpha: float
) -> Array:
    """Find how far an effect of one standard deviation in the blind spot moves two smooth `ends`.

    If the blind spot has probability b, the effect's variance lowers an index S by b S, or raises
    it by b (1 - S). Its covariance with the rest of the output moves the index either way.
    """
    share = blind_spot(rule.checking_draws(terms), alpha)
    kurtosis = anchors.kurtosis if anchors else NORMAL_KURTOSIS
    by_variance = np.stack([ends[0], 1 - ends[1]])
    by_covariance = 2 * reach(share, kurtosis) * np.sqrt(ends * (1 - ends))
    # An event can only be flipped, which is a larger effect than its standard deviation.
    shifts = share * np.maximum(by_variance + by_covariance, rule.flip(terms))
    if anchors is None:
        return np.asarray(shifts)
    # The smooth interval drops some doubt about extreme outputs if the runs check well.
    whole = tail_error(terms, anchors, rule, cautious=True)
    kept = tail_error(terms, anchors, rule, cautious=False)
    dropped = normal_isf(alpha / 2) * np.sqrt(np.maximum(whole**2 - kept**2, 0))
    return np.asarray(np.hypot(shifts, dropped))
