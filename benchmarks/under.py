"""Coverage and width under other distributions, against the effective number of runs.

The runs have three inputs, of which the third is idle, and the truth is by quadrature. Each answer
is set beside that from runs which were drawn from the new distributions directly, as many as the
weighted ones are said to be worth. Name some parts, or run them all.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import floodgate_torch as fg
from benchmarks.common import analyze, in_parallel, publish
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import QUANTILES, ends_of

NAMES = ("a", "b", "c")
ORIGINALS = {"normal": stats.norm(), "uniform": stats.uniform(-2, 4)}
#: For each original distribution, the changes that are asked of its runs.
CHANGES = {
    "normal": {
        "shifted by 0.5": {"a": stats.norm(0.5)},
        "shifted by 1": {"a": stats.norm(1)},
        "narrower": {"a": stats.norm(0.3, 0.5)},
        "wider": {"a": stats.norm(0, 1.25)},
    },
    "uniform": {
        "skewed": {"a": stats.beta(5, 2, -2, 4)},
        "two inputs": {"a": stats.triang(1, -2, 4), "b": stats.norm(-0.3, 0.5)},
    },
}
SIMULATORS: dict[str, Callable[[Array, Array], Array]] = {
    "interaction": lambda a, b: a + 0.7 * b + 0.4 * a * b,
    "lognormal": lambda a, b: np.exp(0.4 * a + 0.3 * b),
    "kink": lambda a, b: 0.5 * a + np.sin(1.5 * b) + 2 * np.maximum(a - 1, 0) * (1 + 0.3 * b),
}
#: Each makes a surrogate of a simulator. The last one is exact where the original runs are dense.
SURROGATES: dict[str, Callable[[Callable[[Array, Array], Array], Array], Array]] = {
    "good": lambda f, x: f(x[:, 0], x[:, 1]) + 0.01 * np.sin(3 * x[:, 0] + x[:, 2]),
    "fair": lambda f, x: 0.9 * f(x[:, 0], x[:, 1]) + 0.1 * np.sin(2 * x[:, 1]),
    "poor": lambda f, x: f(0.5 * x[:, 0], x[:, 1]) + 0.3 * x[:, 2],
    "levels off": lambda f, x: f(x[:, 0].clip(-1.7, 1.7), x[:, 1]),
}
#: An event is that the output exceeds its quantile at this level, under the new distributions.
EVENT_LEVEL = 0.8
#: Widths from direct runs vary little, so only so many trials make them.
DIRECT_TRIALS = 4
OPTIONS: dict[str, Any] = {"anchor_points": 2**12, "k": 4}
Row = dict[str, Any]


class Truth(NamedTuple):
    """The true answers for one simulator, each as an array, and the limit of its event."""

    answers: dict[str, Array]
    limit: float


@cache
def truth(original: str, change: str, simulator: str) -> Truth:
    """Integrate over a fine grid of normal scores."""
    scores = np.linspace(-6.5, 6.5, 1301)
    masses = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    changed = CHANGES[original][change]
    a, b = (changed.get(name, ORIGINALS[original]).ppf(special.ndtr(scores)) for name in "ab")
    y = SIMULATORS[simulator](a[:, None], b)
    mean = masses @ y @ masses
    variance = masses @ (y - mean) ** 2 @ masses
    given_b = masses @ y - mean
    given_a = y @ masses - mean
    totals = 1 - np.array([masses @ given_b**2, masses @ given_a**2, variance]) / variance
    *quantiles, limit = np.quantile(
        y.ravel(),
        [*QUANTILES, EVENT_LEVEL],
        weights=np.outer(masses, masses).ravel(),
        method="inverted_cdf",
    )
    answers = {
        "index": totals,
        "mean": np.array([mean]),
        "sd": np.array([variance**0.5]),
        "quantile": np.array(quantiles),
        "probability": np.array([1 - EVENT_LEVEL]),
    }
    return Truth(answers, float(limit))


def with_events(y: Array, limits: Array) -> Array:
    """Add the event of each output as a further one. That is far quicker than deriving them."""
    return np.hstack([y, y > limits])


def simulated(x: Array, copies: int) -> Array:
    """Give each simulator one output for each surrogate, so that one analysis judges them all."""
    return np.column_stack([f(x[:, 0], x[:, 1]) for f in SIMULATORS.values()]).repeat(copies, 1)


def predicted(x: Array) -> Array:
    return np.column_stack(
        [make(f, x) for f in SIMULATORS.values() for make in SURROGATES.values()]
    )


def answered(
    fit: Any, x: Array, inputs: fg.Inputs, original: str, change: str, **options: Any
) -> tuple[fg.Result, list[Row]]:
    """Analyse runs at x with our `fit`, or else with the `SURROGATES`, and judge each answer."""
    surrogates = ["ours"] if fit else list(SURROGATES)
    truths = {
        f"{simulator}, {surrogate}": truth(original, change, simulator)
        for simulator in SIMULATORS
        for surrogate in surrogates
    }
    y = simulated(x, len(surrogates))
    events = {f"{name} event": f"'{name}' > {known.limit}" for name, known in truths.items()}
    if fit:
        runs = fg.Runs.from_arrays(x, y, inputs, outputs=list(truths))
        result = analyze(fit, runs, derive=events, **OPTIONS, **options)
    else:
        limits = np.array([known.limit for known in truths.values()])
        runs = fg.Runs.from_arrays(x, with_events(y, limits), inputs, outputs=[*truths, *events])
        result = analyze(lambda x: with_events(predicted(x), limits), runs, **OPTIONS, **options)
    rows = []
    for name, known in truths.items():
        summary = result.summaries[name]
        estimates = {
            "index": [row for row in result.intervals if row.output == name],
            "mean": [summary.mean],
            "sd": [summary.sd],
            "quantile": summary.quantiles.values(),
            "probability": [result.summaries[f"{name} event"].mean],
        }
        for what, values in known.answers.items():
            _, lower, upper, smooth_lower, smooth_upper = ends_of(estimates[what])
            slack = 1e-6
            columns = {
                "held": (lower <= values + slack) & (values - slack <= upper),
                "smooth_held": (smooth_lower <= values + slack) & (values - slack <= smooth_upper),
                "width": upper - lower,
                "smooth_width": smooth_upper - smooth_lower,
            }
            rows += [
                {"output": name, "what": what, "place": place}
                | {key: column[place] for key, column in columns.items()}
                for place in range(len(values))
            ]
    return result, rows


def trial(part: str, original: str, size: int, seed: int) -> pd.DataFrame:
    return pd.DataFrame(_rows_of_a_trial(part, original, size, seed))


def _rows_of_a_trial(part: str, original: str, size: int, seed: int) -> Iterator[Row]:
    declared = fg.Inputs.from_dict(dict.fromkeys(NAMES, ORIGINALS[original]))
    x = declared.sample(size, seed)
    if part == "paired":
        other_x = declared.sample(size, 1000 + seed)
        swapped = [np.where(np.array(NAMES) == name, other_x, x) for name in NAMES]
        x = np.stack([x, *swapped, other_x], axis=1).reshape(-1, len(NAMES))
    inputs = declared
    if part == "drafted":
        inputs = fg.Inputs.from_data(dict(zip(NAMES, x.T, strict=True)))
    fit = None
    if part == "fitted":
        outputs = [f"{simulator}, ours" for simulator in SIMULATORS]
        runs = fg.Runs.from_arrays(x, simulated(x, 1), inputs, outputs=outputs)
        fit = fg.train(runs, seed, progress=False)
    for change, under in CHANGES[original].items():
        case = {"change": change, "runs": size, "seed": seed}
        try:
            result, rows = answered(fit, x, inputs, original, change, under=under, seed=seed)
        except fg.FloodgateError as error:
            if error.code is None:
                raise
            yield case | {"source": "refused"}
            continue
        assert result.under
        effective = result.under.effective_runs
        stopped = any(doubt.code == "beyond_the_runs" for doubt in result.diagnostics)
        case |= {"effective": effective, "stopped": stopped}
        yield from (case | {"source": "weighted"} | row for row in rows)
        if part == "declared" and seed < DIRECT_TRIALS:
            other = declared.under(under)
            direct = other.sample(round(effective), 1000 + seed)
            _, rows = answered(None, direct, other, original, change, seed=seed)
            yield from (case | {"source": "direct"} | row for row in rows)


def summarised(rows: pd.DataFrame) -> pd.DataFrame:
    """Average the cells of each change and kind of answer. Trials that stop count too."""
    case = ["change", "runs", "what"]
    cell = [*case, "output", "place"]
    weighted = rows[rows.source == "weighted"].infer_objects()
    cells = weighted.groupby(cell)[["held", "smooth_held", "effective", "stopped"]].mean()
    widths = rows.groupby(["source", *cell])[["width", "smooth_width"]].median()
    cells = cells.join(widths.loc["weighted"])
    if "direct" in widths.index:
        cells = cells.join((widths.loc["weighted"] / widths.loc["direct"]).add_suffix("_ratio"))
    by_case = cells.groupby(case)
    table = by_case[["effective", "stopped", "held", "smooth_held"]].mean()
    table = table.join(by_case[["held", "smooth_held"]].min().add_prefix("worst_"))
    table = table.join(by_case[list(cells.filter(like="width"))].median())
    return table.assign(answered=weighted.groupby(case).seed.nunique()).reset_index()


#: For each part, its numbers of runs and of trials. The paired runs are so many Saltelli blocks.
PARTS = {
    "declared": ((100, 400), 20),
    "drafted": ((200,), 14),
    "fitted": ((200,), 8),
    "paired": ((200,), 8),
}


def main() -> None:
    for part in sys.argv[1:] or PARTS:
        sizes, trials = PARTS[part]
        jobs = [
            (part, original, size, seed)
            for original in ORIGINALS
            for size in sizes
            for seed in range(trials)
        ]
        publish(f"under_{part}", summarised(pd.concat(in_parallel(trial, jobs))))


if __name__ == "__main__":
    main()
