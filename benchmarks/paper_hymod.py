"""The Hymod study of Aufiero and Janson (2022), with their kind of surrogate: kernel ridge."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.stats import qmc
from sklearn.kernel_ridge import KernelRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

import floodgate_torch as fg
from benchmarks.common import LEAF_TOTAL, leaf, relative_error
from benchmarks.harness import Bench
from benchmarks.trials import Pool, Replicates, covers, integrand_for
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.bounds import surrogate_error
from floodgate_torch.report.canvas import COLOURS, MARKERS, tidy
from floodgate_torch.simulators.hymod import RANGES

BUDGETS = (100, 250, 500, 1000, 5000, 10_000)
TRIALS = 1000
K = 4
#: The trials resample so many Sobol' points, whose own error is far below that of any trial.
POOL = 2**16
#: The paper's better surrogate misses about this share of the variance.
PAPERS_ERROR = 0.01
METHODS = ("default", "smooth", "classic", "panin", "plugin", "pick-freeze")


def kernel_ridge(error: float) -> Any:
    """Fit on as many runs as bring the share of the variance that is missed nearest to `error`."""
    hymod = leaf()
    x = hymod.inputs.sample(8000, 5)
    y = hymod(x)[:, 0]
    fresh_x = hymod.inputs.sample(5000, 6)
    fresh_y = hymod(fresh_x)
    fits = {}
    for runs in np.geomspace(200, 8000, 17).astype(int):
        model = make_pipeline(MinMaxScaler(), KernelRidge(alpha=1e-4, kernel="rbf", gamma=1.5))
        model.fit(x[:runs], y[:runs])
        fits[relative_error(model.predict(fresh_x), fresh_y)] = model
        if min(fits) < error:
            break
    return fits[min(fits, key=lambda missed: abs(math.log(missed / error)))]


def _rows(method: str, budget: int, ends: Array) -> Iterator[dict[str, Any]]:
    """Average the ends, (2, trials, inputs), over the trials."""
    means = zip(RANGES, *ends.mean(axis=1), covers(ends, LEAF_TOTAL).mean(axis=0), strict=True)
    for name, lower, upper, coverage in means:
        labels = {"method": method, "runs": budget, "input": name}
        yield labels | {"lower": lower, "upper": upper, "coverage": coverage}


def study(error: float, points: int) -> pd.DataFrame:
    hymod = leaf()
    count = len(RANGES)
    uniforms = qmc.Sobol(count * (K + 1), rng=2).random(points).T.reshape(K + 1, count, -1)
    low, high = np.array(list(RANGES.values())).T
    x = low + (high - low) * uniforms[0].T
    redraws = torch.from_numpy(uniforms[1:]).transpose(0, 1)
    runs = fg.Runs.from_arrays(x, hymod(x), hymod.inputs, block_size=1)
    singles = [(column,) for column in range(count)]
    integrand = integrand_for(kernel_ridge(error), runs, singles, 0)
    with_k_redraws = Pool.of(integrand, runs, K, redraws)
    with_one_redraw = Pool.of(integrand, runs, 1, redraws[:, :1])
    on_the_simulator = Pool.of(integrand_for(hymod, runs, singles, 0), runs, 1, redraws[:, :1])
    replicates = Replicates(integrand, with_one_redraw, 24, min(points, 2**11))

    rng = np.random.default_rng(0)
    rows = []
    for budget in BUDGETS:
        trials = with_k_redraws.trials(budget, TRIALS, rng)
        single_trials = with_one_redraw.trials(budget, TRIALS, rng)
        # Pick-freeze runs the simulator once more for each input.
        paired_trials = on_the_simulator.trials(budget // (count + 1), TRIALS, rng)
        intervals = [
            replicates.anchored(trials, K, rng, "cautious")[0],
            replicates.anchored(trials, K, rng, "scaled")[0],
            trials.baseline("classic"),
            single_trials.baseline("panin"),
            single_trials.baseline("plugin"),
            paired_trials.baseline("classic"),
        ]
        for method, ends in zip(METHODS, intervals, strict=True):
            rows += _rows(method, budget, ends)
    return pd.DataFrame(rows).assign(eps2=surrogate_error(with_one_redraw.whole())[0])


def bounds_figure(rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    axes = figure.subplots(2, len(RANGES), sharex=True)
    for (top, bottom), name, truth in zip(axes.T, RANGES, LEAF_TOTAL, strict=True):
        for position, method in enumerate(METHODS):
            curve = rows[(rows["input"] == name) & (rows["method"] == method)]
            style = {"color": COLOURS[position], "marker": MARKERS[position], "ms": 3, "lw": 1}
            top.plot(curve["runs"], curve[["lower", "upper"]], **style)
            bottom.plot(curve["runs"], curve["coverage"], label=method, **style)
        top.axhline(truth, color="black", linestyle=":", linewidth=1)
        bottom.axhline(0.95, color="black", linestyle=":", linewidth=1)
        top.set(title=name, xscale="log")
        bottom.set(xlabel="Simulator runs", ylim=(0.5, 1.02))
        tidy(top)
        tidy(bottom)
    axes[0, 0].set_ylabel("Mean ends of the interval")
    axes[1, 0].set_ylabel("Coverage")
    legend = axes[1, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=len(METHODS), frameon=False)
    return figure


def main(bench: Bench) -> None:
    case = bench.size({"error": PAPERS_ERROR, "points": POOL}, {"error": 0.5, "points": 512})
    rows = bench.run(study, [case])
    columns = ["eps2", "method", "runs", "input", "lower", "upper", "coverage"]
    bench.publish("paper_hymod_curves", rows[columns])
    bench.publish_figure("hymod-bounds", bounds_figure(rows))

    rows["width"] = rows["upper"] - rows["lower"]
    shown = rows[rows["runs"].isin([100, 1000, 10_000])]
    table = shown.pivot_table("width", "method", "runs", sort=False)
    table = table.rename(columns="width at {:,} runs".format)
    table["worst coverage"] = rows.groupby("method")["coverage"].min()
    bench.publish("paper_hymod", table.reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
