"""No estimator is judged on runs that it may have seen, unless the caller vouches for it."""

import pickle
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, StandardScaler

import floodgate_torch as fg
from tests.cases import (
    ISHIGAMI,
    THREE_FOLDS,
    UNIT,
    assert_holds,
    cube,
    ishigami_runs,
    refused_as,
    runs_of,
    told,
)

FAST = {"anchor_points": 1024, "k": 2}
CLASSIC = {"method": "classic", "k": 1}
RUNS = ishigami_runs(100)
X = RUNS.read()[0]
Y = RUNS.read()[1][:, 0]


class Nearest:
    """It knows nothing of scikit-learn, and each fit replaces the last."""

    def fit(self, x, y):
        self.x = np.asarray(x)
        self.y = y
        return self

    def predict(self, x):
        return self.y[((np.asarray(x)[:, None] - self.x) ** 2).sum(-1).argmin(1)]


class Hoarding(Nearest):
    """Each fit adds to the last, as with a network that trains on from its weights."""

    x = np.empty((0, 3))
    y = np.empty(0)

    def fit(self, x, y):
        return super().fit(np.vstack([self.x, x]), np.append(self.y, y))


def memoriser():
    return KNeighborsRegressor(1).fit(X, Y)


FITTED = {
    "boosting": lambda: GradientBoostingRegressor(n_estimators=5, warm_start=True).fit(X, Y),
    "pipeline": lambda: make_pipeline(
        StandardScaler(), GaussianProcessRegressor(optimizer=None)
    ).fit(X, Y),
    "search": lambda: GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [1]}, cv=2).fit(X, Y),
    "method": lambda: memoriser().predict,
    "partial": lambda: partial(memoriser().predict),
    "several outputs": lambda: MultiOutputRegressor(KNeighborsRegressor(1)).fit(X, Y[:, None]),
    "plain class": lambda: Nearest().fit(X, Y),
}


@pytest.mark.parametrize("kind", FITTED)
def test_whatever_has_fit_is_refitted_in_folds_and_left_as_it_was(kind):
    model = FITTED[kind]()
    predict = getattr(model, "predict", model)
    before = predict(X)
    result = fg.analyze(model, RUNS, **FAST if kind == "plain class" else CLASSIC)
    assert (result.rows, result.provenance["folds"], len(told(result, "refitted"))) == (100, 10, 1)
    assert result.surrogate_error["y"] > 0.05
    if kind == "plain class":
        assert_holds(result, ISHIGAMI.total_indices, width=1.01)
    np.testing.assert_array_equal(predict(X), before)


def test_one_that_is_stated_never_to_have_seen_the_runs_is_judged_as_it_is():
    model = memoriser()
    fresh = ishigami_runs(100, seed=1)
    result = fg.analyze(model, fresh, unseen=True, **CLASSIC)
    assert (result.surrogate, result.provenance["folds"]) == (model, 1)
    with refused_as("fitted_to_runs"):
        fg.analyze(model, RUNS, unseen=True, **FAST)


def test_only_the_outputs_that_the_question_needs_are_refitted():
    x = cube(2).sample(40)
    runs = fg.Runs.from_arrays(x, x @ [[1, 2, 3], [1, 0, 1]], cube(2), outputs=["a", "b", "c"])
    options = {"outputs": ["a", "twice"], "derive": "twice=2*c"}
    result = fg.analyze(LinearRegression(), runs, **options, **FAST)
    assert result.surrogate.outputs == ("a", "c")
    assert_holds(result, [0.5, 0.5, 0.9, 0.1], width=0.5)


def as_feature(predict):
    return make_pipeline(FunctionTransformer(lambda x: predict(x)[:, None]), LinearRegression())


STAYING_FITTED = {
    "frozen": lambda: FrozenEstimator(memoriser()),
    "in a pipeline": lambda: make_pipeline(FunctionTransformer(), FrozenEstimator(memoriser())),
    "in a vote": lambda: VotingRegressor(
        [("old", FrozenEstimator(memoriser())), ("new", LinearRegression())]
    ),
    "in a grid": lambda: GridSearchCV(
        make_pipeline(LinearRegression()), {"linearregression": [FrozenEstimator(memoriser())]}
    ),
    "in a closure": lambda: as_feature(memoriser().predict),
    "training on": lambda: Hoarding().fit(X, Y),
}


@pytest.mark.parametrize("kind", STAYING_FITTED)
def test_what_stays_fitted_in_a_copy_is_refused(kind):
    with refused_as("stays_fitted"):
        fg.train(RUNS, model=STAYING_FITTED[kind](), progress=False)
    with refused_as("stays_fitted"):
        fg.analyze(STAYING_FITTED[kind](), RUNS)


def test_one_that_would_train_on_is_fitted_if_it_has_not_begun():
    assert len(fg.train(RUNS, model=Hoarding(), progress=False).folds) == 10


def test_what_cannot_be_copied_or_has_no_predict_is_refused_with_a_way_on():
    locked = Nearest().fit(*ishigami_runs(100, seed=1).read())
    locked.lock = threading.Lock()
    for model in (locked, np.polynomial.Polynomial([1, 2]), memoriser().kneighbors):
        with refused_as("cannot_refit"):
            fg.analyze(model, RUNS)
    assert fg.analyze(locked, RUNS, unseen=True, **CLASSIC).rows == 100


@pytest.mark.parametrize("encoder", [OneHotEncoder, OrdinalEncoder])
def test_a_label_that_one_fold_never_saw_loses_no_result(encoder):
    soil = {"dist": "categorical", "labels": ["sand", "peat"], "probabilities": [0.98, 0.02]}
    inputs = fg.Inputs.from_dict({"rain": UNIT, "soil": soil})
    x = np.column_stack([inputs.sample(50)[:, 0], np.arange(50) == 7])
    frame = pd.DataFrame({"Soil": np.where(x[:, 1], "peat", "sand"), "Rain": x[:, 0]})
    columns = make_column_transformer((encoder(), ["Soil"]), ("passthrough", ["Rain"]))
    model = make_pipeline(columns, LinearRegression()).fit(frame, x[:, 0])
    before = pickle.dumps(model)
    surrogate = fg.train(fg.Runs.from_arrays(x, x[:, 0], inputs), model=model, **THREE_FOLDS)
    np.testing.assert_allclose(surrogate.predict(x)[:, 0], x[:, 0], atol=1e-12)
    assert pickle.dumps(model) == before


def test_a_search_whose_splitter_has_no_seed_gives_the_same_fit_again():
    grid = {"n_neighbors": [2, 3, 4, 5, 6]}
    search = GridSearchCV(KNeighborsRegressor(), grid, cv=KFold(2, shuffle=True))
    runs = runs_of(lambda x: np.sin(9 * x).sum(axis=1), cube(3), 40)
    first, second = (fg.train(runs, model=search, **THREE_FOLDS) for _ in range(2))
    np.testing.assert_array_equal(first.predict(runs.read()[0]), second.predict(runs.read()[0]))
    assert search.cv.random_state is None
