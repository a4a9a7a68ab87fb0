"""What all figures share. At 8 points they are one column wide, and can be read in grey."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from floodgate_torch.report.lettering import POINTS, families, label

#: Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
#: In inches; and the characters in a line of that width.
COLUMN, LINE = 3.5, 50
#: The id of a figure that we made, and so may resize.
OUR_FIGURE = "floodgate-figure"


def new_figure(height: float, managed: bool = False) -> Figure:
    """It grows with the font. Only a `managed` one is known to pyplot, and so shown."""
    scale = matplotlib.rcParams["font.size"] / POINTS
    options: Any = {"figsize": (COLUMN * scale, height * scale), "layout": "constrained"}
    options["gid"] = OUR_FIGURE
    if managed:
        from matplotlib import pyplot

        return pyplot.figure(**options)
    return Figure(**options)


def tidy(ax: Axes, grid: Any = "y") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def text(words: str, width: int = LINE, lines: int = 2) -> Any:
    """The arguments of a title or an axis label that shows these words literally."""
    return {"label": label(words, width, lines), "family": families(words)}


def set_title(ax: Axes, words: str, width: int = 32) -> None:
    """Narrow enough for axes that give half of the figure to long names."""
    ax.set_title(**text(words, width, 3), loc="left", size="medium")


def name_axis(axis: Any, words: str, width: int = 32) -> None:
    axis.set_label_text(**text(words, width, 3))


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """The first at the top."""
    labels = [label(name, 26, 2) for name in names]
    ax.set_yticks(range(len(names)), labels, family=families(*names))
    ax.set_ylim(len(names) - 0.45, -0.55)
    ax.tick_params(axis="y", length=0)


def row_height(names: Sequence[str], least: float) -> float:
    return max(least, 0.25 if any(len(name) > 26 for name in names) else 0)


def legend_below(ax: Axes, names: Sequence[str]) -> None:
    """The footer makes room for it, or puts it beside the axes if the figure is the caller's."""
    if ax.figure.get_gid() == OUR_FIGURE:
        font = {"family": families(*names), "size": "small"}
        columns = max(1, min(3, LINE // (7 + min(26, max(map(len, names))))))
        ax.figure.legend(loc="lower center", ncols=columns, frameon=False, prop=font)


class Band(NamedTuple):
    name: str
    estimate: Any
    lower: Any
    upper: Any
    smooth_lower: Any
    smooth_upper: Any


def fill_band(ax: Axes, x: Sequence[float], band: Band, colour: str, alpha: float) -> None:
    """Shade the interval, and the smooth one darker."""
    ax.fill_between(x, band.lower, band.upper, color=colour, alpha=alpha, lw=0)
    ax.fill_between(x, band.smooth_lower, band.smooth_upper, color=colour, alpha=2 * alpha, lw=0)


@dataclass(frozen=True)
class Bands:
    """Intervals of several targets along one axis. `counts` are numbers of runs."""

    x: Sequence[float]
    bands: list[Band]
    title: str
    along: str
    upwards: str
    counts: bool = False

    def in_panels(self, managed: bool = False) -> Figure:
        """One for each band, so that none hides another."""
        columns = min(2, len(self.bands))
        rows = math.ceil(len(self.bands) / columns)
        figure = new_figure(max(2.2, 0.75 + 0.95 * rows), managed)
        every = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for number, (ax, band) in enumerate(zip(every, self.bands, strict=False)):
            self._draw(ax, band, 0)
            ax.set_title(**text(band.name, 22), loc="left", size="small")
            self._finish(ax, 3)
            ax.locator_params(axis="y", nbins=3)
            ax.tick_params(labelbottom=number + columns >= len(self.bands))
        every[0].set_ylim(bottom=0)
        for ax in every[len(self.bands) :]:
            ax.remove()
        titles = figure.suptitle, figure.supxlabel, figure.supylabel
        for place, words in zip(titles, (self.title, self.along, self.upwards), strict=True):
            place(label(words, LINE, 2), family=families(words), size="medium")
        return figure

    def on(self, ax: Axes) -> Axes:
        """All together, with fills so pale that every line shows."""
        for number, band in enumerate(self.bands):
            self._draw(ax, band, number, alpha=0.1)
        self._finish(ax, 5)
        ax.set_ylim(bottom=0)
        set_title(ax, self.title)
        name_axis(ax.xaxis, self.along)
        name_axis(ax.yaxis, self.upwards)
        legend_below(ax, [band.name for band in self.bands])
        return ax

    def _draw(self, ax: Axes, band: Band, number: int, alpha: float = 0.2) -> None:
        style: Any = {"color": COLOURS[number % len(COLOURS)], "ls": DASHES[number % len(DASHES)]}
        fill_band(ax, self.x, band, style["color"], alpha)
        name = label(band.name, 26, 2)
        if band.estimate is None:
            ax.plot(self.x, band.lower, self.x, band.upper, lw=0.8, **style)[0].set_label(name)
        else:
            ax.plot(self.x, band.estimate, lw=1, label=name, **style)

    def _finish(self, ax: Axes, ticks: int) -> None:
        if self.counts:
            ax.set_xscale("log")
            ax.set_xticks(self.x[:: -1 - len(self.x) // (ticks + 1)])
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            ax.minorticks_off()
        else:
            whole = not any(at % 1 for at in self.x)
            ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=whole, steps=[1, 2, 5, 10]))
        tidy(ax)
