"""The family `estimator`: copies of a user's model with scikit-learn's `fit` and `predict`.

Each fold and each output gets a fresh copy, so the user's model is never fitted. A copy that
remembers an earlier fit may have seen the runs that are to judge it, and is refused.
"""

import copy
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex, without_unit
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.surrogates.devices import first_line
from floodgate_torch.surrogates.family import Predictor, TrainingRuns
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.surrogates.user_models import as_tensor, parts_of

#: Converts (rows, inputs) to the table that an estimator takes.
ToTable = Callable[[Array], Any]


class Convention(NamedTuple):
    """How an estimator takes its inputs, and the shape in which it takes one output."""

    to_table: ToTable
    output_shape: tuple[int, ...]

    def fit(self, estimator: Any, x: Array, y: Array) -> Any:
        estimator.fit(self.to_table(x.copy()), y.reshape(self.output_shape).copy())
        return estimator

    def predict(self, estimator: Any, x: Array) -> Any:
        return estimator.predict(self.to_table(x.copy()))


class Estimators(Predictor):
    """One fitted estimator for each output. From a checkpoint it has only their description."""

    member_name = "estimator"
    fitted_once = True
    thread_safe = False

    def __init__(self, description: str, fits: Sequence[tuple[Any, Convention]] = ()) -> None:
        super().__init__()
        self.description = description
        self.fits = fits

    @classmethod
    def fit(cls, runs: TrainingRuns) -> Self:
        estimator = runs.recipe.estimator
        x, y = runs.arrays()
        conventions = _conventions(estimator, runs.inputs)
        new_copy = partial(_fresh_copy, estimator, runs.seed)
        if parts := parts_of(new_copy(), _is_fitted):
            raise Code.STAYS_FITTED.refusal(part=type(parts[0]).__name__)

        def attempt(output: Array, convention: Convention) -> tuple[Any, Convention]:
            fitted = convention.fit(new_copy(), x, output)
            predicted = convention.predict(fitted, x[:2])
            if np.size(predicted) != 2:
                raise ValueError(f"for 2 rows, predict returned the shape {np.shape(predicted)}")
            return fitted, convention

        try:
            fits = [_first_that_works(conventions, partial(attempt, output)) for output in y.T]
        except FloodgateError as error:
            raise Code.CANNOT_REFIT.refusal(reason=str(error)) from error
        _, convention = fits[0]
        knows_runs = _predicts_unfitted(new_copy(), x, y[:, 0], conventions)
        if knows_runs and not _forgets(new_copy, x, y[:, 0], convention):
            raise Code.STAYS_FITTED.refusal(part=type(estimator).__name__)
        return cls(describe_estimator(estimator), fits)

    def settings(self) -> dict[str, Any]:
        return {"description": self.description}

    def forward(self, x: Tensor) -> Tensor:
        if not self.fits:
            raise Code.ESTIMATOR_NOT_SAVED.refusal(estimator=self.description)
        rows = x.detach().cpu().double().numpy()
        columns = [
            as_tensor(estimator.predict(convention.to_table(rows))).flatten()
            for estimator, convention in self.fits
        ]
        return torch.stack(columns, dim=1).to(x.device).double()


def describe_estimator(estimator: Any) -> str:
    """Describe it on one line, without addresses in memory, which differ from call to call."""
    return re.sub(r" at 0x\w+", "", " ".join(repr(estimator).split()))


def with_remembered_names(model: Any, inputs: Inputs, x: Array) -> Any:
    """Return the model; or if it was fitted to named columns, a function that gives it those.

    The rows `x` serve to try whether it takes labels or their numbers.
    """
    headers = getattr(model, "feature_names_in_", None)
    if headers is None or not len(x):
        return model

    def attempt(to_table: ToTable) -> Callable[[Array], Any]:
        model.predict(to_table(x))
        return lambda rows: model.predict(to_table(rows))

    return _first_that_works(_frame_makers(inputs, headers), attempt)


def _conventions(estimator: Any, inputs: Inputs) -> list[Convention]:
    """List the ways to hand runs to an estimator, the likeliest first."""
    tables: list[ToTable] = [*_frame_makers(inputs, inputs.names), np.array]
    # An estimator that was fitted before may ask for its columns as they were written then.
    with suppress(AttributeError, FloodgateError):
        tables += _frame_makers(inputs, estimator.feature_names_in_)
    return [Convention(table, shape) for shape in [(-1,), (-1, 1)] for table in tables]


