"""How often the error bars of a surrogate's predictions hold fresh runs."""

import warnings
from typing import Any

import numpy as np

import floodgate_torch as fg
from benchmarks.common import random_runs
from benchmarks.harness import Bench
from floodgate_torch.basics.seeds import Array

ALPHA = 0.1
FRESH_RUNS = 2000
TRIALS = 20
ISHIGAMI = fg.simulator("ishigami")
BOREHOLE = fg.simulator("borehole")


def jump(x: Array) -> Array:
    return ISHIGAMI(x) + 8 * (x[:, :1] + x[:, 2:] > 2)


def noisy(x: Array) -> Array:
    """Add noise that grows along the first input to Ishigami's function."""
    rng = np.random.default_rng(np.abs(x[0]).view(np.uint64))
    return ISHIGAMI(x) + rng.normal(size=(len(x), 1)) * (x[:, :1] + np.pi) / 3


#: Each case has its simulator, its inputs, its number of runs, and the options of its fit.
CASES = {
    "borehole, 40 runs": (BOREHOLE, BOREHOLE.inputs, 40, {}),
    "Ishigami with a jump, 60 runs": (jump, ISHIGAMI.inputs, 60, {}),
    "Ishigami with uneven noise, 60 runs": (noisy, ISHIGAMI.inputs, 60, {}),
    "the same, with one network on 1,000 runs": (
        noisy,
        ISHIGAMI.inputs,
        1000,
        {"split": {"train_fraction": 0.55}},
    ),
}


def trial(number: int, case: str) -> dict[str, Any]:
    """Measure one fit's coverage: overall, and where the first input is in its highest tenth."""
    function, inputs, count, options = CASES[case]
    runs = random_runs(function, inputs, count, number)
    surrogate = fg.train(runs, number, progress=False, **options)
    x = inputs.sample(FRESH_RUNS, 10_000 + number)
    y = function(x)
    # Fresh runs often lie a little beyond a few dozen others, and count like the rest.
    with warnings.catch_warnings(action="ignore", category=fg.ExtrapolationWarning):
        _, lower, upper = surrogate.predict(x, alpha=ALPHA)
    held = (lower <= y) & (y <= upper)
    at_the_edge = x[:, 0] > np.quantile(x[:, 0], 0.9)
    return {"overall": held.mean(), "at_the_edge": held[at_the_edge].mean()}


def main(bench: Bench) -> None:
    measures = {
        "trials": ("overall", "size"),
        "coverage": ("overall", "mean"),
        "worst fit": ("overall", "min"),
        "coverage at the edge": ("at_the_edge", "mean"),
    }
    rows = bench.run(trial, bench.cases(TRIALS, case=CASES))
    bench.publish("predictions", rows.groupby("case", sort=False).agg(**measures).reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
