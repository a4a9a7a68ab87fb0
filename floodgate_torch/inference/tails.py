"""What may happen in the tails, beyond the most extreme runs.

A tail's index is the power of 1 / p by which its quantiles grow, as their tail probability p falls.
From 1/2 on there is no variance, and from 1 on no mean.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy import special
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.surrogate_indices import IndexOnSharedPoints
from floodgate_torch.inputs.distributions import SCORES
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.surrogates.evaluators import Evaluator

#: The surrogate is compared with its clipped copy at a number of points between these.
_POINTS = (2**9, 2**14)
#: This is an index of 1/2, less some room for the error of measuring it.
_NO_VARIANCE = 0.47
#: The runs alone overstate the index of a light tail, so it takes this much to convince.
_NO_VARIANCE_IN_RUNS = 0.8
#: An effect counts if it is so many times the surrogate's typical error.
_CLEAR_EFFECT = 10


@dataclass(frozen=True)
class _Clipped:
    """A surrogate whose inputs are first moved into a range."""

    evaluator: Evaluator
    low: Tensor
    high: Tensor

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        return self.evaluator(x.clamp(self.low, self.high), map(self._clipped, redraws), targets)

    def _clipped(self, redrawn: Redrawn) -> Redrawn:
        low = self.low[redrawn.columns, None, None]
        high = self.high[redrawn.columns, None, None]
        return replace(redrawn, values=redrawn.values.clamp(low, high))


def extrapolated_part(engine: Engine, mean_f: Array, affordable: int) -> Array | None:
    """Find how far the surrogate's indices move when the inputs are clipped to the runs' range.

    Returns:
        The size of each change, (outputs, sets); None if every input has its own finite range.
    """
    inputs = engine.selection.inputs
    bounded = np.array([marginal.bounded for marginal in inputs.marginals])
    # Another distribution may end where runs are scarce, or a little past them.
    bounded[engine.selection.worth.weights.columns] = False
    if bounded.all():
        return None
    limits = np.where(bounded, [[-np.inf], [np.inf]], engine.selection.input_range)
    low, high = torch.as_tensor(limits, device=engine.integrand.device)
    points = 2 ** int(np.log2(np.clip(affordable // 16, *_POINTS)))
    index = IndexOnSharedPoints(engine, mean_f, points)
    change = index(inputs) - index(inputs, partial(_Clipped, low=low, high=high))
    return np.asarray(np.minimum(np.abs(change), 1))


def tail_indices(values: Array) -> Array:
    """Find Hill's (1975) estimate for the lower and the upper tail of each column, (2, columns)."""
    count = min(max(5, round(len(values) ** 0.5)), len(values) - 1)
    deviations = np.sort(values - np.median(values, axis=0), axis=0)
    extremes = np.abs(np.stack([deviations[: count + 1], deviations[::-1][: count + 1]]))
    # Where nearly all values are alike, the few others make an endless tail.
    logarithms = np.log(np.maximum(extremes, np.finfo(float).tiny))
    return np.asarray(logarithms[:, :-1].mean(axis=1) - logarithms[:, -1])


def lacks_variance(engine: Engine) -> Mask:
    """Mark the outputs that follow an input with no variance into its tail, (outputs,)."""
    selection = engine.selection
    tails = [
        (column, side)
        for column, marginal in enumerate(selection.inputs.marginals)
        for side in (-1, 1)
        if marginal.long_tailed and _index_of_input(marginal, side) >= _NO_VARIANCE
    ]
    if not tails:
        return np.zeros(len(selection.output_names), dtype=bool)
    lacking = tail_indices(selection.output_sample).max(axis=0) >= _NO_VARIANCE_IN_RUNS
    for column, side in tails:
        lacking |= _follows_tail(engine, column, side)
    return np.asarray(lacking & ~selection.events & ~selection.constant)


def _index_of_input(marginal: Marginal, side: int) -> float:
    median, near, far = np.interp([0, 6 * side, 7 * side], SCORES, marginal.table)
    growth = abs(far - median) / max(abs(near - median), np.finfo(float).tiny)
    return float(np.log(max(growth, 1)) / np.log(special.ndtr(-6) / special.ndtr(-7)))


def _follows_tail(engine: Engine, column: int, side: int) -> Mask:
    """Apply Pickands' (1975) estimate to the surrogate, at three quantiles that the runs reach."""
    selection = engine.selection
    marginal = selection.inputs.marginals[column]
    last = marginal.cdf(selection.input_range[max(side, 0), column : column + 1])[0]
    outermost = np.clip(min(last, 1 - last), 1 / selection.run_count, 0.05)
    probabilities = outermost * np.array([16, 4, 1])
    levels = marginal.quantile(probabilities if side < 0 else 1 - probabilities)
    values = predictions_along(engine, selection.probe_inputs, column, levels)
    inner, outer = np.abs(np.diff(values, axis=0)).mean(axis=1)
    return np.asarray((outer >= inner * 4**_NO_VARIANCE) & (outer > clear_effect(engine)))


def predictions_along(engine: Engine, runs: Array, column: int, levels: Array) -> Array:
    """Set one input of some runs to each level, and predict them, (levels, runs, outputs)."""
    x = np.tile(runs, (len(levels), 1))
    x[:, column] = levels.repeat(len(runs))
    return engine.integrand.predict(x).reshape(len(levels), len(runs), -1)


def clear_effect(engine: Engine) -> Array:
    """Give the least move of each output that stands out from the surrogate's errors."""
    error = np.median(np.abs(engine.predicted - engine.sample.y), axis=0)
    return np.asarray(_CLEAR_EFFECT * np.maximum(error, 1e-6 * engine.selection.standardisation[1]))
