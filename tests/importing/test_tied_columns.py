"""Columns that move as one are one target, which bears all their names."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from tests.cases import UNIT, assert_holds, refused_as, refuses
from tests.importing.tables import drafted

pytestmark = pytest.mark.usefixtures("here")


def table(rows=120, seed=0):
    a, b, c = np.random.default_rng(seed).random((3, rows))
    frame = pd.DataFrame({"a_ft": (a / 0.3048).round(5), "a": a, "b": b, "c": c})
    return frame.assign(y=4 * a + 2 * b + c)


def targets(runs, **options):
    result = fg.analyze(lambda x: x @ [4, 2, 1], runs, anchor_points=1024, **options)
    return list(result.to_frame().input)


def test_every_table_and_picture_of_a_study_has_both_names(floodgate):
    table().to_csv("runs.csv", index=False)
    Path("quick.yaml").write_text("model: {architecture: polynomial}\nsplit: {folds: 3}\n")
    said = floodgate("study", "runs.csv", "--outputs", "y", "--config", "quick.yaml", "--out", "o")
    result = fg.Result.load("o")
    assert list(result.to_frame().input) == ["a+a_ft", "b", "c"]
    assert_holds(result, np.array([16, 4, 1]) / 21, 0.5)
    assert "a+a_ft" in said.out
    for name in ("result.csv", "report.html", "intervals.svg"):
        assert "a+a_ft" in Path("o", name).read_text("utf-8")
    assert "a" in [effect.input for effect in result.effects]
    assert fg.Inputs.from_file("o/inputs.yaml").tied == {"a": ["a_ft"]}


def test_targets_groups_and_ranges_take_the_input_or_the_joined_name():
    inputs = {"inputs": dict.fromkeys("abc", UNIT), "tied": {"a": ["a_ft"]}}
    Path("inputs.json").write_text(json.dumps(inputs))
    runs = fg.Runs.from_frame(table(), "inputs.json")
    for name in ("a", "a_ft", "a+a_ft"):
        assert targets(runs, targets=[name]) == ["a+a_ft"]
        assert set(targets(runs, groups={"pair": [name, "b"]})) == {"pair", "c"}
    assert "a+a_ft" in targets(runs, groups={"rest": ["b", "c"]})
    assert "a+a_ft" in targets(runs, within=["a+a_ft=0:0.7"])
    with refuses("a_ft"):
        targets(runs, within=["a_ft=0:0.7"])


def test_a_declared_input_keeps_its_distribution_and_an_ignored_column_is_not_tied():
    feet = {"dist": "uniform", "low": 0, "high": 3.281}
    inputs = drafted(table(), fg.Inputs.from_dict({"a_ft": feet}), outputs=["y"]).inputs
    assert (inputs.to_dict()["inputs"]["a_ft"], inputs.tied) == (feet, {"a_ft": ["a"]})
    assert drafted(table(), outputs=["y"], ignore=["a_ft"]).inputs.tied == {}


def test_the_written_inputs_read_the_table_again_and_later_runs_must_keep_the_tie(floodgate):
    table().to_csv("runs.csv", index=False)
    floodgate("inputs", "runs.csv", "--outputs", "y", "--out", "inputs.yaml")
    written = fg.Inputs.from_file("inputs.yaml")
    assert drafted(table(), written, outputs=["y"]).inputs.to_dict() == written.to_dict()
    floodgate("import", "runs.csv", "--inputs", "inputs.yaml", "--out", "runs.h5")
    assert fg.Runs.open("runs.h5").outputs == ("y",)
    assert "a_ft" in floodgate("sample", "--inputs", "runs.h5", "--runs", 9, "--out", "new.csv").out
    pd.read_csv("new.csv").eval("y = 4 * a + 2 * b + c").to_csv("new.csv", index=False)
    table(9, seed=1).to_csv("more.csv", index=False)
    for name in ("new.csv", "more.csv"):
        floodgate("import", name, "--append", "--out", "runs.h5")
    table(9, seed=2).assign(a_ft=table(9, seed=3).a_ft).to_csv("apart.csv", index=False)
    refusal = floodgate("import", "apart.csv", "--append", "--out", "runs.h5", status=2)
    assert "[tie_broken]" in refusal.err
    assert len(fg.Runs.open("runs.h5")) == 138
    with refused_as("tie_broken", name="a_ft"):
        drafted(table().assign(a_ft=table(seed=3).a_ft), written, outputs=["y"])


def test_several_copies_and_the_properties_of_a_label_are_tied():
    frame = table().assign(a_log=lambda f: np.log(f.a), copy=lambda f: f.b)
    kinds = np.random.default_rng(1).integers(4, size=len(frame))
    frame["porosity"] = np.array([0.45, 0.3, 0.45, 0.38])[kinds]
    frame["soil"] = np.array(["clay", "sand", "silt", "loam"])[kinds]
    tied = drafted(frame[[*frame.columns.drop("y"), "y"]], outputs=["y"]).inputs.tied
    assert tied == {"a": ["a_ft", "a_log"], "b": ["copy"], "soil": ["porosity"]}


@pytest.mark.parametrize("tied", [["a"], {"a": "a_ft"}, {"z": ["a_ft"]}, {"a": ["b"]}])
def test_a_tie_that_makes_no_sense_is_refused(tied):
    Path("inputs.json").write_text(json.dumps({"inputs": {"a": UNIT, "b": UNIT}, "tied": tied}))
    with refuses("tied"):
        fg.Inputs.from_file("inputs.json")
