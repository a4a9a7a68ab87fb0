"""What users would otherwise do with few runs. Each gives estimates and ends, (3, inputs)."""

import warnings

import numpy as np
import openturns as ot
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import floodgate_torch as fg
from floodgate_torch.basics.seeds import Array

BOOTSTRAP_FITS, MOST_DEGREE, MOST_TERMS = 40, 10, 6000


def _uniform(inputs: fg.Inputs) -> list[bool]:
    return [law.spec["dist"] == "uniform" for law in inputs.marginals]


def _chaos(inputs: fg.Inputs, x: Array, y: Array, degree: int) -> ot.FunctionalChaosResult | None:
    """A LARS fit up to a total degree, or None if that has too many terms."""
    laws = [
        ot.Uniform(*law.support) if uniform else ot.Normal(law.spec["mean"], law.spec["sd"])
        for law, uniform in zip(inputs.marginals, _uniform(inputs), strict=True)
    ]
    basis = ot.OrthogonalProductPolynomialFactory(laws)
    terms = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)
    if terms > MOST_TERMS:
        return None
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        x,
        y[:, None],
        ot.JointDistribution(laws),
        ot.FixedStrategy(basis, terms),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    return algorithm.getResult()


def _total_indices(chaos: ot.FunctionalChaosResult, inputs: int) -> list[float]:
    indices = ot.FunctionalChaosSobolIndices(chaos)
    return [indices.getSobolTotalIndex(j) for j in range(inputs)]


def polynomial_chaos(inputs: fg.Inputs, x: Array, y: Array, seed: int) -> Array:
    """OpenTURNS' sparse chaos, its degree chosen by leave-one-out, with a percentile bootstrap."""
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    fits = {p: fit for p in range(1, MOST_DEGREE + 1) if (fit := _chaos(inputs, x, y, p))}
    degree = min(fits, key=lambda p: min(fits[p].getErrorHistory()))
    resamples = np.random.default_rng(seed).integers(len(x), size=(BOOTSTRAP_FITS, len(x)))
    again = [_total_indices(_chaos(inputs, x[at], y[at], degree), len(inputs)) for at in resamples]
    ends = np.nanpercentile(again, [2.5, 97.5], axis=0)
    return np.vstack([_total_indices(fits[degree], len(inputs)), ends])


def gaussian_process(inputs: fg.Inputs, x: Array, y: Array, seed: int) -> Array:
    """SALib on a scikit-learn Gaussian process: Matern 5/2, two restarts, 1,024 base points."""
    centre, spread = x.mean(axis=0), x.std(axis=0)
    kernel = ConstantKernel() * Matern(np.ones(len(inputs)), nu=2.5) + WhiteKernel(1e-4, (1e-10, 1))
    model = GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=2, random_state=seed
    )
    problem = {"num_vars": len(inputs), "names": inputs.names, "bounds": [(0, 1)] * len(inputs)}
    u = salib_design.sample(problem, 1024, calc_second_order=False, seed=seed)
    points = np.column_stack(
        [law.quantile(own) for law, own in zip(inputs.marginals, u.T, strict=True)]
    )
    with warnings.catch_warnings(action="ignore"):
        values = model.fit((x - centre) / spread, y).predict((points - centre) / spread)
        found = salib_analysis.analyze(problem, values, calc_second_order=False, seed=seed + 1)
    index, margin = found["ST"], found["ST_conf"]
    return np.vstack([index, np.clip([index - margin, index + margin], 0, 1)])
