"""When the pass over fresh points has enough of them, and how fast they grow until then."""

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.inference.bounds import Bounds, Margin

#: The fresh points grow until they add no more than this share to an output's mean width, and at
#: most so many times that share to any one width that is above the mean.
_ANCHOR_SHARE = 0.03
_FOR_ONE_WIDTH = 2
#: Above this share, one doubling would not be enough.
_FAR_TOO_FEW = 0.5
#: A smooth interval needs no more points once it is this narrow. Many runs deserve more digits, so
#: that limit is at most the second number over the number of runs.
_NARROW_ENOUGH = 1e-3
_NARROW_ENOUGH_TIMES_RUNS = 0.2
#: No reader would miss a part of a width below this, or below the second number over the runs.
_NEGLIGIBLE_WIDTH = 2e-5
_NEGLIGIBLE_WIDTH_TIMES_RUNS = 0.02
#: A total index gets no more points once they add only this share to its width, or to the mean one.
_SETTLED_SHARE = 0.025


def _added_by_points(bounds: Bounds, runs: int) -> tuple[Array, Array]:
    """Find what the points add to each smooth width, and that again where it can be noticed."""
    width = bounds.smooth.width
    added = width - bounds.smooth.scaled({Margin.POINTS: 0}).width
    noticed = added > max(_NEGLIGIBLE_WIDTH, _NEGLIGIBLE_WIDTH_TIMES_RUNS / runs)
    noticed &= width > min(_NARROW_ENOUGH, _NARROW_ENOUGH_TIMES_RUNS / runs)
    return added, added * noticed


def _widths_to_compare(bounds: Bounds) -> tuple[Array, Array]:
    """Give each output's mean smooth width, and each width raised to that mean."""
    width = bounds.smooth.width
    mean = width.mean(axis=1).clip(1e-300)
    return mean, np.maximum(width, mean[:, None])


def anchor_share(bounds: Bounds, runs: int) -> Array:
    """For each output, find the share of its widths that is due to the fresh points."""
    _, noticed = _added_by_points(bounds, runs)
    mean, widths = _widths_to_compare(bounds)
    of_one_width = (noticed / widths).max(axis=1)
    return np.asarray(np.maximum(noticed.mean(axis=1) / mean, of_one_width / _FOR_ONE_WIDTH))


def needs_no_points(bounds: Bounds, runs: int) -> Mask:
    """Mark the intervals that more points would hardly narrow, (outputs, targets)."""
    added, noticed = _added_by_points(bounds, runs)
    slight = added <= _SETTLED_SHARE * _widths_to_compare(bounds.scaled({Margin.POINTS: 0}))[1]
    return np.asarray(slight | (noticed == 0))


def growth_of_points(bounds: Bounds, runs: int) -> Indices:
    """For each output, give the factor by which the points should grow. It is 1 if they suffice."""
    share = anchor_share(bounds, runs)
    return np.select([share > _FAR_TOO_FEW, share > _ANCHOR_SHARE], [4, 2], 1)
