"""Studies in which the runs hide something: how often do the default answers hold, or stop?

Name some kinds to run only those. Each study has 100 independent runs and the default fit, unless
its kind says otherwise.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import floodgate_torch as fg
from benchmarks.common import in_parallel, publish, unit_cube
from floodgate_torch.basics.seeds import Array, derive_seed

Simulator = Callable[[Array], Array]
#: What was asked, the answer, and the truth.
Checks = Iterator[tuple[str, Any, float]]
RUNS = 100
CUBE = unit_cube(4)
NORMALS = fg.Inputs.from_dict({name: stats.norm() for name in "abc"})
#: The share of the output's sd, or of an index, by which a truth from quadrature may be off.
TOLERANCE = 1e-4


def smooth(x: Array) -> Array:
    return 3 * x[:, 0] + np.cos(3 * x[:, 1]) + x[:, 0] * x[:, 2]


#: The standard deviation of `smooth`.
SD = 1.234


@cache
def truths(simulator: Simulator, inputs: fg.Inputs) -> dict[str, Any]:
    """Total indices and summaries by plain Monte Carlo, which uses none of the code under test."""
    uniforms = stats.qmc.Sobol(2 * len(inputs), seed=0).random(2**21).clip(1e-12).T
    a, b = (
        np.column_stack([each.quantile(u) for each, u in zip(inputs.marginals, half, strict=True)])
        for half in np.split(uniforms, 2)
    )
    y = simulator(a)
    changes = (y - simulator(np.where(own, b, a)) for own in np.eye(len(inputs), dtype=bool))
    return {
        "indices": [np.mean(change**2) / 2 / y.var() for change in changes],
        "mean": y.mean(),
        "sd": y.std(),
        "quantiles": np.quantile(y, [0.05, 0.5, 0.95]),
    }


def analysed(x: Array, y: Array, inputs: fg.Inputs, surrogate: Any = None, **options: Any) -> Any:
    runs = fg.Runs.from_arrays(x, y, inputs, drop_failed=options.get("drop_failed", False))
    return fg.analyze(surrogate or fg.train(runs, progress=False), runs, **options)


def all_answers(result: fg.Result, truth: dict[str, Any]) -> Checks:
    for interval, index in zip(result.intervals, truth["indices"], strict=True):
        yield "index", interval, index
    summary = result.summaries["y"]
    yield "mean", summary.mean, truth["mean"]
    yield "sd", summary.sd, truth["sd"]
    for answer, value in zip(summary.quantiles.values(), truth["quantiles"], strict=True):
        yield "quantile", answer, value


def whole_study(
    simulator: Simulator, inputs: fg.Inputs, runs: int = RUNS
) -> Callable[[int], Checks]:
    def study(seed: int) -> Checks:
        x = inputs.sample(runs, seed)
        yield from all_answers(analysed(x, simulator(x), inputs), truths(simulator, inputs))

    return study


def jump_in_idle_input(x: Array) -> Array:
    return smooth(x) + SD * (x[:, 3] > 0.99)


def missed_jump(seed: int) -> Checks:
    """No run is in the jump. Its input's index, 0.0098, is above the threshold."""
    x = CUBE.sample(RUNS, seed) * [1, 1, 1, 0.99]
    runs = fg.Runs.from_arrays(x, jump_in_idle_input(x), CUBE)
    surrogate = fg.train(runs, progress=False)
    yield from all_answers(fg.analyze(surrogate, runs), truths(jump_in_idle_input, CUBE))
    screening = fg.analyze(surrogate, runs, threshold=0.005).screening["y"]
    if screening.verdicts["x3"] == "negligible":
        raise AssertionError("The jump's input was called negligible.")


def worst_corner(share: float) -> Callable[[int], Checks]:
    """A jump just where it moves the first index most, with the smooth part as the surrogate."""

    def lever(x: Array) -> Array:
        return 0.3 * 3.5 * x[:, 0] - 0.7 * np.cos(3 * x[:, 1])

    limit = np.quantile(lever(CUBE.sample(2**18, 0)), 1 - share)

    def simulator(x: Array) -> Array:
        return smooth(x) - SD * (lever(x) > limit)

    def study(seed: int) -> Checks:
        x = CUBE.sample(RUNS, seed)
        yield from all_answers(analysed(x, simulator(x), CUBE, smooth), truths(simulator, CUBE))

    return study


def large_jump(seed: int) -> Checks:
    """Three standard deviations are beyond the allowance. Only the quantiles should hold."""
    x = CUBE.sample(RUNS, seed)
    result = analysed(x, _large_jump(x), CUBE, smooth)
    yield from (
        each for each in all_answers(result, truths(_large_jump, CUBE)) if each[0] == "quantile"
    )


def _large_jump(x: Array) -> Array:
    return smooth(x) + 3 * SD * (x[:, 3] > 0.99)


