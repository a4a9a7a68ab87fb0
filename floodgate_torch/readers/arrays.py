"""The named arrays of a file, described in one way whatever its format."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import FloodgateError

Kind = Literal["numbers", "text", "matlab object", "other"]


@dataclass(frozen=True)
class StoredArray:
    """An array that is read on demand. One that cannot be read is an error only if it is used.

    Attributes:
        shape: The length of each axis.
        source: Takes a tuple with a slice for each of the first axes, and returns those values.
        kind: What it holds. Records count as numbers.
        fields: The names of its fields, if it holds records.
        axes: Each axis's name, if the file gives them. Arrays that share an axis share its name.
        is_coordinate: Whether it describes an axis, as the times of a series do.
        is_time: Whether its numbers are dates or durations.
        attributes: Those of its attributes that are text.
        name_lists: Its attributes that are lists of text, which may name its columns. Those of its
            group or file have keys that start with a slash.
        meanings: The label that each number stands for, if it holds codes.
        refusal: Why it cannot be read, if it cannot.
    """

    shape: tuple[int, ...] = ()
    source: Callable[[tuple[slice, ...]], Any] = np.empty(0).__getitem__
    kind: Kind = "numbers"
    fields: tuple[str, ...] = ()
    axes: tuple[str, ...] = ()
    is_coordinate: bool = False
    is_time: bool = False
    attributes: Mapping[str, str] = field(default_factory=dict)
    name_lists: Mapping[str, list[str]] = field(default_factory=dict)
    meanings: Mapping[float, str] = field(default_factory=dict)
    refusal: str = ""

    @classmethod
    def of(cls, values: Any, **description: Any) -> "StoredArray":
        """Wrap anything that has a shape and a dtype and can be sliced, as a NumPy array can."""
        dtype = np.dtype(values.dtype)
        array = cls(values.shape or (), values.__getitem__, kind_of(dtype), dtype.names or ())
        return replace(array, **description)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_column(self) -> bool:
        """Whether it has several numbers or texts, all along one axis."""
        return self.kind in ("numbers", "text") and 1 < self.size == max(self.shape)

    @property
    def has_named_axes(self) -> bool:
        return bool(self.axes) and all(self.axes)

    def read(self, *slices: slice) -> NDArray[Any]:
        """Read the whole array, or slices along its first axes."""
        if self.refusal:
            raise FloodgateError(self.refusal)
        return np.asarray(self.source(slices))

    def with_first_axis(self, axis: int) -> "StoredArray":
        """Move an axis to the front."""
        order = [axis, *(other for other in range(len(self.shape)) if other != axis)]
        return self.transposed(order)

    def transposed(self, order: Sequence[int]) -> "StoredArray":
        """Put the axes in another order, as `numpy.transpose` does."""

        def source(slices: tuple[slice, ...]) -> NDArray[Any]:
            by_axis = dict(zip(order, slices, strict=False))
            stored = (by_axis.get(axis, slice(None)) for axis in sorted(order))
            return self.read(*stored).transpose(order)

        shape = tuple(self.shape[axis] for axis in order)
        axes = tuple(self.axes[axis] for axis in order) if self.axes else ()
        return replace(self, shape=shape, source=source, axes=axes)

    def converted(self, convert: Callable[[NDArray[Any]], Any], **changes: Any) -> "StoredArray":
        """Pass all that is read through a function."""
        return replace(self, source=lambda slices: convert(self.read(*slices)), **changes)


#: The arrays of a file by name. A name within groups is a path with slashes.
Container = dict[str, StoredArray]


def kind_of(dtype: np.dtype[Any]) -> Kind:
    if dtype.kind in "SUO":
        return "text"
    return "numbers" if dtype.kind in "fiubV" else "other"


def array_of_list(values: list[Any], place: str) -> StoredArray:
    """Describe a list of JSON or a cell array of MATLAB: of numbers, texts, rows or records."""
    import pandas as pd

    if values and all(isinstance(value, dict) for value in values):
        return StoredArray.of(pd.json_normalize(values).to_records(index=False).view(np.ndarray))
    with suppress(ValueError, TypeError):
        cells = np.array(values, dtype=object)
        if all(cell is None or np.isscalar(cell) for cell in cells.flat):
            has_text = any(isinstance(cell, str) for cell in cells.flat)
            return StoredArray.of(cells if has_text else cells.astype(np.float64))
    refusal = f"{place}: its rows differ in length. Fill the short ones with null or NaN."
    return StoredArray((len(values),), kind="other", refusal=refusal)


def as_texts(values: Any) -> list[str]:
    """Turn a value or an array into a flat list of texts, without their padding."""
    cells = np.ravel(np.asarray(values, dtype=object))
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells)
    return [str(text).strip(" \0") for text in texts]


def array_place(file: object, name: str) -> str:
    """Name an array as messages do."""
    return f'{file}, array "{name}"'


def last_part(name: str) -> str:
    """Return an array's name without its groups."""
    return name.rpartition("/")[2]
