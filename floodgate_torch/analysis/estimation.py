"""Sizing the two passes for a set of runs, and making them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from floodgate_torch.analysis.draft_error import draft_error, with_draft
from floodgate_torch.analysis.passes import ANCHOR_SHARE, PassRunner, anchor_share
from floodgate_torch.analysis.questions import Plan
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.selection import Selection
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.analysis.to_result import Estimates
from floodgate_torch.engine.anchors import FEWEST_POINTS, MOST_POINTS, Anchors
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.engine.intervals import anchored
from floodgate_torch.engine.margins import Margins
from floodgate_torch.engine.state import Terms
from floodgate_torch.engine.stream import RowPass
from floodgate_torch.engine.threads import Threads
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.runs.store import blocks_of
from floodgate_torch.seeds import Array
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.fold_evaluator import summed_terms

#: Evaluations that the surrogate-only pass may always make. With many rows it may make more.
_ANCHOR_EVALUATIONS = 2**24
#: And the terms of Gaussian processes and polynomials that it may sum, which take about as long.
_ANCHOR_TERMS = 2**28
_PILOT_POINTS = 4 * FEWEST_POINTS
#: The state is kept once for each level, so its size limits them, as do the blocks in the last.
_MOST_LEVELS, _MOST_STATE_ENTRIES, _BLOCKS_IN_LAST_LEVEL = 14, 2**18, 8
#: Even a small file is cut into some chunks, so that each thread and process gets a few.
_CHUNKS, _SMALLEST_CHUNK = 16, 512


def convergence_levels(blocks: int, pairs: int) -> int:
    """How often the runs are halved, given the pairs of an output and a redrawn set."""
    affordable = min(_MOST_LEVELS, max(1, _MOST_STATE_ENTRIES // pairs))
    return int(np.clip(math.log2(blocks / _BLOCKS_IN_LAST_LEVEL), 1, affordable))


def target_integrand(
    evaluators: Sequence[Evaluator],
    selection: Selection,
    plan: Plan,
    seed: int,
    home: torch.device,
    threads: Threads,
) -> Integrand:
    """The surrogate with a redraw of each target, standardised by the usable runs."""
    centre, scale = (torch.as_tensor(v[:, None], device=home) for v in selection.standardisation())
    redraws = Redraws(selection.runs.inputs, list(plan.targets.values()), home)
    return Integrand(evaluators, redraws, centre, scale, seed, threads)


def plan_screening(
    runner: PassRunner, targets: Integrand, selection: Selection, plan: Plan, threshold: float
) -> Screen:
    """Add to `plan` the sets that a short surrogate-only pass suggests are negligible."""
    # Another seed, so that the choice of sets owes nothing to the points that bound them.
    pilot, centre = replace(targets, seed=targets.seed + 1), np.zeros(len(targets.centre))
    own = runner.anchors(pilot, selection, centre, 1, _PILOT_POINTS, lambda _: False, "pilot").mean
    return Screen.planned(plan, threshold, own[..., 0] / (own[..., 1] + 1e-300))


def estimate(
    runner: PassRunner,
    targets: Integrand,
    plan: Plan,
    selection: Selection,
    settings: AnalysisSettings,
    rows_per_draw: int,
) -> Estimates:
    """The pass over the rows, and then the surrogate-only pass if the method has one."""
    runs, k, integrand = selection.runs, settings.k or 1, targets.redrawing(plan.sets)
    levels = convergence_levels(selection.blocks, len(integrand.centre) * integrand.redraws.count)
    usual_size = min(integrand.slab(k), max(_SMALLEST_CHUNK, len(runs) // _CHUNKS))
    engine = RowPass(integrand, k, blocks_of(runs), levels)
    state = runner.rows(engine, selection, settings.chunk_size or usual_size)
    margins = Margins(
        settings.margins == "cautious",
        np.asarray(state.worst)[:, 0],
        selection.trained_rows / selection.rows,
        rows_per_draw,
    )
    terms, anchors = state.compute(), None
    affordable = _usual_points(integrand, terms.rows)
    draft = draft_error(
        integrand, list(plan.sets), selection, terms.mean_f, affordable, runner.progress
    )
    if settings.method == "anchored":
        anchors = _anchors(runner, integrand, selection, terms, margins, settings, draft)
    names = [runs.outputs[output] for output in selection.outputs]
    scale = selection.standardisation()[1]
    return Estimates(state, anchors, margins, names, scale, selection.constant, runs.inputs, draft)


def _anchors(
    runner: PassRunner,
    integrand: Integrand,
    selection: Selection,
    terms: Terms,
    margins: Margins,
    settings: AnalysisSettings,
    draft: Array | None,
) -> Anchors:
    def enough(found: Anchors) -> bool:
        bounds = with_draft(anchored(terms, found, margins, settings.alpha), draft, settings.alpha)
        return bool(anchor_share(bounds, terms.rows).max() <= ANCHOR_SHARE)

    most = 2 ** int(math.log2(settings.anchor_points or _usual_points(integrand, terms.rows)))
    return runner.anchors(integrand, selection, terms.mean_f, settings.k or 1, most, enough)


def _usual_points(integrand: Integrand, rows: int) -> int:
    """The default cap on the surrogate-only pass."""
    evaluations, fewest = _ANCHOR_EVALUATIONS, 16 * FEWEST_POINTS
    if terms := max(map(summed_terms, integrand.evaluators)):
        evaluations, fewest = min(evaluations, _ANCHOR_TERMS // terms), 8 * FEWEST_POINTS
    return int(
        np.clip(max(evaluations // (integrand.redraws.count + 1), 2 * rows), fewest, MOST_POINTS)
    )
