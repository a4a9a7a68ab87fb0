"""First-order intervals, the curves' bands and directions, and EVPPI, on rough simulators."""

from functools import cache

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import (
    FISHERY,
    LEAF_FIRST,
    analyze,
    even_draws,
    fit_and_analyze,
    leaf,
    random_runs,
)
from benchmarks.harness import Bench, reference_folder, remembered
from benchmarks.many_input_formulas import FORMULAS, true_curve, true_first_order
from benchmarks.scoring import in_units_of, score, summarise, worst
from floodgate_torch.basics.seeds import Array

RUNS = 250
#: The three hardest simulators have a row each, and the other four share one.
ROWS = {
    "jagged, with kinks": (["jagged"], 20),
    "a wave and a peak": (["wave"], 20),
    "a wave of 48 periods": (["fast wave"], 20),
    "four other rough ones": (["regimes", "collapse", "skewed", "mixed"], 5),
}
REAL = ("Hymod", "a fishery")
REAL_RUNS = 100
REAL_TRIALS = 20
#: The true indices are known to about this.
TOLERANCE = 2e-4
#: This simulator is also an option in a decision, for which so many of its inputs are valued.
DECIDED = "wave"
VALUED = 12


def rough_trial(number: int, formula: str) -> pd.DataFrame:
    runs = random_runs(*FORMULAS[formula], RUNS, number)
    result = fit_and_analyze(runs, first_order=True)
    parts = [
        score(result.first_order.intervals, true_first_order(formula), TOLERANCE, answer="index"),
        _judged_curves(result, formula),
    ]
    if formula == DECIDED:
        parts.append(_judged_worth(result.surrogate, runs))
    return pd.concat(parts).assign(surrogate_error=result.surrogate_error["y"])


def _judged_curves(result: fg.Result, formula: str) -> pd.DataFrame:
    """Say whether each curve lies in its band, and has the direction that it is said to have."""
    names = FORMULAS[formula].inputs.names
    rows = []
    for effect in result.effects:
        curve = true_curve(FORMULAS[formula], names.index(effect.input), np.array(effect.x))
        row = {"whole bands held": np.all((effect.lower <= curve) & (curve <= effect.upper))}
        if effect.direction:
            row["directions held"] = _has_direction(curve, effect.direction)
        rows.append(row)
    table = pd.DataFrame(rows, columns=["whole bands held", "directions held"], dtype=float)
    return table.assign(answer="curve")


def _has_direction(curve: Array, direction: str) -> bool:
    """A curve may turn back by a quarter of its move, and must by a twentieth to do neither."""
    rise = (curve - np.minimum.accumulate(curve)).max()
    fall = (np.maximum.accumulate(curve) - curve).max()
    if direction == "neither":
        return bool(min(rise, fall) > max(rise, fall) / 20)
    return bool(fall < rise / 4 if direction == "rises" else rise < fall / 4)


@remembered
def _true_worth(formula: str) -> tuple[float, float, Array]:
    """Give a benefit's sd, a level that is a fifth of it below the mean, and each input's EVPPI."""
    simulate, inputs = FORMULAS[formula]
    benefits = simulate(even_draws(inputs, 2**16))
    level = benefits.mean() - benefits.std() / 5
    values = (np.arange(200) + 0.5) / 200
    curves = np.array([true_curve(FORMULAS[formula], column, values) for column in range(VALUED)])
    return benefits.std(), level, np.maximum(level - curves, 0).mean(axis=1)


def _judged_worth(surrogate: fg.Surrogate, runs: fg.Runs) -> pd.DataFrame:
    """Choose between the rough output and a steady option, which hangs on an idle input."""
    sd, level, worth = _true_worth(DECIDED)
    names = runs.inputs.names
    # A derived output has to name an output of the simulator.
    steady = {"wait": f"0 * y + {level} + 0.1 * ({names[-1]} - 0.5)"}
    result = analyze(surrogate, runs, derive=steady, decide=["y", "wait"], targets=names[:VALUED])
    return in_units_of(score(result.decisions.inputs, worth, TOLERANCE, answer="EVPPI"), sd)


def binned_first_order(x: Array, y: Array) -> Array:
    """Estimate each input's index from very many runs, by an analysis of variance in bins."""
    bins = round(len(y) ** 0.4)
    indices = []
    for column in x.T:
        within = np.mean([part.var(ddof=1) for part in np.array_split(y[column.argsort()], bins)])
        indices.append(max(0, 1 - within / y.var(ddof=1)))
    return np.array(indices)


def _fishery_runs() -> fg.Runs:
    folder = reference_folder() / "runs" / "fishery"
    x = np.loadtxt(folder / "param_values.csv", delimiter=",")
    y = np.loadtxt(folder / "collapse_days.csv", delimiter=",")
    # The first and the last run of each block of Saltelli's design are independent.
    independent = np.isin(np.arange(len(x)) % 11, [0, 10])
    ranges = {
        name: {"dist": "uniform", "low": low, "high": high}
        for name, (low, high, *_) in FISHERY.items()
    }
    return fg.Runs.from_arrays(x[independent], y[independent, 0], ranges)


@cache
def large_set(simulator: str) -> fg.Runs:
    """Give enough independent runs of a real simulator that no two trials share any."""
    if simulator == "Hymod":
        return random_runs(leaf(), leaf().inputs, 2000, 0)
    return _fishery_runs()


def real_trial(number: int, simulator: str) -> pd.DataFrame:
    whole = large_set(simulator)
    x, y = whole.read()
    y = y[:, 0]
    truth = LEAF_FIRST if simulator == "Hymod" else binned_first_order(x, y)
    subset = np.random.default_rng(0).permutation(len(x)).reshape(-1, REAL_RUNS)[number]
    runs = fg.Runs.from_arrays(x[subset], y[subset], whole.inputs)
    result = fit_and_analyze(runs, first_order=True)
    scores = score(result.first_order.intervals, truth, TOLERANCE)
    return scores.assign(surrogate_error=result.surrogate_error["y"])


def _index_table(rows: pd.DataFrame) -> pd.DataFrame:
    table = summarise(rows, ["simulator"])
    errors = rows.groupby(["simulator", "trial"])["surrogate_error"].mean()
    table.insert(1, "surrogate's error", errors.groupby("simulator").mean())
    return table.join(worst(rows, ["simulator"], "place", "worst input")).reset_index()


def main(bench: Bench) -> None:
    rows = pd.concat(
        bench.run(rough_trial, bench.cases(trials, formula=formulas)).assign(simulator=label)
        for label, (formulas, trials) in bench.size(ROWS, {DECIDED: ([DECIDED], 1)}).items()
    )
    # An input's place means the same only within one formula.
    rows["place"] = rows["formula"] + rows["place"].astype(str)
    bench.publish("first_order", _index_table(rows.query("answer == 'index'")))
    bench.publish("first_order_worth", _index_table(rows.query("answer == 'EVPPI'")))
    curves = rows.query("answer == 'curve'").groupby("simulator", sort=False)
    table = curves[["whole bands held", "directions held"]].mean()
    table.insert(0, "trials", curves["trial"].nunique())
    bench.publish("first_order_curves", table.reset_index())

    real = bench.run(real_trial, bench.cases(REAL_TRIALS, simulator=REAL))
    bench.publish("first_order_real", _index_table(real))


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
