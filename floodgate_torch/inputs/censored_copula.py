"""A Gaussian copula with capped, discrete or categorical inputs, whose scores lie in intervals."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from floodgate_torch.basics.seeds import GOLDEN, Array, mix_bits
from floodgate_torch.inputs.factors import Copula

#: Gibbs sweeps over the scores that are not known. With one such score, one sweep is exact.
_SWEEPS = 25
_GRID, _TERMS = (np.arange(20_000) + 0.5) / 20_000, 40
_EDGE = 1e-15


@dataclass(frozen=True, eq=False)
class CensoredCopula(Copula):
    """Categories lie along their score in the order of their labels."""

    def redraw(self, x: Array, members: list[int], u: Array, rng: Generator) -> Array:
        """The scores of the others are drawn given their values, and then these given those."""
        rest = [j for j in range(len(self.names)) if j not in members]
        levels = np.array([self.marginals[j].levels(x[:, j]) for j in rest]).reshape(-1, 2, len(x))
        among, across = self.matrix[np.ix_(rest, rest)], self.matrix[np.ix_(rest, members)]
        slopes = np.linalg.solve(among, across)
        root = np.linalg.cholesky(self.matrix[np.ix_(members, members)] - across.T @ slopes)
        scores = hidden_scores(levels, among, u[:, rest].T)
        new = np.einsum("jr,jm->mr", scores, slopes)
        new += np.einsum("rj,mj->mr", special.ndtri(u[:, members]), root)
        shares = np.clip(special.ndtr(new), _EDGE, 1 - _EDGE)
        return np.column_stack(
            [self.marginals[j].quantile(p) for j, p in zip(members, shares, strict=True)]
        )

    @property
    def rank_correlation(self) -> Array:
        """With ties broken at random, as the guards break them."""
        middles = [np.mean(law.levels(law.quantile(_GRID)), axis=0) for law in self.marginals]
        terms, powers = np.array(list(map(_hermite_terms, middles))), np.arange(1, _TERMS + 1)
        covariance = np.einsum("ik,jk,ijk->ij", terms, terms, self.matrix[..., None] ** powers)
        return np.asarray(12 * covariance * (self.matrix < 1) * (self.matrix != 0))


def hidden_scores(levels: Array, matrix: Array, u: Array) -> Array:
    """Normal scores, (inputs, rows), that lie between `levels`, (inputs, 2, rows)."""
    ends, precision = special.ndtri(np.clip(levels, _EDGE, 1 - _EDGE)), np.linalg.inv(matrix)
    scores = special.ndtri(np.clip(levels.mean(axis=1), _EDGE, 1 - _EDGE))
    hidden = np.flatnonzero((levels[:, 0] < levels[:, 1]).any(axis=1))
    for sweep in reversed(range(_SWEEPS if len(hidden) > 1 else 1)):
        for j in hidden:
            # Earlier sweeps hash the last one's numbers, so a row's draw is its own.
            words = mix_bits(
                np.ascontiguousarray(u[j]).view(np.uint64) + np.uint64(sweep * GOLDEN % 2**64)
            )
            share = ((words >> np.uint64(12)) + 0.5) * 2.0**-52 if sweep else u[j]
            sd = precision[j, j] ** -0.5
            mean = scores[j] - np.einsum("i,ir->r", precision[j], scores) * sd**2
            # The lower tail keeps its digits, so an interval above the mean is mirrored.
            side = np.where(ends[j].sum(axis=0) > 2 * mean, -sd, sd)
            first, last = special.ndtr((ends[j] - mean) / side)
            drawn = mean + side * special.ndtri(first + share * (last - first))
            scores[j] = np.clip(drawn, *ends[j])
    return np.asarray(scores)


def _hermite_terms(values: Array) -> Array:
    """Of a function of a normal score, from its values on the grid; without the constant."""
    z, terms = special.ndtri(_GRID), []
    # By parts, so that a step counts in full and the high polynomials stay tame.
    middles, steps = (z[1:] + z[:-1]) / 2, np.diff(values)
    before, last = 0 * middles, np.exp(-(middles**2) / 2) / np.sqrt(2 * np.pi)
    for degree in range(1, _TERMS + 1):
        terms.append(steps @ last / np.sqrt(degree))
        before, last = last, (middles * last - np.sqrt(degree - 1) * before) / np.sqrt(degree)
    return np.array(terms)


def mean_scores(levels: Array) -> Array:
    """The mean of a normal score between each pair of levels, (2, rows)."""
    ends = special.ndtri(np.clip(levels, _EDGE, 1 - _EDGE))
    density, width = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi), levels[1] - levels[0]
    return np.where(width > 1e-9, (density[0] - density[1]) / np.maximum(width, 1e-9), ends[0])


def hidden_correlation(first: Array, second: Array) -> float:
    """That of two scores, from their `mean_scores` in some runs, by Mehler's formula."""
    grids = (np.quantile(own / own.std(), _GRID, method="inverted_cdf") for own in (first, second))
    series = np.polynomial.Polynomial([0, *np.prod(list(map(_hermite_terms, grids)), axis=0)])
    seen = np.clip(np.corrcoef(first, second)[0, 1], series(-0.99), series(0.99))
    return float(optimize.brentq(lambda rho: series(rho) - seen, -0.995, 0.995))
