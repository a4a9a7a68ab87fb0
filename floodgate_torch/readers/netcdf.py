"""netCDF files, xarray datasets, and what attributes say of an array by the CF conventions."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.reading import damage_reported
from floodgate_torch.readers.arrays import Container, StoredArray, array_place, as_texts

#: The lists of text among some attributes, by the attribute's name.
NameLists = dict[str, list[str]]

_MARKS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
#: The attributes that change what stored numbers mean.
RULES = (*_MARKS, *_LIMITS, *_PACKING)
#: These attributes hold prose or bookkeeping, and never the names of columns.
_NOT_NAMES = re.compile(
    r"CLASS|NAME|VERSION|MATLAB_.*|_.*|coordinates|flag_meanings|units|(long|standard)_name"
    r"|history|summary"
)


def open_netcdf(path: Path, stack: ExitStack) -> Container:
    """List the variables of all groups. The library follows links, so refuse those beforehand."""
    import netCDF4

    with damage_reported(path, "netCDF"), warnings.catch_warnings(action="ignore"):
        # A relative path might be taken for a URL.
        file = stack.enter_context(netCDF4.Dataset(path.resolve()))
        if file.disk_format == "NETCDF3":
            from scipy.io import netcdf_file

            # The library reads the lost end of a classic file as zeros, but SciPy refuses it.
            netcdf_file(path, mmap=True).close()
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        return dict(_variables(file, path, {}))


def _variables(group: Any, path: Path, outer: NameLists) -> Iterator[tuple[str, StoredArray]]:
    """Yield the variables in and below a group. `outer` comes from the groups around it."""
    outer = outer | name_lists(vars(group))
    for variable in group.variables.values():
        name = _full_name(variable)
        place = array_place(path, name)
        array = StoredArray.of(
            variable,
            source=damage_reported(place, "netCDF")(variable.__getitem__),
            axes=tuple(map(_full_name, variable.get_dims())),
        )
        codes = getattr(variable.datatype, "enum_dict", None)
        array = interpreted(array, np.dtype(variable.dtype), vars(variable), place, codes, outer)
        yield name, replace(array, is_coordinate=array.axes == (name,))
    for inner in group.groups.values():
        yield from _variables(inner, path, outer)


def _full_name(member: Any) -> str:
    return f"{member.group().path}/{member.name}".lstrip("/")


def interpreted(
    raw: StoredArray,
    dtype: np.dtype[Any],
    attributes: Mapping[str, Any],
    place: str,
    codes: Mapping[str, int] | None = None,
    outer: NameLists | None = None,
) -> StoredArray:
    """Return an array as its writer meant it: unpacked, with NaN for gaps, and with its labels.

    Args:
        raw: The array as it lies in the file.
        dtype: The type of its stored values.
        attributes: Its attributes.
        place: How messages name it.
        codes: The number of each label, if its type is an enumeration.
        outer: The `name_lists` of its group and its file.
    """
    texts = {key: " ".join(words) for key, words in _text_attributes(attributes).items()}
    flags = texts.get("flag_meanings", "").split()
    with suppress(ValueError):
        flag_values = _numbers(attributes.get("flag_values", []))
        codes = dict(zip(flags, flag_values, strict=True)) or codes
    outer_lists = {f"/{key}": names for key, names in (outer or {}).items()}
    # CF marks a time by its units, and pandas by its `value_type`.
    is_time = " since " in texts.get("units", "") or "time" in texts.get("value_type", "")
    array = replace(
        raw,
        attributes=texts,
        name_lists=outer_lists | name_lists(attributes),
        meanings={float(code): label for label, code in (codes or {}).items()},
        is_time=is_time and raw.kind == "numbers",
    )
    if dtype == "S1" and len(raw.shape) > 1 and raw.size:
        # The last axis holds the letters of words.
        return array.converted(
            lambda letters: np.ascontiguousarray(letters).view(f"S{raw.shape[-1]}")[..., 0],
            shape=raw.shape[:-1],
            axes=raw.axes[:-1],
        )
    if dtype.kind in "fiu":
        return array.converted(partial(_unpacked, attributes=attributes, place=place))
    return array


def _text_attributes(attributes: Mapping[str, Any]) -> dict[str, list[str]]:
    return {
        str(key): as_texts(value)
        for key, value in attributes.items()
        if isinstance(value, list) or np.asarray(value).dtype.kind in "SUO"
    }


def name_lists(attributes: Mapping[str, Any]) -> NameLists:
    """Collect the lists of text. A single text is split at its commas, or else at its spaces."""
    lists = {}
    for key, texts in _text_attributes(attributes).items():
        if len(texts) == 1:
            line = texts[0].strip("[]()")
            parts = re.split(r"[,;\t]", line)
            texts = [part.strip(" '\"") for part in (parts if len(parts) > 1 else line.split())]
        if not _NOT_NAMES.fullmatch(key):
            lists[key] = texts
    return lists


def _numbers(value: Any) -> NDArray[Any]:
    """Return an attribute's numbers, even if they were saved as text such as "-999.f"."""
    values = np.ravel(value)
    if values.dtype.kind in "SUO":
        words = " ".join(as_texts(values)).replace(",", " ").split()
        return np.array([word.rstrip("fF") for word in words], dtype=float)
    return values


