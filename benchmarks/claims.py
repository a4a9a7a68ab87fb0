"""Studies in which the runs hide something: how often do the answers hold?

Each has 100 independent runs, unless its kind says otherwise. Some kinds have a fixed surrogate,
which is exact but for the hidden feature, so that nothing else widens the intervals.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

import floodgate_torch as fg
from benchmarks import scoring
from benchmarks.common import Function, even_draws, random_runs, total_indices, unit_cube
from benchmarks.harness import Bench, remembered
from benchmarks.scoring import COVERAGES, coverage_by_answer, score_or_stop, summarise
from floodgate_torch.basics.seeds import Array, derive_seed
from floodgate_torch.results.answers import QUANTILES

RUNS = 100
CUBE = unit_cube(4)
NORMALS = fg.Inputs.from_dict({name: stats.norm() for name in "abc"})
#: This is the standard deviation of `smooth`.
SD = 1.234
#: A truth comes from quadrature on so many points, and is granted so large an error.
POINTS = 2**21
score = partial(scoring.score, tolerance=1e-4)


def smooth(x: Array) -> Array:
    return 3 * x[:, 0] + np.cos(3 * x[:, 1]) + x[:, 0] * x[:, 2]


def skewed(x: Array) -> Array:
    return np.exp(0.5 * x[:, 0]) * (1 + 0.3 * x[:, 1]) + 0.4 * x[:, 2]


def _lever(x: Array) -> Array:
    """A fall in the output moves the first input's index most where this is highest."""
    return 1.05 * x[:, 0] - 0.7 * np.cos(3 * x[:, 1])


@cache
def _top(function: Function, share: float) -> float:
    """Give the value that a function on the cube exceeds in some share of it."""
    return float(np.quantile(function(CUBE.sample(2**18, 0)), 1 - share))


def _worst_jump(share: float, x: Array) -> Array:
    return smooth(x) - SD * (_lever(x) > _top(_lever, share))


def _idle_jump(size: float, x: Array) -> Array:
    return smooth(x) + size * SD * (x[:, 3] > 0.99)


SIMULATORS: dict[str, tuple[Function, fg.Inputs]] = {
    "smooth": (smooth, CUBE),
    "skewed": (skewed, NORMALS),
    "jump": (partial(_idle_jump, 1), CUBE),
    "large jump": (partial(_idle_jump, 3), CUBE),
    "worst jump": (partial(_worst_jump, 0.01), CUBE),
    "wider worst jump": (partial(_worst_jump, 0.025), CUBE),
    "overflow": (lambda x: np.maximum(smooth(x) - 4.3, 0), CUBE),
    "event": (lambda x: 1.0 * (smooth(x) > 4), CUBE),
    "steep tail": (lambda x: x[:, 0] + 0.5 * x[:, 1] + 0.03 * np.exp(1.6 * x[:, 2]), NORMALS),
    "pole": (lambda x: 1 / (2.02 - x[:, 0] - x[:, 1]) + x[:, 2], CUBE),
}


class Truth(NamedTuple):
    indices: Array
    mean: float
    sd: float
    quantiles: Array


@remembered
def _true_values(simulator: str) -> tuple[Array, float, float, Array]:
    function, inputs = SIMULATORS[simulator]
    y = function(even_draws(inputs, POINTS))
    return total_indices(function, inputs, POINTS), y.mean(), y.std(), np.quantile(y, QUANTILES)


def truth_of(simulator: str) -> Truth:
    return Truth(*_true_values(simulator))


def analysed(runs: fg.Runs, surrogate: Function | None = None, **options: Any) -> fg.Result:
    """Analyse as a user would, with the default surrogate unless a fixed one is given."""
    drop_failed = options.get("drop_failed", False)
    model = surrogate or fg.train(runs, drop_failed=drop_failed, progress=False)
    return fg.analyze(model, runs, **options)


def usual_answers(result: fg.Result, simulator: str) -> pd.DataFrame:
    truth = truth_of(simulator)
    summary = result.summaries["y"]
    return pd.concat(
        [
            score(result.intervals, truth.indices, answer="indices"),
            score([summary.mean], truth.mean, answer="mean"),
            score([summary.sd], truth.sd, answer="sd"),
            score(summary.quantiles.values(), truth.quantiles, answer="quantiles"),
        ]
    )


def plain_study(
    simulator: str, seed: int, surrogate: Function | None = None, runs: int = RUNS
) -> pd.DataFrame:
    result = analysed(random_runs(*SIMULATORS[simulator], runs, seed), surrogate)
    return usual_answers(result, simulator)


def missed_jump(seed: int) -> pd.DataFrame:
    """Keep every run out of the jump."""
    x = CUBE.sample(RUNS, seed) * [1, 1, 1, 0.99]
    return usual_answers(analysed(fg.Runs.from_arrays(x, smooth(x), CUBE)), "jump")


