"""Maps of the leading input, of the largest indices, and of their intervals' widths."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.report import phrases
from floodgate_torch.report.captions import caption, label_of
from floodgate_torch.report.caveats import IF_SMOOTH
from floodgate_torch.report.figures import index_axis, title_of
from floodgate_torch.report.footers import add_footer, band_key
from floodgate_torch.report.layout import COLOURS, LINE, Band, Bands, new_figure, set_title, text
from floodgate_torch.report.lettering import families, label
from floodgate_torch.results.arrays import Arrays, Quantity, maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.runs.outputs import Grid, cell_edges

#: They differ in lightness too.
_LEADERS = ("#1f5fa0", "#f3d36b", "#d9772b", "#4b1d4f", "#7fc4a0")
_OTHER, _MOST_LEADERS, _MOST_STEPS = "black", len(_LEADERS), 2000
#: The strength of the colour of an input that leads only by the smooth intervals.
_PALE = 0.35


def plot_map(result: ResultRecord, output: str | None, top: int, managed: bool = False) -> Figure:
    arrays, own = _chosen(result, output)
    order = np.argsort(-np.nan_to_num(own.overall[0, 0]), kind="stable")
    targets = [label_of(result, arrays.targets[at]) for at in order]
    plane, place = _plane(own.grid)
    values, top = own.intervals[:, 0, order][(..., *place)], min(max(top, 1), len(targets))
    fixed = (
        f", {own.grid.dims[dim]} {own.grid.position_text(dim, at)}"
        for dim, at in enumerate(place)
        if isinstance(at, int)
    )
    subject = title_of(result, label_of(result, own.name) + "".join(fixed))
    if len(plane) < 2:
        steps = np.argsort(x := own.grid.coordinates[plane[0]])[:: -(-len(x) // _MOST_STEPS)]
        bands = [Band(n, *values[:, j, steps]) for j, n in enumerate(targets[:_MOST_LEADERS])]
        axes = _axis_name(own.grid, plane[0]), index_axis(arrays.indices[0])
        figure = Bands(np.take(x, steps).tolist(), bands, subject, *axes).in_panels(managed)
        return add_footer(figure, result, band_key(result))
    heights = [2.6, 0.85 + 0.9 * top]
    figure = new_figure(sum(heights), managed)
    upper, lower = np.ravel(figure.subfigures(2, height_ratios=heights))  # type: ignore[arg-type]
    _leaders(ax := upper.subplots(), own.grid, plane, values, targets, result.allows_for_unseen)
    set_title(ax, f"{subject}: the leading input", LINE - 4)
    columns = [
        (values[0], "Blues", index_axis(arrays.indices[0])),
        (values[2] - values[1], "Oranges", f"Width of {phrases.confidence(result)}\ninterval"),
    ]
    if result.allows_for_unseen:
        columns.append((values[4] - values[3], "Oranges", "Width if\nsmooth"))
    panels = lower.subplots(top, len(columns), sharex=True, sharey=True, squeeze=False)
    for column, (shown, colours, what) in zip(panels.T, columns, strict=True):
        most = max(1e-3, np.nan_to_num(shown[:top]).max())
        for ax, cells, target in zip(column, shown, targets, strict=False):
            mesh = _mesh(ax, own.grid, plane, cells, cmap=colours, vmin=0, vmax=most)
            ax.set_title(**text(target, 48 // len(columns), 1), loc="left", size="small", pad=3)
            ax.label_outer()
        _colour_bar(lower, mesh, column, what)
    figure.supxlabel(_what_holds(result), size="small")
    return add_footer(figure, result)


def _what_holds(result: ResultRecord) -> str:
    if result.allows_for_unseen:
        return f"Each interval holds for its own cell, and the smooth one\nonly {IF_SMOOTH}."
    proviso = "" if result.method == "plugin" else f",\n{IF_SMOOTH}"
    return f"Each interval holds for its own cell{proviso}."


def _colour_bar(figure: Any, mesh: Any, axes: Any, words: str) -> None:
    bar = figure.colorbar(mesh, ax=axes, location="bottom", pad=0.02, ticks=MaxNLocator(2))
    bar.set_label(words, size="small")


def _chosen(result: ResultRecord, output: str | None) -> tuple[Arrays, Quantity]:
    if not (names := maps(result)):
        raise FloodgateError("This result has no map. For a series, use plot_outputs.")
    name, arrays = names[name_positions([output], names, "map")[0] if output else 0], Arrays(result)
    return arrays, next(each for each in arrays.gridded() if each.name == name)


def summary_maps(result: ResultRecord) -> Figure:
    """The estimates of the first map's mean and standard deviation."""
    own, figure = _chosen(result, None)[1], new_figure(2.1)
    plane, place = _plane(own.grid)
    names = "Mean", "Standard deviation"
    for ax, values, what in zip(figure.subplots(1, 2), own.summaries[0], names, strict=False):
        if len(plane) < 2:
            ax.plot(own.grid.coordinates[plane[0]], values[*place], color=COLOURS[0], linewidth=1)
            ax.xaxis.set_label_text(**text(_axis_name(own.grid, plane[0]), 22))
            ax.set_title(what, size="small")
        else:
            _colour_bar(
                figure, _mesh(ax, own.grid, plane, values[*place], cmap="viridis"), ax, what
            )
    words = caption(result, own.name)
    figure.suptitle(label(words, LINE, 2), family=families(words), size="medium")
    return add_footer(figure, result)