def _frame_makers(inputs: Inputs, headers: Iterable[Any]) -> list[ToTable]:
    """List the ways to a frame with these headers: with labels, if any, and with their numbers."""
    index = NameIndex(inputs.names)
    columns = {}
    for header in map(str, headers):
        places = index.find(header) or index.find(without_unit(header))
        if len(places) != 1:
            kind = "input, among those that the estimator was fitted to:"
            raise unknown_name_error(kind, header, inputs.names)
        columns[header] = places[0]
    labels = {
        column: np.array(marginal.labels, object)
        for column, marginal in enumerate(inputs.marginals)
        if marginal.labels
    }
    with_numbers = partial(_frame, columns, {})
    return [partial(_frame, columns, labels), with_numbers] if labels else [with_numbers]


def _frame(columns: dict[str, int], labels: dict[int, Any], x: Array) -> Any:
    import pandas as pd

    return pd.DataFrame(
        {
            header: labels[column][x[:, column].astype(int)] if column in labels else x[:, column]
            for header, column in columns.items()
        }
    )


def _first_that_works(ways: Iterable[Any], attempt: Callable[[Any], Any]) -> Any:
    """Try each way in turn, since estimators do not say what they take."""
    errors: list[Exception] = []
    for way in ways:
        try:
            return attempt(way)
        except Exception as error:
            errors.append(error)
    reasons = dict.fromkeys(f"{type(e).__name__}: {str(e).strip()[:300]}" for e in errors)
    raise FloodgateError("The estimator failed. " + "\n".join(reasons)) from errors[0]


def _fresh_copy(estimator: Any, seed: int) -> Any:
    """Copy an estimator as scikit-learn does, or whole if it does not follow that library."""
    try:
        if not hasattr(estimator, "get_params") or "sklearn" not in sys.modules:
            return copy.deepcopy(estimator)
        from sklearn.base import clone

        fresh = clone(estimator)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise Code.CANNOT_REFIT.refusal(reason=first_line(error)) from error
    # A frozen part is shared with the user's estimator, and must be left as it is.
    if not parts_of(fresh, _is_fitted):
        for part in [fresh, *fresh.get_params().values()]:
            _suit_to_folds(part, seed % 2**32)
    return fresh


def _suit_to_folds(part: Any, seed: int) -> None:
    """Seed an estimator or a splitter that has no seed, and let an encoder meet a new label."""
    from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder

    if not isinstance(part, type) and getattr(part, "random_state", seed) is None:
        part.random_state = seed
    # All the runs of a rare label can fall in one fold, whose model then never sees it.
    if isinstance(part, OneHotEncoder) and part.handle_unknown == "error":
        part.set_params(handle_unknown="ignore")
    if isinstance(part, OrdinalEncoder) and part.handle_unknown == "error":
        part.set_params(handle_unknown="use_encoded_value", unknown_value=-1)


def _is_fitted(part: Any) -> bool:
    """Apply scikit-learn's rule, by which a fit leaves attributes that end in an underscore."""
    if not (hasattr(type(part), "fit") and hasattr(type(part), "get_params")):
        return isinstance(part, Surrogate)
    learned = (value for name, value in vars(part).items() if name[-1] == "_" and name[0] != "_")
    return type(part).__name__ == "FrozenEstimator" or any(value is not None for value in learned)


def _predicts_unfitted(estimator: Any, x: Array, y: Array, conventions: list[Convention]) -> bool:
    """Tell whether a copy predicts the runs better than their mean does, before any fit."""
    # The second half of the conventions differs only in the shape of the output.
    for convention in conventions[: len(conventions) // 2]:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            predicted = np.asarray(convention.predict(estimator, x), float).reshape(len(x), -1)
            if np.mean((predicted - y[:, None]) ** 2, axis=0).min() < y.var():
                return True
    return False


def _forgets(new_copy: Callable[[], Any], x: Array, y: Array, convention: Convention) -> bool:
    """Tell whether a fit depends on its runs, and on nothing that an earlier fit left."""

    def predictions_after(estimator: Any, outputs: Array) -> Array:
        return np.asarray(convention.predict(convention.fit(estimator, x, outputs), x), float)

    direct = predictions_after(new_copy(), y)
    misled = new_copy()
    if np.array_equal(predictions_after(misled, y[::-1]), direct):
        return False
    return bool(np.abs(predictions_after(misled, y) - direct).max() <= 1e-9 * y.std())
