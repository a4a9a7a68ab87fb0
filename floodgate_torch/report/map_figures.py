"""Maps of the leading input, of the largest indices, and of their intervals' widths."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.report import sentences, tables
from floodgate_torch.report.figures import COLOURS, WIDE, band, side_legend, tidy, title_of
from floodgate_torch.report.lettering import families, label
from floodgate_torch.results.arrays import Arrays, Quantity, maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.runs.outputs import Grid, cell_edges

_NO_INDEX, _OTHER, _MOST_LEADERS, _MOST_STEPS = "0.88", "0.35", 6, 2000


def plot_map(result: ResultRecord, output: str | None, top: int, managed: bool = False) -> Figure:
    arrays, own = _chosen(result, output)
    name = own.name
    order = np.argsort(-np.nan_to_num(own.overall[0, 0]), kind="stable")
    values, targets = own.intervals[:, 0, order], [arrays.targets[at] for at in order]
    plane, place = _plane(own.grid)
    values, top = values[(..., *place)], min(max(top, 1), len(targets))
    index, size = (
        tables.INDEX_NAMES[arrays.indices[0]],
        WIDE if len(plane) < 2 else (7.0, 3.1 + 1.85 * top),
    )
    figure = Figure(figsize=size, layout="constrained")
    if managed:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    fixed = (
        f", {dim} {along[at]:.6g}"
        for dim, along, at in zip(own.grid.dims, own.grid.coordinates, place, strict=True)
        if isinstance(at, int)
    )
    subject = name + "".join(fixed)
    if len(plane) < 2:
        _along_one_axis(ax := figure.subplots(), own.grid, plane[0], values, targets)
        ax.set_ylabel(index.capitalize())
        title_of(ax, result, subject)
        return figure
    upper, lower = np.ravel(figure.subfigures(2, height_ratios=[3.1, 1.85 * top]))  # type: ignore[arg-type]
    _leaders(ax := upper.subplots(), own.grid, plane, values, targets)
    note = f"{sentences.headline(result)}. Each holds for its own cell, not for all at once."
    ax.set_title(
        f"{label(subject)}: the leading input", loc="left", fontsize=10, family=families(subject)
    )
    axes = lower.subplots(top, 2, sharex=True, sharey=True, squeeze=False)
    columns = (
        (values[0], "Blues", index),
        (values[2] - values[1], "Oranges", "width of its interval"),
    )
    for column, (shown, colours, what) in zip(axes.T, columns, strict=True):
        most = max(1e-9, np.nan_to_num(shown[:top]).max())
        for ax, cells, target in zip(column, shown, targets, strict=False):
            mesh = _mesh(ax, own.grid, plane, cells, cmap=colours, vmin=0, vmax=most)
            ax.set_title(
                f"{label(target)}: {what}", loc="left", fontsize=9, family=families(target)
            )
            ax.label_outer()
        lower.colorbar(mesh, ax=column, location="bottom", aspect=30, pad=0.02).ax.tick_params(
            labelsize=8
        )
    figure.supxlabel(note.replace(". Each", ".\nEach") + " Grey cells have no index.", fontsize=8)
    return figure


def _chosen(result: ResultRecord, output: str | None) -> tuple[Arrays, Quantity]:
    if not (names := maps(result)):
        raise FloodgateError("This result has no map. For a series, use plot_outputs.")
    name, arrays = names[positions([output], names, "map")[0] if output else 0], Arrays(result)
    return arrays, next(each for each in arrays.gridded() if each.name == name)


def summary_maps(result: ResultRecord) -> Figure:
    """The estimates of the first map's mean and standard deviation."""
    own, figure = _chosen(result, None)[1], Figure(figsize=(7.0, 2.8), layout="constrained")
    plane, place = _plane(own.grid)
    panels = zip(
        figure.subplots(1, 2), own.summaries[0], ("mean", "standard deviation"), strict=False
    )
    for ax, values, what in panels:
        ax.set_title(
            f"{label(own.name)}: {what}", loc="left", fontsize=9, family=families(own.name)
        )
        if len(plane) < 2:
            ax.plot(own.grid.coordinates[plane[0]], values[*place], color=COLOURS[0], linewidth=1)
            ax.xaxis.label.set(**_axis_label(own.grid, plane[0]))
        else:
            mesh = _mesh(ax, own.grid, plane, values[*place], cmap="viridis")
            figure.colorbar(mesh, location="bottom", aspect=30).ax.tick_params(labelsize=8)
    return figure


