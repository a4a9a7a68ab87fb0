"""The same runs are checked once, and a remembered verdict is never given for other runs."""

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.guards import check, check_runs, for_training_only
from floodgate_torch.runs.store import with_header
from tests.cases import UNIT, cube, refuses
from tests.guards.cases import INPUTS, designed, findings, linear, table

X = INPUTS.sample(200, 41)


@pytest.fixture
def full_checks(monkeypatch):
    """The runs that went through the guards, starting with an empty memory."""
    checked = []
    guards = check._Guards
    monkeypatch.setattr(check, "_remembered", {})
    monkeypatch.setattr(check, "_Guards", lambda *given: checked.append(given[0]) or guards(*given))
    return checked


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("inputs", [INPUTS, None], ids=["declared", "drafted"])
def test_a_study_checks_its_runs_once(full_checks, here, inputs):
    table(X[:60]).to_csv("runs.csv", index=False)
    config = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}
    options = {"method": "classic", "k": 1, "progress": False}
    fg.study("runs.csv", inputs=inputs, outputs="y", out="out", config=config, **options)
    assert len(full_checks) == 1


def test_a_remembered_verdict_is_the_same_whatever_a_caller_did_to_the_first(full_checks):
    x = X * [0.7, 1, 1]
    first = findings(designed(x))
    expected = repr(first)
    first["wrong_distribution"]["inputs"].clear()
    assert repr(findings(designed(x))) == expected
    assert len(full_checks) == 1


def test_other_values_distributions_or_names_get_their_own_verdict():
    marked = linear(X)
    marked[5] = -999
    assert not findings(designed(X))
    assert "failure_mark" in findings(designed(X, marked))
    assert findings(designed(X, marked, outputs=["z"]))["failure_mark"]["outputs"] == ["z"]
    of_derived = check_runs(designed(X, marked), [0], derived=["y"]).warnings
    assert [diagnostic.code for diagnostic in of_derived] == ["long_tail"]
    assert "wrong_distribution" in findings(designed(X, inputs=cube(3, UNIT | {"high": 2})))


def test_the_same_runs_get_another_verdict_if_we_drew_them_or_they_only_train():
    runs = designed(X * [0.7, 1, 1])
    assert "wrong_distribution" in findings(runs)
    assert not findings(with_header(runs, provenance={"simulator": "ours"}))
    assert not findings(for_training_only(runs))
    assert "wrong_distribution" in findings(runs)


def test_the_memory_is_bounded(full_checks, monkeypatch):
    monkeypatch.setattr(check, "_MOST_REMEMBERED", 2)
    for rows in range(50, 55):
        findings(designed(X[:rows]))
        assert 1 <= len(check._remembered) <= 2


def test_the_inputs_of_failed_runs_count_though_the_digest_leaves_them_out():
    failed = np.arange(200) % 5 == 0
    y = np.where(failed, np.nan, linear(X))
    moved = X.copy()
    moved[failed, 0] = 0.9 + 0.1 * X[failed, 0]
    at_random, linked = (designed(x, y, drop_failed=True) for x in (X, moved))
    assert check_runs(at_random, [0]).digest == check_runs(linked, [0]).digest
    assert "failed_runs" in findings(at_random)
    assert "failure_depends_on_inputs" in findings(linked)


def test_the_digest_that_files_store_never_changes():
    x = np.column_stack([np.arange(1, 41) * step % 41 / 41 for step in (7, 16, 29)])
    runs = for_training_only(fg.Runs.from_arrays(x, x[:, 0], INPUTS))
    assert check_runs(runs, [0]).digest == "9407c450cb59e1d3bff0054abf69c1c6"


def test_leave_to_drop_failed_runs_is_not_remembered():
    y = np.column_stack([linear(X), np.where(np.arange(200) % 5, X[:, 0], np.nan)])
    runs = designed(X, y)
    assert check_runs(runs, [1], drop_failed=True).failed == 40
    with refuses("40 of 200 runs"):
        check_runs(runs, [1])


def test_a_run_that_blew_up_is_placed_in_the_file_at_hand(tmp_path):
    y = linear(X)
    y[5] = 1e9
    for name in ("first.h5", "second.h5"):
        fg.Runs.from_arrays(X, y, INPUTS).save(tmp_path / name)
        assert name in findings(fg.Runs.open(tmp_path / name))["blown_up"]["place"]
