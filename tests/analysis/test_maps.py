"""Maps and long series, against closed forms in every cell."""

import numpy as np
import pytest
import xarray as xr

import floodgate_torch as fg
from floodgate_torch.basics import limits
from floodgate_torch.inference import probes
from floodgate_torch.runs.file import Header
from floodgate_torch.runs.store import array_reader
from floodgate_torch.surrogates import components
from tests.cases import cube, refuses, smooth_ends, told

LAT, LON = np.linspace(85, -75, 17), np.arange(20) * 18.0
FIRST, SECOND = np.meshgrid(1 + np.cos(np.radians(LON)) / 2, 2 * np.sin(np.radians(LAT)) ** 2)
#: Each input's part of the variance, in every cell.
PARTS = np.stack([FIRST**2 / 12, SECOND**2 * 4 / 45])
LAND = (np.abs(LAT)[:, None] < 20) & (LON < 40)
QUICK = {"config": {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}}
QUICK |= {"inputs": cube(2), "outputs": "heat", "progress": False, "anchor_points": 4096}


def dataset(**more):
    x = cube(2).sample(60)
    heat = 280 + x[:, 0, None, None] * FIRST + x[:, 1, None, None] ** 2 * SECOND
    heat[:, LAND] = np.nan
    variables = {
        "x1": ("run", x[:, 0]),
        "x2": ("run", x[:, 1]),
        "heat": (("run", "lat", "lon"), heat),
    }
    return xr.Dataset(
        variables | more, {"lat": ("lat", LAT, {"units": "degrees_north"}), "lon": LON}
    )


def assert_true(arrays, weights, width=0.02):
    assert arrays.heat_lower.dims == ("index", "input", "lat", "lon")
    np.testing.assert_array_equal(arrays.heat_upper.isnull()[0, 0], weights == 0)
    truth = PARTS / PARTS.sum(axis=0)
    lower, upper = arrays.heat_smooth_lower, arrays.heat_smooth_upper
    assert not ((lower[0] > truth + 1e-9) | (upper[0] < truth - 1e-9)).any()
    assert not ((arrays.heat_lower > lower) | (arrays.heat_upper < upper)).any()
    assert (upper - lower).max() < width
    overall = (PARTS * weights).sum(axis=(1, 2))
    np.testing.assert_allclose(arrays.heat_overall[0, 0], overall / overall.sum(), atol=2e-3)
    mean = arrays.heat_summary.sel(statistic="mean", end="estimate")
    np.testing.assert_allclose(
        mean, np.where(weights, 280 + FIRST / 2 + SECOND / 3, np.nan), atol=1e-3
    )


@pytest.mark.parametrize("listed", [True, False])
def test_a_netcdf_map_comes_back_over_its_own_coordinates(here, monkeypatch, listed):
    monkeypatch.setattr(limits, "OUTPUTS", 10_000 if listed else 100)
    dataset().transpose("lat", "run", "lon").to_netcdf("heat.nc")
    result = fg.study(
        "heat.nc", out="out", **QUICK, derive="warm=mean(heat) > 280.8", threshold=0.1
    )
    assert len(result.outputs) == 1 + ((~LAND).sum() if listed else 1)
    with xr.open_dataset("out/result.nc") as arrays:
        assert_true(arrays, np.cos(np.radians(LAT))[:, None] * ~LAND, width=0.15)
        assert (arrays.lat.values.tolist(), arrays.lat.units) == (LAT.tolist(), "degrees_north")
        xr.testing.assert_equal(arrays, fg.Result.load("out").to_xarray())
    assert "Where each input matters" in (here / "out/report.html").read_text("utf-8")
    assert (here / "out/maps.png").exists()
    assert (f'"lat {LAT[-1]:g}, lon ' in (here / "out/result.csv").read_text()) == listed
    assert told(result, "map_read", cells=(~LAND).sum(), masked=LAND.sum(), latitude=True)
    assert result.warnings == []


AREA, NORTH = 1 + np.arange(20.0) ** 2, np.broadcast_to(LAT[:, None] > 0, LAND.shape)


@pytest.mark.parametrize(
    ("options", "weights", "facts"),
    [
        ({}, AREA * ~LAND, {"areas": "cell_area", "mask": "sea_mask"}),
        ({"weights": "equal", "mask": "sea_mask"}, NORTH * ~LAND, {"equal": True}),
        ({"weights": "sea_mask"}, NORTH * ~LAND, {"areas": "sea_mask"}),
    ],
)
def test_the_aggregate_takes_the_areas_and_the_mask(options, weights, facts):
    data = dataset(cell_area=("lon", AREA), sea_mask=(("lon", "lat"), NORTH.T.astype(int)))
    result = fg.study(data, **QUICK, **options)
    assert_true(result.to_xarray(), weights)
    assert told(result, "map_read", **facts)


def test_areas_that_cannot_be_used_are_refused():
    with refuses("Unknown array"):
        fg.study(dataset(), **QUICK, weights="x1")
    with refuses("an area of 0 or more"):
        fg.study(dataset(area=("lon", AREA - 9)), **QUICK)
    with refuses("no map"):
        fg.study(dataset().isel(lat=0, drop=True), **QUICK, mask="land")


