"""Kernel launches and the host's waits, which are what small work costs on a GPU.

They are counted by the emulated device, whose module must be on the path. Its times mean nothing.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import emulated_cuda
import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks.common import publish

CHUNKS = 64


def counted(work: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    emulated_cuda.reset()
    return work(), np.array([emulated_cuda.launches, emulated_cuda.syncs])


def main() -> None:
    logging.disable(logging.WARNING)
    known, rows = fg.simulator("ishigami"), {}

    def runs(count: int, seed: int) -> fg.Runs:
        x = known.inputs.sample(count, seed)
        return fg.Runs.from_arrays(x, known(x), known.inputs)

    fits = {
        "the default stack, 100 runs": (runs(100, 0), {}),
        "one network, 4,000 runs": (runs(4000, 0), {"split": {"train_fraction": 0.55}}),
    }
    for name, (own, options) in fits.items():
        surrogate, rows[name, "fit"] = counted(partial(fg.train, own, progress=False, **options))
        rows[name, "analysis"] = counted(partial(fg.analyze, surrogate, own))[1]
        stream = partial(fg.analyze, surrogate, runs(200 * CHUNKS, 1), method="classic")
        few, many = (counted(partial(stream, chunk_size=size))[1] for size in (400, 200))
        rows[name, "one more chunk"] = (many - few) / (CHUNKS / 2)
    table = pd.DataFrame(rows, index=["launches", "waits"]).T
    publish("launches", table.rename_axis(["surrogate", "work"]).reset_index())


if __name__ == "__main__":
    main()
