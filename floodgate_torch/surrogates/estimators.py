"""Estimators with scikit-learn's `predict`, given the inputs in the form that they know."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex, without_unit
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.surrogates.evaluators import as_tensor
from floodgate_torch.surrogates.predictor import Predictor

#: From (rows, inputs) to what an estimator takes.
Presenter = Callable[[Array], Any]
_Form = TypeVar("_Form")


def presenters(inputs: Inputs, headers: Sequence[str] | None = None) -> list[Presenter]:
    """To a frame with labels, if there are any; and to a frame with their positions.

    `headers` are the frame's, if an estimator remembers some. They are matched by name.
    """
    index, found = NameIndex(inputs.names), {}
    for header in inputs.names if headers is None else headers:
        if len(places := index.find(header) or index.find(without_unit(header))) != 1:
            raise unknown_name_error(
                "input, among those that the estimator was fitted to:", header, inputs.names
            )
        found[header] = places[0]
    labels = {
        j: np.array(law.labels, object) for j, law in enumerate(inputs.marginals) if law.labels
    }
    return [partial(_frame, found, own) for own in ([labels, {}] if labels else [{}])]


def _frame(columns: dict[str, int], labels: dict[int, Any], x: Array) -> Any:
    import pandas as pd

    return pd.DataFrame(
        {n: labels[j][x[:, j].astype(int)] if j in labels else x[:, j] for n, j in columns.items()}
    )


def first_that_works(forms: Sequence[_Form], attempt: Callable[[_Form], Any]) -> Any:
    """Estimators do not say what they take, so each form is tried."""
    errors: list[Exception] = []
    for form in forms:
        try:
            return attempt(form)
        except Exception as error:
            errors.append(error)
    reasons = dict.fromkeys(f"{type(e).__name__}: {str(e).strip()[:300]}" for e in errors)
    raise FloodgateError("The estimator failed. " + "\n".join(reasons)) from errors[0]


def with_remembered_names(model: Any, inputs: Inputs, x: Array) -> Any:
    """The model; or if it was fitted to named columns, a function that gives it those."""
    if (headers := getattr(model, "feature_names_in_", None)) is None or not len(x):
        return model

    def attempt(form: Presenter) -> Callable[[Array], Any]:
        model.predict(form(x))
        return lambda rows: model.predict(form(rows))

    return first_that_works(presenters(inputs, list(map(str, headers))), attempt)


class Estimators(Predictor):
    """One fitted estimator for each output. From a checkpoint it has only their description."""

    thread_safe = False

    def __init__(self, description: str, fitted: Sequence[tuple[Any, Presenter]] = ()) -> None:
        super().__init__()
        self.description, self.fitted = description, fitted

    def settings(self) -> dict[str, Any]:
        return {"description": self.description}

    def forward(self, x: Tensor) -> Tensor:
        if not self.fitted:
            raise Code.ESTIMATOR_NOT_SAVED.refusal(estimator=self.description)
        rows = x.detach().cpu().double().numpy()
        columns = [as_tensor(each.predict(form(rows))).flatten() for each, form in self.fitted]
        return torch.stack(columns, dim=1).to(x.device).double()
