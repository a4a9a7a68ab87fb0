"""netCDF and HDF5 files mean what their conventions say. The netCDF library is the judge."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

import floodgate_torch as fg
from tests.cases import UNIT, refuses
from tests.importing.tables import NAMES, TABLE, X, assert_same, imported

pytestmark = pytest.mark.usefixtures("here")
Y, SWAPPED, BACKWARDS = TABLE[:, 2], X[:, ::-1], NAMES[1::-1]
RAW = np.arange(-100, 100, 5)
CASES = {
    "unsigned bytes": ("i1", {"_Unsigned": "true", "scale_factor": 0.5}),
    "unsigned with a fill": ("i2", {"_Unsigned": "true", "_FillValue": -5}),
    "unsigned with a range": ("i1", {"_Unsigned": "true", "valid_range": np.int8([10, -20])}),
    "range": ("f4", {"valid_range": np.float32([-50, 50])}),
    "minimum": ("f8", {"valid_min": 0.0}),
    "packed maximum": ("i2", {"valid_max": np.int16(40), "scale_factor": 0.1, "add_offset": 99.0}),
    "several missing values": ("i4", {"missing_value": np.int32([-5, 10])}),
    "fill and missing value": ("f4", {"_FillValue": 15, "missing_value": np.float32(20)}),
    "default fill beside missing value": ("f8", {"missing_value": -5.0}),
    "default fill of whole numbers": ("i8", {}),
}


def netcdf(dtype, attributes, written=37):
    with netCDF4.Dataset("runs.nc", "w") as file:
        file.createDimension("run", None)
        file.createDimension("input", 2)
        file.createVariable("x", "f8", ("run", "input"))[:] = X
        y = file.createVariable("y", dtype, "run", fill_value=attributes.get("_FillValue"))
        y[:written] = RAW[:written]
        y.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})


@pytest.mark.parametrize("case", CASES)
def test_values_and_gaps_are_those_that_the_netcdf_library_reads(case):
    netcdf(*CASES[case], written=40 if CASES[case][0] == "i1" else 37)
    with netCDF4.Dataset("runs.nc") as file:
        expected = file["y"][:].astype(float).filled(np.nan)
    np.testing.assert_allclose(imported("runs.nc", drop_failed=True).read()[1][:, 0], expected)


def test_marks_that_the_library_ignores_are_still_no_results():
    netcdf("i2", {"scale_factor": 0.5, "valid_range": [-20.0, 40.0], "missing_value": "5"}, 40)
    expected = np.where((RAW < -40) | (RAW > 80) | (RAW == 5), np.nan, RAW / 2)
    np.testing.assert_array_equal(imported("runs.nc", drop_failed=True).read()[1][:, 0], expected)
    netcdf("i2", {"scale_factor": [0.5, 2]})
    with refuses("scale or offset"):
        imported("runs.nc", append=True)


@pytest.mark.parametrize(
    ("dtype", "attributes", "gaps"),
    [
        ("f4", {"missing_value": 5 + 1e-9}, RAW == 5),
        ("i2", {"missing_value": np.int32(65536 + 5)}, RAW > 100),
        ("i2", {"valid_range": np.int32([0, 65535])}, RAW < 0),
    ],
)
def test_a_mark_of_a_wider_type_keeps_its_meaning(dtype, attributes, gaps):
    netcdf(dtype, attributes, 40)
    y = imported("runs.nc", drop_failed=True).read()[1][:, 0]
    np.testing.assert_array_equal(y, np.where(gaps, np.nan, RAW))


def test_a_mark_is_rounded_as_the_values_in_half_precision_were():
    with h5py.File("runs.h5", "w") as file:
        file["x"] = X
        file["y"] = np.append(-999.9, RAW[1:]).astype(np.float16)
        file["y"].attrs["missing_value"] = -999.9
    y = imported("runs.h5", drop_failed=True).read()[1][:, 0]
    np.testing.assert_array_equal(y, np.append(np.nan, RAW[1:]))


def test_a_classic_file_that_lost_its_end_is_refused():
    labelled(format="NETCDF3_CLASSIC")
    Path("runs").write_bytes(Path("runs").read_bytes()[:-16])
    with refuses("truncated"):
        imported("runs")


@pytest.mark.parametrize("kind", ["link", "external"])
def test_a_netcdf_file_leads_to_others_only_when_asked(kind):
    xr.Dataset({"x": (("run", "input"), X)}).to_netcdf("runs.nc")
    with h5py.File("other.h5", "w") as other, h5py.File("runs.nc", "r+") as file:
        other["y"] = Y
        Y.tofile("raw")
        if kind == "link":
            file["y"] = h5py.ExternalLink("other.h5", "y")
        else:
            file.create_dataset("y", (40,), "f8", external="raw")
    with refuses("points at other files"):
        imported("runs.nc")
    assert_same(imported("runs.nc", follow_links=True), ("y",))


@pytest.mark.parametrize("chunks", [None, (10,)])
def test_rows_that_hdf5_filled_in_are_failed_runs(chunks):
    with h5py.File("runs.h5", "w") as file:
        file["x"] = X
        file.create_dataset("y", (40,), "f8", fillvalue=-1, chunks=chunks)[:25] = Y[:25]
    with refuses("15 of 40 runs have no value"):
        imported("runs.h5")


def plain_hdf5(attach):
    with h5py.File("runs", "w") as file:
        file["x"], file["stress"] = SWAPPED, Y
        attach(file)


def dimension_scale(file):
    file["scales/labels"] = BACKWARDS
    file["scales/labels"].make_scale()
    file["x"].dims[1].attach_scale(file["scales/labels"])


def labelled(order=("run", "input"), **options):
    x = xr.DataArray(SWAPPED, dims=("run", "input"), coords={"input": BACKWARDS}).transpose(*order)
    xr.Dataset({"x": x, "stress": ("run", Y)}).to_netcdf("runs", **options)


def saved(write, **arrays):
    with Path("runs").open("wb") as stream:
        write(stream, arrays)


def matlab_73(file):
    for key, name in enumerate(BACKWARDS):
        file[f"#refs#/{key}"] = np.array([[ord(c)] for c in name], dtype=np.uint16)
        file[f"#refs#/{key}"].attrs["MATLAB_class"] = b"char"
    file["names"] = np.array([[file[f"#refs#/{key}"].ref] for key in (0, 1)], dtype=h5py.ref_dtype)
    file["names"].attrs["MATLAB_class"] = b"cell"
    file["x"], file["stress"] = SWAPPED.T, Y[None]


def with_matlab_header(fill):
    with h5py.File("runs", "w", userblock_size=512) as file:
        fill(file)
    with Path("runs").open("r+b") as header:
        header.write(b"MATLAB 7.3 MAT-file")


NAMED = {
    "coordinate": labelled,
    "coordinate, turned": lambda: labelled(("input", "run")),
    "characters": lambda: labelled(encoding={"input": {"dtype": "S1"}}),
    "dimension scale": lambda: plain_hdf5(dimension_scale),
    "attribute": lambda: plain_hdf5(lambda file: file["x"].attrs.create("columns", BACKWARDS)),
    "one text": lambda: plain_hdf5(lambda f: f["x"].attrs.create("names", ", ".join(BACKWARDS))),
    "file's attribute": lambda: plain_hdf5(lambda file: file.attrs.create("inputs", BACKWARDS)),
    "sibling": lambda: plain_hdf5(lambda file: file.create_dataset("names", data=BACKWARDS)),
    "npz": lambda: saved(lambda s, a: np.savez(s, **a), x=SWAPPED, stress=Y, names=BACKWARDS),
    "matlab cell": lambda: saved(savemat, x=SWAPPED, stress=Y, names=np.array(BACKWARDS, object)),
    "matlab char": lambda: saved(savemat, x=SWAPPED, stress=Y, names=BACKWARDS),
    "matlab 7.3": lambda: with_matlab_header(matlab_73),
}


@pytest.mark.parametrize("kind", NAMED)
def test_names_stored_beside_an_array_decide_which_input_is_which(kind):
    NAMED[kind]()
    assert_same(imported("runs", x=["x"]))


def test_a_description_is_not_taken_for_names():
    x = ("run", "input"), X, {"long_name": "model parameters"}
    xr.Dataset({"x": x, "y": ("run", Y)}).to_netcdf("runs.nc")
    assert imported("runs.nc", inputs=None, drafting=True).inputs.names == ("x1", "x2")


def test_names_that_fit_in_part_are_refused_and_others_are_mentioned():
    np.savez("part.npz", x=X, y=Y, names=["größe", "lode"])
    with refuses('no column for the input "load"'):
        imported("part.npz")
    np.savez("other.npz", x=X, y=Y, names=["p", "q"], pickled=np.array(BACKWARDS, object))
    notes = " ".join(imported("other.npz").notes)
    assert all(
        words in notes for words in ('"p", "q"', '"pickled" may hold names', "declared order")
    )


def test_outputs_take_their_stored_names():
    y = xr.DataArray([Y, 2 * Y], dims=("what", "run"), coords={"what": ["peak", "mean"]})
    xr.Dataset({"x": (("run", "input"), X), "y": y}).to_netcdf("runs.nc")
    for outputs, expected in ((None, Y), (["mean"], 2 * Y)):
        runs = imported("runs.nc", outputs=outputs)
        assert list(runs.outputs) == (outputs or ["peak", "mean"])
        np.testing.assert_array_equal(runs.read()[1][:, 0], expected)
        Path("out.h5").unlink()
    with refuses('there are "peak", "mean"'):
        imported("runs.nc", outputs=["u", "v"])


def test_coded_categories_are_read_by_their_meanings():
    inputs = fg.Inputs.from_dict(
        {"a": UNIT, "soil": {"dist": "categorical", "labels": ["clay", "sand"]}}
    )
    codes = np.arange(40) % 2
    flags = {"flag_values": [0, 1], "flag_meanings": "sand clay"}
    xr.Dataset({"a": ("n", X[:, 0]), "soil": ("n", codes, flags), "y": ("n", Y)}).to_netcdf("r.nc")
    np.testing.assert_array_equal(imported("r.nc", inputs=inputs).read()[0][:, 1], 1 - codes)


def test_a_matlab_object_is_not_read_as_numbers():
    def table(file):
        file["x"], file["y"] = X.T, np.arange(40, dtype=np.uint32)[None]
        file["y"].attrs["MATLAB_class"] = b"table"

    with_matlab_header(table)
    with refuses("MATLAB table"):
        imported("runs")
