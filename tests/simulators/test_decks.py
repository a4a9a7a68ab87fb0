"""How inputs reach a program: case folders, formatted fields and types; and `--check`."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.simulators.templates import fill
from tests.cases import THREE_FOLDS, logged, refused_as, refuses, told
from tests.simulators.programs import calls, outputs, script, unit_inputs, words, write

simulate = partial(fg.simulate, inputs="inputs.yaml", out="runs.h5", progress=False)
SOLVER = """#!/bin/sh
[ $(cat mesh) = 4 -a -d empty ] && echo changed > mesh
[ $(cat system/run) = 3 ] || echo $(cat constant/a) $(cat system/b) >> post/y
"""


@pytest.fixture
def case(here):
    write(case__constant__a="{a}", case__system__b="{b}", case__system__run="{run}")
    write(case__mesh="4", case__post__y="2.5 2.5\n", case__Allrun=SOLVER)
    Path("case/Allrun").chmod(0o755)
    Path("case/empty").mkdir()
    return unit_inputs(6)


@pytest.mark.parametrize(
    "how",
    [
        {"command": "./Allrun", "results": "post/y"},
        {"command": "sh case/Allrun", "results": "case/post/y", "template": "case/constant/a"},
        {"command": "case/Allrun", "results": "post/y", "template": "system/b", "workers": 2},
    ],
)
def test_each_run_has_a_copy_of_the_case_without_its_old_results(case, how):
    case[2] = np.nan
    np.testing.assert_array_equal(simulate(rows=6, folder="case", **how).read()[1], case)
    assert [Path("case", name).read_text() for name in ("mesh", "constant/a")] == ["4", "{a}"]
    simulate(rows=7, folder="case", **how)
    write(case__mesh="5")
    with refused_as("simulator_edited"):
        simulate(rows=8, folder="case", **how)


def test_a_case_may_hold_the_runs_file(case, monkeypatch):
    Path("inputs.yaml").rename("case/inputs.yaml")
    monkeypatch.chdir("case")
    for rows in (1, 2):
        Path("slurm-7.out").write_text(str(rows))
        runs = simulate(rows=rows, folder=".", command="./Allrun", results="post/y")
    np.testing.assert_array_equal(runs.read()[1], case[:2])


def test_links_never_lead_a_run_to_old_results_or_into_the_original(case):
    write(outside__a="{a}", outside__y="2.5 2.5\n")
    for name in ("constant/a", "post/y"):
        Path("case", name).unlink()
        Path("case", name).symlink_to(Path("outside", Path(name).name).absolute())
    run = partial(simulate, rows=2, folder="case", command="./Allrun")
    np.testing.assert_array_equal(run(results="post/y").read()[1], case[:2])
    assert [Path("outside", name).read_text() for name in "ay"] == ["{a}", "2.5 2.5\n"]
    Path("case/scratch").symlink_to(Path("outside").absolute())
    with refuses("behind a link"):
        run(results="scratch/y")


def test_the_stored_inputs_are_those_that_the_program_saw(here):
    x = unit_inputs(400, b={"dist": "uniform", "low": 0.001, "high": 0.999})
    write(deck="{a:10.5f}{b:4.2f}\n{a:12.3e} {b}\n")
    awk = "awk 'NR == 1 {print substr($0, 1, 10), substr($0, 11)} NR == 2' deck"
    seen, y = simulate(command=awk, template="deck", rows=400, outputs=["a", "b"]).read()
    np.testing.assert_array_equal(y, seen[:, [0, 0, 1, 1]])
    assert np.abs(seen - x).max(axis=0) == pytest.approx([5e-5, 0.0075], rel=0.35)
    assert (x[:, 1].min().round(2), seen[:, 1].min()) == (0, 0.01)


@pytest.mark.parametrize(
    ("field", "code"),
    [
        ("{a:5.4f}", "field_too_narrow"),
        ("{a:.0f}", "too_few_digits"),
        ("{a:5d}", "wrong_format"),
        ("{a:F10.5}", "wrong_format"),
        ("{a:yes/no}", "wrong_format"),
    ],
)
def test_a_field_that_would_mislead_is_refused_before_any_run(here, field, code):
    unit_inputs(1)
    with refused_as(code):
        simulate(command=f"{script('echo 1')} {field}", rows=50)
    assert calls() == []


def test_a_coarse_field_and_an_unused_input_are_reported_before_any_run(here, caplog):
    unit_inputs(1)
    with caplog.at_level(logging.WARNING), refuses("first 10 runs"):
        simulate(command="false {a:.1f}", rows=50)
    assert logged(caplog) == ["unused_inputs", "few_digits"]
    with refuses('Did you mean "b"'):
        simulate(command="echo {a} {bb:.3f}", rows=50)


def test_the_braces_of_code_and_of_yaml_stay():
    text = "f'{y:.3f}' {a: 1} {a: b} ${b:-1}"
    assert fill(text + " {{a:.3f}}", {"a": 0.5}) == text + " {a:.3f}"


def test_truth_values_and_integers_are_written_as_each_file_needs_them(here):
    switch = {"dist": "categorical", "labels": [False, True]}
    unit_inputs(1, a=switch, b={"dist": "integer", "low": 1, "high": 9})
    Path("in.json").write_text('{"on": {a}, "n": {b}, "flag": {a:d}, "own": {a:7/3}, "w": {b:2d}}')
    x, y = simulate(command="cat in.json", template="in.json", rows=12).read()
    assert y.tolist() == [[on, n, on, 7 if on else 3, n] for on, n in x]


def test_an_input_that_the_program_passes_over_is_warned_of(here):
    unit_inputs(1, c={"dist": "uniform", "low": 0, "high": 1})
    write(deck="a {a}\nbb {b}\nc {c}\n")
    awk = """awk '{p[$1] = $2} END {print exp(p["a"]) + 4 * p["b"] + p["c"] / 100}' deck"""
    runs = simulate(command=awk, template="deck", rows=50)
    result = fg.analyze(fg.train(runs, model={"architecture": "gp"}, **THREE_FOLDS), runs)
    assert told(result, "no_effect", inputs=["b"])


def test_unclear_output_stops_the_first_run_and_shows_its_text(here):
    unit_inputs(1)
    with refused_as("unclear_output", run=1, text="stdout.log:\n  | y = 1,5"):
        simulate(command=script("echo y = 1,5"), rows=50)
    assert calls() == [1]
    assert not Path("runs.h5").exists()


def test_series_with_differing_steps_stop_the_work_until_times_are_chosen(floodgate):
    x = unit_inputs(12)
    command = script('echo "time,q"; echo 0,$1; echo 0.$3,$1; echo 1,$1')
    with refused_as("unclear_output", run=2, steps=True):
        simulate(command=command, rows=12)
    floodgate(*words(command, 12, "--at", "0,0.5", "--overwrite"))
    np.testing.assert_array_equal(outputs(), x[:, [0, 0]])
    with refused_as("other_runs"):
        simulate(command=command, rows=13, at=[0, 0.6])


def test_a_check_shows_one_run_and_stores_nothing(floodgate, here):
    (a, b), *_ = unit_inputs(1).tolist()
    write(deck="depth = {a:.4f}\n")
    command = script("cp deck one; echo width $2 > two")
    flags = ("--template", "deck", "--results", "one", "--results", "two", "--check")
    shown = floodgate("simulate", "--command", command, "--inputs", "inputs.yaml", *flags).out
    for part in (f"| depth = {a:.4f}", f"model.sh {round(a, 4)} {b} 1", f"  width = {b}"):
        assert part in shown
    assert calls() == [1]
    assert not list(here.glob("runs.h5*"))
    failed = floodgate(*words(script("echo no licence >&2; exit 1"), 9, "--check"), status=2)
    assert "| no licence" in failed.out
    assert floodgate("simulate", "ishigami", "--check").out.count(" = ") == 4
