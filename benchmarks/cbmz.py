"""The pretrained surrogate of CBM-Z on fresh runs, checked by pick-freeze on the simulator."""

import pandas as pd
from matplotlib.figure import Figure

import floodgate_torch as fg
from benchmarks.harness import HERE, Bench, remembered
from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.canvas import COLOURS, MARKERS, tidy
from floodgate_torch.simulators.cbmz import reactions

OZONE = "O3_final"
CHECKPOINT = HERE.parent / "models" / "cbmz-pretrained.ckpt"
SIZES = (10_000, 2000, 500)
#: Pick-freeze checks these inputs, which matter most, with so many base points.
CHECKED = ("O3", "COS_SZA", "OLEI", "T")
BASE_POINTS = 2048


@remembered
def _simulated(count: int) -> tuple[Array, Array]:
    simulator = fg.simulator("cbmz")
    x = simulator.inputs.sample(count)
    return x, simulator(x)


def ozone_runs(count: int, first: int | None = None) -> fg.Runs:
    """Give so many independent runs, or the first of them. The checkpoint saw none of them."""
    x, y = _simulated(count)
    return fg.Runs.from_arrays(x[:first], y[:first], fg.simulator("cbmz").inputs, outputs=[OZONE])


def intervals(runs: int, of_runs: int) -> pd.DataFrame:
    """Give each input's default, smooth and classic interval."""
    surrogate = fg.load_surrogate(CHECKPOINT)
    data = ozone_runs(of_runs, runs)
    result = fg.analyze(surrogate, data)
    default = result.to_frame()
    frames = {
        "default": default,
        "smooth": default.assign(lower=default["smooth_lower"], upper=default["smooth_upper"]),
        "classic": fg.analyze(surrogate, data, method="classic").to_frame(),
    }
    ends = [
        frame[["input", "lower", "upper"]].assign(interval=key) for key, frame in frames.items()
    ]
    return pd.concat(ends).assign(surrogate_error=result.surrogate_error[OZONE])


@remembered
def on_the_simulator(base_points: int) -> pd.DataFrame:
    result = fg.pick_freeze(fg.simulator("cbmz"), rows=base_points, targets=CHECKED)
    return result.to_frame()[["input", "lower", "upper"]].assign(interval="pick-freeze")


def inert_species() -> list[str]:
    """List the species that are never reactants, and so have an index of 0."""
    reacting = {name for reaction in reactions() for name in reaction.reactants}
    species = fg.simulator("cbmz").inputs.names[:-4]
    return [name for name in species if name not in reacting]


def checks_table(ends: pd.DataFrame) -> pd.DataFrame:
    """Set the kinds of interval side by side, for the largest inputs and for the inert species."""
    inert = ends[ends["input"].isin(inert_species())]
    highest = inert.groupby("interval", sort=False)[["lower", "upper"]].max().reset_index()
    highest["input"] = f"the highest ends of {inert['input'].nunique()} inert species"
    rows = pd.concat([ends[ends["input"].isin(CHECKED)], highest])
    rows["text"] = rows["lower"].map("{:.5f}".format) + rows["upper"].map(" to {:.5f}".format)
    table = rows.pivot(index="input", columns="interval", values="text")
    return table.loc[[*CHECKED, highest["input"][0]], ends["interval"].unique()].reset_index()


def convergence_figure(rows: pd.DataFrame, names: list[str]) -> Figure:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    for ax, name in zip(figure.subplots(3, 4, sharex=True).flat, names, strict=True):
        curves = rows[rows["input"] == name].groupby("interval", sort=False)
        for position, (interval, curve) in enumerate(curves):
            style = {"color": COLOURS[position], "marker": MARKERS[position], "ms": 3, "lw": 1}
            ax.plot(curve["runs"], curve["lower"], label=interval, **style)
            ax.plot(curve["runs"], curve["upper"], **style)
        ax.set(xscale="log", title=name)
        tidy(ax)
    figure.supxlabel("Fresh runs")
    figure.supylabel("Ends of the interval for the total index")
    legend = ax.get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
    return figure


def main(bench: Bench) -> None:
    sizes = bench.size(SIZES, (64,))
    rows = bench.run(intervals, [{"runs": runs, "of_runs": sizes[0]} for runs in sizes])
    columns = ["runs", "surrogate_error", "input", "interval", "lower", "upper"]
    bench.publish("cbmz", rows[columns])
    largest = rows[rows["runs"] == sizes[0]]
    check = on_the_simulator(bench.size(BASE_POINTS, 16))
    bench.publish("cbmz_checks", checks_table(pd.concat([largest, check])))
    leading = largest.query("interval == 'smooth'").nlargest(12, "lower")["input"]
    bench.publish_figure("cbmz-bounds", convergence_figure(rows, list(leading)))


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
