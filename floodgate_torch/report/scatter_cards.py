"""Small scatter plots for the report: main effects, and predictions against the truth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.record import ResultRecord

_WIDTH, _HEIGHT, _MARGIN = 200, 140, 4


@dataclass(frozen=True)
class ScatterCard:
    """One plot.

    Attributes:
        dots, line: As SVG's `d` and `points`.
        left, right: The ends of the horizontal axis, as text.
    """

    title: str
    dots: str
    line: str
    left: str
    right: str


@dataclass(frozen=True)
class Scatters:
    """One output's plots, which share the vertical axis from `bottom` to `top`."""

    effects: list[ScatterCard]
    check: ScatterCard
    bottom: str
    top: str


def scatters(result: ResultRecord, output: str) -> Scatters | None:
    glimpse = result.glimpse
    y = np.array(glimpse.outputs.get(output, ()), dtype=np.float64)
    if not len(y) or not np.ptp(y):
        return None
    effects, laws = [], result.provenance.get("law", {}).get("inputs", {})
    for name, curve in glimpse.curves.get(output, {}).items():
        x, law = np.array(glimpse.inputs[name]), laws.get(name, {})
        logarithmic = law.get("dist") in ("loguniform", "lognormal") and x.max() > 20 * x.min() > 0
        ends = (
            _ends(x)
            if "labels" not in law
            else [law["labels"][int(at)] for at in (x.min(), x.max())]
        )
        x, grid = (
            np.log(x) if logarithmic else x,
            np.log(curve.x) if logarithmic else np.array(curve.x),
        )
        line = _points(grid, np.array(curve.y, dtype=np.float64), x, y)
        title = f"{name}, log scale" if logarithmic else name
        effects.append(ScatterCard(title, _dots(_points(x, y, x, y)), " ".join(line), *ends))
    predicted, diagonal = np.array(glimpse.predicted[output], dtype=np.float64), np.sort(y)[[0, -1]]
    reach = np.append(predicted[np.isfinite(predicted)], diagonal)
    dots, line = _dots(_points(predicted, y, reach, y)), _points(diagonal, diagonal, reach, y)
    check = ScatterCard("the surrogate's prediction", dots, " ".join(line), *_ends(reach))
    return Scatters(effects, check, *_ends(y))


def _ends(values: Array) -> list[str]:
    """With enough digits to tell them apart."""
    digits = 3 + max(
        0, int(np.log10(max(np.abs(values).max(), 1e-300) / max(np.ptp(values), 1e-300)))
    )
    return [
        f"{float(f'{end:.{digits}g}'):.{max(digits, 6)}g}" for end in (values.min(), values.max())
    ]


def _points(x: Array, y: Array, x_reach: Array, y_reach: Array) -> list[str]:
    def scaled(values: Array, reach: Array, size: int) -> Array:
        share = (values - reach.min()) / max(np.ptp(reach), 1e-300)
        return np.asarray(_MARGIN + share * (size - 2 * _MARGIN))

    known = np.isfinite(x + y)
    across, up = scaled(x[known], x_reach, _WIDTH), _HEIGHT - scaled(y[known], y_reach, _HEIGHT)
    return [f"{a:.1f},{b:.1f}" for a, b in zip(across, up, strict=True)]


def _dots(points: Sequence[str]) -> str:
    return "".join(f"M{point}h0" for point in points)
