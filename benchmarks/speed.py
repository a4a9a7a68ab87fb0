"""The engine against the plain way to compute floodgate's bounds, in CPU time on one thread."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

import floodgate_torch as fg
from benchmarks.common import seconds_of
from benchmarks.harness import Bench
from benchmarks.outside_network import random_network, runs_near
from floodgate_torch.basics.seeds import Array

#: The paper redraws each input so many times.
K = 50
#: The network misses this share of the variance.
ERROR = 1e-4
#: For each number of inputs, these are the runs of an analysis at K = 50 and of a default one.
RUNS = {5: (50_000, 500_000), 100: (1000, 20_000)}
#: The plain way is timed on so many runs and inputs, and its time is scaled up.
PLAIN_RUNS = 1000
PLAIN_INPUTS = 5
cpu_seconds_of = partial(seconds_of, clock=time.process_time)


def plain_way(network: nn.Sequential, x: Array, y: Array) -> list[float]:
    """Give the first inputs' floodgate terms, from one whole redrawn array at a time."""

    def predict(rows: Array) -> Array:
        return network(torch.from_numpy(rows).float()).numpy()[:, 0]

    rng = np.random.default_rng(0)
    at_runs = predict(x)
    terms = []
    for column in range(PLAIN_INPUTS):
        redrawn = np.repeat(x, K, axis=0)
        redrawn[:, column] = rng.random(len(redrawn))
        means = predict(redrawn).reshape(len(x), K).mean(axis=1)
        terms.append(np.mean((y[:, 0] - means) ** 2 - (at_runs - means) ** 2 / (K + 1)))
    return terms


def measure(inputs: int, runs_at_k: int, default_runs: int) -> dict[str, Any]:
    network = random_network(inputs)
    plain = partial(plain_way, network, *runs_near(network, PLAIN_RUNS, ERROR).read())
    plain_seconds = min(cpu_seconds_of(plain) for _ in range(3))
    plain_for_a_run = plain_seconds / PLAIN_RUNS * inputs / PLAIN_INPUTS
    at_k = partial(fg.analyze, network, runs_near(network, runs_at_k, ERROR), method="classic", k=K)
    seconds_at_k = min(cpu_seconds_of(at_k) for _ in range(2))
    by_default = partial(fg.analyze, network, runs_near(network, default_runs, ERROR))
    default_seconds = cpu_seconds_of(by_default)
    return {
        "inputs": inputs,
        "network": f"3×{network[0].out_features}",
        "times as fast, at K = 50": plain_for_a_run * runs_at_k / seconds_at_k,
        "runs of a default analysis": default_runs,
        "its CPU seconds": default_seconds,
        "times as fast, by default": plain_for_a_run * default_runs / default_seconds,
    }


def main(bench: Bench) -> None:
    torch.set_num_threads(1)
    sizes = bench.size(RUNS, {5: (100, 100)})
    bench.publish("speed", pd.DataFrame(measure(inputs, *runs) for inputs, runs in sizes.items()))


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
