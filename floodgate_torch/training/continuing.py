"""Go on from a stack. Its members were fitted once and for all, so it is corrected instead.

Each fold fits what its earlier model leaves of the outputs, and also fits the outputs afresh. The
earlier model, the corrected one and the fresh one are then weighed on the runs that are new.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.surrogates.families.continued import NestedStack
from floodgate_torch.surrogates.family import Start, TrainingRuns, predictions, spread
from floodgate_torch.surrogates.stack import Mix, Stack
from floodgate_torch.training.stacking import FoldFit, fit_stacks, simplex_weights

_MEMBERS = ("earlier", "correction", "afresh")
#: The weights of those members in the earlier model, in the corrected one, and in the fresh one.
_CANDIDATES = np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]])
#: With fewer new runs than this, the earlier model and the fresh one count equally.
_FEWEST_TO_WEIGH = 5


def continue_stacks(folds: Sequence[TrainingRuns], is_step: Mask) -> Iterator[FoldFit]:
    """Yield each fold's stack in turn, given folds that have a `start`."""
    starts = [runs.start for runs in folds if runs.start]
    afresh = [replace(runs, start=None) for runs in folds]
    remainders = list(map(_remainder, afresh, starts))
    corrections = fit_stacks(remainders, is_step, with_errors=True)
    fresh_fits = fit_stacks(afresh, is_step, with_errors=True)
    for runs, start, correction, fresh in zip(afresh, starts, corrections, fresh_fits, strict=True):
        weights = _weights(runs, start, correction, fresh)
        stacks = (copy.deepcopy(start.stack), correction.stack, fresh.stack)
        used = np.asarray(weights.any(axis=1))
        members = {
            name: ("continued", NestedStack(stack))
            for name, stack, is_used in zip(_MEMBERS, stacks, used, strict=True)
            if is_used
        }
        mix = Mix(weights=weights[used]) if len(members) > 1 else None
        yield FoldFit(Stack(members, mix), correction.steps + fresh.steps, np.empty((0, 0)))


def _remainder(runs: TrainingRuns, start: Start) -> TrainingRuns:
    """Replace the outputs by what the earlier model leaves of them. That fit is not logged."""

    def read(rows: Indices) -> tuple[Array, Array]:
        x, y = runs.reader(rows)
        return x, y - predictions(start.stack, x)

    return replace(runs, reader=read, context=replace(runs.context, log=None))


def _weights(runs: TrainingRuns, start: Start, correction: FoldFit, fresh: FoldFit) -> Array:
    """Weigh the members, (members, outputs), by errors on runs that none of them was given."""
    x, y = runs.stacked_arrays
    is_new = ~start.saw[runs.rows[: len(y)]]
    if is_new.sum() < _FEWEST_TO_WEIGH:
        return np.outer([0.5, 0, 0.5], np.ones(y.shape[1]))
    errors = np.stack([predictions(start.stack, x) - y, correction.errors, fresh.errors], axis=-1)
    errors = errors[is_new] / spread(y)[:, None]
    shares = np.stack([simplex_weights(output) for output in errors.swapaxes(0, 1)])
    return np.asarray((shares @ _CANDIDATES).T)
