"""`next` chooses runs, and `add` takes them in, however they come back."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.studies import driver
from floodgate_torch.studies.allocation import Allocation
from floodgate_torch.studies.planner import Planner
from tests.cases import UNIT, assert_holds, cube, ends, logged, refused_as, refuses, runs_of, told
from tests.studies.conftest import QUICK

pytestmark = pytest.mark.usefixtures("work", "complete_without_figures")
NAMES = list("abcdef")
CHEAP = {"config": QUICK, "index": "total", "anchor_points": 1024, "k": 4, "progress": False}
#: The wave is in b, and its variance is 1/2. The last four inputs are idle.
TRUTH = np.array([16 / 12, 9 / 12 + 1 / 2, 0, 0, 0, 0]) / (25 / 12 + 1 / 2)


def rough(table):
    return 4 * table.a + 3 * table.b + np.cos(400 * np.pi * table.b)


def first_table():
    return pd.DataFrame(cube(6).sample(120, 3), columns=NAMES).assign(y=rough)


def study(table=None, **options):
    table = first_table() if table is None else table
    declared = {"inputs": dict.fromkeys(NAMES, UNIT), "outputs": "y", "out": "s"}
    return fg.study(table, **CHEAP | declared | options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "s"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver, "draw_result", lambda *_: None)
        study(out=folder)
    return folder


@pytest.fixture
def before(finished, here):
    """Copy a finished study to the folder s, and return its result."""
    shutil.copytree(finished, "s")
    return fg.Result.load("s")


@pytest.fixture
def choose(monkeypatch):
    """Get runs of chosen kinds from `next`, with their outputs."""

    def with_outputs(simulator=rough, **counts):
        with monkeypatch.context() as patch:
            patch.setattr(Planner, "allocate", lambda *_: Allocation(**counts))
            return fg.next_runs("s", 1).assign(y=simulator)

    return with_outputs


def add(table, **options):
    return fg.add_runs("s", table, progress=False, **options)


def pairs(count, *columns):
    return ((frozenset(columns or (2, 3, 4, 5)), count),)


def contents():
    return {path: path.read_bytes() for path in Path("s").glob("*") if path.is_file()}


def test_pairs_clear_the_small_inputs(before, floodgate):
    said = floodgate("next", "s", "--runs", 40, "--out", "next.csv").out
    assert said.endswith("\n  floodgate add s next.csv\n")
    table = pd.read_csv("next.csv")
    assert (list(table), table.run.tolist()) == (["run", *NAMES], list(range(121, 161)))
    old = first_table()
    paired = table.a.round(9).isin(old.a.round(9)).sum()
    assert paired >= 20
    assert not table.c.round(9).isin(old.c.round(9)).any()
    stored = Path("s/runs.h5").read_bytes()

    table.assign(y=rough).to_csv("done.csv", index=False)
    floodgate("add", "s", "done.csv")
    after = fg.Result.load("s")
    assert (after.rows, Path("s/runs.h5").read_bytes()) == (160 - paired, stored)
    assert_holds(after, TRUTH, width=0.7)
    assert np.all(ends(after)[1, 2:] < ends(before)[1, 2:] / 2)

    # The printed command and the study's own call both know of the pairs.
    floodgate(*after.provenance["command"][1:], "--out", "again")
    assert fg.Result.load("again").intervals == after.intervals == study().intervals


def test_runs_may_come_shuffled_rounded_in_parts_and_twice(before, choose, work):
    done = choose(fresh=10, pairs=pairs(20))
    shutil.copytree("s", "whole")
    whole = fg.add_runs("whole", done, progress=False)
    mixed = done.sample(frac=1, random_state=0).round(dict.fromkeys(NAMES, 3))
    assert told(add(mixed[:17][["run", "y"]]), "pairs_incomplete")
    assert add([mixed[12:].drop(columns="run"), mixed[:3]]).intervals == whole.intervals
    work.clear()
    assert (add(mixed.round(4)).rows, work) == (130, [])


def test_pairs_stay_valid_after_a_refit_and_add_up_over_rounds(before, choose, work):
    late = choose(pairs=pairs(20))
    refitted = add(choose(fresh=30))
    once = add(late)
    twice = add(choose(pairs=pairs(20)))
    assert work.count("train") == 1
    assert told(twice, "guided_pairs", pairs=40)
    assert twice.rows == 150
    assert_holds(twice, TRUTH, width=0.7)
    assert np.all(np.diff([ends(result)[1, 2:] for result in (refitted, once, twice)], axis=0) < 0)


def test_the_pairs_of_a_smaller_group_do_not_clear_an_input_outside_it(before, choose):
    add(choose(pairs=pairs(200, 2, 3)))
    result = add(choose(pairs=pairs(15, 1, 2, 3)))
    assert_holds(result, TRUTH, width=0.7)
    np.testing.assert_allclose(ends(result)[1, 4:], ends(before)[1, 4:])


def test_pairs_give_lower_ends_only_once_repeats_show_no_noise(before, choose):
    paired = add(choose(pairs=pairs(80, 1)))
    assert ends(paired)[0, 1] == pytest.approx(ends(before)[0, 1])
    repeated = add(choose(repeats=12))
    assert_holds(repeated, TRUTH, width=0.7)
    assert ends(repeated)[0, 1] > ends(before)[0, 1] + 0.05


def test_noise_is_measured_by_repeats_and_not_taken_for_an_effect(here, choose):
    rng = np.random.default_rng(0)

    def noisy(table):
        return 4 * table.a + 3 * table.b + rng.normal(0, 0.5**0.5, len(table))

    study(first_table().assign(y=noisy))
    add(choose(noisy, repeats=12, pairs=pairs(40, 2)))
    more = fg.next_runs("s", 40)
    assert more.f.isin(first_table().f).all()
    result = add(more.assign(y=noisy))
    assert result.noise["y"].lower < 0.5 / (25 / 12 + 0.5) < result.noise["y"].upper
    assert_holds(result, np.array([16, 9, 0, 0, 0, 0]) / (25 + 6), width=0.5)


def test_missing_and_failed_pairs_count_against_their_inputs(before, choose):
    done = choose(pairs=pairs(40))
    start = add(done[:30].drop(index=[3]).assign(y=done.y.mask(done.index == 7)))
    assert told(start, "pairs_incomplete", runs="124, 128")
    assert told(start, "runs_to_come", runs="151 to 160")
    mended = add(done[:30])
    assert not mended.warnings
    assert np.all(ends(mended)[1, 2:] < 0.7 * ends(start)[1, 2:])


def test_random_runs_wait_for_those_that_are_missing(before, choose):
    done = choose(fresh=20)
    # Here the runs with large outputs are the slow ones.
    quick = done[(done.y < 5) | (done.index == 19)]
    first_gap = done.index.difference(quick.index)[0]
    waiting = add(quick)
    assert waiting.rows == 120 + first_gap
    assert told(waiting, "runs_waiting", count=len(quick) - first_gap)
    dropped = add(quick, drop_failed=True)
    assert (dropped.rows, dropped.left_out["failed"]) == (120 + len(quick), 20 - len(quick))
    assert told(dropped, "failed_runs")
    assert add(done).rows == 140


def test_a_changed_run_is_named_and_not_used(before, choose, caplog):
    done = choose(pairs=pairs(20))
    done.loc[4, "c"] += 0.003
    done.loc[9, "a"] = round(1 - done.a[9], 1)
    assert told(add(done), "pairs_incomplete", runs="125, 130")
    assert "changed_runs" in logged(caplog)


def test_coarsely_rounded_runs_count_once_they_come_without_their_inputs(before, choose, caplog):
    done = choose(pairs=pairs(20))
    assert told(add(done.round({"c": 1})), "pairs_incomplete")
    assert "changed_runs" in logged(caplog)
    assert not told(add(done.drop(columns=NAMES)), "pairs_incomplete")


def test_a_refused_file_changes_nothing(before, choose, floodgate):
    with refused_as("no_study", asked=True):
        add(first_table())
    done = choose(pairs=pairs(20))
    add(done[:12])
    kept = contents()
    with refused_as("unknown_runs", number=7.0):
        add(done.assign(run=done.run.mask(done.index == 19, 7)))
    with refused_as("unknown_runs", by_inputs=True):
        add(first_table().assign(a=0.5, b=0.5))
    with refused_as("other_outputs", run=121):
        add(done.assign(y=done.y + 1))
    for table, message in [
        (done.drop(columns="y"), "no column for the output"),
        (done[["a", "y"]], "neither the column"),
        (done.assign(y=np.nan), "no value"),
        (done.assign(a=done.a / 2), "No run was made"),
    ]:
        with refuses(message):
            add(table)
    for out in ("s/result.csv", "s/runs.h5", "runs.csv"):
        floodgate("next", "s", "--runs", 5, "--out", out, *["--overwrite"] * ("/" in out), status=2)
    floodgate("next", "s", "--runs", 0, "--out", "none.csv", status=2)
    floodgate("next", "elsewhere", "--runs", 5, "--out", "none.csv", status=2)
    assert contents() == kept
    assert not Path("elsewhere").exists()


def test_outputs_are_replaced_only_on_request_and_the_old_ones_are_kept(before, choose):
    done = choose(pairs=pairs(20))
    marked = done.assign(y=done.y.mask(done.index == 2, -999))
    add(marked)
    assert told(add(marked, failed_values=-999), "pairs_incomplete", runs="123")
    (order,) = json.loads(Path("s/next-runs-earlier-1.json").read_text())["orders"]
    assert order["parts"][0]["y"]["y"][2] == -999


def test_runs_count_only_while_the_study_is_the_one_that_chose_them(before, choose):
    done = choose(fresh=5, pairs=pairs(20))
    add(done)
    other_simulator = study(first_table().assign(y=lambda table: rough(table) + table.c))
    assert told(other_simulator, "runs_not_joined", other_runs=True)
    wider = dict.fromkeys(NAMES, UNIT) | {"f": UNIT | {"high": 1.03}}
    assert told(study(inputs=wider), "runs_not_joined")
    assert told(study(within={"a": (0, 0.8)}), "pairs_unused")
    with refused_as("chosen_as_random"):
        study(pd.concat([first_table(), done.drop(columns="run")]))
    fresh_in_table = study(pd.concat([first_table(), done[:5].drop(columns="run")]))
    assert fresh_in_table.rows == 125
    assert told(fresh_in_table, "guided_pairs")


def test_edited_distributions_are_never_passed_over(before, choose):
    done = choose(pairs=pairs(20))
    path = Path("s/inputs.yaml")
    path.write_text(path.read_text().replace("high: 1", "high: 1.005", 1))
    for step in (lambda: fg.next_runs("s", 5), lambda: add(done)):
        with refused_as("repeat_the_study"):
            step()
    assert told(study(inputs=None), "guided_pairs")


def test_the_table_has_the_users_columns_units_and_labels(here, floodgate):
    rng = np.random.default_rng(0)
    length = rng.uniform(1, 2, 80)
    share = rng.uniform(10, 60, 80).round(4)
    metal = rng.choice(["iron", "tin"], 80)
    columns = {"length": length, "steps": 50, "length_ft": length / 0.3048, "area": length**2}
    columns |= {"metal": metal, "share": [f"{value}%" for value in share]}

    def simulator(table):
        return np.exp(table.length + table.share.str[:-1].astype(float) / 50) + (
            table.metal == "tin"
        )

    pd.DataFrame(columns).assign(y=simulator).to_csv("mine.csv", index=False)
    flags = ("--outputs", "y", "--log", "y", "--index", "total", "--config", "quick.yaml")
    floodgate("study", "mine.csv", *flags, "--anchor-points", 1024, "--out", "s")
    floodgate("next", "s", "--runs", 10, "--out", "next.csv")
    floodgate("sample", "--inputs", "s/runs.h5", "--runs", 10, "--out", "more.csv")
    table = pd.read_csv("next.csv")
    assert list(table) == ["run", *pd.read_csv("more.csv")] == ["run", *columns]
    np.testing.assert_allclose(table.length_ft, table.length / 0.3048)
    np.testing.assert_allclose(table.area, table.length**2, rtol=1e-3)
    assert set(table.steps) == {50}
    assert set(table.metal) <= {"iron", "tin"}

    table.loc[9, "length_ft"] *= 1.1
    table.assign(y=simulator).to_csv("done.csv", index=False)
    assert '"length_ft"' in floodgate("add", "s", "done.csv").err
    y = fg.Runs.open("s/runs-all.h5").read(80)[1][:, 0]
    np.testing.assert_allclose(y, np.log(simulator(table))[:9])


def test_runs_near_an_events_limit_train_but_never_vouch(here):
    def curved(x):
        return x[:, 0] + np.abs(x[:, 1] - 0.5)

    options = CHEAP | {"derive": {"fails": "y > 0.8"}, "out": "s"}
    fg.study(runs_of(curved, cube(2), 80), **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Planner, "allocate", lambda *_: Allocation(training=20))
        table = fg.next_runs("s", 20)
    y = curved(table[["x1", "x2"]].to_numpy())
    assert np.abs(y - 0.8).max() < 0.15
    result = add(table.assign(y=y))
    assert result.rows == 80
    assert told(result, "runs_joined", training=20)
    seen = result.surrogate.seen.fold_of(table[["x1", "x2"]].to_numpy(), np.arange(20))
    assert set(seen) == {-1}


def test_all_outputs_get_one_advice(here):
    table = first_table().assign(z=lambda table: rough(table) + 3 * table.a)
    result = study(table, outputs=["y", "z"])
    (advice,) = {width.advice for width in (*result.width.values(), result.aggregate_width)}
    assert advice.endswith(f"fg.next_runs('s', {result.aggregate_width.more_runs})")
    assert not any("runs" in note.facts for note in told(result, "likely_noise"))
