"""The default surrogate's error on real simulators, against that of a plain Gaussian process."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import floodgate_torch as fg
from benchmarks import plain_process
from benchmarks.common import in_parallel, leaf, publish, reference_folder
from benchmarks.ensembles import ENSEMBLES, drafted_runs, ensemble_runs
from floodgate_torch.options.fitting import SplitSettings
from floodgate_torch.simulators.simulator import Simulator
from floodgate_torch.training.folds import Folds

SEED = 0


def published(
    folder: str, files: list[str], rows: slice, columns: slice, **options: object
) -> fg.Runs:
    """Take some rows and some outputs of a published set of runs."""
    whole = drafted_runs([reference_folder() / "runs" / folder / file for file in files], **options)
    x, y = whole.read()
    return fg.Runs.from_arrays(
        x[rows], y[rows, columns], whole.inputs, outputs=whole.outputs[columns]
    )


def simulated(simulator: Callable[[], Simulator], runs: int) -> fg.Runs:
    model = simulator()
    x = model.inputs.sample(runs, seed=runs)
    return fg.Runs.from_arrays(x, model(x), model.inputs, outputs=model.outputs)


_HEART_FILES = ["parameters.csv", "outputs.csv"]
_FISHERY_FILES = ["param_values.csv", "collapse_days.csv"]
_ALL = slice(None)
#: The fishery's runs come in blocks of 11, of which each gives one independent run.
OTHERS: dict[str, Callable[[], fg.Runs]] = {
    "circulation": partial(published, "circulation", _HEART_FILES, slice(150), slice(1, None, 6)),
    "heart-wall": partial(published, "heart-wall", _HEART_FILES, _ALL, slice(None, None, 2)),
    "hiv": partial(published, "hiv", ["my_samples.hdf5"], slice(100), slice(None, None, 10)),
    "fishery": partial(published, "fishery", _FISHERY_FILES, slice(0, 2200, 11), _ALL),
    "fatigue": partial(
        published, "fatigue", ["stress.csv"], slice(100), _ALL, outputs=["delta_sig"]
    ),
    "hymod, 60": partial(simulated, leaf, 60),
    "hymod, 200": partial(simulated, leaf, 200),
    "cbmz": partial(simulated, partial(fg.simulator, "cbmz", species=["O3", "NO2", "PAN"]), 200),
}


def compared(name: str) -> list[dict[str, object]]:
    """Cross-fit both surrogates on the same folds, and give a row for each output."""
    runs = ensemble_runs(name) if name in ENSEMBLES else OTHERS[name]()
    x, y = runs.read()
    start = time.process_time()
    surrogate = fg.train(runs, SEED, progress=False)
    stack_seconds = time.process_time() - start
    split = SplitSettings(folds=len(surrogate.folds))
    folds = Folds(runs, range(len(runs.outputs)), split, SEED, shuffle=True)
    rows = []
    for output, values in zip(runs.outputs, y.T, strict=True):
        start = time.process_time()
        predicted = np.empty_like(values)
        for fold in range(folds.count):
            training, _ = folds.training_rows(fold)
            test = folds.test_rows(fold)
            predicted[test] = plain_process.predict(x[training], values[training], x[test])
        plain_error = np.mean((predicted - values) ** 2) / values.var()
        stack_error = surrogate.info["validation_error"][output]
        rows.append(
            {
                "kind": "ensembles" if name in ENSEMBLES else "others",
                "runs of": name,
                "output": output,
                "runs": len(runs),
                "inputs": len(runs.inputs),
                "stack misses": stack_error,
                "plain misses": plain_error,
                "ratio": stack_error / plain_error,
                "stack seconds": stack_seconds / len(runs.outputs),
                "plain seconds": time.process_time() - start,
            }
        )
    return rows


def main() -> None:
    names = [*ENSEMBLES, *OTHERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"only some of {names}; nothing is then kept")
    chosen = parser.parse_args().names
    parts = in_parallel(compared, [(name,) for name in chosen or names])
    table = pd.DataFrame([row for part in parts for row in part])
    if chosen:
        print(table.to_string(index=False, float_format="{:.4g}".format))
    else:
        publish("real_surrogates", table)
    for kind, ratios in table.groupby("kind").ratio:
        typical = np.exp(np.log(ratios).mean())
        print(f"{kind}: geometric mean {typical:.3f}, worst {ratios.max():.3f}")


if __name__ == "__main__":
    main()
