"""Fitting copies of a user's own estimator."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.surrogates.estimators import (
    Estimators,
    Presenter,
    first_that_works,
    presenters,
)
from floodgate_torch.surrogates.predictor import Predictor
from floodgate_torch.training.estimator_copies import fitted_parts, fresh_copy
from floodgate_torch.training.learner import Learner, TrainingRuns

#: How an estimator takes its inputs, and the shape in which it takes one output.
Form = tuple[Presenter, tuple[int, ...]]


class EstimatorLearner(Learner):
    """Each fold and each output gets a fresh copy, so the user's own is never fitted."""

    fitted_once_as = "estimator"

    def fit(self, runs: TrainingRuns) -> Predictor:
        estimator = self.recipe.estimator
        x, y = runs.arrays()
        forms = _forms(estimator, runs.runs.inputs)
        new_copy = partial(fresh_copy, estimator, runs.seed)
        if parts := fitted_parts(new_copy()):
            raise Code.STAYS_FITTED.refusal(part=type(parts[0]).__name__)

        def attempt(target: Array, form: Form) -> tuple[Any, Form]:
            fitted = _fitted(new_copy(), x, target, form)
            if np.size(predicted := fitted.predict(form[0](x[:2].copy()))) != 2:
                raise ValueError(f"for 2 rows, predict returned the shape {np.shape(predicted)}")
            return fitted, form

        try:
            fits = [first_that_works(forms, partial(attempt, target)) for target in y.T]
        except FloodgateError as error:
            raise Code.CANNOT_REFIT.refusal(reason=str(error)) from error
        target, form = y[:, 0], fits[0][1]
        if _knows_already(new_copy(), x, target, forms) and not _forgets(new_copy, x, target, form):
            raise Code.STAYS_FITTED.refusal(part=type(estimator).__name__)
        return Estimators(runs.info["estimator"], [(fitted, form[0]) for fitted, form in fits])


def _forms(estimator: Any, inputs: Inputs) -> list[Form]:
    """List the ways to hand runs to an estimator, the likeliest first."""
    tables: list[Presenter] = [*presenters(inputs), np.array]
    # An estimator that was fitted before may ask for its columns as they were spelled then.
    with suppress(AttributeError, FloodgateError):
        tables += presenters(inputs, list(map(str, estimator.feature_names_in_)))
    return [(table, shape) for shape, table in product([(-1,), (-1, 1)], tables)]


def _fitted(estimator: Any, x: Array, y: Array, form: Form) -> Any:
    present, shape = form
    estimator.fit(present(x.copy()), y.reshape(shape).copy())
    return estimator


def _knows_already(estimator: Any, x: Array, y: Array, forms: list[Form]) -> bool:
    """Tell whether a copy predicts the runs better than their mean does, before any fit."""
    for present, _ in forms:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            predicted = np.asarray(estimator.predict(present(x.copy())), float).reshape(len(x), -1)
            if np.mean((predicted - y[:, None]) ** 2, axis=0).min() < y.var():
                return True
    return False


def _forgets(new_copy: Callable[[], Any], x: Array, y: Array, form: Form) -> bool:
    """Tell whether a fit depends on its own runs, and on nothing that an earlier fit left."""

    def predictions(estimator: Any) -> Array:
        return np.asarray(estimator.predict(form[0](x.copy())), float)

    direct = predictions(_fitted(new_copy(), x, y, form))
    misled = _fitted(new_copy(), x, y[::-1], form)
    if np.array_equal(predictions(misled), direct):
        return False
    again = predictions(_fitted(misled, x, y, form))
    return bool(np.abs(again - direct).max() <= 1e-9 * y.std())
