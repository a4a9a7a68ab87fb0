"""No command, and no advice that it prints, costs a run or a file that it reads."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.simulators.collecting import Collector
from floodgate_torch.studies import driver
from tests.cases import ISHIGAMI, cube, refused_as
from tests.simulators.programs import calls
from tests.studies.conftest import (
    DECLARED,
    FRAME,
    QUICK,
    X,
    more_runs,
    printed_commands,
    program,
    stored,
)

pytestmark = pytest.mark.usefixtures("work")
OPTIONS = ("--config", "quick.yaml", "--index", "total", "--anchor-points", 1024)
STUDY = ("study", *OPTIONS, "--out", "s")
SIMULATE = ("simulate", "--out", "s/runs.h5")
APPEND = ("import", "more.csv", "--append", "--out", "s/runs.h5")
TRAIN = ("train", "--data", "s/runs.h5", "--config", "quick.yaml", "--seed", 5, "--overwrite")


@pytest.mark.parametrize(
    ("command", "step"),
    [
        ((*SIMULATE, "--runs", 60), (Collector, "add")),
        ((*STUDY, "--max-runs", 60), (Collector, "add")),
        ((*STUDY, "--max-runs", 60), (driver, "plan_fits")),
    ],
)
def test_no_other_writer_gets_at_runs_that_are_being_made(floodgate, monkeypatch, command, step):
    more = more_runs()
    floodgate(*SIMULATE, *program(), "--runs", 30)
    Path("link.h5").symlink_to("s/runs.h5")
    method = getattr(*step)
    refusals = []

    def with_other_writers(*arguments):
        if not refusals:
            for out in ("s/runs.h5", "link.h5"):
                for flag in ("--append", "--overwrite"):
                    refusals.append(floodgate(*APPEND[:2], flag, "--out", out, status=2).err)
            with refused_as("in_use"):
                fg.Runs.from_arrays(X, FRAME.y, cube(3)).save("s/runs.h5", overwrite=True)
        return method(*arguments)

    monkeypatch.setattr(*step, with_other_writers)
    floodgate(*command, *program())
    assert ["[in_use]" in refusal for refusal in refusals] == [True] * 4
    floodgate(*APPEND)
    assert calls() == list(range(1, 61))
    assert len(stored("s/runs.h5")) == 80
    np.testing.assert_array_equal(stored("s/runs.h5")[60:], more)


def test_a_simulation_goes_on_after_an_append_even_if_it_is_interrupted(floodgate, monkeypatch):
    more = more_runs()
    add = Collector.add
    floodgate(*SIMULATE, *program(), "--runs", 30)
    floodgate(*APPEND)
    with monkeypatch.context() as patch:
        patch.setattr(Collector, "add", lambda c, b: exit(130) if b.start == 40 else add(c, b))
        floodgate(*SIMULATE, *program(), "--runs", 60, status=130)
    design = cube(3).sample(60)
    np.testing.assert_array_equal(stored("s/runs.h5")[:, :3], [*design[:40], *more[:, :3]])
    np.testing.assert_array_equal(fg.Runs.open("s/runs.h5").read(45, 50)[0], more[5:10, :3])
    further = more_runs(seed=8)
    floodgate(*APPEND)
    floodgate(*STUDY, *program(), "--max-runs", 60)
    expected = [*np.column_stack([design, design @ [4, 2, 1]]), *more, *further]
    np.testing.assert_allclose(stored("s/runs.h5"), expected, rtol=1e-12)
    assert [calls().count(run) for run in range(1, 41)] == [1] * 40
    assert fg.Result.load("s").rows == 100


def test_appended_blocks_stay_whole_when_a_simulation_goes_on(floodgate):
    blocks = ("--design", "lhs", "--block-size", 8)
    floodgate(*SIMULATE, "ishigami", *blocks, "--runs", 32)
    floodgate("sample", "--inputs", "s/runs.h5", *blocks, "--runs", 16, "--out", "more.csv")
    design = pd.read_csv("more.csv")
    design.assign(y=ISHIGAMI(design.to_numpy())[:, 0]).to_csv("more.csv", index=False)
    floodgate(*APPEND)
    floodgate(*SIMULATE, "ishigami", *blocks, "--runs", 45)
    runs = fg.Runs.open("s/runs.h5")
    strata = ((runs.read()[0] + np.pi) / (2 * np.pi) * 8).astype(int).reshape(-1, 8, 3)
    assert (len(runs), runs.block_size) == (64, 8)
    assert (np.sort(strata, axis=1) == np.arange(8)[:, None]).all()


def test_dropping_repeats_in_an_append_keeps_every_simulated_row(floodgate):
    flags = (*program('[ "$3" = 4 ] && exit 1'), "--replicates", 2)
    floodgate(*SIMULATE, *flags, "--runs", 60)
    before = stored("s/runs.h5")
    pd.DataFrame(before[:2], columns=[*"abc", "y"]).to_csv("more.csv", index=False)
    floodgate(*APPEND, "--drop-repeats", "--drop-failed")
    np.testing.assert_array_equal(stored("s/runs.h5"), before)


def test_an_append_never_mixes_random_runs_with_ones_that_only_train(floodgate):
    floodgate(*SIMULATE, *program(), "--runs", 30)
    more_runs()
    assert "[appended_for_training]" in floodgate(*APPEND, "--train-only", status=2).err
    floodgate("import", "runs.csv", "--inputs", "inputs.yaml", "--train-only", "--out", "grid.h5")
    floodgate(*APPEND, "--out", "grid.h5")
    assert "[training_only]" in floodgate(*STUDY, "grid.h5", "--out", "other", status=2).err


def test_a_failed_run_that_was_made_again_by_hand_takes_its_row(floodgate):
    flags = program('[ "$3" = 4 ] && exit 1')
    floodgate(*SIMULATE, *flags, "--runs", 30)
    x = cube(3).sample(40)
    pd.DataFrame(x[3:5], columns=[*"abc"]).assign(y=x[3:5] @ [4, 2, 1]).to_csv(
        "more.csv", index=False
    )
    floodgate(*APPEND, "--drop-repeats")
    floodgate(*SIMULATE, *flags, "--runs", 40)
    np.testing.assert_allclose(stored("s/runs.h5"), np.column_stack([x, x @ [4, 2, 1]]))


@pytest.mark.parametrize("simulated", [True, False])
def test_a_new_fit_never_costs_a_run(floodgate, simulated):
    command = (
        (*STUDY, *program(), "--max-runs", 50) if simulated else (*STUDY, "runs.csv", *DECLARED)
    )
    floodgate(*command)
    more_runs()
    floodgate(*APPEND)
    floodgate(*command)
    runs = stored("s/runs.h5")
    made = calls()
    fitted = Path("s/model.ckpt").read_bytes()
    floodgate(*TRAIN, "--out", "s/model.ckpt")
    users = Path("s/model.ckpt").read_bytes()
    floodgate(*command)
    assert Path("s/model.ckpt").read_bytes() == users
    assert "[file_kept]" in floodgate(*command, "--overwrite").err
    floodgate(*command)
    assert Path("s/model.ckpt").read_bytes() == fitted
    assert Path("s/model-earlier-1.ckpt").read_bytes() == users
    assert calls() == made
    np.testing.assert_array_equal(stored("s/runs.h5"), runs)


@pytest.mark.parametrize("simulated", [True, False])
def test_no_refusal_advises_to_overwrite_runs_and_a_study_keeps_them_even_so(floodgate, simulated):
    if simulated:
        floodgate(*SIMULATE, *program(), "--runs", 30)
    else:
        floodgate(*STUDY, "runs.csv", *DECLARED)
        more_runs()
        floodgate(*APPEND)
    before = Path("s/runs.h5").read_bytes()
    more_runs("other.csv", 60, seed=9)
    studies = [
        (*STUDY, "other.csv", *DECLARED),
        (*STUDY, *program("true"), "--max-runs", 50),
    ]
    for command in [
        *studies,
        (*SIMULATE, *program("true"), "--runs", 40),
        (*SIMULATE, "ishigami", "--runs", 40),
        ("import", "other.csv", "--outputs", "y", "--out", "s/runs.h5"),
        ("sample", "--inputs", "inputs.yaml", "--runs", 9, "--out", "s/runs.h5"),
    ]:
        assert "overwrite" not in floodgate(*command, status=2).err
    floodgate(*studies[simulated], "--overwrite")
    assert Path("s/runs-earlier-1.h5").read_bytes() == before
    assert fg.Result.load("s").rows == (50 if simulated else 60)


@pytest.mark.parametrize(
    "command",
    [
        "study runs.csv --outputs y --extra-runs s/runs.h5 --out s",
        "study runs.csv --outputs y --extra-runs link.h5 --out s",
        "study --simulator ishigami --max-runs 50 --extra-runs s/runs.h5 --out s",
        "import runs.csv --inputs inputs.yaml --out inputs.yaml",
        "import link.h5 --out s/runs.h5",
        "inputs runs.csv --inputs inputs.yaml --out inputs.yaml",
        "sample --inputs inputs.yaml --runs 9 --out inputs.yaml",
        "sample --inputs s/runs.h5 --runs 9 --out link.h5",
        "simulate --command './model.sh {a}' --inputs inputs.yaml --runs 9 --out inputs.yaml",
        "simulate --command './model.sh {a}' --inputs inputs.yaml --runs 9 --out model.sh",
        "simulate --command 'cat deck' --template deck --inputs inputs.yaml --runs 9 --out deck",
        "simulate first.py:f --inputs inputs.yaml --runs 9 --out first.py",
        "train --data s/runs.h5 --extra-runs runs.csv --out runs.csv",
        "train --data s/runs.h5 --config quick.yaml --out quick.yaml",
    ],
)
def test_no_command_writes_over_a_file_that_it_reads(floodgate, command):
    program()
    Path("deck").write_text("{a} {b} {c}")
    Path("first.py").write_text("def f(x):\n    return x[0]\n")
    floodgate("import", "runs.csv", "--outputs", "y", "--out", "s/runs.h5")
    Path("link.h5").symlink_to("s/runs.h5")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    (words,) = printed_commands(f"floodgate {command} --overwrite")
    assert "[read_and_written]" in floodgate(*words, status=2).err
    assert {path: path.read_bytes() for path in before} == before


def test_no_call_writes_over_runs_that_it_is_given(monkeypatch):
    options = {"config": QUICK, "anchor_points": 1024, "progress": False, "overwrite": True}
    fg.study("runs.csv", outputs=["y"], inputs="declared.yaml", out="s", **options)
    shutil.copy("s/runs.h5", "copy.h5")
    runs = fg.Runs.open("s/runs.h5")
    assert fg.study(runs, out="s", **options).rows == 60
    assert fg.study(runs, log=["y"], out="s", **options).outputs == ("log(y)",)
    with refused_as("read_and_written"):
        fg.study("s/runs-used.h5", block_size=2, out="s", **options)
    more_runs()
    assert fg.study([runs, "more.csv"], out="s", **options).rows == 80
    with refused_as("read_and_written"):
        fg.train(runs, out="s/runs.h5", overwrite=True)
    with refused_as("holds_runs"):
        fg.train("copy.h5", out="s/runs.h5", overwrite=True)
    with refused_as("read_and_written"):
        fg.study("s/result.csv", out="s", **options)
    monkeypatch.chdir("s")
    with refused_as("read_and_written"):
        fg.study(FRAME, outputs=["y"], extra_runs=runs, out=".", **options)
    assert Path("runs.h5").read_bytes() == Path("../copy.h5").read_bytes()


def test_the_folders_file_of_inputs_stays_as_it_is_while_it_is_read(floodgate):
    floodgate(*STUDY, "runs.csv", "--outputs", "y")
    Path("s/inputs.yaml").write_text(partial := "inputs: {a: {dist: uniform, low: 0, high: 1}}")
    floodgate(*STUDY, "runs.csv", "--outputs", "y", "--inputs", "s/inputs.yaml")
    assert Path("s/inputs.yaml").read_text() == partial
    assert fg.Inputs.from_file("s/inputs-used.yaml").draft.inputs == ["b", "c"]


def test_failures_that_follow_an_input_stop_a_study_and_cost_no_run(floodgate, work):
    failing = """[ -e "$HERE/mended" ] || awk "BEGIN { exit $1 > 0.7 }" || exit 1"""
    command = (*STUDY, *program(failing), "--max-runs", 100)
    said = floodgate(*command, status=2).err
    assert "[failure_depends_on_inputs]" in said
    assert (work, len(stored("s/runs.h5"))) == ([], 100)
    retry, drop = printed_commands(said)
    floodgate(*drop)
    succeeded = int((cube(3).sample(100)[:, 0] <= 0.7).sum())
    assert (fg.Result.load("s").rows, len(calls())) == (succeeded, 100)
    floodgate(*command, status=2)
    assert not Path("s/result.json").exists()
    Path("mended").touch()
    floodgate(*retry)
    assert (fg.Result.load("s").rows, len(calls())) == (100, 200 - succeeded)


def test_failures_at_random_do_not_stop_a_study(floodgate):
    floodgate(*STUDY, *program("[ $(($3 % 10)) = 0 ] && exit 1"), "--max-runs", 100)
    assert fg.Result.load("s").left_out["failed"] == 10
