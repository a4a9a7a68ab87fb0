"""Figures of one output's intervals and of a surrogate's fit, and what all figures share."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.report import sentences, tables
from floodgate_torch.report.lettering import families, label
from floodgate_torch.results.record import Interval, ResultRecord

#: Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
WIDE = (7.0, 3.8)


def new_axes(size: tuple[float, float], managed: bool = False) -> Axes:
    """Axes on a figure of their own. Only a `managed` one is known to pyplot, and so shown."""
    if managed:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").subplots()
    return Figure(figsize=size, layout="constrained").subplots()


def tidy(ax: Axes, grid: Any = "y") -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=grid, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def title_of(ax: Axes, result: ResultRecord, subject: str) -> None:
    lines = [label(subject), *textwrap.wrap(sentences.headline(result), 76)]
    if result.method == "plugin":
        lines.append("These are the surrogate's indices; they do not cover the simulator's.")
    elif result.warnings:
        lines.append("This result has warnings. Read them first.")
    ax.set_title("\n".join(lines), loc="left", fontsize=10, family=families(subject))


def largest(order: list[list[Interval]], top: int | None) -> list[list[Interval]]:
    if top is not None and top < 1:
        raise FloodgateError(f"top must be 1 or more, not {top}.")
    return order[:top]


def intervals_size(result: ResultRecord, top: int | None) -> tuple[float, float]:
    order = tables.ranked(result, result.outputs[0])[:top]
    per_row = (0.3 if len(order) <= 12 else 0.21 if len(order) <= 25 else 0.17) * (
        1 + 0.5 * (len(order[0] if order else ()) > 1)
    )
    return 7.0, 1.6 + per_row * len(order)


def plot_intervals(
    result: ResultRecord, output: str | None, ax: Axes | None, top: int | None
) -> Axes:
    output = tables.chosen_output(result, output)
    every = tables.ranked(result, output)
    order, places = largest(every, top), tables.decimals(result, output)
    ax = ax or new_axes(intervals_size(result, top), managed=True)
    kinds, size = len(order[0]), 9 if len(order) <= 25 else 7.5
    for kind in range(kinds):
        own = [intervals[kind] for intervals in order]
        heights = np.arange(len(own)) + 0.36 * (kind - (kinds - 1) / 2)
        lower, upper = np.array([(i.lower, i.upper) for i in own]).T
        colour, name = COLOURS[kind], tables.INDEX_NAMES[own[0].index]
        ax.errorbar(
            lower, heights, xerr=[0 * lower, upper - lower], fmt="none", color=colour, capsize=3
        )
        estimates = np.array([i.estimate for i in own], dtype=np.float64)
        ax.plot(estimates, heights, MARKERS[kind], color=colour, markersize=3.5, label=name)
        for height, interval in zip(heights, own, strict=True):
            ends = " to ".join(tables.rounded(interval, places)[1:])
            at = {"xycoords": ax.get_yaxis_transform(), "va": "center", "annotation_clip": False}
            ax.annotate(ends, (1.02, height), fontsize=size - 1, color="0.25", **at)  # type: ignore[arg-type]
    if threshold := result.settings.get("threshold"):
        ax.axvline(threshold, color="0.4", linestyle=":", linewidth=1, label="threshold")
    names = [intervals[0].input for intervals in order]
    ax.set_yticks(range(len(names)), map(label, names), fontsize=size, family=families(*names))
    reach = max(1e-6, *(i.upper for intervals in order for i in intervals))
    ax.set(ylim=(len(order) - 0.4, -0.6), xlim=(-0.015 * reach, 1.04 * reach))
    what = "Index" if kinds > 1 else tables.INDEX_NAMES[order[0][0].index].capitalize()
    part = f"; the {len(order)} largest of {len(every)}" if len(order) < len(every) else ""
    ax.set_xlabel(f"{what} (share of the variance){part}")
    if kinds > 1 or threshold:
        ax.legend(loc="lower right", frameon=False, fontsize=9)
    title_of(ax, result, output)
    tidy(ax, "both")
    return ax


def side_legend(ax: Axes, names: Sequence[str]) -> None:
    font = {"family": families(*names), "size": 9}
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, prop=font)


def band(ax: Axes, x: Any, lower: Any, upper: Any, number: int, name: str) -> None:
    colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number % len(MARKERS)]
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    style = {"color": colour, "linewidth": 0.9, "markersize": 3, "markevery": -(-len(x) // 25)}
    ax.plot(x, lower, marker=marker, label=label(name), **style)  # type: ignore[arg-type]
    ax.plot(x, upper, marker=marker, **style)  # type: ignore[arg-type]


def plot_convergence(result: ResultRecord, output: str | None, ax: Axes | None, top: int) -> Axes:
    output = tables.chosen_output(result, output)
    shown = [own[0] for own in largest(tables.ranked(result, output), top)]
    ax = ax or new_axes(WIDE, managed=True)
    rows = [stage.rows for stage in result.convergence]
    for number, interval in enumerate(shown):
        at = result.intervals.index(interval)
        ends = [(stage.lower[at], stage.upper[at]) for stage in result.convergence]
        band(ax, rows, [end[0] for end in ends], [end[1] for end in ends], number, interval.input)
    ax.set(xscale="log", xlabel="Runs checked", ylim=(0, None))
    ax.set_xticks(rows[:: -1 - len(rows) // 9])
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_ylabel(tables.INDEX_NAMES[shown[0].index].capitalize())
    side_legend(ax, [interval.input for interval in shown])
    title_of(ax, result, output)
    tidy(ax)
    return ax


def fit_figure(true: Array, predicted: Array, errors: dict[str, float | None]) -> Figure:
    """Predicted against true on validation runs, (runs, outputs), for the six worst outputs."""
    names = list(errors)
    worst = sorted(range(len(names)), key=lambda j: -(errors[names[j]] or 0))[:6]
    columns = min(3, len(worst))
    lines = math.ceil(len(worst) / columns)
    figure = Figure(figsize=(3.6 * columns, 3.6 * lines), layout="constrained")
    for number, j in enumerate(worst, 1):
        ax, error = figure.add_subplot(lines, columns, number), errors[names[j]]
        ax.axline((true[0, j], true[0, j]), slope=1, color="0.6", linewidth=0.8)
        ax.plot(true[:, j], predicted[:, j], ".", color=COLOURS[0], markersize=3, alpha=0.6)
        title = label(names[j]) + ("" if error is None else f": {sentences.percent(error)} missed")
        ax.set_title(title, fontsize=10, family=families(names[j]))
        ax.set(xlabel="Simulator", ylabel="Surrogate")
        tidy(ax, "both")
    return figure