def hidden_loss(seed: int) -> Checks:
    """The second option gains 0.005, but loses one standard deviation in 1% of a range."""

    def apparent(x: Array) -> Array:
        return smooth(x)[:, None] + [0, 0.005]

    x = CUBE.sample(RUNS, seed)
    y = apparent(x) - SD * np.outer(x[:, 3] > 0.99, [0, 1])
    runs = fg.Runs.from_arrays(x, y, CUBE, outputs=["old", "new"])
    decision = fg.analyze(apparent, runs, decide=["old", "new"], anchor_points=1024).decisions
    lead_of_old = 0.01 * SD - 0.005
    yield "lead", decision.lead, lead_of_old if decision.best == "old" else -lead_of_old
    for value, truth in zip(decision.inputs, [0, 0, 0, 0.99 * 0.005], strict=True):
        yield "EVPPI", value, truth


def weak_input(seed: int) -> Checks:
    """The surrogate overrates an input that is hardly worth knowing."""
    slopes = np.array([1.0, 0.12, 0.0])

    def options(x: Array, weights: Array) -> Array:
        return np.column_stack([0.5 * x[:, 2], 0.5 * x[:, 2] + 0.3 + x @ weights])

    x = NORMALS.sample(RUNS, seed)
    runs = fg.Runs.from_arrays(x, options(x, slopes), NORMALS, outputs=["old", "new"])
    guess = slopes + np.array([0, 0.05, 0])
    result = fg.analyze(
        lambda x: options(x, guess), runs, decide=["old", "new"], anchor_points=1024
    )
    for value, slope in zip(result.decisions.inputs, np.maximum(slopes, 1e-9), strict=True):
        yield "EVPPI", value, slope * stats.norm.pdf(0.3 / slope) - 0.3 * stats.norm.sf(0.3 / slope)


def overflow(x: Array) -> Array:
    return np.maximum(smooth(x) - 4.3, 0)


def rare_overflow(seed: int) -> Checks:
    """About one run in a hundred overflows."""
    x = CUBE.sample(RUNS, seed)
    summary = analysed(x, overflow(x), CUBE, lambda x: 0 * x[:, 0], anchor_points=1024).summaries[
        "y"
    ]
    yield "mean", summary.mean, truths(overflow, CUBE)["mean"]
    yield "sd", summary.sd, truths(overflow, CUBE)["sd"]


def rare_noise(seed: int) -> Checks:
    """60 points have 3 runs each, and 1% of the runs jump by one standard deviation."""
    x = CUBE.sample(60, seed).repeat(3, axis=0)
    y = smooth(x) + SD * (np.random.default_rng(seed).random(len(x)) < 0.01)
    noise = 0.01 * 0.99 * SD**2
    share = noise / (noise + truths(smooth, CUBE)["sd"] ** 2)
    yield "noise", analysed(x, y, CUBE, smooth).noise["y"], share


def shared_seeds(seed: int) -> Checks:
    """Every point is run with the same three seeds, whose effect changes its sign."""
    x = np.tile(CUBE.sample(RUNS, seed), (3, 1))
    draws = np.random.default_rng(seed).normal(size=3).repeat(RUNS)
    y = smooth(x) + draws * (x[:, 3] - 0.4)
    yield "mean", analysed(x, y, CUBE, smooth).summaries["y"].mean, truths(smooth, CUBE)["mean"]


def saltelli(blocks: int, rng: np.random.Generator) -> Array:
    a, b = rng.random((2, blocks, 1, 4))
    return np.concatenate([a, np.where(np.eye(4, dtype=bool), b, a), b], axis=1).reshape(-1, 4)


def noisy_pairs(seed: int) -> Checks:
    """A Saltelli design of 128 blocks, with noise and no repeats."""
    rng = np.random.default_rng(seed)
    x = saltelli(128, rng)
    result = analysed(x, smooth(x) + rng.normal(0, 0.5, len(x)), CUBE, smooth)
    truth = truths(smooth, CUBE)
    explained = truth["sd"] ** 2 / (truth["sd"] ** 2 + 0.25)
    for interval, index in zip(result.intervals, truth["indices"], strict=True):
        yield "index", interval, index * explained


def dropped_failures(seed: int) -> Checks:
    """The highest 10% of the outputs fail, and are dropped."""
    x = CUBE.sample(RUNS, seed)
    limit = np.quantile(smooth(CUBE.sample(2**18, 0)), 0.9)
    y = np.where(smooth(x) > limit, np.nan, smooth(x))
    result = analysed(x, y, CUBE, smooth, drop_failed=True, derive=[f"high=y > {limit}"])
    yield "probability", result.summaries["high"].mean, 0.1
    quantiles = result.summaries["y"].quantiles.values()
    for answer, value in zip(quantiles, truths(smooth, CUBE)["quantiles"], strict=True):
        yield "quantile", answer, value


def skewed(x: Array) -> Array:
    return np.exp(0.5 * x[:, 0]) * (1 + 0.3 * x[:, 1]) + 0.4 * x[:, 2]


