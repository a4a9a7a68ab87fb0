"""How often the intervals hold the true index, over problems, surrogates, sizes and designs."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.compose import TransformedTargetRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import CACHE, FIGURES, in_parallel, publish, relative_error, trained_on
from benchmarks.problems import Known
from benchmarks.trials import Pool, Replicates, covers, integrand_for
from floodgate_torch.inference.bounds import surrogate_error
from floodgate_torch.options.analysis import DEFAULT_K
from floodgate_torch.report.canvas import COLOURS, MARKERS, tidy

SIZES, TRIALS, POOL, BLOCK = (100, 250, 1000, 5000), 1000, 200_000, 10
ERRORS = (0.1, 0.01, 0.001)
#: The two kinds of `anchored`.
MARGINS = ("scaled", "cautious")


def nearest_surrogates(name: str, errors: tuple[float, ...]) -> dict[float, fg.Surrogate]:
    """Train for longer and on more and more runs, and keep the fit nearest to each error."""
    known, fits = problems.problem(name), {}
    x = known.inputs.sample(100_000, 1)
    y = known.function(x)
    # An easy function is fitted well from a dozen runs, so its poor fits are those cut short.
    ladder = [(40, steps) for steps in (3, 5, 8, 12, 20, 40)]
    ladder += [(runs, None) for runs in np.geomspace(12, 40_000, 19).round().astype(int).tolist()]
    for runs, steps in ladder:
        path = CACHE / f"{name}-{runs}{f'-{steps}' if steps else ''}.ckpt"
        if not path.exists():
            trained_on(known.function, known.inputs, runs, 0, training={"steps": steps}).save(path)
        fit = fg.load_surrogate(path)
        fits[relative_error(fit.predict(x), y)] = fit
        if min(fits) < min(errors):
            break
    return {e: fits[min(fits, key=lambda found: abs(math.log(found / e)))] for e in errors}


def surrogates(name: str) -> dict[str, Any]:
    known = problems.problem(name)
    fits = nearest_surrogates(name, ERRORS + (0.0005,) * (name == "hymod"))
    x = known.inputs.sample(10_000, 1)
    y = np.ravel(known.function(x))
    network = make_pipeline(
        StandardScaler(), MLPRegressor(hidden_layer_sizes=(32, 32), random_state=0)
    )
    with warnings.catch_warnings(action="ignore"):
        outside = TransformedTargetRegressor(network, transformer=StandardScaler())
        outside.fit(x[:1000], y[:1000])
    return {f"trained {error}": fit for error, fit in fits.items()} | {
        "scikit-learn network": outside,
        "scikit-learn tree": DecisionTreeRegressor(random_state=0).fit(x, y),
        "exact": known.function,
        "constant": lambda x: np.full(len(x), y.mean()),
        "biased": lambda x: 1.3 * (fits[0.01].predict(x) - y.mean()) + y.mean() + 0.5 * y.std(),
    }


def pools(known: Known, rows: int) -> dict[str, fg.Runs]:
    designs = {
        "independent": (known.inputs.sample(rows, 2), 1),
        "blocks": (known.inputs.sample(rows, 3, design="lhs", block_size=BLOCK), BLOCK),
    }
    return {
        design: fg.Runs.from_arrays(x, known.function(x), known.inputs, block_size=size)
        for design, (x, size) in designs.items()
    }


def cells(
    known: Known,
    surrogate: Any,
    designs: dict[str, fg.Runs],
    sizes: tuple[int, ...] = SIZES,
    anchor_points: int = 2**13,
    pool_of_replicates: int = 64,
) -> Iterator[dict[str, Any]]:
    """For each design, size and method: the worst coverage over targets, and the mean width."""
    d, rng = len(known.inputs), np.random.default_rng(0)
    singles, rests = (
        [(j,) for j in range(d)],
        [tuple(np.delete(range(d), j).tolist()) for j in range(d)],
    )
    sets = [*singles, *rests, (0, 1)]
    truth = np.array([known.total(columns) for columns in sets])
    integrand = integrand_for(surrogate, designs["independent"], sets, 0)
    replicates, alphas = None, (0.05, 0.05 / d)
    for design, runs in designs.items():
        pool = Pool.of(integrand, runs, DEFAULT_K)
        replicates = replicates or Replicates(integrand, pool, pool_of_replicates, anchor_points)
        for size in sizes:
            trials = pool.trials(size // runs.block_size, TRIALS, rng)
            methods = {
                **{m: replicates.anchored(trials, DEFAULT_K, rng, m, alphas) for m in MARGINS},
                "classic": [trials.baseline("classic", alpha) for alpha in alphas],
            }
            for method, (ends, simultaneous) in methods.items():
                rate, together = covers(ends, truth).mean(axis=0), covers(simultaneous, truth)
                yield {
                    "eps2": surrogate_error(pool.whole())[0],
                    "design": design,
                    "n": size,
                    "method": method,
                    "total": rate[:d].min(),
                    "first": rate[d:-1].min(),
                    "group": rate[-1],
                    "screening": together[:, :d].all(axis=1).mean(),
                    "width": (ends[1] - ends[0])[:, :d].mean(),
                }


def one_problem(name: str) -> list[dict[str, Any]]:
    known = problems.problem(name)
    designs = pools(known, POOL)
    rows = []
    for label, surrogate in surrogates(name).items():
        found = cells(known, surrogate, designs)
        if label == "exact":
            # All of its error is the surrogate-only pass's, so trials must share few replicates.
            found = cells(known, surrogate, pools(known, 10_000), SIZES, 2**10, 256)
        own = [{"problem": name, "surrogate": label, **cell} for cell in found]
        worst = [cell["total"] for cell in own if cell["method"] == "scaled"]
        print(f"{name}, {label}, eps2 {own[0]['eps2']:.2g}: {np.array(worst)}", flush=True)
        rows += own
    return rows


def draw(table: pd.DataFrame) -> None:
    ax = Figure(figsize=(8.5, 3.8), layout="constrained").subplots()
    rng = np.random.default_rng(0)
    for number, method in enumerate((*MARGINS, "classic")):
        own = table[table.method == method]
        x = (
            own.problem.map(problems.NAMES.index)
            + 0.28 * (number - 1)
            + rng.uniform(-0.09, 0.09, len(own))
        )
        ax.plot(x, own.total, MARKERS[number], color=COLOURS[number], ms=3, alpha=0.6, label=method)
    ax.axhline(0.95, color="0.3", linewidth=0.8)
    ax.set_xticks(range(len(problems.NAMES)), problems.NAMES, fontsize=9)
    ax.set(ylabel="Coverage of the worst input", title="One point for each cell; the line is 95%")
    ax.legend(loc=(0.2, 0.03))
    tidy(ax)
    ax.figure.savefig(FIGURES / "coverage.png", dpi=130)  # type: ignore[union-attr]


def main() -> None:
    parts = in_parallel(one_problem, [(name,) for name in problems.NAMES])
    table = pd.DataFrame([row for part in parts for row in part])
    publish("coverage", table)
    draw(table)
    questions = ["total", "first", "group", "screening"]
    print(table.groupby(["method", "problem"])[questions].min())
    short = table[table.method.isin(MARGINS) & (table[questions].min(axis=1) < 0.93)]
    print(f"Cells of anchored below 93%:\n{short.to_string() if len(short) else 'none'}")
    good = table.query("problem == 'hymod' and surrogate == 'trained 0.0005'")
    print(
        good.pivot_table("width", ["eps2", "design", "n"], "method").eval(
            "ratio = classic / scaled"
        )
    )


if __name__ == "__main__":
    main()
