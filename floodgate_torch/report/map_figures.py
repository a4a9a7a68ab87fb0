"""Draw maps: of the leading input, of the largest indices and their widths, and of the means."""

from collections.abc import Sequence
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
from floodgate_torch.report.canvas import (
    COLOURS,
    LINE,
    Bands,
    add_footer,
    literal,
    name_axis,
    name_figure,
    name_width,
    new_figure,
    set_title,
    small_font,
)
from floodgate_torch.report.caveats import IF_SMOOTH
from floodgate_torch.report.scenes import figure_title, footer_of, index_axis
from floodgate_torch.report.wording import confidence, label_of, label_with_unit, stride
from floodgate_torch.results.arrays import Arrays, Quantity, maps
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.runs.outputs import Grid, cell_edges

#: The inputs that lead in most cells get these colours, which differ in lightness too. The panels
#: below use none of their hues, so that no colour has two meanings.
_LEADER_COLOURS = ("#1f5fa0", "#f3d36b", "#d9772b", "#5c3317", "#8fd0f0")
_OTHER_COLOUR = "black"
#: An input that leads only by the smooth intervals gets its colour at this strength.
_PALE = 0.35
#: A cell with no index is hatched, so that in grey it does not look like a value.
_NO_INDEX: dict[str, Any] = {"hatch": "//////", "edgecolor": "0.6"}
#: A map with one long dimension is drawn as bands, within these limits.
_MOST_BANDS = 5
_MOST_STEPS = 2000


class _Plane:
    """The part of a grid that is drawn: its last two long dimensions, at the middle of any others.

    A grid with one long dimension gives a line.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.dims = [dim for dim, length in enumerate(grid.shape) if length > 1][-2:]
        self.is_line = len(self.dims) < 2
        self.fixed = {
            dim: length // 2 for dim, length in enumerate(grid.shape) if dim not in self.dims
        }

    def cut(self, values: Array) -> Array:
        """Select the plane from values whose last axes are those of the grid."""
        return values[
            ..., *(self.fixed.get(dim, slice(None)) for dim in range(len(self.grid.shape)))
        ]

    def place_in_words(self) -> str:
        return "".join(
            f", {self.grid.dims[dim]} {self.grid.position_text(dim, step)}"
            for dim, step in self.fixed.items()
        )

    def axis_name(self, dim: int) -> str:
        unit = self.grid.units[dim].replace("_", " ")
        unit = unit.replace("degrees north", "°N").replace("degrees east", "°E")
        return self.grid.dims[dim] + (f" ({unit})" if unit else "")

    def draw(self, ax: Axes, values: Array, **style: Any) -> Any:
        """Colour the cells by a number or a colour each, and return the image."""
        up, across = self.dims
        # A longitude or an x lies across the page, wherever the file has it.
        if self.grid.dims[up].lower() in ("x", "lon", "longitude"):
            across, up = self.dims
            values = values.swapaxes(0, 1)
        x = self.grid.coordinates[across]
        y = self.grid.coordinates[up]
        name_axis(ax.xaxis, self.axis_name(across), width=16, lines=2, size="small")
        name_axis(ax.yaxis, self.axis_name(up), width=16, lines=2, size="small")
        ax.patch.set(**_NO_INDEX)
        ax.locator_params(nbins=4)
        in_order = values[np.argsort(y)][:, np.argsort(x)]
        return ax.pcolorfast(cell_edges(np.sort(x)), cell_edges(np.sort(y)), in_order, **style)


def plot_map(result: ResultRecord, output: str | None, top: int) -> Figure:
    """Draw the leading input of each cell, and the `top` indices with their intervals' widths."""
    arrays = Arrays(result)
    quantity = _chosen_map(arrays, output)
    plane = _Plane(quantity.grid)
    order = np.argsort(-np.nan_to_num(quantity.overall[0, 0]), kind="stable")
    targets = [label_of(result, arrays.targets[place]) for place in order]
    # These are (`ENDS`, targets, *plane), for the first kind of index.
    ends = plane.cut(quantity.intervals[:, 0, order])
    title = figure_title(result, label_of(result, quantity.name) + plane.place_in_words())
    index = index_axis(arrays.indices[0])
    if plane.is_line:
        (dim,) = plane.dims
        x = np.array(plane.grid.coordinates[dim])
        steps = np.argsort(x)[:: stride(len(x), _MOST_STEPS)]
        bands = [(name, ends[:, row, steps]) for row, name in enumerate(targets[:_MOST_BANDS])]
        return Bands(
            footer_of(result), x[steps].tolist(), bands, title, plane.axis_name(dim), index
        ).in_panels()

    shown = targets[: max(top, 1)]
    heights = [2.6, 0.85 + 0.9 * len(shown)]
    figure = new_figure(sum(heights))
    halves: Any = figure.subfigures(2, height_ratios=heights)
    ax = halves[0].subplots()
    _draw_leaders(ax, plane, ends, targets, result.allows_for_unseen)
    set_title(ax, f"{title}: the leading input", LINE - 4)

    estimate, lower, upper, smooth_lower, smooth_upper = ends[:, : len(shown)]
    columns = [
        (index, "RdPu", estimate),
        (f"Width of {confidence(result)}\ninterval", "Greens", upper - lower),
    ]
    if result.allows_for_unseen:
        columns.append(("Width if\nsmooth", "Greens", smooth_upper - smooth_lower))
    _draw_panels(halves[1], plane, shown, columns)
    figure.supxlabel(_what_holds(result), size="small")
    return add_footer(figure, footer_of(result))


