"""The streaming state against plain NumPy. `pytest --device cuda` runs these on a GPU."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensorMode

import floodgate_torch as fg
from floodgate_torch.basics.seeds import derive_seed
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.passes import FoldRuns
from floodgate_torch.inference.row_tally import RowTally
from floodgate_torch.inference.state import State
from floodgate_torch.inputs.redraws import Redraws, hashed_uniforms
from floodgate_torch.problem.selection import Rows
from floodgate_torch.runs.design import Blocks
from floodgate_torch.surrogates.devices import using_threads
from floodgate_torch.surrogates.families.network import NetworkEvaluator
from floodgate_torch.surrogates.user_models import on_device, outside_evaluator
from tests.cases import (
    HELD_OUT,
    ISHIGAMI,
    cube,
    ends,
    ishigami_runs,
    refuses,
    rough,
    runs_of,
    told,
)

K = 3


def two_pass(runs, surrogate):
    """Algorithm 1 as the paper writes it, on the engine's redraws: means, C, and the ends."""
    (x, y), n = runs.read(), len(runs)
    redraws = (
        -np.pi
        + 2 * np.pi * hashed_uniforms(torch.arange(n), 3, K, derive_seed(0, "redraws")).numpy()
    )
    y, f, by_input = y[:, 0], surrogate(x), []
    for j in range(3):
        mean = np.mean(
            [surrogate(np.where(np.arange(3) == j, v[:, None], x)) for v in redraws[j]], 0
        )
        mz = (y - mean) ** 2 - (f - mean) ** 2 / (K + 1)
        terms = np.stack([mz, (y - f) ** 2, n / (n - 1) * (y - y.mean()) ** 2])
        blocks = terms.reshape(3, -1, runs.block_size).mean(axis=2)
        (a, b, v), c = blocks.mean(axis=1), np.cov(blocks)
        low, high, z = (a - b) / v, a / v, stats.norm.ppf(0.975) / np.sqrt(blocks.shape[1]) / v
        down, up = np.array([1, -1, -low]), np.array([1, 0, -high])
        interval = low - z * np.sqrt(down @ c @ down), high + z * np.sqrt(up @ c @ up)
        by_input.append(((a, b, v), c, np.clip(interval, 0, 1)))
    return [np.array(part) for part in zip(*by_input, strict=True)]


def row_pass(evaluator, inputs, device, block_size=1, sets=((0,), (1,), (2,))):
    one = torch.ones(1, 1, dtype=torch.float64, device=device)
    integrand = Integrand([evaluator], Redraws(inputs, sets, device), one, 2 * one, 0)
    return RowTally(integrand, K, Blocks(block_size), levels=3)


def one_fold(tally, positions, x, y):
    (runs,) = FoldRuns.split(Rows(positions, x, y, 0 * positions), tally.blocks)
    return runs


@pytest.mark.parametrize("block_size", [None, 8])
@pytest.mark.parametrize("chunk_size", [1, 37, 10_000])
def test_means_covariance_and_intervals_equal_two_passes_of_numpy(block_size, chunk_size, device):
    runs = ishigami_runs(240, block_size=block_size)
    result = fg.analyze(rough, runs, method="classic", k=K, chunk_size=chunk_size, device=device)
    means, covariance, intervals = two_pass(runs, rough)
    np.testing.assert_allclose(result.means, means, rtol=1e-10)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-10)
    np.testing.assert_allclose(ends(result).T, intervals, rtol=1e-10)


@pytest.mark.parametrize("block_size", [1, 4])
@given(cuts=st.sets(st.integers(1, 29), max_size=8), order=st.randoms(use_true_random=False))
def test_any_cuts_merged_in_any_order_give_the_same_terms(block_size, device, cuts, order):
    runs = ishigami_runs(120, block_size=block_size if block_size > 1 else None)
    engine = row_pass(outside_evaluator(rough, device, 3, 1, [0]), runs.inputs, device, block_size)
    (x, y), parts = runs.read(), np.split(np.arange(120), [4 * cut for cut in sorted(cuts)])
    states = [
        State(),
        *(engine.evaluate(one_fold(engine, rows, x[rows], y[rows])) for rows in parts),
    ]
    order.shuffle(states)
    terms = reduce(State.merge, states).compute()
    means, covariance, _ = two_pass(runs, rough)
    paper = 4 * np.array([[1, 1, 1, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]])
    np.testing.assert_allclose(terms.mean[0] @ paper.T, means, rtol=1e-10)
    np.testing.assert_allclose(paper @ terms.covariance[0] @ paper.T, covariance, rtol=1e-10)


def test_uneven_blocks_get_the_clustered_variance(device):
    x, y = ishigami_runs(200, block_size=10).read()
    y[np.random.default_rng(0).random(200) < 0.3] = np.nan
    runs = fg.Runs.from_arrays(x, y, ISHIGAMI.inputs, block_size=10, drop_failed=True)
    result = fg.analyze(rough, runs, method="classic", device=device)
    errors = (y[:, 0] - rough(x)) ** 2
    by_block = np.nansum((errors - np.nanmean(errors)).reshape(20, 10), axis=1)
    assert result.covariance[0, 1, 1] == pytest.approx(
        by_block.var(ddof=1) / (result.rows / 20) ** 2
    )


