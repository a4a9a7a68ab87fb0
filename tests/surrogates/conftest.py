"""Tests of fits need no figures, and share one fit of every family."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.surrogates.families import product
from floodgate_torch.training import stacking
from tests.cases import NORMAL, UNIT, runs_of
from tests.report.conftest import no_figures  # noqa: F401

DECLARED = {"a": NORMAL, "b": NORMAL, "c": {"dist": "categorical", "labels": ["p", "q"]}, "d": UNIT}
INPUTS = fg.Inputs.from_dict(DECLARED, correlation=[("a", "b", 0.4)])


def simulator(x):
    a, b, c, d = x.T
    return np.column_stack([np.exp(a / 2 + c * d), np.abs(a + b) + d, a * b * d + c])


def equal_weights(errors):
    return np.full(errors.shape[1], 1 / errors.shape[1])


def with_every_family(runs):
    """Fit a surrogate with one stack, which keeps a member of every family that stacks try."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stacking, "FEWEST_RUNS_FOR_A_NETWORK", 0)
        patch.setattr(product, "_TRIALS", {})
        patch.setattr(stacking, "simplex_weights", equal_weights)
        return fg.train(
            runs,
            model={"architecture": "stack"},
            training={"steps": 5},
            split={"train_runs": 80},
            progress=False,
        )


@pytest.fixture(scope="session")
def every_family():
    return with_every_family(runs_of(simulator, INPUTS, 100))
