"""Files of arrays: NumPy, MATLAB and HDF5."""

import struct
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from tests.cases import refuses, told
from tests.importing.tables import NAMES, TABLE, X, assert_same, imported

pytestmark = pytest.mark.usefixtures("here")
Y, FRAME = TABLE[:, 2], pd.DataFrame(TABLE, columns=NAMES)


def hdf5(arrays, **options):
    with h5py.File("runs", "w", **options) as file:
        file.update(arrays)


def matlab73(stream):
    hdf5({"P": X.T, "stress": Y[None]}, userblock_size=512)
    with Path("runs").open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file")


def workbook(stream):
    with pd.ExcelWriter(stream, engine="openpyxl") as book:
        pd.DataFrame([["A title"]]).to_excel(book, header=False, index=False)
        FRAME.to_excel(book, startrow=2)


ARRAYS = {"x": ["P"], "y": ["stress"]}
WRITERS = {
    "npy": (lambda s: np.save(s, np.asfortranarray(TABLE).astype(">f8")), {"outputs": ["stress"]}),
    "records": (lambda s: np.save(s, np.rec.fromarrays(TABLE.T, names=NAMES)), {}),
    "npz": (lambda s: np.savez_compressed(s, P=X, stress=Y, other=[1]), ARRAYS),
    "npz by custom": (lambda s: np.savez(s, X=X, Y=Y), {"outputs": ["stress"]}),
    "npz by name": (lambda s: np.savez(s, **FRAME), {}),
    "matlab": (lambda s: savemat(s, {"P": X, "stress": Y}), ARRAYS),
    "matlab turned": (lambda s: savemat(s, {"P": X.T, "stress": Y}), ARRAYS),
    "matlab 7.3": (matlab73, ARRAYS),
    "hdf5": (lambda s: hdf5({"a/P": X, "a/stress": Y}), {"x": ["/a/P"], "y": ["a/stress"]}),
    "xlsx": (workbook, {}),
    "parquet": (lambda s: FRAME.to_parquet(s, row_group_size=7), {}),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_is_known_by_its_content_and_gives_the_same_runs(kind):
    write, options = WRITERS[kind]
    with Path("runs").open("wb") as stream:
        write(stream)
    assert_same(imported("runs", **options))
    Path("out.h5").unlink()
    Path("runs").write_bytes(Path("runs").read_bytes()[: Path("runs").stat().st_size * 2 // 3])
    with refuses("runs"):
        imported("runs", **options)


def test_netcdf_scale_offset_and_fills_are_honoured():
    packed, plain = np.arange(40, dtype="i2") ** 2, Y.astype("f4")
    packed[3], plain[5] = -1, 9.969209968386869e36
    hdf5({"x": X, "packed": packed, "plain": plain})
    with h5py.File("runs", "r+") as file:
        file["packed"].attrs.update(scale_factor=[0.5], add_offset=[100.0], _FillValue=np.int16(-1))
    y = imported("runs", x=["x"], y=["packed", "plain"], drop_failed=True).read()[1]
    assert np.argwhere(np.isnan(y)).tolist() == [[3, 0], [5, 1]]
    assert y[10, 0] == 150


@pytest.mark.parametrize("kind", ["link", "soft link", "virtual", "external"])
def test_other_files_are_followed_only_when_asked(kind):
    with h5py.File("other.h5", "w") as other:
        other["y"] = Y
    Y.tofile("raw")
    with h5py.File("runs", "w") as file:
        file["x"] = X
        if kind == "virtual":
            layout = h5py.VirtualLayout((40,), "f8")
            layout[:] = h5py.VirtualSource("other.h5", "y", (40,))
            file.create_virtual_dataset("y", layout)
        elif kind == "external":
            file.create_dataset("y", (40,), "f8", external="raw")
        else:
            file["away"] = h5py.ExternalLink("other.h5", "/")
            file["y"] = (
                h5py.SoftLink("/away/y") if "soft" in kind else h5py.ExternalLink("other.h5", "y")
            )
    with refuses("points at other files"):
        imported("runs")
    assert_same(imported("runs", follow_links=True), ("y",))


@pytest.mark.parametrize(("rows", "message"), [(10**8, "never written"), (10**13, "the limit is")])
def test_a_small_file_that_declares_a_huge_array_is_refused(rows, message):
    with h5py.File("runs", "w") as file:
        file["y"] = Y
        file.create_dataset("x", (rows, 2), "f8", chunks=(1000, 2))
    with refuses(message):
        imported("runs")
    with Path("runs").open("wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (rows, 3)}
        )
    with refuses("truncated"):
        imported("runs")


def test_python_objects_and_complex_numbers_are_refused():
    np.save("objects.npy", TABLE.astype(object))
    with refuses("never loaded"):
        imported("objects.npy")
    np.save("complex.npy", TABLE + 1j)
    with refuses("complex128"):
        imported("complex.npy")


def test_unnamed_arrays_are_listed():
    np.savez("runs.npz", a=X, b=Y, c=Y)
    with refuses('holds the arrays "a", "b", "c".*x='):
        imported("runs.npz")


def test_a_missing_extra_is_named(monkeypatch):
    FRAME.to_excel("runs.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with refuses(r"floodgate-torch\[xlsx\]"):
        imported("runs.xlsx")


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


def test_a_matlab_string_is_named_in_the_older_format_too():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def array(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    # The class 17 is an object: its name, its kind of object, its class, and a reference to it.
    shape, reference = struct.pack("<ii", 6, 1), struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)
    inner = array(13, element(5, shape), element(1, b""), element(6, reference))
    string = array(17, *(element(1, word) for word in (b"names", b"MCOS", b"string")), inner)
    savemat("runs.mat", {"x": TABLE[:, :2], "y": TABLE[:, 2:]})
    Path("runs.mat").write_bytes(Path("runs.mat").read_bytes() + string)
    runs = imported("runs.mat")
    assert_same(runs, ("y",))
    assert told(runs, "unreadable_names", matlab=True)


def test_an_array_of_structs_is_read_whole_or_not_at_all():
    structs = FRAME.set_axis(["load", "size", "stress"], axis=1).to_records(index=False)
    savemat("row.mat", {"runs": structs})
    assert_same(imported("row.mat", inputs=None, drafting=True, outputs=["stress"]))
    savemat("matrix.mat", {"runs": structs.reshape(20, 2)})
    with refuses("matrix of structs"):
        imported("matrix.mat", inputs=None, drafting=True, outputs=["stress"])
