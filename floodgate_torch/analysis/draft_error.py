"""How far the indices can be off because the law is only a draft."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from floodgate_torch.analysis.surrogate_index import SurrogateIndex
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.platforms import progress_bar
from floodgate_torch.basics.seeds import Array, random_stream
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.intervals import Bounds, Margin
from floodgate_torch.inputs.draft_bootstrap import (
    plausible_inputs,
    skew_allowance,
    with_weak_correlations,
)
from floodgate_torch.inputs.drafts import Draft, rows_for_a_draft
from floodgate_torch.inputs.factors import JointSample
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.problem.selection import Selection
from floodgate_torch.runs.store import chunks, design_of

#: Laws in the bootstrap, and so the degrees of freedom of its error.
LAWS = 32
#: All laws share their points, so few show how the index moves. Rows of a joint sample, which
#: jump, need more.
_FEWEST_POINTS, _USUAL_POINTS, _MOST_POINTS = 256, 1024, 2**15
#: With more, the laws' tables of quantiles take too much memory to keep.
_KEPT_INPUTS = 16
#: Whoever makes one of these combines the inputs freely, unless the draft shows otherwise.
_DESIGNS = ("latin_hypercube", "sobol", "saltelli", "walks")


@dataclass(frozen=True)
class DraftError:
    """The root mean square change in the surrogate's index under other drafts, (outputs, sets).

    Attributes:
        as_drafted: If the inputs that look independent are so.
        with_correlations: If they may have correlations too weak for the runs to prove.
    """

    as_drafted: Array
    with_correlations: Array

    def added_to(self, bounds: Bounds, alpha: float, allows_for_unseen: bool) -> Bounds:
        quantile = stats.t.isf(alpha / 2, LAWS)
        bounds = bounds.widened(Margin.DRAFT, quantile * self.as_drafted)
        if not allows_for_unseen:
            return bounds
        further = np.sqrt(np.maximum(self.with_correlations**2 - self.as_drafted**2, 0))
        return bounds.widened(Margin.WEAK_CORRELATIONS, quantile * further)


def draft_error(
    integrand: Integrand,
    selection: Selection,
    mean_f: Array,
    affordable: int,
    progress: bool,
) -> DraftError | None:
    """Measure how far the indices move under other drafts, or return None if nothing is drafted.

    About `affordable` points are spent on each of the two errors.
    """
    inputs = _drawable(selection)
    if not inputs.draft:
        return None
    points = points_for_each_law(inputs, affordable // LAWS)
    index = SurrogateIndex(integrand, selection, mean_f, points)

    def error(correlated: bool) -> Array:
        changes = plausible_changes(selection, integrand.seed, index, progress, correlated)
        return np.asarray(np.sqrt(np.mean(np.clip(np.asarray(changes), -1, 1) ** 2, 0, np.float64)))

    with_correlations = error(correlated=True)
    if _as_the_runs_are(selection, inputs, inputs.draft, every_pair=True) is inputs:
        return DraftError(with_correlations, with_correlations)
    return DraftError(error(correlated=False), with_correlations)


def points_for_each_law(inputs: Inputs, affordable: int) -> int:
    wanted = max([_USUAL_POINTS, *(4 * len(sample.rows) for sample in inputs.joint)])
    return 2 ** int(np.log2(np.clip(min(wanted, affordable), _FEWEST_POINTS, _MOST_POINTS)))


def plausible_changes(
    selection: Selection,
    seed: int,
    measure: Callable[[Inputs], Array],
    progress: bool = False,
    correlated: bool = True,
) -> Array | None:
    """How what is measured changes under other laws that fit the runs, (laws, ...).

    If `correlated`, they also have the weak correlations that the draft does not even doubt.
    """
    inputs, rng = _drawable(selection), random_stream(seed, "plausible laws")
    if not (draft := inputs.draft):
        return None
    first = measure(selection.cut.of(inputs))
    centre = _as_the_runs_are(selection, inputs, draft, correlated)
    # Every later question asks for the correlated ones again.
    kept = selection.plausible_laws if correlated else {}
    count = 0
    changes = np.empty((LAWS, *first.shape), dtype=np.float32)
    with progress_bar("Trying other distributions", LAWS, "distributions", progress) as bar:
        for number in range(LAWS):
            try:
                # A doubted correlation is otherwise one rival, which gets half of the draws.
                around = centre if correlated or number % 2 else inputs
                law = kept.get(number) or selection.cut.of(plausible_inputs(around, draft, rng))
                if len(inputs) <= _KEPT_INPUTS:
                    kept[number] = law
                changes[count] = measure(law) - first
                count += 1
            except FloodgateError:
                # A user's function need not be defined beyond the draft's own reach.
                if number - count >= LAWS * 3 // 4:
                    raise
            bar.update()
    drawn = changes[:count]
    if correlated and centre is not inputs:
        # Chance correlations among many inputs lower every total index: once in the runs, and once
        # more in each draw around them. The second step shows the size of both.
        observed = measure(selection.cut.of(centre)) - first
        drawn -= 2 * (drawn.mean(axis=0) - observed)
    drawn *= skew_allowance(inputs, draft)
    return drawn  # type: ignore[return-value]


def _as_the_runs_are(
    selection: Selection, inputs: Inputs, draft: Draft, every_pair: bool
) -> Inputs:
    """The distributions, with the weak correlations of the runs, failed ones too.

    Unless `every_pair` may have one, only those that the draft doubts do.
    """
    runs = selection.runs
    every = -(-len(runs) // rows_for_a_draft(len(inputs)))
    x = np.vstack([chunk[::every].copy() for _, chunk, _ in chunks(runs)])
    designed = design_of(runs).kind in _DESIGNS or not every_pair
    return with_weak_correlations(inputs, draft, x[np.isfinite(x).all(axis=1)], designed)


def _drawable(selection: Selection) -> Inputs:
    """The law, in which columns that were only observed are drawn from the runs."""
    inputs = selection.runs.inputs
    joined = {name for sample in inputs.joint for name in sample.names}
    if not (names := tuple(name for name in without_distribution(inputs) if name not in joined)):
        return inputs
    columns = name_positions(names, inputs.names, "input")
    observed = JointSample(names, columns, selection.drawn.x[:, columns])
    return replace(inputs, joint=(*inputs.joint, observed))
