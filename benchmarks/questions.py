"""Coverage of summaries, events, narrower ranges and decisions, on problems with closed forms.

Every problem has three standard normal inputs, and surrogates from nearly exact to useless. Name
some parts, or run them all.
"""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import floodgate_torch as fg
from benchmarks.common import analyze_smooth, in_parallel, publish
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import QUANTILES

INPUTS = fg.Inputs.from_dict({name: {"dist": "normal", "mean": 0, "sd": 1} for name in "abc"})
SLOPES, CHANCES = np.array([0.8, 0.6]), (0.2, 0.04)
#: From the true values, the inputs, and the output's mean and sd.
SURROGATES: dict[str, Callable[[Array, Array, float, float], Array]] = {
    "good": lambda y, x, mean, sd: y + 0.01 * sd * np.sin(3 * x[:, 0] + x[:, 2]),
    "fair": lambda y, x, mean, sd: mean + 0.9 * (y - mean) + 0.15 * sd * np.sin(2 * x[:, 1]),
    "slightly high": lambda y, x, mean, sd: y + 0.04 * sd,
    "biased": lambda y, x, mean, sd: mean + 1.3 * (y - mean) + sd * (0.5 + 0.4 * x[:, 2]),
    "constant": lambda y, x, mean, sd: np.full(len(y), mean),
}
Row = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    """The output is a sum or a product of one function of a and one of b.

    Attributes:
        moments: The means of those two and of their squares, (2, 2); and the same given a > 0.
        event_totals: The total indices of exceeding the quantile with that chance above it.
    """

    function: Callable[[Array], Array]
    quantile: Callable[[float], float]
    moments: tuple[Array, Array]
    event_totals: Callable[[float], Array]
    product: bool = True

    def truth(self, within: bool = False) -> tuple[float, float, Array]:
        """The mean, the variance and the total indices."""
        mean, square = self.moments[within].T
        own = square - mean**2
        if not self.product:
            return mean.sum(), own.sum(), np.append(own, 0) / own.sum()
        variance = square.prod() - mean.prod() ** 2
        return mean.prod(), variance, np.append(own * square[::-1], 0) / variance


def _above_a_plane(chance: float) -> Array:
    limit, shared = special.ndtri(1 - chance), 1 - SLOPES**2
    return np.append(2 * special.owens_t(limit, np.sqrt((1 - shared) / (1 + shared))), 0) / (
        chance * (1 - chance)
    )


def _of_a_product(level: float) -> float:
    return float(optimize.brentq(lambda q: q - q * math.log(q) - level, 1e-12, 1))


def _above_a_hyperbola(chance: float) -> Array:
    limit = _of_a_product(1 - chance)
    return np.array([1, 1, 0]) * limit * (limit - 1 - math.log(limit)) / (chance * (1 - chance))


def _lognormal(sigma: float) -> Problem:
    rates = sigma * SLOPES[:, None] * [1, 2]
    whole = np.exp(rates**2 / 2)
    return Problem(
        lambda x: np.exp(sigma * x[:, :2] @ SLOPES),
        lambda level: math.exp(sigma * special.ndtri(level)),
        (whole, whole * [2 * special.ndtr(rates[0]), [1, 1]]),
        _above_a_plane,
    )


PROBLEMS = {
    "normal": Problem(
        lambda x: x[:, :2] @ SLOPES,
        special.ndtri,
        (
            np.array([[0, 0.64], [0, 0.36]]),
            np.array([[0.8 * (2 / math.pi) ** 0.5, 0.64], [0, 0.36]]),
        ),
        _above_a_plane,
        product=False,
    ),
    "bounded": Problem(
        lambda x: special.ndtr(x[:, :2]).prod(axis=1),
        _of_a_product,
        (np.array([[1 / 2, 1 / 3]] * 2), np.array([[3 / 4, 7 / 12], [1 / 2, 1 / 3]])),
        _above_a_hyperbola,
    ),
    "lognormal": _lognormal(0.5),
}
CASES = [(problem, surrogate) for problem in PROBLEMS for surrogate in SURROGATES]