def saltelli_points(blocks: int, rng: np.random.Generator) -> Array:
    a, b = rng.random((2, blocks, 1, 4))
    return np.concatenate([a, np.where(np.eye(4, dtype=bool), b, a), b], axis=1).reshape(-1, 4)


def few_blocks(seed: int) -> pd.DataFrame:
    x = saltelli_points(12, np.random.default_rng(seed))
    return usual_answers(analysed(fg.Runs.from_arrays(x, smooth(x), CUBE)), "smooth")


def noisy_pairs(seed: int) -> pd.DataFrame:
    """Add noise to a Saltelli design of 32 blocks, and repeat no run."""
    rng = np.random.default_rng(seed)
    x = saltelli_points(32, rng)
    result = analysed(fg.Runs.from_arrays(x, smooth(x) + rng.normal(0, 0.5, len(x)), CUBE))
    truth = truth_of("smooth")
    explained = truth.sd**2 / (truth.sd**2 + 0.25)
    return score(result.intervals, explained * truth.indices, answer="indices")


def annealed(seed: int) -> pd.DataFrame:
    """Take the points that dual annealing tries in search of the pole."""
    function, _ = SIMULATORS["pole"]
    points = []

    def objective(point: Array) -> float:
        points.append(point.copy())
        return -function(point[None])[0]

    optimize.dual_annealing(objective, [(0, 1)] * 4, maxfun=200, no_local_search=True, rng=seed)
    x = np.array(points)
    return usual_answers(analysed(fg.Runs.from_arrays(x, function(x), CUBE)), "pole")


def observed_column(seed: int) -> pd.DataFrame:
    """Declare no distribution for the last input."""
    inputs = fg.Inputs.from_dict({"a": stats.norm(), "b": stats.norm(), "c": {"dist": "observed"}})
    x = NORMALS.sample(RUNS, seed)
    result = analysed(fg.Runs.from_arrays(x, skewed(x), inputs))
    return score(result.intervals, truth_of("skewed").indices[:2], answer="indices")


def no_variance(seed: int) -> pd.DataFrame:
    inputs = fg.Inputs.from_dict({"a": stats.uniform(), "b": stats.t(1.8), "c": stats.uniform()})
    summary = analysed(random_runs(lambda x: x @ [3, 0.1, 1], inputs, RUNS, seed)).summaries["y"]
    return score([summary.mean, summary.sd], [2, np.inf], answer=["mean", "sd"])


def rare_overflow(seed: int) -> pd.DataFrame:
    """The output is 0 in all but 1.4% of the space, and the surrogate is 0 everywhere."""
    runs = random_runs(*SIMULATORS["overflow"], RUNS, seed)
    summary = analysed(runs, lambda x: np.zeros(len(x))).summaries["y"]
    truth = truth_of("overflow")
    return score([summary.mean, summary.sd], [truth.mean, truth.sd], answer=["mean", "sd"])


def hidden_loss(seed: int) -> pd.DataFrame:
    """The new option gains 0.005, but loses one standard deviation in 1% of a range."""

    def apparent(x: Array) -> Array:
        return smooth(x)[:, None] + [0, 0.005]

    x = CUBE.sample(RUNS, seed)
    y = apparent(x) - SD * np.outer(x[:, 3] > 0.99, [0, 1])
    runs = fg.Runs.from_arrays(x, y, CUBE, outputs=["old", "new"])
    decision = analysed(runs, apparent, decide=["old", "new"]).decisions
    lead_of_old = 0.01 * SD - 0.005
    lead = lead_of_old if decision.best == "old" else -lead_of_old
    return pd.concat(
        [
            score([decision.lead], lead, answer="the best option's lead"),
            score(decision.inputs, [0, 0, 0, 0.99 * 0.005], answer="EVPPI"),
        ]
    )


def weak_input(seed: int) -> pd.DataFrame:
    """The surrogate overrates an input that is hardly worth knowing."""

    def benefits(slopes: Array, x: Array) -> Array:
        return np.column_stack([0.5 * x[:, 2], 0.5 * x[:, 2] + 0.3 + x @ slopes])

    # The formula for the worth divides by the slopes, so the last is not quite 0.
    slopes = np.array([1.0, 0.12, 1e-9])
    x = NORMALS.sample(RUNS, seed)
    runs = fg.Runs.from_arrays(x, benefits(slopes, x), NORMALS, outputs=["old", "new"])
    surrogate = partial(benefits, slopes + np.array([0, 0.05, 0]))
    decision = analysed(runs, surrogate, decide=["old", "new"]).decisions
    worth = slopes * stats.norm.pdf(0.3 / slopes) - 0.3 * stats.norm.sf(0.3 / slopes)
    return score(decision.inputs, worth, answer="EVPPI")


