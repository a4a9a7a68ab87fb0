"""Draw a result's indices, its summaries, its narrower range and its decision.

A `plot_` function draws on a caller's axes, or else on a new figure, and returns the axes.
"""

from collections import defaultdict
from collections.abc import Sequence
from statistics import mode
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.canvas import (
    COLOURS,
    DASHES,
    LINE,
    MARKERS,
    Bands,
    add_footer,
    band_key,
    draw_forest,
    explain,
    fill_band,
    fonts_for,
    legend_below,
    line_key,
    literal,
    name_axis,
    name_rows,
    name_width,
    new_figure,
    reach_of,
    rows_height,
    set_title,
    tidy,
)
from floodgate_torch.report.comparison import compared
from floodgate_torch.report.ranking import ranking_of
from floodgate_torch.report.scenes import (
    Forest,
    chosen_output,
    column_ends,
    figure_title,
    footer_of,
    forest_of,
    index_axis,
    index_ends,
    target_labels,
    top_rows,
)
from floodgate_torch.report.sentences import ranked_values
from floodgate_torch.report.wording import (
    index_name,
    label_of,
    label_with_unit,
    stride,
    unit_of,
)
from floodgate_torch.results.answers import ENDS, Interval, Summary, ends_of
from floodgate_torch.results.arrays import Arrays
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import (
    FEW_OUTPUTS,
    main_series,
    pictured_outputs,
    simulated_outputs,
    varying_outputs,
)
from floodgate_torch.runs.outputs import OutputSpec

_MOST_HEAT_MAP_ROWS = 30
_MOST_SUMMARIES = 8
_SAMPLED_OUTPUTS = 7
#: A cell of the heat map is marked if its interval is wider than this.
_UNSURE_WIDTH = 0.2
_PALE_FIRST = ("#a9cde4", *COLOURS[1:])


def plot_intervals(
    result: ResultRecord, output: str | None, ax: Axes | None, top: int | None
) -> Axes:
    """Draw the `top` targets of one output as a forest plot."""
    return plot_forest(forest_of(ranking_of(result, chosen_output(result, output)), top), ax)


def plot_forest(forest: Forest, ax: Axes | None = None) -> Axes:
    names = forest.names
    kinds = forest.kinds
    has_several = len(kinds) > 1
    height = 0.85 + 0.2 * has_several + rows_height(names, 0.1 + 0.07 * len(kinds))
    ax = ax or new_figure(max(height, 1.6)).subplots()
    # Total indices that are too wide to rank anything are pale, and do not catch the eye.
    _grouped_forest(ax, forest.ends, names, kinds, _PALE_FIRST if forest.first_is_pale else COLOURS)

    if forest.threshold:
        ax.axvline(forest.threshold, color="0.2", linestyle=":", linewidth=1, label="Threshold")
    if has_several or forest.threshold:
        legend_below(ax, ["Threshold"])
    widest = max(1e-3, forest.threshold, forest.ends[:, ENDS.index("upper")].max())
    ax.set_xlim(-0.02 * widest, 1.04 * widest)
    ax.locator_params(axis="x", nbins=5)

    room = 54 - name_width(names)
    name_axis(ax.xaxis, "Share of variance" if has_several else kinds[0], room)
    set_title(ax, forest.title, room)
    return explain(ax, forest.footer, line_key(forest.footer))


def comparison_figure(result: ResultRecord, output: str | None) -> Any:
    """Draw one output's leading indices under the other distributions and the original ones."""
    output = chosen_output(result, output)
    comparison = compared(result, output)
    if not comparison:
        raise FloodgateError(f'This result has no original answer for "{output}".')
    shown = comparison.indices[: comparison.shown]
    names = target_labels(result, shown)
    labels = ["Other distributions", "Original ones"]
    ax = new_figure(1.05 + rows_height(names, 0.24)).subplots()
    _grouped_forest(ax, column_ends(shown), names, labels, (COLOURS[2], "0.55"))
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    name_axis(ax.xaxis, index_axis(shown[0][0].index))
    legend_below(ax, labels[1:])
    set_title(ax, figure_title(result, label_with_unit(result, output)))
    footer = footer_of(result, output)
    return explain(ax, footer, line_key(footer)).figure


def plot_convergence(result: ResultRecord, output: str | None, ax: Axes | None, top: int) -> Axes:
    return convergence_bands(result, output, top).together(ax)