def _plane(grid: Grid) -> tuple[list[int], list[slice | int]]:
    """The last two dimensions that have a length, and the middle of any others."""
    plane = [at for at, length in enumerate(grid.shape) if length > 1][-2:]
    return plane, [slice(None) if at in plane else n // 2 for at, n in enumerate(grid.shape)]


def _axis_name(grid: Grid, at: int) -> str:
    unit = grid.units[at].replace("_", " ").replace("degrees north", "°N")
    return grid.dims[at] + (f" ({unit.replace('degrees east', '°E')})" if unit else "")


def _mesh(ax: Axes, grid: Grid, plane: list[int], values: Array, **style: Any) -> Any:
    """A longitude or an x lies along the page, wherever the file has it."""
    turned = grid.dims[plane[0]].lower() in ("x", "lon", "longitude")
    (down, along), values = (plane[::-1], values.swapaxes(0, 1)) if turned else (plane, values)
    rows, columns = (np.argsort(grid.coordinates[at]) for at in (down, along))
    x, y = (cell_edges(np.sort(grid.coordinates[at])) for at in (along, down))
    for axis, at in ((ax.xaxis, along), (ax.yaxis, down)):
        axis.set_label_text(**text(_axis_name(grid, at), 16), size="small")
    # Hatched, so that in grey a cell with no index looks like no value.
    ax.patch.set(hatch="//////", edgecolor="0.6")
    ax.locator_params(nbins=4)
    return ax.pcolorfast(x, y, values[rows][:, columns], **style)


def _leaders(
    ax: Axes, grid: Grid, plane: list[int], values: Array, targets: list[str], has_two: bool
) -> None:
    """White where the leader's interval overlaps another's; pale if its smooth one does not."""
    estimate, *ends = np.nan_to_num(values, nan=-1)
    leader, known = estimate.argmax(axis=0), estimate.max(axis=0) >= 0
    leads = np.arange(len(targets))[:, None, None] == leader
    clear, clear_if_smooth = (
        (lower * leads).sum(axis=0) > np.where(leads, -1, upper).max(axis=0)
        for lower, upper in (ends[:2], ends[2:])
    )
    counts = np.bincount(leader[known], minlength=len(targets))
    named = sorted(at for at in np.argsort(-counts)[:_MOST_LEADERS] if counts[at])
    palette = np.tile(to_rgba(_OTHER), (len(targets), 1))
    palette[named] = np.reshape([to_rgba(each) for each in _LEADERS[: len(named)]], (-1, 4))
    strength = np.select([clear, clear_if_smooth], [1, _PALE], 0)
    colours = 1 - strength[..., None] * (1 - palette[leader])
    _mesh(ax, grid, plane, np.where(known[..., None], colours, 0.0))
    handles = [Patch(color=palette[at], label=label(targets[at], 20)) for at in named]
    handles += [Patch(color=_OTHER, label="another")] * bool(np.count_nonzero(counts) > len(named))
    if has_two:
        handles.append(Patch(color=str(1 - _PALE), label="pale: only if smooth"))
    handles.append(Patch(facecolor="white", edgecolor="0.4", label="too close to call"))
    if not known.all():
        handles.append(Patch(facecolor="white", edgecolor="0.6", hatch="//////", label="no index"))
    font, long = {"family": families(*targets), "size": "small"}, max(map(len, targets)) > 14
    style: Any = {"frameon": False, "prop": font, "columnspacing": 1, "handlelength": 1.2}
    ax.figure.legend(handles=handles, loc="outside lower center", ncols=3 - long, **style)
