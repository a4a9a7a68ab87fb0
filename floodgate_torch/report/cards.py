"""Compute the page's small plots, which its template draws as SVG.

There are scatter plots of the main effects and of the predictions, and a histogram for each input.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.curves import Curve, curves_of
from floodgate_torch.report.methods import distribution_in_words
from floodgate_torch.report.wording import (
    label_of,
    label_with_unit,
    stored_inputs,
    stride,
    typeset,
    unit_of,
)
from floodgate_torch.results.record import Histogram, ResultRecord

#: These lengths are in the units of the template's SVG.
_WIDTH = 200
_SCATTER_HEIGHT = 140
_HISTOGRAM_HEIGHT = 60
_MARGIN = 6
_MOST_TICKS = 4
_LONGEST_TICK = 10


class Scatter(NamedTuple):
    """One scatter plot.

    Attributes:
        title, trend: The name of the horizontal axis, and the direction of the curve in words.
        dots, line, band: The runs, the line through them and its band, each as SVG's `d`.
        ticks: The place and the text of each tick along the horizontal axis.
    """

    title: str
    trend: str
    dots: str
    line: str
    band: str
    ticks: list[tuple[float, str]]


class ScatterPlots(NamedTuple):
    """One output's plots, which share the vertical axis with its `title` and `ticks`."""

    effects: list[Scatter]
    check: Scatter | None
    title: str
    ticks: list[tuple[float, str]]


class DistributionCard(NamedTuple):
    """One input's distribution in words, over a histogram of its runs.

    Attributes:
        doubt: Names another distribution that fits a draft's runs about as well.
        bars: The left edge, the top, the width and the height of each bar.
        line: The corners of the steps that the distribution expects, as SVG's `points`.
    """

    name: str
    distribution: str
    doubt: str
    histogram: Histogram | None
    bars: list[list[float]]
    line: str


@dataclass(frozen=True)
class _Axis:
    """An axis that spans some values. If it has `labels`, the values are places in that list."""

    values: Array
    vertical: bool = False
    logarithmic: bool = False
    labels: Sequence[str] = ()

    def places(self, values: Array) -> Array:
        spanned = self.values
        if self.logarithmic:
            values = np.log(values)
            spanned = np.log(spanned)
        share = (values - spanned.min()) / max(np.ptp(spanned), 1e-300)
        if self.vertical:
            return _MARGIN + (1 - share) * (_SCATTER_HEIGHT - 2 * _MARGIN)
        return _MARGIN + share * (_WIDTH - 2 * _MARGIN)

    def ticks(self) -> list[tuple[float, str]]:
        values = self._tick_values()
        if self.labels:
            texts = [self.labels[int(value)][:_LONGEST_TICK] for value in values]
        else:
            texts = _typeset_alike(values.tolist())
        is_crowded = not self.vertical and len("".join(texts)) > 20
        ticks = list(zip(self.places(values).round(1).tolist(), texts, strict=True))
        return ticks[::2] if is_crowded else ticks

    def _tick_values(self) -> Array:
        low = self.values.min()
        high = self.values.max()
        if self.labels or low == high:
            values = np.unique(self.values.round() if self.labels else self.values)
        elif self.logarithmic:
            values = 10.0 ** np.arange(np.ceil(np.log10(low)), np.floor(np.log10(high)) + 1)
        else:
            values = _round_numbers(low, high)
        return values[:: stride(len(values), _MOST_TICKS)]


def _round_numbers(low: float, high: float) -> Array:
    """List a few even steps between two numbers, of 1, 2 or 5 times a power of ten.

    >>> _round_numbers(-0.3, 7.2).tolist(), _round_numbers(795, 1204).tolist()
    ([0.0, 2.0, 4.0, 6.0], [800.0, 900.0, 1000.0, 1100.0, 1200.0])
    """
    least = (high - low) / (_MOST_TICKS + 1)
    steps = np.array([1, 2, 5, 10, 20]) * 10 ** np.floor(np.log10(least))
    step = steps[steps >= least][0]
    return step * np.array(range(math.ceil(low / step), math.floor(high / step) + 1), dtype=float)


