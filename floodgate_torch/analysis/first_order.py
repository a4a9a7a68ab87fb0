"""First-order indices to show beside the total ones, which they leave as they are."""

from collections.abc import Mapping
from dataclasses import replace

from floodgate_torch.analysis.estimates import Estimates
from floodgate_torch.analysis.estimation import estimate
from floodgate_torch.analysis.noise import Noise
from floodgate_torch.analysis.passes import PassRunner
from floodgate_torch.analysis.resume_file import ResumeFile
from floodgate_torch.analysis.to_result import provisional, to_result
from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.ranks import Ranks
from floodgate_torch.inputs.joint import without_distribution
from floodgate_torch.options.analysis import DEFAULT_K, AnalysisSettings
from floodgate_torch.problem.selection import Selection
from floodgate_torch.questions.sobol import SobolIndices
from floodgate_torch.results.record import FirstOrder, Interval

#: Past so many runs times targets, targets or outputs, they would be much of the wait.
_MOST_VALUES, _MOST_TARGETS, _MOST_OUTPUTS = 2**17, 128, 256
#: Their surrogate-only pass gets this share of the points that the total indices took.
_SHARE_OF_POINTS = 4


def first_order(
    totals: Estimates,
    integrand: Integrand,
    selection: Selection,
    settings: AnalysisSettings,
    noise: Noise | None,
    ranks: Ranks,
    derived: Mapping[str, str],
) -> FirstOrder | None:
    """None if they were not asked for, cannot be had, or would cost much."""
    inputs, targets = selection.inputs, len(totals.estimand.targets)
    small = selection.rows * targets <= _MOST_VALUES and targets <= _MOST_TARGETS
    # A user's sampler need not be able to redraw all inputs but one.
    drawable = not (inputs.has_sampler or without_distribution(inputs))
    asked = settings.first_order and settings.index == "total"
    if not (asked and drawable and small and len(selection.names) <= _MOST_OUTPUTS):
        return None
    points = (
        max(FEWEST_POINTS, totals.anchors.points // _SHARE_OF_POINTS) if totals.anchors else None
    )
    k = min(settings.k or DEFAULT_K, DEFAULT_K) if totals.anchors else settings.k
    changes = {"index": "first", "threshold": None, "anchor_points": points, "k": k}
    settings, home = settings.model_copy(update=changes), integrand.redraws.device
    estimand = SobolIndices(inputs, settings)
    own = integrand.redrawing(estimand.redrawn, estimand.contrast(home))
    own = replace(own, noise=noise.terms(estimand, home) if noise else None)
    runner = PassRunner(ranks, ResumeFile(None, {}, False, ranks), progress=False)
    found = estimate(runner, own, selection, settings, estimand, totals.series)
    result = to_result(found, settings, totals.series, derived=derived)
    intervals = result.intervals
    if not inputs.factors:
        intervals = [*map(_at_most, intervals, provisional(totals, settings).intervals)]
    return FirstOrder(intervals, result.aggregates if result.aggregation == "variance" else [])


def _at_most(first: Interval, total: Interval) -> Interval:
    """An independent input does no more alone than with others. The ends stay as they are."""
    if first.estimate is None or total.estimate is None:
        return first
    return replace(first, estimate=max(first.smooth_lower, min(first.estimate, total.estimate)))
