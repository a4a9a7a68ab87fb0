"""How often a function that hides a fit is stopped on the fit's own runs, and on fresh ones."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn import ensemble, gaussian_process, linear_model, neural_network, preprocessing, tree
from sklearn.pipeline import make_pipeline

import floodgate_torch as fg
from benchmarks import problems
from benchmarks.common import in_parallel, publish

MODELS = {
    "least-squares quadratic": lambda: make_pipeline(
        preprocessing.PolynomialFeatures(2), linear_model.LinearRegression()
    ),
    "Gaussian process": lambda: gaussian_process.GaussianProcessRegressor(
        gaussian_process.kernels.RBF(2.0), optimizer=None, alpha=1e-6
    ),
    "tree": lambda: tree.DecisionTreeRegressor(random_state=0),
    "forest": lambda: ensemble.RandomForestRegressor(20, random_state=0),
    "boosting": lambda: ensemble.GradientBoostingRegressor(random_state=0),
    "network": lambda: neural_network.MLPRegressor(
        hidden_layer_sizes=(32,), solver="lbfgs", max_iter=100, random_state=0
    ),
}
PROBLEMS, SIZES, STUDIES = ("ishigami", "borehole"), (100, 300, 1000), 3
#: Each fit is judged on its own runs, and on fresh ones of these designs.
FRESH = ("iid", "iid", "lhs", "lhs", "sobol")


def study(kind: str, name: str, rows: int, seed: int) -> dict[str, Any]:
    known = problems.problem(name)
    x = known.inputs.sample(rows, seed)
    y = np.ravel(known.function(x))
    with warnings.catch_warnings(action="ignore"):
        model = make_pipeline(preprocessing.StandardScaler(), MODELS[kind]())
        model.fit(x, (y - y.mean()) / y.std())

    def surrogate(at: np.ndarray) -> np.ndarray:
        return model.predict(at) * y.std() + y.mean()

    def stop_on(at: np.ndarray) -> str:
        runs = fg.Runs.from_arrays(at, known.function(at), known.inputs)
        try:
            fg.analyze(surrogate, runs, k=1, targets=runs.inputs.names[:1], anchor_points=1024)
        except fg.FloodgateError as error:
            if not error.code:
                raise
            return error.code
        return ""

    size = {"iid": None, "lhs": rows, "sobol": 2 ** int(np.ceil(np.log2(rows)))}
    fresh = [
        known.inputs.sample(
            size[design] or rows, 100 * (seed + 1) + j, design=design, block_size=size[design]
        )
        for j, design in enumerate(FRESH)
    ]
    stops = [code for code in map(stop_on, fresh) if code]
    alarms = sum(code in ("fitted_to_runs", "tail_cut_off") for code in stops)
    return {
        "surrogate": kind,
        "runs": rows,
        "fits": 1,
        "found": int(bool(stop_on(x))),
        "fresh": len(fresh),
        "false alarms": alarms,
        "stops of other guards": len(stops) - alarms,
    }


def main() -> None:
    planned = [
        (k, p, n, s) for k in MODELS for p in PROBLEMS for n in SIZES for s in range(STUDIES)
    ]
    table = pd.DataFrame(in_parallel(study, planned))
    publish("fitted_surrogates", table.groupby(["surrogate", "runs"]).sum().reset_index())


if __name__ == "__main__":
    main()
