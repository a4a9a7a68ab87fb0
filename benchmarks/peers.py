"""What users would otherwise do with few runs. Each gives estimates and ends, (3, inputs)."""

import warnings
from typing import Any

import numpy as np
import openturns as ot
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import floodgate_torch as fg
from floodgate_torch.basics.seeds import Array

BOOTSTRAP_FITS = 40
MOST_DEGREE = 10
MOST_TERMS = 6000


def _distribution(spec: dict[str, Any]) -> ot.Distribution:
    if spec["dist"] == "uniform":
        return ot.Uniform(spec["low"], spec["high"])
    return ot.Normal(spec["mean"], spec["sd"])


def _chaos(inputs: fg.Inputs, x: Array, y: Array, degree: int) -> ot.FunctionalChaosResult | None:
    """Fit by LARS up to a total degree, or return None if that has too many terms."""
    distributions = [_distribution(marginal.spec) for marginal in inputs.marginals]
    basis = ot.OrthogonalProductPolynomialFactory(distributions)
    terms = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)
    if terms > MOST_TERMS:
        return None
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        x,
        y[:, None],
        ot.JointDistribution(distributions),
        ot.FixedStrategy(basis, terms),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    return algorithm.getResult()


def _total_indices(chaos: ot.FunctionalChaosResult, inputs: int) -> list[float]:
    indices = ot.FunctionalChaosSobolIndices(chaos)
    return [indices.getSobolTotalIndex(j) for j in range(inputs)]


def polynomial_chaos(inputs: fg.Inputs, x: Array, y: Array, seed: int) -> Array:
    """Fit OpenTURNS' sparse chaos, choose its degree by leave-one-out, and bootstrap it."""
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    fits = {p: fit for p in range(1, MOST_DEGREE + 1) if (fit := _chaos(inputs, x, y, p))}
    degree = min(fits, key=lambda p: min(fits[p].getErrorHistory()))
    resamples = np.random.default_rng(seed).integers(len(x), size=(BOOTSTRAP_FITS, len(x)))
    again = [_total_indices(_chaos(inputs, x[at], y[at], degree), len(inputs)) for at in resamples]
    ends = np.nanpercentile(again, [2.5, 97.5], axis=0)
    return np.vstack([_total_indices(fits[degree], len(inputs)), ends])


def gaussian_process(inputs: fg.Inputs, x: Array, y: Array, seed: int) -> Array:
    """Run SALib, with 1,024 base points, on a scikit-learn Gaussian process of Matern 5/2."""
    centre = x.mean(axis=0)
    spread = x.std(axis=0)
    kernel = ConstantKernel() * Matern(np.ones(len(inputs)), nu=2.5) + WhiteKernel(1e-4, (1e-10, 1))
    model = GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=2, random_state=seed
    )
    problem = {"num_vars": len(inputs), "names": inputs.names, "bounds": [(0, 1)] * len(inputs)}
    u = salib_design.sample(problem, 1024, calc_second_order=False, seed=seed)
    points = np.column_stack(
        [marginal.quantile(column) for marginal, column in zip(inputs.marginals, u.T, strict=True)]
    )
    with warnings.catch_warnings(action="ignore"):
        values = model.fit((x - centre) / spread, y).predict((points - centre) / spread)
        indices = salib_analysis.analyze(problem, values, calc_second_order=False, seed=seed + 1)
    ends = indices["ST"] + np.outer([-1, 1], indices["ST_conf"])
    return np.vstack([indices["ST"], ends.clip(0, 1)])
