"""Two files pair their rows by an index that they store, and by position only without one."""

import numpy as np
import pandas as pd
import pytest
import rdata

from floodgate_torch.importing.import_files import import_files
from floodgate_torch.options.runs import ImportSettings
from tests.cases import refuses
from tests.importing.tables import INPUTS, NAMES, TABLE, assert_same, imported

FRAME = pd.DataFrame(TABLE, columns=NAMES)
ORDER = np.random.default_rng(0).permutation(len(TABLE))
WRITERS = {
    "columns.json": lambda frame, path: frame.to_json(path, orient="columns"),
    "index.json": lambda frame, path: frame.to_json(path, orient="index"),
    "split.json": lambda frame, path: frame.to_json(path, orient="split"),
    "table.json": lambda frame, path: frame.to_json(path, orient="table"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "h5": lambda frame, path: frame.to_hdf(path, key="runs"),
    "nc": lambda frame, path: frame.rename_axis("member").to_xarray().to_netcdf(path),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
}
KEYS = {
    "rows": np.arange(len(TABLE)),
    "numbers": 1000 + 7 * np.arange(len(TABLE)),
    "words": np.array([f"case-{n}" for n in range(len(TABLE))], dtype=object),
}
pytestmark = pytest.mark.usefixtures("here")


def keyed(keys):
    return FRAME.set_axis(pd.Index(KEYS[keys], dtype=KEYS[keys].dtype))


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize("kind", WRITERS)
def test_shuffled_results_find_their_inputs(kind, keys):
    WRITERS[kind](keyed(keys)[NAMES[:2]], f"design.{kind}")
    WRITERS[kind](keyed(keys)[NAMES[2:]].iloc[ORDER], f"results.{kind}")
    assert_same(imported(f"design.{kind}", f"results.{kind}", outputs=["stress"]))


@pytest.mark.parametrize("keys", KEYS)
def test_an_index_pairs_with_a_column_and_a_missing_result_is_a_failed_run(keys):
    keyed(keys)[NAMES[:2]].to_csv("design.csv", index_label="case", index=keys != "rows")
    keyed(keys)[NAMES[2:]].iloc[ORDER[2:]].to_parquet("results.parquet")
    runs = imported("design.csv", "results.parquet", outputs=["stress"], drop_failed=True)
    assert_same(runs, failed=ORDER[:2])


def test_an_index_that_only_counts_the_rows_of_a_shuffled_design_is_no_key():
    FRAME[NAMES[:2]].set_axis(ORDER).to_parquet("design.parquet")
    FRAME[NAMES[2:]].to_parquet("results.parquet")
    assert_same(imported("design.parquet", "results.parquet", outputs=["stress"]))


def test_results_of_runs_that_the_design_lacks_are_refused():
    keyed("numbers")[NAMES[:2]].to_parquet("design.parquet")
    FRAME[NAMES[2:]].set_axis(KEYS["numbers"] + 7).to_parquet("results.parquet")
    with refuses("1280"):
        imported("design.parquet", "results.parquet", outputs=["stress"])


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if "json" in kind])
@pytest.mark.parametrize("keys", KEYS)
def test_each_layout_of_json_is_one_table(kind, keys):
    WRITERS[kind](keyed(keys), "runs.json")
    assert_same(imported("runs.json", outputs=["stress"]))


def test_the_tables_of_an_r_list_are_joined():
    frame = keyed("words")
    parts = {"design": frame[NAMES[:2]], "fit": {"results": frame[NAMES[2:]].iloc[ORDER]}}
    rdata.write_rda("runs.RData", {"study": parts | {"note": "x", "levels": np.arange(3.0)}})
    assert_same(imported("runs.RData", outputs=["stress"]))


@pytest.mark.parametrize("shuffled", ["design", "results", "results alone have numbers"])
def test_run_numbers_pair_the_rows_whatever_they_and_the_folder_are_called(here, shuffled):
    folder = here / "batch 2, array job"
    folder.mkdir()
    numbered = FRAME.set_axis(KEYS["rows"] + 1)
    design, results = numbered[NAMES[:2]], numbered[NAMES[2:]]
    if shuffled == "design":
        design = design.iloc[ORDER]
    else:
        results = results.iloc[ORDER]
    design.to_csv(folder / "x.csv", index_label="run", index="alone" not in shuffled)
    results.to_csv(folder / "y.csv", index_label="run_id")
    x, y = imported(folder / "x.csv", folder / "y.csv").read()
    np.testing.assert_allclose(y[:, 0], x @ [2000, -3000], atol=1e-4)


def test_shuffled_seeds_are_no_run_numbers():
    FRAME[NAMES[:2]].to_csv("design.csv", index=False)
    FRAME[NAMES[2:]].assign(seed=ORDER).to_csv("results.csv", index=False)
    assert_same(imported("design.csv", "results.csv"))


def test_run_numbers_that_the_outputs_neither_confirm_nor_refute_are_a_question():
    noise = np.random.default_rng(1).random(300)
    numbers = np.random.default_rng(2).permutation(300)
    pd.DataFrame(INPUTS.sample(300), columns=NAMES[:2]).to_csv("design.csv", index=False)
    pd.DataFrame({"job_id": numbers, "stress": noise}).to_csv("results.csv", index=False)
    with refuses('by the column "job_id"'):
        imported("design.csv", "results.csv")
    runs = imported("design.csv", "results.csv", ignore=["job_id"])
    np.testing.assert_allclose(runs.read()[1][:, 0], noise)


def test_two_frames_pair_by_their_indices():
    frames = [keyed("words")[NAMES[:2]], keyed("words")[NAMES[2:]].iloc[ORDER]]
    assert_same(import_files(frames, INPUTS, "out.h5", ImportSettings())[0])


def test_a_key_that_occurs_twice_is_refused_with_both_lines():
    keyed("numbers")[NAMES[:2]].to_csv("design.csv", index_label="run")
    keyed("numbers")[NAMES[2:]].iloc[[*ORDER, ORDER[0]]].to_csv("results.csv", index_label="run")
    with refuses("in line 2 and in line 42"):
        imported("design.csv", "results.csv")


def test_an_index_with_gaps_beside_one_that_was_reset_is_no_key():
    FRAME[NAMES[:2]].to_parquet("design.parquet")
    FRAME[NAMES[2:]].set_axis([*range(30), *range(33, 43)]).to_parquet("results.parquet")
    assert_same(imported("design.parquet", "results.parquet", outputs=["stress"]))


def test_times_that_two_files_share_are_no_key():
    times = pd.date_range("2025-03-01", periods=len(FRAME) + 1, freq="min")
    FRAME[NAMES[:2]].assign(started=times[:-1]).to_csv("design.csv", index=False)
    FRAME[NAMES[2:]].assign(ended=times[1:]).to_csv("results.csv", index=False)
    assert_same(imported("design.csv", "results.csv"))
