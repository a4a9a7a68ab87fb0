"""A catchment's daily record, from any table that can be imported."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import without_unit
from floodgate_torch.basics.seeds import Array
from floodgate_torch.importing.assigning import Assignment
from floodgate_torch.importing.columns import Column, describe
from floodgate_torch.importing.source import Source
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.readers.formats import open_tables
from floodgate_torch.readers.table import ReadOptions

#: Each quantity, with the headers that it goes by.
_HEADERS = {
    "rain": ("rain", "rainfall", "precipitation", "precip", "prcp", "p"),
    "evaporation": ("evaporation", "evap", "evapotranspiration", "pet", "et", "e"),
    "flow": ("flow", "streamflow", "discharge", "runoff", "qobs", "q"),
}


def _columns(columns: list[Column], path: Path) -> list[Column]:
    numeric = [c for c in columns if c.kind in ("number", "whole") and not c.identifies]
    if all(column.name is None for column in numeric) and len(numeric) == len(_HEADERS):
        return numeric
    found = [
        [c for c in numeric if without_unit(c.name or "").removesuffix("_mm") in headers]
        for headers in _HEADERS.values()
    ]
    if any(len(matches) != 1 for matches in found):
        raise FloodgateError(
            f"{path}: expected one column each called {quote_names(_HEADERS)}, or just those three "
            f"with no header, but found {quote_names(c.name or 'no name' for c in numeric)}."
        )
    return [matches[0] for matches in found]


def read_forcing(path: Path, days: int) -> Array:
    """The first days' rain, evaporation and observed flow, (days, 3)."""
    options = ReadOptions(names=[name for headers in _HEADERS.values() for name in headers])
    free = Inputs.from_dict({name: {"dist": "observed"} for name in ("rain", "evaporation")})
    record = np.empty((0, 3))
    with ExitStack() as stack:
        tables = open_tables(path, options, stack)
        *weather, flow = _columns(describe(tables), path)
        for chunk in Source(tables, Assignment(weather, {"flow": flow}), free).chunks():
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
