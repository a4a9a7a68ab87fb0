"""Kernel launches and the host's waits, which are what small work costs on a GPU.

They are counted by the emulated device, whose module must be on the path. Its times mean nothing.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.harness import Bench, Unavailable, quiet_processes

#: Each surrogate has its number of runs, and the options of its fit.
FITS = {
    "the default stack": (100, {}),
    "one network": (4000, {"split": {"train_fraction": 0.55}}),
}
CHUNKS = 64


def counts(surrogate_name: str, chunks: int) -> list[tuple[Any, ...]]:
    """Count in a process of its own, since the emulated device becomes every study's default."""
    device = import_module("emulated_cuda")
    ishigami = fg.simulator("ishigami")

    def runs_of(count: int, seed: int) -> fg.Runs:
        x = ishigami.inputs.sample(count, seed)
        return fg.Runs.from_arrays(x, ishigami(x), ishigami.inputs)

    def counted(work: Callable[[], Any]) -> tuple[Any, np.ndarray]:
        device.reset()
        return work(), np.array([device.launches, device.syncs])

    count, options = FITS[surrogate_name]
    runs = runs_of(count, 0)
    surrogate, of_fit = counted(partial(fg.train, runs, progress=False, **options))
    _, of_analysis = counted(partial(fg.analyze, surrogate, runs))
    stream = partial(fg.analyze, surrogate, runs_of(200 * chunks, 1), method="classic")
    _, of_all_chunks = counted(partial(stream, chunk_size=200))
    _, of_half_as_many = counted(partial(stream, chunk_size=400))
    of_a_chunk = np.round((of_all_chunks - of_half_as_many) / (chunks / 2))
    steps = {"fit": of_fit, "analysis": of_analysis, "one more chunk of runs": of_a_chunk}
    return [(surrogate_name, count, step, *numbers) for step, numbers in steps.items()]


def main(bench: Bench) -> None:
    if find_spec("emulated_cuda") is None:
        raise Unavailable("Put the folder of emulated_cuda.py on PYTHONPATH.")
    work = partial(counts, chunks=bench.size(CHUNKS, 2))
    with quiet_processes(1) as process:
        parts = list(process.map(work, bench.size(FITS, ["the default stack"])))
    columns = ["surrogate", "runs", "step", "kernel launches", "waits of the host"]
    bench.publish(
        "launches", pd.DataFrame([row for part in parts for row in part], columns=columns)
    )


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
