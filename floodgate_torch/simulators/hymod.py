"""Hymod, a daily rainfall-runoff model (Boyle 2001; Wagener et al. 2001), scored by NSE.

A catchment's record is an array (days, 3) of rain, evaporation and observed flow, in mm.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import without_unit
from floodgate_torch.basics.seeds import Array, random_stream
from floodgate_torch.files.reading import PathLike, existing
from floodgate_torch.importing.columns import Column, describe_columns
from floodgate_torch.importing.matching import Assignment
from floodgate_torch.importing.reading import TableReader
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.readers.formats import open_tables
from floodgate_torch.readers.table import ReadOptions
from floodgate_torch.simulators.simulator import Simulator, uniform_inputs

RANGES: dict[str, tuple[float, float]] = {
    "Sm": (0, 400),
    "beta": (0, 2),
    "alfa": (0, 1),
    "Rs": (0, 0.1),
    "Rf": (0.1, 1),
}
#: Each quantity of a record, with the headers that it goes by.
_HEADERS = {
    "rain": ("rain", "rainfall", "precipitation", "precip", "prcp", "p"),
    "evaporation": ("evaporation", "evap", "evapotranspiration", "pet", "et", "e"),
    "flow": ("flow", "streamflow", "discharge", "runoff", "qobs", "q"),
}
#: So many runs are stepped together, which keeps their stores in the cache.
_RUNS_TOGETHER = 4096


def hymod(forcing: PathLike | None = None, days: int = 365, warmup: int = 30) -> Simulator:
    """Make the Nash-Sutcliffe efficiency of the first `days`, of which `warmup` are not scored.

    Args:
        forcing: A table of daily rain, evaporation and observed flow, in mm. Without it, a
            synthetic catchment is used.
    """
    if not 0 <= warmup < days - 1:
        raise FloodgateError(
            f"Hymod got warmup={warmup} and days={days}. The warm-up must be 0 or more, and leave "
            "at least two days."
        )
    if forcing is None:
        record = _synthetic_record(days)
        catchment = "synthetic catchment (not real data)"
    else:
        record = _read_record(existing(forcing, "forcing file"), days)
        if np.ptp(record[warmup:, 2]) == 0:
            raise FloodgateError(f"{forcing}: the observed flow is constant, so NSE is undefined.")
        catchment = f"catchment {Path(forcing).name} ({sha256(record.tobytes()).hexdigest()[:8]})"
    return Simulator(
        f"hymod, {catchment}, days {warmup + 1} to {days}",
        uniform_inputs(RANGES),
        ("NSE",),
        partial(_efficiency, record=record, warmup=warmup),
    )


def _flows(x: Array, weather: Array) -> Iterator[Array]:
    """Yield each day's flow, (rows,), from its rain and evaporation. The stores start empty."""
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
        # Go from last to first, so that each store sees the one before as it was this morning.
        fast3 += fast_rate * (fast2 - fast3)
        fast2 += fast_rate * (fast1 - fast2)
        fast1 += fast_share * runoff - fast_rate * fast1


def _efficiency(x: Array, record: Array, warmup: int) -> Array:
    squared_errors = np.zeros(len(x))
    for start in range(0, len(x), _RUNS_TOGETHER):
        rows = slice(start, start + _RUNS_TOGETHER)
        for day, flow in enumerate(_flows(x[rows], record[:, :2])):
            if day >= warmup:
                squared_errors[rows] += (flow - record[day, 2]) ** 2
    observed = record[warmup:, 2]
    return 1 - squared_errors / (observed.var() * len(observed))


def _synthetic_record(days: int) -> Array:
    """Draw seasonal weather. The observed flow is one run of the model, with 15% noise."""
    wetness, depth, noise = random_stream(0, "synthetic catchment").random((days, 3)).T
    season = np.cos(2 * np.pi * np.arange(days) / 365)
    rain = (wetness < 0.3 + 0.1 * season) * -12 * np.log1p(-depth)
    weather = np.column_stack([rain, 3 - 2 * season])
    flow = np.concatenate(list(_flows(np.array([[180, 0.6, 0.6, 0.03, 0.45]]), weather)))
    return np.column_stack([weather, flow * np.exp(0.5 * (noise - 0.5))])


def _read_record(path: Path, days: int) -> Array:
    """Read the first days of a record, from any table that can be imported."""
    options = ReadOptions(names=[name for headers in _HEADERS.values() for name in headers])
    unbounded = Inputs.from_dict({name: {"dist": "observed"} for name in ("rain", "evaporation")})
    record = np.empty((0, 3))
    with ExitStack() as stack:
        tables = open_tables(path, options, stack)
        *weather, flow = _record_columns(describe_columns(tables), path)
        for chunk in TableReader(tables, Assignment(weather, {"flow": flow}), unbounded).chunks():
            values = np.hstack([chunk.x, chunk.y])[: days - len(record)]
            wrong = ~(np.isfinite(values) & (values >= 0))
            if wrong.any():
                row, column = np.argwhere(wrong)[0]
                raise FloodgateError(
                    f"{chunk.locate_output(row)}: {list(_HEADERS)[column]} is "
                    f"{values[row, column]}, but every day needs a value of 0 or more, in mm."
                )
            record = np.vstack([record, values])
            if len(record) == days:
                return record
    raise FloodgateError(f"{path} holds {len(record):,} days, but {days:,} are needed.")


def _record_columns(columns: list[Column], path: Path) -> list[Column]:
    """Choose the columns by their headers, or take three that have none in their order."""
    numeric = [c for c in columns if c.kind in ("number", "whole") and not c.identifies]
    if len(numeric) == len(_HEADERS) and all(column.name is None for column in numeric):
        return numeric
    chosen = []
    for headers in _HEADERS.values():
        matches = [c for c in numeric if without_unit(c.name or "").removesuffix("_mm") in headers]
        if len(matches) != 1:
            names = [column.name or "no name" for column in numeric]
            raise FloodgateError(
                f"{path}: expected one column each called {quote_names(_HEADERS)}, or just "
                f"those three with no header, but found {quote_names(names)}."
            )
        chosen += matches
    return chosen
