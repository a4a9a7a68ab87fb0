"""A result as labelled arrays, for netCDF, xarray and maps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.record import (
    ENDS,
    QUANTILES,
    Aggregate,
    Interval,
    ResultRecord,
    unpacked,
)
from floodgate_torch.runs.outputs import UNNAMED, Grid, OutputSpec

#: Among the `ENDS`, the estimate with each of its two intervals.
_WIDER, _SMOOTH = [0, 1, 2], [0, 3, 4]
#: What None stands for in each of the `ENDS`.
_UNKNOWN = np.array([[np.nan], [-np.inf], [np.inf], [-np.inf], [np.inf]])
STATISTICS = ("mean", "sd", *map(str, QUANTILES))
#: Its dimensions, values and attributes, as xarray takes them.
Variable = tuple[Sequence[str], np.ndarray, dict[str, str]]


@dataclass(frozen=True)
class Quantity:
    """A scalar, a series or a map. A cell that is masked or never varies has NaN for its indices.

    An end that the runs do not bound is infinite.

    Attributes:
        intervals: (`ENDS`, indices, targets, *shape).
        summaries: (`ENDS`, `STATISTICS`, *shape).
        overall: Of all its cells together, (`ENDS`, indices, targets).
    """

    name: str
    grid: Grid
    intervals: Array
    summaries: Array
    overall: Array


class Arrays:
    """Makes each `Quantity` of a result, all with the same `indices` and `targets`."""

    def __init__(self, result: ResultRecord) -> None:
        self.result, self.listed = result, dict[str, list[Interval]]()
        for each in result.intervals:
            self.listed.setdefault(each.output, []).append(each)
        self.indices = [*dict.fromkeys(each.index for each in result.intervals)]
        self.targets = [*dict.fromkeys(each.input for each in result.intervals)]
        self._place = {name: at for at, name in enumerate(self.targets)}

    def gridded(self) -> list[Quantity]:
        """The series and the maps."""
        whole = [own.aggregates for own in self.result.series_aggregates]
        found: list[Quantity] = []
        for cells in self.result.cells:
            asked, shape = self.listed[cells.name], cells.grid.shape
            intervals = _unpacked_ends(cells.intervals, cells.smooth_intervals)
            values = self._placed(asked, intervals.reshape(len(ENDS), len(asked), *shape))
            moments = _unpacked_ends(cells.summaries, cells.smooth_summaries)
            summaries = np.full((len(ENDS), len(STATISTICS), *shape), np.nan)
            summaries[:, :2] = moments.reshape(len(ENDS), 2, *shape)
            found.append(Quantity(cells.name, cells.grid, values, summaries, self._table(asked)))
        for at, series in enumerate(self.result.series):
            own = self._listed(series, whole[at] if whole else [])
            # Cells that often fail were analysed apart. The aggregate is that of the others.
            if first := next((q for q in found if (q.name, q.grid) == (own.name, own.grid)), None):
                np.fmax(first.intervals, own.intervals, out=first.intervals)
                np.fmax(first.summaries, own.summaries, out=first.summaries)
            else:
                found.append(own)
        return found

    def scalars(self) -> list[Quantity]:
        taken = {name for each in self.result.series for name in each.outputs}
        taken |= {each.name for each in self.result.cells}
        return [
            Quantity(name, Grid([], [], []), table := self._table(own), self._summary(name), table)
            for name, own in self.listed.items()
            if name not in taken
        ]

    def _listed(self, series: OutputSpec, whole: Sequence[Aggregate]) -> Quantity:
        (grid, cells), constant = series.layout, set(self.result.constant_outputs)
        tables = [
            self._table([] if name in constant else self.listed[name]) for name in series.outputs
        ]

        def on_grid(parts: Sequence[Array]) -> Array:
            found = np.full((*parts[0].shape, np.prod(grid.shape)), np.nan)
            found[..., cells] = np.stack(parts, axis=-1)
            return found.reshape(*parts[0].shape, *grid.shape)

        summaries = on_grid([self._summary(name) for name in series.outputs])
        return Quantity(series.name, grid, on_grid(tables), summaries, self._table(whole))

    def _table(self, asked: Sequence[Interval | Aggregate]) -> Array:
        return self._placed(asked, ends_of(asked))

    def _placed(self, asked: Sequence[Interval | Aggregate], values: Array) -> Array:
        """From (`ENDS`, questions, ...) to (`ENDS`, indices, targets, ...)."""
        shape = (len(ENDS), len(self.indices), len(self.targets), *values.shape[2:])
        found = np.full(shape, np.nan)
        found[
            :, [self.indices.index(q.index) for q in asked], [self._place[q.input] for q in asked]
        ] = values
        return found

    def _summary(self, output: str) -> Array:
        found = np.full((len(ENDS), len(STATISTICS)), np.nan)
        if own := self.result.summaries.get(output):
            known = ends_of([own.mean, own.sd, *own.quantiles.values()])
            found[:, : known.shape[1]] = known
        return found


def ends_of(answers: Iterable[Any]) -> Array:
    """Gather the numbers of some answers, (`ENDS`, answers). An open end is infinite."""
    rows = [[getattr(each, end) for end in ENDS] for each in answers]
    values = np.array(rows, dtype=np.float64).reshape(-1, len(ENDS)).T
    return np.where(np.isnan(values), _UNKNOWN, values)


def _unpacked_ends(wider: str, smooth: str) -> Array:
    return np.concatenate([unpacked(wider), unpacked(smooth)])


def maps(result: ResultRecord) -> list[str]:
    """The names of the quantities that are drawn cell by cell."""
    names = [own.name for own in result.cells] + [own.name for own in result.series if own.grid]
    return [*dict.fromkeys(names)]


def variables(result: ResultRecord) -> dict[str, Variable]:
    """A coordinate is a variable with the name of its one dimension."""
    arrays = Arrays(result)
    labels = {
        "index": arrays.indices,
        "input": arrays.targets,
        "end": ENDS[:3],
        "statistic": STATISTICS,
    }
    found: dict[str, Variable] = {
        name: ([name], np.array(own, dtype=object), {}) for name, own in labels.items()
    }
    smooth: dict[str, Variable] = {}
    for each in (*arrays.gridded(), *arrays.scalars()):
        name = "output" if each.name == UNNAMED else _plain(each.name)
        while f"{name}_lower" in found:
            name += "_"
        dims = _dimensions(each.grid, name, found)
        for end, values in zip(ENDS, each.intervals, strict=True):
            variable: Variable = (["index", "input", *dims], values, {})
            (smooth if end.startswith("smooth") else found)[f"{name}_{end}"] = variable
        tables = {"summary": (["end", "statistic", *dims], each.summaries)}
        if dims:
            tables["overall"] = (["end", "index", "input"], each.overall)
        for kind, (over, values) in tables.items():
            found[f"{name}_{kind}"] = (over, values[_WIDER], {})
            smooth[f"{name}_smooth_{kind}"] = (over, values[_SMOOTH], {})
    for name, variable in smooth.items():
        # An output called y_smooth keeps its names, and the smooth ends of y give way.
        while name in found:
            name += "_"
        found[name] = variable
    return found


def _dimensions(grid: Grid, name: str, found: dict[str, Variable]) -> list[str]:
    """Adds their coordinates. One whose name is taken by another gets the output's name too."""
    dims: list[str] = []
    for at, dim in enumerate(map(_plain, grid.dims)):
        labels = grid.labels[at] if grid.labels else []
        values = np.array(labels, dtype=object) if labels else np.array(grid.coordinates[at])
        texts = {"units": grid.units[at], "calendar": grid.calendars[at] if grid.calendars else ""}
        described = {key: text for key, text in texts.items() if text}
        while dim in dims or (
            dim in found and (found[dim][1].tolist(), found[dim][2]) != (values.tolist(), described)
        ):
            dim = f"{name}_{dim}"
        found[dim] = ([dim], values, described)
        dims.append(dim)
    return dims


def _plain(name: str) -> str:
    """In netCDF, a slash starts a group, and a name cannot start with a sign such as %."""
    allowed = name[:1].isalnum() or name[:1] == "_" or not name[:1].isascii()
    return (name if allowed else f"_{name}").replace("/", "∕").rstrip()
