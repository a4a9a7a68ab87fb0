"""Each output's mean, standard deviation and quantiles; for an event, its probability."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.analysis.mean_pass import Sample
from floodgate_torch.analysis.selection import Selection
from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.engine.anchors import Anchors
from floodgate_torch.engine.corrected_means import MeanSums, corrected_mean
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.engine.margins import doubt_beyond_the_runs, least_doubt
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.results.record import QUANTILES
from floodgate_torch.runs.points import Points

#: The terms: 1, z and its square; what the last two gain beyond the range of the runs; a high
#: power of the error, whose sum bounds the largest; and whether the value is other than 0 or 1.
_ONE, _Z, _SQUARE, _Z_BEYOND, _SQUARE_BEYOND, _ERROR, _NOT_BINARY, _TERMS = range(8)
_POWER = 8
#: The fresh points, and the values of outputs that they may come to.
_POINTS, _MOST_VALUES = (2**14, 2**22), 2**25
#: Around each quantile, the distribution function is bounded at so many values; and at no more
#: than so many over all outputs.
_GRID, _WHOLE_GRID = (6, 40, 1000), 2**16
#: In standard errors of the runs' own quantile: how far those values reach.
_REACH = 5


class Summaries:
    """Of single runs, even if they were repeated.

    Args:
        outputs: Their places among those that are analysed.
        anchors: Those of the indices, if their method has any. As many points are used here.
        with_quantiles: Whether those are wanted.
    """

    sets: Sequence[Sequence[int]] = ()
    of_single_runs = True

    def __init__(
        self,
        integrand: Integrand,
        selection: Selection,
        outputs: Sequence[int],
        anchors: Anchors | None,
        with_quantiles: bool = True,
    ) -> None:
        device, self.outputs = integrand.redraws.device, np.asarray(outputs)
        self.index = torch.as_tensor(self.outputs, device=device)
        self.centre, self.scale = integrand.centre[self.index], integrand.scale[self.index]
        self.range = torch.as_tensor(
            selection.standardised_range()[:, outputs, None], device=device
        )
        self.events, self.constant = selection.events[outputs], selection.constant[outputs]
        self.shape, self.cost = (len(outputs), _TERMS), _TERMS * len(selection.names)
        points = anchors.points if anchors else 0
        self.least_doubt = least_doubt(anchors)[self.outputs, 0] if anchors else 0.0
        self.points = min(
            int(np.clip(points, *_POINTS)), max(512, _MOST_VALUES // len(selection.names))
        )
        self.grid = np.empty((len(outputs), 0))
        if with_quantiles:
            self.grid = _grid(integrand, selection, self.outputs)
        self.limits, self.bins = torch.as_tensor(self.grid, device=device), self.grid.shape[1]

    def terms(self, sample: Sample) -> tuple[Tensor, Tensor | None]:
        values = sample.values.index_select(1, self.index)
        # Each is made in its place, since a map's are large. Fresh points need only the first.
        planes = values.new_empty(_TERMS if len(values) > 1 else _ERROR, *values.shape)
        one, z, square, beyond, square_beyond, *of_runs = planes
        one.fill_(1)
        torch.sub(values, self.centre, out=z).div_(self.scale)
        torch.clamp(z, *self.range, out=beyond)
        torch.addcmul(torch.mul(z, z, out=square), beyond, beyond, value=-1, out=square_beyond)
        beyond.sub_(z).abs_()
        if of_runs:
            torch.sub(z, z[-1], out=of_runs[0]).clamp_(-1e3, 1e3).square_().square_().square_()
            of_runs[1].copy_((values != 0) & (values != 1))
        terms = planes.movedim(0, 2)
        if not self.bins:
            return terms, None
        return terms, torch.stack([torch.searchsorted(self.limits, own) for own in values])

    def are_events(self, sums: MeanSums) -> Mask:
        """Those that were derived as such, and columns of zeros and ones."""
        return np.asarray(self.events | ((sums.mean_y[:, _NOT_BINARY] == 0) & ~self.constant))

    def share_of_runs(self, sums: MeanSums) -> Array:
        """That have each event."""
        return np.asarray(
            sums.mean_y[:, _Z] * self.scale[:, 0].cpu().numpy() + self.centre[:, 0].cpu().numpy()
        )

    def answers(self, sums: MeanSums, settings: AnalysisSettings) -> Array:
        """Estimate, lower and upper end of the mean, the sd and the quantiles, (3, outputs, 5)."""
        centre, scale = (own[:, 0].cpu().numpy() for own in (self.centre, self.scale))
        events, cautious = self.are_events(sums), settings.margins == "cautious"
        largest = sums.y[..., _ERROR].sum(axis=0) ** (1 / _POWER)
        beyond = (
            np.zeros((len(centre), _TERMS)) if sums.points is None else sums.points.mean(axis=0)
        )
        beyond = beyond.T * doubt_beyond_the_runs(largest, cautious, self.least_doubt)
        # An event stays in its own units, in which one run counts for 1.
        unit, shift = np.where(events, scale, 1), np.where(events, centre, 0)
        of_mean = sums.mapped(lambda v: v[..., _Z] * unit + v[..., _ONE] * shift)
        mean = corrected_mean(of_mean, settings.alpha, events, beyond[_Z_BEYOND] * unit)
        squares = sums.mapped(
            lambda v: v[..., _SQUARE] - 2 * mean[0] * v[..., _Z] + mean[0] ** 2 * v[..., _ONE]
        )
        variance = corrected_mean(squares, settings.alpha, doubt=beyond[_SQUARE_BEYOND])
        # The squares are about an estimate of the mean.
        variance += np.array([[0], [-1], [0.25]]) * (np.ptp(mean, axis=0) / 2) ** 2
        chance, sd = mean.clip(0, 1), scale * np.sqrt(variance.clip(0))
        spreads = np.sqrt(chance * (1 - chance))
        widest = np.where((chance[1] < 0.5) & (chance[2] > 0.5), 0.5, spreads.max(axis=0))
        of_events = np.stack([spreads[0], spreads.min(axis=0), widest])
        found = [np.where(events, chance, centre + scale * mean), np.where(events, of_events, sd)]
        if self.bins:
            found += self._quantiles(sums, settings.alpha, np.inf if cautious else scale * largest)
        return np.stack(found, axis=-1)

    def _quantiles(self, sums: MeanSums, alpha: float, largest: Array | float) -> list[Array]:
        """From bounds for P(y <= q). Nor are they far from the surrogate's, if no run is."""
        below = sums.mapped(lambda v: v[..., _TERMS:])
        chances, found = corrected_mean(below, alpha, binary=True), []
        for level in QUANTILES:
            found.append(own := _inverted(chances, self.grid, level))
            if below.points is not None:
                margin = sum(below.surrogate_margins(alpha))
                ends = below.points.mean(axis=0) + np.array([0, -1, 1])[:, None, None] * margin
                _, lower, upper = _inverted(ends, self.grid, level)
                lower, upper = (
                    np.fmax(own[1], lower - 2 * largest),
                    np.fmin(own[2], upper + 2 * largest),
                )
                own[1:] = np.where(lower <= upper, [lower, upper], own[1:])
            own[0] = own[0].clip(own[1], own[2])
        return found