def _simulator(x: Array) -> Array:
    return np.column_stack([PROBLEMS[problem].function(x) for problem, _ in CASES])


def _surrogate(x: Array) -> Array:
    columns = []
    for (problem, kind), y in zip(CASES, _simulator(x).T, strict=True):
        mean, variance, _ = PROBLEMS[problem].truth()
        columns.append(SURROGATES[kind](y, x, mean, variance**0.5))
    return np.column_stack(columns)


def judged(own: Any, truth: float, plain: float = math.nan, slack: float = 1e-12) -> Row:
    """`plain` is the width from the runs alone, by a textbook method."""
    lower, upper = np.nan_to_num(
        np.array([own.smooth_lower, own.smooth_upper], float), nan=np.array([-np.inf, np.inf])
    )
    return {
        "held": lower <= truth + slack and truth - slack <= upper,
        "width": upper - lower,
        "plain": plain,
    }


def _runs(x: Array, inputs: fg.Inputs) -> fg.Runs:
    return fg.Runs.from_arrays(x, _simulator(x), inputs, outputs=[" ".join(case) for case in CASES])


def _plain_widths(y: Array) -> list[float]:
    """Student's interval, Bonett's, and those from order statistics."""
    n, z = len(y), special.ndtri(0.975)
    error = z * n / (n - z) * math.sqrt((stats.kurtosis(y) + 3 - (n - 3) / n) / (n - 1))
    sd = np.ptp(np.sqrt(n / (n - z) * y.var(ddof=1) * np.exp([-error, error])))
    quantiles = [np.ptp(stats.quantile_test(y, p=p).confidence_interval()) for p in QUANTILES]
    return [np.ptp(stats.ttest_1samp(y, 0).confidence_interval()), sd, *quantiles]


def summaries(size: int, seed: int, drafted: bool = False) -> Iterator[Row]:
    x = INPUTS.sample(size, seed)
    runs = _runs(x, fg.Inputs.from_data(dict(zip("abc", x.T, strict=True))) if drafted else INPUTS)
    limits = {
        f"{name} {chance}": f"'{name}' > {PROBLEMS[problem].quantile(1 - chance)}"
        for name, (problem, _) in zip(runs.outputs, CASES, strict=True)
        for chance in CHANCES
    }
    result = analyze_smooth(_surrogate, runs, derive=limits, seed=seed, anchor_points=2**13, k=4)
    for name, (problem, kind), y in zip(runs.outputs, CASES, runs.read()[1].T, strict=True):
        known, own, case = (
            PROBLEMS[problem],
            result.summaries[name],
            {"problem": problem, "surrogate": kind},
        )
        mean, variance, _ = known.truth()
        found = {"mean": (own.mean, mean), "sd": (own.sd, variance**0.5)}
        found |= {f"quantile {p}": (own.quantiles[str(p)], known.quantile(p)) for p in QUANTILES}
        for (what, pair), plain in zip(found.items(), _plain_widths(y), strict=True):
            yield case | {"what": what} | judged(*pair, plain)
        for chance in CHANCES:
            event, count = f"{name} {chance}", int((y > known.quantile(1 - chance)).sum())
            plain = np.ptp(stats.binomtest(count, size).proportion_ci())
            yield (
                case
                | {"what": f"probability {chance}"}
                | judged(result.summaries[event].mean, chance, plain)
            )
            intervals = [each for each in result.intervals if each.output == event]
            for each, truth in zip(intervals, known.event_totals(chance), strict=True):
                yield (
                    case
                    | {"what": f"index of an event of {chance}", "input": each.input}
                    | judged(each, truth)
                )


def drafted(size: int, seed: int) -> Iterator[Row]:
    return summaries(size, seed, drafted=True)


