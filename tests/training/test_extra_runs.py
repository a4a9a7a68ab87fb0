"""Runs that only help to train."""

import numpy as np
import pandas as pd
import pytest
import torch

import floodgate_torch as fg
from tests.cases import ISHIGAMI, THREE_FOLDS, assert_holds, folds_of, ishigami_runs, refuses, told

GP = {"model": {"architecture": "gp"}, **THREE_FOLDS}
RUNS = ishigami_runs(45)


def table(x, y):
    return pd.DataFrame(x, columns=ISHIGAMI.inputs.names).assign(y=y).iloc[:, ::-1]


@pytest.mark.parametrize(("bias", "missed"), [(0, 0.002), (1, 0.03)], ids=["older", "coarse"])
def test_extra_runs_narrow_the_intervals_but_never_vouch(here, bias, missed):
    x = 1.1 * ISHIGAMI.inputs.sample(130, 1)
    y = ISHIGAMI(x)[:, 0]
    table(x, y + bias * (1.5 + 0.4 * x[:, 2] - 0.1 * y)).to_csv("extra.csv", index=False)
    fg.train(RUNS, extra_runs="extra.csv", out="fit.ckpt", **GP)
    result = fg.analyze("fit.ckpt", RUNS, anchor_points=2048)
    assert result.surrogate_error["y"] < missed
    assert_holds(result, ISHIGAMI.total_indices, width=0.25)
    assert (result.rows, len(told(result, "extra_runs", runs=130))) == (45, 1)
    inside = x[(np.abs(x) < np.pi).all(axis=1)]
    with refuses("the surrogate has seen"):
        fg.analyze("fit.ckpt", fg.Runs.from_arrays(inside, ISHIGAMI(inside), ISHIGAMI.inputs))
    with refuses("exists already"):
        fg.train(RUNS, out="fit.ckpt", **GP)


@pytest.mark.parametrize("digits", [17, 3])
def test_copies_of_a_folds_runs_among_them_never_reach_its_model(digits):
    (x, y), points = RUNS.read(), torch.from_numpy(ISHIGAMI.inputs.sample(20, 9))
    options = {"model": {"architecture": "polynomial"}, **THREE_FOLDS}
    first = fg.train(RUNS, extra_runs=table(x.round(digits), y), **options)
    changed = np.where(folds_of(first, x)[:, None] == 1, 500, y)
    second = fg.train(RUNS, extra_runs=table(x.round(digits), changed), **options)
    same = [
        torch.equal(a(points), b(points)) for a, b in zip(first.folds, second.folds, strict=True)
    ]
    assert same == [False, True, False]
    assert fg.analyze(first, RUNS, method="classic").rows == 45


def test_extra_runs_without_the_output_are_refused():
    other = fg.Runs.from_arrays(*RUNS.read(), RUNS.inputs, outputs=["z"])
    with refuses('without "y"'):
        fg.train(RUNS, extra_runs=other)
