"""Provide what all figures share: size, lettering, footer, and the marks for two intervals.

At 8 points a figure is one column wide, and can be read in grey. Users' names are never set as
mathematics, and never as empty boxes. Numbers come as arrays of shape (`ENDS`, answers), in which
an open end is infinite.
"""

import math
import re
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.scenes import Footer

#: Colour-blind readers can tell apart the colours of Okabe and Ito. Markers and dashes differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
#: With letters of so many points, a figure is one column wide, and a line holds so many of them.
POINTS = 8
LINE = 50
#: A name beside an axis or in a legend wraps after so many characters.
NAME_WIDTH = 26
_COLUMN_INCHES = 3.5
#: This id marks a figure that we made, and so may resize.
_OUR_FIGURE = "floodgate-figure"
_AFTER_A_WORD = re.compile(r"(?<=[ _:+/-])")
#: The format of the file that is being drawn. It is None when a figure is drawn for a caller.
file_format: ContextVar[str | None] = ContextVar("file_format", default=None)
#: The default interval is a thin line, and the smooth one a thick line, of so many points.
_THIN = 0.9
_THICK = 5.2
#: An open end reaches this share of the others' range beyond them.
_BEYOND = 0.15


def new_figure(height: float) -> Figure:
    """Make a figure that is one column wide and `height` inches high, and grows with the font."""
    scale = matplotlib.rcParams["font.size"] / POINTS
    size = _COLUMN_INCHES * scale, height * scale
    if file_format.get():
        return Figure(size, layout="constrained", gid=_OUR_FIGURE)
    # A caller wants to see the figure, so pyplot must know it.
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained", gid=_OUR_FIGURE)


def tidy(ax: Axes, grid: Any = "y") -> None:
    """Drop two sides of the frame, and put a pale grid behind the data along "x", "y" or "both"."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def literal(words: str, width: int = NAME_WIDTH, lines: int = 2) -> str:
    """Wrap and escape words so that matplotlib draws them as they are.

    A letter that no font has becomes its code, except in an SVG, which the viewer's fonts draw.
    """
    parts = _wrapped(words, width)
    if len(parts) > lines:
        # Long names mostly differ at their ends, so the middle goes.
        rest = "".join(parts[lines - 1 :])
        parts[lines - 1 :] = [f"{rest[: width // 2 - 1]}…{rest[-(width // 2) :]}"]
    text = "\n".join(part.strip() for part in parts).replace("$", r"\$")
    if file_format.get() != "svg":
        text = "".join(map(_drawable, text))
    # A legend skips labels that start with an underscore.
    return f" {text}" if text.startswith("_") else text


def _wrapped(words: str, width: int) -> list[str]:
    """Break lines after spaces and after the signs that join the parts of a name."""
    lines = [""]
    for word in _AFTER_A_WORD.split(words):
        for start in range(0, len(word), width):
            piece = word[start : start + width]
            if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return lines


def _drawable(letter: str) -> str:
    return letter if letter.isascii() or _font_with(letter) else f"[U+{ord(letter):04X}]"


def fonts_for(*texts: str) -> list[str]:
    """List the font families to try, in order, for these texts."""
    extra = {_font_with(letter) for letter in set("".join(texts)) if not letter.isascii()}
    return [*matplotlib.rcParams["font.family"], *sorted(filter(None, extra))]


@cache
def _font_with(letter: str) -> str | None:
    """Find an installed font that has this letter, preferring the one of matplotlib."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != "DejaVu Sans")
    for font in fonts:
        # The Last Resort font claims every letter, and draws boxes.
        is_plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if is_plain and ord(letter) in _letters_of(font.fname):
            return font.name
    return None


