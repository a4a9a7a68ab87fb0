"""An output with several dimensions as a map: its grid, its mask, and what each cell counts for."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import normalize_name
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code, choice_refusal
from floodgate_torch.inputs.column_roles import names_a_moment
from floodgate_torch.readers.arrays import Container, StoredArray, as_texts, last_part
from floodgate_torch.readers.table import Axis, ReadOptions, Table, sliced
from floodgate_torch.runs.outputs import Grid, cell_edges

_AREA = re.compile(r"(cell_?|grid_?)?(area|weight)s?|areacell[ao]|gw")
_LATITUDE = re.compile(r"(grid_|nav_|x)?lat(itude)?|degrees?_?n(orth)?")
_LONGITUDE = re.compile(r"(grid_|nav_|x)?lon(g|gitude)?|degrees?_?e(ast)?")
#: Along such a dimension, labels name unlike quantities, which make no one map.
_OF_QUANTITIES = re.compile(r"var|field|out|resp|qoi|quantit|species|tracer", re.IGNORECASE)
_VALUES_AT_ONCE = 2**22


def arrays_about_cells(container: Container, options: ReadOptions) -> set[str]:
    """Find the arrays that hold areas, masks, bounds or a map's latitudes, and so no runs."""
    names = {options.weights or "", options.mask or ""}
    has_maps = any(len(array.shape) > 2 for array in container.values())
    for name, array in container.items():
        for attribute in ("bounds", "climatology", "cell_measures"):
            names.update(_referred_to(container, name, attribute))
        # One-dimensional coordinates may lie along the runs, and be their inputs.
        for coordinate in _referred_to(container, name, "coordinates"):
            if 1 < len(container[coordinate].shape) < len(array.shape):
                names.add(coordinate)
        word = normalize_name(last_part(name))
        is_area_or_mask = has_maps and (_AREA.fullmatch(word) or "mask" in word)
        is_bounds = word.endswith(("_bnds", "_bounds"))
        if (is_area_or_mask or is_bounds) and len(array.shape) == 2 and array.has_named_axes:
            names.add(name)
    return names


def axis_units(container: Container, axis: str) -> tuple[str, str]:
    """Return the units of an axis and, if it is a time that has one, its calendar."""
    attributes = container[axis].attributes if axis in container else {}
    return attributes.get("units", ""), attributes.get("calendar", "")


def axis_positions(container: Container, axis: str, length: int) -> list[float]:
    """Return the positions along an axis, or none if the file has no numbers for them."""
    array = container.get(axis)
    if array is None or array.shape != (length,) or array.kind != "numbers":
        return []
    values = _values(array)
    return values.tolist() if np.isfinite(values).all() else []


def _values(array: StoredArray) -> Array:
    return array.read().astype(np.float64)


def _referred_to(container: Container, name: str, attribute: str) -> list[str]:
    """List the arrays that an attribute names. They are in the array's group, or one above it."""
    groups = name.split("/")[:-1]
    arrays = []
    for word in container[name].attributes.get(attribute, "").split():
        paths = ["/".join([*groups[:depth], word]).strip("/") for depth in range(len(groups) + 1)]
        arrays += [path for path in paths if path in container][-1:]
    return arrays


@dataclass(frozen=True)
class _Sizes:
    """What the cells count for along some dimensions. A cell's size is the product of these.

    Attributes:
        axes: The dimensions.
        values: The sizes over those dimensions, or None if the coordinates do not show them.
        on_sphere: Whether they come from latitudes or longitudes.
    """

    axes: tuple[str, ...]
    values: Array | None
    on_sphere: bool = False


