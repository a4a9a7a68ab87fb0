"""An xarray dataset in memory, as the container that its file would be."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from floodgate_torch.readers.conventions import decoded
from floodgate_torch.readers.stored import Container, Entry, Stored, cf_texts, kind_of

_RANGES = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_SAME_ORIGIN = "days since 1970-01-01"


def is_dataset(data: object) -> bool:
    return hasattr(data, "data_vars") and hasattr(data, "variables")


def dataset_container(dataset: Any) -> Container:
    container = {}
    for key, variable in dataset.variables.items():
        name = str(key)
        axes = tuple(map(str, variable.dims))
        is_axis = axes == (name,)
        values, time_attributes = _with_times_as_numbers(variable, is_axis)
        stored = Stored.of(values, axes)
        attributes = variable.attrs | time_attributes
        # xarray moves the attributes that it has applied to the encoding.
        texts = cf_texts({k: v for k, v in variable.encoding.items() if v is not None} | attributes)
        texts["coordinates"] = " ".join(map(str, dataset[key].coords))
        opened = partial(_with_gaps, stored, attributes, variable.encoding, f'The array "{name}"')
        container[name] = Entry(opened, stored.shape, kind_of(stored.dtype), axes, is_axis, texts)
    return container


def _with_times_as_numbers(variable: Any, is_axis: bool) -> tuple[np.ndarray, dict[str, str]]:
    """Return the values as a file would hold them, with their units and calendar."""
    from xarray.coding.times import encode_cf_datetime, encode_cf_timedelta

    values = np.asarray(variable.values)
    units = variable.encoding.get("units")
    doubles = np.dtype(np.float64)
    if values.dtype.kind == "m":
        numbers, units = encode_cf_timedelta(values, units or "days", doubles)
        return numbers, {"units": units}
    if values.dtype.kind == "M" or any(hasattr(cell, "calendar") for cell in values.flat[:1]):
        # An axis may start where it likes, but an output must mean the same in every dataset.
        units = units or (None if is_axis else _SAME_ORIGIN)
        calendar = variable.encoding.get("calendar")
        numbers, units, calendar = encode_cf_datetime(values, units, calendar, doubles)
        return numbers, {"units": units, "calendar": calendar}
    return values, {}


def _with_gaps(
    stored: Stored, attributes: dict[str, Any], encoding: dict[str, Any], place: str
) -> Stored:
    """Apply what xarray leaves out: the valid range, and netCDF's default fill."""
    packing = {key: encoding[key] for key in _PACKING if key in encoding}
    if not packing or stored.dtype.kind not in "fiu":
        return decoded(stored, attributes, place, netcdf=True)
    # Both belong to the numbers in the file, which xarray has unpacked.
    values = stored.read(())
    dtype = np.dtype(encoding.get("dtype", values.dtype))
    shifted = np.nan_to_num(values) - packing.get("add_offset", 0)
    unscaled = shifted / packing.get("scale_factor", 1)
    packed = unscaled if dtype.kind == "f" else unscaled.round().astype(np.int64)
    rules = packing | {key: attributes[key] for key in _RANGES if key in attributes}
    if "_FillValue" in encoding:
        rules["_FillValue"] = encoding["_FillValue"]
    gaps = np.isnan(decoded(Stored.of(packed.astype(dtype)), rules, place, netcdf=True).read(()))
    return replace(
        Stored.of(np.where(gaps, np.nan, values), stored.axes),
        times=" since " in str(attributes.get("units", "")),
    )
