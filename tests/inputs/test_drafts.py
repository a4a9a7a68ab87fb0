"""Drafts recover the distributions and the dependence that made the runs."""

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML
from scipy import stats

import floodgate_torch as fg
from floodgate_torch.inputs.drafts import sample_columns
from floodgate_torch.inputs.inputs_file import draft_misfits, format_inputs_file
from tests.cases import HOSTILE, NORMAL, UNIT, cube, refuses


def drafted(spec, rows=2000, **design):
    return fg.Inputs.from_data(cube(1, spec).sample(rows, **design))


@pytest.mark.parametrize(
    "spec",
    [
        {"dist": "uniform", "low": -5, "high": 250},
        {"dist": "uniform", "low": 1.9e11, "high": 2.1e11},
        {"dist": "uniform", "low": 1e-12, "high": 4e-12},
        {"dist": "loguniform", "low": 1e-4, "high": 0.1},
        {"dist": "integer", "low": 1, "high": 6},
        {"dist": "integer", "low": 100, "high": 5000},
        {"dist": "discrete", "values": [0.5, 2, 10]},
    ],
)
def test_round_ends_and_values_are_recovered_exactly(spec):
    assert drafted(spec).marginals[0].spec == spec


@pytest.mark.parametrize(
    "spec",
    [
        {"dist": "normal", "mean": 1e9, "sd": 1},
        {"dist": "lognormal", "mu": -3, "sigma": 0.8},
        {"dist": "triangular", "low": 1, "mode": 1.5, "high": 4},
        {"dist": "truncnormal", "mean": 0, "sd": 1, "low": -1, "high": 2},
        {"dist": "beta", "a": 0.7, "b": 2},
        {"dist": "gamma", "shape": 2.5, "scale": 3},
        {"dist": "weibull", "shape": 7, "scale": 3},
        {"dist": "gumbel", "loc": -4, "scale": 2},
        {"dist": "discrete", "values": [1, 2, 3], "probabilities": [0.2, 0.5, 0.3]},
        NORMAL | {"clip": [-1, 1.5]},
    ],
)
def test_each_family_is_recognised_and_fitted(spec):
    fitted = drafted(spec).marginals[0]
    true = cube(1, spec).marginals[0]
    values = true.quantile(np.linspace(0.01, 0.99, 50))
    assert fitted.kind == true.kind
    assert np.abs(fitted.cdf(values) - true.cdf(values)).max() < stats.kstwo.isf(0.01, 2000)


def test_uniform_inputs_rarely_get_another_family_or_a_link():
    drafts = [fg.Inputs.from_data(cube(4).sample(80, seed)) for seed in range(12)]
    assert sum(marginal.kind != "uniform" for draft in drafts for marginal in draft.marginals) <= 2
    assert not any(draft.correlation or draft.joint for draft in drafts)


def test_a_latin_hypercube_is_known_for_one():
    assert drafted(NORMAL, 200, design="lhs", block_size=200).draft.stratified == ["x1"]
    assert drafted(NORMAL, 200).draft.stratified == []


def test_a_saltelli_design_counts_as_its_two_base_samples():
    a = cube(4).sample(200)
    b = cube(4).sample(200, 1)
    x = np.vstack([a, b, *(np.where(np.arange(4) == j, b, a) for j in range(4))])
    draft = fg.Inputs.from_data(x)
    assert 200 <= draft.draft.runs <= 500
    assert (draft.correlation, draft.joint) == ((), ())


def test_values_that_pile_up_are_no_repeats():
    draft = drafted(NORMAL | {"clip": [-1, 1]}, 120)
    assert (draft.draft.runs, draft.marginals[0].spec["clip"]) == (120, [-1, 1])


def test_a_gaussian_copula_is_recovered_between_any_marginals():
    specs = {"a": UNIT, "b": {"dist": "lognormal", "mu": 0, "sigma": 1}, "c": NORMAL}
    x = fg.Inputs.from_dict(specs, correlation=[("a", "b", -0.7)]).sample(1000)
    draft = fg.Inputs.from_data(dict(zip(specs, x.T, strict=True)))
    assert draft.correlation == (("a", "b", pytest.approx(-0.7, abs=0.05)),)
    assert draft_misfits(draft) == []


