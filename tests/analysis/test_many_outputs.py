import numpy as np
import pytest
import xarray as xr

import floodgate_torch as fg
from benchmarks.common import analyze
from floodgate_torch.runs.outputs import output_specs
from tests.cases import NORMAL, cube, ends, smooth_ends

TIMES = np.linspace(0, 2, 41)
#: Of three standard normal inputs at each time. All are 0 at the first.
WEIGHTS = np.stack([TIMES, np.sin(3 * TIMES), TIMES**2 / 4])
NAMES = [f"flow_t{time:g}" for time in TIMES]
TRUTH = (WEIGHTS**2).sum(axis=1) / (WEIGHTS**2).sum()


def flow(x):
    return x @ WEIGHTS + 1e6 * TIMES


def flow_runs(rows, seed=0):
    x = cube(3, NORMAL).sample(rows, seed)
    return fg.Runs.from_arrays(x, flow(x), cube(3, NORMAL), outputs=NAMES)


def aggregate_ends(result):
    return np.array([(row.smooth_lower, row.smooth_upper) for row in result.aggregates]).T


def assert_aggregates(result, truth, width):
    lower, upper = aggregate_ends(result)
    assert ((lower <= truth) & (truth <= upper)).all(), result
    assert (upper - lower).max() < width


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["q_10", "q_2", "q_1", "cost"], [("q", "step", [1, 2, 10])]),
        (["T(t=0.5)", "T(t=1)", "T(t=1.5)"], [("T", "time", [0.5, 1, 1.5])]),
        (["z_-1", "z_0", "z_1"], [("z", "step", [-1, 0, 1])]),
        (["day-1", "day-2", "day-3"], [("the output", "day", [1, 2, 3])]),
        (
            ["2020-01-01", "2020-07-01", "2021-01-01"],
            [("the output", "year", [2020, 2020.5, 2021])],
        ),
        (
            [f"{gas}_{h}h" for h in (1, 2, 4) for gas in ("O3", "NO2")],
            [("O3", "step", [1, 2, 4]), ("NO2", "step", [1, 2, 4])],
        ),
        (["mass", "stress", "y1", "y2"], []),
    ],
)
def test_a_series_is_known_by_its_names(names, expected):
    specs = output_specs(names, [], lambda steps: np.arange(9.0)[:, None] * np.ones(len(steps)))
    assert [(s.name, s.axis, s.positions) for s in specs if s.dims] == expected
    assert sorted(name for spec in specs for name in spec.outputs) == sorted(names)


@pytest.mark.parametrize("index", ["total", "first", "shapley"])
def test_a_series_adds_up_by_variance_and_its_constant_step_makes_no_noise(index):
    result = fg.analyze(flow, flow_runs(1000), index=index, anchor_points=2**14)
    assert (result.aggregation, result.warnings) == ("variance", [])
    assert result.constant_outputs == ["flow_t0"]
    assert_aggregates(result, TRUTH, width=0.03)
    assert len([line for line in repr(result).splitlines() if line]) < 24


def test_the_aggregate_of_copies_of_one_output_is_that_outputs_own_interval():
    def rough(x):
        return (x[:, :1] + np.sin(x[:, 1:2]) + 3) * [1, -2, 5]

    x = cube(2, NORMAL).sample(300)
    y = x.sum(axis=1, keepdims=True) * [1, -2, 5]
    result = fg.analyze(
        rough, fg.Runs.from_arrays(x, y, cube(2, NORMAL), outputs=["t0", "t1", "t2"])
    )
    np.testing.assert_allclose(aggregate_ends(result), smooth_ends(result)[:, :2], atol=1e-9)
    safe = [(row.lower, row.upper) for row in result.aggregates]
    np.testing.assert_allclose(safe, ends(result).T[:2], atol=1e-9)


def test_the_aggregate_of_a_series_holds_with_a_biased_surrogate(monkeypatch):
    monkeypatch.setattr("floodgate_torch.analysis.analyze.QUESTIONS", [])

    def biased(x):
        return 1.2 * (x @ WEIGHTS) + 1e6 * TIMES + np.cos(x[:, :1] * TIMES) + 1

    trials = [
        aggregate_ends(analyze(biased, flow_runs(150, seed), seed=seed, anchor_points=1024))
        for seed in range(12)
    ]
    assert np.mean([(low <= TRUTH) & (high >= TRUTH) for low, high in trials]) >= 0.95


