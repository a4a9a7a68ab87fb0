import shutil
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from examples.make_beam import beam_table
from floodgate_torch.studies import driver
from floodgate_torch.training import stacking
from tests.cases import ROOT, UNIT, assert_holds, cube, ends, refused_as, told
from tests.studies.conftest import DECLARED, FRAME, QUICK, TRUTH, X

OPTIONS = ("--out", "out", "--config", "quick.yaml", "--anchor-points", 2048)
DRAFTING = ("study", "runs.csv", "--outputs", "y", *OPTIONS)
COMMAND = ("study", "runs.csv", *DECLARED, *OPTIONS)


def steps_of(floodgate, work, *words):
    work.clear()
    imports = "imported already" not in floodgate(*words).err
    return ["import"] * imports + work


def test_one_command_leaves_what_the_separate_ones_carry_on_with(floodgate):
    FRAME.to_csv("runs.csv", index=False)
    printed = floodgate("study", "runs.csv", "--outputs", "y", "--out", "out").out
    assert "under drafted distributions" in printed
    result = fg.Result.load("out")
    assert_holds(result, TRUTH, width=0.1)
    assert {"inputs.yaml", "runs.h5", "model.ckpt", "report.html", "intervals.png"} <= {
        path.name for path in Path("out").iterdir()
    }
    assert Path("out/report.html").read_text().count("and its distribution") == 3
    floodgate("analyze", "--ckpt", "out/model.ckpt", "--out", "again")
    np.testing.assert_array_equal(ends(fg.Result.load("again")), ends(result))


def test_a_change_redoes_only_what_depends_on_it(floodgate, work):
    every = ["import", "train", "analyze"]
    assert steps_of(floodgate, work, *COMMAND) == every
    assert steps_of(floodgate, work, *COMMAND) == []
    assert steps_of(floodgate, work, *COMMAND, "--index", "first") == ["analyze"]
    assert steps_of(floodgate, work, *COMMAND, "--seed", 1) == every[1:]
    FRAME.assign(y=X @ [1, 2, 4]).to_csv("runs.csv", index=False)
    assert steps_of(floodgate, work, *COMMAND, "--seed", 1) == every
    assert_holds(fg.Result.load("out"), TRUTH[::-1], width=0.1)
    shutil.move("out", "moved")
    assert steps_of(floodgate, work, *COMMAND, "--seed", 1, "--out", "moved") == ["analyze"]
    assert fg.Result.load("moved").provenance["data"] == str(Path("moved/runs.h5"))


def test_edited_distributions_are_used_and_never_lost(floodgate, work):
    floodgate(*DRAFTING)
    inputs_file = Path("out/inputs.yaml")
    inputs_file.write_text(
        confirmed := inputs_file.read_text().partition("draft:\n")[0] + "# checked\n"
    )
    assert steps_of(floodgate, work, *DRAFTING) == ["import", "analyze"]
    assert "draft" not in repr(fg.Result.load("out"))
    assert steps_of(floodgate, work, *DRAFTING) == []
    assert inputs_file.read_text() == confirmed
    Path("other.yaml").write_text("inputs: {a: {dist: uniform, low: -0.01, high: 1}}")
    assert "inputs-earlier-1.yaml" in floodgate(*DRAFTING, "--inputs", "other.yaml").err
    assert Path("out/inputs-earlier-1.yaml").read_text() == confirmed
    assert fg.Inputs.from_file(inputs_file).draft.inputs == ["b", "c"]


def test_runs_that_the_study_did_not_make_are_replaced_only_when_asked(floodgate, work):
    Path("out").mkdir()
    fg.Runs.from_arrays(X, X @ [1, 2, 4], cube(3)).save("out/runs.h5")
    before = Path("out/runs.h5").read_bytes()
    assert "--overwrite" in floodgate(*COMMAND, status=2).err
    floodgate("study", "out/runs.h5", *OPTIONS)
    assert_holds(fg.Result.load("out"), TRUTH[::-1], width=0.01)
    assert "--overwrite" in floodgate(*COMMAND, status=2).err
    assert Path("out/runs.h5").read_bytes() == before
    floodgate(*COMMAND, "--overwrite")
    assert_holds(fg.Result.load("out"), TRUTH, width=0.1)