@pytest.mark.parametrize("index", ["both", "shapley", "interaction"])
def test_the_probes_give_what_a_pass_over_every_cell_gives(monkeypatch, index):
    # So that both have the same points.
    monkeypatch.setattr("floodgate_torch.inference.anchor_pass._by_effect", lambda _: np.arange(2))
    monkeypatch.setattr("floodgate_torch.inference.drafts.DRAFTS", 4)
    monkeypatch.setattr("floodgate_torch.analysis.analyze.QUESTIONS", [])
    data = dataset()
    data.heat.values += 0.3 * np.sin(9 * data.x1 * data.x2).values[:, None, None] * FIRST
    x, y = cube(2).sample(60), data.heat.values[:, ~LAND]
    # Under a draft, so few runs leave nothing known of the other kinds of index.
    drafted = {"inputs": None} if index == "both" else {}
    fitted = fg.study(data, **QUICK | drafted | {"anchor_points": 1024}, index=index)
    header = Header(fitted.inputs, fitted.outputs, series=tuple(fitted.series))
    runs = fg.Runs(header, 60, array_reader(x, y))
    monkeypatch.setattr(probes, "_MANY_CELLS", 10**9)
    direct = fg.analyze(fitted.surrogate, runs, anchor_points=1024, index=index)
    for key in ("estimate", "lower", "upper"):
        probed, other = ([getattr(row, key) for row in r.aggregates] for r in (fitted, direct))
        # The tail margin comes from other points.
        np.testing.assert_allclose(probed, other, atol=2e-5 if key == "estimate" else 5e-3)
    np.testing.assert_allclose(fitted.to_frame().estimate, direct.to_frame().estimate, atol=2e-5)
    assert not np.array_equal(smooth_ends(fitted), smooth_ends(direct))


def test_what_the_components_miss_widens_the_cells_and_a_scalar_keeps_its_own(monkeypatch):
    monkeypatch.setattr(components, "_TOO_MANY_TO_FIT", 100)
    monkeypatch.setattr(limits, "OUTPUTS", 100)
    x, times = cube(2).sample(60), np.arange(300) / 300
    steps = (x[:, :1] < times) + 0.5 * x[:, 1:]
    variables = {"x1": ("run", x[:, 0]), "x2": ("run", x[:, 1]), "cost": ("run", x[:, 1] ** 2)}
    data = xr.Dataset(variables | {"front": (("run", "time"), steps)}, {"time": times})
    result = fg.study(data, **QUICK | {"outputs": ["front", "cost"]})
    arrays, truth = (
        result.to_xarray().sel(index="total", input="x1"),
        1 - 1 / (1 + 48 * times * (1 - times)),
    )
    assert ((arrays.front_lower <= truth) & (truth <= arrays.front_upper))[30:-30].mean() > 0.9
    assert result.surrogate_error["cost"] < 1e-9 < 0.02 < result.surrogate_error["front"]
    assert result.plot_map().get_supxlabel() == "time"


def test_a_users_own_file_is_never_replaced_by_a_map(here):
    (here / "out").mkdir()
    for name in ("result.nc", "maps.png"):
        (here / "out" / name).write_text("mine")
    fg.study(dataset().isel(lon=slice(3, 5)), out="out", **QUICK)
    assert {(here / "out" / name).read_text() for name in ("result.nc", "maps.png")} == {"mine"}


@pytest.mark.parametrize("outputs", [None, "heat"])
def test_a_map_in_a_file_of_its_own_is_joined_to_the_inputs_by_its_members(here, outputs):
    data = dataset(cell_area=(("lat", "lon"), np.broadcast_to(AREA, LAND.shape)))
    data = data.rename(run="member").assign_coords(member=100 + np.arange(60))
    data[["x1", "x2"]].to_dataframe().to_csv("parameters.csv")
    data[["heat", "cell_area"]].isel(member=slice(None, None, -1)).transpose(
        "lat", "member", "lon"
    ).to_netcdf("heat.nc")
    result = fg.study(["parameters.csv", "heat.nc"], **QUICK | {"outputs": outputs})
    assert_true(result.to_xarray(), AREA * ~LAND)


def test_a_map_that_was_not_named_is_not_passed_over_in_silence():
    data = dataset(cost=("run", cube(2).sample(60).sum(axis=1)))
    assert told(fg.study(data, **QUICK | {"outputs": None}), "arrays_unused", names=["heat"])


def test_cells_that_often_fail_are_analysed_apart_and_come_back_in_their_places():
    data = dataset()
    data.heat[::4, 2, 3:9] = np.nan
    arrays = fg.study(data, **QUICK, drop_failed=True).to_xarray()
    truth = np.where(LAND, np.nan, PARTS / PARTS.sum(axis=0))
    np.testing.assert_allclose(arrays.heat_estimate[0], truth, atol=0.005)
