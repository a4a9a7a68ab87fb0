"""Draw the pictures of ideas.md into the current folder, from studies of a toy river."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import floodgate_torch as fg
from floodgate_torch.report.canvas import COLOURS

NAMES = ("rain", "wetness", "snowmelt", "wind")
BLUE, ORANGE, GREEN = COLOURS[:3]
#: The river rises by so many metres with the most rain on the wettest soil, and with the most melt.
RAIN_RISE = 4.0
MELT_RISE = 1.0
STUDY_RUNS = 100
#: With so many runs, what a surrogate gets wrong is not hidden by the scatter of the sample.
CHECKING_RUNS = 2000


def river_level(x: np.ndarray) -> np.ndarray:
    """Give the level in metres. Rain raises it only on wet soil, and wind does nothing."""
    rain, wetness, snowmelt, _ = x.T
    return 1 + RAIN_RISE * rain**2 * wetness**2 + MELT_RISE * snowmelt


def true_total_indices() -> np.ndarray:
    """Give the closed form for inputs that are uniform from 0 to 1."""
    # The square of such an input has the mean 1/3 and the mean square 1/5.
    of_rain = RAIN_RISE**2 * (1 / 5 - 1 / 9) / 5
    of_melt = MELT_RISE**2 / 12
    variance = RAIN_RISE**2 * (1 / 25 - 1 / 81) + of_melt
    return np.array([of_rain, of_rain, of_melt, 0]) / variance


def river_runs(count: int, seed: int, wetness: tuple[float, float] = (0, 1)) -> fg.Runs:
    ranges = dict.fromkeys(NAMES, (0, 1)) | {"wetness": wetness}
    inputs = fg.Inputs.from_dict(
        {
            name: {"dist": "uniform", "low": low, "high": high}
            for name, (low, high) in ranges.items()
        }
    )
    x = inputs.sample(count, seed=seed)
    return fg.Runs.from_arrays(x, river_level(x), inputs, outputs=["level"])


def panels(count: int, height: float, share_y: bool = True) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7.5, height), layout="constrained")
    axes = list(figure.subplots(1, count, sharey=share_y, squeeze=False)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_intervals(ax: Axes, result: fg.Result, title: str) -> None:
    """Draw each input's total index as a bar from its lower to its upper end."""
    for interval in (row for row in result.intervals if row.index == "total"):
        ends = [interval.lower, interval.upper]
        ax.plot(ends, [interval.input] * 2, color=BLUE, linewidth=6, solid_capstyle="butt")
        ax.plot(ends, [interval.input] * 2, "|", color=BLUE, markersize=6)
    ax.set(xlim=(-0.03, 1), ylim=(len(NAMES) - 0.5, -0.5), xlabel="total index")
    ax.set_title(title, fontsize="medium")


def runs_figure(runs: fg.Runs) -> Figure:
    figure, axes = panels(len(NAMES), 2.2)
    x, y = runs.read()
    for ax, name, values in zip(axes, NAMES, x.T, strict=True):
        ax.plot(values, y, ".", color=BLUE, markersize=4)
        ax.set(xlabel=name, xticks=[0, 0.5, 1])
    axes[0].set_ylabel("river level (m)")
    return figure


