"""Named arrays in a file, whatever its format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Takes a slice for each of the first axes.
Read = Callable[[tuple[slice, ...]], NDArray[Any]]
#: The attributes by which the CF conventions say where and when an array's values lie.
CF_TEXTS = (
    "units",
    "calendar",
    "standard_name",
    "axis",
    "bounds",
    "climatology",
    "coordinates",
    "cell_measures",
)


@dataclass(frozen=True)
class Stored:
    """An array that is ready to be read.

    Attributes:
        axes: Each axis's name, if the file gives them. Arrays that share an axis share its name.
        texts: Its attributes that are lists of text, which may name its columns. Those of its
            group or file start with a slash.
        meanings: The label that each number stands for, if it holds codes.
        times: Whether its numbers are dates or times.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Read
    axes: tuple[str, ...] = ()
    texts: Mapping[str, list[str]] = field(default_factory=dict)
    meanings: Mapping[float, str] = field(default_factory=dict)
    times: bool = False

    @classmethod
    def of(cls, values: NDArray[Any], axes: Sequence[str] = ()) -> "Stored":
        if times := values.dtype.kind in "mM":
            # A date counts its days from 1970, and a duration its own.
            elapsed = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
            values = elapsed / np.timedelta64(1, "D")
        return cls(values.shape, values.dtype, values.__getitem__, tuple(axes), times=times)

    def runs_first(self, axis: int) -> "Stored":
        """The same array with that axis in front."""
        return self._permuted([axis, *(j for j in range(len(self.shape)) if j != axis)])

    def reversed(self) -> "Stored":
        return self._permuted(list(range(len(self.shape)))[::-1])

    def _permuted(self, order: list[int]) -> "Stored":
        def read(at: tuple[slice, ...]) -> NDArray[Any]:
            whole = at + (slice(None),) * (len(order) - len(at))
            return self.read(tuple(whole[j] for j in np.argsort(order))).transpose(order)

        axes = tuple(self.axes[j] for j in order) if self.axes else ()
        return replace(self, shape=tuple(self.shape[j] for j in order), read=read, axes=axes)

    def joined_characters(self) -> "Stored":
        """Single characters along the last axis as words."""

        def read(at: tuple[slice, ...]) -> NDArray[Any]:
            letters = np.ascontiguousarray(self.read(at))
            return letters.view(f"{letters.dtype.kind}{self.shape[-1]}")[..., 0]

        return Stored(self.shape[:-1], np.dtype(object), read, self.axes[:-1])


@dataclass(frozen=True)
class Entry:
    """What is known of an array before it is opened. It is checked only if it is used.

    Attributes:
        kind: `numbers`, `text`; or, for what cannot be read, `object` if MATLAB's and else `other`.
        describes_axis: Whether it is a coordinate, such as the times of a series.
        attributes: Those among `CF_TEXTS` that it has.
    """

    open: Callable[[], Stored]
    shape: tuple[int, ...] = ()
    kind: str = "numbers"
    axes: tuple[str, ...] = ()
    describes_axis: bool = False
    attributes: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, stored: Stored, describes_axis: bool = False) -> "Entry":
        return cls(lambda: stored, stored.shape, kind_of(stored.dtype), stored.axes, describes_axis)


#: By name; a name within groups is a path with slashes.
Container = dict[str, Entry]


def kind_of(dtype: np.dtype[Any]) -> str:
    return "text" if dtype.kind in "SUO" else "numbers" if dtype.kind in "fiubV" else "other"


def as_texts(values: Any) -> list[str]:
    cells = np.ravel(np.asarray(values, dtype=object))
    texts = (c.decode("utf-8", "replace") if isinstance(c, bytes) else str(c) for c in cells)
    return [text.strip(" \0") for text in texts]


def cf_texts(attributes: Mapping[Any, Any]) -> dict[str, str]:
    return {key: " ".join(as_texts(attributes[key])) for key in CF_TEXTS if key in attributes}


def referred_to(container: Container, name: str, attribute: str) -> list[str]:
    """List the arrays that an attribute names. They are in the array's group, or one above it."""
    groups = name.split("/")[:-1]
    arrays = []
    for word in container[name].attributes.get(attribute, "").split():
        paths = ["/".join([*groups[:depth], word]).strip("/") for depth in range(len(groups) + 1)]
        arrays += [path for path in paths if path in container][-1:]
    return arrays


def last_part(name: str) -> str:
    return name.rsplit("/", 1)[-1]
