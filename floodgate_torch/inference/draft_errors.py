"""The error that the indices owe to a draft of the distributions."""

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.drafts import DRAFTS, points_for_each_draft
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.integrand import TotalContrast
from floodgate_torch.inference.surrogate_indices import IndexOnSharedPoints
from floodgate_torch.surrogates.evaluators import summed_terms

#: A draft gets fewer than the usual points if they would cost more than so many terms of kernels.
_TERMS_FOR_A_DRAFT = 2**21
#: The features of a point cost about as much as so many terms.
_TERMS_LIKE_FEATURES = 512
#: It keeps the first number if that is enough to show a change, and otherwise the second.
_FEWEST_POINTS = (64, 256)
#: Past this kurtosis, rare points decide a change.
_MILD_KURTOSIS = 16
#: If the surrogate misses this share of the variance, a draft is a small part of any width.
_ROUGH = 0.05
#: The drafts are dealt among sets of points, until those have so many points in all.
_POINTS_OF_ALL_SETS = 512


def draft_errors(
    engine: Engine, mean_f: Array, affordable: int, allows_for_unseen: bool
) -> tuple[Array | None, Array | None]:
    """Find how much each index scatters under other drafts, (outputs, indices).

    Args:
        mean_f: Near the surrogate's standardised mean, (outputs,).
        affordable: About the most points for all drafts together.

    Returns:
        That scatter, and the further one if inputs may have correlations too weak to prove.
    """
    drafts = engine.drafts
    draft = engine.selection.runs.inputs.draft
    if not draft:
        return None, None
    points = _points_for_a_draft(engine, affordable)
    index = IndexOnSharedPoints(engine, mean_f, points)
    point_sets = max(1, _POINTS_OF_ALL_SETS // points)
    measures = [index.at_other_points(number) for number in range(point_sets)]

    def scatter(correlated: bool) -> Array:
        changes = drafts.changes(draft, measures, correlated, engine.passes.progress)
        return np.asarray(np.sqrt(np.mean(changes.clip(-1, 1) ** 2, axis=0, dtype=np.float64)))

    if drafts.as_the_runs_are(draft, every_pair=True) is drafts.inputs:
        return scatter(correlated=True), None
    as_drafted = scatter(correlated=False)
    if not allows_for_unseen:
        return as_drafted, None
    return as_drafted, np.sqrt(np.maximum(scatter(correlated=True) ** 2 - as_drafted**2, 0))


def _points_for_a_draft(engine: Engine, affordable: int) -> int:
    inputs = engine.drafts.inputs
    integrand = engine.integrand
    usual = points_for_each_draft(inputs, affordable // DRAFTS)
    terms = summed_terms(integrand.evaluators[0])
    if inputs.joint or not terms:
        return usual
    cost = (integrand.index_count + 1) * (terms + _TERMS_LIKE_FEATURES)
    fewest = _FEWEST_POINTS[0 if _needs_few_points(engine) else 1]
    return min(usual, 2 ** int(np.log2(max(fewest, _TERMS_FOR_A_DRAFT // cost))))


def _needs_few_points(engine: Engine) -> bool:
    selection = engine.selection
    if selection.events.any() or type(engine.integrand.contrast) is not TotalContrast:
        return False
    centre, scale = selection.standardisation
    kurtosis = np.mean(((selection.output_sample - centre) / scale) ** 4, axis=0)
    missed = np.mean(((engine.predicted - engine.sample.y) / scale) ** 2, axis=0)
    # A discrete input jumps at a few points, whose chance would overstate the change.
    jumps = any(marginal.discrete for marginal in selection.inputs.marginals)
    return bool(kurtosis.max() < _MILD_KURTOSIS and (missed.min() > _ROUGH or not jumps))
