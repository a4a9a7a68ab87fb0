"""Gather what a plot of one input's effect shows, for the page and for a figure alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.wording import DIRECTIONS, input_labels, label_with_unit, stored_inputs
from floodgate_torch.results.answers import Effect
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import effects_on

#: The mean for a label is drawn as a level line, which reaches so far to each side.
_LABEL_REACH = 0.3
#: A skewed input gets a logarithmic axis if its values span this factor.
_DECADES = 20


@dataclass(frozen=True)
class Curve:
    """One input's effect on one output.

    Attributes:
        name: The input's label and unit.
        trend: The output's direction in words. It is empty if the runs do not show one.
        runs: The input and the output in some runs, (2, runs).
        pieces: Stretches to draw, each (4, points): the input, the mean, and the band's two ends.
            What is not known is NaN.
        labels: If the input has labels, its values are places in this list.
    """

    name: str
    trend: str
    runs: Array
    pieces: list[Array]
    logarithmic: bool = False
    labels: Sequence[str] = ()


def curves_of(result: ResultRecord, output: str) -> list[Curve]:
    return [_curve(result, effect) for effect in effects_on(result, output)]


def _curve(result: ResultRecord, effect: Effect) -> Curve:
    unknown = [None] * len(effect.x)
    columns = [effect.x, effect.mean, effect.lower or unknown, effect.upper or unknown]
    points = np.array(columns, dtype=np.float64)
    glimpse = result.glimpse
    runs = np.empty((2, 0))
    if effect.input in glimpse.inputs and effect.output in glimpse.outputs:
        runs = np.array([glimpse.inputs[effect.input], glimpse.outputs[effect.output]])

    labels = input_labels(result, effect.input)
    pieces = [points]
    if labels:
        sideways = np.outer([_LABEL_REACH, 0, 0, 0], [-1, 1])
        pieces = [point[:, None] + sideways for point in points.T]
    x = np.append(points[0], runs[0])
    kind = stored_inputs(result).get("inputs", {}).get(effect.input, {}).get("dist")
    logarithmic = kind in ("loguniform", "lognormal") and bool(x.max() > _DECADES * x.min() > 0)
    name = label_with_unit(result, effect.input) + (", log scale" if logarithmic else "")
    return Curve(name, DIRECTIONS[effect.direction], runs, pieces, logarithmic, labels)
