"""Frames and workbooks."""

from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import floodgate_torch as fg
from tests.cases import UNIT, cube, refuses
from tests.importing.tables import NAMES, TABLE, assert_same, imported

pytestmark = pytest.mark.usefixtures("here")


def test_arrays_of_the_wrong_shape_are_refused():
    with refuses(r"x must be \(rows, 2\)"):
        fg.Runs.from_arrays(np.zeros((5, 3)), np.zeros(5), cube(2))


def test_a_frame_is_matched_by_name_and_its_labels_are_coded():
    inputs = {"a": UNIT, "soil": {"dist": "categorical", "labels": ["clay", "NA"]}}
    frame = pd.DataFrame(
        {"q": [5.0, 6, 8], "Soil ": ["NA", "clay", "NA"], "a": [0.1, 0.2, 0.4], "c": 1}
    )
    runs = fg.Runs.from_frame(frame, inputs)
    assert runs.outputs == ("q",)
    assert np.hstack(runs.read()).tolist() == [[0.1, 1, 5], [0.2, 0, 6], [0.4, 1, 8]]


def workbook():
    book = openpyxl.Workbook()
    for row in [NAMES, *TABLE.tolist()]:
        book.active.append(row)
    return book


def test_a_formula_that_was_never_calculated_is_no_failed_run():
    (book := workbook()).active["C9"] = "=A9*2000"
    book.save("runs.xlsx")
    with refuses("formula in C9"):
        imported("runs.xlsx", drop_failed=True)


def test_a_formula_that_gave_no_text_hides_none_that_was_never_calculated():
    book = workbook()
    book.active["C5"] = '=""'
    book.active["C9"] = "=A9*2000"
    book.save("fresh.xlsx")
    with ZipFile("fresh.xlsx") as fresh, ZipFile("runs.xlsx", "w") as edited:
        for name in fresh.namelist():
            edited.writestr(name, fresh.read(name).replace(b'<c r="C5"', b'<c r="C5" t="str"'))
    with refuses("formula in C9"):
        imported("runs.xlsx", drop_failed=True)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state):
    sheet = (book := workbook()).create_sheet("old", 0)
    for row in [NAMES, *TABLE[:25].tolist()]:
        sheet.append(row)
    book.active, sheet.sheet_state = 1, state
    book.save("runs.xlsx")
    assert_same(imported("runs.xlsx"))
    assert len(imported("runs.xlsx", sheet="old", out="old.h5")) == 25


def test_an_error_value_is_a_failed_run():
    (book := workbook()).active["C9"] = "#DIV/0!"
    book.save("runs.xlsx")
    assert_same(imported("runs.xlsx", drop_failed=True), failed=[7])