class MapReader:
    """Reads one array of outputs, which has its runs first, as a map."""

    def __init__(
        self, container: Container, name: str, array: StoredArray, options: ReadOptions, place: str
    ) -> None:
        self.container = container
        self.name = name
        self.array = array
        self.options = options
        self.place = place
        self.shape = array.shape[1:]
        self.axes = array.axes[1:] or ("",) * len(self.shape)
        measures = dict(re.findall(r"(\w+):\s*(\S+)", array.attributes.get("cell_measures", "")))
        #: The array of volumes or else of areas that the map names. Another file may have it.
        self.measure: str = measures.get("volume") or measures.get("area") or ""

    def is_map(self) -> bool:
        """Tell a map from a series. With one dimension, it takes sizes or a mask along it.

        A dimension with labels, such as the seasons, may be part of a map but makes none.
        """
        cells = math.prod(self.shape)
        if self.array.kind != "numbers" or self.array.fields or cells < 3:
            return False
        labelled = [axis for axis in self.axes if self._labels(axis)]
        if any(_OF_QUANTITIES.search(last_part(axis)) for axis in labelled):
            return False
        dimensions = zip(self.axes, self.shape, strict=True)
        if sum(length > 1 and axis not in labelled for axis, length in dimensions) > 1:
            return all(self.axes) or cells > limits.OUTPUTS
        if any(map(self._fits, (self.options.weights, self.options.mask, self._stored_areas()))):
            return True
        return bool(self.measure or _measure_cells(self.container, self.name, self.axes))

    def table(self, stem: str) -> Table:
        """Make a column of each cell that counts, named by the `stem` and its number from 1."""
        limits.require_at_most(math.prod(self.shape), limits.CELLS, "cells", self.place)
        areas, weighting = self._areas()
        kept = self._cells_that_count(areas)
        cells = np.flatnonzero(kept)
        grid = self._grid([] if areas is None else np.where(kept, areas, 0).tolist())
        name = last_part(self.name)
        note = Code.MAP_READ(
            name=name,
            dims=grid.dims,
            mask=self._unused_mask(kept),
            cells=len(cells),
            masked=len(kept) - len(cells) or None,
            **weighting,
        )
        runs = self.array.shape[0]
        return Table(
            self.place,
            len(cells),
            [f"{stem}{cell + 1}" for cell in cells.tolist()],
            sliced(runs, lambda rows: self._read(rows).T[cells]),  # type: ignore[arg-type, return-value]
            role="y",
            rows=runs,
            notes=[note],
            series={name: list(range(len(cells)))},
            axes={name: Axis("cell", cells.astype(float).tolist(), grid=grid)},
        )

    def _read(self, rows: slice) -> Array:
        """Read some runs, (runs, cells)."""
        return self.array.read(rows).reshape(-1, math.prod(self.shape)).astype(np.float64)

    def _labels(self, axis: str) -> list[str]:
        array = self.container.get(axis)
        return as_texts(array.read()) if array and array.kind == "text" else []

    def _grid(self, areas: list[float]) -> Grid:
        units, calendars = zip(
            *(axis_units(self.container, axis) for axis in self.axes), strict=True
        )
        labels = list(map(self._labels, self.axes))
        coordinates = [
            axis_positions(self.container, axis, length) or list(map(float, range(length)))
            for axis, length in zip(self.axes, self.shape, strict=True)
        ]
        return Grid(
            [last_part(axis) or f"dim_{number}" for number, axis in enumerate(self.axes)],
            coordinates,
            list(units),
            areas=areas,
            calendars=list(calendars) if any(calendars) else [],
            labels=labels if any(labels) else [],
        )

    def _cells_that_count(self, areas: Array | None) -> Mask:
        """Mark the cells that have a value in some run, lie inside the mask and have an area."""
        kept = np.zeros(math.prod(self.shape), dtype=bool)
        step = max(1, _VALUES_AT_ONCE // len(kept))
        for start in range(0, self.array.shape[0], step):
            kept |= np.isfinite(self._read(slice(start, start + step))).any(axis=0)
        if self.options.mask:
            kept &= np.nan_to_num(self._by_cell(self.options.mask, "mask")) != 0
        if areas is not None:
            if not (np.isfinite(areas) & (areas >= 0))[kept].all():
                raise FloodgateError(
                    f"{self.place}: every cell with values needs an area of 0 or more. Correct "
                    f"them, or pass {format_option(weights='equal')}."
                )
            kept &= areas > 0
        if not kept.any():
            raise FloodgateError(
                f"{self.place} has no cell that has a value and is not masked. Check the mask and "
                "the weights."
            )
        return kept

    def _unused_mask(self, kept: Mask) -> str | None:
        """Find an array that is called a mask, and would tell some kept cells from the others."""
        for name in () if self.options.mask else self.container:
            is_mask = "mask" in normalize_name(name) and self._fits(name)
            if is_mask and np.ptp(np.nan_to_num(self._by_cell(name, "mask"))[kept]):
                return name
        return None

    def _fits(self, name: str | None) -> bool:
        """Tell whether an array of numbers has some of the map's dimensions, and no other."""
        array = self.container.get(name or "")
        if array is None or array.kind != "numbers":
            return False
        if array.has_named_axes and self.array.has_named_axes:
            return set(array.axes) <= set(self.axes)
        return array.shape == self.shape

    def _by_cell(self, name: str, option: str) -> Array:
        """Return the value in each cell of an array that the user may have named in an option."""
        if not self._fits(name):
            kind = f"array over the cells of {self.place}, in {format_option(**{option: ...})}:"
            raise unknown_name_error(kind, name, filter(self._fits, self.container))
        return self._broadcast(_values(self.container[name]), self.container[name].axes)

    def _broadcast(self, values: Array, axes: Sequence[str]) -> Array:
        """Spread values that lie along some of the map's `axes` over all its cells, (cells,)."""
        if axes and all(axes) and all(self.axes):
            values = values.transpose(np.argsort([self.axes.index(axis) for axis in axes]))
            lacking = [number for number, axis in enumerate(self.axes) if axis not in axes]
            values = np.expand_dims(values, lacking)
        return np.broadcast_to(values, self.shape).flatten()

    def _stored_areas(self) -> str | None:
        """Find the array that `cell_measures` names, or else one with a name like `cell_area`."""
        measures = _referred_to(self.container, self.name, "cell_measures")
        measures.sort(key=lambda name: last_part(name) != last_part(self.measure))
        named = [
            name for name in self.container if _AREA.fullmatch(normalize_name(last_part(name)))
        ]
        return next(filter(self._fits, measures + named), None)

    def _areas(self) -> tuple[Array | None, dict[str, str | bool]]:
        """Return what each cell counts for, or None if all count equally, and facts that say why.

        That is the user's array; or else the file's, times the sizes along other dimensions.
        """
        if self.options.weights == "equal":
            return None, {"equal": True}
        if name := self.options.weights:
            return self._by_cell(name, "weights"), {"areas": name}
        name = self._stored_areas()
        covered = (self.container[name].axes or self.axes) if name else ()
        other_axes = [axis for axis in self.axes if axis not in covered]
        sizes = _measure_cells(self.container, self.name, other_axes)
        if name:
            # The file's areas replace those on a sphere, even if they lack one of its dimensions.
            sizes = [size for size in sizes if not size.on_sphere]
        on_sphere = any(size.on_sphere for size in sizes)
        factors = [
            self._broadcast(size.values, size.axes) for size in sizes if size.values is not None
        ]
        if len(factors) < len(sizes) or (self.measure and not (name or on_sphere)):
            readings = {"To let them count equally": {"weights": "equal"}}
            raise choice_refusal(
                Code.AREAS_UNKNOWN, readings, place=self.place, measure=self.measure or None
            )
        if name:
            return np.prod([self._by_cell(name, "weights"), *factors], axis=0), {"areas": name}
        if not factors:
            return None, {"equal": True}
        return np.prod(factors, axis=0), {"latitude" if on_sphere else "bounds": True}


def _measure_cells(container: Container, name: str, axes: Sequence[str]) -> list[_Sizes]:
    """Measure an array's cells along some dimensions, but for those where they count equally."""
    if not all(axes):
        return []
    sizes = [size for axis in axes if (size := _measure_axis(container, axis))]
    if any(size.on_sphere for size in sizes):
        return sizes
    coordinates = {
        other: container[other]
        for other in [*_referred_to(container, name, "coordinates"), *container]
        if other not in axes and container[other].axes and set(container[other].axes) <= set(axes)
    }
    surface = _measure_surface(container, coordinates)
    if surface is None:
        return sizes
    return [surface, *(size for size in sizes if size.axes[0] not in surface.axes)]


def _measure_axis(container: Container, axis: str) -> _Sizes | None:
    """Measure the cells along a dimension with a coordinate. The steps of a time count equally."""
    array = container.get(axis)
    if array is None or array.kind != "numbers" or len(array.shape) != 1 or array.size < 2:
        return None
    if array.is_time or array.attributes.get("axis") == "T" or names_a_moment(last_part(axis)):
        return None
    centres = _values(array)
    bounds = _bounds(container, axis)
    if bounds is not None and bounds.shape[1] != 2:
        bounds = None
    if _holds(_LATITUDE, axis, array) and np.abs(centres).max() <= 90:
        return _Sizes((axis,), _band_areas(centres, bounds), on_sphere=True)
    if _holds(_LONGITUDE, axis, array):
        widths = _wedge_widths(centres, bounds)
    elif bounds is not None:
        widths = np.ptp(bounds, axis=1)
    else:
        return None
    return None if np.allclose(widths, widths[0], rtol=1e-3, atol=0) else _Sizes((axis,), widths)


def _measure_surface(container: Container, coordinates: Container) -> _Sizes | None:
    """Measure cells whose latitudes are listed one by one, as on a curvilinear grid or a mesh."""
    north = next((name for name in coordinates if _holds(_LATITUDE, name, container[name])), None)
    if north is None:
        return None
    axes = container[north].axes
    alike = (name for name in coordinates if container[name].axes == axes)
    east = next((name for name in alike if _holds(_LONGITUDE, name, container[name])), None)
    north_bounds = _bounds(container, north)
    east_bounds = _bounds(container, east) if east else None
    if north_bounds is not None and east_bounds is not None and north_bounds.shape[-1] > 2:
        return _Sizes(axes, _polygon_areas(north_bounds, east_bounds), on_sphere=True)
    latitudes = _values(container[north])
    if len(axes) > 1:
        areas = _rectangle_areas(latitudes, _values(container[east])) if east else None
        return _Sizes(axes, areas, on_sphere=True)
    # Beside longitudes along the same dimension, these are stations, which count equally.
    steps = np.sign(np.diff(latitudes))
    is_zonal = east is None and 0 < len(steps) == abs(steps.sum())
    return _Sizes(axes, _band_areas(latitudes, north_bounds), on_sphere=True) if is_zonal else None


def _holds(quantity: re.Pattern[str], name: str, array: StoredArray) -> bool:
    """Tell from its name, units or standard name whether an array holds latitudes or longitudes."""
    words = [
        last_part(name),
        *(array.attributes.get(key, "") for key in ("units", "standard_name")),
    ]
    return array.kind == "numbers" and any(
        quantity.fullmatch(normalize_name(word)) for word in words
    )


def _bounds(container: Container, name: str) -> Array | None:
    """Read a coordinate's bounds, which have one more dimension than it."""
    for bounds in _referred_to(container, name, "bounds"):
        if container[bounds].shape[:-1] == container[name].shape:
            return _values(container[bounds])
    return None


def _rectangle_areas(latitudes: Array, longitudes: Array) -> Array | None:
    """Measure a grid whose rows follow parallels and whose columns follow meridians, if they do."""
    if latitudes.ndim != 2 or min(latitudes.shape) < 2:
        return None
    for turn in (np.asarray, np.transpose):
        north = turn(latitudes)
        east = turn(longitudes)
        if np.allclose(north, north[:, :1], atol=1e-4) and np.allclose(east, east[:1], atol=1e-4):
            return turn(np.outer(_band_areas(north[:, 0]), _wedge_widths(east[0])))
    return None


def _polygon_areas(latitudes: Array, longitudes: Array) -> Array:
    """Measure cells by their corners, (..., corners), in a projection that keeps areas."""
    heights = np.sin(np.radians(latitudes))
    steps = np.radians((np.roll(longitudes, -1, axis=-1) - longitudes + 180) % 360 - 180)
    areas = np.abs((steps * (heights + np.roll(heights, -1, axis=-1)) / 2).sum(axis=-1))
    holds_a_pole = np.abs(steps.sum(axis=-1)) > np.pi
    return np.where(holds_a_pole, 2 * np.pi - areas, areas)


def _band_areas(latitudes: Array, bounds: Array | None = None) -> Array:
    """Measure bands of latitude. On a sphere, a band's area is proportional to its height."""
    edges = _midway_bounds(latitudes) if bounds is None else bounds
    return np.ptp(np.sin(np.radians(edges.clip(-90, 90))), axis=1)


def _wedge_widths(longitudes: Array, bounds: Array | None = None) -> Array:
    """Measure cells in degrees of longitude."""
    edges = _midway_bounds(np.unwrap(longitudes, period=360)) if bounds is None else bounds
    widths = np.ptp(edges, axis=1)
    # Bounds such as 355 and 5 cross the first meridian, unless the cell lies between them.
    outside = (longitudes < edges.min(axis=1)) | (longitudes > edges.max(axis=1))
    return np.where(outside & (widths > 180), 360 - widths, widths)


def _midway_bounds(centres: Array) -> Array:
    """Give each cell the two edges midway to its neighbours in value, (cells, 2)."""
    order = centres.argsort()
    edges = cell_edges(centres[order])
    return np.column_stack([edges[:-1], edges[1:]])[order.argsort()]