def _inverted(chances: Array, grid: Array, level: float) -> Array:
    """A quantile, (3, outputs), from the estimate and the ends of P(y <= q) at each q of a grid."""
    rows, open_grid = np.arange(len(grid)), np.pad(grid, ((0, 0), (1, 1)), constant_values=np.inf)
    open_grid[:, 0] = -np.inf
    surely_below = np.logical_and.accumulate(chances[2] < level, axis=1).sum(axis=1)
    surely_above = np.logical_and.accumulate(chances[1, :, ::-1] >= level, axis=1).sum(axis=1)
    rising = np.sort(chances[0], axis=1)
    at = np.clip((rising < level).sum(axis=1), 1, grid.shape[1] - 1)
    step = np.maximum(rising[rows, at] - rising[rows, at - 1], 1e-300)
    back = np.clip(rising[rows, at] - level, 0, step) / step
    estimate = grid[rows, at] - back * (grid[rows, at] - grid[rows, at - 1])
    return np.stack([estimate, open_grid[rows, surely_below], open_grid[rows, -1 - surely_above]])


def _grid(integrand: Integrand, selection: Selection, outputs: Indices) -> Array:
    """Values near each quantile of the runs and of the surrogate, (outputs, values)."""
    runs, y = selection.runs, selection.sample[:, outputs]
    if isinstance(runs, Points):
        y = runs.repeats(selection.drawn.positions, selection.outputs)[1][:, outputs]
    sampled = min(selection.draws, len(y))
    wanted = _GRID[1] * math.sqrt(selection.draws / sampled)
    count = int(np.clip(min(wanted, _WHOLE_GRID / len(outputs)), _GRID[0], _GRID[2]))

    def near_quantiles(values: Array, draws: float) -> Array:
        levels = np.array(QUANTILES)[:, None]
        reach = _REACH * np.sqrt(levels * (1 - levels) / draws) + 2 / draws
        levels = np.clip(levels + reach * np.linspace(-1, 1, count), 0, 1)
        # Right at a run's own value, the least error would put it on the wrong side.
        return np.asarray(np.quantile(values, levels.ravel(), axis=0, method="midpoint"))

    low = np.minimum(selection.lowest[outputs], y.min(axis=0))
    high = np.maximum(selection.highest[outputs], y.max(axis=0))
    # Far ones too, in case the runs are much less even than independent ones.
    far = np.quantile(y, np.linspace(0.01, 0.99, count // 2), axis=0)
    parts = [near_quantiles(y, sampled), far, np.nextafter(low, -np.inf), high]
    if not selection.lacks_law:
        f = integrand.fresh_values(min(4096, 2**22 // len(outputs)), outputs).T
        parts += [near_quantiles(f, len(f)), f.min(axis=0), f.max(axis=0)]
    return np.ascontiguousarray(np.sort(np.vstack(parts), axis=0).T)
