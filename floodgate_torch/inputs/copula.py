"""The Gaussian copula: inputs whose normal scores are correlated.

The value of a continuous input fixes its score. That of a clipped, discrete or categorical input
only confines the score to an interval, and such a score is called hidden. The interval is given by
*levels*: the distribution function just below the value, and at it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.polynomial.hermite_e import hermevander
from numpy.random import Generator
from scipy import special

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, uniform_by_position
from floodgate_torch.basics.statistics import normal_pdf
from floodgate_torch.inputs.distributions import middle_levels
from floodgate_torch.inputs.factors import Factor
from floodgate_torch.inputs.marginals import Marginal

#: Each triple has two inputs and the correlation of their normal scores.
Correlation = tuple[tuple[str, str, float], ...]

#: Several hidden scores are drawn by this many Gibbs sweeps. For a single one, one sweep is exact.
_GIBBS_SWEEPS = 25
#: A function of a score is expanded in so many Hermite polynomials, from its values on this grid.
_HERMITE_TERMS = 40
_GRID = middle_levels(20_000)
#: Levels stay this far from 0 and 1, where a score is infinite.
_EDGE = 1e-15


def correlation_triples(correlation: Any, names: Sequence[str]) -> Correlation:
    """Check correlations that are given as triples, a matrix or a frame. Zeros are dropped."""
    try:
        triples = _as_triples(correlation, names)
    except (TypeError, ValueError, LookupError):
        raise FloodgateError(
            "correlation must be a list of [name, name, rho], or a symmetric "
            f"{len(names)} x {len(names)} matrix with ones on its diagonal."
        ) from None
    name_positions({name for triple in triples for name in triple[:2]}, names, "input")
    for first, second, rho in triples:
        if first == second or not -1 < rho < 1:
            raise FloodgateError(
                f'The correlation of "{first}" with "{second}" is {rho}; it needs two different '
                "inputs and a value strictly between -1 and 1."
            )
    if len({frozenset(triple[:2]) for triple in triples}) < len(triples):
        raise FloodgateError(
            "A pair of inputs is given more than one correlation. Keep one for each pair."
        )
    return tuple(triple for triple in triples if triple[2] != 0)


def _as_triples(correlation: Any, names: Sequence[str]) -> Correlation:
    if hasattr(correlation, "loc"):
        correlation = correlation.loc[list(names), list(names)].to_numpy()
    if all(isinstance(row[0], str) for row in correlation):
        return tuple((str(first), str(second), float(rho)) for first, second, rho in correlation)
    matrix = np.array(correlation, dtype=np.float64).reshape(len(names), len(names))
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("This is no matrix of correlations.")
    return matrix_triples(matrix, names)


def matrix_triples(matrix: Array, names: Sequence[str]) -> Correlation:
    """List the entries above the diagonal that are not zero."""
    pairs = np.argwhere(np.triu(matrix, 1))
    return tuple((names[i], names[j], float(matrix[i, j])) for i, j in pairs)


def correlation_matrix(triples: Sequence[Sequence[Any]], names: Sequence[str]) -> Array:
    """Lay out triples as a matrix over `names`, which must include all their inputs."""
    place = {name: position for position, name in enumerate(names)}
    matrix = np.eye(len(names))
    for first, second, rho in triples:
        matrix[place[first], place[second]] = matrix[place[second], place[first]] = rho
    return matrix


def least_eigenvalue(matrix: Array) -> float:
    """Return the least variance in any direction. Correlations are possible if it is positive."""
    return np.linalg.eigvalsh(matrix)[0]


def shrink_until_possible(change: Array, matrix: Array, factor: float, slack: float) -> Array:
    """Shrink a change of correlations until the least eigenvalue falls by `slack` times at most.

    Beside declared correlations, or with few runs for many inputs, it may otherwise be impossible.
    """
    least = least_eigenvalue(matrix) / slack
    while least_eigenvalue(matrix + change) < least:
        change = change * factor
    return change


@dataclass(frozen=True, eq=False)
class Copula(Factor):
    """Continuous inputs whose normal scores have the correlations in `matrix`.

    They are redrawn only on the device, by `redraws.py`.
    """

    marginals: list[Marginal]
    matrix: Array

    def draw(self, u: Array, rng: Generator) -> Array:
        # The rounding of a matrix product would depend on how many rows are made at once.
        scores = np.einsum("rj,ij->ri", special.ndtri(u), np.linalg.cholesky(self.matrix))
        levels = np.clip(special.ndtr(scores), 2.0**-53, 1 - 2.0**-53)
        return np.column_stack(list(map(Marginal.quantile, self.marginals, levels.T)))

    @property
    def rank_correlation(self) -> Array:
        return 6 / np.pi * np.arcsin(self.matrix / 2) * (self.matrix < 1)

    @property
    def links(self) -> list[set[int]]:
        return [{self.columns[i], self.columns[j]} for i, j in np.argwhere(self.matrix)]


@dataclass(frozen=True, eq=False)
class CensoredCopula(Copula):
    """A copula with hidden scores. Categories lie along their score in the order of the labels."""

    def redraw(self, x: Array, members: list[int], u: Array, rng: Generator) -> Array:
        """Draw the scores of the held inputs given their values, and the members' given those."""
        held = [j for j in range(len(self.names)) if j not in members]
        levels = np.reshape([self.marginals[j].levels(x[:, j]) for j in held], (-1, 2, len(x)))
        among_held = self.matrix[np.ix_(held, held)]
        held_scores = draw_hidden_scores(levels, among_held, u[:, held].T)

        across = self.matrix[np.ix_(held, members)]
        slopes = np.linalg.solve(among_held, across)
        root = np.linalg.cholesky(self.matrix[np.ix_(members, members)] - across.T @ slopes)
        scores = np.einsum("jr,jm->mr", held_scores, slopes)
        scores += np.einsum("rj,mj->mr", special.ndtri(u[:, members]), root)
        new_levels = np.clip(special.ndtr(scores), _EDGE, 1 - _EDGE)
        marginals = [self.marginals[j] for j in members]
        return np.column_stack(list(map(Marginal.quantile, marginals, new_levels)))

    @property
    def rank_correlation(self) -> Array:
        """The matrix by Mehler's formula, with ties broken at random, as the guards break them."""
        ranks = [np.mean(levels_on_grid(marginal, _GRID), axis=0) for marginal in self.marginals]
        terms = np.array(list(map(_hermite_terms, ranks)))
        powers = self.matrix[..., None] ** np.arange(1, _HERMITE_TERMS + 1)
        covariance = np.einsum("ik,jk,ijk->ij", terms, terms, powers)
        return 12 * covariance * (self.matrix < 1) * (self.matrix != 0)


