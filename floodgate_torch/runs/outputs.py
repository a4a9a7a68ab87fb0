"""The shape of the outputs says which columns are the steps of one quantity, along which axis."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from floodgate_torch.basics import limits
from floodgate_torch.basics.seeds import Array, Indices

UNNAMED = "the output"
_FEWEST_STEPS = 3
#: Outputs that are merely numbered are a series if most correlate this much with the next one.
_SMOOTH_CORRELATION = 0.7
#: If the user named them, it is enough that their ranges differ by less than this factor.
_ONE_UNIT_FACTOR = 30
_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
#: In C2H6 or CH3CO3, a number counts atoms.
_MOLECULE = re.compile(r"[a-z]?((C[al]?|H|N[a]?|O|S[i]?|P|F[e]?|Br|I|K|Mg|Al)\d{0,2})+([\W_]\D*)?")
_STEM_AND_LAST_WORD = re.compile(r"(.*?)(?:(?<![^\W_])([A-Za-z]+))?[\W_]*", re.DOTALL)
_AXES = {"t": "time"} | {word: word for word in ("time", "day", "year", "hour", "month")}

#: A step of a series is its position along the axis, and the name of its column.
Step = tuple[float, str]


@dataclass(frozen=True)
class Grid:
    """Where the cells of a map lie. They are numbered from 0, with the last dimension fastest.

    Attributes:
        coordinates, units: One entry for each dimension.
        areas: What each cell counts for; empty if all count the same.
        calendars: For each dimension, its calendar if it is a time; empty if none has one.
        labels: For each dimension, the names of its positions, if any; empty if none has them.
    """

    dims: list[str]
    coordinates: list[list[float]]
    units: list[str]
    areas: list[float] = field(default_factory=list)
    calendars: list[str] = field(default_factory=list)
    labels: list[list[str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not (
            len(self.dims) == len(self.coordinates) == len(self.units)
            and {len(self.calendars), len(self.labels)} <= {0, len(self.dims)}
            and len(self.areas) in (0, math.prod(self.shape))
        ):
            raise ValueError("a map's dimensions, coordinates and areas do not agree")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.coordinates))

    def position_text(self, dim: int, position: int) -> str:
        """Return the label of a position along a dimension, or else its coordinate."""
        if self.labels and self.labels[dim]:
            return self.labels[dim][position]
        return f"{self.coordinates[dim][position]:.6g}"


def cell_edges(centres: Array) -> Array:
    """Place edges midway between two or more centres, and as far beyond the outer ones."""
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


@dataclass(frozen=True)
class OutputSpec:
    """One quantity that the simulator gives: a scalar, a series or a map.

    Attributes:
        outputs: The columns that hold it, in the order of its coordinates.
        dims: No dimension for a scalar, and one for a series.
        coordinates: For each dimension, the position of each column.
        grid: The grid of a map, which is a series along the numbers of its unmasked cells.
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
        """Return a grid, for a plain series too, and the cell of each column."""
        if self.grid:
            return self.grid, np.array(self.positions, dtype=np.int64)
        calendars = [self.calendar] if self.calendar else []
        grid = Grid([self.axis], [self.positions], [self.units], calendars=calendars)
        return grid, np.arange(len(self.outputs))

    @cached_property
    def weights(self) -> Array:
        """Return what each column counts for in an aggregate."""
        grid, cells = self.layout
        return np.array(grid.areas)[cells] if grid.areas else np.ones(len(cells))

    def with_steps(self, steps: Iterable[Step]) -> "OutputSpec":
        """Return this series with other steps, which may come in any order."""
        ordered = sorted(steps)
        positions = [position for position, _ in ordered]
        return replace(self, outputs=[name for _, name in ordered], coordinates=(positions,))

    def to_plain(self) -> dict[str, Any]:
        """Return a series as runs files and results store it."""
        stored = {key: getattr(self, key) for key in ("name", "axis", "outputs", "positions")}
        optional: dict[str, Any] = {"units": self.units, "calendar": self.calendar}
        if self.grid:
            parts = vars(self.grid).items()
            optional["grid"] = {key: part for key, part in parts if part or key == "areas"}
        return stored | {key: value for key, value in optional.items() if value}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "OutputSpec":
        """Restore what `to_plain` gave."""
        steps = zip(map(float, stored["positions"]), map(str, stored["outputs"]), strict=True)
        grid = TypeAdapter(Grid).validate_python(stored["grid"]) if "grid" in stored else None
        name, axis = (str(stored[key]) for key in ("name", "axis"))
        units, calendar = (str(stored.get(key, "")) for key in ("units", "calendar"))
        return series(name, axis, steps, grid, units, calendar)


def series(
    name: str,
    axis: str,
    steps: Iterable[Step],
    grid: Grid | None = None,
    units: str = "",
    calendar: str = "",
) -> OutputSpec:
    """Describe a series or a map by its steps."""
    return OutputSpec(name, [], (axis,), (), grid, units, calendar).with_steps(steps)