@pytest.mark.parametrize(
    "partner",
    [
        lambda a, u: np.abs(a - 0.5) + u / 4,
        lambda a, u: a * u,
        lambda a, u: np.where(np.abs(a - 0.5) + u / 4 > 0.35, "edge", "middle"),
    ],
    ids=["no trend", "a triangle", "a label"],
)
def test_any_other_dependence_is_named_and_drawn_from_the_runs(partner):
    a, u, c = cube(3).sample(400).T
    draft = fg.Inputs.from_data({"a": a, "b": partner(a, u), "c": c})
    assert draft_misfits(draft)[0].facts == {"inputs": ["a", "b"], "group": "a+b"}
    drawn = draft.sample(500)
    nearest = np.abs(drawn[:, :1] - a).argmin(axis=1)
    labels = draft.marginals[1].labels
    b = [labels.index(label) for label in partner(a, u)] if labels else partner(a, u)
    np.testing.assert_allclose(drawn[:, :2], np.c_[a, b][nearest], atol=1e-5)


@pytest.mark.parametrize("rows", [60, 500])
def test_an_input_with_two_humps_is_named_and_keeps_its_gap(rows):
    u = cube(1).sample(rows)[:, 0]
    draft = fg.Inputs.from_data({"gap": u + 2 * (u > 0.5)})
    assert [note.code for note in draft_misfits(draft)] == ["empirical_draft"]
    assert np.mean(np.abs(draft.sample(5000) - 1.5) < 0.9) < 1.5 / rows


def test_a_frame_loses_its_bookkeeping_and_keeps_its_labels():
    a, u = cube(2).sample(90).T
    frame = pd.DataFrame({"run": range(90), "a": a, "wet": u > 0.5, "g": 9.81, "y": a * u})
    draft = fg.Inputs.from_data(frame, outputs=["y"])
    assert draft.to_dict()["inputs"] == {
        "a": UNIT,
        "wet": {"dist": "categorical", "labels": ["False", "True"]},
    }
    np.testing.assert_array_equal(fg.Runs.from_frame(frame, draft).read()[0], np.c_[a, u > 0.5])
    with refuses("10 runs are too few"):
        fg.Inputs.from_data(frame[:10])


def test_a_sample_of_many_runs_has_their_whole_range_whatever_the_chunks():
    x = cube(2).sample(30_000)
    x[7] = [np.nan, 2.0]
    labels = {"a": (), "b": ()}
    whole = sample_columns(labels, [x], len(x))["b"]
    in_chunks = sample_columns(labels, np.array_split(x, 7), len(x))["b"]
    np.testing.assert_array_equal(whole.values, in_chunks.values)
    assert len(whole.values) == pytest.approx(20_000, rel=0.02)
    assert whole.values.max() < 1
    assert whole.ends == in_chunks.ends == (x[:, 1].min(), 2.0)


def test_the_file_gives_back_the_draft_whatever_the_names(tmp_path):
    names = [*HOSTILE, "NO", "1e3", "a: b # c", 'say "x"']
    x = cube(len(names)).sample(300) * 1e-7
    x[:, 1] = np.abs(x[:, 0] - 5e-8) + x[:, 1] / 9
    frame = pd.DataFrame(x, columns=names).assign(soil=["no", "null", "1"] * 100)
    draft = fg.Inputs.from_data(frame)
    (tmp_path / "inputs.yaml").write_text(format_inputs_file(draft))
    assert fg.Inputs.from_file(tmp_path / "inputs.yaml").to_dict() == draft.to_dict()
    for version in ("", "%YAML 1.1\n---\n"):
        assert YAML(typ="safe").load(version + format_inputs_file(draft)) == draft.to_dict()


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("joint: [{x1: [1, 2], x2: [1]}]", "all of one length"),
        ("joint: [{x1: [1, 2], x9: [1, 2]}]", '"x9"'),
        (
            "joint: [{x1: [0, 1], x2: [0, 1]}]\ncorrelation: [[x1, x2, 0.5]]",
            "more than one kind of dependence",
        ),
        ("draft: {inputs: [x1]}", "runs is missing"),
    ],
)
def test_a_mistake_in_an_edited_draft_is_named(tmp_path, section, message):
    (tmp_path / "inputs.yaml").write_text(f"{format_inputs_file(cube(2))}{section}\n")
    with refuses(message):
        fg.Inputs.from_file(tmp_path / "inputs.yaml")
