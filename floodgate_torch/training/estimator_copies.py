"""Copies of a user's estimator that remember no earlier fit."""

import copy
import sys
from typing import Any

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.surrogates.devices import first_line
from floodgate_torch.surrogates.parts import parts_of
from floodgate_torch.surrogates.surrogate import Surrogate


def fresh_copy(estimator: Any, seed: int) -> Any:
    """Copy an estimator as scikit-learn does, or whole if it does not follow that library."""
    try:
        if not hasattr(estimator, "get_params") or "sklearn" not in sys.modules:
            return copy.deepcopy(estimator)
        from sklearn.base import clone

        fresh = clone(estimator)
    except (TypeError, RuntimeError, AttributeError) as error:
        raise Code.CANNOT_REFIT.refusal(reason=first_line(error)) from error
    # A frozen part is shared with the user's estimator, and must be left as it is.
    if not fitted_parts(fresh):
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


def fitted_parts(estimator: Any) -> list[Any]:
    """Find the fitted models within an estimator."""
    return parts_of(estimator, _is_fitted)


def _is_fitted(part: Any) -> bool:
    """Apply scikit-learn's rule, by which a fit leaves attributes that end in an underscore."""
    if not (hasattr(type(part), "fit") and hasattr(type(part), "get_params")):
        return isinstance(part, Surrogate)
    learned = (value for name, value in vars(part).items() if name[-1] == "_" and name[0] != "_")
    return type(part).__name__ == "FrozenEstimator" or any(value is not None for value in learned)
