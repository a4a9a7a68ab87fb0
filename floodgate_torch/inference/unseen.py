"""What the runs cannot show: the margins that set the interval apart from the smooth one.

They allow for an effect as large as the output's standard deviation, in a region that every run
missed. docs/method.md derives them.
"""

import math

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.intervals import Bounds, Margin
from floodgate_torch.inference.margins import MarginRule, kurtosis_and_index, tail_error
from floodgate_torch.inference.state import Terms, V

NORMAL_KURTOSIS = 3.0


def blind_spot(draws: float, alpha: float) -> float:
    """The probability of a region that so many independent draws miss with probability alpha."""
    return min(1.0, math.log(1 / alpha) / draws)


def reach(share: float, kurtosis: Array | float = NORMAL_KURTOSIS) -> Array:
    """How many standard deviations from its mean a quantity lies, in its highest `share`.

    This is exact for a normal quantity. A flatter one has shorter tails.
    """
    share = min(share, 0.5)
    normal = stats.norm.pdf(stats.norm.isf(share)) / share
    return np.asarray(normal * np.sqrt(np.minimum(1, kurtosis / NORMAL_KURTOSIS)))


def index_shifts(ends: Array, share: float, kurtosis: Array | float) -> Array:
    """How far an effect of one standard deviation in a `share` of the space moves two ends.

    Its own variance lowers an index S by `share * S`, or raises it by `share * (1 - S)`. Its
    covariance with the rest of the output moves the index either way.

    Args:
        ends: The lower and the upper end, (2, outputs, targets).
    """
    by_variance = np.stack([ends[0], 1 - ends[1]])
    by_covariance = 2 * reach(share, kurtosis) * np.sqrt(ends * (1 - ends))
    return np.asarray(share * (by_variance + by_covariance))


def with_unseen(
    bounds: Bounds, terms: Terms, anchors: Anchors | None, rule: MarginRule, alpha: float
) -> Bounds:
    """Add the margin for the blind spot."""
    share = blind_spot(rule.draws(terms), alpha)
    kurtosis = kurtosis_and_index(anchors)[0] if anchors else NORMAL_KURTOSIS
    shifts = index_shifts(bounds.smooth.interval, share, kurtosis)
    # An event can only be flipped, which is a larger effect than its standard deviation.
    flipped = np.reshape(rule.jumps, (-1, 1)) / np.maximum(terms.mean[..., V], 1e-100)
    shifts = np.maximum(shifts, share * flipped)
    if anchors:
        shifts = np.hypot(shifts, _further_tail_margin(terms, anchors, rule, alpha))
    return bounds.widened(Margin.BLIND_SPOT, shifts)


def _further_tail_margin(terms: Terms, anchors: Anchors, rule: MarginRule, alpha: float) -> Array:
    """The doubt about extreme outputs that the smooth interval drops if the runs check well."""
    whole = tail_error(terms, anchors, rule, cautious=True)
    kept = tail_error(terms, anchors, rule, cautious=False)
    return np.asarray(stats.norm.isf(alpha / 2) * np.sqrt(np.maximum(whole**2 - kept**2, 0)))
