"""The same work on the CPU and on another device: how far the answers differ, and the speed-up."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn

from floodgate_torch.analysis.analyze import analyze
from floodgate_torch.analysis.result import Result
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.simulators.catalog import simulator
from floodgate_torch.training.fit import train

#: Of the network, which is that of a large study.
_INPUTS, _WIDTH = 30, 256
#: The ends of an interval may differ by this share of its width, and by this much.
_SHARE_OF_WIDTH, _ROUNDING = 0.01, 1e-5
Work = Callable[..., Result]


@dataclass(frozen=True)
class Comparison:
    """One piece of work.

    Attributes:
        seconds: On the CPU, and on the device.
        difference: The largest between two ends of an interval.
        agrees: Whether that is only rounding. For two fits: whether their intervals overlap.
    """

    work: str
    seconds: tuple[float, float]
    difference: float
    agrees: bool


def comparisons(device: torch.device, rows: int) -> Iterator[Comparison]:
    """`rows` are those of the large analysis."""
    borehole = simulator("borehole")
    x = borehole.inputs.sample(100)
    few = Runs.from_arrays(x, borehole(x), borehole.inputs)

    def study(device: torch.device) -> Result:
        return analyze(train(few, device=device, progress=False), few, device=device)

    yield _compared("a whole study of 100 runs", study, device, refits=True)
    yield _compared(
        "its analysis alone",
        partial(analyze, train(few, device="cpu", progress=False), few),
        device,
    )
    yield _compared(f"a network, {_INPUTS} inputs, {rows:,} runs", _large_analysis(rows), device)


def _large_analysis(rows: int) -> Work:
    inputs = Inputs.from_dict(
        {f"x{j}": {"dist": "normal", "mean": 0, "sd": 1} for j in range(_INPUTS)}
    )
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        hidden = [
            layer
            for size in (_INPUTS, _WIDTH, _WIDTH)
            for layer in (nn.Linear(size, _WIDTH), nn.SiLU())
        ]
        network, x = nn.Sequential(*hidden, nn.Linear(_WIDTH, 1)), inputs.sample(rows)
        y = network(torch.from_numpy(x).float())[:, 0].double().numpy()
    runs = Runs.from_arrays(x, y + 0.05 * y.std() * np.sin(5 * x[:, 0]), inputs)
    return partial(analyze, network, runs, k=4, anchor_points=max(1024, rows))


def _compared(name: str, work: Work, device: torch.device, refits: bool = False) -> Comparison:
    """Each is timed at its second call, when all is loaded."""
    seconds, ends = [], []
    for place in (torch.device("cpu"), device):
        work(device=place)
        start, result = time.perf_counter(), work(device=place)
        seconds.append(time.perf_counter() - start)
        ends.append(np.array([(each.lower, each.upper) for each in result.intervals]).T)
    gaps, (lower, upper) = np.abs(ends[0] - ends[1]), np.swapaxes(ends, 0, 1)
    same = gaps <= _SHARE_OF_WIDTH * (upper - lower)[0] + _ROUNDING
    agrees = (lower.max(axis=0) <= upper.min(axis=0)).all() if refits else same.all()
    return Comparison(name, (seconds[0], seconds[1]), float(gaps.max()), bool(agrees))
