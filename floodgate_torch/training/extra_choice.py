"""Deciding, from a fold's training runs alone, which extra runs its model may learn from.

Where no real run lies, no interval can correct what extra runs claim. So a fold first fits its own
runs, and adds only the extra runs that this fit bears out. It keeps the new fit only if that
predicts its own runs better. A better fit may bear out more of them, so this is done twice.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.surrogates.scaling import spread
from floodgate_torch.surrogates.stack import Stack
from floodgate_torch.training.extra_runs import ExtraRuns
from floodgate_torch.training.learner import MOST_STACKED_ROWS, TrainingRuns
from floodgate_torch.training.recipe import Recipe
from floodgate_torch.training.stacking import FoldFit, fitted_stacks

#: Extra runs must cut the typical output's squared error to the first of these shares, and may
#: raise few outputs' past the second. Errors on few runs are noisy, so a near tie is no gain.
_GAIN, _HARM = 0.7, 1.5
#: Errors below this share of the variance no longer show in an interval.
_NEGLIGIBLE = 1e-6
#: A source's usual differences from the study reach to so many times their median size.
_USUAL_REACH = 4.5
_ROUNDS = 2
_TRIMMINGS = 5
_RUNS_FOR_A_SLOPE = 10


def stacks_with_extra_runs(
    recipe: Recipe, folds: Sequence[TrainingRuns], extra: ExtraRuns
) -> list[FoldFit]:
    """Give each fold's better stack: that with extra runs, or that without."""
    unlogged = [replace(fold, context=replace(fold.context, log=None)) for fold in folds]
    alone = list(fitted_stacks(recipe, unlogged, with_errors=True))
    units = [spread(fold.arrays(MOST_STACKED_ROWS)[1]) for fold in folds]
    best = dict(enumerate(alone))
    tried = {at: np.zeros(len(extra.x), dtype=bool) for at in best}
    for _ in range(_ROUNDS):
        enlarged = {}
        for at, fold in enumerate(folds):
            kept = _borne_out(extra, best[at].stack, alone[at].errors, units[at])
            if (kept & ~tried[at]).any():
                tried[at] |= kept
                enlarged[at] = extra.beside(fold, kept)
        fits = fitted_stacks(recipe, list(enlarged.values()), with_errors=True)
        for at, fit in zip(enlarged, fits, strict=True):
            if _is_better(fit.errors / units[at], alone[at].errors / units[at]):
                best[at] = fit
    return list(best.values())


def _is_better(errors: Array, rival: Array) -> bool:
    """Compare two sets of standardised errors, (runs, outputs)."""
    new, old = (np.mean(each**2, axis=0) + _NEGLIGIBLE for each in (errors, rival))
    gains = np.log(new / old).mean() < np.log(_GAIN)
    return bool(gains and np.quantile(new / old, 0.9, method="higher") < _HARM)


@torch.no_grad()
def _borne_out(extra: ExtraRuns, stack: Stack, own_errors: Array, unit: Array) -> Mask:
    """Tell which extra runs agree with a stack's predictions, in every output.

    A run may depart from them by as much as a fit to the real runs alone has erred, or as its
    source usually does. But intervals allow for no more than a standard deviation, the `unit`.
    """
    pieces = torch.from_numpy(extra.x).split(8192)
    predicted = torch.cat([stack(piece) for piece in pieces]).numpy()
    kept = np.isfinite(predicted).all(axis=1)
    for rows in [kept & (extra.source == source) for source in np.unique(extra.source[kept])]:
        for output, worst in enumerate(np.abs(own_errors).max(axis=0)):
            departures = _departures(extra.x[rows], extra.y[rows, output], predicted[rows, output])
            usual = max(_USUAL_REACH * np.median(departures), _NEGLIGIBLE**0.5 * unit[output])
            kept[rows] &= departures <= min(max(worst, usual), unit[output])
    return np.asarray(kept)


def _departures(x: Array, y: Array, predicted: Array) -> Array:
    """Measure how far one source's values lie from the predictions, apart from a linear trend."""
    features = np.column_stack([predicted, x])
    features = (features - features.mean(axis=0)) / spread(features)
    features = np.column_stack([np.ones(len(y)), features[:, : len(y) // _RUNS_FOR_A_SLOPE]])
    differences = y - predicted
    distances = np.abs(differences - np.median(differences))
    for _ in range(_TRIMMINGS):
        # The trend is fitted to the nearer runs only, so that a jump cannot pull it.
        nearer = distances <= np.quantile(distances, 0.75)
        trend = features @ np.linalg.lstsq(features[nearer], differences[nearer], rcond=None)[0]
        distances = np.abs(differences - trend)
    return np.asarray(distances)
