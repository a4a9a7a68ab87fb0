"""Runs that only help to train."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.neighbors import KNeighborsRegressor

import floodgate_torch as fg
from floodgate_torch.training.extra_runs import ExtraRuns
from tests.cases import (
    ISHIGAMI,
    THREE_FOLDS,
    UNIT,
    assert_holds,
    cube,
    folds_of,
    ishigami_runs,
    refuses,
    runs_of,
    told,
)

GP = {"model": {"architecture": "gp"}, **THREE_FOLDS}
POLYNOMIAL = {"model": {"architecture": "polynomial"}, **THREE_FOLDS}
RUNS = ishigami_runs(45)


def table(x, y):
    return pd.DataFrame(x, columns=ISHIGAMI.inputs.names).assign(y=y).iloc[:, ::-1]


@pytest.mark.parametrize(
    ("options", "bias", "missed"), [(POLYNOMIAL, 0, 0.002), (GP, 1, 0.03)], ids=["older", "coarse"]
)
def test_extra_runs_narrow_the_intervals_but_never_vouch(here, options, bias, missed):
    x = 1.1 * ISHIGAMI.inputs.sample(130, 1)
    y = ISHIGAMI(x)[:, 0]
    table(x, y + bias * (1.5 + 0.4 * x[:, 2] - 0.1 * y)).to_csv("extra.csv", index=False)
    fg.train(RUNS, extra_runs="extra.csv", out="fit.ckpt", **options)
    result = fg.analyze("fit.ckpt", RUNS, anchor_points=2048)
    assert result.surrogate_error["y"] < missed
    assert_holds(result, ISHIGAMI.total_indices, width=0.25)
    assert (result.rows, len(told(result, "extra_runs", runs=130))) == (45, 1)
    inside = x[(np.abs(x) < np.pi).all(axis=1)]
    with refuses("the surrogate has seen"):
        fg.analyze("fit.ckpt", fg.Runs.from_arrays(inside, ISHIGAMI(inside), ISHIGAMI.inputs))
    with refuses("exists already"):
        fg.train(RUNS, out="fit.ckpt", **options)


OTHER_POINTS = ISHIGAMI.inputs.sample(150, 1)


def same_folds(first, second):
    points = torch.from_numpy(ISHIGAMI.inputs.sample(20, 9))
    pairs = zip(first.folds, second.folds, strict=True)
    return [torch.equal(a(points), b(points)) for a, b in pairs]


@pytest.mark.parametrize("digits", [17, 3])
def test_copies_of_the_studys_runs_among_them_reach_no_model(digits):
    x, y = RUNS.read()
    others = table(OTHER_POINTS, ISHIGAMI(OTHER_POINTS))
    fits = [
        fg.train(RUNS, extra_runs=pd.concat([others, table(x.round(digits), values)]), **POLYNOMIAL)
        for values in (y, y + 0.1)
    ]
    assert same_folds(*fits) == [True] * 3
    result = fg.analyze(fits[0], RUNS, method="classic", k=1)
    assert (result.rows, len(told(result, "extra_runs"))) == (45, 1)


def test_the_runs_that_judge_a_fold_have_no_say_in_its_use_of_extra_runs():
    x, y = RUNS.read()
    options = {"extra_runs": table(OTHER_POINTS, ISHIGAMI(OTHER_POINTS)), **POLYNOMIAL}
    first = fg.train(RUNS, **options)
    changed = np.where(folds_of(first, x)[:, None] == 1, -y, y)
    second = fg.train(fg.Runs.from_arrays(x, changed, RUNS.inputs), **options)
    assert same_folds(first, second) == [False, True, False]
    assert first.folds[1].sources == 1


def sloped(x):
    """Its mean is 1.5, and its terms have the variances 1/2, 1/3 and 1/12."""
    return np.sin(2 * np.pi * x[:, 0]) + 2 * x[:, 1] + x[:, 2]


@pytest.mark.parametrize("jump", [1.5, 6])
def test_a_false_jump_where_no_real_run_lies_is_not_learned(jump):
    runs = runs_of(sloped, cube(3), 30)
    x = cube(3).sample(150, 1)
    real = runs.read()[0]
    gaps = np.concatenate([real.min(axis=0), 1 - real.max(axis=0)])
    unvisited = np.hstack([x, 1 - x])[:, gaps.argmax()] < gaps.max()
    assert unvisited.sum() >= 3
    coarse = fg.Runs.from_arrays(x, sloped(x) + 0.2 + jump * unvisited, cube(3))
    surrogate = fg.train(runs, extra_runs=coarse, **GP)
    assert np.abs(surrogate.predict(x)[:, 0] - sloped(x))[unvisited].max() < 0.3
    result = fg.analyze(surrogate, runs, anchor_points=4096)
    assert_holds(result, np.array([6, 4, 1]) / 11, width=0.9)
    assert result.summaries["y"].mean.lower <= 1.5 <= result.summaries["y"].mean.upper


@pytest.mark.parametrize(
    "model", [{"architecture": "gp"}, KNeighborsRegressor(2)], ids=["gp", "estimator"]
)
def test_extra_runs_that_do_not_help_are_left_unused_and_said_to_be(model):
    runs = runs_of(sloped, cube(3), 30)
    x = cube(3).sample(60, 1)
    noise = np.random.default_rng(0).normal(size=60)
    options = {"model": model, **THREE_FOLDS}
    fits = [
        fg.train(runs, extra_runs=e, **options)
        for e in (fg.Runs.from_arrays(x, noise, cube(3)), None)
    ]
    np.testing.assert_array_equal(fits[0].predict(runs.read()[0]), fits[1].predict(runs.read()[0]))
    result = fg.analyze(fits[0], runs, method="classic", k=1)
    assert (len(told(result, "extra_runs_unused", runs=60)), told(result, "extra_runs")) == (1, [])


def test_labels_are_matched_by_name_and_a_run_with_a_strange_one_is_dropped():
    def inputs(*labels):
        return fg.Inputs.from_dict(
            {"rain": UNIT, "soil": {"dist": "categorical", "labels": labels}}
        )

    study = runs_of(lambda x: x[:, 0], inputs("sand", "clay"), 30)
    theirs = runs_of(lambda x: x[:, 1], inputs("peat", "clay", "sand"), 40, seed=1)
    extra = ExtraRuns.read(theirs, study, ["y"])
    assert len(extra.x) == np.count_nonzero(theirs.read()[1])
    np.testing.assert_array_equal(extra.x[:, 1], 2 - extra.y[:, 0])


def test_extra_runs_without_the_output_are_refused():
    other = fg.Runs.from_arrays(*RUNS.read(), RUNS.inputs, outputs=["z"])
    with refuses('lacks "y"'):
        fg.train(RUNS, extra_runs=other)
