"""A user's own network, analysed by us and by jaxgsa, at equal width.

jaxgsa needs Python 3.12 or later. Name the interpreter that has it, unless it is this one.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

import floodgate_torch as fg
from benchmarks.common import seconds_of, unit_cube
from benchmarks.harness import HERE, Bench, Unavailable

#: For each number of inputs, this is the width of the network's three hidden layers.
SHAPES = {5: 64, 100: 256}
#: For each number of runs, this is the share of the variance that the network misses.
ERRORS = {1000: 2e-3, 10_000: 1e-4}


def random_network(inputs: int) -> nn.Sequential:
    """Make a network in which each input matters somewhat less than the one before."""
    torch.manual_seed(0)
    sizes = [inputs, *3 * [SHAPES[inputs]]]
    hidden = [layer for shape in pairwise(sizes) for layer in (nn.Linear(*shape), nn.SiLU())]
    network = nn.Sequential(*hidden, nn.Linear(sizes[-1], 1)).requires_grad_(False)
    network[0].weight.normal_().mul_(0.9 ** torch.arange(inputs))
    for layer in network[2::2]:
        layer.weight *= 2.5
    return network


def runs_near(network: nn.Sequential, count: int, error: float) -> fg.Runs:
    """Run a simulator that is the network plus a wave, which has `error` of the variance."""
    inputs = unit_cube(network[0].in_features)
    x = inputs.sample(count, 1)
    y = network(torch.from_numpy(x).float()).double().numpy()[:, 0]
    y += np.sqrt(2 * error) * y.std() * np.sin(20 * x[:, 0] + 9 * x[:, 1])
    return fg.Runs.from_arrays(x, y, inputs)


def jaxgsa_seconds(network: nn.Sequential, width: float, python: str) -> float:
    """Give the time in which jaxgsa reaches a mean width."""
    if subprocess.run([python, "-c", "import jaxgsa"], capture_output=True).returncode:
        raise Unavailable(f"{python} has no jaxgsa. Name an interpreter that has it.")
    with tempfile.TemporaryDirectory() as folder:
        weights = Path(folder, "weights.npz")
        np.savez(weights, **{name: value.numpy() for name, value in network.state_dict().items()})
        command = [python, "-P", HERE / "jaxgsa_peer.py", weights, str(width)]
        peer = json.loads(subprocess.check_output(command))
    # Between its sizes, and beyond the largest, its time goes with the inverse square of the width.
    return peer["seconds"] * (peer["width"] / width) ** 2


def compare(inputs: int, runs: int, python: str) -> dict[str, Any]:
    network = random_network(inputs)
    analysis = partial(fg.analyze, network, runs_near(network, runs, ERRORS[runs]))
    widths = analysis().width["y"]
    seconds = seconds_of(analysis)
    peer_seconds = jaxgsa_seconds(network, widths.smooth_mean, python)
    return {
        "inputs": inputs,
        "runs": runs,
        "network's error": ERRORS[runs],
        "width": widths.mean,
        "smooth width": widths.smooth_mean,
        "our seconds": seconds,
        "jaxgsa's seconds": peer_seconds,
        "times as fast": peer_seconds / seconds,
    }


def main(bench: Bench) -> None:
    python = bench.words[0] if bench.words else sys.executable
    cases = bench.cases(1, runs=ERRORS, inputs=SHAPES)
    rows = [compare(case["inputs"], case["runs"], python) for case in cases]
    bench.publish("outside_network", pd.DataFrame(rows))


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
