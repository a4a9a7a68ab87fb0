"""Hymod, a daily rainfall-runoff model (Boyle 2001; Wagener et al. 2001), scored by NSE."""

from collections.abc import Iterator
from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, random_stream
from floodgate_torch.files.reading import PathLike, existing
from floodgate_torch.simulators.forcing import read_forcing
from floodgate_torch.simulators.simulator import Simulator, uniform_inputs

RANGES: dict[str, tuple[float, float]] = {
    "Sm": (0, 400),
    "beta": (0, 2),
    "alfa": (0, 1),
    "Rs": (0, 0.1),
    "Rf": (0.1, 1),
}
_PIECE = 4096


def _flows(x: Array, weather: Array) -> Iterator[Array]:
    """Each day's flow, (rows,), for weather (days, rain and evaporation). Stores start empty."""
    capacity, shape, fast_share, slow_rate, fast_rate = np.ascontiguousarray(x.T)
    capacity = np.maximum(capacity, np.finfo(np.float64).eps)
    soil, slow, fast1, fast2, fast3 = np.zeros((5, len(x)))
    for rain, evaporation in weather:
        yield slow_rate * slow + fast_rate * fast3
        fill = soil / capacity
        spill = (1 - (1 - fill) ** shape) * rain if rain else 0.0
        wet = soil + rain - spill
        runoff = spill + np.maximum(wet - capacity, 0)
        soil = np.maximum(np.minimum(wet, capacity) - fill * evaporation, 0)
        slow += (1 - fast_share) * runoff - slow_rate * slow
        # Last to first, so that each store sees the one before as it was this morning.
        fast3 += fast_rate * (fast2 - fast3)
        fast2 += fast_rate * (fast1 - fast2)
        fast1 += fast_share * runoff - fast_rate * fast1


def _efficiency(x: Array, record: Array, warmup: int) -> Array:
    errors = np.zeros(len(x))
    for start in range(0, len(x), _PIECE):
        rows = slice(start, start + _PIECE)
        for day, flow in enumerate(_flows(x[rows], record[:, :2])):
            if day >= warmup:
                errors[rows] += (flow - record[day, 2]) ** 2
    return 1 - errors / (record[warmup:, 2].var() * (len(record) - warmup))


def _synthetic_record(days: int) -> Array:
    """Seasonal weather, and as observed flow one run of the model with 15% noise."""
    weather = random_stream(0, "synthetic catchment").random((days, 3))
    season = np.cos(2 * np.pi * np.arange(days) / 365)
    rain = (weather[:, 0] < 0.3 + 0.1 * season) * -12 * np.log1p(-weather[:, 1])
    drivers = np.column_stack([rain, 3 - 2 * season])
    flow = np.concatenate(list(_flows(np.array([[180, 0.6, 0.6, 0.03, 0.45]]), drivers)))
    return np.column_stack([drivers, flow * np.exp(0.5 * (weather[:, 2] - 0.5))])


def hymod(forcing: PathLike | None = None, days: int = 365, warmup: int = 30) -> Simulator:
    """The Nash-Sutcliffe efficiency of the first `days`, not scoring the first `warmup`.

    Args:
        forcing: A table of daily rain, evaporation and observed flow, in mm. Without it, a
            synthetic catchment is used.
    """
    if not 0 <= warmup < days - 1:
        raise FloodgateError(f"Hymod needs 0 <= warmup < days - 1, not {warmup} and {days}.")
    if forcing is None:
        record, catchment = _synthetic_record(days), "synthetic catchment (not real data)"
    else:
        record = read_forcing(existing(forcing, "forcing file"), days)
        if np.ptp(record[warmup:, 2]) == 0:
            raise FloodgateError(f"{forcing}: the observed flow is constant, so NSE is undefined.")
        catchment = f"catchment {Path(forcing).name} ({sha256(record.tobytes()).hexdigest()[:8]})"
    return Simulator(
        f"hymod, {catchment}, days {warmup + 1} to {days}",
        uniform_inputs(RANGES),
        ("NSE",),
        partial(_efficiency, record=record, warmup=warmup),
    )
