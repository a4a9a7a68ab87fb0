"""Runs that share coordinates are not independent draws, in whatever order they stand."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from floodgate_torch.files.yaml_files import inline_yaml, read_yaml
from floodgate_torch.guards import design
from tests.cases import (
    HELD_OUT,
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

INPUTS = cube(3)
TRUTH = np.array([16, 4, 1]) / 21


def linear(x):
    return x[:, :3] @ [4.0, 2.0, 1.0]


def near(x):
    return linear(x) + 0.2 * np.sin(7 * x[:, 0] * x[:, 2])


def analysed(x, inputs=INPUTS, y=None, accept=None, **options):
    runs = fg.Runs.from_arrays(x, linear(x) if y is None else y, inputs, **options)
    return fg.analyze(near, runs, anchor_points=4096, accept=accept)


def shuffled(x):
    return np.random.default_rng(0).permutation(x)


def pick_freeze(inputs, rows):
    """(matrices, rows, inputs): A, then A with each column from B, then B."""
    a, b = inputs.sample(rows, 1), inputs.sample(rows, 2)
    return np.stack(
        [a, *(np.where(np.arange(len(inputs)) == j, b, a) for j in range(len(inputs))), b]
    )


def crossed(policies, scenarios=150):
    return np.array([[*s[:2], c] for s in INPUTS.sample(scenarios) for c in policies])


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
    result = analysed(x)
    assert (result.rows, result.blocks) == (len(x), 1000)


def test_a_plain_sobol_sequence_is_not_mistaken_for_one_large_block():
    u = stats.qmc.Sobol(6, scramble=False).random(512)[256:]
    a, b = np.split(stats.norm.ppf(u), 2, axis=1)
    x = np.stack([a, *(np.where(np.arange(3) == j, b, a) for j in range(3)), b], axis=1)
    assert analysed(x.reshape(-1, 3), cube(3, NORMAL)).blocks == 256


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
def test_a_crossed_design_is_refused_and_the_offered_law_gives_true_intervals(
    policies, order, tmp_path
):
    x = crossed(policies)
    x = {"scenario": x, "policy": x[x[:, 2].argsort(kind="stable")]}.get(order, shuffled(x)[20:])
    with refuses(
        f"crossed design: 150 scenarios, each with the same {len(policies)} values"
    ) as error:
        analysed(x)
    (tmp_path / "offer.yaml").write_text(re.search("x3: {.*}", str(error.value))[0])
    law = fg.Inputs.from_dict({"x1": UNIT, "x2": UNIT} | read_yaml(tmp_path / "offer.yaml"))
    result, shares = analysed(x, law), np.array([16 / 12, 4 / 12, np.var(policies)])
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
    fresh, steps = INPUTS.sample(300), np.arange(300)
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
    result = analysed(ROUNDINGS[rounding](exact).astype(float), y=linear(exact))
    assert result.blocks == rows
    assert bool(told(result, "rounded_inputs")) == (list(ROUNDINGS).index(rounding) < 4)
    assert not told(result, "wrong_distribution") + told(result, "noisy")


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


def test_clipped_values_are_named_with_a_law_that_then_raises_no_alarm(tmp_path):
    x = np.random.default_rng(0).normal(0.5, 0.4, (600, 3)).clip(0, 1)
    for law in (UNIT, {"dist": "truncnormal", "mean": 0.5, "sd": 0.4, "low": 0, "high": 1}):
        (warning,) = told(analysed(x, cube(3, law), accept=STOP_CODES), "clipped_inputs")
        (tmp_path / "offer.yaml").write_text(
            "\n".join(re.findall(r"x\d: {.*?}", warning.facts["better"]))
        )
        result = analysed(x, fg.Inputs.from_dict(read_yaml(tmp_path / "offer.yaml")))
        assert (result.blocks, result.warnings) == (600, [])
    assert_holds(result, TRUTH, 0.05)


def test_a_clipped_law_has_the_mass_of_its_tails_at_its_ends():
    x = cube(1, NORMAL | {"clip": [-1, None]}).sample(40_000)
    assert (x.min(), x.max() > 3) == (-1, True)
    assert np.mean(x == -1) == pytest.approx(stats.norm.cdf(-1), abs=0.006)


@pytest.mark.parametrize(
    ("change", "flag"),
    [
        (lambda x, y: np.where(x[:, 2] > 0.93, 0, 10 + y), "0"),
        (lambda x, y: np.where(x[:, 2] > 0.93, 0, y - 3), "0"),
        (lambda x, y: np.where(x[:, 2] > 0.97, 123.25, y), "123.25"),
        (lambda x, y: np.where(np.arange(400) == 7, -1, 10 + y), "-1"),
        (lambda x, y: np.where(np.arange(400) > 380, 0, y), "0"),
        (lambda x, y: np.maximum(y - 2, 0), None),
        (lambda x, y: y.round(), None),
        (lambda x, y: y.round(2), None),
    ],
)
def test_an_output_that_may_mark_a_crash_is_named_but_a_floor_is_not(change, flag):
    x = INPUTS.sample(400)
    found = told(analysed(x, y=change(x, linear(x)), accept=STOP_CODES), "failure_mark")
    assert [each.facts["failed_values"] for each in found] == ([[flag]] if flag else [])


@pytest.mark.parametrize(
    "kind", ["independent", "latin_hypercube", "saltelli", "replicated", "blocks"]
)
def test_the_design_is_found_once_stored_with_the_runs_and_stated_in_the_result(
    floodgate, monkeypatch, kind
):
    a, b = INPUTS.sample(60), INPUTS.sample(60, 1)
    x = {
        "latin_hypercube": INPUTS.sample(60, design="lhs", block_size=60),
        "saltelli": np.stack([a, *(np.where(np.arange(3) == j, b, a) for j in range(3)), b], 1),
        "replicated": a.repeat(2, axis=0),
    }.get(kind, a).reshape(-1, 3)
    y = linear(x) + 1e-3 * np.random.default_rng(0).random(len(x))
    np.savetxt("runs.csv", np.c_[x, y], delimiter=",", header="x1,x2,x3,y", comments="")
    Path("law.yaml").write_text(inline_yaml(INPUTS.to_dict()))
    blocks = ["--block-size", 3] if kind == "blocks" else []
    floodgate("import", "runs.csv", "--inputs", "law.yaml", "--out", "runs.h5", *blocks)
    monkeypatch.setattr("floodgate_torch.guards.design._regrouped_blocks", None)
    assert fg.analyze(linear, "runs.h5", method="classic").provenance["design"] == kind
