"""Laws that other runs like these would have given as the draft: a parametric bootstrap."""

from dataclasses import replace

import numpy as np
from scipy import special

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.censored_copula import mean_scores
from floodgate_torch.inputs.custom_laws import SCORES, Clipped, Tabulated
from floodgate_torch.inputs.dependence import Correlation
from floodgate_torch.inputs.draft import Draft
from floodgate_torch.inputs.factors import JointSample
from floodgate_torch.inputs.joint import Inputs, copula_matrix
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.mixtures import fitted_weights

#: How often a rival takes an input's place. The margin at 95% then reaches well past its index.
_RIVAL_SHARE = 0.5
#: The error of a rounded end, in mean gaps between the runs: independent, and stratified.
_END_ERROR, _STRATIFIED_END_ERROR = 1.5, 0.8
#: Runs that make a variance too small make its error too small as well.
_SKEW_ALLOWANCE = 1.2
_MOST_LEVELS = 1000


def plausible_inputs(inputs: Inputs, draft: Draft, rng: np.random.Generator) -> Inputs:
    """One such law. The same uniform numbers give nearly the same values under all of them."""
    marginals = list(inputs.marginals)
    for column, name in enumerate(inputs.names):
        if name in draft.inputs and marginals[column].distribution is not None:
            if name in draft.rivals and rng.random() < _RIVAL_SHARE:
                marginals[column] = build_marginal(name, draft.rivals[name])
            marginals[column] = _refitted(
                marginals[column], draft.runs, name in draft.stratified, rng
            )
    joint = tuple(
        _resampled(sample, rng) if set(sample.names) & set(draft.inputs) else sample
        for sample in inputs.joint
    )
    mixtures = tuple(
        replace(each, weights=fitted_weights(rng.dirichlet(each.weights, draft.runs)))
        if set(each.names) & set(draft.inputs)
        else each
        for each in inputs.mixtures
    )
    return replace(
        inputs,
        marginals=tuple(marginals),
        correlation=_correlation(inputs, draft, rng),
        joint=joint,
        mixtures=mixtures,
    )


def skew_allowance(inputs: Inputs, draft: Draft) -> float:
    """A factor for the bootstrap's error, unless it is only that of ends, shares or even runs."""
    laws = dict(zip(inputs.names, inputs.marginals, strict=True))
    loose = (laws[name] for name in draft.inputs if name not in draft.stratified)
    spreads = any(not (law.discrete or law.kind.endswith("uniform")) for law in loose)
    linked = any({*factor.names} & {*draft.inputs} for factor in inputs.factors)
    return _SKEW_ALLOWANCE if spreads or linked else 1.0


def _refitted(law: Marginal, runs: int, stratified: bool, rng: np.random.Generator) -> Marginal:
    if law.kind == "constant":
        return law
    if law.kind.endswith("uniform") or (law.kind == "integer" and len(law.atoms) > runs):
        return _with_other_ends(
            law, (_STRATIFIED_END_ERROR if stratified else _END_ERROR) / runs, rng
        )
    u = (np.arange(runs) + rng.random(runs)) / runs if stratified else np.sort(rng.random(runs))
    if law.discrete:
        return _with_other_shares(law, u) if len(law.atoms) <= _MOST_LEVELS else law
    if law.kind == "empirical":
        return _tabulated(law.quantile(np.interp(special.ndtr(SCORES), _middles(runs), u)))
    if law.kind == "clipped":
        inner = _refitted(
            Marginal({"dist": "tabulated"}, law.distribution.distribution), runs, stratified, rng
        )
        return Marginal(law.spec, Clipped(inner.distribution, law.support))
    # Exact for a normal or a lognormal law. Others move in the same way, within their support.
    scores = special.ndtri(u)
    return _tabulated(np.interp(scores.mean() + scores.std(ddof=1) * SCORES, SCORES, law.table))


def _middles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def _tabulated(quantiles: Array) -> Marginal:
    return Marginal({"dist": "tabulated"}, Tabulated(np.maximum.accumulate(quantiles).tolist()))


def _with_other_ends(law: Marginal, error: float, rng: np.random.Generator) -> Marginal:
    ends = np.log(law.support) if law.kind == "loguniform" else np.array(law.support)
    moves = np.ptp(ends) * np.clip(error * rng.standard_normal(2), -0.4, 0.4)
    # An input that has one sign keeps it, since the surrogate may take its logarithm.
    crosses = [ends[0] >= 0 >= ends[0] + moves[0], ends[1] <= 0 <= ends[1] + moves[1]]
    ends += np.where(np.array(crosses) & (law.kind != "loguniform"), -moves, moves)
    if law.kind != "uniform":
        ends = ends.round() if law.discrete else np.exp(ends)
    return build_marginal("", {"dist": law.kind, "low": ends[0], "high": ends[1]})


def _with_other_shares(law: Marginal, u: Array) -> Marginal:
    counts = np.diff(np.searchsorted(u, law.cdf(law.atoms)), prepend=0) + 1e-6
    spec = {"dist": "discrete", "values": law.atoms, "probabilities": counts / counts.sum()}
    return replace(build_marginal("", spec), labels=law.labels)


def _resampled(sample: JointSample, rng: np.random.Generator) -> JointSample:
    rows = np.sort(rng.integers(len(sample.rows), size=len(sample.rows)))
    return replace(sample, rows=sample.rows[rows])


def _correlation(inputs: Inputs, draft: Draft, rng: np.random.Generator) -> Correlation:
    """Each drafted correlation, as found in new normal scores."""
    columns, matrix = copula_matrix(inputs)
    if not columns:
        return ()
    scores = rng.standard_normal((draft.runs, len(columns))) @ np.linalg.cholesky(matrix).T
    drafted = np.array([inputs.names[j] in draft.inputs for j in columns])
    change = (np.corrcoef(scores.T) - matrix) * (matrix != 0) * (drafted[:, None] | drafted)
    # A score that is known only by an interval says less of a correlation.
    laws, grid = [inputs.marginals[j] for j in columns], _middles(1000)
    known = [
        1 if m.continuous else mean_scores(np.array(m.levels(m.quantile(grid)))).std() for m in laws
    ]
    change /= np.outer(known, known)
    # Beside declared correlations, the new ones may be impossible.
    while np.linalg.eigvalsh(matrix + change)[0] < np.linalg.eigvalsh(matrix)[0] / 100:
        change /= 2
    place = {inputs.names[column]: at for at, column in enumerate(columns)}
    return tuple((a, b, rho + change[place[a], place[b]]) for a, b, rho in inputs.correlation)
