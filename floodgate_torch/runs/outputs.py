"""The shape of the outputs: which columns are the steps of one quantity, along which axis."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from floodgate_torch.basics import limits
from floodgate_torch.basics.seeds import Array, Indices

FEWEST_STEPS = 3
UNNAMED = "the output"
#: Outputs whose names say nothing are a series if most steps correlate this much with the next.
_SMOOTH = 0.7
#: Or, if they have a name of their own, if their spreads differ by less than this factor.
_ONE_UNIT = 30
_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
#: In C2H6 or CH3CO3, a number counts atoms.
_MOLECULE = re.compile(r"[a-z]?((C[al]?|H|N[a]?|O|S[i]?|P|F[e]?|Br|I|K|Mg|Al)\d{0,2})+([\W_]\D*)?")
_AXES = {"t": "time"} | {word: word for word in ("time", "day", "year", "hour", "month")}


@dataclass(frozen=True)
class Grid:
    """Where the cells of a map lie. They are numbered from 0, with the last dimension fastest.

    Attributes:
        coordinates, units: For each dimension.
        areas: What each cell counts for; empty if all count the same.
        calendars: For each dimension, that of a time; empty if none has one.
        labels: For each dimension, the names of its positions, if any; empty if none has them.
    """

    dims: list[str]
    coordinates: list[list[float]]
    units: list[str]
    areas: list[float] = field(default_factory=list)
    calendars: list[str] = field(default_factory=list)
    labels: list[list[str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        alike = len(self.dims) == len(self.coordinates) == len(self.units)
        alike &= {len(self.calendars), len(self.labels)} <= {0, len(self.dims)}
        if not alike or len(self.areas) not in (0, math.prod(self.shape)):
            raise ValueError("a map's dimensions, coordinates and areas do not agree")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates))

    def position_text(self, dim: int, at: int) -> str:
        """Return the label of a position along a dimension, or else its coordinate."""
        labels = self.labels[dim] if self.labels else []
        return labels[at] if labels else f"{self.coordinates[dim][at]:.6g}"


def cell_edges(centres: Array) -> Array:
    """Midway between two or more, and as far beyond the outer ones."""
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


@dataclass(frozen=True)
class OutputSpec:
    """One quantity that the simulator gives: a scalar, or values along some dimensions.

    Attributes:
        outputs: The columns that hold it, in the order of its coordinates.
        dims: None for a scalar, and one for a series.
        coordinates: For each dimension, the position of each column.
        grid: For a map, which is a series along the numbers of its cells. A masked one is absent.
        units, calendar: Those of the positions of a plain series, as the CF conventions have them.
    """

    name: str
    outputs: list[str]
    dims: tuple[str, ...] = ()
    coordinates: tuple[list[float], ...] = ()
    grid: Grid | None = None
    units: str = ""
    calendar: str = ""

    @property
    def axis(self) -> str:
        return self.dims[0]

    @property
    def positions(self) -> list[float]:
        return self.coordinates[0]

    @property
    def layout(self) -> tuple[Grid, Indices]:
        """A grid for a plain series too; and the cell of each column."""
        if self.grid:
            return self.grid, np.array(self.positions, dtype=np.int64)
        calendars = [self.calendar] if self.calendar else []
        grid = Grid([self.axis], [self.positions], [self.units], calendars=calendars)
        return grid, np.arange(len(self.outputs))

    @cached_property
    def weights(self) -> Array:
        """What each column counts for."""
        grid, cells = self.layout
        return np.array(grid.areas)[cells] if grid.areas else np.ones(len(cells))

    def to_plain(self) -> dict[str, Any]:
        """A series, as runs files and results store it."""
        plain = {key: getattr(self, key) for key in ("name", "axis", "outputs", "positions")}
        optional: dict[str, Any] = {"units": self.units, "calendar": self.calendar}
        if self.grid:
            optional["grid"] = {k: v for k, v in vars(self.grid).items() if v or k == "areas"}
        return plain | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "OutputSpec":
        steps = zip(map(float, stored["positions"]), map(str, stored["outputs"]), strict=True)
        grid = TypeAdapter(Grid).validate_python(stored["grid"]) if "grid" in stored else None
        units, calendar = (str(stored.get(key, "")) for key in ("units", "calendar"))
        return series(str(stored["name"]), str(stored["axis"]), steps, grid, units, calendar)


def series(
    name: str,
    axis: str,
    steps: Iterable[tuple[float, str]],
    grid: Grid | None = None,
    units: str = "",
    calendar: str = "",
) -> OutputSpec:
    """From each step's position and column."""
    ordered = sorted(steps)
    outputs, positions = [own for _, own in ordered], [at for at, _ in ordered]
    return OutputSpec(name, outputs, (axis,), (positions,), grid, units, calendar)


