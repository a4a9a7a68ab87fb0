"""Telling inputs from the other columns when no distributions name them."""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from SALib.sample import morris

import floodgate_torch as fg
from tests.cases import NORMAL, UNIT, cube, refuses, told
from tests.importing.tables import drafted, imported

X = cube(3).sample(200)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=X @ [4, 2, 1], z=X[:, 0] * np.exp(X[:, 1]))
ALL_KNOWN = fg.Inputs.from_dict(dict.fromkeys("abc", UNIT))
pytestmark = pytest.mark.usefixtures("here")


def test_with_no_outputs_named_the_columns_and_the_flag_are_listed():
    with refuses('The columns are "a", "b", "c", "y", "z"(.|\n)*outputs=..y..'):
        drafted(FRAME)


@pytest.mark.parametrize(
    ("known", "order", "named", "other"),
    [
        (None, "abcyz", "y", "z"),
        (None, "abcyz", "z", "y"),
        (None, "zyabc", "y", "z"),
        (ALL_KNOWN, "abcyz", "z", "y"),
        (ALL_KNOWN, "zyabc", "y", "z"),
        (fg.Inputs.from_dict({"a": UNIT}), "abcyz", "z", "y"),
    ],
)
def test_an_output_that_was_not_named_is_no_input(known, order, named, other):
    runs = drafted(FRAME[list(order)], known, outputs=[named])
    assert (runs.inputs.names, runs.outputs) == (("a", "b", "c"), (named,))
    assert told(runs, "set_aside", names=[other])[0].facts["role"] in ("result", "derived")
    assert (runs.inputs.draft is None) == (known is ALL_KNOWN)


@pytest.mark.parametrize("known", [None, fg.Inputs.from_dict({"x1": NORMAL})])
def test_correlated_inputs_stay_inputs(known):
    x = cube(3, NORMAL, correlation=[("x1", "x3", 0.8)]).sample(200)
    runs = drafted(
        pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=x.sum(1)), known, outputs=["y"]
    )
    assert [triple[:2] for triple in runs.inputs.correlation] == [("x1", "x3")]


def test_partly_declared_inputs_are_kept_and_completed():
    known = fg.Inputs.from_dict({"B": {"dist": "uniform", "low": -0.01, "high": 1.01}})
    inputs = drafted(FRAME, known, outputs=["y", "z"]).inputs
    assert inputs.to_dict()["inputs"] == {"a": UNIT, "B": known.marginals[0].spec, "c": UNIT}
    assert inputs.draft.inputs == ["a", "c"]


def test_bookkeeping_and_ignored_columns_are_no_inputs():
    noise = cube(2).sample(200, 1)
    frame = FRAME.assign(
        seed=(noise[:, 0] * 1e9).round(),
        wall_time=noise[:, 1],
        mesh=noise[:, 0],
        remarks=["slow", "odd", *[None] * 198],
    )
    frame = frame.assign(folder=[f"dir{j}" for j in range(200)], scenario=["wet", "dry"] * 100)
    runs = drafted(frame, outputs=["y", "z"], ignore=["mesh"])
    assert runs.inputs.names == ("a", "b", "c", "scenario")
    with refuses('Unknown column in ignore=: "mesg". Did you mean "mesh"'):
        drafted(frame, outputs=["y"], ignore=["mesg"], out="other.h5")


def test_a_draft_of_a_table_with_no_header_keeps_each_column_in_its_place():
    np.savetxt("runs.txt", np.c_[X[:, 0], np.full(200, 0.5), X[:, 1:], FRAME.y])
    first = imported("runs.txt", inputs=None, drafting=True, outputs=["y"])
    again = imported("runs.txt", inputs=first.inputs, outputs=["y"], out="again.h5")
    for runs in (first, again):
        assert runs.inputs.names == ("x1", "x3", "x4")
        np.testing.assert_array_equal(runs.read()[0], X)


def test_files_with_the_same_columns_stand_one_below_the_other():
    for name, part in (("first.csv", FRAME[:120]), ("second.csv", FRAME[120:][list("zycba")])):
        part.to_csv(name, index=False)
    runs = imported("first.csv", "second.csv", inputs=None, drafting=True, outputs=["y", "z"])
    np.testing.assert_allclose(np.hstack(runs.read()), FRAME, rtol=1e-12)


def test_the_inputs_command_writes_a_file_that_import_takes(floodgate):
    FRAME.to_csv("runs.csv")
    FRAME[list("abc")].to_csv("design.csv")
    floodgate("inputs", "design.csv", "--out", "design.yaml")
    assert (
        "a: uniform(low=0, high=1)"
        in floodgate("inputs", "runs.csv", "--outputs", "y,z", "--out", "inputs.yaml").out
    )
    assert (
        fg.Inputs.from_file("inputs.yaml").to_dict() == fg.Inputs.from_file("design.yaml").to_dict()
    )
    Path("inputs.yaml").write_text(edited := Path("inputs.yaml").read_text() + "# mine\n")
    floodgate("inputs", "design.csv", "--out", "inputs.yaml", status=2)
    assert Path("inputs.yaml").read_text() == edited
    floodgate("import", "runs.csv", "--inputs", "inputs.yaml", "--out", "runs.h5")
    assert fg.Runs.open("runs.h5").inputs.draft.runs == 200


def test_a_design_of_few_levels_is_not_mistaken_for_independent_runs():
    problem = {"num_vars": 6, "names": list("abcdef"), "bounds": [[0, 1]] * 6}
    walks = pd.DataFrame(morris.sample(problem, 30, seed=1), columns=problem["names"])
    assert drafted(walks.assign(y=walks.sum(axis=1)), outputs=["y"]).block_size == 7
    grid = pd.DataFrame(product(range(5), repeat=3), columns=list("abc")) / 4
    assert drafted(grid.assign(y=grid.sum(axis=1)), outputs=["y"], out="grid.h5").block_size == 1
    one_at_a_time = pd.DataFrame(
        np.where(np.arange(200)[:, None] % 3 == range(3), X, 0.5), columns=list("abc")
    )
    with refuses("one-at-a-time"):
        drafted(one_at_a_time.assign(y=X[:, 0]), outputs=["y"], out="refused.h5")


@pytest.mark.parametrize("name", ["cpu_seconds", "wall (seconds)", "runtime_min", "core hours"])
def test_the_time_that_a_run_took_is_no_input(name):
    duration = cube(1).sample(200, 1)[:, 0]
    frame = FRAME.assign(**{name: duration})
    assert drafted(frame, outputs=["y", "z"]).inputs.names == ("a", "b", "c")
