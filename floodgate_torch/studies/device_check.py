"""The same work on the CPU and on another device: the agreement, the speed-up and the memory."""

import gc
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from torch import nn

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.seeds import Array
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.simulators.simulate import simulate
from floodgate_torch.studies.api import analyze
from floodgate_torch.surrogates.devices import CPU, first_line
from floodgate_torch.training.fit import train

#: A network is fitted to at most so many runs. Fewer get fewer steps, so a small check is quick.
_MOST_FITTED_RUNS = 500_000
_MOST_STEPS = 15_000
#: The user's own network has the size of a large study's.
_WIDE_INPUTS = 30
_WIDE_WIDTH = 256
_MOST_WIDE_RUNS = 50_000
#: The ends of an interval may differ by this share of its width, plus this rounding error.
_SHARE_OF_WIDTH = 0.01
_ROUNDING = 1e-5
#: Two fits go different ways, and one's intervals may be so many times as wide as the other's.
_WIDTH_RATIO = 2
_SECONDS_BETWEEN_LOOKS = 0.02

#: A piece of work takes the keyword `device`.
Work = Callable[..., Any]


@dataclass(frozen=True)
class Cost:
    """The time of a piece of work, and its peak memory: the process's, or a GPU's tensors'."""

    seconds: float = np.nan
    megabytes: float = np.nan


@dataclass(frozen=True)
class Comparison:
    """Compares one piece of work on the CPU and on the device.

    Attributes:
        difference: The largest difference between two matching ends of smooth intervals.
        agrees: Whether that is only rounding. For two fits: whether their intervals overlap, and
            are about as wide.
        error: What the work raised on the device, if it failed there.
    """

    work: str
    cpu: Cost
    device: Cost
    difference: float = np.nan
    agrees: bool = False
    error: str = ""

    @property
    def speed_up(self) -> float:
        return self.cpu.seconds / self.device.seconds

    @property
    def verdict(self) -> str:
        if self.error:
            return f"FAILS with {self.error}"
        return "agree" if self.agrees else "DISAGREE"


