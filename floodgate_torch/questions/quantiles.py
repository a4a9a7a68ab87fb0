"""Quantiles, from intervals for the distribution function on a grid of values."""

import math

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.inference.corrected_means import MeanSums, probability, with_failures
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.selection import Selection
from floodgate_torch.results.record import QUANTILES
from floodgate_torch.runs.points import Points

#: Around each quantile, the distribution function is bounded at so many values; and at no more
#: than so many over all outputs.
_GRID, _WHOLE_GRID = (6, 40, 1000), 2**16
#: In standard errors of the runs' own quantile: how far those values reach.
_REACH = 5


def quantiles(
    below: MeanSums, grid: Array, settings: AnalysisSettings, largest_error: Array, failed: float
) -> list[Array]:
    """The five numbers of each of the `QUANTILES`, (5, outputs).

    The intervals for P(y <= q) allow for the blind spot already. A smooth simulator's quantile is
    also within twice the largest error of the surrogate's quantile.

    Args:
        below: The sums of the events y <= q, for each q of the `grid`, (outputs, values).
        failed: A bound on the share of the runs that fail.
    """
    chances = probability(below, settings.alpha, failed)
    answers = []
    for level in QUANTILES:
        estimate, *ends = _inverted(chances, grid, level)
        smooth = np.stack(ends)
        if below.points is not None:
            near = _of_surrogate(below, below.points, grid, level, settings.alpha, failed)
            lower = np.fmax(ends[0], near[0] - 2 * largest_error)
            upper = np.fmin(ends[1], near[1] + 2 * largest_error)
            smooth = np.where(lower <= upper, [lower, upper], smooth)
        safe = ends if settings.allows_for_unseen else smooth
        answers.append(np.stack([estimate.clip(*smooth), *safe, *smooth]))
    return answers


def _of_surrogate(
    below: MeanSums, points: Array, grid: Array, level: float, alpha: float, failed: float
) -> Array:
    """The ends of the surrogate's own quantile, (2, outputs)."""
    margin = sum(below.surrogate_margins(alpha))
    chances = points.mean(axis=0) + np.array([0, -1, 1])[:, None, None] * margin
    return _inverted(with_failures(chances, failed), grid, level)[1:]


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


def quantile_grid(integrand: Integrand, selection: Selection, outputs: Indices) -> Array:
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