def _typeset_alike(values: list[float]) -> list[str]:
    """Write the numbers of an axis, with no powers of ten beside long plain numbers.

    >>> _typeset_alike([999998.0, 1e6]), _typeset_alike([0.0, 2e7])
    (['999998', '1000000'], ['0', '2×10⁷'])
    """
    if any(abs(value) >= 1e5 and typeset(value).isascii() for value in values):
        return [f"{value:.12g}" for value in values]
    return [typeset(value) for value in values]


def scatter_plots(result: ResultRecord) -> dict[str, ScatterPlots]:
    """Plot each output that has curves, or that varies in the runs which the result keeps."""
    varying = [name for name, values in result.glimpse.outputs.items() if len(set(values)) > 1]
    outputs = dict.fromkeys([*varying, *(effect.output for effect in result.effects)])
    return {output: _plots_of(result, output) for output in outputs}


def _plots_of(result: ResultRecord, output: str) -> ScatterPlots:
    curves = curves_of(result, output)
    y = np.array(result.glimpse.outputs.get(output, []))
    heights = np.concatenate(
        [y, *(piece[1:].ravel() for curve in curves for piece in curve.pieces)]
    )
    vertical = _Axis(heights[np.isfinite(heights)], vertical=True)
    check = None
    if len(y):
        predicted = np.array(result.glimpse.predicted[output], dtype=np.float64)
        diagonal = np.array([[y.min(), y.max()]] * 2 + [[np.nan, np.nan]] * 2)
        perfect = Curve("The surrogate's prediction", "", np.array([predicted, y]), [diagonal])
        check = _scatter(perfect, vertical)
    effects = [_scatter(curve, vertical) for curve in curves]
    return ScatterPlots(effects, check, label_with_unit(result, output), vertical.ticks())


def _scatter(curve: Curve, vertical: _Axis) -> Scatter:
    x = np.concatenate([curve.runs[0], *(piece[0] for piece in curve.pieces)])
    horizontal = _Axis(x[np.isfinite(x)], logarithmic=curve.logarithmic, labels=curve.labels)

    def points(across: Array, up: Array) -> list[str]:
        places = np.column_stack([horizontal.places(across), vertical.places(up)])
        return [f"{left:.1f},{top:.1f}" for left, top in places if np.isfinite(left + top)]

    def path(stretches: list[list[str]]) -> str:
        return "".join(f"M{' '.join(stretch)}" for stretch in stretches if stretch)

    dots = "".join(f"M{point}h0" for point in points(*curve.runs))
    line = path([points(x, mean) for x, mean, _, _ in curve.pieces])
    band = path([points(x, lower) + points(x, upper)[::-1] for x, _, lower, upper in curve.pieces])
    return Scatter(curve.name, curve.trend, dots, line, band, horizontal.ticks())


def _rival_in_words(rival: Mapping[str, Any], drafted: Mapping[str, Any]) -> str:
    family, drafted_family = (spec.get("name", spec["dist"]) for spec in (rival, drafted))
    if family == drafted_family:
        return "other parameters fit about as well"
    return f"{family} fits about as well"


def distribution_cards(result: ResultRecord) -> list[DistributionCard]:
    inputs = stored_inputs(result)
    rivals = inputs.get("draft", {}).get("rivals", {})
    cards = []
    for name, spec in inputs.get("inputs", {}).items():
        words = distribution_in_words(spec, unit_of(result, name))
        rival = rivals.get(name)
        doubt = _rival_in_words(rival, spec) if rival else ""
        histogram = result.histograms.get(name)
        bars, line = _bars_and_line(histogram) if histogram else ([], "")
        cards.append(DistributionCard(label_of(result, name), words, doubt, histogram, bars, line))
    return cards


def _bars_and_line(histogram: Histogram) -> tuple[list[list[float]], str]:
    width = _WIDTH / max(1, len(histogram.counts))
    per_run = (_HISTOGRAM_HEIGHT - 2) / max(1, *histogram.counts, *histogram.expected)
    bars = [
        [bar * width, _HISTOGRAM_HEIGHT - count * per_run, 0.92 * width, count * per_run]
        for bar, count in enumerate(histogram.counts)
    ]
    corners = [
        f"{edge * width:.1f},{_HISTOGRAM_HEIGHT - count * per_run:.1f}"
        for bar, count in enumerate(histogram.expected)
        for edge in (bar, bar + 1)
    ]
    return np.round(bars, 1).tolist(), " ".join(corners)
