"""What an array's attributes say of its numbers, by the netCDF guide and the CF conventions.

The netCDF library would apply these, but it also follows links to other files unasked.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.readers.stored import Stored, as_texts

#: What netCDF writes where nothing was stored. In one byte, every value counts as data.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}
_NOT_NAMES = re.compile(r"CLASS|NAME|VERSION|MATLAB_.*|_.*|coordinates|flag_meanings|units")


def decoded(
    raw: Stored, attributes: Mapping[str, Any], place: str, *, netcdf: bool, fill: Any = None
) -> Stored:
    """The array as its writer meant it, with NaN where it has no value.

    Args:
        raw: As it lies in the file.
        attributes: Its own.
        place: How messages name it.
        netcdf: Whether the default fills of whole numbers apply.
        fill: The HDF5 value of what was never written, if one was chosen.
    """
    texts = text_lists(attributes)
    if raw.dtype.kind not in "fiu":
        return replace(raw, texts=texts)
    try:
        rules = _Rules(raw.dtype, attributes)
        unpack, meanings = rules.unpacker(netcdf, fill), rules.meanings()
    except (ValueError, TypeError):
        raise FloodgateError(
            f"{place}: its fill, valid range, scale or offset is not the number, or the pair of "
            "numbers, that the CF conventions ask for."
        ) from None
    meanings = meanings or dict(raw.meanings)
    # The first is the mark of CF, and the second that of pandas.
    units, kind = ("".join(as_texts(attributes.get(key, ""))) for key in ("units", "value_type"))
    times = " since " in units or kind.startswith(("datetime", "timedelta"))
    return Stored(
        raw.shape,
        np.dtype(float),
        lambda at: unpack(raw.read(at)),
        raw.axes,
        texts,
        meanings,
        times,
    )


@dataclass(frozen=True)
class _Rules:
    dtype: np.dtype[Any]
    attributes: Mapping[str, Any]

    def numbers(self, key: str, count: int | None = None) -> NDArray[Any]:
        values = np.ravel(self.attributes.get(key, []))
        if values.dtype.kind in "SUO":
            words = " ".join(as_texts(values)).replace(",", " ").split()
            values = np.array([float(word.rstrip("fF")) for word in words])
        if values.dtype.kind not in "fiub" or (count and len(values) not in (0, count)):
            raise ValueError(key)
        return values

    def signed_as_meant(self, values: NDArray[Any]) -> NDArray[Any]:
        """Classic netCDF has only signed types, so `_Unsigned` says what their bits mean."""
        told = "".join(as_texts(self.attributes.get("_Unsigned", ""))).lower()
        kind = {"true": "u", "false": "i"}.get(told)
        if not kind or self.dtype.kind == "f" or values.dtype.kind not in "iu":
            return values
        return values.astype(f"{kind}{self.dtype.itemsize}")

    def as_stored(self, values: NDArray[Any]) -> NDArray[Any]:
        """A mark in the array's own precision."""
        with np.errstate(over="ignore"):
            rounded = values.astype(self.dtype) if self.dtype.kind == "f" else values
        return self.signed_as_meant(rounded) if self.fits(values) else rounded

    def fits(self, values: NDArray[Any]) -> bool:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.dtype.kind == "f" or bool((values.astype(self.dtype) == values).all())

    def unpacker(self, netcdf: bool, fill: Any) -> Callable[[NDArray[Any]], Array]:
        (scale,), (offset,) = (
            self.numbers(key, 1).astype(float).tolist() or [default]
            for key, default in (("scale_factor", 1.0), ("add_offset", 0.0))
        )
        fills, missing = self.numbers("_FillValue"), self.numbers("missing_value")
        marks = [fills, missing, np.ravel([] if fill is None else fill)]
        default = _DEFAULT_FILLS.get(self.dtype.str[1:])
        if default and not len(fills) and (netcdf or self.dtype.kind == "f"):
            marks.append(np.array([default], dtype=self.dtype))
        marks = [self.as_stored(each) for each in marks]
        invalid = self.range_test(packed=(scale, offset) != (1, 0))

        def unpack(raw: NDArray[Any]) -> Array:
            raw = self.signed_as_meant(np.asarray(raw))
            values = raw.astype(float) * scale + offset
            absent = np.any([np.isin(raw, each) for each in marks], axis=0) | invalid(raw, values)
            if not self.fits(missing):
                # No packed number equals this mark, so it must mean an unpacked one.
                absent |= (np.abs(values[..., None] - missing) < abs(scale) / 100).any(axis=-1)
            return np.where(absent, np.nan, values)

        return unpack

    def range_test(self, packed: bool) -> Callable[[NDArray[Any], Array], Mask]:
        both = self.numbers("valid_range", 2)
        low = both[:1] if len(both) else self.numbers("valid_min", 1)
        high = both[1:] if len(both) else self.numbers("valid_max", 1)

        def beyond(limit: NDArray[Any], raw: NDArray[Any], values: Array, side: int) -> Any:
            if not len(limit):
                return np.zeros(raw.shape, dtype=bool)
            # Limits belong to the packed numbers, unless their type shows otherwise.
            if packed and self.dtype.kind != "f" and limit.dtype.kind == "f":
                return side * (values - limit[0]) > 1e-6 * abs(limit[0])
            return raw > self.as_stored(limit)[0] if side > 0 else raw < self.as_stored(limit)[0]

        return lambda raw, values: beyond(low, raw, values, -1) | beyond(high, raw, values, 1)

    def meanings(self) -> dict[float, str]:
        words = " ".join(as_texts(self.attributes.get("flag_meanings", ""))).split()
        codes = self.numbers("flag_values").astype(float).tolist() if words else []
        return dict(zip(codes, words, strict=True)) if len(codes) == len(words) else {}


def text_lists(attributes: Mapping[str, Any]) -> dict[str, list[str]]:
    """Lists of text; and single texts, split at their commas or else at their spaces."""
    lists = {}
    for key, value in attributes.items():
        if not _NOT_NAMES.fullmatch(key) and np.asarray(value).dtype.kind in "SUO":
            texts = as_texts(value)
            if len(texts) == 1:
                line = texts[0].strip("[]()")
                parts = re.split(r"[,;\t]", line) if re.search(r"[,;\t]", line) else line.split()
                texts = [part.strip(" '\"") for part in parts]
            lists[key] = texts
    return lists
