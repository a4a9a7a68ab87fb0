"""Correlations that are too weak for a draft to state, and yet may be real.

Many such correlations can together double the variance of an output.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inputs.draft import Draft
from floodgate_torch.inputs.drafting.dependence import evenly_spaced, without_corner_runs
from floodgate_torch.inputs.factors import Copula
from floodgate_torch.inputs.joint import Inputs, copula_matrix

#: With more inputs, a whole matrix of correlations is too costly to redraw.
_MOST_INPUTS = 100
#: A design is stratified if this share of its continuous inputs is evenly spaced.
_EVEN_SHARE = 0.8


def with_weak_correlations(inputs: Inputs, draft: Draft, x: Array, designed: bool) -> Inputs:
    """The distributions, with each correlation that the draft leaves out as the runs have it.

    Args:
        inputs: The drafted distributions. They are returned as they are if nothing is left out.
        draft: Their draft section.
        x: The inputs of some runs, (runs, inputs).
        designed: Whether the runs are known to be a design that combines its inputs freely.
    """
    columns, declared = copula_matrix(inputs)
    matrix = np.eye(len(inputs))
    matrix[np.ix_(columns, columns)] = declared
    left_out = _doubted_pairs(inputs, draft, x, designed) & (matrix == 0)
    if not left_out.any():
        return inputs

    scores = special.ndtri((stats.rankdata(x, axis=0) - 0.5) / len(x))
    used = left_out.any(axis=0)
    weak = np.zeros_like(matrix)
    weak[np.ix_(used, used)] = np.corrcoef(without_corner_runs(scores[:, used]).T)
    weak *= left_out
    # Beside declared correlations, or with few runs for many inputs, they may be impossible.
    least = np.linalg.eigvalsh(matrix)[0] / 20
    while np.linalg.eigvalsh(matrix + weak)[0] < least:
        weak *= 0.8
    triples = [
        (inputs.names[i], inputs.names[j], float(weak[i, j])) for i, j in np.argwhere(np.triu(weak))
    ]
    return replace(inputs, correlation=(*inputs.correlation, *triples))


def _doubted_pairs(inputs: Inputs, draft: Draft, x: Array, designed: bool) -> Mask:
    """The pairs that may be correlated. In a design, only those that the draft has remarked on."""
    others = (factor for factor in inputs.factors if not isinstance(factor, Copula))
    joined = [name for factor in others for name in factor.names]
    free = np.array([each.continuous for each in inputs.marginals]) & (np.ptp(x, axis=0) > 0)
    free &= ~np.isin(inputs.names, joined)
    drafted = np.isin(inputs.names, draft.inputs)
    possible = free[:, None] & free & (drafted[:, None] | drafted)
    if not possible.any():
        return possible
    stratified = designed or evenly_spaced(x[:, free]).mean() >= _EVEN_SHARE
    if not stratified and free.sum() <= _MOST_INPUTS:
        return possible
    remarked = np.zeros_like(possible)
    for first, second, _ in draft.correlation:
        remarked[inputs.names.index(first), inputs.names.index(second)] = True
    return possible & (remarked | remarked.T)
