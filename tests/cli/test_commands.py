import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.options.config import SECTIONS, built_in_configs, read_config
from floodgate_torch.report import paper
from tests.cases import ISHIGAMI, ROOT, assert_holds, finish, ishigami_runs, start, told

STUDY = """
data: data/small.h5
simulate: {name: ishigami, runs: 600}
split: {train_fraction: 0.55}
training: {steps: 200}
analysis: {index: both, alpha: 1e-3, anchor_points: 16384}
"""


def test_a_study_runs_twice_and_leaves_its_files(floodgate, here):
    Path("study.yaml").write_text(STUDY)
    outputs = []
    for _ in range(2):
        trained = floodgate("train", "--config", "study.yaml")
        outputs.append(floodgate("analyze", "--ckpt", "models/small.ckpt").out)
    assert "already" in trained.err
    assert outputs[0] == outputs[1]
    assert "360 runs that the surrogate has seen were left out" in outputs[0]
    result = fg.Result.load("results/small")
    assert_holds(result, [*ISHIGAMI.total_indices, *ISHIGAMI.first_indices], width=0.4)
    stored = json.loads(Path("results/small/result.json").read_text())
    assert (stored["format"], stored["alpha"], stored["rows"]) == (4, 0.001, 240)
    assert {"surrogate_error", "warnings", "covariance"} < set(stored)
    for frame in (pd.DataFrame(stored["intervals"]), pd.read_csv("results/small/result.csv")):
        pd.testing.assert_frame_equal(frame, result.to_frame())
    pictured = ("intervals", "effects", "surrogate-check", "convergence")
    figures = {f"{name}.{suffix}" for name in pictured for suffix in ("png", "pdf", "svg")}
    tables = {"result.csv", "answers.csv", "effect-curves.csv", "surrogate-check.csv"}
    made = {path.name for path in Path("results/small").iterdir()}
    assert made == {"result.json", "digests.json", "report.html", *tables, *figures, *paper.FILES}
    assert sorted(p.name for p in Path("logs/small").iterdir()) == [
        "analysis",
        "analysis-2",
        "analysis-live",
        "analysis-live-2",
        "train",
    ]


@pytest.mark.usefixtures("work")
def test_flags_override_the_config_and_the_stored_command_repeats_the_run(floodgate, study):
    Path("c.yaml").write_text("analysis: {alpha: 0.2, method: classic, k: 2}")
    flags = shlex.split("--config c.yaml -k 3 --group 'a b=x1,x3' --threshold 0.1 --out first")
    floodgate("analyze", "--ckpt", study.ckpt, *flags)
    first = fg.Result.load("first")
    assert (first.alpha, first.method, first.settings["k"]) == (0.2, "classic", 3)
    assert list(first.screening["y"].verdicts) == ["a b", "x2"]
    floodgate(*first.provenance["command"][1:], "--out", "second")
    assert fg.Result.load("second") == first
    assert "80% confidence intervals" in floodgate("info", "first").out


def test_info_describes_runs_and_checkpoints(floodgate, study):
    assert "Runs: 2,000, independent" in floodgate("info", study.data).out
    assert "1,100 train, 100 validation, 800 held out" in floodgate("info", study.ckpt).out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("analyze --ckpt none.ckpt", "none.ckpt: there is no such checkpoint"),
        ("analyze --ckpt {data}", "is not a checkpoint"),
        ("analyze --ckpt {ckpt} --data {ckpt}", "HDF5"),
        ("analyze --ckpt {ckpt} --data cut.h5", "truncated"),
        ("analyze --ckpt {ckpt} --data other.h5", "does not match the runs"),
        ("analyze --ckpt {ckpt} --device cuda:99", "not available"),
        ("analyze --ckpt {ckpt} --group x1", "NAME=VALUE"),
        ("analyze --ckpt {ckpt} --out typo.yaml/results", "Cannot write typo.yaml/results"),
        ("train --config typo.yaml", 'Unknown key "setps". Did you mean "steps"'),
        ("train --config newer.yaml", "Upgrade floodgate-torch"),
        ("train --config none", "built-in studies are"),
        ("train --data {data} --out {data} --overwrite", "holds the runs"),
        ("train --data {data} --out {ckpt}", "exists already"),
        ("simulate hymod --runs 9 --out r.h5 --forcing none.txt", "no such forcing file"),
        ("simulate hymod --runs 9 --out typo.yaml", "exists already"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(floodgate, study, command, message):
    Path("cut.h5").write_bytes(study.data.read_bytes()[:9000])
    Path("typo.yaml").write_text("training: {setps: 3}")
    Path("newer.yaml").write_text("format: 2\nnovelty: 1")
    fg.Runs.from_arrays([[0.5]], [1], {"a": {"dist": "normal", "mean": 0, "sd": 1}}).save(
        "other.h5"
    )
    outcome = floodgate(*command.format(data=study.data, ckpt=study.ckpt).split(), status=2)
    assert outcome.out == ""
    (line,) = outcome.err.splitlines()
    assert message in line


@pytest.mark.usefixtures("work")
def test_warnings_go_to_standard_error_and_stay_in_the_result(floodgate, study):
    x = ishigami_runs(900, 5).read()[0] * np.array([1, 0.8, 1])
    fg.Runs.from_arrays(x, ISHIGAMI(x), ISHIGAMI.inputs).save("narrow.h5")
    accepting = ("--method", "classic", "--accept", "range_not_reached,wrong_distribution")
    said = floodgate("analyze", "--ckpt", study.ckpt, "--data", "narrow.h5", *accepting)
    (warning,) = told(fg.Result.load("results/fit"), "wrong_distribution", inputs=["x2"])
    assert said.err.count(f"WARNING: {warning.message}") == 1
    assert warning.message not in " ".join(said.out.split())


@pytest.mark.parametrize("name", built_in_configs())
def test_every_built_in_study_is_valid(name):
    study = read_config(name)
    sections = {
        key: SECTIONS[key].checked(section, key) for key, section in study.sections(name).items()
    }
    model = fg.simulator(study.simulate.name, **study.simulate.options)
    assert set(sections["training"].output_weights) <= set(model.outputs)
    assert set(sections["model"].forcing) <= set(model.inputs.names)


def imported(*words):
    _, err = finish(start("-X", "importtime", *words))
    modules = [line.rpartition("|")[2].strip().split(".") for line in err.splitlines()]
    return {".".join(parts[:depth]) for parts in modules for depth in (1, 2)}


def test_help_imports_no_torch_and_analysis_no_lightning(here, study):
    for words in (("-m", "floodgate_torch"), (ROOT / "train.py",)):
        assert {"typer", "torch"} & imported(*words, "--help") == {"typer"}
    used = imported(ROOT / "analyze.py", "--ckpt", study.ckpt, "--method", "classic")
    assert {"torch", "lightning", "pytorch_lightning"} & used == {"torch"}


def test_a_small_study_imports_nothing_heavy_but_torch(here):
    slow = {"torch", "torch._dynamo", "sympy", "lightning", "sklearn", "pandas", "xarray"}
    slow |= {"scipy.stats", "scipy.optimize", "scipy.interpolate", "scipy.integrate"}
    table = np.column_stack(ishigami_runs(30).read())
    np.savetxt("runs.csv", table, delimiter=",", header="a,b,c,y", comments="")
    Path("three.yaml").write_text("split: {folds: 3}")
    words = ("runs.csv", "--outputs", "y", "--config", "three.yaml", "--out", "out")
    assert slow & imported("-m", "floodgate_torch", "study", *words) == {"torch"}