def _unpacked(raw: NDArray[Any], attributes: Mapping[str, Any], place: str) -> Array:
    """Mask and scale stored numbers as the netCDF library does, with NaN for what it masks.

    They pass through a file in memory. So the same rules hold for plain HDF5 and for datasets,
    and the attributes can first be given the types that the library insists on.
    """
    is_supported = raw.dtype.kind != "f" or raw.itemsize == 4
    dtype = raw.dtype.newbyteorder("=") if is_supported else np.dtype(np.float64)
    try:
        rules = _rules_for(dtype, raw.dtype, attributes)
    except (ValueError, TypeError):
        raise FloodgateError(
            f"{place}: its fill, valid range, scale or offset is not the number, or the pair of "
            "numbers, that the CF conventions ask for."
        ) from None
    # Most floats have no rule but a fill of NaN, and nothing as large as the default fill.
    has_rules = any(as_texts(attributes[key]) != ["nan"] for key in attributes.keys() & RULES)
    if dtype.kind == "f" and not has_rules and not (raw.astype(dtype, copy=False) > 9e36).any():
        return raw.astype(np.float64)

    import netCDF4

    with netCDF4.Dataset("scratch", "w", memory=raw.nbytes, format="NETCDF3_64BIT_DATA") as file:
        file.createDimension("value", raw.size)
        # With no fill at all, each of the 256 values of a byte counts as data.
        fill = rules.pop("_FillValue", False)
        variable = file.createVariable("values", dtype, "value", fill_value=fill)
        variable.setncatts(rules)
        variable.set_auto_maskandscale(False)
        variable[:] = raw.ravel()
        variable.set_auto_maskandscale(True)
        return np.ma.filled(variable[:].astype(np.float64), np.nan).reshape(raw.shape)


def _rules_for(
    dtype: np.dtype[Any], stored_type: np.dtype[Any], attributes: Mapping[str, Any]
) -> dict[str, Any]:
    """Round the marks as the values were. The library would ignore 1e20 beside float32 values."""
    rules: dict[str, Any] = {
        "scale_factor": float(_numbers(attributes.get("scale_factor", 1)).item()),
        "add_offset": float(_numbers(attributes.get("add_offset", 0)).item()),
        "_Unsigned": as_texts(attributes.get("_Unsigned", "false"))[0].lower(),
    }
    for key in attributes.keys() & {*_MARKS, *_LIMITS}:
        marks = _numbers(attributes[key])
        if key in _LIMITS and len(marks) != (2 if key == "valid_range" else 1):
            raise ValueError(key)
        with np.errstate(all="ignore"):
            if dtype.kind != "f" and marks.dtype != dtype:
                marks = _as_packed(marks, dtype, rules, is_limit=key in _LIMITS)
            if len(marks):
                rules[key] = marks.astype(stored_type).astype(dtype)
    return rules


