"""The same work on the CPU and on another device: how far the answers differ, and the speed-up."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.seeds import Array
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.simulators.catalog import simulator
from floodgate_torch.studies.api import analyze
from floodgate_torch.training.fit import train

#: The network has the size of a large study's.
_NETWORK_INPUTS = 30
_NETWORK_WIDTH = 256
#: The ends of an interval may differ by this share of its width, plus this rounding error.
_SHARE_OF_WIDTH = 0.01
_ROUNDING = 1e-5
#: A piece of work takes the keyword `device`.
Work = Callable[..., Result]


@dataclass(frozen=True)
class Comparison:
    """Compares one piece of work on the CPU and on the device.

    Attributes:
        difference: The largest difference between two matching ends of intervals.
        agrees: Whether that is only rounding. For two fits: whether their intervals overlap.
    """

    work: str
    cpu_seconds: float
    device_seconds: float
    difference: float
    agrees: bool


def comparisons(device: torch.device, rows: int) -> Iterator[Comparison]:
    """Compare a small study, its analysis alone, and a large analysis of `rows` runs."""
    borehole = simulator("borehole")
    x = borehole.inputs.sample(100)
    runs = Runs.from_arrays(x, borehole(x), borehole.inputs)

    def study(device: torch.device) -> Result:
        return analyze(train(runs, device=device, progress=False), runs, device=device)

    yield _compare("a whole study of 100 runs", study, device, refits=True)
    surrogate = train(runs, device="cpu", progress=False)
    yield _compare("its analysis alone", partial(analyze, surrogate, runs), device)
    name = f"a network, {_NETWORK_INPUTS} inputs, {rows:,} runs"
    yield _compare(name, _large_analysis(rows), device)


def _large_analysis(rows: int) -> Work:
    """Prepare the analysis of a random network, on runs of a simulator that is close to it."""
    normal = {"dist": "normal", "mean": 0, "sd": 1}
    inputs = Inputs.from_dict({f"x{column}": normal for column in range(_NETWORK_INPUTS)})
    x = inputs.sample(rows)
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        network = nn.Sequential()
        for size in (_NETWORK_INPUTS, _NETWORK_WIDTH, _NETWORK_WIDTH):
            network.extend([nn.Linear(size, _NETWORK_WIDTH), nn.SiLU()])
        network.append(nn.Linear(_NETWORK_WIDTH, 1))
        y = network(torch.from_numpy(x).float())[:, 0].double().numpy()
    runs = Runs.from_arrays(x, y + 0.05 * y.std() * np.sin(5 * x[:, 0]), inputs)
    return partial(analyze, network, runs, k=4, anchor_points=max(1024, rows))


def _compare(name: str, work: Work, device: torch.device, refits: bool = False) -> Comparison:
    cpu_seconds, cpu_ends = _timed_ends(work, torch.device("cpu"))
    device_seconds, device_ends = _timed_ends(work, device)
    gaps = np.abs(cpu_ends - device_ends)
    lower, upper = cpu_ends
    if refits:
        agrees = np.maximum(lower, device_ends[0]) <= np.minimum(upper, device_ends[1])
    else:
        agrees = gaps <= _SHARE_OF_WIDTH * (upper - lower) + _ROUNDING
    return Comparison(name, cpu_seconds, device_seconds, float(gaps.max()), bool(agrees.all()))


def _timed_ends(work: Work, device: torch.device) -> tuple[float, Array]:
    """Time the second call, when all is loaded. The intervals' ends have shape (2, intervals)."""
    work(device=device)
    start = time.perf_counter()
    result = work(device=device)
    seconds = time.perf_counter() - start
    return seconds, np.array([(row.lower, row.upper) for row in result.intervals]).T
