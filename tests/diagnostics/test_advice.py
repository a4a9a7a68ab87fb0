"""Whatever we tell the user to type is typed here."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.basics.command_line import running_command
from floodgate_torch.diagnostics.advice import _ACTIONS, Advice
from tests.cases import ISHIGAMI, cube, ishigami_runs, logged, runs_of, told
from tests.studies.conftest import QUICK

STUDY = ("study", "runs.csv", "--config", "quick.yaml", "--index", "total", "--out", "my study")
X = cube(3).sample(60)
FRAME = pd.DataFrame(X, columns=["a, b", 'c "d"', "-e"]).assign(
    y=np.exp(X @ [2, 1, 0.5]) + np.sin(40 * X[:, 0])
)


@pytest.fixture(autouse=True)
def _table(work):
    FRAME.to_csv("runs.csv", index=False)


def typed(line):
    return shlex.split(line.partition("floodgate ")[2] or line)


def step(folder="my study"):
    return fg.Result.load(folder).width["y"].step


def test_each_action_that_has_something_to_type_is_typed_in_this_file():
    silent = {"constant", "none", "more_runs_alike", "enough", "confirm", "unexplained"}
    assert all(f'"{action}"' in Path(__file__).read_text() for action in set(_ACTIONS) - silent)


def fill_in(name):
    table = pd.read_csv(name)
    x = table.to_numpy()[:, -3:]
    table.assign(y=np.exp(x @ [2, 1, 0.5]) + np.sin(40 * x[:, 0])).to_csv(name, index=False)
    return table


def test_a_study_advises_the_next_runs_and_takes_them_in(floodgate):
    said = floodgate(*STUDY, "--outputs", "y").out
    assert (step().action, f"\n  {step().command}\n" in said) == ("next_runs", True)
    next_line = floodgate(*typed(step().command)).out.splitlines()[-1]
    before = fg.Result.load("my study").width["y"]
    assert len(fill_in("next.csv")) == before.more_runs
    floodgate(*typed(next_line))
    assert fg.Result.load("my study").width["y"].mean < 0.7 * before.mean
    floodgate(*typed(step().command))


def test_after_an_analysis_more_runs_are_drawn_appended_and_used_by_the_study(floodgate, caplog):
    floodgate(*STUDY, "--outputs", "y")
    floodgate(*fg.Result.load("my study").provenance["command"][1:], "--out", "again")
    assert step("again").action == "more_runs"
    next_line = floodgate(*typed(step("again").command)).out.splitlines()[-1]
    more = fill_in("more.csv")
    floodgate(*typed(next_line))
    floodgate(*STUDY, "--outputs", "y")
    assert fg.Result.load("my study").rows == 60 + len(more) > 60
    assert "added_runs" in logged(caplog)


@pytest.mark.parametrize("out", [None, "folder"])
def test_in_python_the_advice_is_python_and_names_no_file(out):
    result = fg.study(FRAME, outputs=["y"], config=QUICK, progress=False, index="total", out=out)
    width = result.width["y"]
    # With a folder, the runs come with their numbers.
    assert eval(width.step.command).shape == (width.more_runs, 4 if out else 3)
    assert not re.search(r"--[a-z]|floodgate [a-z]|\.h5", repr(result) + result._repr_html_())


def test_more_points_narrow_the_intervals(floodgate, folded):
    runs = ishigami_runs(400)
    # A threshold at an index leaves something to settle.
    undecided = {"threshold": float(ISHIGAMI.total_indices[2]), "margins": "scaled"}
    before = fg.analyze(ISHIGAMI, runs, anchor_points=1024, **undecided).width["y"]
    after = eval(f"fg.analyze(ISHIGAMI, runs, **undecided, {before.step.command})").width["y"]
    assert (before.step.action, after.mean < 0.6 * before.mean) == ("more_points", True)
    with running_command():
        flags = typed(before.step.revised().command)
    floodgate("analyze", "--ckpt", folded.ckpt, "--out", "out", *flags)
    assert fg.Result.load("out").settings["anchor_points"] == 16 * 1024


def test_a_better_surrogate_is_fitted(floodgate):
    runs = runs_of(lambda x: x @ [2, 1], cube(2), 30)
    advice = Advice.to("better_surrogate", share=0.9, data="my runs.h5")
    assert isinstance(eval(advice.command, {"fg": fg, "runs": runs}), fg.Surrogate)
    runs.save("my runs.h5")
    with running_command():
        command = advice.revised().command
    floodgate(*typed(floodgate(*typed(command)).out.splitlines()[-1]))
    assert fg.Result.load("results/better").rows == 30


def test_a_study_that_makes_its_runs_is_carried_on(floodgate):
    command = ("study", "--simulator", "ishigami", *STUDY[2:])
    floodgate(*command, "--max-runs", 50)
    assert step().action == "more_rounds"
    floodgate(*command, *typed(step().command))
    assert fg.Result.load("my study").rows > 50
    floodgate(*command, "--width", 0.001, "--max-runs", len(fg.Runs.open("my study/runs.h5")))
    (note,) = told(fg.Result.load("my study"), "budget_spent")
    more = typed(note.message.rpartition(" with ")[2])
    floodgate(*command, "--width", 0.9, *more)
    assert fg.Result.load("my study").provenance["stopping"]["max_runs"] == note.facts["max_runs"]


def test_the_printed_command_repeats_a_study_whatever_its_names(floodgate):
    names = '"a, b","c ""d"""'
    floodgate(*STUDY, "--outputs", "y", "--group", f'"x=1"={names}', "--targets=-e,x=1")
    first = fg.Result.load("my study")
    assert first.settings["groups"] == {"x=1": ["a, b", 'c "d"']}
    floodgate(*typed(shlex.join(first.provenance["command"])), "--out", "again")
    assert fg.Result.load("again").intervals == first.intervals


def test_the_flags_in_errors_and_notes_do_what_they_say(floodgate):
    FRAME.assign(y=np.where(np.arange(60) < 6, -999, FRAME.y)).to_csv("runs.csv", index=False)
    outputs = typed(re.search(r"example with (.*?)\. ", floodgate(*STUDY, status=2).err)[1])
    next_line = floodgate("import", "runs.csv", *outputs, "--out", "a b.h5").out.splitlines()[-1]
    floodgate(*typed(next_line), "--config", "quick.yaml")
    floodgate(*STUDY, *outputs, status=2)
    mark = ("--failed-value=-999",)
    refusal = floodgate(*STUDY, *outputs, *mark, status=2).err
    floodgate(*STUDY, *outputs, *mark, re.search(r"pass (--[\w-]+)", refusal)[1])
    assert fg.Result.load("my study").left_out["failed"] == 6


def test_correlated_inputs_get_interactions_as_the_advised_group():
    runs = runs_of(lambda x: x.prod(axis=1), cube(4, correlation=[("x1", "x2", 0.5)]), 60)
    options = {"index": "interaction", "anchor_points": 1024}
    (note,) = told(fg.analyze(lambda x: x.prod(axis=1), runs, **options), "no_interactions")
    groups = eval(f"dict({note.message.rpartition(' with ')[2].removesuffix('.')})")
    assert len(fg.analyze(lambda x: x.prod(axis=1), runs, **options, **groups).pairs) == 3
