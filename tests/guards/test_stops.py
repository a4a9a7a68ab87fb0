"""Runs that are not what was declared stop a study, and every way on that it prints works."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import floodgate_torch as fg
from benchmarks import stops
from floodgate_torch.basics.seeds import random_stream
from floodgate_torch.files.yaml_files import inline_yaml
from tests.cases import UNIT, cube, ends, refused_as, told
from tests.guards.cases import INPUTS, designed, findings, table

pytestmark = pytest.mark.usefixtures("no_figures")

QUICK = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}
SMALL = ("--config", "quick.yaml", "--anchor-points", 1024, "--index", "total")
STUDY = ("study", "runs.csv", "--inputs", "inputs.yaml", "--out", "out", *SMALL)


def linear(x):
    return x[:, :3] @ [2.0, 1.0, 0.0] + 1


def analysed(x, y=None, inputs=INPUTS, drop_failed=False, **options):
    runs = fg.Runs.from_arrays(x, linear(x) if y is None else y, inputs, drop_failed=drop_failed)
    return fg.analyze(linear, runs, anchor_points=1024, k=1, **options)


def save(x, y):
    table(x, y).to_csv("runs.csv", index=False)
    Path("inputs.yaml").write_text(inline_yaml(INPUTS.to_dict() | {"units": {"x1": "m"}}))
    Path("quick.yaml").write_text(inline_yaml(QUICK))


def ways_on(outcome):
    lines = (line for line in outcome.err.splitlines() if line.startswith("  floodgate "))
    return [shlex.split(line)[1:] for line in lines]


def holds(result, truth):
    lower, upper = ends(result)
    return bool(np.all((lower <= np.add(truth, 1e-9)) & (truth <= upper)))


def test_a_short_range_stops_and_each_printed_command_goes_on(floodgate):
    x = INPUTS.sample(100) * [0.7, 1, 1]
    save(x, linear(x))
    redraft, accept = ways_on(floodgate(*STUDY, status=2))
    assert not Path("out/result.json").exists()

    floodgate(*redraft)
    result = fg.Result.load("out")
    assert told(result, "draft")
    assert holds(result, np.array([1.96, 1, 0]) / 2.96)
    assert fg.Inputs.from_file("out/inputs.yaml").units == {"x1": "m"}

    floodgate(*accept)
    assert told(fg.Result.load("out"), "range_not_reached", input="x1", end="upper")


def test_a_runs_file_with_an_undeclared_correlation_has_a_way_on_from_analyze(floodgate):
    x = cube(3, correlation=[("x1", "x2", 0.7)]).sample(100)
    save(x, linear(x))
    floodgate("import", "runs.csv", "--inputs", "inputs.yaml", "--out", "runs.h5")
    floodgate("train", "--data", "runs.h5", "--config", "quick.yaml", "--out", "fit.ckpt")
    stop = floodgate("analyze", "--ckpt", "fit.ckpt", *SMALL, status=2)
    assert "[wrong_dependence]" in stop.err
    floodgate(*ways_on(stop)[0])
    ((*pair, correlation),) = fg.Inputs.from_file("runs-study/inputs.yaml").correlation
    assert (pair, correlation) == (["x1", "x2"], pytest.approx(0.7, abs=0.15))


def test_a_mark_is_either_a_failure_or_real_and_each_answer_has_a_command(floodgate):
    x = INPUTS.sample(100)
    save(x, np.where(x[:, 2] > 0.9, -999, linear(x)))
    failure, real = ways_on(floodgate(*STUDY, status=2))

    floodgate(*failure)
    result = fg.Result.load("out")
    assert result.left_out["failed"] == (x[:, 2] > 0.9).sum()
    assert told(result, "failure_depends_on_inputs", inputs=["x3"])
    assert holds(result, [0.8, 0.2, 0])

    floodgate(*real)
    assert told(fg.Result.load("out"), "failure_mark", usual=-999)


@pytest.mark.parametrize("power", [1, 0.5])
@pytest.mark.parametrize("floor", [0, -999])
def test_a_floor_that_the_other_values_come_down_to_does_not_stop(floor, power):
    x = INPUTS.sample(50)
    y = floor + np.maximum(linear(x) - 2, 0) ** power
    assert analysed(x, y).rows == 50


def test_a_derived_output_whose_floor_stands_apart_marks_no_failure():
    x = INPUTS.sample(100)
    result = analysed(x, derive=["cost=(y > 2) * (50 + y)"], outputs=["cost"])
    assert result.outputs == ("cost",)


def test_many_outputs_with_floors_do_not_stop():
    x = INPUTS.sample(60)
    weights = random_stream(0, "cells").normal(size=(3, 150))
    assert not findings(designed(x, np.maximum((x - 0.5) @ weights, 0)))


def test_failed_runs_stop_until_the_printed_command_drops_them(floodgate):
    x = INPUTS.sample(100)
    save(x, np.where(x[:, 0] + x[:, 1] > 1.4, np.nan, linear(x)))
    (dropping,) = ways_on(floodgate(*STUDY, status=2))
    floodgate(*dropping)
    assert told(fg.Result.load("out"), "failure_depends_on_inputs")


@pytest.mark.parametrize("seed", range(3))
def test_a_link_to_failure_is_found_in_a_small_saltelli_design(seed):
    x = stops.design_points("Saltelli", 160, 3, random_stream(seed, "blocks"))
    result = analysed(x, np.where(x[:, 0] > x[:, 1], np.nan, linear(x)), drop_failed=True)
    (warning,) = told(result, "failure_depends_on_inputs")
    assert set(warning.facts["inputs"]) <= {"x1", "x2"}


def test_whole_blocks_that_fail_at_random_are_not_linked_to_an_input():
    x = stops.design_points("Saltelli", 500, 3, random_stream(0, "blocks"))
    failed = np.repeat(random_stream(0, "failures").random(100) < 0.3, 5)
    assert told(analysed(x, np.where(failed, np.nan, linear(x)), drop_failed=True), "failed_runs")


@pytest.mark.parametrize(
    ("choice", "label"),
    [
        ({"dist": "categorical", "labels": ["clay", "sand", "peat"]}, "peat"),
        ({"dist": "discrete", "values": [0, 1, 2.5]}, "2.5"),
    ],
)
def test_a_declared_label_that_no_run_has_is_named(choice, label):
    rare = choice | {"probabilities": [0.5, 0.49, 0.01]}
    inputs = fg.Inputs.from_dict({"x1": UNIT, "x2": UNIT, "soil": rare})
    x = INPUTS.sample(100)
    x[:, 2] = x[:, 2].round()
    with refused_as("label_without_runs", input="soil", labels=[label]):
        analysed(x, inputs=inputs)
    x[0, 2] = inputs.marginals[2].atoms[2]
    assert analysed(x, inputs=inputs).rows == 100


@pytest.mark.parametrize("distributions", ["declared", "drafted"])
@pytest.mark.parametrize(
    "kind", ["differential evolution", "differential evolution, shuffled", "cross-entropy search"]
)
def test_the_evaluations_of_an_optimiser_are_refused(kind, distributions):
    assert stops.misleading_trial(kind, distributions, 0)["stop"] == "search"


def test_the_evaluations_of_an_optimiser_serve_as_extra_runs(floodgate):
    search = stops.MISLEADING["cross-entropy search"](random_stream(0, "search")).table
    Path("made").mkdir()
    search.to_csv("made/search.csv", index=False)
    Path("inputs.yaml").write_text(inline_yaml(cube(4).to_dict()))
    Path("quick.yaml").write_text(inline_yaml(QUICK))
    stop = floodgate("study", "made/search.csv", "--outputs", "y", "--out", "out", status=2)
    sample, study = ways_on(stop)
    floodgate(*sample)
    fresh = pd.read_csv("fresh.csv")
    fresh.assign(y=stops.bowl(fresh[[*cube(4).names]].to_numpy().T)).to_csv(
        "fresh.csv", index=False
    )
    floodgate(*study, *SMALL)
    assert fg.Result.load("fresh-study").rows == len(fresh)


@pytest.mark.parametrize("change", [np.abs, np.floor])
def test_random_runs_that_are_sorted_by_their_output_are_no_search(change):
    x = INPUTS.sample(1000)
    y = change(10 * ((x - 0.5) ** 2).sum(axis=1))
    order = np.argsort(-y, kind="stable")
    assert analysed(x[order], y[order]).rows == 1000


def test_a_slight_departure_that_very_many_runs_show_does_not_stop():
    x = cube(3, correlation=[("x1", "x2", 0.025)]).sample(100_000) * [1, 1, 0.995]
    result = analysed(x)
    assert told(result, "slight_departure", inputs=["x1", "x2", "x3"])
    assert holds(result, [0.8, 0.2, 0])


def test_the_patterns_of_a_short_sobol_sequence_are_no_dependence():
    x = qmc.Sobol(3, rng=0).random(64)
    # With its second binary digit taken from x1, x3 has no trend with it, and is as even as before.
    digits = (x * 4).astype(int) % 2
    x[:, 2] += (digits[:, 0] ^ (x[:, 0] > 0.5) ^ (x[:, 2] > 0.5)) / 4 - digits[:, 2] / 4
    assert np.corrcoef(np.abs(x[:, [0, 2]] - 0.5).T)[0, 1] > 0.6
    assert analysed(x).rows == 64


def test_a_slice_of_the_study_of_stops_finds_few():
    trials = [stops.honest_trial("declared", number) for number in range(60)]
    assert sum(trial["stop"] is not None for trial in trials) <= 2
