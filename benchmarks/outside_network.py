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
from benchmarks.common import CACHE, HERE, publish, seconds_of, unit_cube
from benchmarks.speed import function

#: Inputs -> the width of the network's three hidden layers.
SHAPES = {5: 64, 100: 256}
RUNS, STEPS = (1000, 10_000), 3000


def fitted(inputs: fg.Inputs, width: int) -> nn.Sequential:
    """As a user would fit it, with Adam."""
    torch.manual_seed(0)
    sizes = [len(inputs), width, width, width]
    pairs = [(nn.Linear(a, b), nn.SiLU()) for a, b in pairwise(sizes)]
    network = nn.Sequential(*(layer for pair in pairs for layer in pair), nn.Linear(width, 1))
    path = CACHE / f"outside {len(inputs)}.pt"
    if not path.exists():
        # Centred first weights spare Adam the inputs' offset.
        network[0].bias.data = -network[0].weight.data.sum(1) / 2
        optimizer = torch.optim.Adam(network.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.5 / width, total_steps=STEPS)
        for _ in range(STEPS):
            x = torch.rand(256, len(inputs))
            optimizer.zero_grad()
            (network(x)[:, 0] - torch.tensor(function(x.numpy()))).square().mean().backward()
            optimizer.step()
            schedule.step()
        CACHE.mkdir(exist_ok=True)
        torch.save(network.state_dict(), path)
    network.load_state_dict(torch.load(path, weights_only=True))
    return network


def compare(count: int, rows: int, python: str) -> dict[str, Any]:
    inputs = unit_cube(count)
    network, x = fitted(inputs, SHAPES[count]), inputs.sample(rows, 1)
    analysis = partial(fg.analyze, network, fg.Runs.from_arrays(x, function(x), inputs))
    width, seconds = analysis().width["y"].mean, min(seconds_of(analysis) for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        weights = Path(folder, "weights.npz")
        np.savez(weights, **{name: value.numpy() for name, value in network.state_dict().items()})
        words = [python, "-P", HERE / "jaxgsa_peer.py", weights, str(width)]
        peer = json.loads(subprocess.check_output(words))
    ours = {"inputs": count, "runs": rows, "width": width, "seconds": seconds}
    # Its sizes are powers of two. Between them, its time goes with the inverse square of the width.
    equal = peer["seconds"] * (peer["width"] / width) ** 2
    return ours | {f"jaxgsa {k}": v for k, v in peer.items()} | {"times as fast": equal / seconds}


def main() -> None:
    logging.disable(logging.WARNING)
    python = sys.argv[1] if len(sys.argv) > 1 else sys.executable
    publish("outside_network", pd.DataFrame([compare(d, n, python) for d in SHAPES for n in RUNS]))


if __name__ == "__main__":
    main()
