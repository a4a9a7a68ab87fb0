"""From a simulator's own units to numbers of order one, and back.

The constants stay in float64 and are subtracted before anything is cast, so that 1e9 +- 1 or
1e-12 survives a float32 network. They are not buffers, which `.float()` would round.
"""

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.surrogates.output_transform import plan_bends

#: Each input has three views: itself, and two signed logarithms that magnify its ends.
VIEWS = 3


class Scaling(Settings):
    """The constants. Those for inputs are (views, inputs), and those for outputs (outputs,).

    A view is t = (x - origin) / unit, through sign(t) log(1 + |t|) for the last two, and then
    standardised by `mean` and `sd`. `start` is the mix of views that training begins with.
    `output_rate` and `output_reach` are those of `OutputTransform`. `used` lists the inputs that
    the network takes, if it does not take all.
    """

    origin: list[list[float]] = Field(min_length=VIEWS, max_length=VIEWS)
    unit: list[list[float]]
    mean: list[list[float]]
    sd: list[list[float]]
    start: list[list[float]]
    output_mean: list[float]
    output_sd: list[float]
    output_rate: list[float]
    output_reach: list[float]
    used: list[int] | None = Field(default=None, min_length=1)


def spread(values: Array) -> Array:
    """Each column's standard deviation, safe from overflow; 1 for a constant column."""
    centred = values - values[0]
    largest = np.abs(centred).max(axis=0)
    varies = largest > 0
    largest = np.where(varies, largest, 1)
    return np.where(varies, (centred / largest).std(axis=0) * largest, 1.0)


def fit_scaling(inputs: Inputs, x: Array, y: Array, warp: bool) -> Scaling:
    """Choose the constants from a sample of the training runs."""
    q = dict(zip(_PERCENTS, np.percentile(x, _PERCENTS, axis=0), strict=True))
    low, high = np.array([law.support for law in inputs.marginals]).T
    low = np.where(np.isinf(low) & (q[0] > 0) & (q[96] > 100 * q[4]), 0.0, low)
    sd, half = spread(x), (q[75] - q[25]) / 2
    # At a bound the logarithm starts there; with none, it tames the tails about the median.
    origin = np.stack([q[50], *(np.where(np.isfinite(end), end, q[50]) for end in (low, high))])
    lower = np.where(np.isfinite(low), (q[4] - low) / 2, half)
    upper = np.where(np.isfinite(high), (high - q[96]) / 2, 4 * half)
    unit = np.stack([sd, lower, upper])
    unit = np.where(unit > 0, np.maximum(unit, 1e-30 * sd), sd)
    views = (x - origin[:, None]) / unit[:, None]
    views[1:] = np.sign(views[1:]) * np.log1p(np.abs(views[1:]))
    mean, deviation = views.mean(axis=1), np.stack([spread(view) for view in views])
    width = np.where(q[99] > q[1], q[99] - q[1], np.inf)
    middle = (q[50] - q[1]) / width
    first = np.select([middle > 0.88, (middle < 0.12) | (half < 0.07 * width)], [2, 1], 0) * warp
    for column, law in enumerate(inputs.marginals):
        if law.labels:  # The position of the label passes through unchanged.
            origin[0, column] = mean[0, column] = first[column] = 0
            unit[0, column] = deviation[0, column] = 1
    centre, scale = y[0] + (y - y[0]).mean(axis=0), spread(y)
    rate, reach = plan_bends((y - centre) / scale * warp)
    return Scaling(
        origin=origin.tolist(),
        unit=unit.tolist(),
        mean=mean.tolist(),
        sd=deviation.tolist(),
        start=np.eye(VIEWS)[:, first].tolist(),
        output_mean=centre.tolist(),
        output_sd=scale.tolist(),
        output_rate=rate,
        output_reach=reach,
    )


_PERCENTS = (0, 1, 4, 25, 50, 75, 96, 99)


class Scaler:
    """Applies a `Scaling` on one device."""

    def __init__(self, scaling: Scaling, device: torch.device) -> None:
        def constant(values: object) -> Tensor:
            return torch.tensor(values, dtype=torch.float64, device=device)

        self.origin, self.inverse = constant(scaling.origin), 1 / constant(scaling.unit)
        self.gain = (1 / constant(scaling.sd)).float()
        self.offset = (-constant(scaling.mean) / constant(scaling.sd)).float()
        self.output_mean = constant(scaling.output_mean)
        self.output_sd = constant(scaling.output_sd)

    def views(self, x: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """Float32 views, (views, columns, n), of float64 values, (columns, n)."""
        views = torch.empty((VIEWS, *x.shape), dtype=torch.float32, device=x.device)
        for view in range(VIEWS):
            shifted = x - self.origin[view, columns, None]
            views[view] = shifted.mul_(self.inverse[view, columns, None])
        views.clamp_(-1e37, 1e37)
        # log(1 + t) is several times faster than log1p, and as good for a feature.
        views[1:] = views[1:].abs().add(1).log().copysign(views[1:])
        return torch.addcmul(self.offset[:, columns, None], views, self.gain[:, columns, None])

    def scale_outputs(self, y: Tensor) -> Tensor:
        return ((y - self.output_mean) / self.output_sd).float()

    def unscale_outputs(self, scaled: Tensor) -> Tensor:
        return torch.addcmul(self.output_mean, scaled.double(), self.output_sd)
