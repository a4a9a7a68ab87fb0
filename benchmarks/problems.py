"""Test problems whose indices are known without the code under test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
from scipy.stats import qmc

import floodgate_torch as fg
from benchmarks.common import LEAF_FIRST, LEAF_TOTAL, leaf
from benchmarks.formulas import FORMULAS
from benchmarks.rough_formulas import JUDGING, TUNING
from floodgate_torch.basics.seeds import Array

NAMES = (
    "hymod",
    "ishigami",
    "sobol_g",
    "borehole",
    "heavy-tailed",
    "discontinuous",
    "correlated",
    "corner peak",
)
#: The problems on which few runs are measured, and on which their margins were chosen.
FEW_RUNS = (*(name for name in NAMES if name != "correlated"), "wing", "piston", "dyke", "sparse30")
#: Harder ones.
THREE_MORE = ("robot arm", "epidemic", "resonance")
#: Name -> the jump in standard deviations, and the share of the fourth input's range that has it.
CLIFFS = {
    "cliff, 1 sd in 5%": (1, 0.05),
    "cliff, 1 sd in 1%": (1, 0.01),
    "cliff, 3 sd in 1%": (3, 0.01),
}
Columns = Sequence[int]


@dataclass(frozen=True)
class Known:
    """A function, its law, and the total index of any set of columns."""

    inputs: fg.Inputs
    function: Callable[[Array], Array]
    total: Callable[[Columns], float]


def _product_total(means: Array, squares: Array, columns: Columns) -> float:
    """For a product of independent factors with these first two moments."""
    averaged = np.where(np.isin(range(len(means)), columns), means**2, squares)
    return float((squares.prod() - averaged.prod()) / (squares.prod() - (means**2).prod()))


def _from_table(
    total: Array, first: Array, other: Callable[[Columns], float], at: Columns
) -> float:
    if len(at) == 1:
        return float(total[at[0]])
    rest = np.setdiff1d(range(len(total)), at)
    return 1 - float(first[rest[0]]) if len(rest) == 1 else other(at)


@lru_cache(1)
def _paired_points(inputs: fg.Inputs) -> list[Array]:
    u = qmc.Sobol(2 * len(inputs), rng=1).random(2**20) + 2.0**-31
    x = np.column_stack(
        [law.quantile(own) for law, own in zip(2 * inputs.marginals, u.T, strict=True)]
    )
    return np.hsplit(x, 2)


@lru_cache(1)
def _at_first_points(simulator: Callable[[Array], Array], inputs: fg.Inputs) -> Array:
    return simulator(_paired_points(inputs)[0])


def _by_quadrature(simulator: Callable[[Array], Array], inputs: fg.Inputs, at: Columns) -> float:
    """Jansen's formula in plain NumPy on 2^20 Sobol' points, for independent inputs."""
    a, b = _paired_points(inputs)
    y = _at_first_points(simulator, inputs)
    changed = simulator(np.where(np.isin(range(len(inputs)), at), b, a))
    # The rule's own error, about 1e-6, can carry an index of nearly 1 past it.
    return min(1.0, float(np.mean((y - changed) ** 2) / 2 / y.var()))


def _laws(count: int, **law: object) -> dict[str, object]:
    return {f"x{j + 1}": law for j in range(count)}


def _steps(x: Array) -> Array:
    return (1 + 2 * (x[:, 0] > 0.7)) * (1 + (x[:, 1] > 0.4)) * (0.5 + x[:, 2])


def correlated_linear(weights: Array, correlation: Array) -> Known:
    def total(at: Columns) -> float:
        given_rest = np.linalg.inv(np.linalg.inv(correlation)[np.ix_(at, at)])
        own = weights[list(at)]
        return float(own @ given_rest @ own / (weights @ correlation @ weights))

    laws = _laws(len(weights), dist="normal", mean=0, sd=1)
    return Known(fg.Inputs.from_dict(laws, correlation=correlation), lambda x: x @ weights, total)


def _cliff(height: float, share: float) -> Known:
    parts = np.array([16 / 12, 16 / 45, 1 / 12])
    jump = height * np.sqrt(parts.sum())
    parts = np.append(parts, jump**2 * share * (1 - share))
    return Known(
        fg.Inputs.from_dict(_laws(4, dist="uniform", low=0, high=1)),
        lambda x: 4 * x[:, 0] + 2 * x[:, 1] ** 2 + x[:, 2] + jump * (x[:, 3] > 1 - share),
        lambda at: float(parts[list(at)].sum() / parts.sum()),
    )


@cache
def problem(name: str) -> Known:
    if name in CLIFFS:
        return _cliff(*CLIFFS[name])
    if name in (formulas := FORMULAS | TUNING | JUDGING):
        function, inputs = formulas[name]
        return Known(inputs, function, cache(partial(_by_quadrature, function, inputs)))
    if name == "heavy-tailed":  # Lognormal, with a kurtosis above 100.
        a = np.array([0.8, 0.5, 0.3, 0.0])
        inputs = fg.Inputs.from_dict(_laws(4, dist="normal", mean=0, sd=1))
        total = partial(_product_total, np.exp(a**2 / 2), np.exp(2 * a**2))
        return Known(inputs, lambda x: np.exp(x @ a), total)
    if name == "discontinuous":
        inputs = fg.Inputs.from_dict(_laws(4, dist="uniform", low=0, high=1))
        moments = np.array([[1.6, 1.6, 1, 1], [3.4, 2.8, 13 / 12, 1]])
        return Known(inputs, _steps, partial(_product_total, *moments))
    if name == "corner peak":  # Heavy-tailed on a bounded law. No margin was tuned on it.
        inputs, c = (
            fg.Inputs.from_dict(_laws(4, dist="uniform", low=0, high=1)),
            np.array([0.05, 0.1, 0.3]),
        )
        moments = np.append(np.log(1 + 1 / c), 1), np.append(1 / c - 1 / (1 + c), 1)
        return Known(
            inputs, lambda x: 1 / np.prod(c + x[:, :3], axis=1), partial(_product_total, *moments)
        )
    if name == "correlated":
        matrix = np.array([[1, 0.6, 0, 0], [0.6, 1, -0.4, 0], [0, -0.4, 1, 0], [0, 0, 0, 1]])
        return correlated_linear(np.array([1.0, 2.0, 1.5, 0.0]), matrix)
    if name == "sobol_g":
        a = np.array([0, 1, 4.5, 9, np.inf, np.inf])
        model = fg.simulator(name, a=a)
        total = partial(_product_total, np.ones(6), 1 + 1 / (3 * (1 + a) ** 2))
        return Known(model.inputs, model, total)
    model = leaf() if name == "hymod" else fg.simulator(name)
    numeric = partial(_by_quadrature, model, model.inputs)
    if name == "borehole":
        return Known(model.inputs, model, cache(numeric))
    table = (
        (LEAF_TOTAL, LEAF_FIRST) if name == "hymod" else (model.total_indices, model.first_indices)
    )
    return Known(model.inputs, model, cache(partial(_from_table, *table, numeric)))  # type: ignore[arg-type]
