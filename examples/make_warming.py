"""Writes warming.nc: a toy climate on a coarse globe, in 60 runs, with its land masked."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import floodgate_torch as fg

INPUTS = fg.Inputs.from_dict(
    {name: {"dist": "uniform", "low": 0, "high": 1} for name in ("co2", "cloud", "soot")}
)


def warming(x: NDArray[np.float64], lat: Any, lon: Any) -> NDArray[np.float64]:
    """(runs, lat, lon): strongest at the poles, with a plume of soot that drifts north."""
    co2, cloud, soot = x.T[..., None, None]
    lat, lon = np.radians(lat)[:, None], np.radians(lon)
    polar = 3 * np.exp(co2) * np.sin(lat) ** 2
    tropical = 2 * np.sin(2 * cloud) * np.cos(lat) * (1 + 0.6 * np.cos(lon))
    plume = 1.5 * soot * np.exp(-2 * (lat - 0.3 * co2) ** 2 - 2 * (lon - 3) ** 2)
    return np.asarray(polar + tropical + plume + 0.3 * co2 * cloud)


def dataset(runs: int, rows: int, columns: int, seed: int = 0, land: bool = False) -> Any:
    import xarray as xr

    x = INPUTS.sample(runs, seed)
    lat, lon = np.linspace(-90, 90, 2 * rows + 1)[1::2], np.arange(columns) * 360 / columns
    values = warming(x, lat, lon).astype(np.float32)
    if land:
        values[:, np.sin(np.radians(lon) + 0.5) * np.cos(np.radians(lat - 25))[:, None] > 0.85] = (
            np.nan
        )
    inputs = {name: ("run", own) for name, own in zip(INPUTS.names, x.T, strict=True)}
    coordinates = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return xr.Dataset({**inputs, "warming": (("run", "lat", "lon"), values)}, coordinates)


if __name__ == "__main__":
    path = Path(__file__).with_name("warming.nc")
    dataset(60, 18, 24, land=True).to_netcdf(path, encoding={"warming": {"zlib": True}})