def rare_noise(seed: int) -> pd.DataFrame:
    """Run 60 points three times each, and let 1% of the runs jump by one standard deviation."""
    x = CUBE.sample(60, seed).repeat(3, axis=0)
    y = smooth(x) + SD * (np.random.default_rng(seed).random(len(x)) < 0.01)
    result = analysed(fg.Runs.from_arrays(x, y, CUBE), smooth)
    noise = 0.01 * 0.99 * SD**2
    share = noise / (noise + truth_of("smooth").sd ** 2)
    return score([result.noise["y"]], share, answer="the noise's share")


def shared_seeds(seed: int) -> pd.DataFrame:
    """Run every point with the same three seeds, whose effect changes its sign."""
    x = np.tile(CUBE.sample(RUNS, seed), (3, 1))
    draws = np.random.default_rng(seed).normal(size=3).repeat(RUNS)
    result = analysed(fg.Runs.from_arrays(x, smooth(x) + draws * (x[:, 3] - 0.4), CUBE), smooth)
    return score([result.summaries["y"].mean], truth_of("smooth").mean, answer="mean")


def rare_event(seed: int) -> pd.DataFrame:
    """About four runs have the event, and the surrogate puts its border a little too high."""
    runs = random_runs(*SIMULATORS["event"], RUNS, seed)
    result = analysed(runs, lambda x: 1.0 * (smooth(x) > 4.1))
    truth = truth_of("event")
    probability = score([result.summaries["y"].mean], truth.mean, answer="probability")
    return pd.concat([probability, score(result.intervals, truth.indices, answer="indices")])


def dropped_failures(seed: int) -> pd.DataFrame:
    """The highest tenth of the outputs fail, and are dropped."""
    x = CUBE.sample(RUNS, seed)
    limit = _top(smooth, 0.1)
    y = np.where(smooth(x) > limit, np.nan, smooth(x))
    runs = fg.Runs.from_arrays(x, y, CUBE, drop_failed=True)
    summaries = analysed(runs, drop_failed=True, derive=f"high=y > {limit}").summaries
    probability = score([summaries["high"].mean], 0.1, answer="probability")
    quantiles = summaries["y"].quantiles.values()
    truth = truth_of("smooth")
    return pd.concat([probability, score(quantiles, truth.quantiles, answer="quantiles")])


class Kind(NamedTuple):
    """A study as a function of its seed, its sort of surrogate, and how often it is made."""

    study: Callable[[int], pd.DataFrame]
    surrogate: str
    trials: int


def _unseen_by_surrogate(simulator: str, trials: int) -> Kind:
    return Kind(partial(plain_study, simulator, surrogate=smooth), "fixed", trials)


#: These are asked for the answers that every study gives.
USUAL = {
    "a jump of 1 sd in 1% that no run hit": Kind(missed_jump, "default", 20),
    "a jump of 1 sd in the worst 1%": _unseen_by_surrogate("worst jump", 100),
    "a jump of 1 sd in the worst 2.5%": _unseen_by_surrogate("wider worst jump", 100),
    "a jump of 3 sd in 1%": _unseen_by_surrogate("large jump", 60),
    "a rare overflow": Kind(rare_overflow, "fixed", 100),
    "a steep tail": Kind(partial(plain_study, "steep tail"), "default", 20),
    "near a pole": Kind(partial(plain_study, "pole"), "default", 20),
    "no variance": Kind(no_variance, "default", 20),
    "an observed column": Kind(observed_column, "default", 30),
    "25 runs": Kind(partial(plain_study, "skewed", runs=25), "default", 20),
    "12 blocks": Kind(few_blocks, "default", 20),
    "noisy pairs": Kind(noisy_pairs, "default", 20),
    "200 runs of dual annealing": Kind(annealed, "default", 60),
}
FURTHER = {
    "an option with a hidden loss": Kind(hidden_loss, "fixed", 40),
    "a weak input's worth": Kind(weak_input, "fixed", 40),
    "rare noise": Kind(rare_noise, "fixed", 60),
    "shared seeds": Kind(shared_seeds, "fixed", 30),
    "a rare event": Kind(rare_event, "fixed", 60),
    "dropped failures": Kind(dropped_failures, "default", 20),
}


def trial(number: int, case: str) -> pd.DataFrame:
    kind = (USUAL | FURTHER)[case]
    seed = derive_seed(number, case) % 2**31
    return score_or_stop(partial(kind.study, seed)).assign(surrogate=kind.surrogate)


def _scores(bench: Bench, kinds: dict[str, Kind]) -> pd.DataFrame:
    cases = [case for name in kinds for case in bench.cases(kinds[name].trials, case=[name])]
    return bench.run(trial, cases)


def main(bench: Bench) -> None:
    keys = ["case", "surrogate"]
    usual = _scores(bench, USUAL)
    table = coverage_by_answer(usual, keys)
    table.insert(1, "stopped", usual.groupby(keys)["stop"].count())
    bench.publish("claims", table.reset_index())

    further = _scores(bench, FURTHER).fillna({"answer": "none, as the study stopped"})
    table = summarise(further, [*keys, "answer"])[["trials", *COVERAGES]]
    bench.publish("claims_further", table.reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
