"""A study's folder never loses or mixes work."""

import shutil
from pathlib import Path

import pytest

import floodgate_torch as fg
from floodgate_torch.basics import limits
from floodgate_torch.simulators.collecting import Collector
from floodgate_torch.studies.folder import StudyFolder
from tests.cases import assert_holds, cube, finish, refused_as, refuses, start
from tests.studies.conftest import FRAME, QUICK, TRUTH, X

PARTIAL = "inputs: {a: {dist: uniform, low: 0, high: 1}}"
OPTIONS = {"config": QUICK, "index": "total", "anchor_points": 2048, "progress": False}


def study(data="runs.csv", out="out", **options):
    return fg.study(data, outputs=["y"], out=out, **OPTIONS, **options)


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


@pytest.mark.parametrize(
    "name", ["result.csv", "result.json", "report.html", "intervals.png", "study.json"]
)
def test_a_file_of_the_users_is_never_replaced_and_that_costs_no_fit(work, name):
    shutil.copy("runs.csv", name)
    with refused_as("not_our_file", place=name):
        study(name if name.endswith("csv") else "runs.csv", ".", overwrite=True)
    assert (Path(name).read_bytes(), work) == (Path("runs.csv").read_bytes(), [])


@pytest.mark.parametrize("inputs", ["inputs.yaml", None])
def test_the_users_file_of_inputs_stays_and_the_draft_goes_beside_it(work, inputs):
    Path("inputs.yaml").write_text(PARTIAL)
    assert study(out=".", inputs=inputs).inputs.draft.inputs == ["b", "c"]
    edit("inputs-used.yaml", "b: {dist: uniform, low: 0,", "b: {dist: uniform, low: -0.01,")
    assert study(out=".", inputs=inputs).inputs.marginals[1].support[0] == -0.01
    assert Path("inputs.yaml").read_text() == PARTIAL


def test_edits_to_the_draft_count_beside_partial_distributions_and_a_conflict_is_a_question(work):
    Path("partial.yaml").write_text(PARTIAL)
    study(inputs="partial.yaml")
    edit("out/inputs.yaml", "b: {dist: uniform, low: 0,", "b: {dist: uniform, low: -0.01,")
    assert study(inputs="partial.yaml").inputs.marginals[1].support[0] == -0.01
    edit("out/inputs.yaml", "a: {dist: uniform, low: 0,", "a: {dist: uniform, low: -0.02,")
    with refused_as("edits_conflict", inputs=["a"]):
        study(inputs="partial.yaml")
    assert study().inputs.marginals[0].support[0] == -0.02


def test_replaced_runs_never_get_the_old_answer(work):
    study()
    fg.Runs.from_arrays(X, X @ [1, 2, 4], fg.Runs.open("out/runs.h5").inputs).save(
        "out/runs.h5", overwrite=True
    )
    with refused_as("other_runs_in_folder"):
        study()
    options = OPTIONS | {"out": "out"}
    assert_holds(fg.study("out/runs.h5", **options), TRUTH[::-1], width=0.1)
    fg.Runs.from_arrays(X, FRAME.y, cube(3)).save("out/runs.h5", overwrite=True)
    assert_holds(fg.study("out/runs.h5", **options), TRUTH, width=0.01)
    assert fg.Inputs.from_file("out/inputs.yaml").names == ("x1", "x2", "x3")


def test_deleted_files_are_made_again_with_no_new_fit_and_leftovers_go(floodgate):
    FRAME.to_csv("runs.csv", index=False)
    study()
    before = {path: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}
    Path("out/.runs.h5.0123abcd.part").write_text("from a kill")
    for names in (["result.csv", "intervals.pdf", "inputs.yaml"], ["result.json"]):
        for name in names:
            Path("out", name).unlink()
        study()
        assert {
            path: path.read_bytes() for path in Path("out").iterdir() if path.is_file()
        } == before


def test_two_studies_do_not_share_a_folder(work):
    with StudyFolder("out").opened(), refused_as("in_use"):
        study()


def test_too_many_intervals_are_refused_before_the_fit(work, monkeypatch):
    monkeypatch.setattr(limits, "INTERVALS", 2)
    with refuses("3 intervals, and the limit"):
        study()
    assert work == []


def test_a_draft_with_an_emoji_in_a_label_is_read_back(work):
    FRAME.assign(crop=["🌱", "🌾 wheat"] * 30).to_csv("runs.csv", index=False)
    assert study().inputs.to_dict() == fg.Inputs.from_file("out/inputs.yaml").to_dict()


@pytest.mark.parametrize(
    "command",
    [
        ("simulate", "counting:f", "--runs", 50, "--out", "s/runs.h5"),
        ("study", "--simulator=counting:f", "--max-runs=50", "--config=quick.yaml", "--out=s"),
    ],
)
@pytest.mark.parametrize("stop", [0, 20])
def test_repeating_an_interrupted_overwrite_keeps_its_runs(
    floodgate, work, monkeypatch, command, stop
):
    Path("counting.py").write_text("def f(x):\n    return x[0]\n")
    Path("partial.yaml").write_text(PARTIAL)
    Path("s").mkdir()
    fg.Runs.from_arrays(X, FRAME.y, cube(3)).save("s/runs.h5")
    made = []
    add = Collector.add

    def stopping_once(collector, batch):
        if len(made) >= stop and None not in made:
            made.append(None)
            raise KeyboardInterrupt
        add(collector, batch)
        made.extend(range(batch.start, batch.stop))

    monkeypatch.setattr(Collector, "add", stopping_once)
    command = (*command, "--inputs", "partial.yaml", "--overwrite")
    floodgate(*command, status=130)
    floodgate(*command)
    assert [row for row in made if row is not None] == list(range(50))
    assert fg.Runs.open("s/runs.h5").inputs.names == ("a",)
    # Once it has finished, simulate starts afresh. A study never makes a run twice.
    floodgate(*command)
    assert len(made) == (101 if command[0] == "simulate" else 51)


def test_ctrl_c_is_not_swallowed_while_scipy_loads_its_tables(here):
    script = """
import os, signal, sys
import floodgate_torch as fg

signal.signal(signal.SIGINT, signal.default_int_handler)
inputs = fg.Inputs.from_dict({"a": {"dist": "uniform", "low": 0, "high": 1}})
opening = lambda event, args: event == "open" and "_sobol_direction" in str(args[0])
once = [signal.SIGINT]
sys.addaudithook(lambda *event: once and opening(*event) and os.kill(os.getpid(), once.pop()))
try:
    inputs.sample(4, design="sobol", block_size=2)
except KeyboardInterrupt:
    print(len(set(inputs.sample(8, design="sobol", block_size=8)[:, 0] * 8 // 1)))
"""
    assert finish(start("-c", script))[0].strip() == "8"
