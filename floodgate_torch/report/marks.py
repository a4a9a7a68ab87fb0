"""Draw answers with their two intervals: as lines of a forest plot, or as bands along an axis.

Numbers come as arrays of shape (`ENDS`, answers), in which an open end is infinite.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.canvas import (
    COLOURS,
    DASHES,
    add_footer,
    explain,
    legend_below,
    literal,
    name_axis,
    name_figure,
    new_figure,
    set_title,
    tidy,
)
from floodgate_torch.report.caveats import IF_SMOOTH
from floodgate_torch.report.wording import confidence
from floodgate_torch.results.record import ResultRecord

_THIN = 0.9
_THICK = 5.2
#: An open end reaches this share of the others' range beyond them.
_BEYOND = 0.15


def reach_of(ends: Array) -> tuple[float, float]:
    """Choose where open ends stop, a little outside all the finite numbers."""
    finite = ends[np.isfinite(ends)].tolist() or [0.0]
    margin = _BEYOND * (max(finite) - min(finite) or abs(finite[0]) or 1)
    return min(finite) - margin, max(finite) + margin


def draw_forest(
    ax: Axes,
    ends: Array,
    heights: Array,
    colour: str,
    marker: str,
    label: str | None = None,
    reach: tuple[float, float] | None = None,
) -> None:
    """Draw each answer as a thin interval, a thick smooth one, and a mark at the estimate.

    An open end stops at `reach`, in an arrow.
    """
    _, lower, upper, smooth_lower, smooth_upper = ends.clip(*(reach or reach_of(ends)))
    ax.hlines(heights, lower, upper, colour, linewidth=_THIN)
    ax.hlines(heights, smooth_lower, smooth_upper, colour, linewidth=_THICK)
    style: Any = {"color": colour, "linestyle": "none", "clip_on": False, "in_layout": False}
    for is_open, drawn, arrow in zip(np.isinf(ends[1:3]), (lower, upper), "<>", strict=True):
        ax.plot(drawn[~is_open], heights[~is_open], marker="|", ms=3, mew=_THIN, **style)
        ax.plot(drawn[is_open], heights[is_open], marker=arrow, ms=8, mew=0, **style)
    ax.plot(ends[0], heights, marker=marker, ms=2.6, mfc="white", mew=0.7, label=label, **style)


def line_key(result: ResultRecord) -> list[Artist]:
    """Make the legend's entries for the thin and the thick lines of a forest plot."""
    thin = Line2D([], [], color="0.25", linewidth=_THIN)
    thick = Line2D([], [], color="0.25", linewidth=_THICK, solid_capstyle="butt")
    return _key(result, thin, thick)


def band_key(result: ResultRecord) -> list[Artist]:
    """Make the legend's entries for pale and dark bands."""
    return _key(result, Patch(color="0.85", linewidth=0), Patch(color="0.55", linewidth=0))


def _key(result: ResultRecord, wider: Artist, smooth: Artist) -> list[Artist]:
    interval = f"{confidence(result)} interval"
    proviso = "for the surrogate" if result.method == "plugin" else IF_SMOOTH
    wider.set_label(f"{interval}, allowing for an unseen effect of up to 1 s.d.")
    smooth.set_label(f"{interval} {proviso}")
    return [wider, smooth] if result.allows_for_unseen else [smooth]


def fill_band(ax: Axes, x: Sequence[float], ends: Array, colour: str, alpha: float) -> None:
    """Shade the interval, and the smooth one darker."""
    ax.fill_between(x, *ends[1:3], color=colour, alpha=alpha, lw=0)
    ax.fill_between(x, *ends[3:], color=colour, alpha=2 * alpha, lw=0)


@dataclass(frozen=True)
class Bands:
    """The intervals of several targets along one axis.

    Attributes:
        bands: Each target's name, and its numbers at every `x`.
        over_runs: Whether `x` counts runs. Such bands have no estimates, and get an outline.
        output: The footer leaves out the warnings about other outputs than this.
    """

    result: ResultRecord
    x: Sequence[float]
    bands: list[tuple[str, Array]]
    title: str
    x_name: str
    y_name: str
    over_runs: bool = False
    output: str | None = None

    def in_panels(self) -> Figure:
        """Draw each band in a panel, so that none hides another."""
        count = len(self.bands)
        columns = min(2, count)
        rows = math.ceil(count / columns)
        figure = new_figure(max(2.2, 0.75 + 0.95 * rows))
        panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for number, (name, ends) in enumerate(self.bands):
            ax = panels[number]
            self._draw(ax, name, ends, COLOURS[0], DASHES[0], alpha=0.2)
            set_title(ax, name, width=22, lines=2, size="small")
            self._set_ticks(ax, 3)
            ax.locator_params(axis="y", nbins=3)
            ax.tick_params(labelbottom=number + columns >= count)
        panels[0].set_ylim(bottom=0)
        for ax in panels[count:]:
            ax.remove()
        name_figure(figure, self.title, self.x_name, self.y_name)
        return add_footer(figure, self.result, band_key(self.result), self.output)

    def together(self, ax: Axes | None) -> Axes:
        """Draw all bands on one pair of axes, with fills so pale that every line shows."""
        ax = ax or new_figure(3.0).subplots()
        for (name, ends), colour, dashes in zip(self.bands, cycle(COLOURS), cycle(DASHES)):
            self._draw(ax, name, ends, colour, dashes, alpha=0.1)
        self._set_ticks(ax, 5)
        ax.set_ylim(bottom=0)
        set_title(ax, self.title)
        name_axis(ax.xaxis, self.x_name)
        name_axis(ax.yaxis, self.y_name)
        legend_below(ax, [name for name, _ in self.bands])
        return explain(ax, self.result, band_key(self.result), self.output)

    def _draw(
        self, ax: Axes, name: str, ends: Array, colour: str, dashes: Any, alpha: float
    ) -> None:
        fill_band(ax, self.x, ends, colour, alpha)
        if self.over_runs:
            lines = ax.plot(self.x, ends[1:3].T, color=colour, ls=dashes, lw=0.8)
        else:
            lines = ax.plot(self.x, ends[0], color=colour, ls=dashes, lw=1)
        lines[0].set_label(literal(name))

    def _set_ticks(self, ax: Axes, most: int) -> None:
        if self.over_runs:
            ax.set_xscale("log")
            ax.set_xticks(self.x[:: -1 - len(self.x) // (most + 1)])
            ax.xaxis.set_major_formatter("{x:,.0f}")
            ax.minorticks_off()
        else:
            is_whole = not np.mod(self.x, 1).any()
            ax.xaxis.set_major_locator(MaxNLocator(most, integer=is_whole, steps=[1, 2, 5, 10]))
        tidy(ax)
