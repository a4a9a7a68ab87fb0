"""The engine against the plain way, and against the machine's matrix rate. Ratios from one run."""

import argparse
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

import floodgate_torch as fg
from benchmarks.common import CACHE, publish, trained_on
from floodgate_torch.basics.seeds import Array
from floodgate_torch.surrogates.devices import thread_pool
from floodgate_torch.surrogates.layers import FusedLayer

K, ROUNDS = 50, 2
#: Name -> inputs, rows, the network, and the rows for the two timings at K = 50.
SHAPES: dict[str, tuple[int, int, dict[str, Any], int, int]] = {
    "5 inputs, 3x64": (5, 1_000_000, {"width": 64}, 20_000, 131_072),
    "100 inputs, 3x256": (100, 80_000, {"width": 256}, 5000, 1664),
    "5 inputs, residual 3x64": (5, 1_000_000, {"architecture": "resmlp"}, 20_000, 65_536),
}


def function(x: Array) -> Array:
    return np.sin(3 * x) @ 0.8 ** np.arange(x.shape[1]) + 2 * x[:, 0] * x[:, 1]


def timed(work: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    start, value = time.perf_counter(), work()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter() - start, value


@torch.no_grad()
def matrix_rate(device: torch.device) -> float:
    """The best float32 rate, in operations a second, over sizes and back ends."""
    best = 0.0
    for rows, width in ((2048, 256), (4096, 512), (4096, 1024), (2048, 2048)):
        layer, h = nn.Linear(width, width, device=device), torch.randn(rows, width, device=device)
        fused = FusedLayer(rows)
        ways = [lambda: torch.mm(h, layer.weight), lambda: layer(h)]  # noqa: B023
        if device.type == "cpu" and torch.backends.mkldnn.is_available():
            ways.append(lambda: fused(layer, h, False))  # noqa: B023
        seconds = min(timed(way, device)[0] for way in ways for _ in range(10))
        best = max(best, 2 * rows * width**2 / seconds)
    return best


def sustained_rate(device: torch.device) -> float:
    """That of bare products alone, over some seconds, shared among threads as the engine's are."""
    h, weight = torch.randn(1024, 256, device=device), torch.randn(256, 256, device=device)
    jobs, each = 32, 100

    def products(_: int) -> None:
        out = torch.empty_like(h)
        for _ in range(each):
            torch.mm(h, weight, out=out)

    with thread_pool(device.type == "cpu") as threads:
        seconds, _ = timed(lambda: list(threads.map(products, range(jobs))), device)
    return jobs * each * 2 * h.numel() * len(weight) / seconds


@torch.no_grad()
def baseline(
    network: nn.Module, dtype: torch.dtype, x: Array, y: Array, device: torch.device
) -> Array:
    """The first five inputs' means of Mz, from one whole (n K) x d float64 array at a time."""

    def f(rows: Array) -> Array:
        return network(torch.from_numpy(rows).to(device, dtype)).cpu().numpy()[:, 0]

    rng, at_x, means = np.random.default_rng(0), f(x), []
    for column in range(5):
        repeated = np.repeat(x, K, axis=0)
        repeated[:, column] = rng.random(len(repeated))
        mean = f(repeated).reshape(len(x), K).mean(axis=1)
        means.append(np.mean((y - mean) ** 2 - (at_x - mean) ** 2 / (K + 1)))
    return np.array(means)


def measure(name: str, device: torch.device) -> dict[str, Any]:
    d, rows, model, plain_rows, equal_rows = SHAPES[name]
    inputs = fg.Inputs.from_dict(
        {f"x{j}": {"dist": "uniform", "low": 0, "high": 1} for j in range(d)}
    )
    path = CACHE / f"speed {name}.ckpt"
    if not path.exists():
        trained_on(function, inputs, 10_000, 0, model=model, training={"steps": 3000}).save(path)
    fit, x = fg.load_surrogate(path).to(device), inputs.sample(rows, 1)
    y = function(x)
    runs, part = (fg.Runs.from_arrays(x[:n], y[:n], inputs) for n in (rows, equal_rows))
    options: dict[str, Any] = {"method": "classic", "k": K, "device": device}
    network, few = fit.folds[0].members["network"].network, (x[:plain_rows], y[:plain_rows])
    ways = {
        "plain": lambda: baseline(fit, torch.float64, *few, device),
        # Spared the scaling of the inputs, and so not the same function; a stricter yardstick.
        "bare": lambda: baseline(network, torch.float32, *few, device),
        "equal": lambda: fg.analyze(fit, part, **options),
        "outside": lambda: fg.analyze(network, part, **options),
        "default": lambda: fg.analyze(fit, runs, device=device),
    }
    # The ways take turns, and each counts its best round, so that noise hits them alike.
    rounds, limit, sustained = [], 0.0, 0.0
    for _ in range(ROUNDS):
        rounds.append({way: timed(work, device) for way, work in ways.items()})
        limit, sustained = max(limit, matrix_rate(device)), max(sustained, sustained_rate(device))
    seconds = {way: min(each[way][0] for each in rounds) for way in ways}
    plain, bare = (seconds[way] * rows / plain_rows * d / 5 for way in ("plain", "bare"))
    equal, outside = (seconds[way] * rows / equal_rows for way in ("equal", "outside"))
    layers = [m for m in network.modules() if isinstance(m, nn.Linear) and m is not network.first]
    operations = 2 * (sum(m.weight.numel() for m in layers) + network.first.out_features)
    classic = rounds[0]["equal"][1].width["y"]
    shrink = classic.surrogate_share + classic.sampling_share * (equal_rows / rows) ** 0.5
    return {
        "shape": name,
        "baseline seconds": plain,
        "default seconds": seconds["default"],
        "equal K": plain / equal,
        "equal K, bare baseline": bare / equal,
        "outside module, bare baseline": bare / outside,
        "default": plain / seconds["default"],
        "default, bare baseline": bare / seconds["default"],
        "share of limit": operations * rows * d * K / equal / limit,
        "bare products' share of limit": sustained / limit,
        "limit GFLOP/s": limit / 1e9,
        "baseline width": classic.mean * shrink,
        "default width": rounds[0]["default"][1].width["y"].smooth_mean,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = torch.device(parser.parse_args().device)
    logging.disable(logging.WARNING)
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads")
    publish("speed", pd.DataFrame([measure(name, device) for name in SHAPES]))


if __name__ == "__main__":
    main()
