"""Sizing the two passes for a set of runs, and making them."""

import math
from dataclasses import replace

import numpy as np
import torch

from floodgate_torch.analysis.passes import ANCHOR_SHARE, PassRunner, anchor_share
from floodgate_torch.analysis.questions import Plan
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.selection import Selection
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.analysis.to_result import Estimates
from floodgate_torch.engine.anchors import FEWEST_POINTS, MOST_POINTS, Anchors
from floodgate_torch.engine.integrand import Integrand
from floodgate_torch.engine.intervals import anchored
from floodgate_torch.engine.state import Terms
from floodgate_torch.engine.stream import RowPass
from floodgate_torch.engine.threads import Threads
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.runs.store import whole_blocks
from floodgate_torch.surrogates.evaluators import Evaluator

#: Evaluations that the surrogate-only pass may always make. With many rows it may make more.
_ANCHOR_EVALUATIONS = 2**24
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
    evaluator: Evaluator,
    selection: Selection,
    plan: Plan,
    seed: int,
    home: torch.device,
    threads: Threads,
) -> Integrand:
    """The surrogate with a redraw of each target, standardised by the usable runs."""
    centre, scale = (torch.as_tensor(v[:, None], device=home) for v in selection.standardisation())
    redraws = Redraws(selection.runs.inputs, list(plan.targets.values()), home)
    return Integrand(evaluator, redraws, centre, scale, seed, threads)


def plan_screening(
    runner: PassRunner, targets: Integrand, plan: Plan, threshold: float, k: int
) -> Screen:
    """Add to `plan` the sets that a short surrogate-only pass suggests are negligible."""
    # Another seed, so that the choice of sets owes nothing to the points that bound them.
    pilot, centre = replace(targets, seed=targets.seed + 1), np.zeros(len(targets.centre))
    own = runner.anchors(pilot, centre, k, _PILOT_POINTS, lambda _: False, "pilot").mean
    return Screen.planned(plan, threshold, own[..., 0] / (own[..., 1] + 1e-300))


def estimate(
    runner: PassRunner, integrand: Integrand, selection: Selection, settings: AnalysisSettings
) -> Estimates:
    """The pass over the rows, and then the surrogate-only pass if the method has one."""
    runs, k = selection.runs, settings.k or 1
    levels = convergence_levels(selection.blocks, len(integrand.centre) * integrand.redraws.count)
    usual_size = min(integrand.slab(k), max(_SMALLEST_CHUNK, len(runs) // _CHUNKS))
    size = whole_blocks(runs, settings.chunk_size or usual_size)
    state = runner.rows(RowPass(integrand, k, runs.block_size, levels), selection, size)
    anchors = None
    if settings.method == "anchored":
        anchors = _anchors(runner, integrand, state.compute(), settings)
    names = [runs.outputs[output] for output in selection.outputs]
    return Estimates(state, anchors, names, selection.standardisation()[1], selection.constant)


def _anchors(
    runner: PassRunner, integrand: Integrand, terms: Terms, settings: AnalysisSettings
) -> Anchors:
    def enough(found: Anchors) -> bool:
        return bool(anchor_share(anchored(terms, found, settings.alpha)).max() <= ANCHOR_SHARE)

    usual = max(_ANCHOR_EVALUATIONS // (integrand.redraws.count + 1), 2 * terms.rows)
    most = settings.anchor_points or int(np.clip(usual, 16 * FEWEST_POINTS, MOST_POINTS))
    return runner.anchors(
        integrand, terms.mean_f, settings.k or 1, 2 ** int(math.log2(most)), enough
    )
