"""Figures across outputs: bands along a series, and a heat map for unlike outputs."""

import numpy as np
from matplotlib.axes import Axes

from floodgate_torch.report import tables
from floodgate_torch.report.captions import caption, label_of
from floodgate_torch.report.figures import index_axis, largest, title_of
from floodgate_torch.report.footers import band_key, explain_axes, line_key
from floodgate_torch.report.forest import draw_forest, index_ends
from floodgate_torch.report.layout import (
    COLOURS,
    MARKERS,
    Band,
    Bands,
    legend_below,
    name_axis,
    name_rows,
    new_figure,
    row_height,
    set_title,
    tidy,
)
from floodgate_torch.report.lettering import families, label
from floodgate_torch.results.record import Interval, ResultRecord
from floodgate_torch.results.views import FEW_OUTPUTS, simulated_outputs, varying_outputs
from floodgate_torch.runs.outputs import OutputSpec

_MOST_MAPPED_OUTPUTS = 30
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
        ax = series_bands(result, series, top).on(ax or new_figure(3.0, managed).subplots())
        return explain_axes(ax, result, band_key(result))
    outputs = varying_outputs(result)
    if len(outputs) <= FEW_OUTPUTS:
        ax = _side_by_side(result, outputs, ax, top, managed)
        return explain_axes(ax, result, line_key(result))
    ax = _heat_map(result, outputs[:: -(-len(outputs) // _MOST_MAPPED_OUTPUTS)], ax, top, managed)
    return explain_axes(ax, result, [])


def series_bands(result: ResultRecord, series: OutputSpec, top: int) -> Bands:
    steps = dict(zip(series.outputs, series.positions, strict=True))
    steps = {name: at for name, at in steps.items() if name not in result.constant_outputs} or steps
    bands = [
        Band(label_of(result, intervals[0].input), *index_ends(intervals))
        for intervals in _by_target(result, list(steps), top)
    ]
    title, along = title_of(result, caption(result, series.name)), caption(result, series.axis)
    return Bands([*steps.values()], bands, title, along, _index_axis(result))


def _index_axis(result: ResultRecord) -> str:
    return index_axis(result.intervals[0].index)


def _leading(result: ResultRecord, shown: list[list[Interval]]) -> str:
    every = len({each.input for each in result.intervals})
    return f", {len(shown)} leading of {every} inputs" if len(shown) < every else ""


def _side_by_side(
    result: ResultRecord, outputs: list[str], ax: Axes | None, top: int, managed: bool
) -> Axes:
    shown, labels = _by_target(result, outputs, top), [label_of(result, each) for each in outputs]
    names = [label_of(result, own[0].input) for own in shown]
    legend = 0.3 * len(outputs) if max(map(len, labels)) > 16 else 0.2
    height = 0.85 + legend + len(names) * row_height(names, 0.08 + 0.08 * len(outputs))
    ax = ax or new_figure(height, managed).subplots()
    for number, name in enumerate(labels):
        ends = index_ends([intervals[number] for intervals in shown])
        heights = np.arange(len(shown)) + 0.8 * (number - (len(outputs) - 1) / 2) / len(outputs)
        draw_forest(ax, ends, heights, COLOURS[number], MARKERS[number], label(name, 26, 2))
    name_rows(ax, names)
    ax.hlines(
        np.arange(1, len(names)) - 0.5, 0, 1, "0.9", transform=ax.get_yaxis_transform(), lw=0.6
    )
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    name_axis(ax.xaxis, _index_axis(result))
    legend_below(ax, labels)
    set_title(ax, title_of(result, f"{len(outputs)} outputs{_leading(result, shown)}"))
    tidy(ax, "x")
    return ax


def _heat_map(
    result: ResultRecord, outputs: list[str], ax: Axes | None, top: int, managed: bool
) -> Axes:
    shown, rows = _by_target(result, outputs, top), [label_of(result, each) for each in outputs]
    names = [label_of(result, own[0].input) for own in shown]
    above = 0.065 * min(26, max(map(len, names)))
    ax = ax or new_figure(0.9 + above + len(rows) * row_height(rows, 0.16), managed).subplots()
    values = np.array([index_ends(intervals)[0] for intervals in shown]).T
    edges = [np.arange(count + 1) - 0.5 for count in values.shape[::-1]]
    ax.pcolormesh(*edges, values, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.6)
    for column, own in enumerate(shown):
        for row, interval in enumerate(own):
            value = values[row, column]
            unsure = interval.upper - interval.lower > _UNSURE
            if value >= 0.005 or unsure:
                words = ("" if np.isnan(value) else f"{100 * value:.0f}") + "?" * unsure
                colour = "w" if value > 0.55 else "0.1"
                ax.text(column, row, words, color=colour, size="small", ha="center", va="center")
    short = [label(name, 26) for name in names]
    ax.set_xticks(range(len(names)), short, family=families(*names), size="small")
    name_rows(ax, rows)
    ax.tick_params(axis="x", length=0, labelrotation=90 * (len(max(names, key=len)) > 3))
    ax.spines[:].set_visible(False)
    what, every = tables.INDEX_NAMES[result.intervals[0].index], len(varying_outputs(result))
    marked = any(i.upper - i.lower > _UNSURE for own in shown for i in own)
    key = f" (with a ? if its interval is over {_UNSURE:.0%} wide)" if marked else ""
    name_axis(ax.xaxis, f"Estimated {what}, in %{key}", 34)
    part = f"{len(outputs)} of " if every > len(outputs) else ""
    set_title(ax, title_of(result, f"{part}{every:,} outputs{_leading(result, shown)}"))
    return ax
