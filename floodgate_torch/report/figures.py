"""Figures of one output's intervals, and of a surrogate's fit."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.report import phrases, tables
from floodgate_torch.report.captions import caption, label_of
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
    text,
    tidy,
)
from floodgate_torch.results.record import ENDS, Interval, ResultRecord


def title_of(result: ResultRecord, subject: str) -> str:
    if result.method == "plugin":
        return f"{subject}: the surrogate's indices, which do not cover the simulator's"
    return subject[:1].upper() + subject[1:] if subject.startswith("the ") else subject


def index_axis(index: str | None) -> str:
    return tables.INDEX_NAMES[index].capitalize() if index else "Share of variance"


def largest(order: list[list[Interval]], top: int | None) -> list[list[Interval]]:
    if top is not None and top < 1:
        raise FloodgateError(f"top must be 1 or more, not {top}.")
    return order[:top]


def plot_intervals(
    result: ResultRecord, output: str | None, ax: Axes | None, top: int | None, managed: bool = True
) -> Axes:
    output = tables.chosen_output(result, output)
    every = tables.ranked(result, output)
    order, kinds = largest(every, top), len(every[0])
    names, threshold = [label_of(result, own[0].input) for own in order], _threshold(result)
    height = 0.85 + 0.2 * (kinds > 1) + len(order) * row_height(names, 0.1 + 0.07 * kinds)
    ax = ax or new_figure(max(height, 1.6), managed).subplots()
    for kind in range(kinds):
        shown = [intervals[kind] for intervals in order]
        heights = np.arange(len(shown)) + 0.76 / kinds * (kind - (kinds - 1) / 2)
        name = index_axis(shown[0].index)
        draw_forest(ax, index_ends(shown), heights, COLOURS[kind], MARKERS[kind], name)
    if threshold:
        ax.axvline(threshold, color="0.2", linestyle=":", linewidth=1, label="Threshold")
    name_rows(ax, names)
    widest = max(1e-3, threshold, *(each.upper for intervals in order for each in intervals))
    ax.set_xlim(-0.02 * widest, 1.04 * widest)
    part = f" ({len(order)} largest of {len(every)})" if len(order) < len(every) else ""
    name_axis(ax.xaxis, index_axis(None if kinds > 1 else order[0][0].index), _room(names))
    set_title(ax, title_of(result, caption(result, output) + part), _room(names))
    if kinds > 1 or threshold:
        legend_below(ax, ["Threshold"])
    ax.locator_params(axis="x", nbins=5)
    tidy(ax, "x")
    return explain_axes(ax, result, line_key(result), output)


def _threshold(result: ResultRecord) -> float:
    return float(result.settings.get("threshold") or 0)


def _room(names: list[str]) -> int:
    """The characters that fit beside these names."""
    return 54 - min(26, max(map(len, names)))


def convergence_bands(result: ResultRecord, output: str | None, top: int) -> Bands:
    output = tables.chosen_output(result, output)
    shown, bands = [own[0] for own in largest(tables.ranked(result, output), top)], []
    for interval in shown:
        at = result.intervals.index(interval)
        ends = ([getattr(stage, end)[at] for stage in result.convergence] for end in ENDS[1:])
        bands.append(Band(label_of(result, interval.input), None, *ends))
    rows, title = [stage.rows for stage in result.convergence], caption(result, output)
    upwards = index_axis(shown[0].index)
    return Bands(rows, bands, title_of(result, title), "Runs checked", upwards, counts=True)


def plot_convergence(result: ResultRecord, output: str | None, ax: Axes | None, top: int) -> Axes:
    bands = convergence_bands(result, output, top)
    ax = bands.on(ax or new_figure(3.0, managed=True).subplots())
    return explain_axes(ax, result, band_key(result), tables.chosen_output(result, output))


def fit_figure(true: Array, predicted: Array, errors: dict[str, float | None]) -> Figure:
    """Predicted against true on validation runs, (runs, outputs), for the six worst outputs."""
    names = list(errors)
    worst = sorted(range(len(names)), key=lambda j: -(errors[names[j]] or 0))[:6]
    columns = min(3, len(worst))
    lines = math.ceil(len(worst) / columns)
    figure = Figure(figsize=(2.6 * columns, 2.6 * lines), layout="constrained")
    for number, j in enumerate(worst, 1):
        ax, error = figure.add_subplot(lines, columns, number), errors[names[j]]
        ax.axline((true[0, j], true[0, j]), slope=1, color="0.6", linewidth=0.8)
        ax.plot(true[:, j], predicted[:, j], ".", color=COLOURS[0], markersize=3, alpha=0.6)
        missed = "" if error is None else f": {phrases.percent(error)} missed"
        ax.set_title(**text(names[j] + missed, 34), size="medium")
        ax.set(xlabel="Simulator", ylabel="Surrogate")
        ax.locator_params(nbins=4)
        tidy(ax, "both")
    return figure
