"""Designs for other methods are used rightly, or refused by name with a way forward."""

import shlex
from itertools import product

import numpy as np
import pandas as pd
import pytest
from SALib.sample import fast_sampler, morris
from scipy import signal, special

import floodgate_torch as fg
from floodgate_torch.files.yaml_files import inline_yaml
from tests.cases import NORMAL, assert_holds, cube, ends, refused_as, told
from tests.guards.cases import INPUTS, TRUTH, linear, near, table
from tests.importing.test_finding_inputs import drafted

PROBLEM = {"num_vars": 3, "names": list(INPUTS.names), "bounds": [[0, 1]] * 3}
pytestmark = pytest.mark.usefixtures("here")


def tensor(nodes):
    return np.array(list(product(nodes, repeat=3)))


def sparse_grid(level):
    """Smolyak's, on the nodes of Clenshaw and Curtis."""
    rules = [[0.5], *((1 - np.cos(np.linspace(0, np.pi, 2**n + 1))) / 2 for n in range(1, 5))]
    parts = (levels for levels in product(range(5), repeat=3) if sum(levels) <= level)
    points = [point for levels in parts for point in product(*(rules[n] for n in levels))]
    return np.unique(np.round(points, 10), axis=0)


DESIGNS = {
    "Legendre": ("quadrature", tensor(special.roots_sh_legendre(4)[0].round(5))),
    "three nodes": ("quadrature", tensor(special.roots_sh_legendre(3)[0])),
    "Hermite": ("quadrature", tensor(0.5 + special.roots_hermite(6)[0] / 10)),
    "sparse grid": ("quadrature", sparse_grid(3)),
    "FAST": ("search_curves", fast_sampler.sample(PROBLEM, 129, seed=0)),
}


@pytest.mark.parametrize("inputs", [None, INPUTS], ids=["drafted", "declared"])
@pytest.mark.parametrize("name", DESIGNS)
def test_points_that_are_no_draws_are_refused_by_name(name, inputs):
    code, x = DESIGNS[name]
    with refused_as(code):
        drafted(table(x), inputs, outputs=["y"])


def test_they_train_a_surrogate_that_the_advised_fresh_runs_then_judge(floodgate, here):
    table(sparse_grid(3)).to_csv("grid.csv", index=False)
    (here / "inputs.yaml").write_text(inline_yaml(INPUTS.to_dict()))
    refusal = floodgate("study", "grid.csv", "--outputs", "y", "--out", "o", status=2).err
    floodgate(*shlex.split(refusal.splitlines()[-1])[1:])
    fresh = pd.read_csv("fresh.csv")[list(INPUTS.names)]
    table(fresh.to_numpy()).to_csv("fresh.csv", index=False)
    floodgate("import", "fresh.csv", "--inputs", "inputs.yaml", "--out", "fresh.h5")
    floodgate("import", "grid.csv", "--inputs", "inputs.yaml", "--out", "grid.h5", "--train-only")
    (here / "config.yaml").write_text("model: {architecture: polynomial}")
    trained = floodgate("train", "--data", "grid.h5", "--out", "m.ckpt", "--config", "config.yaml")
    assert "--data" in trained.out.splitlines()[-1]
    assert_holds(fg.analyze("m.ckpt", "fresh.h5", anchor_points=2**14), TRUTH, 0.02)
    with refused_as("training_only"):
        fg.analyze("m.ckpt", "grid.h5")


def test_morris_walks_count_as_one_draw_each():
    x = morris.sample(PROBLEM, 80, num_levels=4, seed=0)
    runs = drafted(table(x), outputs=["y"])
    result = fg.analyze(near, runs, anchor_points=4096)
    assert_holds(result, TRUTH, 0.3)
    assert result.blocks <= 80


def test_one_input_swept_at_random_points_counts_each_point_once():
    x = INPUTS.sample(80).repeat(4, axis=0)
    x[:, 2] = np.tile([0, 1, 2, 3], 80)
    result = fg.analyze(near, drafted(table(x), outputs=["y"]), anchor_points=4096)
    assert_holds(result, np.array([16, 4, 15]) / 35, 0.3)
    assert result.blocks == 80


def chain(rows, memory, seed):
    """Standard normal draws, with this correlation between neighbours."""
    noise = np.random.default_rng(seed).normal(size=(rows + 500, 3)) * np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=0)[500:]


def test_the_intervals_allow_for_the_memory_of_a_markov_chain():
    held = []
    for seed in range(20):
        x = chain(2000, 0.9, seed)
        runs = fg.Runs.from_arrays(x, linear(x), cube(3, NORMAL))
        result = fg.analyze(linear, runs, method="classic", k=2)
        assert told(result, "chained_runs")
        lower, upper = ends(result)
        held.append((lower <= TRUTH) & (upper >= TRUTH))
    assert np.mean(held) > 0.85
    with refused_as("short_chain"):
        drafted(table(chain(200, 0.98, 0)), outputs=["y"])


@pytest.mark.parametrize("design", ["iid", "lhs", "sobol"])
@pytest.mark.parametrize("order", [None, "x1", "y", ["part", "y"]])
def test_random_draws_in_any_order_are_none_of_these(design, order):
    frame = table(INPUTS.sample(128, design=design, block_size=None if design == "iid" else 128))
    frame = frame.assign(part=frame.x3 // 0.25).sort_values(order or []).drop(columns="part")
    runs = drafted(frame, outputs=["y"])
    assert not told(runs, "chained_runs")
