"""A result as labelled arrays, for netCDF, xarray and maps."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import ENDS, QUANTILES, Aggregate, Interval, ends_of
from floodgate_torch.results.record import Cells, ResultRecord, unpacked
from floodgate_torch.runs.outputs import UNNAMED, Grid, OutputSpec

STATISTICS = ("mean", "sd", *map(str, QUANTILES))
#: These pick the estimate with each of its two intervals from the `ENDS`.
_WIDER = [0, 1, 2]
_SMOOTH = [0, 3, 4]
#: A variable has dimensions, values and attributes, as xarray takes them.
Variable = tuple[Sequence[str], np.ndarray, dict[str, str]]


@dataclass(frozen=True)
class Quantity:
    """A scalar, a series or a map. A cell that is masked or never varies has NaN for its indices.

    An end that the runs do not bound is infinite.

    Attributes:
        intervals: The indices, (`ENDS`, indices, targets, *shape).
        summaries: The statistics, (`ENDS`, `STATISTICS`, *shape).
        overall: The indices of all its cells together, (`ENDS`, indices, targets).
    """

    name: str
    grid: Grid
    intervals: Array
    summaries: Array
    overall: Array


class Arrays:
    """Makes each `Quantity` of a result, all with the same `indices` and `targets`."""

    def __init__(self, result: ResultRecord) -> None:
        self.result = result
        self.by_output: dict[str, list[Interval]] = defaultdict(list)
        for interval in result.intervals:
            self.by_output[interval.output].append(interval)
        self.indices = list(dict.fromkeys(interval.index for interval in result.intervals))
        self.targets = list(dict.fromkeys(interval.input for interval in result.intervals))
        self._place_of_target = {name: place for place, name in enumerate(self.targets)}

    def gridded(self) -> list[Quantity]:
        """List the series and the maps."""
        quantities = [self._from_cells(cells) for cells in self.result.cells]
        wholes = self.result.series_aggregates
        for place, series in enumerate(self.result.series):
            added = self._from_steps(series, wholes[place].aggregates if wholes else [])
            # Cells that often fail were analysed apart. The aggregate is that of the others.
            for first in quantities:
                if first.name == added.name and first.grid == added.grid:
                    np.fmax(first.intervals, added.intervals, out=first.intervals)
                    np.fmax(first.summaries, added.summaries, out=first.summaries)
                    break
            else:
                quantities.append(added)
        return quantities

    def scalars(self) -> list[Quantity]:
        """List the outputs that belong to no series or map."""
        gridded = {name for series in self.result.series for name in series.outputs}
        gridded |= {cells.name for cells in self.result.cells}
        quantities = []
        for name, intervals in self.by_output.items():
            if name not in gridded:
                table = self._table(intervals)
                quantities.append(
                    Quantity(name, Grid([], [], []), table, self._summary(name), table)
                )
        return quantities

    def _from_cells(self, cells: Cells) -> Quantity:
        overall = self.by_output[cells.name]
        shape = cells.grid.shape
        ends = np.concatenate([unpacked(cells.intervals), unpacked(cells.smooth_intervals)])
        intervals = self._placed(overall, ends.reshape(len(ENDS), len(overall), *shape))
        moments = np.concatenate([unpacked(cells.summaries), unpacked(cells.smooth_summaries)])
        summaries = np.full((len(ENDS), len(STATISTICS), *shape), np.nan)
        summaries[:, :2] = moments.reshape(len(ENDS), 2, *shape)
        return Quantity(cells.name, cells.grid, intervals, summaries, self._table(overall))

    def _from_steps(self, series: OutputSpec, overall: Sequence[Aggregate]) -> Quantity:
        constant = set(self.result.constant_outputs)
        tables = [
            self._table([] if step in constant else self.by_output[step]) for step in series.outputs
        ]
        summaries = [self._summary(step) for step in series.outputs]
        return Quantity(
            series.name,
            series.layout[0],
            on_grid(series, np.stack(tables, axis=-1)),
            on_grid(series, np.stack(summaries, axis=-1)),
            self._table(overall),
        )

    def _table(self, rows: Sequence[Interval | Aggregate]) -> Array:
        return self._placed(rows, ends_of(rows))

    def _placed(self, rows: Sequence[Interval | Aggregate], values: Array) -> Array:
        """Rearrange (`ENDS`, rows, ...) as (`ENDS`, indices, targets, ...)."""
        shape = (len(ENDS), len(self.indices), len(self.targets), *values.shape[2:])
        indices = [self.indices.index(row.index) for row in rows]
        targets = [self._place_of_target[row.input] for row in rows]
        table = np.full(shape, np.nan)
        table[:, indices, targets] = values
        return table

    def _summary(self, output: str) -> Array:
        table = np.full((len(ENDS), len(STATISTICS)), np.nan)
        if summary := self.result.summaries.get(output):
            known = ends_of([summary.mean, summary.sd, *summary.quantiles.values()])
            table[:, : known.shape[1]] = known
        return table


def on_grid(series: OutputSpec, values: Array) -> Array:
    """Rearrange (..., steps) as (..., *shape of the grid), with NaN in the masked cells."""
    grid, cells = series.layout
    filled = np.full((*values.shape[:-1], np.prod(grid.shape)), np.nan)
    filled[..., cells] = values
    return filled.reshape(*values.shape[:-1], *grid.shape)


def maps(result: ResultRecord) -> list[str]:
    """Name the quantities that are drawn cell by cell."""
    large = [cells.name for cells in result.cells]
    listed = [series.name for series in result.series if series.grid]
    return list(dict.fromkeys(large + listed))


def variables(result: ResultRecord) -> dict[str, Variable]:
    """Describe a result's dataset. A coordinate is a variable named as its one dimension."""
    arrays = Arrays(result)
    coordinates = {
        "index": arrays.indices,
        "input": arrays.targets,
        "end": ENDS[:3],
        "statistic": STATISTICS,
    }
    dataset: dict[str, Variable] = {
        name: ([name], np.array(labels, dtype=object), {}) for name, labels in coordinates.items()
    }
    smooth: dict[str, Variable] = {}
    for quantity in (*arrays.gridded(), *arrays.scalars()):
        name = "output" if quantity.name == UNNAMED else _netcdf_name(quantity.name)
        while f"{name}_lower" in dataset:
            name += "_"
        dims = _add_coordinates(dataset, quantity.grid, name)
        for end, values in zip(ENDS, quantity.intervals, strict=True):
            home = smooth if end.startswith("smooth") else dataset
            home[f"{name}_{end}"] = (["index", "input", *dims], values, {})
        tables = {"summary": (["end", "statistic", *dims], quantity.summaries)}
        if dims:
            tables["overall"] = (["end", "index", "input"], quantity.overall)
        for kind, (table_dims, values) in tables.items():
            dataset[f"{name}_{kind}"] = (table_dims, values[_WIDER], {})
            smooth[f"{name}_smooth_{kind}"] = (table_dims, values[_SMOOTH], {})
    for name, variable in smooth.items():
        # An output called y_smooth keeps its names, and the smooth ends of y give way.
        while name in dataset:
            name += "_"
        dataset[name] = variable
    return dataset