def _as_packed(
    marks: NDArray[Any], dtype: np.dtype[Any], packing: dict[str, Any], is_limit: bool
) -> NDArray[Any]:
    """Turn marks of another type into whole numbers within the range of an array's type."""
    lowest = np.iinfo(dtype).min
    highest = np.iinfo(f"u{dtype.itemsize}" if packing["_Unsigned"] == "true" else dtype).max
    # A limit in floats, or a mark that no stored number equals, is meant for unpacked values.
    if marks.dtype.kind == "f" and (is_limit or (marks.astype(dtype) != marks).any()):
        marks = (marks - packing["add_offset"]) / packing["scale_factor"]
        marks = marks.round() if is_limit else marks[abs(marks - marks.round()) < 0.01].round()
    if is_limit:
        whole = [int(min(max(limit, lowest), highest)) for limit in marks.tolist()]
    else:
        whole = [int(mark) for mark in marks.tolist() if lowest <= mark <= highest]
    return np.array(whole)


def is_dataset(data: object) -> bool:
    """Tell whether something is an xarray dataset, without importing xarray."""
    return hasattr(data, "data_vars") and hasattr(data, "variables")


def dataset_arrays(dataset: Any) -> Container:
    """Describe an xarray dataset as the file that it would be saved as."""
    container = {}
    for key, variable in dataset.variables.items():
        name = str(key)
        place = f'The array "{name}"'
        axes = tuple(map(str, variable.dims))
        values, time_attributes = _with_times_as_numbers(variable, is_coordinate=axes == (name,))
        attributes = variable.attrs | time_attributes
        attributes["coordinates"] = " ".join(map(str, dataset[key].coords))
        # xarray moves the attributes that it has applied to the encoding.
        for moved in variable.encoding.keys() & {"bounds", "climatology", "cell_measures"}:
            attributes.setdefault(moved, variable.encoding[moved])
        if variable.encoding.keys() & _PACKING and values.dtype.kind in "fiu":
            values = _within_limits(values, variable.encoding | attributes, place)
            attributes = {key: value for key, value in attributes.items() if key not in RULES}
        raw = StoredArray.of(values, axes=axes, is_coordinate=axes == (name,))
        container[name] = interpreted(raw, values.dtype, attributes, place)
    return container


def _with_times_as_numbers(variable: Any, is_coordinate: bool) -> tuple[NDArray[Any], Any]:
    """Return the values as a file would hold them, and the units and calendar of any times."""
    from xarray.coding.times import encode_cf_datetime, encode_cf_timedelta

    values = np.asarray(variable.values)
    units = variable.encoding.get("units")
    doubles = np.dtype(np.float64)
    if values.dtype.kind == "m":
        numbers, units = encode_cf_timedelta(values, units or "days", doubles)
        return numbers, {"units": units}
    if values.dtype.kind == "M" or any(hasattr(cell, "calendar") for cell in values.flat[:1]):
        if not units and not is_coordinate:
            # An axis may start where it likes, but an output must mean the same in every dataset.
            units = "days since 1970-01-01"
        calendar = variable.encoding.get("calendar")
        numbers, units, calendar = encode_cf_datetime(values, units, calendar, doubles)
        return numbers, {"units": units, "calendar": calendar}
    return values, {}


def _within_limits(values: NDArray[Any], encoding: dict[str, Any], place: str) -> Array:
    """Apply the valid range and the default fill to values that xarray has unpacked without them.

    Both belong to the numbers in the file, so the values are packed again to find the gaps.
    """
    dtype = np.dtype(encoding.get("dtype", values.dtype))
    rules = {key: value for key, value in encoding.items() if value is not None}
    packed = (np.nan_to_num(values) - rules.get("add_offset", 0)) / rules.get("scale_factor", 1)
    if dtype.kind != "f":
        packed = packed.round().astype(np.int64)
    return np.where(np.isnan(_unpacked(packed.astype(dtype), rules, place)), np.nan, values)
