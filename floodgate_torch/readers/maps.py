"""An output with several dimensions as a map: its grid, its mask, and what each cell counts for."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import normalize_name
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code, choice_refusal
from floodgate_torch.readers.cell_sizes import Factor, size_factors
from floodgate_torch.readers.stored import (
    Container,
    Stored,
    as_texts,
    last_part,
    referred_to,
)
from floodgate_torch.readers.table import Piece, ReadOptions, Table
from floodgate_torch.runs.outputs import Grid

_AREA = re.compile(r"(cell_?|grid_?)?(area|weight)s?|areacell[ao]|gw")
#: Along such a dimension, labels name unlike quantities, which make no one map.
_OF_QUANTITIES = re.compile(r"var|field|out|resp|qoi|quantit|species|tracer", re.IGNORECASE)
_EQUAL, _VALUES_AT_ONCE = "equal", 2**22


def describing_cells(container: Container, options: ReadOptions) -> set[str]:
    """Find the arrays that hold areas, masks, bounds or a map's latitudes, and so no runs."""
    names = {options.weights or "", options.mask or ""}
    has_maps = any(len(entry.shape) > 2 for entry in container.values())
    for name, entry in container.items():
        for attribute in ("bounds", "climatology", "cell_measures"):
            names.update(referred_to(container, name, attribute))
        # One-dimensional coordinates may lie along the runs, and be their inputs.
        beside = referred_to(container, name, "coordinates")
        names.update(each for each in beside if 1 < len(container[each].shape) < len(entry.shape))
        word = normalize_name(last_part(name))
        usual = has_maps and (_AREA.fullmatch(word) or "mask" in word)
        bounds = word.endswith(("_bnds", "_bounds"))
        if (usual or bounds) and len(entry.shape) == 2 and all(entry.axes or [""]):
            names.add(name)
    return names