def _add_coordinates(dataset: dict[str, Variable], grid: Grid, output: str) -> list[str]:
    """Add a grid's coordinates, and return their names. A taken name gets the output's too."""
    dims: list[str] = []
    for axis, name in enumerate(map(_netcdf_name, grid.dims)):
        labels = grid.labels[axis] if grid.labels else []
        values = np.array(labels, dtype=object) if labels else np.array(grid.coordinates[axis])
        calendar = grid.calendars[axis] if grid.calendars else ""
        texts = {"units": grid.units[axis], "calendar": calendar}
        attributes = {key: text for key, text in texts.items() if text}
        while name in dims or _is_another(dataset.get(name), values, attributes):
            name = f"{output}_{name}"
        dataset[name] = ([name], values, attributes)
        dims.append(name)
    return dims


def _is_another(present: Variable | None, values: np.ndarray, attributes: dict[str, str]) -> bool:
    if present is None:
        return False
    return present[1].tolist() != values.tolist() or present[2] != attributes


def _netcdf_name(name: str) -> str:
    """In netCDF, a slash starts a group, and a name cannot start with a sign such as %."""
    initial = name[:1]
    allowed = initial.isalnum() or initial == "_" or not initial.isascii()
    return (name if allowed else f"_{name}").replace("/", "∕").rstrip()