def interaction_figure() -> Figure:
    figure, axes = panels(2, 2.6)
    steps = np.linspace(0, 1, 50)
    soils = [("wet soil", 0.9, BLUE, "-"), ("dry soil", 0.2, ORANGE, "--")]
    titles = {"rain": "Rain interacts with wetness", "snowmelt": "Snowmelt does not"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        for label, wetness, colour, dashes in soils:
            x = np.tile([0.6, wetness, 0.5, 0.5], (len(steps), 1))
            x[:, NAMES.index(name)] = steps
            ax.plot(steps, river_level(x), dashes, color=colour, label=label)
        ax.set_xlabel(name)
        ax.set_title(title, fontsize="medium")
    axes[0].set_ylabel("river level (m)")
    axes[0].legend(frameon=False)
    return figure


def distributions_figure(result: fg.Result) -> Figure:
    figure, (any_soil, dry_soil) = panels(2, 2.2)
    draw_intervals(any_soil, result, "Wetness anywhere from 0 to 1")
    in_drought = fg.study(river_runs(STUDY_RUNS, 1, (0.2, 0.3)), index="total", progress=False)
    draw_intervals(dry_soil, in_drought, "A dry summer: wetness from 0.2 to 0.3")
    return figure


def surrogate_figure(runs: fg.Runs, result: fg.Result) -> Figure:
    """Judge a straight line and the study's own surrogate, on runs that neither has seen."""
    x, y = runs.read()
    coefficients = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), y[:, 0])[0]

    def straight_line(x: np.ndarray) -> np.ndarray:
        return coefficients[0] + np.asarray(x) @ coefficients[1:]

    unseen = river_runs(CHECKING_RUNS, seed=2)
    analyses = {
        "A poor surrogate,\ntaken at its word": (straight_line, "plugin"),
        "The same surrogate,\nwith floodgate": (straight_line, "anchored"),
        "A good surrogate,\nwith floodgate": (result.surrogate, "anchored"),
    }
    above_the_bars = np.arange(len(NAMES)) - 0.25
    figure, axes = panels(len(analyses), 2.7)
    for ax, (title, (surrogate, method)) in zip(axes, analyses.items(), strict=True):
        draw_intervals(ax, fg.analyze(surrogate, unseen, method=method, progress=False), title)
        ax.plot(true_total_indices(), above_the_bars, "v", color=ORANGE)
    handles = [axes[0].lines[0], axes[0].lines[-1]]
    labels = ["95% interval", "the simulator's true index"]
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def blind_spot_figure(runs: fg.Runs, result: fg.Result) -> Figure:
    """Show a second river, which rises by a standard deviation in a wind that no run had."""
    figure, (of_runs, of_index) = panels(2, 3.1, share_y=False)
    x, y = runs.read()
    wind = x[:, NAMES.index("wind")]
    of_runs.plot(wind, y, ".", color=BLUE, markersize=5)
    of_runs.axvspan(wind.max(), 1, color=ORANGE, alpha=0.5, linewidth=0)
    of_runs.set(xlim=(0, 1), xlabel="wind", ylabel="river level (m)")
    of_runs.set_title("No run fell in the shaded strip", fontsize="medium")

    (interval,) = (row for row in result.intervals if (row.input, row.index) == ("wind", "total"))
    ends = {
        "default\ninterval": ([interval.lower, interval.upper], 1.5),
        "smooth\ninterval": ([interval.smooth_lower, interval.smooth_upper], 8),
    }
    for label, (span, thickness) in ends.items():
        line = {"linewidth": thickness, "solid_capstyle": "butt", "markeredgewidth": 3}
        of_index.plot(span, [label] * 2, "|-", color=BLUE, markersize=8, **line)
    strip = 1 - wind.max()
    added_variance = strip * (1 - strip)
    of_index.axvline(0, color=GREEN, linestyle=":", label="true index if wind does nothing")
    of_index.axvline(
        added_variance / (1 + added_variance),
        color=ORANGE,
        linestyle="--",
        label="true index if a gale in the strip raises the river",
    )
    of_index.set(ylim=(1.6, -0.6), xlabel="total index of wind")
    of_index.locator_params(axis="x", nbins=4)
    of_index.set_title("The runs fit both rivers", fontsize="medium")
    figure.legend(loc="outside lower right", frameon=False)
    return figure


def main() -> None:
    runs = river_runs(STUDY_RUNS, seed=0)
    result = fg.study(runs, index="both", progress=False)
    figures = {
        "runs": runs_figure(runs),
        "indices": result.plot().figure,
        "interaction": interaction_figure(),
        "distributions": distributions_figure(result),
        "surrogate": surrogate_figure(runs, result),
        "blind-spot": blind_spot_figure(runs, result),
    }
    for name, figure in figures.items():
        figure.savefig(f"ideas-{name}.png", dpi=150)


if __name__ == "__main__":
    main()
