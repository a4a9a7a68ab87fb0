"""The bootstrap of a draft: other distributions that runs like these could have given.

`plausible_inputs` makes one draw. It is centred on the draft itself, or on the result of
`with_weak_correlations`. How much an answer changes over the draws, times `skew_allowance`, is the
error that it owes to the draft.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.statistics import rankdata
from floodgate_torch.inputs.copula import (
    Copula,
    Correlation,
    correlation_matrix,
    levels_on_grid,
    matrix_triples,
    mean_scores,
    shrink_until_possible,
)
from floodgate_torch.inputs.distributions import SCORES, Clipped, middle_levels
from floodgate_torch.inputs.drafts import Draft
from floodgate_torch.inputs.factors import Factor, JointSample, Mixture, fit_dirichlet_weights
from floodgate_torch.inputs.independence import correlation_without_corners, evenly_spaced
from floodgate_torch.inputs.joint import Inputs, copula_matrix
from floodgate_torch.inputs.marginals import Marginal, build_marginal, tabulated_marginal

#: How often a rival takes an input's place. The margin at 95% then reaches well past its index.
_RIVAL_SHARE = 0.5
#: The error of a rounded end, in mean gaps between the runs.
_END_ERROR = 1.5
_STRATIFIED_END_ERROR = 0.8
#: Runs that make a variance too small make its error too small as well.
_SKEW_ALLOWANCE = 1.2
#: A discrete input with more values keeps its probabilities.
_MOST_LEVELS = 1000
#: With more inputs, a whole matrix of correlations is too costly to redraw.
_MOST_CORRELATED = 100
#: A design is stratified if this share of its continuous inputs is evenly spaced.
_EVEN_SHARE = 0.8


def plausible_inputs(inputs: Inputs, draft: Draft, rng: Generator) -> Inputs:
    """Draw distributions that other runs would have given as the draft.

    The same uniform numbers give nearly the same values under all such draws.
    """
    marginals = []
    for name, marginal in inputs.by_name.items():
        if name in draft.inputs and not marginal.is_observed:
            if name in draft.rivals and rng.random() < _RIVAL_SHARE:
                marginal = draft.rival_marginals[name]
            marginal = _refit_marginal(marginal, draft.runs, name in draft.stratified, rng)
        marginals.append(marginal)
    return replace(
        inputs,
        marginals=tuple(marginals),
        joint=tuple(_resample_rows(sample, draft, rng) for sample in inputs.joint),
        mixtures=tuple(_refit_mixture(mixture, draft, rng) for mixture in inputs.mixtures),
        correlation=_refit_correlation(inputs, draft, rng),
    )


def skew_allowance(inputs: Inputs, draft: Draft) -> float:
    """Return a factor for the bootstrap's error. It is 1 if no spread or dependence was fitted."""
    marginals = (inputs.by_name[name] for name in draft.inputs if name not in draft.stratified)
    has_spread = any(not (marginal.discrete or marginal.flat) for marginal in marginals)
    has_dependence = any(_is_drafted(factor, draft) for factor in inputs.factors)
    return _SKEW_ALLOWANCE if has_spread or has_dependence else 1.0


def _is_drafted(factor: Factor, draft: Draft) -> bool:
    return not set(factor.names).isdisjoint(draft.inputs)


def _refit_marginal(marginal: Marginal, runs: int, stratified: bool, rng: Generator) -> Marginal:
    """Draw so many runs from a marginal, and return about what a draft would make of them."""
    if marginal.kind == "constant":
        return marginal
    if marginal.flat or (marginal.kind == "integer" and len(marginal.atoms) > runs):
        error = _STRATIFIED_END_ERROR if stratified else _END_ERROR
        return _with_other_ends(marginal, error / runs, rng)
    u = (np.arange(runs) + rng.random(runs)) / runs if stratified else np.sort(rng.random(runs))
    if marginal.discrete:
        return _with_other_shares(marginal, u) if len(marginal.atoms) <= _MOST_LEVELS else marginal
    if marginal.kind == "empirical":
        levels = np.interp(special.ndtr(SCORES), middle_levels(runs), u)
        return tabulated_marginal(marginal.quantile(levels))
    if marginal.kind == "clipped":
        base = Marginal({"dist": "tabulated"}, marginal.distribution.base)
        refitted = _refit_marginal(base, runs, stratified, rng)
        return Marginal(marginal.spec, Clipped(refitted.distribution, marginal.support))
    # This is exact for a normal or a lognormal input. Others move alike, within their support.
    scores = special.ndtri(u)
    moved = scores.mean() + scores.std(ddof=1) * SCORES
    return tabulated_marginal(np.interp(moved, SCORES, marginal.table))


