"""The CBM-Z study at full size: surrogates, the paper's figure, and checks on the simulator."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import floodgate_torch as fg
from benchmarks.common import CACHE, FIGURES, in_parallel, publish, relative_error
from benchmarks.trials import Pool, Trials, integrand_for
from floodgate_torch.options.config import read_config
from floodgate_torch.report.canvas import COLOURS, MARKERS, tidy
from floodgate_torch.simulators.cbmz import reactions
from floodgate_torch.simulators.simulation import make_runs
from floodgate_torch.surrogates.seen import FRESH

OZONE, BLOCK, K = "O3_final", 128, 4
SIZES = (512, 1280, 5120, 20_480, 80_000)
METHODS = ("anchored", "classic", "panin", "plugin")
#: Name -> the config, and what changes in its model.
FITS = {
    "mlp": ("cbmz", {}),
    "resmlp": ("cbmz", {"architecture": "resmlp", "depth": 2}),
    "stepper": ("cbmz-stepper", {}),
}


def runs_path(config: str) -> Path:
    return CACHE / Path(read_config(config).data).name  # type: ignore[arg-type]


def runs_for(config: str) -> fg.Runs:
    """Only `main` makes the runs, since one process at a time may do that."""
    return fg.Runs.open(runs_path(config))


def fit(name: str) -> fg.Surrogate:
    config, model = FITS[name]
    study = read_config(config)
    sections = {"model": (study.model or {}) | model, "training": study.training}
    out = CACHE / f"cbmz-{name}.ckpt"
    return fg.train(runs_for(config), **sections, split=study.split, out=out, progress=False)


def held_out(surrogate: fg.Surrogate, rows: int) -> fg.Runs:
    runs = runs_for("cbmz")
    x, y = runs.read()
    fresh = np.flatnonzero(surrogate.seen.fold_of(x, np.arange(len(x))) == FRESH)[:rows]  # type: ignore[union-attr]
    return fg.Runs.from_arrays(x[fresh], y[fresh], runs.inputs, outputs=[OZONE], block_size=BLOCK)


def quality(name: str) -> dict[str, Any]:
    surrogate = fit(name)
    x, y = held_out(surrogate, SIZES[-1]).read()
    error = relative_error(surrogate.predict(x)[:, surrogate.outputs.index(OZONE)], y)
    weights = sum(each.numel() for each in surrogate.parameters())
    return {"surrogate": name, "weights": weights, "eps2": error}


def intervals(rows: int) -> pd.DataFrame:
    """`anchored` with the study's margins. The other three are formulas on one more pass."""
    surrogate = fit("mlp")
    runs = held_out(surrogate, rows)
    result = fg.analyze(surrogate, runs, margins="cautious")
    frames = [result.to_frame()[["input", "method", "lower", "upper"]]]
    integrand = integrand_for(surrogate, runs, [(j,) for j in range(len(runs.inputs))], 0)
    whole = Trials(Pool.of(integrand, runs, K).whole(), np.zeros(1))
    for method in METHODS[1:]:
        lower, upper = whole.baseline(method)[:, 0]
        columns = {"input": runs.inputs.names, "method": method, "lower": lower, "upper": upper}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames).assign(runs=rows)


def on_the_simulator(targets: list[str]) -> pd.DataFrame:
    return fg.pick_freeze(fg.simulator("cbmz"), rows=8192, targets=targets).to_frame()


def draw_convergence(table: pd.DataFrame, order: list[str]) -> None:
    figure = Figure(figsize=(15, 14), layout="constrained")
    for ax, name in zip(figure.subplots(9, 9, sharex=True).flat, order, strict=True):
        for number, method in reversed(list(enumerate(METHODS))):
            own = table[(table.input == name) & (table.method == method)]
            style = {"color": COLOURS[number], "marker": MARKERS[number], "ms": 2.5, "lw": 1}
            ax.plot(own.runs, own.lower, label=method, **style)
            ax.plot(own.runs, own.upper, **style)
        ax.set_xscale("log")
        ax.set_title(name, fontsize=10, pad=2)
        ax.tick_params(labelsize=7)
        tidy(ax)
    figure.supxlabel("Held-out runs")
    figure.supylabel("Bounds on the total index")
    legend = ax.get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False, fontsize=12)
    figure.savefig(FIGURES / "cbmz-bounds.png", dpi=90)


def main() -> None:
    cbmz = fg.simulator("cbmz")
    for config in ("cbmz", "cbmz-stepper"):
        start = time.perf_counter()
        made = make_runs(read_config(config).simulate, runs_path(config))  # type: ignore[arg-type]
        print(f"{len(made):,} runs for {config} in {time.perf_counter() - start:.0f} s")
    publish("cbmz_surrogates", pd.DataFrame(in_parallel(quality, [(name,) for name in FITS])))
    table = pd.concat(in_parallel(intervals, [(rows,) for rows in reversed(SIZES)]))
    publish("cbmz", table)
    last = table[table.runs == SIZES[-1]].set_index("input")
    ours = last[last.method == "anchored"].sort_values("lower", ascending=False, kind="stable")
    draw_convergence(table, list(ours.index))
    ten = list(ours.index[:10])
    checks = pd.concat(in_parallel(on_the_simulator, [(ten[:5],), (ten[5:],)])).set_index("input")
    ends = ["lower", "upper"]
    publish(
        "cbmz_checks",
        ours.loc[ten, ends].join(checks[ends].add_suffix(" by pick-freeze")).reset_index(),
    )
    reacting = {name for reaction in reactions() for name in reaction.reactants}
    inert = last.loc[[name for name in cbmz.inputs.names[:-4] if name not in reacting]]
    print(f"The largest ends of {inert.index.nunique()} inert species:")
    print(inert.groupby("method")[ends].max(), last.loc["O3"], sep="\n")


if __name__ == "__main__":
    main()