def convergence_bands(result: ResultRecord, output: str | None, top: int) -> Bands:
    """Gather the `top` intervals of one output at growing numbers of runs."""
    output = chosen_output(result, output)
    stages = result.convergence
    if not stages:
        raise FloodgateError("This result has no intervals from parts of its runs. Use plot.")
    bands = []
    for interval, *_ in top_rows(ranking_of(result, output).targets, top):
        place = result.intervals.index(interval)
        ends = [[getattr(stage, end)[place] for stage in stages] for end in ENDS[1:]]
        no_estimates = [np.nan] * len(stages)
        bands.append((label_of(result, interval.input), np.array([no_estimates, *ends])))
    runs = [stage.rows for stage in stages]
    title = figure_title(result, label_with_unit(result, output))
    y_name = index_axis(result.intervals[0].index)
    footer = footer_of(result, output)
    return Bands(footer, runs, bands, title, "Runs checked", y_name, over_runs=True)


def plot_outputs(result: ResultRecord, ax: Axes | None, top: int) -> Axes:
    """Compare the outputs: as bands along a series, side by side if few, or else as a heat map."""
    if series := only_series(result):
        return series_bands(result, series, top).together(ax)
    outputs = varying_outputs(result)
    if len(outputs) <= FEW_OUTPUTS:
        return _side_by_side(result, outputs, ax, top)
    return _heat_map(result, outputs[:: stride(len(outputs), _MOST_HEAT_MAP_ROWS)], ax, top)


def only_series(result: ResultRecord) -> OutputSpec | None:
    """Find the series that is all of the simulator's outputs, if there is one."""
    count = len(simulated_outputs(result))
    return next((series for series in result.series if len(series.outputs) == count), None)


def series_bands(result: ResultRecord, series: OutputSpec, top: int) -> Bands:
    """Gather the `top` targets' indices at the steps of a series that vary."""
    steps = dict(zip(series.outputs, series.positions, strict=True))
    outputs = [name for name in steps if name not in result.constant_outputs] or list(steps)
    shown = _leading_targets(result, outputs, top)
    return Bands(
        footer_of(result),
        [steps[name] for name in outputs],
        list(zip(target_labels(result, shown), map(index_ends, shown), strict=True)),
        figure_title(result, label_with_unit(result, series.name)),
        label_with_unit(result, series.axis),
        index_axis(shown[0][0].index),
    )


def _side_by_side(result: ResultRecord, outputs: list[str], ax: Axes | None, top: int) -> Axes:
    shown = _leading_targets(result, outputs, top)
    names = target_labels(result, shown)
    labels = [label_of(result, output) for output in outputs]
    legend_height = 0.3 * len(labels) if name_width(labels) > 16 else 0.2
    height = 0.85 + legend_height + rows_height(names, 0.08 + 0.08 * len(labels))
    ax = ax or new_figure(height).subplots()
    _grouped_forest(ax, column_ends(shown), names, labels)
    between_rows = np.arange(1, len(names)) - 0.5
    ax.hlines(between_rows, 0, 1, "0.9", transform=ax.get_yaxis_transform(), lw=0.6)
    ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
    name_axis(ax.xaxis, index_axis(shown[0][0].index))
    legend_below(ax, labels)
    set_title(ax, _comparison_title(result, outputs, names))
    footer = footer_of(result)
    return explain(ax, footer, line_key(footer))


