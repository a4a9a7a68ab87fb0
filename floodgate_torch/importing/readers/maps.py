"""An output with several dimensions as a map: its grid, its mask, and what each cell counts for."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, unknown
from floodgate_torch.basics.names import folded
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.spelling import spelled
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.importing.readers.stored import Container, Entry, Stored, last_part
from floodgate_torch.importing.readers.table import Piece, ReadOptions, Table
from floodgate_torch.runs.outputs import Grid, cell_edges

_AREA = re.compile(r"(cell_?|grid_?)?(area|weight)s?|areacell[ao]|gw")
_LATITUDE = re.compile(r"lat(itude)?|degrees?_?n(orth)?")
_EQUAL, _VALUES_AT_ONCE = "equal", 2**22


def describes_cells(name: str, entry: Entry, options: ReadOptions) -> bool:
    """Whether an array holds areas, a mask or the cells' bounds, and so no runs."""
    word = folded(last_part(name))
    usual = _AREA.fullmatch(word) or "mask" in word or word.endswith(("_bnds", "_bounds"))
    return name in (options.weights, options.mask) or bool(
        usual and len(entry.shape) == 2 and all(entry.axes or [""])
    )


def coordinate(container: Container, axis: str, length: int) -> list[float] | None:
    """The positions along an axis, if the file has numbers for them."""
    entry = container.get(axis)
    if entry is None or entry.shape != (length,) or entry.kind != "numbers":
        return None
    values = np.asarray(entry.open().read(()), dtype=np.float64)
    return values.tolist() if np.isfinite(values).all() else None


