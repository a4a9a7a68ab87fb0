"""A surrogate is not judged on runs that it saw, however it is wrapped."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RBFInterpolator
from sklearn import gaussian_process, linear_model, pipeline, preprocessing, tree
from torch import nn

import floodgate_torch as fg
from tests.cases import ISHIGAMI, ends, ishigami_runs, refused_as, rough, told

FAST = {"method": "classic", "k": 1}


class Shifted(nn.Module):
    def __init__(self, inner, shift):
        super().__init__()
        self.parts = nn.ModuleDict({"inner": inner})
        self.shift = shift

    def forward(self, x):
        return self.parts["inner"](x) + self.shift


WRAPPERS = {
    "compiled": lambda s: torch.compile(s, backend="eager"),
    "parallel": nn.DataParallel,
    "sequential": lambda s: nn.Sequential(nn.Sequential(s)),
    "in a module": lambda s: Shifted(s, 0.0),
    "compiled module": lambda s: torch.compile(Shifted(s, 0.0), backend="eager"),
    "in a function": lambda s: lambda x: s.predict(x),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("fit", ["study", "folded"])
def test_a_wrapped_surrogate_gives_the_intervals_of_the_bare_one(wrapper, fit, request):
    made = request.getfixturevalue(fit)
    bare = fg.analyze(made.surrogate, made.runs, **FAST)
    wrapped = fg.analyze(WRAPPERS[wrapper](made.surrogate), made.runs, **FAST)
    assert (wrapped.rows, wrapped.left_out) == (bare.rows, bare.left_out)
    np.testing.assert_allclose(ends(wrapped), ends(bare), atol=1e-4)
    assert len(made.surrogate.folds) == bare.provenance["folds"]


def test_what_a_wrapper_adds_is_kept(study):
    result = fg.analyze(Shifted(study.surrogate, 100.0), study.runs, **FAST)
    assert result.rows == 800
    assert result.surrogate_error["y"] > 100


def test_two_of_ours_are_judged_only_on_runs_that_neither_saw(study):
    other = fg.train(
        study.runs, 1, training={"steps": 2}, split={"train_runs": 500}, progress=False
    )
    x, _ = study.runs.read()
    rows = np.arange(2000)
    fresh = np.all([fit.seen.fold_of(x, rows) == -2 for fit in (study.surrogate, other)], axis=0)
    result = fg.analyze(lambda x: study.surrogate.predict(x) + other.predict(x), study.runs, **FAST)
    assert result.rows == fresh.sum()


@pytest.mark.parametrize(
    "model",
    [
        tree.DecisionTreeRegressor(),
        pipeline.make_pipeline(
            preprocessing.PolynomialFeatures(4), linear_model.LinearRegression()
        ),
        gaussian_process.GaussianProcessRegressor(optimizer=None),
    ],
    ids=["tree", "polynomial", "gp"],
)
def test_an_outside_fit_is_stopped_on_the_runs_that_it_saw_and_not_on_fresh_ones(model):
    seen = ishigami_runs(300)
    fresh = ishigami_runs(300, seed=1)
    x, y = seen.read()
    model.fit(x, y[:, 0])
    with refused_as("fitted_to_runs"):
        fg.analyze(lambda x: model.predict(x), seen, **FAST)
    assert not told(fg.analyze(lambda x: model.predict(x), fresh, **FAST), "fitted_to_runs")


def test_an_interpolant_is_stopped_on_the_runs_that_it_holds_and_not_on_fresh_ones():
    runs = ishigami_runs(100)
    process = gaussian_process.GaussianProcessRegressor(optimizer=None).fit(*runs.read())
    for surrogate in (RBFInterpolator(*runs.read()), lambda x: process.predict(x)):
        with refused_as("fitted_to_runs"):
            fg.analyze(surrogate, runs, **FAST)
        assert fg.analyze(surrogate, ishigami_runs(100, seed=1), **FAST).rows == 100


def test_an_exact_function_gets_a_note_and_a_rough_one_nothing():
    exact, other = (fg.analyze(f, ishigami_runs(300), **FAST) for f in (ISHIGAMI, rough))
    assert not told(exact, "fitted_to_runs")
    assert [bool(told(result, "exact_surrogate")) for result in (exact, other)] == [True, False]
