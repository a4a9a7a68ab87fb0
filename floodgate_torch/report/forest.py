"""Answers as in a forest plot: a thin interval, a thick smooth one, and a mark at the estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.tables import shown_estimate
from floodgate_torch.results.arrays import ends_of
from floodgate_torch.results.record import Interval

THIN = {"linewidth": 0.9}
THICK = {"linewidth": 5.2}
#: An open end reaches this share of the others' range beyond them.
_BEYOND = 0.15


def index_ends(intervals: Sequence[Interval]) -> Array:
    """Gather the five numbers of some indices, without the estimates that mean nothing."""
    ends = ends_of(intervals)
    ends[0] = np.array([shown_estimate(each) for each in intervals], dtype=np.float64)
    return ends


def reach_of(ends: Array) -> tuple[float, float]:
    """Choose where open ends stop, a little outside all the finite numbers."""
    finite = ends[np.isfinite(ends)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    margin = _BEYOND * (high - low or abs(high) or 1)
    return float(low - margin), float(high + margin)


def draw_forest(
    ax: Axes,
    ends: Array,
    heights: Any,
    colour: str,
    marker: str,
    label: str | None = None,
    reach: tuple[float, float] | None = None,
) -> None:
    """Draw answers, (`ENDS`, answers). An open end stops at `reach`, in an arrow."""
    heights = np.asarray(heights, dtype=np.float64)
    reach = reach or reach_of(ends)
    _, lower, upper, smooth_lower, smooth_upper = ends.clip(*reach)
    ax.hlines(heights, lower, upper, colour, **THIN)  # type: ignore[arg-type]
    ax.hlines(heights, smooth_lower, smooth_upper, colour, **THICK)  # type: ignore[arg-type]
    style: Any = {"color": colour, "linestyle": "none", "clip_on": False, "in_layout": False}
    for end, drawn, arrow in ((ends[1], lower, "<"), (ends[2], upper, ">")):
        is_open = np.isinf(end)
        ax.plot(drawn[~is_open], heights[~is_open], marker="|", ms=3, mew=0.9, **style)
        ax.plot(drawn[is_open], heights[is_open], marker=arrow, ms=8, mew=0, **style)
    ax.plot(ends[0], heights, marker=marker, ms=2.6, mfc="white", mew=0.7, label=label, **style)
