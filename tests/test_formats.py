"""Files as a release stored them. They must open, whole, for good: never write them again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.runs.store import header_of
from tests.cases import ROOT, ends, smooth_ends, told

FIRST, SECOND, THIRD = (ROOT / f"tests/formats/{version}" for version in (1, 2, 3))


def assert_keeps(now, then):
    """Every stored value is still there, and an old interval is also the smooth one."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_keeps(now[key], value)
        if "smooth_lower" in now and "smooth_lower" not in then:
            assert [now["smooth_lower"], now["smooth_upper"]] == [then["lower"], then["upper"]]
    elif isinstance(then, list):
        for entries in zip(now, then, strict=True):
            assert_keeps(*entries)
    else:
        assert now == then


def assert_keeps_result(now, then):
    """The curves of main effects have moved from `glimpse` to `effects`."""
    curves = then.get("glimpse", {}).pop("curves", {})
    moved = {output: {} for output in curves}
    for effect in now["effects"]:
        moved[effect["output"]][effect["input"]] = {"x": effect["x"], "y": effect["mean"]}
    assert moved == curves
    assert_keeps(now, then | {"format": now["format"]})


def test_runs_and_laws_of_version_1():
    runs = fg.Runs.open(FIRST / "runs.h5")
    x, y = runs.read()
    assert (len(runs), runs.block_size, runs.outputs) == (240, 4, ("sag", "cost"))
    assert runs.inputs.to_dict() == fg.Inputs.from_file(FIRST / "inputs.yaml").to_dict()
    np.testing.assert_allclose(y.T, [x[:, 0] / x[:, 1], x[:, 0] ** 6 + x[:, 2]], rtol=1e-14)
    # A file is extended by drawing the rest of its design, which must therefore never change.
    np.testing.assert_allclose(x, runs.inputs.sample(240, design="lhs", block_size=4), rtol=1e-12)


@pytest.mark.parametrize("name", ["mlp", "resmlp", "stepper"])
def test_checkpoints_of_version_1_predict_as_they_did_and_know_their_runs(name):
    path, then = FIRST / f"{name}.ckpt", json.loads((FIRST / "predictions.json").read_text())
    module = fg.SurrogateModule.load_from_checkpoint(path)
    for surrogate in (fg.load_surrogate(path), module.surrogate):
        now = surrogate.predict([[2, 2.1, 0], [3.5, 1.8, 1]])
        np.testing.assert_allclose(now, then[name], rtol=1e-5)
        assert fg.analyze(surrogate, FIRST / "runs.h5", method="classic").left_out["seen"] == 132


@pytest.mark.parametrize(("name", "left_out"), [("stack", 0), ("mlp-folds", 0), ("mlp", 144)])
def test_checkpoints_of_version_2_predict_as_they_did_and_know_their_folds(name, left_out):
    """They were fitted on the runs of version 1."""
    path, then = SECOND / f"{name}.ckpt", json.loads((SECOND / "predictions.json").read_text())
    module = fg.SurrogateModule.load_from_checkpoint(path)
    for surrogate in (fg.load_surrogate(path), module.surrogate):
        now = surrogate.predict([[2, 2.1, 0], [3.5, 1.8, 1]])
        np.testing.assert_allclose(now, then[name]["predictions"], rtol=1e-5)
        result = fg.analyze(surrogate, FIRST / "runs.h5", method="classic")
        assert result.left_out["seen"] == left_out
        assert result.surrogate_error == pytest.approx(then[name]["surrogate_error"], rel=1e-3)


def test_a_result_of_version_1_loses_nothing(tmp_path):
    result = fg.Result.load(FIRST / "result.json")
    result.save(tmp_path / "again.json")
    then, now = (
        json.loads(p.read_text()) for p in (FIRST / "result.json", tmp_path / "again.json")
    )
    assert_keeps_result(now, then)
    assert "90% confidence intervals from 108 runs" in repr(result)


def test_a_config_of_version_1_gives_the_same_settings(floodgate):
    for name in ("config.yaml", "runs.h5"):
        shutil.copy(FIRST / name, name)
    floodgate("train", "--config", "config.yaml")
    then, now = (fg.load_surrogate(folder / "mlp.ckpt").info for folder in (FIRST, Path()))
    for section in ("split", "model", "training", "analysis"):
        assert then[section].items() <= now[section].items()


def test_a_drafted_law_and_a_study_folder_of_version_2(floodgate):
    shutil.copytree(SECOND / "study", "study")
    law, then = fg.Inputs.from_file("study/inputs.yaml"), fg.Result.load("study")
    assert (
        law.to_hashed_dict()
        == fg.Runs.open("study/runs.h5").inputs.to_hashed_dict()
        == then.provenance["law"]
    )
    assert [each.kind for each in law.marginals[2:4]] == ["clipped", "empirical"]
    assert (law.draft.runs, law.joint[0].label, len(then.histograms)) == (120, "a+b", 5)
    config = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}
    now = fg.study("study/runs.csv", outputs=["y"], out="study", config=config, progress=False)
    assert Path("study/model.ckpt").read_bytes() == (SECOND / "study/model.ckpt").read_bytes()
    np.testing.assert_allclose(smooth_ends(now), ends(then), atol=0.02)


def test_a_result_of_version_2_loses_nothing(tmp_path):
    fg.Result.load(SECOND / "result.json").save(tmp_path / "again.json")
    then, now = (
        json.loads(p.read_text()) for p in (SECOND / "result.json", tmp_path / "again.json")
    )
    assert_keeps_result(now, then)
    assert (then["format"], then["aggregates"][0]["index"]) == (2, "shapley")


