"""Figures across outputs: bands along a series, and a heat map for unlike outputs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from floodgate_torch.report import tables
from floodgate_torch.report.answer_figures import plot_decision, summaries_figure, within_figure
from floodgate_torch.report.figures import (
    COLOURS,
    MARKERS,
    WIDE,
    band,
    intervals_size,
    largest,
    new_axes,
    plot_convergence,
    plot_intervals,
    side_legend,
    tidy,
    title_of,
)
from floodgate_torch.report.lettering import families, label
from floodgate_torch.report.map_figures import plot_map, summary_maps
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import FEW_OUTPUTS, simulated_outputs, varying_outputs
from floodgate_torch.runs.outputs import OutputSpec

_MOST_MAPPED_OUTPUTS, _MOST_MAPPED_TARGETS, _MOST_MAPS = 60, 16, 3
#: A cell of the heat map is marked if its interval is wider than this.
_UNSURE = 0.2


def _by_target(result: ResultRecord, outputs: list[str], top: int) -> list[list[Interval]]:
    """Each target's intervals in the order of `outputs`; those that surely matter most first."""
    index, found = result.intervals[0].index, dict[str, dict[str, Interval]]()
    for interval in result.intervals:
        if interval.index == index:
            found.setdefault(interval.input, {})[interval.output] = interval
    rows = [[own[o] for o in outputs] for own in found.values() if own.keys() >= {*outputs}]
    rows.sort(key=lambda own: (-max(i.lower for i in own), -max(i.estimate or 0 for i in own)))
    return sorted(largest(rows, top), key=lambda own: -sum(i.estimate or 0 for i in own))


def only_series(result: ResultRecord) -> OutputSpec | None:
    """The series, if it is all of the simulator's outputs."""
    count = len(simulated_outputs(result))
    return next((each for each in result.series if len(each.outputs) == count), None)


def plot_outputs(result: ResultRecord, ax: Axes | None, top: int, managed: bool = True) -> Axes:
    if series := only_series(result):
        return plot_series(result, series, ax or new_axes(WIDE, managed), top)
    outputs = varying_outputs(result)
    if len(outputs) <= FEW_OUTPUTS:
        return _side_by_side(result, outputs, ax or new_axes(WIDE, managed), top)
    shown = outputs[:: -(-len(outputs) // _MOST_MAPPED_OUTPUTS)]
    return _heat_map(result, shown, ax or new_axes((7.0, 2.4 + 0.22 * len(shown)), managed), top)


def plot_series(result: ResultRecord, series: OutputSpec, ax: Axes, top: int) -> Axes:
    steps = dict(zip(series.outputs, series.positions, strict=True))
    steps = {name: at for name, at in steps.items() if name not in result.constant_outputs} or steps
    shown = _by_target(result, list(steps), top)
    for number, own in enumerate(shown):
        lower, upper = np.array([(i.lower, i.upper) for i in own]).T
        band(ax, list(steps.values()), lower, upper, number, own[0].input)
    ax.set_xlabel(label(series.axis), family=families(series.axis))
    if not any(at % 1 for at in steps.values()):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _finished(result, ax, shown, series.name)


def _side_by_side(result: ResultRecord, outputs: list[str], ax: Axes, top: int) -> Axes:
    shown, x = _by_target(result, outputs, top), np.arange(len(outputs))
    for number, own in enumerate(shown):
        lower, upper = np.array([(i.lower, i.upper) for i in own]).T
        ax.errorbar(
            x + 0.5 * (number - (len(shown) - 1) / 2) / len(shown),
            (lower + upper) / 2,
            yerr=(upper - lower) / 2,
            fmt=MARKERS[number % len(MARKERS)],
            color=COLOURS[number % len(COLOURS)],
            markersize=3.5,
            capsize=3,
            label=label(own[0].input),
        )
    slant: dict[str, Any] = {"rotation": 20, "ha": "right"} if len("".join(outputs)) > 45 else {}
    ax.set_xticks(x, map(label, outputs), family=families(*outputs), **slant)
    return _finished(result, ax, shown, f"{len(outputs)} outputs")


def _finished(result: ResultRecord, ax: Axes, shown: list[list[Interval]], subject: str) -> Axes:
    ax.set(ylabel=tables.INDEX_NAMES[result.intervals[0].index].capitalize(), ylim=(0, None))
    side_legend(ax, [own[0].input for own in shown])
    title_of(ax, result, subject)
    tidy(ax)
    return ax


def _heat_map(result: ResultRecord, outputs: list[str], ax: Axes, top: int) -> Axes:
    shown = _by_target(result, outputs, top)
    values = np.array([[i.estimate for i in own] for own in shown], dtype=np.float64).T
    ax.pcolormesh(values, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=1)
    for column, own in enumerate(shown):
        for row, interval in enumerate(own):
            value, unsure = interval.estimate or 0, interval.upper - interval.lower > _UNSURE
            if value >= 0.005 or unsure:
                text, colour = (
                    f"{100 * value:.0f}{'?' if unsure else ''}",
                    "white" if value > 0.55 else "0.1",
                )
                ax.text(
                    column + 0.5, row + 0.5, text, color=colour, size=7.5, ha="center", va="center"
                )
    names = [own[0].input for own in shown]
    ax.set_xticks(np.arange(len(names)) + 0.5, map(label, names), family=families(*names), size=8)
    ax.set_yticks(
        np.arange(len(outputs)) + 0.5, map(label, outputs), family=families(*outputs), size=8
    )
    ax.tick_params(length=0)
    ax.tick_params(axis="x", labelrotation=90 if max(map(len, names)) * len(names) > 60 else 0)
    ax.set_ylim(len(outputs), 0)
    ax.spines[:].set_visible(False)
    what = tables.INDEX_NAMES[result.intervals[0].index].capitalize()
    ax.set_xlabel(
        f"{what}, in % of the variance. ? marks an interval over {_UNSURE:.0%} wide.", size=9
    )
    every = len(varying_outputs(result))
    title_of(
        ax,
        result,
        f"{len(outputs)} of {every:,} outputs" if every > len(outputs) else f"{every} outputs",
    )
    return ax


def drawing(
    result: ResultRecord, kind: str, output: str | None = None, top: int = 6
) -> Callable[[], Figure]:
    """A function that draws one kind of figure without pyplot.

    A `series` is named by any of its outputs, and `maps` by their own name.
    """

    def draw() -> Any:
        if kind == "intervals":
            return plot_intervals(result, output, new_axes(intervals_size(result, top)), top).figure
        if kind == "convergence":
            return plot_convergence(result, output, new_axes(WIDE), top).figure
        if kind == "maps":
            return plot_map(result, output, _MOST_MAPS)
        if kind == "means":
            return summary_maps(result)
        if kind == "decision":
            return plot_decision(result, None, top, managed=False).figure
        if kind in ("summaries", "within"):
            return (summaries_figure if kind == "summaries" else within_figure)(result)
        if kind == "series":
            series = next(each for each in result.series if output in each.outputs)
            return plot_series(result, series, new_axes(WIDE), top).figure
        lines = only_series(result) or len(varying_outputs(result)) <= FEW_OUTPUTS
        return plot_outputs(result, None, top if lines else _MOST_MAPPED_TARGETS, False).figure

    return draw
