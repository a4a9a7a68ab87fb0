"""Rough formulas of 25 to 50 inputs, a few of which matter, and their true main effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import floodgate_torch as fg
from benchmarks.common import UNIT, even_draws
from benchmarks.harness import remembered
from floodgate_torch.basics.seeds import Array

#: A true main effect is a mean over so many draws, at each of so many equally likely values.
_DRAWS = 2**12
_VALUES = 400


class Formula(NamedTuple):
    """A simulator, and its independent inputs."""

    simulate: Callable[[Array], Array]
    inputs: fg.Inputs


def _inputs(count: int, *leading: dict[str, object]) -> fg.Inputs:
    """All but the `leading` inputs are uniform."""
    specs = [*leading, *[UNIT] * (count - len(leading))]
    return fg.Inputs.from_dict({f"x{column}": spec for column, spec in enumerate(specs)})


def _fading(x: Array, rate: float) -> Array:
    """Add up centred inputs, each of which counts for less than the one before."""
    return np.asarray((x - 0.5) @ rate ** np.arange(x.shape[1]))


def _jagged(x: Array) -> Array:
    """Kinks, and a ripple that hangs on so many inputs at once that it looks like noise."""
    kinks = _fading(np.abs(2 * x[:, :12] - 0.7), 0.75)
    return kinks + 0.4 * np.sin(25 * x[:, 3:9].sum(axis=1))


def _regimes(x: Array) -> Array:
    """Two responses, between which two inputs switch, and a step in a third."""
    switched = np.where(x[:, 0] + x[:, 1] > 1.1, 1 + 3 * _fading(x[:, 3:9], 0.6), -x[:, 4])
    return np.asarray(switched + 0.8 * (x[:, 2] > 0.63))


def _collapse(x: Array) -> Array:
    """A yield that falls to nothing once a sum of stresses passes a limit."""
    return np.where(_fading(x[:, :10], 0.7) < 0.3, 2 + 2 * _fading(x[:, 8:16], 0.8), 0)


def _skewed(x: Array) -> Array:
    """An exponential, with a rough factor."""
    ripple = 1 + 0.5 * np.sign(np.sin(20 * x[:, 5:9].sum(axis=1)))
    return np.asarray(np.exp(1.8 * _fading(x[:, :15], 0.75)) * ripple)


def _wave(x: Array) -> Array:
    """A wave of two periods, a narrow peak, and a product that no main effect shows."""
    peak = 2 * np.exp(-(((x[:, 1] - 0.3) / 0.08) ** 2))
    product = 1.5 * np.prod(np.sign(x[:, 4:7] - 0.5), axis=1) * x[:, 7]
    return np.asarray(np.sin(13 * x[:, 0]) + peak + 2 * _fading(x[:, 2:12], 0.6) + product)


def _mixed(x: Array) -> Array:
    """Labels, a count, and two inputs with long tails, under a cap."""
    by_label = np.array([0, 1.2, -0.6, 0.3, 2])[x[:, 0].astype(int)]
    capped = np.minimum(x[:, 2], 4) * (0.2 + x[:, 4]) + 0.6 * np.abs(x[:, 3] + 0.5)
    return np.asarray(by_label + 0.3 * x[:, 1] + capped + 0.7 * np.cos(30 * x[:, 5:9].sum(axis=1)))


def _fast_wave(x: Array) -> Array:
    """One input acts far more finely than any few hundred runs resolve."""
    return np.asarray(0.4 * np.sin(300 * x[:, 0]) + _fading(x[:, 1:12], 0.75))


FORMULAS = {
    "jagged": Formula(_jagged, _inputs(30)),
    "regimes": Formula(_regimes, _inputs(25)),
    "collapse": Formula(_collapse, _inputs(50)),
    "skewed": Formula(_skewed, _inputs(35)),
    "wave": Formula(_wave, _inputs(40)),
    "mixed": Formula(
        _mixed,
        _inputs(
            25,
            {"dist": "categorical", "labels": list("abcde")},
            {"dist": "integer", "low": 1, "high": 6},
            {"dist": "lognormal", "mu": 0, "sigma": 0.7},
            {"dist": "normal", "mean": 0, "sd": 1},
        ),
    ),
    "fast wave": Formula(_fast_wave, _inputs(25)),
}


def true_curve(formula: Formula, column: int, values: Array, draws: int = _DRAWS) -> Array:
    """Find the output's mean at some values of one input."""
    x = even_draws(formula.inputs, draws)
    means = []
    for value in values:
        x[:, column] = value
        means.append(formula.simulate(x).mean())
    return np.array(means)


@remembered
def true_first_order(name: str) -> Array:
    """Find each input's first-order index by quadrature."""
    formula = FORMULAS[name]
    variance = formula.simulate(even_draws(formula.inputs, 2**19)).var()
    levels = (np.arange(_VALUES) + 0.5) / _VALUES
    indices = np.zeros(len(formula.inputs))
    for column, marginal in enumerate(formula.inputs.marginals):
        if np.ptp(true_curve(formula, column, marginal.quantile(special.ndtr([-1, 0.3, 1])), 64)):
            indices[column] = true_curve(formula, column, marginal.quantile(levels)).var()
    return np.asarray(indices / variance)