def summary_maps(result: ResultRecord) -> Figure:
    """Draw the estimates of the first map's mean and standard deviation."""
    quantity = _chosen_map(Arrays(result), None)
    plane = _Plane(quantity.grid)
    figure = new_figure(2.1)
    names = "Mean", "Standard deviation"
    estimates = plane.cut(quantity.summaries[0, :2])
    for ax, values, name in zip(figure.subplots(1, 2), estimates, names, strict=True):
        if plane.is_line:
            (dim,) = plane.dims
            ax.plot(plane.grid.coordinates[dim], values, color=COLOURS[0], linewidth=1)
            name_axis(ax.xaxis, plane.axis_name(dim), width=22, lines=2)
            ax.set_title(name, size="small")
        else:
            _colour_bar(figure, plane.draw(ax, values, cmap="viridis"), ax, name)
    name_figure(figure, label_with_unit(result, quantity.name))
    return add_footer(figure, footer_of(result))


def _chosen_map(arrays: Arrays, output: str | None) -> Quantity:
    names = maps(arrays.result)
    if not names:
        raise FloodgateError("This result has no map. For a series, use plot_outputs.")
    name = names[name_positions([output], names, "map")[0] if output else 0]
    return next(quantity for quantity in arrays.gridded() if quantity.name == name)


def _draw_panels(
    figure: Any, plane: _Plane, targets: Sequence[str], columns: list[tuple[str, str, Array]]
) -> None:
    """Draw a row for each target. A column is a name, a colour map, and values by target."""
    panels = figure.subplots(len(targets), len(columns), sharex=True, sharey=True, squeeze=False)
    for column, (name, colour_map, values) in zip(panels.T, columns, strict=True):
        largest = max(1e-3, np.nan_to_num(values).max())
        for ax, cells, target in zip(column, values, targets, strict=True):
            image = plane.draw(ax, cells, cmap=colour_map, vmin=0, vmax=largest)
            set_title(ax, target, width=48 // len(columns), lines=1, size="small", pad=3)
            ax.label_outer()
        _colour_bar(figure, image, column, name)


def _colour_bar(figure: Figure, image: Any, axes: Any, name: str) -> None:
    bar = figure.colorbar(image, ax=axes, location="bottom", pad=0.02, ticks=MaxNLocator(2))
    bar.set_label(name, size="small")


def _what_holds(result: ResultRecord) -> str:
    if result.allows_for_unseen:
        return f"Each interval holds for its own cell, and the smooth one\nonly {IF_SMOOTH}."
    proviso = "" if result.method == "plugin" else f",\n{IF_SMOOTH}"
    return f"Each interval holds for its own cell{proviso}."


def _draw_leaders(
    ax: Axes, plane: _Plane, ends: Array, targets: list[str], has_smooth: bool
) -> None:
    """Colour each cell by its largest index.

    A cell is pale if only the leader's smooth interval lies above all others, and white if neither.
    """
    estimate, lower, upper, smooth_lower, smooth_upper = np.nan_to_num(ends, nan=-1)
    leader = estimate.argmax(axis=0)
    has_index = estimate.max(axis=0) >= 0
    leads = np.arange(len(targets))[:, None, None] == leader

    def is_clear(lower: Array, upper: Array) -> np.ndarray:
        return (lower * leads).sum(axis=0) > np.where(leads, -1, upper).max(axis=0)

    strength = np.where(is_clear(lower, upper), 1, _PALE * is_clear(smooth_lower, smooth_upper))
    cells_led = np.bincount(leader[has_index], minlength=len(targets))
    most_often = np.argsort(-cells_led)[: len(_LEADER_COLOURS)]
    named = sorted(place for place in most_often if cells_led[place])
    colours = dict(zip(named, _LEADER_COLOURS, strict=False))
    palette = np.array(
        [to_rgba(colours.get(place, _OTHER_COLOUR)) for place in range(len(targets))]
    )
    shades = 1 - strength[..., None] * (1 - palette[leader])
    plane.draw(ax, np.where(has_index[..., None], shades, 0.0))

    def swatch(place: int, strength: float, label: str) -> Patch:
        return Patch(color=tuple(1 - strength * (1 - palette[place])), label=label)

    # An input that only leads by the smooth intervals is as pale in the key as on the map.
    key = [
        swatch(place, max(_PALE, strength[leader == place].max()), literal(targets[place], 20, 1))
        for place in named
    ]
    if np.count_nonzero(cells_led) > len(named):
        key.append(Patch(color=_OTHER_COLOUR, label="another"))
    if has_smooth and named:
        key.append(swatch(named[0], _PALE, "pale: only if smooth"))
    key.append(Patch(facecolor="white", edgecolor="0.4", label="too close to call"))
    if not has_index.all():
        key.append(Patch(facecolor="white", label="no index", **_NO_INDEX))
    ax.figure.legend(
        handles=key,
        loc="outside lower center",
        ncols=2 if name_width(targets) > 14 else 3,
        frameon=False,
        prop=small_font(targets),
        columnspacing=1,
        handlelength=1.2,
    )