@pytest.mark.parametrize(("chunk_size", "threads"), [(53, 1), (None, 3), (100, 2)])
def test_chunk_size_and_threads_change_nothing(study, chunk_size, threads, device):
    options = {"anchor_points": 4096, "device": device}
    expected = fg.analyze(study.surrogate, study.runs, **options)
    with using_threads(threads):
        chunked = fg.analyze(study.surrogate, study.runs, chunk_size=chunk_size, **options)
        assert torch.get_num_threads() == threads
    np.testing.assert_allclose(ends(chunked), ends(expected), atol=1e-6)
    other = fg.analyze(study.surrogate, study.runs, seed=1, **options)
    assert np.abs(ends(other) - ends(expected)).max() > 1e-5


@pytest.mark.parametrize("method", ["anchored", "classic", "panin", "plugin"])
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-12), (-3e100, -1e100)])
def test_shifting_or_rescaling_the_output_changes_nothing(method, shift, scale, device):
    options = {"method": method, "anchor_points": 1024, "device": device}
    moved = runs_of(lambda x: shift + scale * ISHIGAMI(x), ISHIGAMI.inputs, 300)
    result = fg.analyze(lambda x: shift + scale * rough(x), moved, **options)
    expected = fg.analyze(rough, ishigami_runs(300), **options)
    np.testing.assert_allclose(ends(result), ends(expected), atol=1e-7)


@pytest.mark.parametrize("method", ["anchored", "classic", "panin", "plugin"])
def test_a_constant_output_gives_the_whole_range_and_says_so(method, device):
    runs = runs_of(lambda x: np.full(len(x), 0.1), cube(2), 200)
    result = fg.analyze(lambda x: x[:, 0], runs, method=method, anchor_points=1024, device=device)
    assert ends(result).tolist() == [[0, 0], [1, 1]]
    assert told(result, "constant_output", outputs=["y"])
    assert result.surrogate_error == {"y": None}


@pytest.mark.parametrize(
    ("surrogate", "message"),
    [
        (lambda x: np.where(x[:, 0] > 3.1, np.nan, 0), "returned NaN"),
        (lambda x: x, r"returned shape \(32, 3\)"),
        (lambda x: x[1:, 0], r"returned shape \(31, 1\)"),
        (lambda x: None, "no array of real numbers"),
        (lambda x: x[:, 0] - x[:, 0].mean(), "different values for the same inputs"),
        (3, "must be a torch module"),
    ],
)
def test_an_unusable_surrogate_is_an_error(surrogate, message, device):
    with refuses(message):
        fg.analyze(surrogate, ishigami_runs(200), device=device)


def test_modules_predictors_and_callables_agree_and_are_left_as_they_were(device):
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 8), torch.nn.Dropout(), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    module = torch.nn.Sequential(*layers).double()
    w1, b1, w2, b2 = (p.detach().numpy() for p in module.parameters())

    class Predictor:
        def predict(self, x):
            return np.tanh(x @ w1.T + b1) @ w2.T + b2

    runs = runs_of(lambda x: Predictor().predict(x)[:, 0] + 0.01 * x[:, 0], cube(3), 200)
    models = module, Predictor(), lambda x: Predictor().predict(x)
    intervals = [ends(fg.analyze(m, runs, anchor_points=1024, device=device)) for m in models]
    np.testing.assert_allclose(intervals[1:], [intervals[0]] * 2, atol=1e-10)
    assert module.training
    assert layers[0].weight.device.type == "cpu"


MIXED = fg.Inputs.from_dict(
    {
        "a": {"dist": "lognormal", "mu": 0, "sigma": 1},
        "b": {"dist": "normal", "mean": 0, "sd": 1},
        "c": {"dist": "categorical", "labels": ["p", "q", "r"]},
        "d": {"dist": "integer", "low": 0, "high": 3},
    },
    correlation=[("a", "b", 0.5)],
)
SETS = ((0,), (1,), (2,), (3,), (0, 1), (1, 2, 3))


@pytest.fixture(scope="module")
def mixed_fit():
    runs = runs_of(lambda x: x.sum(axis=1), MIXED, 100)
    return fg.train(runs, training={"steps": 2}, split=HELD_OUT, progress=False)


def test_the_hot_loop_makes_no_tensor_off_the_device(mixed_fit):
    meta = torch.device("meta")
    evaluator = NetworkEvaluator(
        on_device(mixed_fit.folds[0].members["network"], meta), [0, 1, 2, 3], [0]
    )
    engine, x = row_pass(evaluator, MIXED, meta, 4, SETS), MIXED.sample(64)
    runs = one_fold(engine, np.arange(64), x, x[:, :1])
    state = engine.add(engine.evaluate(runs), [engine.evaluate(runs)])
    assert {level.comoment.device for level in state.levels.values()} == {meta}


def test_the_hot_loop_never_waits_for_a_value(mixed_fit, monkeypatch):
    cpu, x = torch.device("cpu"), MIXED.sample(64)
    with torch.backends.mkldnn.flags(enabled=False):
        engine = row_pass(
            NetworkEvaluator(mixed_fit.folds[0].members["network"], [0, 1, 2, 3], [0]),
            MIXED,
            cpu,
            4,
            SETS,
        )
    runs = one_fold(engine, np.arange(64), x, x[:, :1])
    real = engine.send(runs)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        names = ("positions", "x", "y", "block")
        fake = replace(real, **{name: mode.from_tensor(getattr(real, name)) for name in names})
        monkeypatch.setattr(RowTally, "send", lambda *_: fake)
        state = engine.add(State(), [engine.evaluate(runs)])
        with pytest.raises(RuntimeError):
            state.worst.sum().item()
