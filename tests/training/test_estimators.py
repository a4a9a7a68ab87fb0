"""A user's own estimator, and a family of their own."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import floodgate_torch as fg
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.surrogates.families.polynomial import PolynomialModel
from floodgate_torch.surrogates.surrogate import member_weights
from tests import stub_learner
from tests.cases import (
    ISHIGAMI,
    THREE_FOLDS,
    UNIT,
    assert_holds,
    cube,
    ishigami_runs,
    refused_as,
    refuses,
    runs_of,
)

QUIET = {"progress": False}
FAST = {"anchor_points": 2048}
CLASSIC = {"method": "classic", "k": 1}
SOIL = fg.Inputs.from_dict(
    {"rain": UNIT, "soil": {"dist": "categorical", "labels": ["sand", "clay", "loam"]}}
)
SOIL_RUNS = runs_of(lambda x: 2 * x[:, 0] + np.array([0, 2, 1])[x[:, 1].astype(int)], SOIL, 90)


def by_name():
    columns = make_column_transformer(
        (OneHotEncoder(categories=[["sand", "clay", "loam"]]), ["soil"]), ("passthrough", ["rain"])
    )
    return make_pipeline(columns, LinearRegression())


def test_an_estimator_that_memorises_its_runs_is_judged_on_others():
    runs = ishigami_runs(200)
    estimator = KNeighborsRegressor(1)
    result = fg.analyze(fg.train(runs, model=estimator, **THREE_FOLDS), runs, k=1, **FAST)
    assert (result.rows, hasattr(estimator, "n_samples_fit_")) == (200, False)
    assert result.surrogate_error["y"] > 0.01
    assert_holds(result, ISHIGAMI.total_indices, width=0.99)


def test_an_estimator_gets_names_and_labels_if_it_can_take_them():
    surrogate = fg.train(SOIL_RUNS, model=by_name(), **THREE_FOLDS)
    assert surrogate.info["validation_error"]["y"] < 1e-20
    frame = pd.DataFrame({"soil": ["clay"], "Rain": [0.5]})
    np.testing.assert_allclose(surrogate.predict(frame), [[3]])


@pytest.mark.usefixtures("no_figures")
def test_a_study_of_an_estimator_keeps_its_result_but_no_checkpoint(here):
    runs = runs_of(lambda x: x @ [2, 1], cube(2), 30)
    result = fg.study(runs, model=LinearRegression(), out="out", anchor_points=1024, **QUIET)
    np.testing.assert_allclose(result.surrogate.predict([[0.5, 1]]), [[2]])
    assert_holds(fg.Result.load("out"), [0.8, 0.2], width=0.2)
    assert not list(here.glob("out/*.ckpt"))


class Line:
    """It knows nothing of scikit-learn or pandas."""

    def fit(self, x, y):
        self.line = np.polyfit(x[:, 0], y, 1)

    def predict(self, x):
        return np.polyval(self.line, x[:, 0])


@pytest.mark.parametrize("estimator", [Line(), LinearRegression()])
def test_one_that_needs_numbers_or_arrays_gets_those_and_one_output_at_a_time(estimator):
    runs = runs_of(lambda x: x[:, :1] * [1, -2], SOIL, 40)
    np.testing.assert_allclose(
        fg.train(runs, model=estimator, **QUIET).predict([[0.5, 1]]), [[0.5, -1]]
    )


def test_a_checkpoint_holds_the_record_and_the_same_call_gives_the_estimators_back(floodgate):
    runs = ishigami_runs(40)
    x = ISHIGAMI.inputs.sample(40)
    first = fg.train(runs, model=ExtraTreesRegressor(3), out="trees.ckpt", **QUIET)
    assert "ExtraTreesRegressor(n_estimators=3)" in floodgate("info", "trees.ckpt").out
    with refused_as("estimator_not_saved"):
        fg.analyze("trees.ckpt", runs)
    again = fg.train(runs, model=ExtraTreesRegressor(3), out="trees.ckpt", **QUIET)
    np.testing.assert_array_equal(again.predict(x), first.predict(x))
    with refuses("exists already"):
        fg.train(runs, model=ExtraTreesRegressor(4), out="trees.ckpt", **QUIET)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LinearRegression, "an estimator with fit"),
        ("gp", "an estimator with fit"),
        ({"architecture": "estimator"}, "an estimator with fit"),
        (KNeighborsRegressor(99), "The estimator failed.*n_neighbors"),
    ],
)
def test_what_cannot_be_cross_fitted_is_refused(model, message):
    with refuses(message):
        fg.train(ishigami_runs(30), model=model, **QUIET)


def test_a_fitted_estimator_gets_its_columns_in_its_own_order():
    x, y = runs_of(
        lambda x: 2 * x[:, 0] + np.array([0, 2, 1])[x[:, 1].astype(int)], SOIL, 50, 1
    ).read()
    frame = pd.DataFrame(
        {"soil": np.array(["sand", "clay", "loam"])[x[:, 1].astype(int)], "rain": x[:, 0]}
    )
    result = fg.analyze(by_name().fit(frame, y), SOIL_RUNS, unseen=True, **CLASSIC)
    assert result.surrogate_error["y"] < 1e-20
    with refuses('"snow"'):
        fg.analyze(
            LinearRegression().fit(pd.DataFrame({"snow": x[:, 0]}), y), SOIL_RUNS, unseen=True
        )


def test_a_family_of_one_file_joins_the_stack_and_its_checkpoint(here, monkeypatch):
    stub_learner.register(monkeypatch, stacked=True)
    for family in ("gp", "product", "ridge"):
        monkeypatch.setitem(FAMILIES, family, replace(FAMILIES[family], stacked=False))
    monkeypatch.setattr(PolynomialModel, "most_outputs", 0)
    runs = runs_of(lambda x: x[:, 0] * x[:, 1], cube(2), 40)
    fit = fg.train(runs, out="fit.ckpt", split={"folds": 3}, **QUIET)
    assert member_weights(fit) == {"quadratic": pytest.approx(1)}
    np.testing.assert_allclose(fg.load_surrogate("fit.ckpt").predict([0.5, 0.5]), [[0.99 / 4]])


def test_a_result_gives_its_surrogate_unless_another_fit_has_replaced_it(here, folded):
    folded.surrogate.save("fit.ckpt")
    result = fg.analyze("fit.ckpt", folded.runs, **CLASSIC)
    x = [[0.1, 0.2, 0.3]]
    result.save("result.json")
    for copy in (result, fg.Result.load("result.json"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.surrogate.predict(x), folded.surrogate.predict(x))
    fg.train(folded.runs, model=LinearRegression(), out="fit.ckpt", overwrite=True, **QUIET)
    with refuses("checkpoint was not found"):
        fg.Result.load("result.json").surrogate  # noqa: B018


@pytest.fixture(scope="module")
def narrow_fit(tmp_path_factory):
    """A saved surrogate whose runs span decades in "k", and only 60% of the range of "u"."""
    inputs = fg.Inputs.from_dict({"k": {"dist": "lognormal", "mu": 0, "sigma": 2}, "u": UNIT})
    x = inputs.sample(60) * [1, 0.6]
    path = tmp_path_factory.mktemp("narrow") / "fit.ckpt"
    runs = fg.Runs.from_arrays(x, x[:, 1], inputs)
    fg.train(runs, model={"architecture": "polynomial"}, out=path, **THREE_FOLDS)
    return fg.load_surrogate(path), x


@pytest.mark.parametrize(
    ("row", "warns"),
    [
        ([1, 0.5], False),
        ([1e-5, 0.5], True),
        ([1, 1.01], True),
        ([1, 0.7], True),
        ([1e4, 0.3], True),
    ],
)
def test_predict_warns_outside_the_range_that_the_surrogate_saw(narrow_fit, row, warns):
    surrogate, x = narrow_fit
    with warnings.catch_warnings(record=True, action="always") as caught:
        surrogate.predict([*x, row])
    assert [warning.category for warning in caught] == [fg.ExtrapolationWarning] * warns


def test_an_analysis_of_predict_raises_no_such_warning(folded):
    with warnings.catch_warnings(action="error", category=fg.ExtrapolationWarning):
        assert (
            fg.analyze(
                lambda x: folded.surrogate.predict(1.2 * x), folded.runs, k=1, method="classic"
            ).rows
            == 90
        )
