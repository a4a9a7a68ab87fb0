"""Fitting copies of a user's own estimator."""

import copy
import sys
from functools import partial
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.surrogates.estimators import (
    Estimators,
    Presenter,
    first_that_works,
    presenters,
)
from floodgate_torch.surrogates.predictor import Predictor
from floodgate_torch.training.learner import Learner, TrainingRuns


class EstimatorLearner(Learner):
    """Each fold and each output gets a fresh copy, so the user's own is never fitted."""

    fitted_once_as = "estimator"

    def fit(self, runs: TrainingRuns) -> Predictor:
        (x, y), estimator = runs.arrays(), self.recipe.estimator

        def attempt(target: Array, form: Presenter) -> tuple[Any, Presenter]:
            fitted = _fresh_copy(estimator, runs.seed)
            fitted.fit(form(x.copy()), target.copy())
            if np.size(predicted := fitted.predict(form(x[:2].copy()))) != 2:
                raise ValueError(f"for 2 rows, predict returned the shape {np.shape(predicted)}")
            return fitted, form

        forms: list[Presenter] = [*presenters(runs.runs.inputs), np.array]
        fitted = [first_that_works(forms, partial(attempt, target)) for target in y.T]
        return Estimators(runs.info["estimator"], fitted)


def _fresh_copy(estimator: Any, seed: int) -> Any:
    """With no memory of an earlier fit, and a seed wherever it has none."""
    if not hasattr(estimator, "get_params") or "sklearn" not in sys.modules:
        return copy.deepcopy(estimator)
    from sklearn.base import clone

    if (fresh := clone(estimator)) is estimator:
        raise ValueError("it is frozen, and so may have seen the runs that are to judge it")
    unseeded = [
        k for k, v in fresh.get_params().items() if k.endswith("random_state") and v is None
    ]
    return fresh.set_params(**dict.fromkeys(unseeded, seed % 2**32)) if unseeded else fresh
