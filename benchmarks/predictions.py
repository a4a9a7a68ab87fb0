"""How often the error bars of predictions hold fresh runs, and how close exports come to `predict`.

Name `error_bars` or `exports` to run only that part.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import pandas as pd
import torch

import floodgate_torch as fg
from benchmarks.common import in_parallel, publish
from floodgate_torch.basics.errors import ExtrapolationWarning

# Fresh runs often lie a little beyond a few dozen others, and count like the rest.
warnings.simplefilter("ignore", ExtrapolationWarning)

ALPHA = 0.1
FRESH_RUNS = 2000
ISHIGAMI = fg.simulator("ishigami")
BOREHOLE = fg.simulator("borehole")


def jump(x: Any) -> Any:
    return ISHIGAMI(x) + 8 * (x[:, :1] + x[:, 2:] > 2)


def noisy(x: Any) -> Any:
    """Ishigami's function with noise that grows along its first input."""
    rng = np.random.default_rng(np.abs(x[0]).view(np.uint64))
    return ISHIGAMI(x) + rng.normal(size=(len(x), 1)) * (x[:, :1] + np.pi) / 3


#: Each study's simulator, inputs, runs, settings of the fit, and trials.
STUDIES = {
    "borehole, 40 runs": (BOREHOLE, BOREHOLE.inputs, 40, {}, 20),
    "a jump, 60 runs": (jump, ISHIGAMI.inputs, 60, {}, 20),
    "uneven noise, 60 runs": (noisy, ISHIGAMI.inputs, 60, {}, 20),
    "uneven noise, a network on 1,000 runs": (
        noisy,
        ISHIGAMI.inputs,
        1000,
        {"split": {"train_fraction": 0.55}},
        20,
    ),
}


def fitted(function: Any, inputs: fg.Inputs, runs: int, seed: int, **sections: Any) -> fg.Surrogate:
    x = inputs.sample(runs, seed)
    return fg.train(fg.Runs.from_arrays(x, function(x), inputs), seed, progress=False, **sections)


def coverage(study: str, seed: int) -> dict[str, Any]:
    """Measure one fit's coverage: overall, and where the first input is in its highest tenth."""
    function, inputs, runs, sections, _ = STUDIES[study]
    surrogate = fitted(function, inputs, runs, seed, **sections)
    x = inputs.sample(FRESH_RUNS, 10_000 + seed)
    y = function(x)
    _, lower, upper = surrogate.predict(x, alpha=ALPHA)
    held = (lower <= y) & (y <= upper)
    at_the_edge = x[:, 0] > np.quantile(x[:, 0], 0.9)
    return {"study": study, "held": held.mean(), "at_the_edge": held[at_the_edge].mean()}


def error_bars() -> None:
    jobs = [(study, seed) for study, (*_, trials) in STUDIES.items() for seed in range(trials)]
    trials = pd.DataFrame(in_parallel(coverage, jobs))
    table = trials.groupby("study", sort=False).agg(
        trials=("held", "size"),
        coverage=("held", "mean"),
        standard_error=("held", "sem"),
        worst_fit=("held", "min"),
        at_the_edge=("at_the_edge", "mean"),
    )
    publish("error_bars", table.reset_index())


def run_file(path: Path, x: Any) -> Any:
    if path.suffix == ".onnx":
        return onnxruntime.InferenceSession(path).run(None, {"x": x})[0]
    return torch.export.load(path).module()(torch.from_numpy(x)).numpy()


def exports() -> None:
    one_process = {"model": {"architecture": "gp"}, "split": {"train_runs": 180}}
    fits = {
        "the default stack, borehole": (BOREHOLE, 100, {}),
        "one Gaussian process, Ishigami": (ISHIGAMI, 200, one_process),
        "one network, borehole": (BOREHOLE, 1000, {"split": {"train_fraction": 0.55}}),
    }
    rows = []
    for name, (simulator, runs, sections) in fits.items():
        surrogate = fitted(simulator, simulator.inputs, runs, 0, **sections)
        x = simulator.inputs.sample(10_000, 1)
        expected = surrogate.predict(x)
        for suffix in (".pt2", ".onnx"):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"surrogate{suffix}")
                start = time.process_time()
                surrogate.export(path)
                seconds = time.process_time() - start
                difference = np.abs(run_file(path, x) - expected).max() / expected.std()
                rows.append((name, suffix, difference, seconds, path.stat().st_size / 1e6))
    columns = ["surrogate", "format", "difference", "cpu_seconds", "megabytes"]
    publish("exports", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["error_bars", "exports"]:
        {"error_bars": error_bars, "exports": exports}[part]()