@dataclass(frozen=True)
class MapReader:
    """One array of outputs, with its runs first."""

    container: Container
    stored: Stored
    options: ReadOptions
    place: str

    @property
    def is_map(self) -> bool:
        """With one dimension, it takes areas or a mask along it to tell cells from steps."""
        stored, shape = self.stored, self.stored.shape[1:]
        if stored.dtype.kind not in "fiub" or math.prod(shape) < 3:
            return False
        if sum(length > 1 for length in shape) > 1:
            return all(stored.axes or [""]) or math.prod(shape) > limits.OUTPUTS
        return any(map(self._fits, (self.options.weights, self.options.mask, self._usual_areas)))

    def table(self, name: str, stem: str) -> Table:
        """Of the cells that some run has. A column is named by its place among all, from 1."""
        stored, shape = self.stored, self.stored.shape[1:]
        limits.require_at_most(math.prod(shape), limits.CELLS, "cells", self.place)
        axes = stored.axes[1:] or [""] * len(shape)
        coordinates = [
            coordinate(self.container, axis, length) or [*map(float, range(length))]
            for axis, length in zip(axes, shape, strict=True)
        ]
        grid = Grid(
            [last_part(axis) or f"dim_{at}" for at, axis in enumerate(axes)],
            coordinates,
            [self.container[a].open().units if a in self.container else "" for a in axes],
        )
        (areas, weighting), kept = self._areas(grid), self._have_values()
        if self.options.mask:
            kept &= np.nan_to_num(self._spread(self.options.mask, "mask")) != 0
        if areas is not None:
            if not (areas[kept] >= 0).all() or not np.isfinite(areas[kept]).all():
                raise FloodgateError(
                    f"{self.place}: every cell with values needs an area of 0 or more. Correct "
                    f"them, or pass {spelled(weights=_EQUAL)}."
                )
            kept &= areas > 0
            grid = replace(grid, areas=np.where(kept, areas, 0).tolist())
        if len(cells := np.flatnonzero(kept)) == 0:
            raise FloodgateError(f"{self.place} has no cell with a value, outside its mask.")

        def pieces(size: int) -> Iterator[Piece]:
            for start, values in self._rows(size):
                yield Piece(values.T[cells], range(start + 1, start + len(values) + 1))  # type: ignore[arg-type]

        facts = {"cells": len(cells), "masked": int((~kept).sum()) or None, **weighting}
        return Table(
            self.place,
            len(cells),
            [f"{stem}{cell + 1}" for cell in cells.tolist()],
            pieces,
            role="y",
            rows=stored.shape[0],
            notes=[Code.MAP_READ(name=name, dims=grid.dims, mask=self._unused_mask(kept), **facts)],
            renamable=True,
            series={name: list(range(len(cells)))},
            axes={name: ("cell", cells.astype(float).tolist())},
            grids={name: grid},
        )

    def _rows(self, size: int) -> Iterator[tuple[int, Array]]:
        for start in range(0, rows := self.stored.shape[0], size):
            values = self.stored.read((slice(start, min(rows, start + size)),))
            yield start, values.reshape(len(values), -1).astype(np.float64)

    def _have_values(self) -> Mask:
        found = np.zeros(math.prod(self.stored.shape[1:]), dtype=bool)
        for _, values in self._rows(max(1, _VALUES_AT_ONCE // len(found))):
            found |= np.isfinite(values).any(axis=0)
        return found

    def _fits(self, name: str | None) -> bool:
        """Whether an array of numbers has some of the map's dimensions, and no other."""
        if (entry := self.container.get(name or "")) is None or entry.kind != "numbers":
            return False
        if all(entry.axes or [""]) and all(self.stored.axes or [""]):
            return set(entry.axes) <= set(self.stored.axes[1:])
        return entry.shape == self.stored.shape[1:]

    def _spread(self, name: str, option: str) -> Array:
        """Such an array's value in each cell."""
        if not self._fits(name):
            fitting = [each for each in self.container if self._fits(each)]
            raise unknown(
                f"array over the cells of {self.place}, in {spelled(**{option: ...})}:",
                name,
                fitting,
            )
        own, axes = self.container[name].open(), self.stored.axes[1:]
        values = np.asarray(own.read(()), dtype=np.float64)
        if all(own.axes or [""]) and all(axes or [""]):
            values = values.transpose(np.argsort([axes.index(axis) for axis in own.axes]))
            values = np.expand_dims(values, [j for j, a in enumerate(axes) if a not in own.axes])
        return np.broadcast_to(values, self.stored.shape[1:]).flatten()

    @property
    def _usual_areas(self) -> str | None:
        named = [name for name in self.container if _AREA.fullmatch(folded(last_part(name)))]
        return next(filter(self._fits, [self.stored.areas, *named]), None)

    def _areas(self, grid: Grid) -> tuple[Array | None, dict[str, str | bool]]:
        """As told, or the file's own, or those on a sphere; and which, for the note."""
        if self.options.weights == _EQUAL:
            return None, {_EQUAL: True}
        if name := self.options.weights or self._usual_areas:
            return self._spread(name, "weights"), {"areas": name}
        for at, own in enumerate(map(np.array, grid.coordinates)):
            named = any(map(_LATITUDE.fullmatch, map(folded, (grid.dims[at], grid.units[at]))))
            given = self.stored.axes and coordinate(
                self.container, self.stored.axes[at + 1], len(own)
            )
            if named and given and len(own) > 1 and np.abs(own).max() <= 90:
                edges = cell_edges(own).clip(-90, 90)
                bands = np.abs(np.diff(np.sin(np.radians(edges))))
                bands = np.expand_dims(bands, [j for j in range(len(grid.dims)) if j != at])
                return np.broadcast_to(bands, grid.shape).flatten(), {"latitude": True}
        return None, {_EQUAL: True}

    def _unused_mask(self, kept: Mask) -> str | None:
        """One that would tell some of those cells from the others."""
        names = (n for n in self.container if "mask" in folded(n) and self._fits(n))
        differing = (n for n in names if np.ptp(np.nan_to_num(self._spread(n, "mask"))[kept]))
        return None if self.options.mask else next(differing, None)
