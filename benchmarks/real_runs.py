"""Runs of real simulators: our widths, and our surrogate's error beside a plain Gaussian process.

Their true indices are unknown, so this measures no coverage.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import floodgate_torch as fg
from benchmarks import plain_process
from benchmarks.common import analyze, leaf, relative_error
from benchmarks.ensembles import ENSEMBLES, drafted_runs, ensemble_runs
from benchmarks.harness import Bench, reference_folder
from floodgate_torch.options.fitting import SplitSettings
from floodgate_torch.simulators.simulator import Simulator
from floodgate_torch.training.folds import Folds

SEED = 0
#: An input is shown to matter if the default interval puts its first-order index above this.
MATTERS = 0.01


def published(
    folder: str, files: list[str], rows: slice, columns: slice, **options: object
) -> fg.Runs:
    """Take some rows and some outputs of a published set of runs."""
    whole = drafted_runs([reference_folder() / "runs" / folder / file for file in files], **options)
    x, y = whole.read()
    outputs = whole.outputs[columns]
    return fg.Runs.from_arrays(x[rows], y[rows, columns], whole.inputs, outputs=outputs)


def simulated(make_simulator: Callable[[], Simulator], runs: int) -> fg.Runs:
    simulator = make_simulator()
    x = simulator.inputs.sample(runs, seed=runs)
    return fg.Runs.from_arrays(x, simulator(x), simulator.inputs, outputs=simulator.outputs)


_HEART_FILES = ["parameters.csv", "outputs.csv"]
_FISHERY_FILES = ["param_values.csv", "collapse_days.csv"]
_ALL = slice(None)
#: Only the surrogates are compared on these. The fishery has one independent run in each 11.
OTHERS: dict[str, Callable[[], fg.Runs]] = {
    "fatigue": partial(
        published, "fatigue", ["stress.csv"], slice(100), _ALL, outputs=["delta_sig"]
    ),
    "circulation": partial(published, "circulation", _HEART_FILES, slice(150), slice(1, None, 6)),
    "heart wall": partial(published, "heart-wall", _HEART_FILES, _ALL, slice(None, None, 2)),
    "HIV": partial(published, "hiv", ["my_samples.hdf5"], slice(100), slice(None, None, 10)),
    "fishery": partial(published, "fishery", _FISHERY_FILES, slice(0, 2200, 11), _ALL),
    "Hymod": partial(simulated, leaf, 200),
    "CBM-Z": partial(simulated, partial(fg.simulator, "cbmz", species=["O3", "NO2", "PAN"]), 200),
}


def compared_errors(surrogate: fg.Surrogate, runs: fg.Runs) -> pd.DataFrame:
    """Cross-fit the plain process on the surrogate's own folds, and give a row for each output."""
    x, y = runs.read()
    split = SplitSettings(folds=len(surrogate.folds))
    folds = Folds(runs, range(len(runs.outputs)), split, SEED, shuffle=True)
    rows = []
    for output, values in zip(runs.outputs, y.T, strict=True):
        predicted = np.empty_like(values)
        for fold in range(folds.count):
            training, _ = folds.training_rows(fold)
            test = folds.test_rows(fold)
            predicted[test] = plain_process.predict(x[training], values[training], x[test])
        error = surrogate.info["validation_error"][output]
        rows.append((output, *x.shape, error, error / relative_error(predicted, values)))
    columns = ["output", "runs", "inputs", "surrogate's error", "against a plain process"]
    return pd.DataFrame(rows, columns=columns)


def ensemble_trial(number: int, simulator: str) -> pd.DataFrame:
    runs = ensemble_runs(simulator)
    surrogate = fg.train(runs, SEED, progress=False)
    result = analyze(surrogate, runs, first_order=True)
    table = compared_errors(surrogate, runs).set_index("output")
    total = pd.DataFrame(result.intervals)
    first_order = pd.DataFrame(result.first_order.intervals)
    for name, ends in {"total width": total, "first-order width": first_order}.items():
        widths = ends["upper"] - ends["lower"]
        smooth_widths = ends["smooth_upper"] - ends["smooth_lower"]
        table[name] = widths.groupby(ends["output"]).mean()
        table[f"smooth {name}"] = smooth_widths.groupby(ends["output"]).mean()
    matters = first_order["lower"] > MATTERS
    table["inputs shown to matter"] = matters.groupby(first_order["output"]).sum()
    return table.reset_index()


def other_trial(number: int, simulator: str) -> pd.DataFrame:
    runs = OTHERS[simulator]()
    return compared_errors(fg.train(runs, SEED, progress=False), runs)


def main(bench: Bench) -> None:
    rows = bench.run(ensemble_trial, bench.cases(1, simulator=bench.size(ENSEMBLES, ["scramjet"])))
    table = rows.drop(columns=["number", "trial", "cpu_seconds"]).set_index("simulator")
    bench.publish("real_runs", table.reset_index())

    rows = bench.run(other_trial, bench.cases(1, simulator=OTHERS))
    measures = {
        "outputs": ("output", "size"),
        "surrogate's error": ("surrogate's error", stats.gmean),
        "against a plain process": ("against a plain process", stats.gmean),
        "the same, at most": ("against a plain process", "max"),
    }
    table = rows.groupby(["simulator", "runs", "inputs"], sort=False).agg(**measures)
    bench.publish("real_runs_surrogates", table.reset_index())


if __name__ == "__main__":
    main(Bench.from_command_line(__doc__))