def comparisons(device: torch.device, rows: int) -> Iterator[Comparison]:
    """Compare the fit and the analysis of a small study, then those of one with `rows` runs."""
    few_runs = _borehole_runs(100, seed=0)
    _warm_up(few_runs, CPU)
    # A fault of the device shows in the rows that it touches.
    with suppress(Exception):
        _warm_up(few_runs, device)
    yield from _fit_and_analysis("the default stack", few_runs, few_runs, device)
    fitted_rows = min(rows, _MOST_FITTED_RUNS)
    network = {
        "split": {"train_fraction": 0.9},
        "training": {"steps": min(fitted_rows // 10, _MOST_STEPS)},
    }
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        fresh_runs = _borehole_runs(rows, seed=1, out=Path(folder, "runs.h5"))
        fitted_runs = _borehole_runs(fitted_rows, seed=2)
        yield from _fit_and_analysis("a network", fitted_runs, fresh_runs, device, **network)
    wide_rows = min(rows, _MOST_WIDE_RUNS)
    name = f"analyse a wide network, {wide_rows:,} runs"
    yield _compare(name, _wide_analysis(wide_rows), device)[0]


def _borehole_runs(rows: int, seed: int, out: Path | None = None) -> Runs:
    return simulate("borehole", rows=rows, seed=seed, out=out, progress=False)


def _warm_up(runs: Runs, device: torch.device) -> None:
    """Load the libraries, so that the first row that needs them does not pay for that."""
    for sections in ({"model": {"architecture": "gp"}}, {"training": {"steps": 2}}):
        surrogate = train(runs, split={"train_runs": 40}, device=device, progress=False, **sections)
        analyze(surrogate, runs, device=device, anchor_points=1024)


def _fit_and_analysis(
    name: str, fitted_runs: Runs, analysed_runs: Runs, device: torch.device, **sections: Any
) -> Iterator[Comparison]:
    """Compare a fit, and then the analysis of the CPU's surrogate."""
    fit = partial(train, fitted_runs, progress=False, **sections)
    judge = partial(analyze, runs=_borehole_runs(1000, seed=3), device=CPU, anchor_points=4096)
    comparison, surrogate = _compare(f"fit {name}, {len(fitted_runs):,} runs", fit, device, judge)
    yield comparison
    analysis = partial(analyze, surrogate, analysed_runs)
    yield _compare(f"analyse it, {len(analysed_runs):,} runs", analysis, device)[0]


def _wide_analysis(rows: int) -> Work:
    """Prepare the analysis of a random network, on runs of a simulator that is close to it."""
    normal = {"dist": "normal", "mean": 0, "sd": 1}
    inputs = Inputs.from_dict({f"x{column}": normal for column in range(_WIDE_INPUTS)})
    x = inputs.sample(rows)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        network = nn.Sequential()
        for size in (_WIDE_INPUTS, _WIDE_WIDTH, _WIDE_WIDTH):
            network.extend([nn.Linear(size, _WIDE_WIDTH), nn.SiLU()])
        network.append(nn.Linear(_WIDE_WIDTH, 1))
        y = network(torch.from_numpy(x).float())[:, 0].double().numpy()
    runs = Runs.from_arrays(x, y + 0.05 * y.std() * np.sin(5 * x[:, 0]), inputs)
    return partial(analyze, network, runs, k=4, anchor_points=max(1024, rows))


def _compare(
    name: str, work: Work, device: torch.device, judge: Callable[[Any], Result] | None = None
) -> tuple[Comparison, Any]:
    """Do the work in both places, and give the comparison and what the CPU made.

    Args:
        judge: Analyses the surrogate, if the work is a fit.
    """
    on_cpu, cpu_cost = _measured(work, CPU)
    try:
        on_device, device_cost = _measured(work, device)
    except Exception as error:
        # The other rows still tell which parts work there.
        return Comparison(name, cpu_cost, Cost(), error=first_line(error)), on_cpu
    cpu_ends, device_ends = (_ends(judge(made) if judge else made) for made in (on_cpu, on_device))
    agrees = (_fits_agree if judge else _analyses_agree)(cpu_ends, device_ends)
    difference = float(np.abs(cpu_ends - device_ends).max())
    return Comparison(name, cpu_cost, device_cost, difference, agrees), on_cpu


def _ends(result: Result) -> Array:
    """Give the ends of the smooth intervals, (2, intervals)."""
    return np.array([(row.smooth_lower, row.smooth_upper) for row in result.intervals]).T


def _analyses_agree(first: Array, second: Array) -> bool:
    lower, upper = first
    return bool((np.abs(first - second) <= _SHARE_OF_WIDTH * (upper - lower) + _ROUNDING).all())


def _fits_agree(first: Array, second: Array) -> bool:
    overlap = np.maximum(first[0], second[0]) <= np.minimum(first[1], second[1])
    narrower, wider = sorted(np.mean(upper - lower) for lower, upper in (first, second))
    return bool(overlap.all() and wider <= _WIDTH_RATIO * narrower)


def _measured(work: Work, device: torch.device) -> tuple[Any, Cost]:
    """Do the work on a device, and give what it made and what that cost."""
    gc.collect()
    with _peak_memory(device) as peak_bytes:
        start = time.perf_counter()
        made = work(device=device)
        seconds = time.perf_counter() - start
    return made, Cost(seconds, peak_bytes() / 1e6)


@contextmanager
def _peak_memory(device: torch.device) -> Iterator[Callable[[], int]]:
    """Yield a function that gives the most bytes so far. Only CUDA keeps that count itself."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        yield partial(torch.cuda.max_memory_allocated, device)
        return
    process = psutil.Process()
    sizes = [process.memory_info().rss]
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_SECONDS_BETWEEN_LOOKS):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        yield partial(max, sizes)
    finally:
        done.set()
