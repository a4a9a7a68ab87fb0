"""Draw the runs: against each leading input with its curve, and against their predictions."""

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from floodgate_torch.report.canvas import (
    COLOURS,
    add_footer,
    fonts_for,
    literal,
    name_axis,
    name_figure,
    new_figure,
    set_title,
    tidy,
)
from floodgate_torch.report.curves import Curve
from floodgate_torch.report.scenes import Check, Effects, Predictions
from floodgate_torch.report.wording import percent, stride

_MOST_LABELS = 4
_LONGEST_LABEL = 7
_BAND_ALPHA = 0.3


def effects_figure(effects: Effects) -> Figure:
    """Draw how each leading input acts on one output."""
    figure, panels = _panels(len(effects.curves), height=1.45, shares_y=True)
    for ax, curve in zip(panels, effects.curves, strict=True):
        _draw_curve(ax, curve)
    name_figure(figure, "", y_name=effects.output)

    key: Artist = Line2D([], [], color=COLOURS[1], label="The surrogate's mean")
    if effects.band:
        key = Patch(color=COLOURS[1], alpha=_BAND_ALPHA, linewidth=0, label=effects.band)
    return add_footer(figure, effects.footer, [key])


def _panels(count: int, height: float, shares_y: bool) -> tuple[Figure, Sequence[Axes]]:
    """Make a figure of so many panels in two columns, each `height` inches high."""
    columns = min(2, count)
    rows = math.ceil(count / columns)
    figure = new_figure(max(2.0, 0.2 + height * rows))
    # The gap keeps a panel's title from reading as a part of the label above it.
    gap = {"hspace": 0.1}
    panels = figure.subplots(rows, columns, sharey=shares_y, squeeze=False, gridspec_kw=gap).ravel()
    for ax in panels[count:]:
        ax.remove()
    return figure, list(panels[:count])


def _draw_curve(ax: Axes, curve: Curve) -> None:
    ax.plot(*curve.runs, ".", color=COLOURS[0], markersize=2.5, alpha=0.35, markeredgewidth=0)
    for x, mean, lower, upper in curve.pieces:
        ax.fill_between(x, lower, upper, color=COLOURS[1], alpha=_BAND_ALPHA, lw=0, zorder=3)
        ax.plot(x, mean, color=COLOURS[1], linewidth=1.2, zorder=4)
    ax.locator_params(nbins=4)
    if curve.logarithmic:
        ax.set_xscale("log")
        ax.minorticks_off()
    if curve.labels:
        places = range(0, len(curve.labels), stride(len(curve.labels), _MOST_LABELS))
        texts = [literal(curve.labels[place], _LONGEST_LABEL) for place in places]
        ax.set_xticks(places, texts, family=fonts_for(*curve.labels))
    name_axis(ax.xaxis, curve.name, width=26, lines=2, size="small")
    set_title(ax, curve.trend, size="small", loc="right", pad=2)
    tidy(ax)


def check_figure(check: Check) -> Figure:
    """Draw some outputs against what a surrogate that never saw the runs predicts."""
    figure, panels = _panels(len(check.outputs), height=1.6, shares_y=False)
    for ax, predictions in zip(panels, check.outputs, strict=True):
        _draw_check(ax, predictions)
    name_figure(figure, "", "The surrogate's prediction", "The simulator's value")
    return add_footer(figure, check.footer)


def _draw_check(ax: Axes, predictions: Predictions) -> None:
    name, predicted, true, error = predictions
    diagonal = [true.min(), true.max()]
    ax.plot(diagonal, diagonal, color="0.6", linewidth=0.8)
    ax.plot(predicted, true, ".", color=COLOURS[0], markersize=3, alpha=0.5, markeredgewidth=0)
    set_title(ax, name, width=24, size="small")
    if error is not None:
        missed = f"{percent(error)} missed"
        ax.text(0.98, 0.02, missed, transform=ax.transAxes, ha="right", va="bottom", size="x-small")
    ax.locator_params(nbins=3)
    tidy(ax, "both")
