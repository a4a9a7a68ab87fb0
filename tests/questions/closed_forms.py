"""Outputs of normal inputs whose summaries, events and narrower ranges have closed forms."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

import floodgate_torch as fg
from benchmarks.scoring import score
from tests.cases import NORMAL

INPUTS = fg.Inputs.from_dict(dict.fromkeys("abc", NORMAL))
SLOPES = np.array([0.8, 0.6])


def judged(answer, truth):
    """Say whether an answer's smooth interval holds the truth, and how wide it is."""
    row = score([answer], truth, tolerance=1e-12).iloc[0]
    return {"held": bool(row["smooth coverage"]), "width": row["smooth width"]}


@dataclass(frozen=True)
class Problem:
    """The output is a sum or a product of one function of a and one of b.

    Attributes:
        moments: The means of those two and of their squares, (2, 2).
        event_totals: The total indices of exceeding the quantile with that chance above it.
    """

    function: Callable
    quantile: Callable
    moments: np.ndarray
    event_totals: Callable
    product: bool = True

    def truth(self):
        """Give the mean, the variance and the total indices."""
        means, squares = self.moments.T
        variances = squares - means**2
        if not self.product:
            return means.sum(), variances.sum(), np.append(variances, 0) / variances.sum()
        variance = squares.prod() - means.prod() ** 2
        return means.prod(), variance, np.append(variances * squares[::-1], 0) / variance


def _above_a_plane(chance):
    limit = special.ndtri(1 - chance)
    shared = 1 - SLOPES**2
    parts = 2 * special.owens_t(limit, np.sqrt((1 - shared) / (1 + shared)))
    return np.append(parts, 0) / (chance * (1 - chance))


def _quantile_of_a_product(level):
    return float(optimize.brentq(lambda q: q - q * math.log(q) - level, 1e-12, 1))


def _above_a_hyperbola(chance):
    limit = _quantile_of_a_product(1 - chance)
    return np.array([1, 1, 0]) * limit * (limit - 1 - math.log(limit)) / (chance * (1 - chance))


PROBLEMS = {
    "normal": Problem(
        lambda x: x[:, :2] @ SLOPES,
        special.ndtri,
        np.array([[0, 0.64], [0, 0.36]]),
        _above_a_plane,
        product=False,
    ),
    "bounded": Problem(
        lambda x: special.ndtr(x[:, :2]).prod(axis=1),
        _quantile_of_a_product,
        np.array([[1 / 2, 1 / 3]] * 2),
        _above_a_hyperbola,
    ),
    "lognormal": Problem(
        lambda x: np.exp(0.5 * x[:, :2] @ SLOPES),
        lambda level: math.exp(0.5 * special.ndtri(level)),
        np.exp((0.5 * SLOPES[:, None] * [1, 2]) ** 2 / 2),
        _above_a_plane,
    ),
}
