"""What the studies share: where they write, their workers, and the Leaf River record."""

import logging
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from floodgate_torch.simulators.simulator import Simulator

HERE = Path(__file__).parent
#: Runs and checkpoints that a second run of a study reuses. Delete it to start afresh.
CACHE = HERE / "cache"
FIGURES = HERE.parent / "docs" / "figures"
RESULTS = HERE / "results"

#: From 8 scrambled Sobol' replicates of 2^18 pick-freeze rows; standard errors below 1e-4.
LEAF_TOTAL = np.array([0.1079, 0.0262, 0.6788, 0.0394, 0.6118])
LEAF_FIRST = np.array([0.0331, 0.0077, 0.2768, 0.0168, 0.2324])
#: Each input's range, and the total index that its authors estimated, with its 95% half-width.
FISHERY = {
    "a": (0.002, 2, 0.248, 0.045),
    "b": (0.005, 1, 0.215, 0.038),
    "c": (0.2, 1, 0.010, 0.007),
    "d": (0.05, 0.2, 0.072, 0.016),
    "h": (0.001, 1, 0.006, 0.003),
    "K": (100, 5000, 0.027, 0.010),
    "m": (0.1, 1.5, 0.820, 0.084),
    "sigmaX": (0.001, 0.01, 0.003, 0.002),
    "sigmaY": (0.001, 0.01, 0.001, 0.001),
}


def reference_folder() -> Path:
    folder = os.environ.get("FLOODGATE_REFERENCE_DATA")
    if not folder:
        raise SystemExit("Set FLOODGATE_REFERENCE_DATA to the folder with hymod/ and runs/.")
    return Path(folder)


def leaf() -> Simulator:
    return fg.simulator("hymod", forcing=reference_folder() / "hymod" / "LeafCatch.txt")


def in_parallel(work: Callable[..., Any], jobs: Iterable[Sequence[Any]]) -> list[Any]:
    """`work(*job)` for each job, in quiet single-threaded processes. WORKERS sets how many."""
    os.environ["OMP_NUM_THREADS"] = "1"
    workers = int(os.environ.get("WORKERS", os.cpu_count() or 1))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, logging.disable, (logging.WARNING,)) as pool:
        return [future.result() for future in [pool.submit(work, *job) for job in jobs]]


def analyze(surrogate: Any, runs: fg.Runs, **options: Any) -> fg.Result:
    """Go on after a guard's false alarm, so that no trial is lost. `stops` counts those alarms."""
    return fg.analyze(surrogate, runs, accept=STOP_CODES, **options)


def analyze_smooth(surrogate: Any, runs: fg.Runs, **options: Any) -> fg.Result:
    """For a study of the smooth intervals, which are the harder ones to keep true."""
    return analyze(surrogate, runs, margins="scaled", **options)


def trained_on(simulator: Any, inputs: fg.Inputs, runs: int, seed: int, **options: Any) -> Any:
    """A network from exactly `runs` training runs, and a few more for validation."""
    split = {"train_runs": runs, "validation_runs": max(10, runs // 11)}
    x = inputs.sample(sum(split.values()), 1000 + seed)
    data = fg.Runs.from_arrays(x, simulator(x), inputs)
    return fg.train(data, seed, split=split, progress=False, **options)


def relative_error(predicted: Any, true: Any) -> float:
    return float(np.mean((np.ravel(predicted) - np.ravel(true)) ** 2) / np.var(true))


def publish(name: str, frame: Any) -> None:
    """Print a table, and keep it under benchmarks/results."""
    RESULTS.mkdir(exist_ok=True)
    frame.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.5g")
    if len(frame) <= 80:
        print(frame.to_string(index=False, float_format="{:.4g}".format), end="\n\n")


def seconds_of(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def unit_cube(inputs: int) -> fg.Inputs:
    unit = {"dist": "uniform", "low": 0, "high": 1}
    return fg.Inputs.from_dict({f"x{j}": unit for j in range(inputs)})
