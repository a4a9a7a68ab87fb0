"""What stands in a table beside its runs and results."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import floodgate_torch as fg
from floodgate_torch.importing import tidying
from tests.cases import refuses, told
from tests.importing.tables import INPUTS, NAMES, TABLE, assert_same, imported, text

pytestmark = pytest.mark.usefixtures("here")
FRAME = pd.DataFrame(TABLE, columns=NAMES)
RNG = np.random.default_rng(0)


def from_csv(frame, index=False, **options):
    frame.to_csv("runs.csv", index=index)
    return imported("runs.csv", **options)


SUMMARIES = {
    "describe": lambda: from_csv(pd.concat([FRAME, FRAME.describe()]), index=True),
    "first": lambda: from_csv(pd.concat([FRAME.agg(["mean", "sum"]), FRAME]), index=True),
    "unlabelled": lambda: from_csv(pd.concat([FRAME, FRAME.agg(["mean", "std", "max"])])),
    "rounded": lambda: from_csv(pd.concat([FRAME, FRAME.agg(["mean"]).round(3)])),
    "one cell": lambda: from_csv(pd.concat([FRAME, FRAME[["stress"]].agg(["sum"])])),
    "in an input": lambda: from_csv(
        pd.concat([FRAME, pd.DataFrame([["Average:", 0.5, 1]], columns=NAMES)])
    ),
    "frame": lambda: fg.Runs.from_frame(pd.concat([FRAME, FRAME.agg(["median"])]), INPUTS),
}


@pytest.mark.parametrize("kind", SUMMARIES)
def test_summary_rows_are_set_aside_with_a_note(kind):
    runs = SUMMARIES[kind]()
    assert_same(runs)
    assert told(runs, "summary_rows")


def test_labelled_summaries_are_found_in_a_table_that_is_streamed(monkeypatch):
    monkeypatch.setattr(tidying, "SMALL_CELLS", 10)
    monkeypatch.setattr("floodgate_torch.readers.text.BLOCK_CHARACTERS", 20_000)
    x = INPUTS.sample(34_000).round(3)
    frame = pd.DataFrame(np.column_stack([x, x[:, 0]]), columns=NAMES)
    # The first rows hold nothing but numbers, and a mean lies within every range.
    parts = [frame[:30_000], frame.agg(["sum"]), frame[30_000:], frame.agg(["mean"])]
    runs = from_csv(pd.concat(parts), index=True, train_only=True)
    assert told(runs, "summary_rows")
    np.testing.assert_array_equal(runs.read()[0], x)


def test_a_category_called_max_is_no_summary():
    assert_same(from_csv(FRAME.assign(rule=["mean", "max", "first", "last"] * 10)))


@pytest.mark.parametrize("number", [repr, "{:.8f}".format, "{:.9e}".format])
def test_a_last_line_is_a_run_if_whole_and_never_a_wrong_one_if_cut(number):
    whole = text(number=number).rstrip("\n")
    for lost in range(len(whole.rpartition(",")[2]) + 1):
        Path("runs.csv").write_text(whole[: len(whole) - lost], encoding="utf-8")
        runs = imported("runs.csv", out=f"{lost}.h5", train_only=True)
        np.testing.assert_allclose(np.hstack(runs.read()), TABLE[: len(runs)], rtol=1e-4)
        assert len(runs) == 40 or (lost and told(runs, "cut_last_line", line=41))


@pytest.mark.parametrize(
    "name", ["seed", "rng_seed", "[run number]", "SampleID", "Run #", "replicate", "exit code"]
)
def test_whole_numbers_under_a_bookkeeping_name_are_no_output(name):
    runs = from_csv(FRAME.assign(**{name: RNG.integers(10**6, size=40)}))
    assert_same(runs)
    assert told(runs, "set_aside", names=[name])


def test_shuffled_run_numbers_are_no_output_but_counts_and_real_numbers_are():
    extra = {"k": RNG.permutation(40), "cycles": RNG.poisson(30, 40), "NO": RNG.random(40)}
    assert from_csv(FRAME.assign(**extra)).outputs == ("stress", "cycles", "NO")
    assert from_csv(FRAME.assign(**extra), outputs=["k"], out="k.h5").outputs == ("k",)


def test_a_status_column_is_pointed_out_and_can_mark_the_failed_runs():
    frame = FRAME.assign(
        status=np.where(np.arange(40) < 3, "timeout", "ok"), zeros=TABLE[:, 0].round()
    )
    assert told(from_csv(frame, out="a.h5"), "status_column", name="status")
    y = from_csv(frame, failed_values=["status=timeout", "zeros=7"], drop_failed=True).read()[1]
    assert np.isnan(y).all(axis=1).tolist() == [True] * 3 + [False] * 37


@pytest.mark.parametrize(
    ("form", "factor"), [("{}%", 0.01), ("{} kPa", 1), ("{}m/s", 1), ("${}", 1)]
)
def test_numbers_with_one_unit_are_an_output(form, factor):
    frame = FRAME.assign(other=FRAME.stress.map(form.format))
    y = from_csv(frame).read()[1]
    np.testing.assert_allclose(y[:, 1], factor * y[:, 0])
    frame.loc[30, "other"] = "5 MPa"
    with refuses('line 32: "other" is "5 MPa"'):
        from_csv(frame, out="again.h5")


def long(times=(1, 2, 10), key="time"):
    parts = [
        FRAME.assign(**{key: t, "stress": FRAME.stress * (j + 1)}) for j, t in enumerate(times)
    ]
    return pd.concat(parts).rename_axis("run").reset_index()


@pytest.mark.parametrize(
    "arrange",
    [
        lambda frame: frame,
        lambda frame: frame.sort_values(["run", "time"]).drop(columns="run"),
        lambda frame: pd.concat([frame[:40], frame[40:].sample(frac=1, random_state=0)]).assign(
            hours=lambda f: 24 * f.time
        ),
    ],
)
def test_a_long_table_is_one_run_for_each_series(arrange):
    runs = from_csv(arrange(long()), index=True)
    assert runs.outputs == ("stress_1", "stress_2", "stress_10")
    np.testing.assert_allclose(runs.read()[1], TABLE[:, 2:] * [1, 2, 3])


def test_a_long_table_may_be_large_melted_or_incomplete(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tidying, "SMALL_CELLS", 100)
        assert len(from_csv(long().sort_values("run"), outputs=["stress"], out="a.h5").outputs) == 3
    assert_same(from_csv(FRAME.reset_index().melt("index")))
    with refuses('1 of 40 runs have no value for "stress_10"'):
        from_csv(long()[:-1], out="b.h5")


def test_replicates_stay_runs_and_unequal_times_are_refused():
    assert len(from_csv(long(key="replicate"))) == 120
    with refuses('do not share their values of "time"'):
        from_csv(long().assign(time=lambda f: f.time + RNG.random(120) / 2), out="b.h5")


@pytest.mark.parametrize("end", [0, -1])
@pytest.mark.parametrize("limit", [np.maximum, np.minimum])
def test_runs_at_a_floor_or_a_ceiling_are_no_summary(end, limit):
    outputs = limit(TABLE[:, :2], 0.5)
    outputs[end] = 0.5
    FRAME[NAMES[:2]].to_csv("inputs.csv", index=False)
    pd.DataFrame(outputs, columns=["spill", "fine"]).to_csv("outputs.csv", index=False)
    np.testing.assert_array_equal(imported("inputs.csv", "outputs.csv").read()[1], outputs)


def test_a_run_at_the_centre_of_a_design_is_no_mean_if_it_has_a_result():
    x = np.vstack([[0.5, 0.5], INPUTS.sample(60, design="lhs", block_size=60)])
    pd.DataFrame(x, columns=NAMES[:2]).to_csv("inputs.csv", index=False)
    pd.DataFrame({"stress": x.prod(axis=1)}).to_csv("outputs.csv", index=False)
    runs = imported("inputs.csv", "outputs.csv")
    np.testing.assert_array_equal(runs.read()[0], x)
    assert not told(runs, "summary_rows")
