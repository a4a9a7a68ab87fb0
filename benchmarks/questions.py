"""Every further question, and other distributions, asked of the same 100 runs and one fit.

The runs have three normal inputs, of which the third is idle, and three outputs. Each trial is made
once with the default surrogate, and once with a fixed one that is biased and levels off.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import floodgate_torch as fg
from benchmarks import scoring
from benchmarks.common import analyze
from benchmarks.harness import Bench, remembered
from benchmarks.scoring import COVERAGES, coverage_by_answer, in_units_of, summarise
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import QUANTILES

RUNS = 100
TRIALS = 21
INPUTS = fg.Inputs.from_dict({name: stats.norm() for name in "abc"})
#: Each output is a function of the first two inputs.
OUTPUTS: dict[str, Callable[[Array, Array], Array]] = {
    "interaction": lambda a, b: a + 0.7 * b + 0.4 * a * b,
    "lognormal": lambda a, b: np.exp(0.4 * a + 0.3 * b) - 1,
    "kink": lambda a, b: 0.5 * a + np.sin(1.5 * b) + 2 * np.maximum(a - 1, 0) * (1 + 0.3 * b),
}
#: These are asked with `under`.
OTHER_DISTRIBUTIONS = {
    "shifted by 1 sd": {"a": stats.norm(1)},
    "a quarter wider": {"a": stats.norm(0, 1.25)},
}
CHANGES = {"none": {}, "positive a": {"a": stats.halfnorm()}, **OTHER_DISTRIBUTIONS}
#: A decision takes these outputs for the benefits of two options.
OPTIONS = ["interaction", "lognormal"]
#: Each output has an event, which is that it exceeds its true quantile at this level.
EVENT_LEVEL = 0.8
#: The truth comes from quadrature on this grid of normal scores.
SCORES = np.linspace(-6.5, 6.5, 1301)
MASSES = special.softmax(-(SCORES**2) / 2)
score = partial(scoring.score, tolerance=1e-4)
#: This is an analysis of a trial's runs with its surrogate, given further options.
Ask = Callable[..., fg.Result]


def simulator(x: Array) -> Array:
    return np.column_stack([function(x[:, 0], x[:, 1]) for function in OUTPUTS.values()])


def poor_surrogate(x: Array) -> Array:
    return 0.9 * simulator(x.clip(-1.7, 1.7)) + 0.1 * np.sin(2 * x[:, 1:2]) + 0.05 * x[:, 2:]


def on_the_grid(output: str, change: str) -> Array:
    """Give an output at each value of a and of b, (a, b)."""
    a = CHANGES[change].get("a", stats.norm()).ppf(special.ndtr(SCORES))
    return OUTPUTS[output](a[:, None], SCORES)


def _shares(y: Array) -> tuple[float, float, float]:
    """Split the variance on the grid into the shares of a alone, of b alone, and of the two."""
    centred = y - MASSES @ y @ MASSES
    variance = MASSES @ centred**2 @ MASSES
    of_a = MASSES @ (centred @ MASSES) ** 2 / variance
    of_b = MASSES @ (MASSES @ centred) ** 2 / variance
    return of_a, of_b, 1 - of_a - of_b


def _totals(y: Array) -> Array:
    of_a, of_b, of_both = _shares(y)
    return np.array([of_a + of_both, of_b + of_both, 0])


class Truth(NamedTuple):
    """The true answers for one output, and the limit of its event."""

    totals: Array
    mean: float
    sd: float
    quantiles: Array
    limit: float
    event_totals: Array


@remembered
def _true_values(output: str, change: str) -> tuple[Any, ...]:
    y = on_the_grid(output, change)
    mean = MASSES @ y @ MASSES
    sd = np.sqrt(MASSES @ (y - mean) ** 2 @ MASSES)
    weights = np.outer(MASSES, MASSES)
    levels = [*QUANTILES, EVENT_LEVEL]
    *quantiles, limit = np.quantile(y, levels, weights=weights, method="inverted_cdf")
    return _totals(y), mean, sd, np.array(quantiles), limit, _totals(1.0 * (y > limit))


def truth_of(output: str, change: str = "none") -> Truth:
    return Truth(*_true_values(output, change))


def usual_answers(ask: Ask, output: str, change: str, **options: Any) -> pd.DataFrame:
    """Score an output's indices and summaries, and its event's probability and indices."""
    truth = truth_of(output, change)
    events = {"high": f"{output} > {truth.limit}"}
    result = ask(outputs=[output, "high"], derive=events, **options)
    summary = result.summaries[output]
    summaries = [
        score([summary.mean], truth.mean, answer="mean"),
        score([summary.sd], truth.sd, answer="sd"),
        score(summary.quantiles.values(), truth.quantiles, answer="quantiles"),
    ]
    of_output = [row for row in result.intervals if row.output == output]
    scores = [
        score(of_output, truth.totals, answer="indices"),
        in_units_of(pd.concat(summaries), truth.sd),
        score([result.summaries["high"].mean], 1 - EVENT_LEVEL, answer="probability"),
    ]
    if change == "none":
        of_event = [row for row in result.intervals if row.output == "high"]
        scores.append(score(of_event, truth.event_totals, answer="an event's indices"))
    runs = result.under.effective_runs if result.under else result.rows
    return pd.concat(scores).assign(change=change, effective_runs=runs)


def other_indices(ask: Ask, output: str) -> Iterator[pd.DataFrame]:
    """Score Shapley effects, interactions, and the lognormal output's index of the distribution."""
    of_a, of_b, of_both = _shares(on_the_grid(output, "none"))
    effects = ask(outputs=output, index="shapley").intervals
    yield score(effects, [of_a + of_both / 2, of_b + of_both / 2, 0], answer="Shapley effects")
    pairs = ask(outputs=output, index="interaction").intervals
    yield score(pairs, [of_both * (row.input == "a:b") for row in pairs], answer="interactions")
    # This index has a closed form for a rising function of a sum of normal inputs.
    squared_correlations = np.array([0.64, 0.36, 0])
    truth = 3 / np.pi * np.arcsin((1 + squared_correlations) / 2) - 0.5
    intervals = ask(outputs="lognormal", index="distribution").intervals
    yield score(intervals, truth, answer="the index of the distribution")


