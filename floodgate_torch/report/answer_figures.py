"""Figures of the summaries, of a narrower range, and of a decision."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.report import answers
from floodgate_torch.report.figures import COLOURS, WIDE, new_axes, tidy, title_of
from floodgate_torch.report.lettering import families, label
from floodgate_torch.results.arrays import Arrays
from floodgate_torch.results.record import Estimate, InputValue, ResultRecord, Summary
from floodgate_torch.results.views import main_series, pictured_outputs
from floodgate_torch.runs.outputs import OutputSpec

_MOST_OUTPUTS = 8


def _bars(ax: Axes, values: Sequence[Estimate | InputValue], y: Any, **style: Any) -> None:
    """An end with no bound gets no bar."""
    rows = [(own.estimate, own.lower, own.upper) for own in values]
    estimate, lower, upper = np.array(rows, dtype=np.float64).reshape(-1, 3).T
    errors = np.nan_to_num([estimate - lower, upper - estimate]).clip(0)
    ax.errorbar(estimate, y, xerr=errors, capsize=3, markersize=4, linestyle="none", **style)


def _ranked(ax: Axes, values: dict[str, Any], percent: bool = False) -> None:
    _bars(ax, list(values.values()), range(len(values)), marker="o", color=COLOURS[0])
    ax.set_yticks(range(len(values)), map(label, values), fontsize=9, family=families(*values))
    ax.set_ylim(len(values) - 0.4, -0.6)
    at: Any = {"xycoords": ax.get_yaxis_transform(), "va": "center", "annotation_clip": False}
    for height, own in enumerate(values.values()):
        ax.annotate(answers.span(own, percent), (1.02, height), fontsize=8, color="0.25", **at)
    tidy(ax, "both")


def plot_decision(result: ResultRecord, ax: Axes | None, top: int, managed: bool = True) -> Axes:
    if not (choice := result.decisions):
        raise FloodgateError("This result has no decision. Analyse with decide=[...].")
    values = {own.input: own for own in answers.ranked_values(result)[:top]}
    ax = ax or new_axes((7.0, 1.9 + 0.28 * len(values)), managed)
    _ranked(ax, {"all inputs together": choice.all_inputs, **values})
    ax.axhline(0.5, color="0.6", linewidth=0.8)
    ax.set_xlim(left=-0.015 * ax.get_xlim()[1])
    ax.set_xlabel("Mean gain from knowing it before the choice, in the outputs' units")
    title_of(ax, result, f"Choosing among {len(choice.options)} options")
    return ax


def within_figure(result: ResultRecord) -> Any:
    ratios = result.within.variance_ratio if result.within else {}
    shown = {name: ratios[name] for name in pictured_outputs(result) if name in ratios}
    ax = new_axes((7.0, 1.2 + 0.28 * len(shown)))
    _ranked(ax, shown, percent=True)
    ax.axvline(1, color="0.4", linestyle=":", linewidth=1)
    ax.set_xlim(0, 1.04 * max(1, ax.get_xlim()[1]))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("Variance in the narrower range, against that overall")
    return ax.figure


def summaries_figure(result: ResultRecord) -> Any:
    """A fan along the main series; or else a line for each of the first outputs."""
    if (series := main_series(result)) and not series.grid:
        return _fan(result, series)
    steps = {name for each in result.series for name in each.outputs}
    names = [n for n in pictured_outputs(result) if n in result.summaries and n not in steps]
    names = names[:_MOST_OUTPUTS] or list(result.summaries)[:1]
    figure = Figure(figsize=(7.0, 0.5 + 0.75 * len(names)), layout="constrained")
    handles: dict[str, Any] = {}
    for ax, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
        _one_summary(ax, result.summaries[name])
        ax.set_yticks([0], [label(name)], fontsize=9, family=families(name))
        ax.set_ylim(-1, 1)
        ax.tick_params(axis="x", labelsize=8)
        tidy(ax, "x")
        handles |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(
        handles.values(), [*handles], loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def _one_summary(ax: Axes, own: Summary) -> None:
    if own.event:
        _bars(ax, [own.mean], [0], marker="s", color=COLOURS[2], label="probability")
        ax.set_xlim(0, min(1, 2 * (own.mean.upper or 1)))
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        return
    quantiles = list(own.quantiles.values())
    ends = np.array([each.estimate for each in quantiles], dtype=np.float64)
    ax.plot(
        ends, [-0.3] * len(ends), color=COLOURS[0], alpha=0.2, linewidth=7, solid_capstyle="butt"
    )
    _bars(
        ax,
        quantiles,
        [-0.3] * len(ends),
        marker="o",
        color=COLOURS[0],
        label="5%, 50% and 95% quantiles",
    )
    _bars(ax, [own.mean], [0.45], marker="D", color=COLOURS[1], label="mean")


def _fan(result: ResultRecord, series: OutputSpec) -> Any:
    ax, key = new_axes(WIDE), (series.name, series.layout[0])
    estimate, lower, upper = next(
        q for q in Arrays(result).gridded() if (q.name, q.grid) == key
    ).summaries
    for row, name, colour in ((4, "95%", 0), (0, "mean", 1), (3, "median", 2), (2, "5%", 5)):
        ax.fill_between(
            series.positions, lower[row], upper[row], color=COLOURS[colour], alpha=0.25, linewidth=0
        )
        ax.plot(series.positions, estimate[row], color=COLOURS[colour], linewidth=1, label=name)
    ax.set_xlabel(label(series.axis), family=families(series.axis))
    ax.set_ylabel(label(series.name), family=families(series.name))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
    tidy(ax)
    return ax.figure