def within(size: int, seed: int) -> Iterator[Row]:
    runs = _runs(INPUTS.sample(2 * size, seed), INPUTS)
    result = analyze_smooth(_surrogate, runs, within="a=0:", seed=seed, anchor_points=2**13, k=4)
    for name, (problem, kind) in zip(runs.outputs, CASES, strict=True):
        (mean, variance, totals), case = (
            PROBLEMS[problem].truth(True),
            {"problem": problem, "surrogate": kind},
        )
        ratio = variance / PROBLEMS[problem].truth()[1]
        yield case | {"what": "mean within"} | judged(result.summaries[name].mean, mean)
        yield case | {"what": "variance ratio"} | judged(result.within.variance_ratio[name], ratio)
        for each, truth in zip(
            (i for i in result.intervals if i.output == name), totals, strict=True
        ):
            yield case | {"what": "index within", "input": each.input} | judged(each, truth)


def benefits(x: Array) -> Array:
    """Of three options, two of which are close. What all share changes no choice."""
    a, b, c = x.T
    return c[:, None] + np.column_stack([0 * a, 0.2 + a + 0.5 * b, 0.25 + 0.8 * b + 0.3 * a * b])


@cache
def decision_truth() -> tuple[Array, Array]:
    """The worth of a, b, c and all three; and each option's chance of being best. By quadrature."""
    z = special.ndtri((np.arange(3000) + 0.5) / 3000)
    y = benefits(np.column_stack([z.repeat(len(z)), np.tile(z, len(z)), np.zeros(len(z) ** 2)]))
    y = y.reshape(len(z), len(z), 3)
    best = [
        own.max(axis=-1).mean() for own in (y.mean(axis=1), y.mean(axis=0), y.mean(axis=(0, 1)), y)
    ]
    return np.array(best) - best[2], np.bincount(y.argmax(axis=-1).ravel()) / len(z) ** 2


def decisions(size: int, seed: int) -> Iterator[Row]:
    x, options = INPUTS.sample(size, seed), ["none", "first", "second"]
    runs = fg.Runs.from_arrays(x, benefits(x), INPUTS, outputs=options)
    (worth, chances), means = decision_truth(), np.array([0, 0.2, 0.25])
    for kind, change in SURROGATES.items():

        def surrogate(x: Array, change: Any = change) -> Array:
            # Each option's errors differ, or they would cancel.
            y = benefits(x).T
            return np.column_stack(
                [change(y[j], np.roll(x, j, 1), means[j], j - 0.5) for j in range(3)]
            )

        found = analyze_smooth(
            surrogate, runs, decide=options, seed=seed, anchor_points=1024, k=1
        ).decisions
        case, best = {"problem": "three options", "surrogate": kind}, options.index(found.best)
        for each, truth in zip(found.inputs, worth, strict=False):
            yield case | {"what": "EVPPI", "input": each.input} | judged(each, truth)
        yield case | {"what": "EVPI"} | judged(found.all_inputs, worth[-1])
        yield (
            case | {"what": "lead"} | judged(found.lead, means[best] - np.delete(means, best).max())
        )
        for name, truth in zip(options, chances, strict=True):
            yield (
                case
                | {"what": "probability best", "input": name}
                | judged(found.probability_best[name], truth)
            )


#: Each with its trials.
PARTS = {
    "summaries": (summaries, 300),
    "drafted": (drafted, 100),
    "within": (within, 200),
    "decisions": (decisions, 100),
}


def trial(part: str, size: int, seed: int) -> pd.DataFrame:
    return pd.DataFrame({"input": "", "runs": size} | row for row in PARTS[part][0](size, seed))


def main() -> None:
    for part in sys.argv[1:] or PARTS:
        jobs = [(part, size, seed) for size in (100, 400) for seed in range(PARTS[part][1])]
        cells = pd.concat(in_parallel(trial, jobs)).groupby(
            ["what", "problem", "surrogate", "runs", "input"]
        )
        table = cells.agg(
            coverage=("held", "mean"), width=("width", "median"), plain=("plain", "median")
        )
        publish(f"questions_{part}", table.reset_index())
        by_kind = table.assign(ratio=table.width / table.plain).groupby("what")
        print(
            by_kind.agg(
                mean=("coverage", "mean"), worst=("coverage", "min"), widest=("ratio", "max")
            )
        )


if __name__ == "__main__":
    main()
