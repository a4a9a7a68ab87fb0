"""Every option acts or is refused, and the files of a folder agree with each other."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.analysis import publishing
from floodgate_torch.analysis.publishing import draw_result
from floodgate_torch.studies import driver
from floodgate_torch.training import fit
from floodgate_torch.training.extra_runs import ExtraRuns
from tests.cases import UNIT, assert_holds, cube, refused_as
from tests.simulators.programs import calls
from tests.studies.conftest import (
    DECLARED,
    FRAME,
    QUICK,
    TRUTH,
    X,
    more_runs,
    printed_commands,
    program,
    stored,
)

pytestmark = pytest.mark.usefixtures("work")
OPTIONS = ("--index", "total", "--anchor-points", 1024)
STUDY = ("study", "--config", "quick.yaml", *OPTIONS, "--out", "s")
TABLE = (*STUDY, "runs.csv", *DECLARED)
APPEND = ("import", "more.csv", "--append", "--out", "s/runs.h5")


def configure(**sections):
    Path("quick.yaml").write_text(json.dumps(QUICK | sections))


@pytest.fixture
def _texts(work, monkeypatch):
    """The texts for a paper are written, but no figure is drawn."""
    monkeypatch.setattr(driver, "draw_result", draw_result)
    monkeypatch.setattr(publishing, "draw_result", draw_result)
    monkeypatch.setattr("floodgate_torch.report.drawings.rendered", lambda *_: {})


def test_every_option_acts_on_the_folders_runs_and_leaves_them_as_they_are(floodgate, work):
    def studied(*flags):
        floodgate(*STUDY, "s/runs.h5", *flags)
        return fg.Result.load("s")

    floodgate(*TABLE)
    before = Path("s/runs.h5").read_bytes()
    studied("--outputs", "y")
    assert work == ["train", "analyze"]
    Path("wider.yaml").write_text(
        json.dumps({"inputs": dict.fromkeys("abc", UNIT | {"low": -0.01})})
    )
    assert studied("--log", "y").outputs == ("log(y)",)
    assert studied("--block-size", 2).blocks == 30
    assert (
        studied("--failed-value", repr(float(stored("s/runs.h5")[0, 3])), "--drop-failed").rows
        == 59
    )
    assert studied("--inputs", "wider.yaml").inputs.marginals[0].support[0] == -0.01
    floodgate(*STUDY, "s/runs.h5", "--ignore", "c", status=2)
    assert (studied().outputs, Path("s/runs.h5").read_bytes()) == (("y",), before)


def test_marks_and_logarithms_act_on_a_simulators_study_and_cost_no_run(floodgate):
    marking = program("[ $(($3 % 10)) = 0 ] && echo -999 && exit")
    said = floodgate(*STUDY, *marking, "--max-runs", 80, status=2).err
    assert "[failure_mark]" in said
    configure(**{"import": {"log": ["y"]}})
    floodgate(*printed_commands(said)[0])
    result = fg.Result.load("s")
    assert (result.outputs, result.rows, len(calls())) == (("log(y)",), 72, 80)
    assert (stored("s/runs.h5")[9::10, 3] == -999).all()


@pytest.mark.parametrize("command", ["study", "analyze"])
@pytest.mark.usefixtures("_texts")
def test_a_stop_withdraws_the_result_and_accepting_it_costs_no_fit(floodgate, work, command):
    FRAME.assign(y=FRAME.y.mask(FRAME.index % 10 == 0, -999)).to_csv("runs.csv", index=False)
    floodgate(*TABLE, "--accept", "failure_mark")
    words = (
        TABLE
        if command == "study"
        else ("analyze", "--ckpt", "s/model.ckpt", *OPTIONS, "--out", "s")
    )
    said = floodgate(*words, "--alpha", 0.2, status=2).err
    left = {path.name for path in Path("s").iterdir()}
    records = {"analysis.cache", "study.json", "question.json"}
    assert left == {"earlier-result", "logs", "inputs.yaml", "model.ckpt", "runs.h5", *records}
    assert fg.Result.load("s/earlier-result").alpha == 0.05
    floodgate(*printed_commands(said)[-1])
    assert (fg.Result.load("s").alpha, work.count("train")) == (0.2, 1)
    assert not Path("s/earlier-result").exists()


def test_the_result_of_an_earlier_table_does_not_stay_beside_new_runs(floodgate):
    floodgate(*TABLE)
    floodgate(*TABLE, "--targets", "d", status=2)
    assert Path("s/result.json").exists()
    more_runs("runs.csv", 60)
    assert "[result_withdrawn]" in floodgate(*TABLE, "--targets", "d", status=2).err
    assert not Path("s/result.json").exists()


@pytest.mark.parametrize("option", [("--failed-value", -999), ("--block-size", 2), ("--log", "y")])
def test_an_option_that_cannot_reach_appended_runs_is_refused(floodgate, option):
    floodgate(*TABLE)
    more_runs()
    floodgate(*APPEND)
    assert "[other_runs_in_folder]" in floodgate(*TABLE, *option, status=2).err


def test_the_simulate_section_of_a_config_acts_on_a_study(floodgate, monkeypatch):
    monkeypatch.setattr(fit, "train", fit.train.__wrapped__)
    section = {"command": program()[1], "inputs": "inputs.yaml", "runs": 54, "seed": 3}
    configure(simulate=section | {"outputs": ["z"]}, logs="board")
    floodgate(*STUDY)
    np.testing.assert_array_equal(stored("s/runs.h5")[:, :3], cube(3).sample(54, 3))
    assert fg.Result.load("s").outputs == ("z",)
    assert Path("board/train").is_dir()
    floodgate(*STUDY, "--max-runs", 58)
    assert calls() == list(range(1, 59))


@pytest.mark.parametrize(
    "sections",
    [
        {"import": {"ignore": ["c"]}},
        {"import": {"block_size": 2}},
        {"simulate": {"runs": 64, "design": "lhs"}},
    ],
)
def test_a_section_that_cannot_act_on_a_simulators_study_is_refused(floodgate, sections):
    configure(**sections)
    assert (
        "[option_without_effect]" in floodgate(*STUDY, *program(), "--max-runs", 50, status=2).err
    )
    assert calls() == []


def test_new_groups_reach_a_simulators_study_and_cost_no_run_or_fit(floodgate, work):
    command = (*STUDY, *program(), "--max-runs", 50)
    floodgate(*command)
    declared = json.loads(Path("inputs.yaml").read_text()) | {"groups": {"ab": ["a", "b"]}}
    Path("inputs.yaml").write_text(json.dumps(declared))
    floodgate(*command)
    assert [row.input for row in fg.Result.load("s").intervals] == ["ab", "c"]
    assert (len(calls()), work.count("train")) == (50, 1)


def test_appended_and_extra_runs_are_read_as_the_table_was(floodgate):
    marked = FRAME.assign(y=FRAME.y.mask(FRAME.index == 7, -999), ok=FRAME.index != 9)
    marked.to_csv("runs.csv", index=False)
    marks = ("--failed-value", -999, "--failed-value", "ok=False")
    command = (*TABLE, *marks, "--drop-failed", "--log", "y")
    raw = more_runs("extra.csv", seed=9, y=lambda frame: frame.y.mask(frame.index < 3, -999))
    floodgate(*command, "--extra-runs", "extra.csv")
    assert fg.load_surrogate("s/model.ckpt").info["extra_runs"]["runs"] == 17
    runs = fg.Runs.open("s/runs.h5")
    as_runs = fg.Runs.from_arrays(raw[:, :3], raw[:, 3], dict.fromkeys("abc", UNIT))
    for source in ("extra.csv", as_runs):
        extra = ExtraRuns.read(source, runs, ["log(y)"])
        np.testing.assert_allclose(np.sort(extra.y[:, 0]), np.sort(np.log(raw[3:, 3])))
    more = more_runs(y=lambda frame: frame.y.mask(frame.index == 0, -999), ok=np.arange(20) != 1)
    floodgate(*APPEND)
    np.testing.assert_allclose(stored("s/runs.h5")[60:, 3], [np.nan] * 2 + [*np.log(more[2:, 3])])
    floodgate(*command)
    assert fg.Result.load("s").rows == 76


def test_a_copy_of_stored_runs_remembers_how_they_were_read(floodgate):
    reading = ("--outputs", "y", "--log", "y", "--failed-value", -999, "--drop-failed")
    floodgate("import", "runs.csv", *reading, "--out", "runs.h5")
    floodgate(*STUDY, "runs.h5")
    more = more_runs(y=lambda frame: frame.y.mask(frame.index == 0, -999))
    floodgate(*APPEND)
    np.testing.assert_allclose(stored("s/runs.h5")[60:, 3], [np.nan, *np.log(more[1:, 3])])


def test_a_linked_file_is_read_again(floodgate, work):
    with h5py.File("main.h5", "w") as file:
        file["x"], file["y"] = X, h5py.ExternalLink("linked.h5", "y")
    for weights, truth in ([4, 2, 1], TRUTH), ([1, 2, 4], TRUTH[::-1]), ([1, 2, 4], TRUTH[::-1]):
        with h5py.File("linked.h5", "w") as file:
            file["y"] = X @ weights
        floodgate(*STUDY, "main.h5", "--follow-links")
        assert_holds(fg.Result.load("s"), truth, width=0.4)
    assert work == ["train", "analyze"] * 2


def test_a_file_is_not_extended_under_another_joint_table(floodgate):
    def simulate(rows, b):
        declared = dict.fromkeys("ab", UNIT)
        joint = [{"a": [0.1, 0.5, 0.9], "b": b}]
        Path("joint.yaml").write_text(json.dumps({"format": 2, "inputs": declared, "joint": joint}))
        return fg.simulate(np.sum, "joint.yaml", rows, out="runs.h5", progress=False)

    simulate(20, [0.2, 0.4, 0.6])
    with refused_as("other_runs", changed="inputs"):
        simulate(40, [0.6, 0.4, 0.2])
    assert len(simulate(40, [0.2, 0.4, 0.6])) == 40


def test_a_file_is_not_extended_under_another_sampler():
    class Powers:
        def __init__(self, power):
            self.power = power

        def sample(self, rows, rng):
            return rng.random((rows, 2)) ** self.power

        def redraw(self, x, columns, rng):
            return self.sample(len(x), rng)

    def simulate(rows, power):
        inputs = cube(2, sampler=Powers(power))
        return fg.simulate(np.sum, inputs, rows, out="runs.h5", progress=False)

    simulate(20, 1)
    with refused_as("other_runs", changed="inputs"):
        simulate(40, 2)
    assert len(simulate(40, 1)) == 40


@pytest.mark.parametrize("second", ["analyze", "study"])
def test_a_second_analysis_does_not_write_into_the_folder_of_the_first(
    floodgate, monkeypatch, second
):
    floodgate(*TABLE)
    analyze = ("analyze", "--ckpt", "s/model.ckpt", *OPTIONS, "--out", "s")
    command = analyze if second == "analyze" else TABLE
    said = []

    def while_drawing(*_):
        said.append(floodgate(*command, "--alpha", 0.2, status=2).err)

    monkeypatch.setattr(publishing, "draw_result", while_drawing)
    floodgate(*analyze, "--alpha", 0.1)
    assert "[in_use]" in said[0]
    assert fg.Result.load("s").alpha == 0.1


@pytest.mark.parametrize("first", ["study", "train"])
def test_two_fits_do_not_share_a_checkpoint(floodgate, monkeypatch, first):
    floodgate("import", "runs.csv", "--outputs", "y", "--out", "runs.h5")
    train = ("train", "--data", "runs.h5", "--config", "quick.yaml", "--out", "s/model.ckpt")
    said = []

    def while_fitting(*arguments, **options):
        monkeypatch.setattr(fit, "train", fitting)
        said.append(floodgate(*train, "--overwrite", status=2).err)
        return fitting(*arguments, **options)

    fitting = fit.train
    monkeypatch.setattr(fit, "train", while_fitting)
    floodgate(*(train if first == "train" else TABLE))
    assert "[in_use]" in said[0]


@pytest.mark.usefixtures("_texts")
def test_an_edited_text_stays_while_it_is_right_and_is_then_kept_aside(floodgate):
    floodgate(*TABLE)
    edited = {}
    for name in ("methods.tex", "references.bib"):
        edited[name] = "% mine\n" + Path("s", name).read_text()
        Path("s", name).write_text(edited[name])
    floodgate(*TABLE)
    assert Path("s/methods.tex").read_text() == edited["methods.tex"]
    assert "[file_kept]" in floodgate(*TABLE, "--alpha", 0.2).err
    assert Path("s/methods-earlier-1.tex").read_text() == edited["methods.tex"]
    assert Path("s/references.bib").read_text() == edited["references.bib"]
    assert all(r"80\%" in Path("s", name).read_text() for name in ("methods.tex", "indices.tex"))


@pytest.mark.parametrize("seed", [(), ("--seed", 0), ("--seed", 7)])
def test_a_design_for_a_runs_file_has_only_new_points(floodgate, seed):
    floodgate("simulate", *program(), "--runs", 30, "--out", "s/runs.h5")
    more_runs(seed=7)
    floodgate(*APPEND)
    for _ in range(2):
        sample = ("sample", "--inputs", "s/runs.h5", "--runs", 20, "--out", "more.csv")
        (append,) = printed_commands(floodgate(*sample, *seed, "--overwrite").out)
        pd.read_csv("more.csv").eval("y = 4 * a + 2 * b + c").to_csv("more.csv", index=False)
        floodgate(*append)
    floodgate("simulate", *program(), "--runs", 80, "--out", "s/runs.h5")
    assert len(np.unique(stored("s/runs.h5")[:, 0])) == 140
