"""Compute the page's small plots, which its template draws as SVG.

There are scatter plots of the main effects and of the predictions, and a histogram for each input.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from floodgate_torch.basics.seeds import Array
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
        dots, line: The runs as SVG's `d`, and the line through them as its `points`.
        ticks: The place and the text of each tick along the horizontal axis.
    """

    title: str
    dots: str
    line: str
    ticks: list[tuple[float, str]]


class ScatterPlots(NamedTuple):
    """One output's plots, which share the vertical axis with its `title` and `ticks`."""

    effects: list[Scatter]
    check: Scatter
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
        # Matplotlib takes a second to import, and only the page needs it.
        from matplotlib.ticker import LogLocator, MaxNLocator

        low = self.values.min()
        high = self.values.max()
        if self.labels or low == high:
            values = np.unique(self.values)
        else:
            linear = MaxNLocator(_MOST_TICKS + 1, steps=[1, 2, 5, 10])
            locator = LogLocator(numticks=99) if self.logarithmic else linear
            values = np.asarray(locator.tick_values(low, high))
            values = values[(low <= values) & (values <= high)]
        return values[:: stride(len(values), _MOST_TICKS)]


def _typeset_alike(values: list[float]) -> list[str]:
    """Write the numbers of an axis, with no powers of ten beside long plain numbers.

    >>> _typeset_alike([999998.0, 1e6]), _typeset_alike([0.0, 2e7])
    (['999998', '1000000'], ['0', '2×10⁷'])
    """
    if any(abs(value) >= 1e5 and typeset(value).isascii() for value in values):
        return [f"{value:.12g}" for value in values]
    return [typeset(value) for value in values]


def scatter_plots(result: ResultRecord) -> dict[str, ScatterPlots]:
    """Plot each output of which the result keeps some runs, if it varies in them."""
    return {
        output: _plots_of(result, output)
        for output, values in result.glimpse.outputs.items()
        if len(set(values)) > 1
    }


def _plots_of(result: ResultRecord, output: str) -> ScatterPlots:
    glimpse = result.glimpse
    y = np.array(glimpse.outputs[output])
    vertical = _Axis(y, vertical=True)

    def points(horizontal: _Axis, across: Sequence | Array, up: Sequence | Array) -> list[str]:
        # A value of None becomes NaN, and its point is left out.
        across, up = np.array([across, up], dtype=np.float64)
        places = np.column_stack([horizontal.places(across), vertical.places(up)])
        return [f"{left:.1f},{top:.1f}" for left, top in places if np.isfinite(left + top)]

    def scatter(title: str, horizontal: _Axis, x: Array, line: list[str]) -> Scatter:
        dots = "".join(f"M{point}h0" for point in points(horizontal, x, y))
        return Scatter(title, dots, " ".join(line), horizontal.ticks())

    effects = []
    for effect in result.effects:
        name = effect.input
        if effect.output != output or name not in glimpse.inputs:
            continue
        axis = _input_axis(result, name)
        title = label_with_unit(result, name) + (", log scale" if axis.logarithmic else "")
        effects.append(scatter(title, axis, axis.values, points(axis, effect.x, effect.mean)))

    predicted = np.array(glimpse.predicted[output], dtype=np.float64)
    diagonal = [y.min(), y.max()]
    axis = _Axis(np.append(predicted[np.isfinite(predicted)], diagonal))
    check = scatter("The surrogate's prediction", axis, predicted, points(axis, diagonal, diagonal))
    return ScatterPlots(effects, check, label_with_unit(result, output), vertical.ticks())


def _input_axis(result: ResultRecord, name: str) -> _Axis:
    x = np.array(result.glimpse.inputs[name])
    spec = stored_inputs(result).get("inputs", {}).get(name, {})
    is_skewed = spec.get("dist") in ("loguniform", "lognormal") and x.max() > 20 * x.min() > 0
    return _Axis(x, logarithmic=is_skewed, labels=list(map(str, spec.get("labels", ()))))


def distribution_cards(result: ResultRecord) -> list[DistributionCard]:
    inputs = stored_inputs(result)
    rivals = inputs.get("draft", {}).get("rivals", {})
    cards = []
    for name, spec in inputs.get("inputs", {}).items():
        words = distribution_in_words(spec, unit_of(result, name))
        rival = rivals.get(name)
        doubt = f"{rival.get('name', rival['dist'])} fits about as well" if rival else ""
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
