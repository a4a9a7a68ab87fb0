"""Maps and series mean what the CF conventions say, in a file or in a dataset."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import floodgate_torch as fg
from floodgate_torch.importing.import_files import import_files
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.report.folder import write_numbers
from floodgate_torch.runs.store import outputs_of
from tests.cases import cube, refused_as
from tests.importing.tables import imported

X = cube(2).sample(40)
LAT_EDGES = np.array([-90.0, -20, 0, 10, 70])
LON_EDGES = np.array([-10.0, 10, 100, 130])
LAT = np.array([-60.0, -10, 5, 30])
LON = np.array([0.0, 50, 115])
AREAS = np.outer(np.diff(np.sin(np.radians(LAT_EDGES))), np.diff(LON_EDGES))
NORTH = {"units": "degrees_north"}
EAST = {"units": "degrees_east"}
QUICK = {"config": {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}}
QUICK |= {"inputs": cube(2), "progress": False, "anchor_points": 1024}
pytestmark = pytest.mark.usefixtures("here")


def dataset(sizes, coords=None, attrs=None, **more):
    pattern = np.linspace(1, 2, np.prod(list(sizes.values()))).reshape(*sizes.values())
    heat = np.multiply.outer(X[:, 0], pattern) + np.multiply.outer(X[:, 1], pattern**2)
    inputs = {"x1": ("run", X[:, 0]), "x2": ("run", X[:, 1])}
    return xr.Dataset(inputs | {"heat": (("run", *sizes), heat, attrs)} | more, coords)


def pairs(edges):
    return np.column_stack([edges[:-1], edges[1:]])


@pytest.fixture(params=["netCDF4", "classic", "dataset", "with all coordinates decoded"])
def read(request):
    def runs_of(data, **options):
        data.to_netcdf("t.nc", format="NETCDF3_64BIT" if request.param == "classic" else None)
        source = Path("t.nc")
        if request.param not in ("netCDF4", "classic"):
            source = xr.load_dataset(
                source, decode_coords="all" if "all" in request.param else True
            )
        settings = ImportSettings(outputs=["heat"], **options)
        return import_files([source], cube(2), "runs.h5", settings, overwrite=True)[0]

    return runs_of


def assert_weights(runs, expected):
    (heat,) = outputs_of(runs, runs.outputs)
    np.testing.assert_allclose(heat.weights / heat.weights.sum(), expected.ravel() / expected.sum())


def test_bounds_give_areas_and_volumes_but_times_count_equally(read):
    edges = {"lat": LAT_EDGES, "lon": LON_EDGES % 360, "z": [0, 1, 10], "time": [0, 31, 59]}
    centres = {"time": [15, 45], "z": [0.5, 5], "lat": LAT, "lon": LON}
    coords = {name: (name, points, {"bounds": f"{name}_edges"}) for name, points in centres.items()}
    bounds = {f"{name}_edges": ((name, "nv"), pairs(points)) for name, points in edges.items()}
    data = dataset({name: len(points) for name, points in centres.items()}, coords, **bounds)
    assert_weights(read(data), np.multiply.outer([[1, 9], [1, 9]], AREAS))
    data["surface"] = ("lon", "lat"), AREAS.T**2
    data.heat.attrs["cell_measures"] = "area: surface"
    assert_weights(read(data), np.multiply.outer([[1, 9], [1, 9]], AREAS**2))
    data["room"] = ("z", "lat", "lon"), np.multiply.outer([2, 3], AREAS)
    data.heat.attrs["cell_measures"] = "area: surface volume: room"
    assert_weights(read(data), np.multiply.outer([[2, 3], [2, 3]], AREAS))


def test_two_dimensional_latitudes_give_areas_or_a_question(read):
    lon, lat = np.meshgrid([300.0, 0, 60], [-67.5, -22.5, 22.5, 67.5])
    coords = {"phi": (("j", "i"), lat, NORTH), "lam": (("j", "i"), lon, EAST)}
    data = dataset({"i": 3, "j": 4}, coords)
    assert_weights(read(data), np.cos(np.radians(lat)).T)
    data = data.assign_coords(phi=(("j", "i"), lat + np.arange(3), NORTH))
    with refused_as("areas_unknown"):
        read(data)
    assert_weights(read(data, weights="equal"), np.ones(12))
    east, north = np.meshgrid(LON_EDGES % 360, LAT_EDGES)
    for name, points in {"phi": north, "lam": east}.items():
        corners = np.stack(
            [points[:-1, :-1], points[:-1, 1:], points[1:, 1:], points[1:, :-1]], axis=-1
        )
        data[f"{name}_corners"] = ("j", "i", "corner"), corners
        data[name].attrs["bounds"] = f"{name}_corners"
    assert_weights(read(data), AREAS.T)


@pytest.mark.filterwarnings("ignore:Variable.s. referenced in cell_measures")
def test_areas_in_another_file_are_a_question():
    dataset({"cell": 5}, attrs={"cell_measures": "area: areacello"}).to_netcdf("t.nc")
    with refused_as("areas_unknown", measure="areacello"):
        imported("t.nc", inputs=cube(2), outputs=["heat"])


def test_a_map_over_the_seasons_keeps_its_areas(read):
    lat = np.array([-60.0, 0, 60])
    data = dataset({"season": 2, "lat": 3}, {"season": ["DJF", "JJA"], "lat": lat})
    assert_weights(read(data), np.tile(np.cos(np.radians(lat)), 2))


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {"valid_range": np.float32([-50, 50])}),
        ("f8", {}),
        ("i2", {"valid_max": np.int16(40), "scale_factor": 0.1, "add_offset": 99.0}),
        ("i4", {"valid_min": np.int32(-20)}),
    ],
)
@pytest.mark.parametrize("decode", [True, False])
def test_a_dataset_has_the_gaps_that_the_netcdf_library_finds(dtype, attributes, decode):
    dataset({"step": 1}).drop_vars("heat").to_netcdf("t.nc")
    with netCDF4.Dataset("t.nc", "a") as file:
        file.createVariable("y", dtype, "run")[:37] = np.arange(-90, 95, 5)
        file["y"].setncatts(attributes)
        expected = file["y"][:].astype(float).filled(np.nan)
    runs = fg.Runs.from_frame(xr.load_dataset("t.nc", decode_cf=decode), cube(2), drop_failed=True)
    np.testing.assert_allclose(runs.read()[1][:, 0], expected)


def test_a_duration_keeps_its_size_and_a_missing_one_is_a_failed_run():
    days = np.append(np.nan, 10 + X[1:, 0])
    data = dataset({"step": 1}, lag=("run", pd.to_timedelta(days, "D").to_numpy()))
    runs = fg.Runs.from_frame(data, cube(2), outputs=["lag"], drop_failed=True)
    np.testing.assert_allclose(runs.read()[1][:, 0], days)


def test_calendars_seasons_and_odd_names_reach_the_result():
    times = xr.date_range("2000-01-01", periods=3, freq="MS", calendar="360_day", use_cftime=True)
    coords = {"time": times, "season": ["DJF", "JJA"], "lat": LAT}
    data = dataset({"time": 3, "season": 2, "lat": 4}, coords)
    data["flow"] = data.heat.isel(season=0, lat=0, drop=True).rename(time="month")
    data["share"] = data.x1 * data.x2
    data.time.encoding["units"] = "days since 1850-01-01"
    data.to_netcdf("t.nc")
    from_file = imported("t.nc", inputs=cube(2), outputs=["heat", "flow"])
    in_memory = fg.Runs.from_frame(data, cube(2), outputs=["heat", "flow"])
    assert outputs_of(from_file, from_file.outputs) == outputs_of(in_memory, in_memory.outputs)
    outputs = ["heat", "flow", "% lost"]
    write_numbers(fg.study(data.rename(share="% lost"), outputs=outputs, **QUICK), Path("out"))
    result = xr.load_dataset("out/result.nc")
    assert result.heat_lower.dims == ("index", "input", "time", "season", "lat")
    assert list(result.time.values) == list(result.month.values) == list(times)
    assert list(result.season.values) == ["DJF", "JJA"]
    assert "_% lost_lower" in result
    assert fg.Result.load("out").to_xarray().time.calendar == "360_day"


@pytest.mark.parametrize(
    "beside",
    [
        {"edges": (("time", "nv"), pairs(np.arange(4.0)))},
        {"other": (("member", "depth"), X**2)},
        {"hours": ("time", [1.5, 2.5, 4]), "sun": ("time", [0.1, 0.7, 0.2]), "crs": 0},
        {},
    ],
    ids=["bounds", "another output", "arrays along the time", "nothing"],
)
def test_nothing_beside_the_outputs_of_a_netcdf_file_is_taken_for_inputs(beside):
    members = pd.Index(101 + np.arange(40), name="member")
    pd.DataFrame(X, members, ["a", "b"]).to_csv("inputs.csv")
    flux = np.outer([1, 2, 3], X.sum(axis=1))
    time = ("time", [0.5, 1.5, 2.5], {"bounds": "edges"} if "edges" in beside else {})
    data = xr.Dataset({"flux": (("time", "member"), flux)} | beside, {"time": time})
    data.assign_coords(member=members).isel(member=slice(None, None, -1)).to_netcdf("outputs.nc")
    runs = imported("inputs.csv", "outputs.nc", inputs=None, drafting=True, outputs=["flux"])
    np.testing.assert_allclose(np.hstack(runs.read()), np.hstack([X, flux.T]))
    assert outputs_of(runs, runs.outputs)[0].positions == [0.5, 1.5, 2.5]
