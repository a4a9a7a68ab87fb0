"""What a format's own documents allow, and few files use."""

import struct
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

from tests.cases import refuses, told
from tests.importing.tables import NAMES, TABLE, assert_same, imported, text

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("at", [0, 1, 3])
def test_a_comment_names_the_numbers_beside_a_column_of_text(at):
    rows = [[*map(repr, row)] for row in TABLE.tolist()]
    lines = (" ".join([*row[:at], f"job_{n}", *row[at:]]) for n, row in enumerate(rows))
    Path("runs.dat").write_text("\n".join(["# " + " ".join(NAMES), *lines, ""]), "utf-8")
    assert_same(imported("runs.dat", outputs=["stress"]))


@pytest.mark.parametrize("separator", [",", " "])
def test_rows_that_stop_before_the_outputs_are_failed_runs_if_the_user_says_so(separator):
    lines, short = text(separator).splitlines(), [1, 7, 40]
    cut = [own.rpartition(separator)[0] if n in short else own for n, own in enumerate(lines)]
    Path("runs.txt").write_text("\n".join([*cut, ""]), "utf-8")
    with refuses("line 2(.|\n)*drop_failed"):
        imported("runs.txt", outputs=["stress"])
    runs = imported("runs.txt", outputs=["stress"], drop_failed=True)
    assert_same(runs, failed=np.add(short, -1))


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


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state):
    sheet = (book := workbook()).create_sheet("old", 0)
    for row in [NAMES, *TABLE[:25].tolist()]:
        sheet.append(row)
    book.active, sheet.sheet_state = 1, state
    book.save("runs.xlsx")
    assert_same(imported("runs.xlsx"))
    assert len(imported("runs.xlsx", sheet="old", out="old.h5")) == 25


def test_a_missing_hdf5_filter_is_named():
    with h5py.File("runs.h5", "w") as file:
        file["x"] = TABLE[:, :2]
        # HDF5 keeps the numbers 256 to 511 for tests.
        unknown = {"compression": 300, "allow_unknown_filter": True}
        packed = file.create_dataset("y", (len(TABLE),), "f8", chunks=len(TABLE), **unknown)
        packed.id.write_direct_chunk((0,), b"packed")
    with refuses("filter 300"):
        imported("runs.h5")


def test_a_matlab_string_is_named_and_the_numbers_are_read():
    with h5py.File("runs.mat", "w", userblock_size=512) as file:
        for name, values, kind in [
            ("x", TABLE[:, :2].T, "double"),
            ("y", TABLE[:, 2:].T, "double"),
            ("names", np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4"), "string"),
        ]:
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    with Path("runs.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    runs = imported("runs.mat")
    assert_same(runs, ("y",))
    assert told(runs, "unreadable_names", matlab=True)


def test_so_it_is_in_the_older_format():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def array(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    # The class 17 is an object: its name, its kind of object, its class, and a reference to it.
    shape, reference = struct.pack("<ii", 6, 1), struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)
    inner = array(13, element(5, shape), element(1, b""), element(6, reference))
    string = array(17, *(element(1, own) for own in (b"names", b"MCOS", b"string")), inner)
    scipy.io.savemat("runs.mat", {"x": TABLE[:, :2], "y": TABLE[:, 2:]})
    Path("runs.mat").write_bytes(Path("runs.mat").read_bytes() + string)
    runs = imported("runs.mat")
    assert_same(runs, ("y",))
    assert told(runs, "unreadable_names", matlab=True)