def _with_other_ends(marginal: Marginal, error: float, rng: Generator) -> Marginal:
    """Move each end of a flat distribution by about `error` times its width."""
    shifts = np.clip(error * rng.standard_normal(2), -0.4, 0.4)
    if marginal.kind == "loguniform":
        logs = np.log(marginal.support)
        low, high = np.exp(logs + np.ptp(logs) * shifts)
    else:
        ends = np.array(marginal.support)
        moves = np.ptp(ends) * shifts
        # An input that has one sign keeps it, since the surrogate may take its logarithm.
        crosses = [ends[0] >= 0 >= ends[0] + moves[0], ends[1] <= 0 <= ends[1] + moves[1]]
        ends += np.where(crosses, -moves, moves)
        low, high = ends.round() if marginal.discrete else ends
    return build_marginal("", {"dist": marginal.kind, "low": low, "high": high})


def _with_other_shares(marginal: Marginal, u: Array) -> Marginal:
    """Give each value the share of the sorted uniform numbers `u` that would draw it."""
    counts = np.diff(np.searchsorted(u, marginal.cdf(marginal.atoms)), prepend=0) + 1e-6
    spec = {"dist": "discrete", "values": marginal.atoms, "probabilities": counts / counts.sum()}
    return replace(build_marginal("", spec), labels=marginal.labels)


def _resample_rows(sample: JointSample, draft: Draft, rng: Generator) -> JointSample:
    if not _is_drafted(sample, draft):
        return sample
    count = len(sample.rows)
    return replace(sample, rows=sample.rows[np.sort(rng.integers(count, size=count))])


def _refit_mixture(mixture: Mixture, draft: Draft, rng: Generator) -> Mixture:
    if not _is_drafted(mixture, draft):
        return mixture
    shares = rng.dirichlet(mixture.weights, draft.runs)
    return replace(mixture, weights=fit_dirichlet_weights(shares))


def _refit_correlation(inputs: Inputs, draft: Draft, rng: Generator) -> Correlation:
    """Estimate each drafted correlation again, from new normal scores."""
    columns, matrix = copula_matrix(inputs)
    if not columns:
        return ()
    names = [inputs.names[j] for j in columns]
    scores = rng.standard_normal((draft.runs, len(names))) @ np.linalg.cholesky(matrix).T
    change = (np.corrcoef(scores.T) - matrix) * (matrix != 0) * _drafted_pairs(names, draft)
    # A score that is known only by an interval says less of a correlation.
    visible = [_visible_spread(inputs.marginals[j]) for j in columns]
    change /= np.outer(visible, visible)
    change = shrink_until_possible(change, matrix, factor=0.5, slack=100)
    place = {name: position for position, name in enumerate(names)}
    return tuple(
        (first, second, rho + change[place[first], place[second]])
        for first, second, rho in inputs.correlation
    )


def _visible_spread(marginal: Marginal) -> float:
    """Return the standard deviation of what an input's value tells of its normal score."""
    if marginal.continuous:
        return 1.0
    return mean_scores(levels_on_grid(marginal, middle_levels(1000))).std()


def _drafted_pairs(names: Sequence[str], draft: Draft) -> Mask:
    drafted = np.isin(names, draft.inputs)
    return drafted[:, None] | drafted


def with_weak_correlations(inputs: Inputs, draft: Draft, x: Array, designed: bool) -> Inputs:
    """Add each correlation that is too weak for the draft to state, as the runs have it.

    Many such correlations can together double the variance of an output.

    Args:
        inputs: The drafted distributions. This very object is returned if nothing is left out.
        draft: Their draft section.
        x: The inputs of some runs, (runs, inputs).
        designed: Whether the runs are known to be a design that combines its inputs freely.
    """
    matrix = correlation_matrix(inputs.correlation, inputs.names)
    left_out = _doubted_pairs(inputs, draft, x, designed) & (matrix == 0)
    if not left_out.any():
        return inputs
    used = left_out.any(axis=0)
    scores = special.ndtri((rankdata(x[:, used]) - 0.5) / len(x))
    weak = np.zeros_like(matrix)
    weak[np.ix_(used, used)] = correlation_without_corners(scores)
    weak = shrink_until_possible(weak * left_out, matrix, factor=0.8, slack=20)
    return replace(inputs, correlation=inputs.correlation + matrix_triples(weak, inputs.names))


def _doubted_pairs(inputs: Inputs, draft: Draft, x: Array, designed: bool) -> Mask:
    """Mark the pairs that may be correlated. In a design, only those that the draft doubts are."""
    free = np.array([marginal.continuous for marginal in inputs.marginals]) & (np.ptp(x, 0) > 0)
    for factor in inputs.factors:
        if not isinstance(factor, Copula):
            free[factor.columns] = False
    possible = np.outer(free, free) & _drafted_pairs(inputs.names, draft)
    if not possible.any():
        return possible
    stratified = designed or evenly_spaced(x[:, free]).mean() >= _EVEN_SHARE
    if not stratified and free.sum() <= _MOST_CORRELATED:
        return possible
    doubted = [(first, second, 1) for first, second, _ in draft.correlation]
    return possible & (correlation_matrix(doubted, inputs.names) != 0)