def test_unlike_outputs_count_equally_whatever_their_units():
    def function(x):
        return np.column_stack([1e9 * x[:, 0], 1e-9 * x[:, 1], x[:, 1] + x[:, 2], 0 * x[:, 0]])

    x = cube(3).sample(500)
    result = fg.analyze(function, fg.Runs.from_arrays(x, function(x), cube(3)))
    assert (result.aggregation, result.series) == ("equal", [])
    assert_aggregates(result, np.array([1, 1.5, 0.5]) / 3, width=0.01)
    assert "Each of the 3 outputs counts equally" in repr(result)


def test_a_coordinate_is_kept_as_the_axis(tmp_path):
    x = cube(3, NORMAL).sample(100)
    variables = {f"x{j + 1}": ("run", x[:, j]) for j in range(3)} | {
        "flow": (("run", "age"), flow(x))
    }
    runs = fg.Runs.from_frame(
        xr.Dataset(variables, {"age": TIMES}), cube(3, NORMAL), outputs=["flow"]
    )
    runs.save(tmp_path / "runs.h5")
    result = fg.analyze(flow, tmp_path / "runs.h5", method="classic")
    assert [(s.name, s.axis, s.positions) for s in result.series] == [
        ("flow", "age", TIMES.tolist())
    ]
    assert "age 0.05" in repr(result)
    result.save(tmp_path / "result.json")
    assert fg.Result.load(tmp_path / "result.json") == result


def test_a_long_series_is_fitted_through_components_that_a_checkpoint_keeps(tmp_path):
    runs = flow_runs(60)
    fg.train(
        runs,
        model={"architecture": "polynomial"},
        split={"folds": 3},
        out=tmp_path / "fit.ckpt",
        progress=False,
    )
    surrogate, fresh = fg.load_surrogate(tmp_path / "fit.ckpt"), flow_runs(20, 1).read()
    assert [len(fold.components.shapes) for fold in surrogate.folds] == [3] * 3
    np.testing.assert_allclose(surrogate.predict(fresh[0]), fresh[1], atol=1e-5, rtol=0)
    assert_aggregates(fg.analyze(surrogate, runs, anchor_points=2**13), TRUTH, width=0.03)
    one = fg.analyze(surrogate, runs, outputs=NAMES[20:21], anchor_points=2**13)
    np.testing.assert_allclose(
        one.to_frame().estimate, WEIGHTS[:, 20] ** 2 / (WEIGHTS[:, 20] ** 2).sum(), atol=0.005
    )


def test_a_series_that_few_shapes_cannot_describe_is_fitted_step_by_step():
    x = cube(2).sample(60)
    y = np.exp(-(((x[:, :1] - TIMES / 2) / 0.02) ** 2))
    runs = fg.Runs.from_arrays(x, y, cube(2), outputs=NAMES)
    surrogate = fg.train(
        runs, model={"architecture": "polynomial"}, split={"folds": 3}, progress=False
    )
    assert [fold.components for fold in surrogate.folds] == [None] * 3


def test_a_scalar_beside_a_series_leaves_its_aggregate_alone():
    def both(x):
        return np.column_stack([flow(x), 1e6 * x[:, -1]])

    alone = flow_runs(300)
    x = alone.read()[0]
    runs = fg.Runs.from_arrays(x, both(x), alone.inputs, outputs=[*alone.outputs, "cost"])
    result = fg.analyze(both, runs, anchor_points=2**12)
    assert (result.aggregation, result.warnings) == ("variance", [])
    assert_aggregates(result, TRUTH, width=0.03)
    assert result.series_aggregates[0].aggregates == result.aggregates
    assert "For cost, " in repr(result)


def test_each_of_two_series_has_its_own_aggregate():
    def two(x):
        return np.hstack([x[:, :1] * [1, 2, 3] + x[:, 1:], x[:, 1:] * [1, 2, 4]])

    x, names = cube(2).sample(200), [f"{name}_t{t}" for name in "pq" for t in range(3)]
    result = fg.analyze(two, fg.Runs.from_arrays(x, two(x), cube(2), outputs=names))
    estimates = [[row.estimate for row in series.aggregates] for series in result.series_aggregates]
    np.testing.assert_allclose(estimates, [[14 / 17, 3 / 17], [0, 1]], atol=1e-3)
    assert result.aggregation == "equal"
    assert "the whole series of q" in repr(result)