def _plane(grid: Grid) -> tuple[list[int], list[slice | int]]:
    """The last two dimensions that have a length, and the middle of any others."""
    plane = [at for at, length in enumerate(grid.shape) if length > 1][-2:]
    return plane, [slice(None) if at in plane else n // 2 for at, n in enumerate(grid.shape)]


def _axis_label(grid: Grid, at: int) -> dict[str, Any]:
    text = grid.dims[at] + (f" ({grid.units[at].replace('_', ' ')})" if grid.units[at] else "")
    return {"text": label(text), "family": families(text), "size": 8}


def _mesh(ax: Axes, grid: Grid, plane: list[int], values: Array, **style: Any) -> Any:
    """A longitude or an x lies along the page, wherever the file has it."""
    turned = grid.dims[plane[0]].lower() in ("x", "lon", "longitude")
    (down, along), values = (plane[::-1], values.swapaxes(0, 1)) if turned else (plane, values)
    rows, columns = (np.argsort(grid.coordinates[at]) for at in (down, along))
    x, y = (cell_edges(np.sort(grid.coordinates[at])) for at in (along, down))
    ax.xaxis.label.set(**_axis_label(grid, along))
    ax.yaxis.label.set(**_axis_label(grid, down))
    ax.set_facecolor(_NO_INDEX)
    ax.tick_params(labelsize=8)
    return ax.pcolorfast(x, y, values[rows][:, columns], **style)


def _leaders(ax: Axes, grid: Grid, plane: list[int], values: Array, targets: list[str]) -> None:
    """Pale where the leader's interval overlaps another's."""
    estimate, lower, upper = np.nan_to_num(values, nan=-1)
    leader, known = estimate.argmax(axis=0), estimate.max(axis=0) >= 0
    leads = np.arange(len(targets))[:, None, None] == leader
    clear = (lower * leads).sum(axis=0) > np.where(leads, -1, upper).max(axis=0)
    counts = np.bincount(leader[known], minlength=len(targets))
    named = sorted(at for at in np.argsort(-counts)[:_MOST_LEADERS] if counts[at])
    palette = np.tile(to_rgba(_OTHER), (len(targets), 1))
    palette[named] = np.reshape([to_rgba(each) for each in COLOURS[: len(named)]], (-1, 4))
    colours = np.where(clear[..., None], palette[leader], 0.35 * palette[leader] + 0.65)
    _mesh(ax, grid, plane, np.where(known[..., None], colours, to_rgba(_NO_INDEX)))
    handles = [Patch(color=palette[at], label=label(targets[at])) for at in named]
    handles += [Patch(color=_OTHER, label="another")] * bool(np.count_nonzero(counts) > len(named))
    handles.append(
        Patch(
            color=0.35 * palette[named[0] if named else 0] + 0.65, label="pale: too close to call"
        )
    )
    font = {"family": families(*targets), "size": 9}
    ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, prop=font)


def _along_one_axis(ax: Axes, grid: Grid, at: int, values: Array, targets: list[str]) -> None:
    steps = np.argsort(grid.coordinates[at])[:: -(-grid.shape[at] // _MOST_STEPS)]
    _, lower, upper = values[..., steps]
    for number, target in enumerate(targets[:_MOST_LEADERS]):
        band(ax, np.take(grid.coordinates[at], steps), lower[number], upper[number], number, target)
    ax.xaxis.label.set(**_axis_label(grid, at) | {"size": 10})
    side_legend(ax, targets)
    tidy(ax)