@cache
def _true_decision() -> tuple[Array, Array, Array]:
    """Give the options' means, the worth of a, b, c and all three, and the chances to be best."""
    y = np.array([on_the_grid(output, "none") for output in OPTIONS])
    means = MASSES @ y @ MASSES
    knowing_a = (y @ MASSES).max(axis=0) @ MASSES
    knowing_b = (MASSES @ y).max(axis=0) @ MASSES
    knowing_all = MASSES @ y.max(axis=0) @ MASSES
    worth = np.array([knowing_a, knowing_b, means.max(), knowing_all]) - means.max()
    return means, worth, MASSES @ (y == y.max(axis=0)) @ MASSES


def decision_answers(ask: Ask) -> pd.DataFrame:
    decision = ask(outputs=OPTIONS, decide=OPTIONS).decisions
    means, worth, chances = _true_decision()
    best = OPTIONS.index(decision.best)
    lead = means[best] - np.delete(means, best).max()
    how_often_best = [decision.probability_best[option] for option in OPTIONS]
    scores = [
        score([*decision.inputs, decision.all_inputs], worth, answer="EVPPI and EVPI"),
        score([decision.lead], lead, answer="the best option's lead"),
        score(how_often_best, chances, answer="how often an option is best"),
    ]
    return pd.concat(scores)


def trial(number: int, surrogate: str) -> pd.DataFrame:
    x = INPUTS.sample(RUNS, number)
    runs = fg.Runs.from_arrays(x, simulator(x), INPUTS, outputs=list(OUTPUTS))
    model = fg.train(runs, number, progress=False) if surrogate == "default" else poor_surrogate
    ask = partial(analyze, model, runs, seed=number)
    # The trials take the outputs in turn.
    output = list(OUTPUTS)[number % len(OUTPUTS)]
    scores = [
        usual_answers(ask, output, "none"),
        *other_indices(ask, output),
        decision_answers(ask),
        usual_answers(ask, output, "positive a", within="a=0:"),
    ]
    for change, under in OTHER_DISTRIBUTIONS.items():
        scores.append(usual_answers(ask, output, change, under=under))
    return pd.concat(scores).fillna({"change": "none"})


def main(bench: Bench) -> None:
    rows = bench.run(trial, bench.cases(TRIALS, surrogate=["default", "poor"]))
    unchanged = rows[rows["change"] == "none"]
    table = summarise(unchanged[unchanged["surrogate"] == "default"], ["answer"])
    with_poor = summarise(unchanged[unchanged["surrogate"] == "poor"], ["answer"])
    table = table.join(with_poor[COVERAGES].add_suffix(" with the poor surrogate"))
    bench.publish("questions", table.reset_index())

    keys = ["change", "surrogate"]
    changed = rows[rows["change"] != "none"]
    table = coverage_by_answer(changed, keys)
    table.insert(1, "effective runs", changed.groupby(keys)["effective_runs"].mean())
    indices = summarise(changed[changed["answer"] == "indices"], keys)
    table["width of indices"] = indices["width"]
    table["smooth width of indices"] = indices["smooth width"]
    bench.publish("questions_under", table.reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
