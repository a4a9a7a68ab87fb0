"""A user's own network, analysed by us and by jaxgsa, at equal width.

jaxgsa needs Python 3.12 or later. Name the interpreter that has it, unless it is this one.
"""

import json
import logging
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
from benchmarks.common import HERE, publish, seconds_of, unit_cube

#: Inputs -> the width of the network's three hidden layers.
SHAPES = {5: 64, 100: 256}
#: The runs, and the share of the variance in a wave that the simulator adds to the network.
CASES = ((1000, 2e-3), (10_000, 1e-4), (10_000, 1e-5))


def random_network(inputs: int, width: int) -> nn.Sequential:
    """Each input matters somewhat less than the one before."""
    torch.manual_seed(0)
    pairs = [(nn.Linear(a, b), nn.SiLU()) for a, b in pairwise([inputs, width, width, width])]
    network = nn.Sequential(*(layer for pair in pairs for layer in pair), nn.Linear(width, 1))
    network.requires_grad_(False)
    network[0].weight.normal_().mul_(0.9 ** torch.arange(inputs))
    for layer in network[2::2]:
        layer.weight *= 2.5
    return network


def compare(count: int, rows: int, eps2: float, python: str) -> dict[str, Any]:
    inputs = unit_cube(count)
    network, x = random_network(count, SHAPES[count]), inputs.sample(rows, 1)
    y = network(torch.from_numpy(x).float()).double().numpy()[:, 0]
    y += np.sqrt(2 * eps2) * y.std() * np.sin(20 * x[:, 0] + 9 * x[:, 1])
    analysis = partial(fg.analyze, network, fg.Runs.from_arrays(x, y, inputs))
    width, seconds = analysis().width["y"].smooth_mean, seconds_of(analysis)
    with tempfile.TemporaryDirectory() as folder:
        weights = Path(folder, "weights.npz")
        np.savez(weights, **{name: value.numpy() for name, value in network.state_dict().items()})
        words = [python, "-P", HERE / "jaxgsa_peer.py", weights, str(width)]
        peer = json.loads(subprocess.check_output(words))
    ours = {"inputs": count, "runs": rows, "eps2": eps2, "width": width, "seconds": seconds}
    # Between its sizes, and beyond the largest, its time goes with the inverse square of the width.
    equal = peer["seconds"] * (peer["width"] / width) ** 2
    return ours | {f"jaxgsa {k}": v for k, v in peer.items()} | {"times as fast": equal / seconds}


def main() -> None:
    logging.disable(logging.WARNING)
    python = sys.argv[1] if len(sys.argv) > 1 else sys.executable
    publish(
        "outside_network", pd.DataFrame([compare(d, *c, python) for d in SHAPES for c in CASES])
    )


if __name__ == "__main__":
    main()