def test_an_interrupted_fit_goes_on_from_its_last_fold(floodgate, work, monkeypatch):
    fitted = []
    finish = stacking._GrowingStack.stack

    def stopping_once(growing, components):
        fitted.append(growing.runs.fold)
        if fitted == [0, 1, 2]:
            raise KeyboardInterrupt
        return finish(growing, components)

    monkeypatch.setattr(stacking._GrowingStack, "stack", stopping_once)
    floodgate(*COMMAND, status=130)
    assert steps_of(floodgate, work, *COMMAND) == ["train", "analyze"]
    assert fitted == [0, 1, 2, 2]
    assert not list(Path("out").glob("*resume*"))


def test_the_analysis_is_three_calls_below_the_study(here, monkeypatch):
    def report_callers(*_, **__):
        raise RuntimeError([frame.name for frame in traceback.extract_stack()])

    monkeypatch.setattr(driver, "analyze_runs", report_callers)
    with pytest.raises(RuntimeError) as raised:
        fg.study(FRAME, outputs=["y"], config=QUICK, progress=False)
    assert "study" in raised.value.args[0][-4:]


def test_a_mistake_in_the_question_costs_no_fit(floodgate, work):
    assert 'Unknown input or group "d"' in floodgate(*COMMAND, "--targets", "d", status=2).err
    assert work == []


@pytest.mark.parametrize("data", [FRAME, FRAME.to_xarray(), [FRAME[list("abc")], FRAME[["y"]]]])
def test_data_in_memory_gives_a_result_and_leaves_no_file(here, data):
    result = fg.study(data, outputs=["y"], config=QUICK, progress=False, index="first")
    assert_holds(result, TRUTH, width=0.1)
    assert not list(here.iterdir())


def test_runs_keep_their_distributions(here):
    result = fg.study(fg.Runs.from_arrays(X, FRAME.y, cube(3)), config=QUICK, progress=False)
    assert_holds(result, TRUTH, width=0.01)


def test_inputs_that_all_hang_together_are_refused_by_name(here):
    vee = FRAME[["a", "y"]].assign(b=np.abs(X[:, 0] - 0.5) + X[:, 1] / 5)[["a", "b", "y"]]
    with refused_as("one_group", inputs=["a", "b"]):
        fg.study(vee, outputs=["y"], progress=False)


@pytest.mark.parametrize("drop_failed", [False, True])
def test_a_constant_or_often_missing_output_costs_the_others_nothing(here, drop_failed):
    frame = FRAME.assign(flat=1.0, late=np.where(np.arange(60) % 3, X @ [1, 2, 4], np.nan))
    options = {"config": QUICK, "progress": False, "drop_failed": drop_failed}
    options["inputs"] = dict.fromkeys("abc", UNIT)
    result = fg.study(frame, outputs=["y", "flat", "late"], **options)
    assert result.rows == 60
    alone = fg.study(FRAME, outputs=["y"], **options)
    np.testing.assert_allclose(ends(result)[:, :3], ends(alone), atol=0.002)
    if drop_failed:
        rows = result.to_frame().query("output != 'flat'")
        truth = np.array([*TRUTH, *TRUTH[::-1]])
        assert ((rows.smooth_lower <= truth) & (truth <= rows.smooth_upper)).all()
        assert ((rows.lower <= rows.smooth_lower) & (rows.smooth_upper <= rows.upper)).all()
        assert (rows.smooth_upper - rows.smooth_lower).max() < 0.1
        assert {(i.lower, i.upper) for i in result.intervals if i.output == "flat"} == {(0, 1)}
        assert result.blind_spot == pytest.approx(np.log(20) / 40)
        assert told(result, "failed_runs", only_for=["late"], failed=20, runs=60)
        result.save_report("report.html")
    else:
        assert result.outputs == ("y", "flat")
        assert told(result, "output_set_aside", outputs=["late"], failed=20)


def test_the_separate_commands_set_an_often_missing_output_aside(floodgate, work):
    FRAME.assign(late=np.where(X[:, 0] < 0.7, X[:, 1], np.nan)).to_csv("runs.csv", index=False)
    floodgate("import", "runs.csv", "--outputs", "y,late", "--out", "runs.h5")
    said = floodgate("train", "--data", "runs.h5", "--config", "quick.yaml").err
    assert '"late" has no value in 18 of 60 runs' in said
    assert fg.analyze("models/runs.ckpt", "runs.h5").rows == 60


def test_the_example_is_what_its_script_makes():
    shipped = pd.read_csv(ROOT / "examples/beam.csv", index_col="run")
    np.testing.assert_allclose(shipped, beam_table(), rtol=6e-6)
