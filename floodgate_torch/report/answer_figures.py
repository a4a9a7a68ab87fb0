"""Figures of the summaries, of a narrower range, and of a decision."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.report import answers
from floodgate_torch.report.captions import caption, label_of, unit_of
from floodgate_torch.report.footers import add_footer, band_key, explain_axes, line_key
from floodgate_torch.report.forest import draw_forest, reach_of
from floodgate_torch.report.layout import (
    COLOURS,
    DASHES,
    Band,
    fill_band,
    legend_below,
    name_axis,
    name_rows,
    new_figure,
    row_height,
    set_title,
    tidy,
)
from floodgate_torch.results.arrays import Arrays, ends_of
from floodgate_torch.results.record import ResultRecord, Summary
from floodgate_torch.results.views import main_series, pictured_outputs
from floodgate_torch.runs.outputs import OutputSpec

_MOST_OUTPUTS = 8


def _ranked(ax: Axes | None, names: list[str], values: list[Any], managed: bool) -> Axes:
    ax = ax or new_figure(0.9 + len(names) * row_height(names, 0.19), managed).subplots()
    draw_forest(ax, ends_of(values), range(len(values)), COLOURS[0], "o")
    name_rows(ax, names)
    ax.locator_params(axis="x", nbins=4)
    tidy(ax, "both")
    return ax


def plot_decision(result: ResultRecord, ax: Axes | None, top: int, managed: bool = True) -> Axes:
    if not (choice := result.decisions):
        raise FloodgateError("This result has no decision. Analyse with decide=[...].")
    values, unit = answers.ranked_values(result)[:top], unit_of(result, choice.best)
    names = ["All inputs together", *(label_of(result, own.input) for own in values)]
    ax = _ranked(ax, names, [choice.all_inputs, *values], managed)
    ax.axhline(0.5, color="0.6", linewidth=0.8)
    ax.set_xlim(left=-0.015 * ax.get_xlim()[1])
    worth = f"Expected value of knowing it ({unit})" if unit else "Expected value of knowing it"
    name_axis(ax.xaxis, worth)
    set_title(ax, f"Choosing among {len(choice.options)} options")
    return explain_axes(ax, result, line_key(result))


def within_figure(result: ResultRecord) -> Any:
    ratios = result.within.variance_ratio if result.within else {}
    shown = [name for name in pictured_outputs(result) if name in ratios]
    ax = _ranked(None, [label_of(result, n) for n in shown], [ratios[n] for n in shown], False)
    ax.axvline(1, color="0.4", linestyle=":", linewidth=1)
    ax.set_xlim(0, 1.04 * max(1, ax.get_xlim()[1]))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    name_axis(ax.xaxis, "Variance in the narrower range, against that overall")
    return add_footer(ax.figure, result, line_key(result))


def summaries_figure(result: ResultRecord) -> Any:
    """A fan along the main series; or else a line for each of the first outputs."""
    if (series := main_series(result)) and not series.grid:
        return _fan(result, series)
    steps = {name for each in result.series for name in each.outputs}
    names = [n for n in pictured_outputs(result) if n in result.summaries and n not in steps]
    names = names[:_MOST_OUTPUTS] or list(result.summaries)[:1]
    figure, handles = new_figure(0.3 + 0.7 * len(names)), dict[str, Any]()
    for ax, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
        _one_summary(ax, result.summaries[name])
        ax.set(yticks=[], ylim=(-1, 1))
        name_axis(ax.xaxis, caption(result, name), 50)
        tidy(ax, "x")
        ax.spines["left"].set_visible(False)
        handles |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    style: Any = {"ncols": 3, "frameon": False, "fontsize": "small", "columnspacing": 1}
    figure.legend(handles.values(), [*handles], loc="lower center", **style)
    return add_footer(figure, result, line_key(result))


def _one_summary(ax: Axes, summary: Summary) -> None:
    if summary.event:
        draw_forest(ax, ends_of([summary.mean]), [0], COLOURS[2], "s", "probability")
        ax.set_xlim(0, min(1, 2 * (summary.mean.upper or 1)))
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.locator_params(axis="x", nbins=5)
        return
    ends = ends_of([summary.mean, *summary.quantiles.values()])
    reach = reach_of(ends)
    # The quantiles stand at different heights, since their intervals may overlap.
    heights = np.linspace(-0.7, 0.1, len(summary.quantiles))
    draw_forest(ax, ends[:, 1:], heights, COLOURS[0], "o", "5, 50, 95% quantiles", reach)
    draw_forest(ax, ends[:, :1], [0.6], COLOURS[1], "D", "mean", reach)


def _fan(result: ResultRecord, series: OutputSpec) -> Any:
    ax, key = new_figure(2.6).subplots(), (series.name, series.layout[0])
    ends = next(q for q in Arrays(result).gridded() if (q.name, q.grid) == key).summaries
    rows = {"95% quantile": 4, "mean": 0, "median": 3, "5% quantile": 2}
    reach = reach_of(ends[:, [*rows.values()]])
    for number, (name, row) in enumerate(rows.items()):
        colour, dashes = COLOURS[number], DASHES[number]
        fill_band(ax, series.positions, Band(name, *ends[:, row].clip(*reach)), colour, 0.15)
        ax.plot(series.positions, ends[0, row], color=colour, ls=dashes, lw=1, label=name)
    # A band with an open end runs off the axes.
    ax.set_ylim(reach)
    name_axis(ax.xaxis, caption(result, series.axis))
    name_axis(ax.yaxis, caption(result, series.name))
    legend_below(ax, [*rows])
    tidy(ax)
    return add_footer(ax.figure, result, band_key(result))