def axis_units(container: Container, axis: str) -> tuple[str, str]:
    """Return the units of an axis and, if it is a time that has one, its calendar."""
    attributes = container[axis].attributes if axis in container else {}
    return attributes.get("units", ""), attributes.get("calendar", "")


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
    name: str
    stored: Stored
    options: ReadOptions
    place: str

    @property
    def is_map(self) -> bool:
        """With one dimension, it takes sizes or a mask along it to tell cells from steps.

        A dimension with labels, such as the seasons, may be part of a map but makes none.
        """
        stored, shape = self.stored, self.stored.shape[1:]
        if stored.dtype.kind not in "fiub" or math.prod(shape) < 3:
            return False
        labelled = [axis for axis in self._axes if self._labels(axis)]
        if any(_OF_QUANTITIES.search(last_part(axis)) for axis in labelled):
            return False
        dimensions = zip(self._axes, shape, strict=True)
        if sum(length > 1 and axis not in labelled for axis, length in dimensions) > 1:
            return all(self._axes) or math.prod(shape) > limits.OUTPUTS
        if any(map(self._fits, (self.options.weights, self.options.mask, self._usual_areas))):
            return True
        return bool(self._measure or self._factors(self._axes))

    @property
    def _axes(self) -> tuple[str, ...]:
        return self.stored.axes[1:] or ("",) * (len(self.stored.shape) - 1)

    @property
    def _measure(self) -> str:
        """The array of volumes or else of areas that the map names. Another file may have it."""
        text = self.container[self.name].attributes.get("cell_measures", "")
        named = dict(re.findall(r"(\w+):\s*(\S+)", text))
        return str(named.get("volume") or named.get("area") or "")

    def _labels(self, axis: str) -> list[str]:
        entry = self.container.get(axis)
        return as_texts(entry.open().read(())) if entry and entry.kind == "text" else []

    def _factors(self, axes: Sequence[str]) -> list[Factor]:
        return size_factors(self.container, self.name, axes) if all(axes) else []

    def table(self, name: str, stem: str) -> Table:
        """Of the cells that some run has. A column is named by its place among all, from 1."""
        stored, shape = self.stored, self.stored.shape[1:]
        limits.require_at_most(math.prod(shape), limits.CELLS, "cells", self.place)
        axes = self._axes
        units, calendars = zip(*(axis_units(self.container, axis) for axis in axes), strict=True)
        labels = [self._labels(axis) for axis in axes]
        coordinates = [
            coordinate(self.container, axis, length) or [*map(float, range(length))]
            for axis, length in zip(axes, shape, strict=True)
        ]
        grid = Grid(
            [last_part(axis) or f"dim_{at}" for at, axis in enumerate(axes)],
            coordinates,
            list(units),
            calendars=list(calendars) if any(calendars) else [],
            labels=labels if any(labels) else [],
        )
        (areas, weighting), kept = self._areas(), self._have_values()
        if self.options.mask:
            kept &= np.nan_to_num(self._spread(self.options.mask, "mask")) != 0
        if areas is not None:
            if not (areas[kept] >= 0).all() or not np.isfinite(areas[kept]).all():
                raise FloodgateError(
                    f"{self.place}: every cell with values needs an area of 0 or more. Correct "
                    f"them, or pass {format_option(weights=_EQUAL)}."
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
            raise unknown_name_error(
                f"array over the cells of {self.place}, in {format_option(**{option: ...})}:",
                name,
                fitting,
            )
        array = self.container[name].open()
        return self._in_each_cell(np.asarray(array.read(()), dtype=np.float64), array.axes)

    def _in_each_cell(self, values: Array, their_axes: Sequence[str]) -> Array:
        axes = self._axes
        if all(their_axes or [""]) and all(axes):
            values = values.transpose(np.argsort([axes.index(axis) for axis in their_axes]))
            values = np.expand_dims(values, [j for j, a in enumerate(axes) if a not in their_axes])
        return np.broadcast_to(values, self.stored.shape[1:]).flatten()

    @property
    def _usual_areas(self) -> str | None:
        measures = referred_to(self.container, self.name, "cell_measures")
        measures.sort(key=lambda name: last_part(name) != last_part(self._measure))
        named = [
            name for name in self.container if _AREA.fullmatch(normalize_name(last_part(name)))
        ]
        return next(filter(self._fits, [*measures, *named]), None)

    def _areas(self) -> tuple[Array | None, dict[str, str | bool]]:
        """Return what each cell counts for, and the facts that say why.

        That is the user's array; or else the file's own, times the sizes along other dimensions.
        """
        if self.options.weights == _EQUAL:
            return None, {_EQUAL: True}
        if name := self.options.weights:
            return self._spread(name, "weights"), {"areas": name}
        name = self._usual_areas
        covered = (self.container[name].axes or self._axes) if name else ()
        factors = self._factors([axis for axis in self._axes if axis not in covered])
        if name:
            # The file's areas replace those on a sphere, even if they lack one of its dimensions.
            factors = [factor for factor in factors if not factor.on_sphere]
        on_sphere = any(factor.on_sphere for factor in factors)
        if any(f.sizes is None for f in factors) or (self._measure and not (name or on_sphere)):
            readings = {"To let them count equally": {"weights": _EQUAL}}
            raise choice_refusal(
                Code.AREAS_UNKNOWN, readings, place=self.place, measure=self._measure or None
            )
        sizes = [self._in_each_cell(f.sizes, f.axes) for f in factors if f.sizes is not None]
        if name:
            return np.prod([self._spread(name, "weights"), *sizes], axis=0), {"areas": name}
        if not sizes:
            return None, {_EQUAL: True}
        return np.prod(sizes, axis=0), {"latitude" if on_sphere else "bounds": True}

    def _unused_mask(self, kept: Mask) -> str | None:
        """One that would tell some of those cells from the others."""
        names = (n for n in self.container if "mask" in normalize_name(n) and self._fits(n))
        differing = (n for n in names if np.ptp(np.nan_to_num(self._spread(n, "mask"))[kept]))
        return None if self.options.mask else next(differing, None)