def test_a_series_of_version_2_keeps_its_axis_and_its_components():
    runs, surrogate = fg.Runs.open(SECOND / "series.h5"), fg.load_surrogate(SECOND / "series.ckpt")
    x, y = runs.read()
    np.testing.assert_allclose(surrogate.predict(x), y, atol=1e-6)
    (series,) = fg.analyze(surrogate, runs, method="classic").series
    assert (series.axis, series.positions) == ("age", list(range(0, 66, 2)))


def test_a_checkpoint_runs_and_a_result_with_diagnostics_of_version_3(tmp_path):
    then, runs = (
        json.loads((THIRD / "predictions.json").read_text()),
        fg.Runs.open(THIRD / "runs.h5"),
    )
    module = fg.SurrogateModule.load_from_checkpoint(THIRD / "stack.ckpt")
    for surrogate in (fg.load_surrogate(THIRD / "stack.ckpt"), module.surrogate):
        np.testing.assert_allclose(surrogate.predict([[0.3, 0.6], [0.9, 0.2]]), then, rtol=1e-5)
        np.testing.assert_array_equal(surrogate.seen.ranges[1], runs.read()[0].max(axis=0))
    assert told(runs, "set_aside", names=["run"], role="identifier")
    result = fg.Result.load(THIRD / "result.json")
    result.save(tmp_path / "again.json")
    then, now = (
        json.loads(p.read_text()) for p in (THIRD / "result.json", tmp_path / "again.json")
    )
    assert_keeps_result(now, then)
    assert (result.pairs, result.width["peak"].step.action) == ({"a:b": ["a", "b"]}, "more_runs")
    assert "Ridge" in fg.load_surrogate(THIRD / "estimator.ckpt").info["estimator"]


def test_ridges_products_and_extra_runs_of_version_3_predict_as_they_did():
    then = json.loads((THIRD / "families.json").read_text())
    for name, values in then.items():
        now = fg.load_surrogate(THIRD / f"{name}.ckpt").predict([[0.3, 0.6], [0.9, 0.2]])
        np.testing.assert_allclose(now[:, 0], values, rtol=1e-6)


def test_a_map_and_the_further_answers_of_version_3(tmp_path):
    (cells,) = header_of(fg.Runs.open(THIRD / "map.h5")).series
    assert (cells.grid.dims, cells.positions) == (["lat", "lon"], [0, 1, 2, 3, 5])
    result = fg.Result.load(THIRD / "answers.json")
    result.save(tmp_path / "again.json")
    then, now = (
        json.loads(p.read_text()) for p in (THIRD / "answers.json", tmp_path / "again.json")
    )
    assert_keeps_result(now, then)
    assert (result.within.ranges, result.decisions.best) == ({"x2": "from 0.2"}, "cost")
    found = result.to_xarray().heat_estimate.sel(index="total", input="x1")
    np.testing.assert_allclose(found, [[0, 0.61, 0.862], [0.934, np.nan, 0.975]], atol=0.01)


def test_the_packed_cells_of_version_3_get_their_ends_as_the_smooth_ones():
    cells = fg.Result.load(THIRD / "cells.json").to_xarray().sel(index="total", input="a")
    slopes = np.arange(1, 7)
    np.testing.assert_allclose(cells.heat_estimate, slopes**2 / (slopes**2 + 1), atol=1e-3)
    np.testing.assert_array_equal(cells.heat_smooth_lower, cells.heat_lower)
    np.testing.assert_array_equal(cells.heat_smooth_upper, cells.heat_upper)


def test_both_intervals_and_the_open_ends_of_version_4(tmp_path):
    stored = ROOT / "tests/formats/4/result.json"
    result = fg.Result.load(stored)
    result.save(tmp_path / "again.json")
    then, now = (json.loads(path.read_text()) for path in (stored, tmp_path / "again.json"))
    assert_keeps_result(now, then)
    first = result.intervals[0]
    assert first.lower < first.smooth_lower < 0.8 < first.smooth_upper < first.upper
    assert (result.allows_for_unseen, result.summaries["spill"].mean.upper) == (True, None)


def test_labels_and_units_of_version_4():
    inputs = fg.Inputs.from_file(ROOT / "tests/formats/4/inputs.yaml")
    assert (inputs.to_hashed_dict()["format"], inputs.labels["sag"]) == (4, "tip deflection")
    assert inputs.units == {"load": "N", "sag": "µm"}


def test_tied_columns_of_version_5():
    inputs = fg.Inputs.from_file(ROOT / "tests/formats/5/inputs.yaml")
    assert (inputs.to_hashed_dict()["format"], inputs.tied) == (5, {"span": ["span_ft"]})


def test_a_law_of_version_3():
    law = fg.Inputs.from_file(THIRD / "inputs.yaml")
    size, rate, site, *shares = law.sample(4000).T
    assert (law.to_hashed_dict()["format"], size.min() > 2, rate.max() < 3) == (3, True, True)
    assert rate[site == 1].mean() > rate[site == 0].mean() + 0.3
    np.testing.assert_allclose(np.mean(shares, axis=1), [50, 100 / 6, 100 / 3], atol=1)


def test_an_earlier_name_of_a_distribution_still_opens(here):
    Path("inputs.yaml").write_text("inputs: {a: {dist: trunclognormal, mu: 0, sigma: 1, high: 2}}")
    (marginal,) = fg.Inputs.from_file("inputs.yaml").marginals
    assert (marginal.kind, marginal.support) == ("lognormal", (0, pytest.approx(2)))
