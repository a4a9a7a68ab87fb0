"""Small scatter plots for the report: main effects, and predictions against the truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.captions import caption
from floodgate_torch.report.numbers import printed_alike, round_values
from floodgate_torch.results.record import ResultRecord

_WIDTH, _HEIGHT, _MARGIN, _LONGEST_TICK = 200, 140, 6, 10


@dataclass(frozen=True)
class _Axis:
    """Spans some values, and is so many units of SVG long; a negative length runs upwards."""

    values: Array
    length: int
    logarithmic: bool = False
    labels: Sequence[str] = ()

    def places(self, values: Array) -> Array:
        own, reach = (np.log(v) if self.logarithmic else v for v in (values, self.values))
        share = (own - reach.min()) / max(np.ptp(reach), 1e-300)
        place = _MARGIN + share * (abs(self.length) - 2 * _MARGIN)
        return np.asarray(place if self.length > 0 else -self.length - place)

    def ticks(self) -> list[tuple[float, str]]:
        low, high = self.values.min(), self.values.max()
        if self.labels or low == high:
            values = np.unique(self.values)
            values = values[:: -(-len(values) // 4)]
        else:
            values = round_values(low, high, self.logarithmic)
        texts = [self.labels[int(v)][:_LONGEST_TICK] for v in values] if self.labels else []
        texts = texts or printed_alike(values.tolist())
        ticks = list(zip(self.places(values).round(1).tolist(), texts, strict=True))
        return ticks[:: 2 if self.length > 0 and len("".join(texts)) > 20 else 1]


@dataclass(frozen=True)
class ScatterCard:
    """One plot.

    Attributes:
        dots, line: As SVG's `d` and `points`.
        ticks: The place and the text of each, along the horizontal axis.
    """

    title: str
    dots: str
    line: str
    ticks: list[tuple[float, str]]


@dataclass(frozen=True)
class Scatters:
    """One output's plots, which share the vertical axis with its `title` and `ticks`."""

    effects: list[ScatterCard]
    check: ScatterCard
    title: str
    ticks: list[tuple[float, str]]


def scatters(result: ResultRecord, output: str) -> Scatters | None:
    glimpse = result.glimpse
    y = np.array(glimpse.outputs.get(output, ()), dtype=np.float64)
    if not len(y) or not np.ptp(y):
        return None
    up, specs = _Axis(y, -_HEIGHT), result.provenance.get("law", {}).get("inputs", {})

    def card(title: str, along: _Axis, x: Array, line: tuple[Array, Array]) -> ScatterCard:
        dots = "".join(f"M{point}h0" for point in _points(along.places(x), up.places(y)))
        corners = _points(along.places(line[0]), up.places(line[1]))
        return ScatterCard(title, dots, " ".join(corners), along.ticks())

    effects = []
    for name, curve in glimpse.curves.get(output, {}).items():
        x, spec = np.array(glimpse.inputs[name]), specs.get(name, {})
        logarithmic = spec.get("dist") in ("loguniform", "lognormal") and x.max() > 20 * x.min() > 0
        along = _Axis(x, _WIDTH, logarithmic, [*map(str, spec.get("labels", ()))])
        title = f"{caption(result, name)}, log scale" if logarithmic else caption(result, name)
        effects.append(card(title, along, x, (np.array(curve.x), np.array(curve.y, dtype=float))))
    predicted, diagonal = np.array(glimpse.predicted[output], dtype=np.float64), np.sort(y)[[0, -1]]
    along = _Axis(np.append(predicted[np.isfinite(predicted)], diagonal), _WIDTH)
    check = card("The surrogate's prediction", along, predicted, (diagonal, diagonal))
    return Scatters(effects, check, caption(result, output), up.ticks())


def _points(across: Array, up: Array) -> list[str]:
    known = np.isfinite(across + up)
    return [f"{a:.1f},{b:.1f}" for a, b in zip(across[known], up[known], strict=True)]
