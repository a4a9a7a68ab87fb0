"""The README's study as a user would write it without us: a Gaussian process, SALib, bars.

python plain_script.py beam.csv FIGURE
"""

import sys
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as design
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

OUTPUTS = ["stress", "deflection"]


def main(table: str, picture: str) -> None:
    runs = pd.read_csv(table)
    x = runs.drop(columns=["run", *OUTPUTS])
    problem = {
        "num_vars": x.shape[1],
        "names": [*x],
        "bounds": [*zip(x.min(), x.max(), strict=True)],
    }
    points = design.sample(problem, 1024, calc_second_order=False, seed=1)
    centre, spread = x.mean().to_numpy(), x.std().to_numpy()
    figure, axes = plt.subplots(1, len(OUTPUTS))
    for output, ax in zip(OUTPUTS, axes, strict=True):
        kernel = ConstantKernel() * Matern([1.0] * x.shape[1], nu=2.5) + WhiteKernel(
            1e-4, (1e-10, 1)
        )
        model = GaussianProcessRegressor(
            kernel, normalize_y=True, n_restarts_optimizer=2, random_state=1
        )
        model.fit((x.to_numpy() - centre) / spread, runs[output])
        values = model.predict((points - centre) / spread)
        found = analysis.analyze(problem, values, calc_second_order=False, seed=2)
        ax.barh(problem["names"], found["ST"], xerr=found["ST_conf"])
    figure.savefig(picture)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(*sys.argv[1:])
