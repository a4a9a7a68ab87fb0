"""JSON and R files, whose parts are nested or must be chosen."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

from tests.cases import refuses, told
from tests.importing.tables import NAMES, TABLE, X, assert_same, imported

FRAME = pd.DataFrame(TABLE, columns=NAMES)
DESIGN = FRAME[NAMES[:2]]
RESULTS = FRAME[NAMES[2:]]
DRAFT = {"inputs": None, "drafting": True}
pytestmark = pytest.mark.usefixtures("here")


def from_json(content, **options):
    Path("runs.json").write_text(json.dumps(content))
    return imported("runs.json", **DRAFT | options)


def nested_records():
    return [
        {
            "load": load,
            "stages": [{"größe": size}],
            "layout": [0, 1.5],
            "result": {"stress": stress},
        }
        for load, size, stress in TABLE.tolist()
    ]


@pytest.mark.parametrize(
    "layout",
    [
        lambda records: records,
        lambda records: {"about": {"by": "me", "tags": ["a", "b"]}, "runs": records},
        lambda records: {f"run {number}": record for number, record in enumerate(records)},
    ],
    ids=["records", "under a key", "by run"],
)
def test_nested_fields_are_columns_and_a_constant_list_is_set_aside(layout):
    runs = from_json(layout(nested_records()), outputs=["stress"])
    assert_same(runs)
    assert runs.inputs.names == ("load", "größe")
    assert told(runs, "set_aside", role="constant", names=["layout_1", "layout_2"])


def test_a_nested_field_also_answers_to_its_whole_name():
    assert_same(from_json(nested_records(), outputs=["result.stress"]), ("result.stress",))


def test_nested_columns_of_parquet_are_read_too():
    pd.DataFrame(nested_records()).to_parquet("runs.parquet")
    assert_same(imported("runs.parquet"))


def test_lists_hold_inputs_or_a_series_and_a_null_is_a_failed_run():
    records = [{"x": row[:2], "flow": [row[2], 2 * row[2], 3 * row[2]]} for row in TABLE.tolist()]
    records[7]["flow"] = None
    runs = from_json(records, outputs=["flow"], drop_failed=True)
    expected = np.where(np.arange(40)[:, None] == 7, np.nan, TABLE[:, 2:] * [1, 2, 3])
    np.testing.assert_array_equal(np.hstack(runs.read()), np.hstack([X, expected]))
    assert runs.inputs.names == ("x_1", "x_2")


ARRAYS = {"X": X.tolist(), "Y": TABLE[:, 2:].tolist()}
LABELS = {"input_names": NAMES[:2], "output_names": NAMES[2:]}
RECORDS = {"X": DESIGN.to_dict("records"), "Y": RESULTS.to_dict("records")}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (ARRAYS | LABELS, {"x": ["X"], "y": ["Y"]}),
        (ARRAYS | LABELS | {"seed": 3, "log": [[1], [2, 3]]}, {}),
        ({"data": ARRAYS, "about": LABELS}, {"x": ["data/X"], "y": ["data/Y"]}),
        (RECORDS | {"bounds": [0, 1]}, {"x": ["X"], "y": ["Y"]}),
        (RECORDS, {"outputs": ["stress"]}),
        (FRAME.to_dict("list") | {"bounds": [0, 1]}, {"outputs": ["stress"]}),
    ],
)
def test_arrays_in_json_are_read_with_their_names(content, options):
    runs = from_json(content, **options)
    assert_same(runs)
    assert runs.inputs.names == ("load", "größe")


def test_a_fault_in_json_is_reported_with_its_line():
    Path("runs.json").write_text('[\n{"load": 1},\n{"load": 2,,}\n]')
    with refuses("line 3"):
        imported("runs.json")


def test_an_array_with_rows_of_unequal_length_is_refused():
    with refuses("differ in length"):
        from_json(ARRAYS | {"X": [*X[:-1].tolist(), [0.5]]}, x=["X"], y=["Y"])


def test_the_objects_of_a_workspace_are_chosen_by_name_and_never_by_order():
    objects = {"results": RESULTS, "draws": DESIGN, "pilot": DESIGN[:9], "older": DESIGN / 2}
    rdata.write_rda("saved.RData", objects)
    assert_same(imported("saved.RData", **DRAFT, x=["draws"], y=["results"]))
    for options in ({}, {"y": ["results"]}):
        with refuses('"results", "draws"'):
            imported("saved.RData", **DRAFT, **options)
    with refuses('Did you mean "draws"'):
        imported("saved.RData", **DRAFT, x=["draw"], y=["results"])


@pytest.mark.parametrize("rows", [25, 40])
def test_tables_of_a_workspace_that_have_the_same_columns_are_not_stacked(rows):
    rdata.write_rda("saved.RData", {"runs": FRAME, "other": FRAME[:rows] / 2})
    with refuses('"runs", "other"'):
        imported("saved.RData")
    assert_same(imported("saved.RData", x=["runs"]))


def test_named_outputs_do_not_say_which_of_several_objects_hold_the_inputs():
    rdata.write_rda("saved.RData", {name: FRAME[name].to_numpy() for name in NAMES})
    with refuses("Name those of the inputs"):
        imported("saved.RData", **DRAFT, outputs=["stress"])
    assert_same(imported("saved.RData", **DRAFT, x=NAMES[:2], y=["stress"]))


def test_options_that_choose_arrays_are_not_ignored_for_a_plain_table():
    FRAME.to_csv("runs.csv", index=False)
    with refuses("is one table"):
        imported("runs.csv", x=["load"], y=["stress"])