def observed_column(seed: int) -> Checks:
    """The last input has no distribution."""
    inputs = fg.Inputs.from_dict({"a": stats.norm(), "b": stats.norm(), "c": {"dist": "observed"}})
    x = NORMALS.sample(RUNS, seed)
    result = analysed(x, skewed(x), inputs, lambda x: skewed(x) + 0.05 * np.sin(3 * x[:, 0]))
    for interval, index in zip(result.intervals, truths(skewed, NORMALS)["indices"], strict=False):
        yield "index", interval, index


def is_high(x: Array) -> Array:
    return 1.0 * (smooth(x) > 4)


def rare_event(seed: int) -> Checks:
    """About four runs have the event, and the surrogate puts its border a little too high."""
    x = CUBE.sample(RUNS, seed)
    result = analysed(x, is_high(x), CUBE, lambda x: 1.0 * (smooth(x) > 4.1), anchor_points=2**14)
    truth = truths(is_high, CUBE)
    yield "probability", result.summaries["y"].mean, truth["mean"]
    for interval, index in zip(result.intervals, truth["indices"], strict=True):
        yield "index", interval, index


def few_blocks(seed: int) -> Checks:
    """A Saltelli design of 12 blocks."""
    x = saltelli(12, np.random.default_rng(seed))
    result = analysed(x, smooth(x), CUBE, lambda x: smooth(x) + 0.2 * np.sin(7 * x[:, 0]))
    yield from all_answers(result, truths(smooth, CUBE))


def steep_tail(x: Array) -> Array:
    return x[:, 0] + 0.5 * x[:, 1] + 0.03 * np.exp(1.6 * x[:, 2])


def near_a_pole(x: Array) -> Array:
    return 1 / (2.02 - x[:, 0] - x[:, 1]) + x[:, 2]


def no_variance(seed: int) -> Checks:
    inputs = fg.Inputs.from_dict({"a": stats.uniform(), "b": stats.t(1.8), "c": stats.uniform()})
    x = inputs.sample(RUNS, seed)
    summary = analysed(x, x @ [3, 0.1, 1], inputs).summaries["y"]
    yield "mean", summary.mean, 2.0
    yield "sd", summary.sd, np.inf


#: Each kind's study, and how many of them are made.
KINDS: dict[str, tuple[Callable[[int], Checks], int]] = {
    "a jump of 1 sd in 1% that no run hit": (missed_jump, 12),
    "a jump of 1 sd in the worst 1%": (worst_corner(0.01), 100),
    "a jump of 1 sd in the worst 2.5%": (worst_corner(0.025), 100),
    "a jump of 3 sd in 1%": (large_jump, 60),
    "an option with a hidden loss": (hidden_loss, 40),
    "a weak input's worth": (weak_input, 40),
    "a rare overflow": (rare_overflow, 100),
    "rare noise": (rare_noise, 60),
    "shared seeds": (shared_seeds, 30),
    "noisy pairs": (noisy_pairs, 30),
    "dropped failures": (dropped_failures, 40),
    "an observed column": (observed_column, 200),
    "a rare event": (rare_event, 60),
    "12 blocks": (few_blocks, 60),
    "a steep tail": (whole_study(steep_tail, NORMALS), 20),
    "near a pole": (whole_study(near_a_pole, CUBE), 20),
    "no variance": (no_variance, 10),
    "25 runs": (whole_study(skewed, NORMALS, 25), 20),
}


def holds(lower: float | None, upper: float | None, truth: float) -> bool:
    """An end that is None is open."""
    above_lower = lower is None or lower <= truth + TOLERANCE
    return above_lower and (upper is None or truth - TOLERANCE <= upper)


def trial(kind: str, number: int) -> list[dict[str, Any]]:
    study = {"kind": kind, "study": number}
    try:
        checks = list(KINDS[kind][0](derive_seed(number, kind) % 2**31))
    except fg.FloodgateError as stop:
        if stop.code is None:
            raise
        return [study | {"answer": f"stop: {stop.code}"}]
    return [
        study
        | {
            "answer": asked,
            "holds": holds(answer.lower, answer.upper, truth),
            "smooth holds": holds(answer.smooth_lower, answer.smooth_upper, truth),
        }
        for asked, answer, truth in checks
    ]


def main() -> None:
    kinds = sys.argv[1:] or KINDS
    jobs = [(kind, number) for kind in kinds for number in range(KINDS[kind][1])]
    rows = pd.DataFrame([row for part in in_parallel(trial, jobs) for row in part])
    rows = rows.reindex(columns=["kind", "answer", "study", "holds", "smooth holds"])
    groups = rows.groupby(["kind", "answer"], sort=False)
    table = groups[["holds", "smooth holds"]].mean().assign(studies=groups.study.nunique())
    publish("claims", table.reset_index())


if __name__ == "__main__":
    main()
