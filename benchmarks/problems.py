"""Test problems whose indices are known without the code under test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import stats

import floodgate_torch as fg
from benchmarks.common import (
    LEAF_FIRST,
    LEAF_TOTAL,
    NORMAL,
    UNIT,
    Function,
    even_draws,
    leaf,
    total_indices,
)
from benchmarks.formulas import FORMULAS
from benchmarks.harness import remembered
from benchmarks.rough_formulas import JUDGING, TUNING
from floodgate_torch.basics.seeds import Array
from floodgate_torch.results.answers import QUANTILES

#: The margins for few runs were chosen on these eleven problems.
FEW_RUNS = (
    "ishigami",
    "heavy-tailed",
    "hymod",
    "sobol_g",
    "borehole",
    "discontinuous",
    "corner peak",
    "wing",
    "piston",
    "dyke",
    "sparse30",
)
#: These are harder, and came later.
THREE_MORE = ("epidemic", "resonance", "robot arm")
#: Each cliff has its jump in standard deviations, and the share of the last input's range with it.
CLIFFS = {
    "cliff, 1 sd in 5%": (1, 0.05),
    "cliff, 1 sd in 1%": (1, 0.01),
    "cliff, 3 sd in 1%": (3, 0.01),
}
#: With so many points, an index by quadrature is right to about 1e-6.
_POINTS = 2**20
Columns = Sequence[int]


@dataclass(frozen=True)
class Known:
    """A function, its inputs, and the total index of any set of columns.

    Without a formula for `exact_total`, the indices come from quadrature.
    """

    inputs: fg.Inputs
    function: Function
    exact_total: Callable[[Columns], float] | None = None

    def total(self, columns: Columns) -> float:
        return float(self.totals([columns])[0])

    def totals(self, sets: Sequence[Columns] | None = None) -> Array:
        """Give the total indices of some sets of columns, or else of the single inputs."""
        sets = sets or [(column,) for column in range(len(self.inputs))]
        if self.exact_total is None:
            return total_indices(self.function, self.inputs, _POINTS, sets)
        return np.array([self.exact_total(columns) for columns in sets])


def alike(count: int, distribution: dict[str, object], **dependence: object) -> fg.Inputs:
    """Make the inputs x1, x2 and so on, which all have one distribution."""
    names = [f"x{column + 1}" for column in range(count)]
    return fg.Inputs.from_dict(dict.fromkeys(names, distribution), **dependence)


def _total_of_a_product(means: Array, squares: Array, columns: Columns) -> float:
    """Give the index for a product of independent factors with these first two moments."""
    averaged = np.where(np.isin(range(len(means)), columns), means**2, squares)
    return float((squares.prod() - averaged.prod()) / (squares.prod() - (means**2).prod()))


def _total_from_table(totals: Array, first_order: Array, columns: Columns) -> float:
    """Look up the index of one input, or of all but one."""
    if len(columns) == 1:
        return float(totals[columns[0]])
    (left_out,) = np.setdiff1d(range(len(totals)), columns)
    return 1 - float(first_order[left_out])


def correlated_linear(weights: Array, correlation: Array) -> Known:
    """Make a weighted sum of correlated normal inputs."""

    def total(columns: Columns) -> float:
        given_rest = np.linalg.inv(np.linalg.inv(correlation)[np.ix_(columns, columns)])
        redrawn = weights[list(columns)]
        return float(redrawn @ given_rest @ redrawn / (weights @ correlation @ weights))

    inputs = alike(len(weights), NORMAL, correlation=correlation)
    return Known(inputs, lambda x: x @ weights, total)


def _correlated() -> Known:
    matrix = np.array([[1, 0.6, 0, 0], [0.6, 1, -0.4, 0], [0, -0.4, 1, 0], [0, 0, 0, 1]])
    return correlated_linear(np.array([1.0, 2.0, 1.5, 0.0]), matrix)


def _cliff(height: float, share: float) -> Known:
    variances = np.array([16 / 12, 16 / 45, 1 / 12])
    jump = height * np.sqrt(variances.sum())
    variances = np.append(variances, jump**2 * share * (1 - share))
    return Known(
        alike(4, UNIT),
        lambda x: 4 * x[:, 0] + 2 * x[:, 1] ** 2 + x[:, 2] + jump * (x[:, 3] > 1 - share),
        lambda columns: float(variances[list(columns)].sum() / variances.sum()),
    )


def _heavy_tailed() -> Known:
    """The output is lognormal, with a kurtosis above 100."""
    rates = np.array([0.8, 0.5, 0.3, 0.0])
    total = partial(_total_of_a_product, np.exp(rates**2 / 2), np.exp(2 * rates**2))
    return Known(alike(4, NORMAL), lambda x: np.exp(x @ rates), total)


def _discontinuous() -> Known:
    def steps(x: Array) -> Array:
        return (1 + 2 * (x[:, 0] > 0.7)) * (1 + (x[:, 1] > 0.4)) * (0.5 + x[:, 2])

    means = np.array([1.6, 1.6, 1, 1])
    squares = np.array([3.4, 2.8, 13 / 12, 1])
    return Known(alike(4, UNIT), steps, partial(_total_of_a_product, means, squares))


def _corner_peak() -> Known:
    """The output has a heavy tail, though the inputs are bounded."""
    offsets = np.array([0.05, 0.1, 0.3])
    means = np.append(np.log(1 + 1 / offsets), 1)
    squares = np.append(1 / offsets - 1 / (1 + offsets), 1)
    total = partial(_total_of_a_product, means, squares)
    return Known(alike(4, UNIT), lambda x: 1 / np.prod(offsets + x[:, :3], axis=1), total)


def _sobol_g() -> Known:
    a = np.array([0, 1, 4.5, 9, np.inf, np.inf])
    simulator = fg.simulator("sobol_g", a=a)
    total = partial(_total_of_a_product, np.ones(6), 1 + 1 / (3 * (1 + a) ** 2))
    return Known(simulator.inputs, simulator, total)


def _ishigami() -> Known:
    simulator = fg.simulator("ishigami")
    total = partial(_total_from_table, simulator.total_indices, simulator.first_indices)
    return Known(simulator.inputs, simulator, total)


def _hymod() -> Known:
    simulator = leaf()
    return Known(simulator.inputs, simulator, partial(_total_from_table, LEAF_TOTAL, LEAF_FIRST))


def _borehole() -> Known:
    simulator = fg.simulator("borehole")
    return Known(simulator.inputs, simulator)


_MAKERS: dict[str, Callable[[], Known]] = {
    "heavy-tailed": _heavy_tailed,
    "discontinuous": _discontinuous,
    "corner peak": _corner_peak,
    "correlated": _correlated,
    "sobol_g": _sobol_g,
    "ishigami": _ishigami,
    "hymod": _hymod,
    "borehole": _borehole,
    **{name: partial(_cliff, *shape) for name, shape in CLIFFS.items()},
    **{
        name: partial(Known, inputs, function)
        for name, (function, inputs) in (FORMULAS | TUNING | JUDGING).items()
    },
}


@cache
def problem(name: str) -> Known:
    return _MAKERS[name]()


@remembered
def true_totals(name: str) -> Array:
    return problem(name).totals()


@remembered
def true_summaries(name: str) -> tuple[Array, Array]:
    """Give the output's mean, its sd and its `QUANTILES`, and three standard errors of each."""
    known = problem(name)
    draws = [even_draws(known.inputs, 2**16, seed) for seed in range(8)]
    y = np.array([np.ravel(known.function(x)) for x in draws])
    replicates = [y.mean(axis=1), y.std(axis=1), *np.quantile(y, QUANTILES, axis=1)]
    return np.mean(replicates, axis=1), 3 * stats.sem(replicates, axis=1)
