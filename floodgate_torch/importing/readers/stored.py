"""Named arrays in a file, whatever its format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Takes a slice for each of the first axes.
Read = Callable[[tuple[slice, ...]], NDArray[Any]]


@dataclass(frozen=True)
class Stored:
    """An array that is ready to be read.

    Attributes:
        axes: Each axis's name, if the file gives them. Arrays that share an axis share its name.
        texts: Its attributes that are lists of text, which may name its columns. Those of its
            group or file start with a slash.
        meanings: The label that each number stands for, if it holds codes.
        times: Whether its numbers are dates or times.
        units, areas: Its unit, and the array of its cells' areas, if its attributes name them.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Read
    axes: tuple[str, ...] = ()
    texts: Mapping[str, list[str]] = field(default_factory=dict)
    meanings: Mapping[float, str] = field(default_factory=dict)
    times: bool = False
    units: str = ""
    areas: str = ""

    def described(self, attributes: Mapping[Any, Any]) -> "Stored":
        """With what the CF conventions put in those."""
        units, measures = (
            "".join(as_texts(attributes.get(k, ""))) for k in ("units", "cell_measures")
        )
        return replace(
            self, units=units, areas="".join(measures.split(":")[1:2]).strip().split(" ")[0]
        )

    @classmethod
    def of(cls, values: NDArray[Any], axes: Sequence[str] = ()) -> "Stored":
        if times := values.dtype.kind in "mM":
            # Days from the first, as a netCDF file would have them.
            values = (values - values.ravel()[:1]) / np.timedelta64(1, "D")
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
    """

    open: Callable[[], Stored]
    shape: tuple[int, ...] = ()
    kind: str = "numbers"
    axes: tuple[str, ...] = ()
    describes_axis: bool = False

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


def last_part(name: str) -> str:
    return name.rsplit("/", 1)[-1]
