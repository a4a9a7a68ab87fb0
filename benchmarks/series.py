"""A long series through its components, beside a short one, and beside fitting every step."""

import time
from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import analyze_smooth, in_parallel, publish
from benchmarks.formulas import uniform_inputs
from floodgate_torch.basics.seeds import Array

RUNS = 150
INPUTS = uniform_inputs(
    {
        "frequency": (2, 3),
        "damping": (0.1, 0.5),
        "start": (0.5, 1.5),
        "drift": (0, 0.3),
        "idle": (0, 1),
    }
)


def oscillator(x: Array, steps: int) -> Array:
    frequency, damping, start, drift = x.T[:4, :, None]
    t = np.linspace(0, 4, steps + 1)[1:]
    return start * np.exp(-damping * t) * np.cos(frequency * t) + drift * t


def one(steps: int, named_as_a_series: bool) -> dict[str, Any]:
    """Names with no number hide that the outputs are a series, so that each is fitted alone."""
    x = INPUTS.sample(RUNS)
    letters = str.maketrans("0123456789", "abcdefghij")
    names = [f"t{j}" if named_as_a_series else str(j).translate(letters) for j in range(steps)]
    runs = fg.Runs.from_arrays(x, oscillator(x, steps), INPUTS, outputs=names)
    start = time.process_time()
    result = analyze_smooth(fg.train(runs, progress=False), runs)
    return {
        "steps": steps,
        "a series": named_as_a_series,
        "width": np.mean([each.mean for each in result.width.values()]),
        "seconds": time.process_time() - start,
    }


def main() -> None:
    publish("series", pd.DataFrame(in_parallel(one, [(1000, False), (1000, True), (20, True)])))


if __name__ == "__main__":
    main()
