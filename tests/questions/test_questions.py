"""Groups, first-order indices, screening and convergence, against closed forms."""

from itertools import combinations

import numpy as np
import pytest

import floodgate_torch as fg
from benchmarks.problems import problem
from tests.cases import (
    HELD_OUT,
    ISHIGAMI,
    NORMAL,
    UNIT,
    assert_holds,
    cube,
    ends,
    ishigami_runs,
    refuses,
    rough,
    runs_of,
    told,
)

SURE = {"alpha": 0.001, "anchor_points": 2**16}


def nearly(function):
    return lambda x: np.ravel(function(x)) + 0.02 * np.sin(5 * x[:, 0])


@pytest.mark.parametrize("name", ["discontinuous", "correlated"])
def test_groups_and_first_order_indices_hold_their_closed_forms(name, device):
    known = problem(name)
    runs = runs_of(known.function, known.inputs, 4000)
    groups = {"pair": ["x1", "x2"]}
    result = fg.analyze(
        nearly(known.function), runs, index="both", groups=groups, device=device, **SURE
    )
    total = [known.total(columns) for columns in ((0, 1), (2,), (3,))]
    first = [1 - known.total(columns) for columns in ((2, 3), (0, 1, 3), (0, 1, 2))]
    assert_holds(result, total + first, width=0.02)
    assert list(result.to_frame().input) == ["pair", "x3", "x4"] * 2
    assert list(result.to_frame()["index"]) == ["total"] * 3 + ["first"] * 3


def test_a_subset_gives_the_same_intervals_as_the_whole():
    runs, options = ishigami_runs(500), {"method": "classic", "index": "first"}
    subset = fg.analyze(rough, runs, targets=["x3", "x1"], **options)
    np.testing.assert_allclose(ends(subset), ends(fg.analyze(rough, runs, **options))[:, [2, 0]])


def test_the_only_input_explains_everything():
    result = fg.analyze(nearly(np.exp), runs_of(np.exp, cube(1), 1000), index="both", **SURE)
    assert_holds(result, [1, 1], width=0.03)


class Chain:
    """Two standard normals with correlation 0.8."""

    def sample(self, rows, rng):
        return rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], rows)

    def redraw(self, x, columns, rng):
        return 0.8 * x[:, [1 - columns[0]]] + 0.6 * rng.normal(size=(len(x), 1))


def test_a_users_sampler_gives_the_closed_form_and_must_be_given_again(tmp_path):
    inputs = cube(2, NORMAL, sampler=Chain())
    runs_of(lambda x: x @ [1, 2], inputs, 4000).save(tmp_path / "r.h5")
    model = nearly(lambda x: x @ [1, 2])
    runs = fg.Runs.open(tmp_path / "r.h5", inputs=inputs)
    # A sampler's draws are plain random ones, which need more points for the same width.
    result = fg.analyze(model, runs, **SURE | {"anchor_points": 2**18})
    assert_holds(result, np.array([1, 4]) * 0.36 / 8.2, width=0.02)
    with refuses("custom sampler"):
        fg.analyze(model, tmp_path / "r.h5")


def test_an_observed_column_feeds_the_surrogate_but_is_no_target():
    x = cube(2).sample(4000)
    inputs = fg.Inputs.from_dict({"a": UNIT, "weather": {"dist": "observed"}})
    runs = fg.Runs.from_arrays(x, x @ [1, 2], inputs)
    result = fg.analyze(
        fg.train(runs, training={"steps": 200}, split=HELD_OUT, progress=False), runs, alpha=0.001
    )
    assert_holds(result, [0.2], width=0.1)
    assert result.method == "classic"
    with refuses("has no distribution"):
        fg.analyze(np.sum, runs, targets=["weather"])


@pytest.mark.parametrize("correlation", [None, [("x4", "x5", 0.5)]])
def test_screening_sorts_inputs_and_bounds_the_negligible_ones_together(correlation):
    weights = np.sqrt([0.92, 0.05, 0.01, 0.01, 0.01])
    runs = runs_of(lambda x: x @ weights, cube(5, NORMAL, correlation=correlation), 5000)
    result = fg.analyze(nearly(lambda x: x @ weights), runs, threshold=0.0498, anchor_points=2**16)
    screening = result.screening["y"]
    assert list(screening.verdicts.values()) == ["matters", "undecided", *["negligible"] * 3]
    assert screening.negligible_set == ["x3", "x4", "x5"]
    together = 0.04 / 1.01 if correlation else 0.03
    assert together < screening.negligible_upper < together + 0.005
    assert screening.intervals["x1"][0] < result.intervals[0].lower


def test_convergence_comes_from_fair_parts_of_a_sorted_file():
    x, y = ishigami_runs(8000).read()
    order = y[:, 0].argsort()
    result = fg.analyze(rough, fg.Runs.from_arrays(x[order], y[order], ISHIGAMI.inputs), **SURE)
    lower, upper = (
        np.array([getattr(s, end) for s in result.convergence]) for end in ("lower", "upper")
    )
    assert len(lower) >= 6
    assert ((lower < ISHIGAMI.total_indices) & (upper > ISHIGAMI.total_indices)).all()
    assert (np.diff((upper - lower).mean(axis=1)) < 0).all()
    np.testing.assert_array_equal([lower[-1], upper[-1]], ends(result))
    assert not result.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "method is 'best'"),
        ({"alpha": 95}, "alpha is 95"),
        ({"k": 0}, "k is 0"),
        ({"targets": ["x9"]}, 'Unknown input or group "x9"'),
        ({"groups": {"x1": ["x1", "x2"]}}, "has the name of an input"),
        ({"outputs": ["z"]}, 'Unknown output "z"'),
        ({"device": "cuda:99"}, "not available"),
        ({"method": "plugin", "threshold": 0.1}, "only the surrogate"),
        ({"resume": True}, "needs state_file"),
        ({"distributed": True}, "torchrun"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with refuses(message):
        fg.analyze(rough, ishigami_runs(100), **options)


def test_names_stay_names():
    def function(x):
        return 1.3 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5) + (x[:, 2] - 0.5) * (x[:, 3] - 0.5)

    inputs = fg.Inputs.from_dict(dict.fromkeys(["C:N", "P", "C", "N:P"], UNIT))
    result = fg.analyze(
        function, runs_of(function, inputs, 60), index="interaction", anchor_points=1024
    )
    assert sorted(result.pairs.values()) == sorted(map(list, combinations(inputs.names, 2)))
    assert {effect.input for effect in result.effects} == set(inputs.names)

    def flat(x):
        return np.ones(len(x))

    flat.outputs = ["classical_limit"]
    assert told(fg.pick_freeze(flat, inputs, rows=60), "constant_output", outputs=flat.outputs)