def output_specs(
    outputs: Sequence[str], known: Sequence[OutputSpec], sample: Callable[[list[str]], Array]
) -> list[OutputSpec]:
    """Group some columns into quantities: first the series and maps, and then the scalars.

    Args:
        known: The series whose axes the source gave. Others are recognised by their names.
        sample: Gives the values of some columns in some runs, (runs, columns). Names such as y1,
            y2 and y3 also go to unlike outputs, so there the values decide.
    """
    wanted = set(outputs)
    specs = []
    for whole in known:
        steps = zip(whole.positions, whole.outputs, strict=True)
        part = whole.with_steps(step for step in steps if step[1] in wanted)
        if _has_enough_steps(part):
            specs.append(part)
    for spec in _series_by_name(_outside(specs, outputs)):
        is_merely_numbered = spec.axis == "step" and (np.diff(spec.positions) == 1).all()
        if not is_merely_numbered or _are_alike(spec, sample(spec.outputs)):
            specs.append(spec)
    return specs + [OutputSpec(name, [name]) for name in _outside(specs, outputs)]


def with_maps_named(outputs: Iterable[str], series: Iterable[OutputSpec]) -> list[str]:
    """List the outputs with the name of each map in place of its cells."""
    map_of_cell = {cell: spec.name for spec in series if spec.grid for cell in spec.outputs}
    return [*dict.fromkeys(map_of_cell.get(name, name) for name in outputs)]


def too_large_to_list(outputs: int, series: Sequence[OutputSpec]) -> list[OutputSpec]:
    """Pick the largest series among so many outputs, until a result can list all the rest."""
    unlisted = []
    for spec in sorted(series, key=lambda spec: -len(spec.outputs)):
        if outputs > limits.OUTPUTS:
            unlisted.append(spec)
            outputs -= len(spec.outputs)
    limits.require_at_most(outputs, limits.OUTPUTS, "outputs outside series and maps", "The study")
    return unlisted


def _outside(specs: Iterable[OutputSpec], outputs: Iterable[str]) -> list[str]:
    """List the outputs that belong to none of these quantities."""
    taken = {name for spec in specs for name in spec.outputs}
    return [name for name in outputs if name not in taken]


def _series_by_name(outputs: Iterable[str]) -> list[OutputSpec]:
    """Find the sets of outputs whose names differ in just one number or date, longest first."""
    patterns: dict[tuple[str, str, bool], list[Step]] = {}
    for name in outputs:
        for position, number in _numbers_in(name):
            pattern = name[: number.start()], name[number.end() :], number.re is _DATE
            patterns.setdefault(pattern, []).append((position, name))
    specs = []
    taken: set[str] = set()
    for (before, after, is_date), steps in sorted(patterns.items(), key=lambda item: -len(item[1])):
        name, axis = _name_and_axis(before, after)
        free_steps = [step for step in steps if step[1] not in taken]
        spec = series(name, "year" if is_date else axis, free_steps)
        if _has_enough_steps(spec):
            specs.append(spec)
            taken.update(spec.outputs)
    return specs


def _numbers_in(name: str) -> list[tuple[float, re.Match[str]]]:
    """Find the numbers in a name that may be a position. A date counts in years."""
    if _MOLECULE.fullmatch(name) and re.search(r"\d[A-Z]", name):
        return []
    if date := _DATE.search(name):
        year, month, day = map(int, date[0].split("-"))
        return [(year + (month - 1 + (day - 1) / 31) / 12, date)]
    return [(float(number[0]), number) for number in _NUMBER.finditer(name)]


def _name_and_axis(before: str, after: str) -> tuple[str, str]:
    """Name a series by the text around its numbers: "flow_t12" is a flow along time."""
    parts = _STEM_AND_LAST_WORD.fullmatch(before)
    stem, last_word = parts.groups("") if parts else (before, "")
    axis = _AXES.get(last_word.lower())
    name = stem if axis else stem + last_word
    return name.strip(" _-.,:=@([") or after.strip(" _-.,:)]") or UNNAMED, axis or "step"


def _has_enough_steps(spec: OutputSpec) -> bool:
    are_distinct = all(earlier < later for earlier, later in pairwise(spec.positions))
    return are_distinct and len(spec.outputs) >= _FEWEST_STEPS


def _are_alike(spec: OutputSpec, y: Array) -> bool:
    """Say whether numbered columns, (runs, steps), look like the steps of one quantity."""
    y = y[np.isfinite(y).all(axis=1)]
    y = y[:, (y != y[:1]).any(axis=0)]
    if min(y.shape) < 2:
        return False
    ranges = np.ptp(y, axis=0)
    is_named = not re.fullmatch(r"y\d+", spec.outputs[0])
    if is_named and ranges.max() < _ONE_UNIT_FACTOR * ranges.min():
        return True
    # Scale before squaring, since the values may be huge or tiny.
    y = (y - y[0]) / ranges
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    return bool(np.median((y[:, 1:] * y[:, :-1]).mean(axis=0)) > _SMOOTH_CORRELATION)