def _heat_map(result: ResultRecord, outputs: list[str], ax: Axes | None, top: int) -> Axes:
    shown = _leading_targets(result, outputs, top)
    names = target_labels(result, shown)
    labels = [label_of(result, output) for output in outputs]
    ax = ax or new_figure(0.9 + 0.065 * name_width(names) + rows_height(labels, 0.16)).subplots()
    # Each of these is (outputs, targets).
    estimates, *ends = np.stack(list(map(index_ends, shown)), axis=-1)
    # First-order indices stand in for the total ones only where their smooth intervals tell more.
    is_smooth = shown[0][0].index != result.intervals[0].index
    lower, upper = ends[2:] if is_smooth else ends[:2]
    is_unsure = upper - lower > _UNSURE_WIDTH
    edges = np.arange(len(names) + 1) - 0.5, np.arange(len(labels) + 1) - 0.5
    ax.pcolormesh(*edges, estimates, cmap="Blues", vmin=0, vmax=1, edgecolors="white", lw=0.6)
    for row, column in np.argwhere((estimates >= 0.005) | is_unsure):
        estimate = estimates[row, column]
        number = "" if np.isnan(estimate) else f"{100 * estimate:.0f}"
        words = f"{number}?" if is_unsure[row, column] else number
        colour = "white" if estimate > 0.55 else "0.1"
        ax.text(column, row, words, color=colour, size="small", ha="center", va="center")

    name_rows(ax, labels)
    ticks = [literal(name, lines=1) for name in names]
    ax.set_xticks(range(len(names)), ticks, family=fonts_for(*names), size="small")
    ax.tick_params(axis="x", length=0, labelrotation=90 if name_width(names) > 3 else 0)
    ax.spines[:].set_visible(False)
    interval = "smooth interval" if is_smooth else "interval"
    name = f"Estimated {index_name(shown[0][0].index)}, in %"
    if is_unsure.any():
        name += f"\n?: {interval} over {_UNSURE_WIDTH:.0%} wide"
    ax.set_xlabel(name)
    set_title(ax, _comparison_title(result, outputs, names))
    return explain(ax, footer_of(result))


def _comparison_title(result: ResultRecord, outputs: list[str], targets: list[str]) -> str:
    all_outputs = len(varying_outputs(result))
    all_targets = len({interval.input for interval in result.intervals})
    words = f"{all_outputs:,} outputs"
    if len(outputs) < all_outputs:
        words = f"{len(outputs)} of {words}"
    if len(targets) < all_targets:
        words += f", {len(targets)} leading of {all_targets} inputs"
    return figure_title(result, words)


def _leading_targets(result: ResultRecord, outputs: list[str], top: int) -> list[list[Interval]]:
    """List the intervals, in the order of `outputs`, of the targets that surely matter most."""
    index = _telling_index(result, outputs)
    beside = result.first_order.intervals if result.first_order else []
    by_target: dict[str, dict[str, Interval]] = defaultdict(dict)
    for interval in result.intervals + beside:
        if interval.index == index:
            by_target[interval.input][interval.output] = interval
    rows = [
        [by_output[output] for output in outputs]
        for by_output in by_target.values()
        if by_output.keys() >= set(outputs)
    ]

    def estimates(row: list[Interval]) -> list[float]:
        return [interval.estimate or 0 for interval in row]

    rows.sort(key=lambda row: (-max(interval.lower for interval in row), -max(estimates(row))))
    return sorted(top_rows(rows, top), key=lambda row: -sum(estimates(row)))


def _telling_index(result: ResultRecord, outputs: list[str]) -> str:
    """Choose the kind of index that ranks most of some outputs, if all of them have it."""
    asked = result.intervals[0].index
    if result.first_order and set(outputs) - {row.output for row in result.first_order.intervals}:
        return asked
    sample = outputs[:: stride(len(outputs), _SAMPLED_OUTPUTS)]
    return mode(ranking_of(result, output).order[0].index for output in sample)


def _grouped_forest(
    ax: Axes,
    columns: Array,
    names: list[str],
    labels: list[str],
    colours: Sequence[str] = COLOURS,
) -> None:
    """Draw a named row of indices with a mark for each label, from (labels, `ENDS`, names)."""
    for number, (label, ends) in enumerate(zip(labels, columns, strict=True)):
        heights = np.arange(len(names)) + 0.76 / len(labels) * (number - (len(labels) - 1) / 2)
        draw_forest(ax, ends, heights, colours[number], MARKERS[number], literal(label))
    name_rows(ax, names)
    tidy(ax, "x")


def plot_decision(result: ResultRecord, ax: Axes | None, top: int) -> Axes:
    """Draw what it is worth to know all the inputs, and each of the `top` targets."""
    decision = result.decisions
    if not decision:
        raise FloodgateError("This result has no decision. Analyse with decide=[...].")
    values = ranked_values(decision)[:top]
    names = ["All inputs together", *(label_of(result, value.input) for value in values)]
    ax = _plain_forest(ax, names, ends_of([decision.all_inputs, *values]))
    ax.axhline(0.5, color="0.6", linewidth=0.8)
    ax.set_xlim(left=-0.015 * ax.get_xlim()[1])
    unit = unit_of(result, decision.best)
    name_axis(ax.xaxis, "Expected value of knowing it" + (f" ({unit})" if unit else ""))
    set_title(ax, f"Choosing among {len(decision.options)} options")
    footer = footer_of(result)
    return explain(ax, footer, line_key(footer))


