"""How often intervals from held-out runs hold the true index, with fixed surrogates of any quality.

A cell is one problem, surrogate, number of runs and design. Its trials resample one large pool of
runs, so that it can have a thousand of them. No guard sees those trials.
"""

import warnings
from collections.abc import Iterator
from functools import cache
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
from benchmarks.common import Function
from benchmarks.harness import Bench
from benchmarks.problems import Known
from benchmarks.trials import Pool, Replicates, covers, integrand_for
from floodgate_torch.inference.bounds import surrogate_error
from floodgate_torch.options.analysis import DEFAULT_K
from floodgate_torch.report.canvas import COLOURS, MARKERS, tidy

PROBLEMS = (
    "ishigami",
    "sobol_g",
    "borehole",
    "heavy-tailed",
    "discontinuous",
    "correlated",
    "corner peak",
)
SIZES = (100, 250, 1000)
TRIALS = 1000
POOL = 50_000
BLOCK = 10
#: These values of the option `margins` give the default and the smooth interval.
MARGINS = ("cautious", "scaled")
LABELS = {"cautious": "default", "scaled": "smooth", "classic": "classic"}
QUESTIONS = ["total", "first", "group", "screening"]
#: The corner peak is over 500 high, and its standard deviation is 18.
CEILINGS = (50, 100, 200, 400)
CUTS = {"gradual": lambda y, ceiling: y / np.sqrt(1 + (y / ceiling) ** 2), "sharp": np.minimum}


@cache
def surrogates(problem: str) -> dict[str, Function]:
    """Make surrogates from nearly exact to useless. None has seen the pool."""
    known = problems.problem(problem)
    x = known.inputs.sample(10_000, 1)
    y = np.ravel(known.function(x))
    layers = MLPRegressor(hidden_layer_sizes=(32, 32), random_state=0)
    network = TransformedTargetRegressor(
        make_pipeline(StandardScaler(), layers), transformer=StandardScaler()
    )
    with warnings.catch_warnings(action="ignore"):
        network.fit(x[:1000], y[:1000])
    rates = 2 / x.std(axis=0) / x.shape[1] ** 0.5
    return {
        "nearly exact": lambda x: np.ravel(known.function(x)) + 0.03 * y.std() * np.sin(x @ rates),
        "network": network.predict,
        "tree": DecisionTreeRegressor(random_state=0).fit(x, y).predict,
        "biased": lambda x: 1.3 * np.ravel(known.function(x)) + 0.5 * y.std() - 0.3 * y.mean(),
        "constant": lambda x: np.full(len(x), y.mean()),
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


def _sets(count: int) -> list[tuple[int, ...]]:
    """List each input, then all but each, which gives its first-order index, and then one group."""
    singles = [(column,) for column in range(count)]
    rests = [tuple(np.delete(range(count), column).tolist()) for column in range(count)]
    return [*singles, *rests, (0, 1)]


@cache
def _truth(known: Known) -> np.ndarray:
    return known.totals(_sets(len(known.inputs)))


def cells(
    known: Known,
    surrogate: Any,
    designs: dict[str, fg.Runs],
    sizes: tuple[int, ...] = SIZES,
    anchor_points: int = 2**11,
) -> Iterator[dict[str, Any]]:
    """Give the worst coverage among the targets, and the mean width, for each cell and method."""
    count = len(known.inputs)
    rng = np.random.default_rng(0)
    truth = _truth(known)
    integrand = integrand_for(surrogate, designs["independent"], _sets(count), 0)
    # The second level is that of screening, whose intervals hold together.
    alphas = (0.05, 0.05 / count)
    replicates = None
    for design, runs in designs.items():
        pool = Pool.of(integrand, runs, DEFAULT_K)
        replicates = replicates or Replicates(integrand, pool, 64, anchor_points)
        for size in sizes:
            trials = pool.trials(size // runs.block_size, TRIALS, rng)
            methods = {
                margins: replicates.anchored(trials, DEFAULT_K, rng, margins, alphas)
                for margins in reversed(MARGINS)
            }
            methods["classic"] = [trials.baseline("classic", alpha) for alpha in alphas]
            for method, (ends, simultaneous) in methods.items():
                coverages = covers(ends, truth).mean(axis=0)
                yield {
                    "eps2": surrogate_error(pool.whole())[0],
                    "design": design,
                    "runs": size,
                    "method": method,
                    "total": coverages[:count].min(),
                    "first": coverages[count:-1].min(),
                    "group": coverages[-1],
                    "screening": covers(simultaneous, truth)[:, :count].all(axis=1).mean(),
                    "width": (ends[1] - ends[0])[:, :count].mean(),
                }


def surrogate_cells(number: int, problem: str, surrogate: str, pool: int) -> pd.DataFrame:
    known = problems.problem(problem)
    return pd.DataFrame(cells(known, surrogates(problem)[surrogate], pools(known, pool)))


def cut_peak_cells(number: int, cut: str, ceiling: int, pool: int) -> pd.DataFrame:
    """The surrogate is the corner peak itself, under a ceiling."""
    known = problems.problem("corner peak")
    designs = {"independent": pools(known, pool)["independent"]}
    return pd.DataFrame(cells(known, lambda x: CUTS[cut](known.function(x), ceiling), designs))


def worst_cells(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Give each method's lowest coverage, of any question in any cell of a group."""
    lowest = rows.assign(lowest=rows[QUESTIONS].min(axis=1))
    table = lowest.pivot_table("lowest", by, "method", "min", sort=False)
    names = {"cautious": "worst cell", "scaled": "smooth worst cell"}
    return table[[*MARGINS, "classic"]].rename(columns=names | {"classic": "worst of classic"})


def coverage_figure(rows: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8.5, 3.8), layout="constrained")
    ax = figure.subplots()
    rng = np.random.default_rng(0)
    for position, (method, label) in enumerate(LABELS.items()):
        points = rows[rows["method"] == method]
        offsets = 0.28 * (position - 1) + rng.uniform(-0.09, 0.09, len(points))
        x = points["problem"].map(PROBLEMS.index) + offsets
        style = {"color": COLOURS[position], "ms": 3, "alpha": 0.6, "label": label}
        ax.plot(x, points["total"], MARKERS[position], **style)
    ax.axhline(0.95, color="0.3", linewidth=0.8)
    ax.set_xticks(range(len(PROBLEMS)), PROBLEMS)
    ax.set(ylabel="Coverage of the worst total index")
    ax.set_title("Each point is one cell, and the line is 95%")
    ax.legend(loc="lower left")
    tidy(ax)
    return figure


def main(bench: Bench) -> None:
    pool = [bench.size(POOL, 2000)]
    kinds = surrogates(PROBLEMS[0])
    rows = bench.run(surrogate_cells, bench.cases(1, problem=PROBLEMS, surrogate=kinds, pool=pool))
    columns = ["problem", "surrogate", "eps2", "design", "runs", "method", *QUESTIONS, "width"]
    bench.publish("coverage_cells", rows[columns])
    table = worst_cells(rows, ["problem"])
    widths = rows.query("surrogate == 'nearly exact' and runs == 1000")
    widths = widths.pivot_table("width", "problem", "method")
    table["width"] = widths["cautious"]
    table["smooth width"] = widths["scaled"]
    table["width of classic"] = widths["classic"]
    bench.publish("coverage", table.reset_index())
    bench.publish_figure("coverage", coverage_figure(rows))

    rows = bench.run(cut_peak_cells, bench.cases(1, cut=CUTS, ceiling=CEILINGS, pool=pool))
    bench.publish("coverage_cut_peaks", worst_cells(rows, ["cut", "runs"]).reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
