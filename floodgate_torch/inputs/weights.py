"""The weights by which runs from one distribution, p, stand for runs from another, q.

A run's weight is q / p at its inputs, and 0 outside a narrower range. docs/method.md says what the
weights cost.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.changes import Change
from floodgate_torch.inputs.joint import Inputs, copula_matrix
from floodgate_torch.inputs.marginals import Marginal

#: A continuous input is cut into cells at these quantiles of q. In each, q / p is a ratio of two
#: probabilities, which needs no density and so serves every family alike.
_LEVELS = special.ndtr(np.linspace(-5, 5, 2001))
#: Where q / p is larger than this, p counts as having no mass.
_LARGEST_RATIO = 1e9
#: A smaller mass is the rounding of an end.
_ROUNDING = 1e-12
#: So many draws from q show how large the weights can be.
_POINTS = 2**13
#: Levels stay this far from 0 and 1, where a normal score is infinite.
_EDGE = 1e-15


class _Cells(NamedTuple):
    """One input's q / p as a step function.

    Attributes:
        edges: Between the cells. Each belongs to the cell below it.
        ratios: One for each cell, and so one more than there are edges.
        support: That of p. A run that rounding has put outside counts as at its end.
        outside: The mass of q where p has none.
    """

    edges: Array
    ratios: Array
    support: tuple[float, float]
    outside: float

    def of_runs(self, values: Array) -> Array:
        return self.ratios[np.searchsorted(self.edges, values.clip(*self.support))]


class Weights:
    """Gives the weight of any run. The weights are right up to one common factor.

    Args:
        change: What turns p into q.
        inputs: The distributions of the runs, p.
        run_count: The number of runs, which decides how finely a list of values is resolved.

    Attributes:
        outside: For each input whose q reaches past the support of its p, the mass that lies there.
    """

    def __init__(self, change: Change, inputs: Inputs, run_count: int) -> None:
        self.change = change
        self.columns = change.reweighted_columns(inputs)
        self.old = _part(inputs, self.columns)
        self.new = _part(change.apply(inputs), self.columns)
        shares = {name for mixture in self.new.mixtures for name in mixture.names}
        self._cells = {
            place: _cells(self.old.marginals[place], self.new.marginals[place], run_count)
            for place, name in enumerate(self.new.names)
            if name in change.marginals and name not in shares
        }
        self.outside = {
            self.new.names[place]: cells.outside
            for place, cells in self._cells.items()
            if cells.outside
        }

    def __call__(self, x: Array) -> Array:
        """Weight some runs, (runs, inputs)."""
        weights = self.change.holds(x).astype(np.float64)
        if not self.columns:
            return weights
        # A failed run may lack its inputs too.
        return weights * np.nan_to_num(self._ratios(x[:, self.columns]), nan=1)

    @property
    def outside_share(self) -> float:
        """The mass of q where no run can lie."""
        return 1 - math.prod(1 - mass for mass in self.outside.values())

    @cached_property
    def typical(self) -> float:
        """The median weight at a draw from q."""
        ratios = self._ratios_under_q
        return float(np.median(ratios)) if len(ratios) else 1.0

    def missed_share(self, runs_expected: float, total_weight: float) -> float:
        """Find the largest mass of q in a region where only so many runs are expected.

        That region is where the weights are largest. `total_weight` is that of all the runs.
        """
        ratios = self._ratios_under_q
        if not len(ratios):
            return 1.0
        inside = 1 - self.outside_share
        masses = np.linspace(0, inside, len(ratios) + 1)
        # A part of q with the mass m and the weight w is expected to hold total_weight m / w runs.
        expected = total_weight * np.append(0, np.cumsum(1 / ratios)) / len(ratios)
        return self.outside_share + float(np.interp(runs_expected, expected, masses))

    @cached_property
    def _ratios_under_q(self) -> Array:
        """The weights at some draws from q within the support of p, from the largest."""
        if not self.columns:
            return np.empty(0)
        x = self.new.sample(_POINTS, design="sobol", block_size=_POINTS)
        low, high = np.transpose([marginal.support for marginal in self.old.marginals])
        ratios = self._ratios(x[((x >= low) & (x <= high)).all(axis=1)])
        return np.sort(ratios[ratios > 0])[::-1]

    def _ratios(self, x: Array) -> Array:
        """Find q / p at values of just the `columns`."""
        logarithms = _log_dependence(self.new, x) - _log_dependence(self.old, x)
        ratios = np.exp(np.minimum(logarithms, math.log(_LARGEST_RATIO)))
        for place, cells in self._cells.items():
            ratios *= cells.of_runs(x[:, place])
        return np.asarray(ratios)


def _part(inputs: Inputs, columns: list[int]) -> Inputs:
    """Take the joint distribution of some inputs, which depend on none of the others."""
    names = tuple(inputs.names[column] for column in columns)
    return Inputs(
        names,
        tuple(inputs.marginals[column] for column in columns),
        correlation=tuple(triple for triple in inputs.correlation if triple[0] in names),
        mixtures=tuple(
            replace(mixture, columns=list(map(names.index, mixture.names)))
            for mixture in inputs.mixtures
            if mixture.names[0] in names
        ),
    )


def _log_dependence(inputs: Inputs, x: Array) -> Array:
    """Add up the log densities of the Gaussian copula and of the mixtures, (runs,)."""
    total = np.zeros(len(x))
    columns, matrix = copula_matrix(inputs)
    if columns:
        levels = np.column_stack([inputs.marginals[j].cdf(x[:, j]) for j in columns])
        scores = special.ndtri(levels.clip(_EDGE, 1 - _EDGE))
        excess = np.linalg.inv(matrix) - np.eye(len(columns))
        total -= (((scores @ excess) * scores).sum(axis=1) + np.linalg.slogdet(matrix)[1]) / 2
    for mixture in inputs.mixtures:
        shares = np.maximum(x[:, mixture.columns] / mixture.total, _EDGE)
        total += np.log(shares) @ (mixture.weights - 1)
        total += special.gammaln(mixture.weights.sum()) - special.gammaln(mixture.weights).sum()
    return total


def _cells(old: Marginal, new: Marginal, run_count: int) -> _Cells:
    if old.discrete != new.discrete:
        # One of the two has all its mass on values that the other never takes exactly.
        return _Cells(np.empty(0), np.zeros(1), old.support, 1.0)
    if old.discrete:
        edges = (old.atoms[1:] + old.atoms[:-1]) / 2
        old_masses = old.pmf(old.atoms)
        new_masses = new.pmf(old.atoms)
    else:
        edges = np.unique([*new.quantile(_LEVELS), *_ends(old), *_ends(new)])
        edges = edges[np.isfinite(edges)]
        old_masses, new_masses = (
            np.diff(_smooth_cdf(marginal, run_count)(edges), prepend=0, append=1).clip(0)
            for marginal in (old, new)
        )
    new_masses[new_masses < _ROUNDING] = 0
    reached = new_masses < _LARGEST_RATIO * old_masses
    ratios = np.divide(new_masses, old_masses, out=np.zeros(len(reached)), where=reached)
    outside = round(1 - float(new_masses[reached].sum()), 9)
    return _Cells(edges, ratios, old.support, max(outside, 0.0))


def _ends(marginal: Marginal) -> list[float]:
    """Give edges that enclose the support. An end at which draws pile up gets its own cell."""
    support = np.array(marginal.support)
    just_below = np.nextafter(support, -np.inf, where=np.isfinite(support), out=support.copy())
    return [*just_below, *support] if marginal.kind == "clipped" else [just_below[0], support[1]]


def _smooth_cdf(marginal: Marginal, run_count: int) -> Callable[[Array], Array]:
    """Return the distribution function, or for a list of values that of their histogram.

    The chance gaps between listed values would otherwise make the weights jump from run to run.
    """
    if marginal.kind != "empirical":
        return marginal.cdf
    outermost = special.ndtri(marginal.distribution.levels[-1])
    scores = np.linspace(-outermost, outermost, math.isqrt(run_count) + 2)[1:-1]
    knots = np.unique([*marginal.support, *marginal.quantile(special.ndtr(scores))])
    levels = [0, *marginal.cdf(knots[1:-1]), 1]
    return lambda values: np.interp(values, knots, levels)
