"""Files that others published, from the bytes as they are to intervals."""

import json
from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from benchmarks.common import FISHERY, LEAF_TOTAL
from tests.cases import HELD_OUT, assert_holds, ends, smooth_ends

pytestmark = pytest.mark.reference


def three_commands(floodgate, laws, *files, config=()):
    Path("inputs.yaml").write_text(json.dumps({"inputs": laws}))
    floodgate("import", *files, "--inputs", "inputs.yaml", "--out", "runs.h5")
    floodgate("train", "--data", "runs.h5", *config)
    floodgate("analyze", "--ckpt", "models/runs.ckpt")
    return fg.Result.load("results/runs")


def test_cantilever_holds_its_true_indices(floodgate, reference):
    laws = {
        n: {"dist": "normal", "mean": m, "sd": m / 10} for n, m in {"L": 5, "w": 2, "t": 2}.items()
    }
    Path("few-folds.yaml").write_text("split: {folds: 4}")
    file = reference / "runs/cantilever/dakota_tabular.dat"
    result = three_commands(floodgate, laws, file, config=["--config", "few-folds.yaml"])
    assert result.outputs == ("mass", "stress", "displacement")
    of_a_product = 0.01 * 1.01**2 / (1.01**3 - 1)
    assert_holds(
        result, [*[of_a_product] * 3, 0, 0.4447, 0.5648, 0.4952, 0.1858, 0.3669], width=0.015
    )
    assert np.diff(smooth_ends(result), axis=0).mean() < 0.005


def test_fishery_is_blocks_of_11_and_agrees_with_the_published_estimates(floodgate, reference):
    laws = {
        name: {"dist": "uniform", "low": row[0], "high": row[1]} for name, row in FISHERY.items()
    }
    files = (
        reference / "runs/fishery" / name for name in ("param_values.csv", "collapse_days.csv")
    )
    Path("network.yaml").write_text("model: {architecture: mlp}")
    result = three_commands(floodgate, laws, *files, config=["--config", "network.yaml"])
    assert (result.provenance["block_size"], result.blocks) == (11, 400)
    (lower, upper), (*_, index, margin) = ends(result)[:, :9], np.array([*FISHERY.values()]).T
    assert ((lower <= index + margin) & (upper >= index - margin)).all()
    assert (upper - lower).max() < 0.3


def test_hiv_gives_all_21_outputs_in_one_pass(floodgate, reference):
    laws = {f"p{j}": {"dist": "uniform", "low": -1, "high": 1} for j in range(27)}
    Path("held-out.yaml").write_text("split: {train_fraction: 0.55}")
    result = three_commands(
        floodgate,
        laws,
        reference / "runs/hiv/my_samples.hdf5",
        config=["--config", "held-out.yaml"],
    )
    assert (len(result.outputs), len(result.intervals), result.rows) == (21, 21 * 27, 400)
    assert np.median(list(result.surrogate_error.values())) < 0.05


def test_hymod_matches_its_reference_runs_and_its_true_indices(reference):
    hymod = fg.simulator("hymod", forcing=reference / "hymod/LeafCatch.txt")
    runs = np.loadtxt(reference / "hymod/reference_runs.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(hymod(runs[:, :5]), runs[:, 5:], rtol=0, atol=1e-10)
    x = hymod.inputs.sample(3000)
    data = fg.Runs.from_arrays(x, hymod(x), hymod.inputs)
    assert_holds(
        fg.analyze(fg.train(data, split=HELD_OUT, progress=False), data), LEAF_TOTAL, width=0.12
    )


def test_cbmz_matches_its_reference_runs_and_ranges(reference):
    cbmz, folder = fg.simulator("cbmz"), reference / "cbmz"
    runs = np.loadtxt(folder / "reference_runs.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(cbmz(runs[:, :81]), runs[:, 81:], rtol=0, atol=0.05)
    ranges = [
        line.split(",") for line in (folder / "input_ranges.csv").read_text().splitlines()[1:]
    ]
    ours = zip(cbmz.inputs.names, cbmz.inputs.marginals, strict=True)
    for (name, law), row in zip(ours, ranges, strict=True):
        assert (name, law.support) == (row[0], pytest.approx((float(row[1]), float(row[2]))))
