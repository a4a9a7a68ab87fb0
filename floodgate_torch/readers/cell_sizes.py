"""The areas or volumes of a map's cells, from its coordinates and their bounds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.names import normalize_name
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.column_roles import names_a_moment
from floodgate_torch.readers.stored import Container, last_part, referred_to
from floodgate_torch.runs.outputs import cell_edges

_LATITUDE = re.compile(r"(grid_|nav_|x)?lat(itude)?|degrees?_?n(orth)?")
_LONGITUDE = re.compile(r"(grid_|nav_|x)?lon(g|gitude)?|degrees?_?e(ast)?")


@dataclass(frozen=True)
class Factor:
    """What the cells count for along some dimensions. A cell's size is the product of these.

    Attributes:
        sizes: Over those dimensions, or None if the coordinates do not show them.
        on_sphere: Whether it comes from latitudes or longitudes.
    """

    axes: tuple[str, ...]
    sizes: Array | None
    on_sphere: bool = False


def size_factors(container: Container, name: str, axes: Sequence[str]) -> list[Factor]:
    """Find the factors along some dimensions of an array. Those that count equally have none."""
    beside = [
        each
        for each in dict.fromkeys([*referred_to(container, name, "coordinates"), *container])
        if container[each].axes and set(container[each].axes) <= set(axes)
    ]
    factors = [factor for axis in axes if (factor := _along(container, axis))]
    if not any(factor.on_sphere for factor in factors):
        surface = _surface(container, [each for each in beside if each not in axes])
        if surface:
            return [surface, *(each for each in factors if each.axes[0] not in surface.axes)]
    return factors


def _along(container: Container, axis: str) -> Factor | None:
    """Measure the cells along a dimension with a coordinate. The steps of a time count equally."""
    entry = container.get(axis)
    if entry is None or entry.kind != "numbers" or len(entry.shape) != 1 or entry.shape[0] < 2:
        return None
    is_time = " since " in entry.attributes.get("units", "") or entry.attributes.get("axis") == "T"
    if is_time or names_a_moment(last_part(axis)):
        return None
    centres = _values(container, axis)
    bounds = _bounds(container, axis)
    if bounds is not None and bounds.shape[1] != 2:
        bounds = None
    if _is(container, axis, _LATITUDE) and np.abs(centres).max() <= 90:
        return Factor((axis,), _bands(centres, bounds), on_sphere=True)
    if _is(container, axis, _LONGITUDE):
        widths = _wedges(centres, bounds)
    elif bounds is not None:
        widths = np.abs(bounds[:, 1] - bounds[:, 0])
    else:
        return None
    return None if np.allclose(widths, widths[0], rtol=1e-3, atol=0) else Factor((axis,), widths)


def _surface(container: Container, names: Sequence[str]) -> Factor | None:
    """Measure cells whose latitudes are listed one by one, as on a curvilinear grid or a mesh."""
    numeric = [name for name in names if container[name].kind == "numbers"]
    north = next((name for name in numeric if _is(container, name, _LATITUDE)), None)
    if north is None:
        return None
    axes = container[north].axes
    alike = (name for name in numeric if container[name].axes == axes)
    east = next((name for name in alike if _is(container, name, _LONGITUDE)), None)
    corners = [_bounds(container, name) if name else None for name in (north, east)]
    if corners[0] is not None and corners[1] is not None and corners[0].shape[-1] > 2:
        return Factor(axes, _polygon_areas(corners[0], corners[1]), on_sphere=True)
    latitudes = _values(container, north)
    if len(axes) == 1:
        # Beside longitudes along the same dimension, these are stations, which count equally.
        steps = np.sign(np.diff(latitudes))
        is_zonal = east is None and len(steps) > 0 and abs(steps.sum()) == len(steps)
        return Factor(axes, _bands(latitudes, corners[0]), on_sphere=True) if is_zonal else None
    longitudes = _values(container, east) if east else None
    return Factor(axes, _rectangle_areas(latitudes, longitudes), on_sphere=True)


def _rectangle_areas(latitudes: Array, longitudes: Array | None) -> Array | None:
    """Measure a grid whose rows follow parallels and whose columns follow meridians, if they do."""
    if longitudes is None or latitudes.ndim != 2 or min(latitudes.shape) < 2:
        return None
    for turn in (np.asarray, np.transpose):
        north, east = turn(latitudes), turn(longitudes)
        if np.allclose(north, north[:, :1], atol=1e-4) and np.allclose(east, east[:1], atol=1e-4):
            return turn(np.outer(_bands(north[:, 0], None), _wedges(east[0], None)))
    return None


def _polygon_areas(latitudes: Array, longitudes: Array) -> Array:
    """Measure cells by their corners, (..., corners), in a projection that keeps areas."""
    heights = np.sin(np.radians(latitudes))
    steps = np.radians((np.roll(longitudes, -1, axis=-1) - longitudes + 180) % 360 - 180)
    areas = np.abs((steps * (heights + np.roll(heights, -1, axis=-1)) / 2).sum(axis=-1))
    holds_a_pole = np.abs(steps.sum(axis=-1)) > np.pi
    return np.where(holds_a_pole, 2 * np.pi - areas, areas)


def _bands(latitudes: Array, bounds: Array | None) -> Array:
    edges = _edges(latitudes) if bounds is None else bounds
    heights = np.sin(np.radians(edges.clip(-90, 90)))
    return np.abs(heights[:, 1] - heights[:, 0])


def _wedges(longitudes: Array, bounds: Array | None) -> Array:
    edges = _edges(np.unwrap(longitudes, period=360)) if bounds is None else bounds
    widths = np.abs(edges[:, 1] - edges[:, 0])
    # Bounds such as 355 and 5 cross the first meridian, unless the cell lies between them.
    outside = (longitudes < edges.min(axis=1)) | (longitudes > edges.max(axis=1))
    return np.where(outside & (widths > 180), 360 - widths, widths)


def _edges(centres: Array) -> Array:
    """Give each cell the two edges midway to its neighbours in value, (cells, 2)."""
    order = centres.argsort()
    edges = cell_edges(centres[order])
    return np.column_stack([edges[:-1], edges[1:]])[order.argsort()]


def _is(container: Container, name: str, kind: re.Pattern[str]) -> bool:
    attributes = container[name].attributes
    words = last_part(name), attributes.get("units", ""), attributes.get("standard_name", "")
    return any(kind.fullmatch(normalize_name(word)) for word in words)


def _values(container: Container, name: str) -> Array:
    return np.asarray(container[name].open().read(()), dtype=np.float64)


def _bounds(container: Container, name: str) -> Array | None:
    """Read a coordinate's bounds, which have one more dimension than it."""
    for bounds in referred_to(container, name, "bounds"):
        if container[bounds].shape[:-1] == container[name].shape:
            return _values(container, bounds)
    return None
