"""The two Hymod figures of Aufiero and Janson (2022), with kernel ridge surrogates."""

import math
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
from benchmarks.common import FIGURES, LEAF_TOTAL, in_parallel, leaf, publish, relative_error
from benchmarks.trials import Pool, Replicates, covers, integrand_for
from floodgate_torch.inference.bounds import surrogate_error
from floodgate_torch.report.canvas import COLOURS, MARKERS, tidy
from floodgate_torch.simulators.hymod import RANGES

BUDGETS, TRIALS, K = (100, 250, 500, 1000, 5000, 10_000, 50_000), 1000, 4
METHODS = ("anchored", "classic", "pick-freeze", "panin", "plugin")
PAPERS_K = "classic, K = 50"
ERRORS = {"poor": 0.07, "good": 0.01}


def kernel_ridge(error: float) -> Any:
    """An RBF fit on as many runs as bring its relative error nearest to `error`."""
    hymod, fits = leaf(), {}
    x, fresh = hymod.inputs.sample(8000, 5), hymod.inputs.sample(20_000, 6)
    y, true = hymod(x)[:, 0], hymod(fresh)
    for runs in np.geomspace(200, 8000, 17).astype(int):
        model = make_pipeline(MinMaxScaler(), KernelRidge(alpha=1e-4, kernel="rbf", gamma=1.5))
        fits[relative_error(model.fit(x[:runs], y[:runs]).predict(fresh), true)] = model
        if min(fits) < error:
            break
    return fits[min(fits, key=lambda found: abs(math.log(found / error)))]


def study(quality: str) -> list[dict[str, Any]]:
    """Trials resample a pool of Sobol' points, whose own error is far below that of any trial."""
    hymod, rng = leaf(), np.random.default_rng(0)
    points = qmc.Sobol(5 * (K + 1), rng=2).random(2**18).T.reshape(K + 1, 5, -1)
    low, high = np.array(list(RANGES.values())).T
    x, u = low + (high - low) * points[0].T, torch.from_numpy(points[1:]).transpose(0, 1)
    runs = fg.Runs.from_arrays(x, hymod(x), hymod.inputs, block_size=1)
    model = kernel_ridge(ERRORS[quality]) if quality in ERRORS else hymod
    integrand = integrand_for(model, runs, [(j,) for j in range(5)], 0)
    single = Pool.of(integrand, runs, 1, u[:, :1])
    plans = [(single, {"pick-freeze": "classic"}, 6)]
    if quality in ERRORS:
        replicates = Replicates(integrand, single, 24, 2**12)
        plans = [
            (single, {name: name for name in ("panin", "plugin")}, 1),
            (Pool.of(integrand, runs, K, u), {name: name for name in ("anchored", "classic")}, 1),
        ]
    if quality == "good":
        # The paper's K, on fewer points: enough for the small budget that its text quotes.
        few = fg.Runs.from_arrays(*runs.read(0, 2**14), hymod.inputs, block_size=1)
        plans.append((Pool.of(integrand, few, 50), {PAPERS_K: "classic"}, 1))
    rows, eps2 = [], surrogate_error(single.whole())[0]
    for pool, methods, cost in plans:
        for budget in BUDGETS[:1] if PAPERS_K in methods else BUDGETS:
            trials = pool.trials(budget // cost, TRIALS, rng)
            for label, method in methods.items():
                if method == "anchored":
                    (ends,) = replicates.anchored(trials, K, rng, "cautious")
                else:
                    ends = trials.baseline(method)
                means = zip(
                    RANGES, *ends.mean(axis=1), covers(ends, LEAF_TOTAL).mean(0), strict=True
                )
                about = {"surrogate": quality, "eps2": eps2, "method": label, "budget": budget}
                rows += [
                    about | {"input": n, "lower": a, "upper": b, "coverage": c}
                    for n, a, b, c in means
                ]
    return rows


def draw(table: pd.DataFrame, methods: tuple[str, ...], columns: list[str], name: str) -> None:
    figure = Figure(figsize=(13, 6), layout="constrained")
    axes = figure.subplots(2, 5, sharex=True)
    for (top, bottom), target, truth in zip(axes.T, RANGES, LEAF_TOTAL, strict=True):
        own = table[(table.input == target) & table.method.isin(methods)]
        for (method, quality), curve in own.groupby(["method", "surrogate"]):
            number = METHODS.index(str(method))
            style = {"color": COLOURS[number], "marker": MARKERS[number], "ms": 3, "linewidth": 1.1}
            style["linestyle"] = "--" if quality == "poor" else "-"
            top.plot(curve.budget, curve[columns], **style)
            label = method if quality == "none" else f"{method}, eps2 {curve.eps2.iloc[0]:.2g}"
            bottom.plot(curve.budget, curve.coverage, label=label, **style)
        if len(columns) == 2:
            top.axhline(truth, color="black", linestyle=":", linewidth=1)
        else:
            top.set_ylim(0.008, 1.1)
        bottom.axhline(0.95, color="black", linestyle=":", linewidth=1)
        top.set(title=target, xscale="log", yscale="linear" if len(columns) == 2 else "log")
        bottom.set(xlabel="Simulator runs", ylim=(-0.03 if "plugin" in methods else 0.7, 1.03))
        tidy(top)
        tidy(bottom)
    axes[0, 0].set_ylabel("Mean bounds" if len(columns) == 2 else "Mean width")
    axes[1, 0].set_ylabel("Coverage")
    legend = axes[1, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(FIGURES / name, dpi=100)


def main() -> None:
    parts = in_parallel(study, [("good",), ("poor",), ("none",)])
    table = pd.DataFrame([row for part in parts for row in part])
    publish("paper_hymod", table)
    table["width"] = table.upper - table.lower
    draw(
        table,
        ("anchored", "classic", "pick-freeze", "plugin"),
        ["lower", "upper"],
        "hymod-bounds.png",
    )
    draw(table, ("anchored", "classic", "panin"), ["width"], "hymod-widths.png")
    print(
        table.query("budget == 100 and surrogate != 'poor' and input in ['Rf', 'Rs']").to_string()
    )
    print(table.query("budget == 50_000 and method == 'plugin'").to_string())


if __name__ == "__main__":
    main()