def output_specs(
    outputs: Sequence[str], known: Sequence[OutputSpec], sample: Callable[[list[str]], Array]
) -> list[OutputSpec]:
    """The quantities among some columns: first the series, and then the scalars.

    Names such as y1, y2, y3 also go to unlike outputs, so there the values decide. `sample` gives
    those of some columns in some runs.
    """
    sure = {name for each in known for name in each.outputs}
    found = [
        each
        for each in _series_among(outputs, known)
        if each.outputs[0] in sure
        or not _merely_numbered(each)
        or _are_alike(each, sample(each.outputs))
    ]
    taken = {name for each in found for name in each.outputs}
    return found + [OutputSpec(name, [name]) for name in outputs if name not in taken]


def with_maps_named(outputs: Iterable[str], series: Iterable[OutputSpec]) -> list[str]:
    """The name of each map, in place of its cells."""
    whole = {name: each.name for each in series if each.grid for name in each.outputs}
    return [*dict.fromkeys(whole.get(name, name) for name in outputs)]


def too_large_to_list(outputs: int, series: Sequence[OutputSpec]) -> list[OutputSpec]:
    """Of so many outputs: the largest series, until a result can list all the rest."""
    found: list[OutputSpec] = []
    for each in sorted(series, key=lambda own: -len(own.outputs)):
        if outputs > limits.OUTPUTS:
            found, outputs = [*found, each], outputs - len(each.outputs)
    limits.require_at_most(outputs, limits.OUTPUTS, "outputs outside series and maps", "The study")
    return found


def _series_among(outputs: Sequence[str], known: Sequence[OutputSpec] = ()) -> list[OutputSpec]:
    """Those that are `known` from coordinates, and those whose names differ in just one number."""
    found, wanted = [], set(outputs)
    for each in known:
        pairs = zip(each.positions, each.outputs, strict=True)
        kept = [pair for pair in pairs if pair[1] in wanted]
        found.append(series(each.name, each.axis, kept, each.grid, each.units, each.calendar))
    found = [each for each in found if _is_long(each)]
    taken = {name for each in found for name in each.outputs}
    patterns: dict[tuple[str, str, bool], list[tuple[float, str]]] = {}
    for name in (each for each in outputs if each not in taken):
        for position, number in _numbers(name):
            key = name[: number.start()], name[number.end() :], number.re is _DATE
            patterns.setdefault(key, []).append((position, name))
    for (before, after, dated), steps in sorted(patterns.items(), key=lambda item: -len(item[1])):
        name, axis = _name_and_axis(before, after)
        spec = series(name, "year" if dated else axis, [s for s in steps if s[1] not in taken])
        if _is_long(spec):
            found.append(spec)
            taken.update(spec.outputs)
    return found


def _numbers(name: str) -> list[tuple[float, re.Match[str]]]:
    if _MOLECULE.fullmatch(name) and re.search(r"\d[A-Z]", name):
        return []
    if date := _DATE.search(name):
        year, month, day = map(int, date[0].split("-"))
        return [(year + (month - 1 + (day - 1) / 31) / 12, date)]
    return [(float(number[0]), number) for number in _NUMBER.finditer(name)]


def _name_and_axis(before: str, after: str) -> tuple[str, str]:
    """From what stands around the number: "flow_t" is a flow along time."""
    parts = re.fullmatch(r"(.*?)(?:(?<![^\W_])([A-Za-z]+))?[\W_]*", before, re.DOTALL)
    stem, word = (parts[1], parts[2] or "") if parts else (before, "")
    axis = _AXES.get(word.lower())
    name = (stem if axis else stem + word).strip(" _-.,:=@([") or after.strip(" _-.,:)]")
    return name or UNNAMED, axis or "step"


def _is_long(series: OutputSpec) -> bool:
    distinct = all(a < b for a, b in pairwise(series.positions))
    return distinct and len(series.outputs) >= FEWEST_STEPS


def _merely_numbered(series: OutputSpec) -> bool:
    return series.axis == "step" and bool((np.diff(series.positions) == 1).all())


def _are_alike(series: OutputSpec, y: Array) -> bool:
    y = y[np.isfinite(y).all(axis=1)]
    y = y[:, np.ptp(y, axis=0) > 0] if len(y) else y
    if min(y.shape) < 2:
        return False
    spans, unnamed = np.ptp(y, axis=0), re.fullmatch(r"y\d+", series.outputs[0])
    if not unnamed and spans.max() < _ONE_UNIT * spans.min():
        return True
    y = (y - y[0]) / spans
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    return bool(np.median((y[:, 1:] * y[:, :-1]).mean(axis=0)) > _SMOOTH)