def within_figure(result: ResultRecord) -> Figure:
    """Draw each output's variance in the narrower range as a share of its variance overall."""
    ratios = result.within.variance_ratio if result.within else {}
    outputs = [output for output in pictured_outputs(result) if output in ratios]
    names = [label_of(result, output) for output in outputs]
    ax = _plain_forest(None, names, ends_of(ratios[output] for output in outputs))
    ax.axvline(1, color="0.4", linestyle=":", linewidth=1)
    ax.set_xlim(0, 1.04 * max(1, ax.get_xlim()[1]))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    name_axis(ax.xaxis, "Variance in the narrower range, against that overall")
    footer = footer_of(result)
    return add_footer(ax.figure, footer, line_key(footer))


def _plain_forest(ax: Axes | None, names: list[str], ends: Array) -> Axes:
    ax = ax or new_figure(0.9 + rows_height(names, 0.19)).subplots()
    draw_forest(ax, ends, np.arange(len(names)), COLOURS[0], "o")
    name_rows(ax, names)
    ax.locator_params(axis="x", nbins=4)
    tidy(ax, "both")
    return ax


def summaries_figure(result: ResultRecord) -> Figure:
    """Draw the means and quantiles along the main series, or else for the first few outputs."""
    main = main_series(result)
    if main and not main.grid:
        return _fan(result, main)
    steps = {name for series in result.series for name in series.outputs}
    single = result.summaries.keys() - steps
    outputs = [name for name in pictured_outputs(result) if name in single]
    outputs = outputs[:_MOST_SUMMARIES] or list(result.summaries)[:1]
    figure = new_figure(0.3 + 0.7 * len(outputs))
    entries: dict[str, Artist] = {}
    for ax, output in zip(figure.subplots(len(outputs), squeeze=False).flat, outputs, strict=True):
        _draw_summary(ax, result.summaries[output])
        ax.set(yticks=[], ylim=(-1, 1))
        ax.spines["left"].set_visible(False)
        name_axis(ax.xaxis, label_with_unit(result, output), LINE)
        tidy(ax, "x")
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(),
        list(entries),
        loc="lower center",
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=1,
    )
    footer = footer_of(result)
    return add_footer(figure, footer, line_key(footer))


def _draw_summary(ax: Axes, summary: Summary) -> None:
    ends = ends_of([summary.mean, *summary.quantiles.values()])
    if summary.event:
        draw_forest(ax, ends[:, :1], np.zeros(1), COLOURS[2], "s", "probability")
        ax.set_xlim(0, min(1, 2 * (summary.mean.upper or 1)))
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.locator_params(axis="x", nbins=5)
        return
    reach = reach_of(ends)
    # The quantiles stand at different heights, since their intervals may overlap.
    heights = np.linspace(-0.7, 0.1, len(summary.quantiles))
    draw_forest(ax, ends[:, 1:], heights, COLOURS[0], "o", "5, 50, 95% quantiles", reach)
    draw_forest(ax, ends[:, :1], np.array([0.6]), COLOURS[1], "D", "mean", reach)


def _fan(result: ResultRecord, series: OutputSpec) -> Figure:
    ends = next(
        quantity.summaries
        for quantity in Arrays(result).gridded()
        if (quantity.name, quantity.grid) == (series.name, series.layout[0])
    )
    # These are their places among the `STATISTICS`.
    statistics = {"95% quantile": 4, "mean": 0, "median": 3, "5% quantile": 2}
    reach = reach_of(ends[:, list(statistics.values())])
    ax = new_figure(2.6).subplots()
    for (name, place), colour, dashes in zip(statistics.items(), COLOURS, DASHES, strict=False):
        fill_band(ax, series.positions, ends[:, place].clip(*reach), colour, alpha=0.15)
        ax.plot(series.positions, ends[0, place], color=colour, ls=dashes, lw=1, label=name)
    # A band with an open end runs off the axes.
    ax.set_ylim(reach)
    name_axis(ax.xaxis, label_with_unit(result, series.axis))
    name_axis(ax.yaxis, label_with_unit(result, series.name))
    legend_below(ax, list(statistics))
    tidy(ax)
    footer = footer_of(result)
    return add_footer(ax.figure, footer, band_key(footer))