@cache
def _letters_of(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def set_title(ax: Axes, words: str, width: int = 32, lines: int = 3, **style: Any) -> None:
    """Title some axes. The default width fits if long names take half of the figure."""
    style = {"loc": "left", "size": "medium"} | style
    ax.set_title(literal(words, width, lines), family=fonts_for(words), **style)


def name_axis(axis: Axis, words: str, width: int = 32, lines: int = 3, **style: Any) -> None:
    axis.set_label_text(literal(words, width, lines), family=fonts_for(words), **style)


def name_figure(figure: Figure, title: str, x_name: str = "", y_name: str = "") -> None:
    """Title a figure of several panels, and name the axes that they share."""
    places = {figure.suptitle: title, figure.supxlabel: x_name, figure.supylabel: y_name}
    for place, words in places.items():
        if words:
            place(literal(words, LINE), family=fonts_for(words), size="medium")


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Write names down the left side, with the first at the top."""
    ax.set_yticks(range(len(names)), list(map(literal, names)), family=fonts_for(*names))
    ax.set_ylim(len(names) - 0.45, -0.55)
    ax.tick_params(axis="y", length=0)


def name_width(names: Sequence[str]) -> int:
    """Count the characters in the longest line of some wrapped names."""
    return min(NAME_WIDTH, max(map(len, names)))


def rows_height(names: Sequence[str], least: float) -> float:
    """Give the inches for a row of each name, which is more than `least` if any name wraps."""
    wraps = max(map(len, names)) > NAME_WIDTH
    return len(names) * (max(least, 0.25) if wraps else least)


def legend_below(ax: Axes, names: Sequence[str]) -> None:
    """List the labelled marks under a figure of ours. `explain` does so for a caller's figure."""
    if ax.figure.get_gid() == _OUR_FIGURE:
        columns = min(3, LINE // (7 + name_width(names)))
        ax.figure.legend(loc="lower center", ncols=columns, frameon=False, prop=small_font(names))


def small_font(names: Sequence[str]) -> dict[str, Any]:
    return {"family": fonts_for(*names), "size": "small"}


def explain(ax: Axes, footer: Footer, key: Sequence[Artist] = ()) -> Axes:
    """Add the key and the warnings. A caller's figure keeps its size, and gets them by the axes."""
    if ax.figure.get_gid() == _OUR_FIGURE:
        add_footer(ax.figure, footer, key)
        return ax
    for entry in key:
        entry.set_label(literal(str(entry.get_label()), lines=3))
    handles = [*ax.get_legend_handles_labels()[0], *key]
    font = small_font([str(handle.get_label()) for handle in handles])
    ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, prop=font)
    note, style = _note(footer.note)
    below_label: Any = (ax.transAxes, ax.xaxis.label)
    ax.annotate(note, (0, -0.5), xycoords=below_label, va="top", **style)
    return ax


def add_footer(figure: Any, footer: Footer, key: Sequence[Artist] = ()) -> Figure:
    """Lengthen a figure of ours by a strip that holds the key and the warnings, and return it."""
    note, style = _note(footer.note)
    # All heights are in inches, at 72 points to the inch.
    line = matplotlib.rcParams["font.size"] / 72
    note_height = line * (len(note.splitlines()) + 0.4) if note else 0.0
    key_height = line * (len(key) + 0.7) if key else 0.0
    height = _make_room(figure, note_height + key_height, gap=line / 2)
    if key:
        figure.legend(
            handles=key,
            loc="lower left",
            bbox_to_anchor=(0, note_height / height),
            fontsize=style["size"],
            frameon=False,
            borderaxespad=0.3,
            labelspacing=0.3,
        )
    figure.text(0.015, 0.3 * line / height, note, va="bottom", **style)
    return figure


def _make_room(figure: Any, strip: float, gap: float) -> float:
    """Add an empty strip at the bottom, under any legends, and return the figure's new height."""
    width, height = figure.get_size_inches()
    height += strip
    figure.set_size_inches(width, height)
    taken = strip
    for legend in figure.legends:
        legend.set_bbox_to_anchor((0, taken, width, 0), figure.dpi_scale_trans)
        taken += legend.get_window_extent().height / figure.dpi + gap
    figure.get_layout_engine().set(rect=(0, taken / height, 1, 1 - taken / height))
    # The layout leaves the label of the whole figure at its very edge.
    for text in figure.texts:
        if text.get_text() == figure.get_supxlabel():
            lift = ScaledTranslation(0, strip, figure.dpi_scale_trans)
            text.set_transform(text.get_transform() + lift)
    return height


def _note(words: str) -> tuple[str, dict[str, Any]]:
    """Wrap the note under a figure, and give its style."""
    size = 0.75 * matplotlib.rcParams["font.size"]
    style = {"family": fonts_for(words), "size": size, "color": "#9c3d00"}
    return literal(words, width=70, lines=40), style


def reach_of(ends: Array) -> tuple[float, float]:
    """Choose where open ends stop, a little outside all the finite numbers."""
    finite = ends[np.isfinite(ends)].tolist() or [0.0]
    margin = _BEYOND * (max(finite) - min(finite) or abs(finite[0]) or 1)
    return min(finite) - margin, max(finite) + margin


def draw_forest(
    ax: Axes,
    ends: Array,
    heights: np.ndarray,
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


def line_key(footer: Footer) -> list[Artist]:
    """Make the legend's entries for the thin and the thick lines of a forest plot."""
    thin = Line2D([], [], color="0.25", linewidth=_THIN)
    thick = Line2D([], [], color="0.25", linewidth=_THICK, solid_capstyle="butt")
    return _key(footer, thin, thick)


def band_key(footer: Footer) -> list[Artist]:
    """Make the legend's entries for pale and dark bands."""
    return _key(footer, Patch(color="0.85", linewidth=0), Patch(color="0.55", linewidth=0))


def _key(footer: Footer, default: Artist, smooth: Artist) -> list[Artist]:
    marks = [default, smooth][-len(footer.intervals) :]
    for mark, words in zip(marks, footer.intervals, strict=True):
        mark.set_label(words)
    return marks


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
    """

    footer: Footer
    x: Sequence[float]
    bands: list[tuple[str, Array]]
    title: str
    x_name: str
    y_name: str
    over_runs: bool = False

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
        return add_footer(figure, self.footer, band_key(self.footer))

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
        return explain(ax, self.footer, band_key(self.footer))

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