def levels_on_grid(marginal: Marginal, grid: Array) -> Array:
    """Return the levels of a marginal's quantiles at some probabilities, (2, grid)."""
    return np.array(marginal.levels(marginal.quantile(grid)))


def _scores_at(levels: Array) -> Array:
    return special.ndtri(np.clip(levels, _EDGE, 1 - _EDGE))


def draw_hidden_scores(levels: Array, matrix: Array, u: Array) -> Array:
    """Draw correlated normal scores that lie between their levels, by Gibbs sampling.

    Args:
        levels: (inputs, 2, rows). Where the two are equal, the score is known.
        matrix: The correlations of the scores.
        u: One uniform number for each score, (inputs, rows), which is also the result's shape.
    """
    ends = _scores_at(levels)
    scores = _scores_at(levels.mean(axis=1))
    precision = np.linalg.inv(matrix)
    hidden = np.flatnonzero((levels[:, 0] < levels[:, 1]).any(axis=1))
    # Earlier sweeps hash the bits of `u`, so that a row's draw depends on no other row.
    bits = np.ascontiguousarray(u).view(np.int64)
    for sweeps_left in reversed(range(_GIBBS_SWEEPS if len(hidden) > 1 else 1)):
        for j in hidden:
            sd = precision[j, j] ** -0.5
            mean = scores[j] - np.einsum("i,ir->r", precision[j], scores) * sd**2
            # The lower tail keeps its digits, so an interval above the mean is mirrored.
            signed_sd = np.where(ends[j].sum(axis=0) > 2 * mean, -sd, sd)
            first, last = special.ndtr((ends[j] - mean) / signed_sd)
            share = uniform_by_position(bits[j], sweeps_left) if sweeps_left else u[j]
            drawn = mean + signed_sd * special.ndtri(first + share * (last - first))
            scores[j] = np.clip(drawn, *ends[j])
    return scores


def mean_scores(levels: Array) -> Array:
    """Return the mean of a normal score between each pair of levels, which are (2, rows)."""
    ends = _scores_at(levels)
    density = normal_pdf(ends)
    width = levels[1] - levels[0]
    return np.where(width > 1e-9, (density[0] - density[1]) / np.maximum(width, 1e-9), ends[0])


def hidden_correlation(first: Array, second: Array) -> float:
    """Estimate the correlation of two scores from their `mean_scores` in some runs.

    Mehler's formula gives the correlation of those means as a power series in that of the scores.
    """
    first_terms, second_terms = (
        _hermite_terms(np.quantile(means / means.std(), _GRID, method="inverted_cdf"))
        for means in (first, second)
    )
    series = np.polynomial.Polynomial([0, *first_terms * second_terms])
    seen = np.clip(np.corrcoef(first, second)[0, 1], series(-0.99), series(0.99))
    return scipy.optimize.brentq(lambda rho: series(rho) - seen, -0.995, 0.995)


def _hermite_terms(values: Array) -> Array:
    """Expand a function of a normal score, given on `_GRID`. The constant term is left out."""
    # Integrate by parts, so that a step counts in full and the high polynomials stay tame.
    scores = special.ndtri(_GRID)
    middles = (scores[1:] + scores[:-1]) / 2
    weights = np.diff(values) * normal_pdf(middles)
    norms = np.sqrt(special.factorial(np.arange(1, _HERMITE_TERMS + 1)))
    return weights @ hermevander(middles, _HERMITE_TERMS - 1) / norms
