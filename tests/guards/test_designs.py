"""Runs that share coordinates are not independent draws, in whatever order they stand."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from SALib.sample import sobol
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.files.yaml_files import inline_yaml, read_yaml
from floodgate_torch.guards import check, design
from floodgate_torch.runs.store import design_of
from tests.cases import (
    HELD_OUT,
    ISHIGAMI,
    NORMAL,
    UNIT,
    assert_holds,
    cube,
    ends,
    folds_of,
    refused_as,
    refuses,
    told,
)
from tests.guards.cases import INPUTS, TRUTH, designed, findings, linear, near


def analysed(x, inputs=INPUTS, y=None):
    runs = fg.Runs.from_arrays(x, linear(x) if y is None else y, inputs)
    return fg.analyze(near, runs, anchor_points=4096)


def block_count(runs):
    return design_of(runs).blocks.count(len(runs))


def shuffled(x):
    return np.random.default_rng(0).permutation(x)


def pick_freeze(inputs, rows):
    """(matrices, rows, inputs): A, then A with each column from B, then B."""
    a = inputs.sample(rows, 1)
    b = inputs.sample(rows, 2)
    return np.stack(
        [a, *(np.where(np.arange(len(inputs)) == j, b, a) for j in range(len(inputs))), b]
    )


def crossed(policies, scenarios=150):
    return np.array([[*s[:2], c] for s in INPUTS.sample(scenarios) for c in policies])


@pytest.mark.parametrize(("second_order", "size"), [(False, 5), (True, 8)])
def test_a_saltelli_design_of_salib_becomes_blocks_even_when_shuffled(second_order, size):
    problem = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}
    x = sobol.sample(problem, 256, calc_second_order=second_order, seed=1)
    runs = fg.Runs.from_arrays(x, ISHIGAMI(x), problem)
    result = fg.analyze(ISHIGAMI, runs, anchor_points=2**15)
    assert (runs.block_size, result.blocks, result.warnings) == (size, 256, [])
    assert_holds(result, ISHIGAMI.total_indices, width=0.02)
    x = shuffled(x)
    assert block_count(designed(x, ISHIGAMI(x), problem)) == 256


@pytest.mark.parametrize("digits", [17, 6, 4])
@pytest.mark.parametrize("order", ["stacked", "shuffled"])
def test_the_blocks_of_a_pick_freeze_design_are_found_in_any_order(order, digits):
    matrices = pick_freeze(INPUTS, 100).round(digits)
    x = matrices.reshape(-1, 3)
    result = analysed(x if order == "stacked" else shuffled(x))
    together = analysed(matrices.swapaxes(0, 1).reshape(-1, 3))
    assert (100 if digits > 4 else 85) <= result.blocks <= together.blocks == 100
    np.testing.assert_allclose(ends(result), ends(together), atol=0.006)
    assert_holds(result, TRUTH, 0.1)
    assert told(result, "paired_runs") + told(result, "regrouped_runs")
    assert not result.warnings


@pytest.mark.parametrize("deleted", [np.random.default_rng(0).choice(5000, 400), [4501]])
def test_blocks_may_lack_rows_even_far_down_the_file(deleted):
    x = np.delete(pick_freeze(INPUTS, 1000).swapaxes(0, 1).reshape(-1, 3), deleted, axis=0)
    result = fg.analyze(near, designed(x), method="classic", k=1)
    assert (result.rows, result.blocks) == (len(x), 1000)


def test_a_plain_sobol_sequence_is_not_mistaken_for_one_large_block():
    u = stats.qmc.Sobol(6, scramble=False).random(512)[256:]
    a, b = np.split(stats.norm.ppf(u), 2, axis=1)
    x = np.stack([a, *(np.where(np.arange(3) == j, b, a) for j in range(3)), b], axis=1)
    runs = designed(x.reshape(-1, 3), inputs=cube(3, NORMAL))
    assert block_count(runs) == 256
    assert not findings(runs)


@pytest.mark.parametrize("options", [{"split": {"folds": 3}}, {"split": HELD_OUT}])
def test_training_keeps_scattered_blocks_whole(options, tmp_path):
    matrices = pick_freeze(INPUTS, 60)
    x = shuffled(matrices.reshape(-1, 3))
    fg.Runs.from_arrays(x, linear(x), INPUTS).save(tmp_path / "runs.h5")
    fit = fg.train(tmp_path / "runs.h5", training={"steps": 3}, progress=False, **options)
    folds = np.array([folds_of(fit, matrix) for matrix in matrices])
    assert (folds == folds[0]).all()
    assert len(set(folds[0])) > 1
    one, other = (
        fg.analyze(fit, tmp_path / "runs.h5", method="classic", chunk_size=n) for n in (7, 999)
    )
    assert one.rows == 5 * one.blocks
    np.testing.assert_allclose(one.means, other.means, rtol=1e-5)


@pytest.mark.parametrize(
    "policies",
    [
        [0.11, 0.29, 0.52, 0.68, 0.93],
        [0.1, 0.3, 0.5, 0.7, 0.9],
        np.linspace(0, 1, 11),
        np.random.default_rng(0).random(25),
    ],
)
@pytest.mark.parametrize("order", ["scenario", "policy", "shuffled and thinned"])
def test_a_crossed_design_is_refused_and_the_offered_distribution_gives_true_intervals(
    policies, order, tmp_path
):
    x = crossed(policies)
    x = {"scenario": x, "policy": x[x[:, 2].argsort(kind="stable")]}.get(order, shuffled(x)[20:])
    with refuses(
        f"crossed design: 150 scenarios, each with the same {len(policies)} values"
    ) as error:
        analysed(x)
    (tmp_path / "offer.yaml").write_text(re.search("x3: {.*}", str(error.value))[0])
    inputs = fg.Inputs.from_dict({"x1": UNIT, "x2": UNIT} | read_yaml(tmp_path / "offer.yaml"))
    result = analysed(x, inputs)
    shares = np.array([16 / 12, 4 / 12, np.var(policies)])
    assert result.blocks == 150
    assert_holds(result, shares / shares.sum(), 0.12)


def test_a_crossed_design_is_found_when_its_scenarios_are_rounded():
    with refused_as("crossed"):
        analysed(shuffled(crossed(np.linspace(0, 1, 11)).round(2)))


def test_a_nested_design_is_blocks_if_it_has_enough_of_them():
    x = INPUTS.sample(600)
    x[:, 2] = np.tile(x[:30, 2], 20)
    result = analysed(x)
    assert result.blocks == 30
    assert told(result, "few_draws")
    x[:, 2] = np.tile(x[:6, 2], 100)
    with refused_as("nested", inputs=["x3"], values=6, runs=600):
        analysed(x)


def test_grids_and_one_at_a_time_designs_are_refused_by_name():
    for levels in (np.linspace(0, 1, 8), np.geomspace(0.01, 1, 6), [0.07, 0.2, 0.61, 0.9]):
        with refused_as("grid", values=len(levels)):
            analysed(shuffled(np.array(list(product(levels, repeat=3)))))
    with refused_as("one_at_a_time"):
        analysed(np.where(np.eye(3, dtype=bool).repeat(40, axis=0), INPUTS.sample(120), 0.5))
    with refused_as("few_levels", values=4):
        analysed(np.random.default_rng(0).integers(4, size=(200, 3)) / 3)


def test_a_chain_that_changes_one_input_at_a_time_is_refused():
    fresh = INPUTS.sample(300)
    steps = np.arange(300)
    x = np.column_stack([fresh[(steps + j) // 3, j] for j in range(3)])
    with refused_as("chain"):
        analysed(x)


def test_stacked_replicates_of_a_noisy_simulator_become_blocks():
    x = np.tile(INPUTS.sample(100), (3, 1))
    result = analysed(x, y=linear(x) + np.random.default_rng(0).normal(0, 0.3, 300))
    assert (result.rows, result.blocks) == (300, 100)
    assert told(result, "noise_share")
    with refused_as("repeated_runs"):
        analysed(x)


def test_a_file_too_long_to_regroup_is_refused_unless_it_is_independent(monkeypatch):
    monkeypatch.setattr(design, "MOST_ROWS", 100)
    monkeypatch.setattr(check, "_remembered", {})
    with refused_as("scattered_blocks"):
        analysed(pick_freeze(INPUTS, 100).reshape(-1, 3))
    with refused_as("crossed"):
        analysed(shuffled(crossed([0.11, 0.29, 0.52])))
    assert analysed(pick_freeze(INPUTS, 100).swapaxes(0, 1).reshape(-1, 3)).blocks == 100


ROUNDINGS = {
    "one decimal": lambda x: x.round(1),
    "down to one decimal": lambda x: np.floor(10 * x) / 10,
    "quarters": lambda x: (4 * x).round() / 4,
    "twentieths in single precision": lambda x: ((20 * x).round() / 20).astype(np.float32),
    "two decimals": lambda x: x.round(2),
    "three digits": lambda x: np.vectorize(lambda v: float(f"{v:.3g}"))(x),
    "half precision": lambda x: x.astype(np.float16),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("rows", [60, 400, 5000])
def test_rounded_inputs_tie_by_chance_and_coarse_rounding_is_named(rounding, rows):
    exact = INPUTS.sample(rows)
    runs = designed(ROUNDINGS[rounding](exact).astype(float), linear(exact))
    assert block_count(runs) == rows
    coarse = list(ROUNDINGS).index(rounding) < 4
    assert list(findings(runs)) == (["rounded_inputs"] if coarse else [])


@pytest.mark.parametrize("rounding", ["down to one decimal", "quarters", "two decimals"])
def test_every_rounded_run_is_analysed(rounding):
    exact = INPUTS.sample(5000)
    result = analysed(ROUNDINGS[rounding](exact), y=linear(exact))
    assert result.rows == result.blocks == 5000


def test_runs_that_tie_by_rounding_are_not_taken_for_seen_ones(tmp_path):
    x = INPUTS.sample(400).round(1)
    runs = fg.Runs.from_arrays(x, linear(x), INPUTS)
    fg.train(runs, training={"steps": 2}, split=HELD_OUT, out=tmp_path / "a.ckpt", progress=False)
    fit = fg.load_surrogate(tmp_path / "a.ckpt")
    assert fg.analyze(fit, runs, method="classic").rows == fit.info["held_out_runs"]
    # In another order only the values tell, and no run that may have been seen is used.
    turned = fg.analyze(
        fit, fg.Runs.from_arrays(x[::-1], linear(x)[::-1], INPUTS), method="classic"
    )
    assert 20 < turned.rows < fit.info["held_out_runs"]


def test_clipped_values_are_named_with_a_distribution_that_then_raises_no_alarm(tmp_path):
    x = np.random.default_rng(0).normal(0.5, 0.4, (600, 3)).clip(0, 1)
    for declared in (UNIT, {"dist": "truncnormal", "mean": 0.5, "sd": 0.4, "low": 0, "high": 1}):
        better = findings(designed(x, inputs=cube(3, declared)))["clipped_inputs"]["better"]
        (tmp_path / "offer.yaml").write_text("\n".join(re.findall(r"x\d: {.*?}", better)))
        result = analysed(x, fg.Inputs.from_dict(read_yaml(tmp_path / "offer.yaml")))
        assert (result.blocks, result.warnings) == (600, [])
    assert_holds(result, TRUTH, 0.05)


def test_a_clipped_distribution_has_the_mass_of_its_tails_at_its_ends():
    x = cube(1, NORMAL | {"clip": [-1, None]}).sample(40_000)
    assert (x.min(), x.max() > 3) == (-1, True)
    assert np.mean(x == -1) == pytest.approx(stats.norm.cdf(-1), abs=0.006)


@pytest.mark.parametrize(
    "kind", ["independent", "latin_hypercube", "saltelli", "replicated", "blocks"]
)
def test_the_design_is_found_once_stored_with_the_runs_and_stated_in_the_result(
    floodgate, monkeypatch, kind
):
    x = {
        "latin_hypercube": INPUTS.sample(60, design="lhs", block_size=60),
        "saltelli": pick_freeze(INPUTS, 60).swapaxes(0, 1),
        "replicated": INPUTS.sample(60).repeat(2, axis=0),
    }.get(kind, INPUTS.sample(60)).reshape(-1, 3)
    y = linear(x) + 1e-3 * np.random.default_rng(0).random(len(x))
    np.savetxt("runs.csv", np.c_[x, y], delimiter=",", header="x1,x2,x3,y", comments="")
    Path("inputs.yaml").write_text(inline_yaml(INPUTS.to_dict()))
    blocks = ["--block-size", 3] if kind == "blocks" else []
    floodgate("import", "runs.csv", "--inputs", "inputs.yaml", "--out", "runs.h5", *blocks)
    # The search for a design starts here.
    monkeypatch.setattr(design, "refuse_fixed_points", None)
    assert fg.analyze(linear, "runs.h5", method="classic").provenance["design"] == kind
