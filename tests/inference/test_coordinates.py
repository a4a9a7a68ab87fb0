"""Sharing a Sobol' coordinate among redraws."""

import numpy as np
import pytest
import torch

import floodgate_torch as fg
from floodgate_torch.inference.anchor_pass import sobol_coordinates
from floodgate_torch.inference.integrand import Integrand, TotalContrast
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.questions.shapley import ShapleyContrast
from floodgate_torch.surrogates.user_models import outside_evaluator
from tests.cases import UNIT

CPU, SINGLES = torch.device("cpu"), [(0,), (1,), (2,), (3,)]


@pytest.mark.parametrize(
    ("linked", "sets", "kind", "draws", "redraws"),
    [
        (None, SINGLES, TotalContrast(), [3, 1, 4, 2], [0, 0, 0, 0]),
        (None, [(0, 1), (2,), (3,)], TotalContrast(), [4, 1, 6, 3], [5, 2, 0, 0]),
        ([["c", "d", 0.1]], SINGLES, TotalContrast(), [4, 1, 5, 2], [0, 0, 6, 3]),
        (None, SINGLES, ShapleyContrast(), [4, 0, 6, 2], [5, 1, 7, 3, 8, 9, 10, 11]),
    ],
    ids=["singles", "a group", "correlated", "shapley"],
)
def test_only_inputs_that_are_redrawn_alone_share_one_and_the_strongest_come_first(
    linked, sets, kind, draws, redraws
):
    plane = outside_evaluator(lambda x: x @ np.array([3.0, 30, 1, 10]), CPU, 4, 1, [0])
    inputs = fg.Inputs.from_dict(dict.fromkeys("abcd", UNIT), correlation=linked)
    one, redrawn = torch.ones(1, 1).double(), Redraws(inputs, sets, CPU)
    integrand = Integrand([plane], redrawn, 0 * one, one, 0, contrast=kind)
    assert sobol_coordinates(integrand).tolist() == draws + redraws
