"""Sizing the two passes for a set of runs, and making them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from floodgate_torch.analysis.draft_error import draft_error
from floodgate_torch.analysis.estimates import Estimates
from floodgate_torch.analysis.paired_runs import find_paired_terms
from floodgate_torch.analysis.passes import ANCHOR_SHARE, PassRunner, anchor_share, needs_no_points
from floodgate_torch.analysis.tails import extrapolated_part, lacks_variance
from floodgate_torch.basics.limits import FEWEST_POINTS, MOST_POINTS
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.contrasts import Totals
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.margins import MarginRule
from floodgate_torch.inference.pooling import Pooling
from floodgate_torch.inference.probes import Probes
from floodgate_torch.inference.state import State, Terms, V
from floodgate_torch.inference.stream import RowPass
from floodgate_torch.inference.threads import Threads
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.selection import Selection
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.runs.store import design_of
from floodgate_torch.surrogates.evaluators import Evaluator, summed_terms

#: Evaluations that the surrogate-only pass may always make. With many rows it may make more.
_ANCHOR_EVALUATIONS = 2**24
#: And the terms of Gaussian processes and polynomials that it may sum, which take about as long.
_ANCHOR_TERMS = 2**28
#: Between so many runs those grow in step with them, so that more runs never mean fewer points.
_GROWING_TERMS = (100, 5000)
_CHEAP_OUTPUTS = 100
#: Further series get no aggregates of their own.
_MOST_SERIES = 32
#: The state is kept once for each level, so its size limits them, as do the blocks in the last.
_MOST_LEVELS, _MOST_STATE_ENTRIES, _BLOCKS_IN_LAST_LEVEL = 14, 2**17, 8
#: Even a small file is cut into some chunks, so that each thread and process gets a few.
_CHUNKS, _SMALLEST_CHUNK = 16, 512
#: With very many outputs, merging the state of fewer rows would cost more than finding it.
_FEWEST_ROWS = 128


def convergence_levels(blocks: int, pairs: int) -> int:
    """How often the runs are halved, given the pairs of an output and a redrawn set."""
    affordable = min(_MOST_LEVELS, max(1, _MOST_STATE_ENTRIES // pairs))
    return int(np.clip(math.log2(blocks / _BLOCKS_IN_LAST_LEVEL), 1, affordable))


def target_integrand(
    evaluators: Sequence[Evaluator],
    selection: Selection,
    estimand: Estimand,
    seed: int,
    home: torch.device,
    threads: Threads,
) -> Integrand:
    """The surrogate with a redraw of each target, standardised by the usable runs."""
    centre, scale = (torch.as_tensor(v[:, None], device=home) for v in selection.standardisation)
    redraws = Redraws(selection.inputs, list(estimand.targets.values()), home)
    return Integrand(evaluators, redraws, centre, scale, seed, threads)


def with_series(
    integrand: Integrand, selection: Selection, series: Sequence[OutputSpec], errors: Array
) -> tuple[Integrand, list[OutputSpec]]:
    """With a row for each series that varies; and those. `errors` are f - y in some runs."""
    names, scale = selection.names, selection.standardisation[1]
    sizes = np.zeros((len(series), len(names)))
    for own, spec in zip(sizes, series, strict=True):
        own[name_positions(spec.outputs, names, "output")] = np.sqrt(spec.weights)
    sizes *= np.where(selection.constant, 0, scale)
    kept = [at for at, own in enumerate(sizes) if own.any()][:_MOST_SERIES]
    if not kept:
        return integrand, []
    weights = np.stack([(sizes[at] / sizes[at].max()) ** 2 for at in kept])
    parts = weights / weights.sum(1, keepdims=True), np.nan_to_num(errors.mean(0) / scale)[:, None]
    pooling = Pooling(*(torch.as_tensor(each, device=integrand.redraws.device) for each in parts))
    return replace(integrand, series=pooling), [series[at] for at in kept]


def estimate(
    runner: PassRunner,
    integrand: Integrand,
    selection: Selection,
    settings: AnalysisSettings,
    estimand: Estimand,
    series: Sequence[OutputSpec],
    watch: Callable[[Estimates], None] | None = None,
) -> Estimates:
    """The pass over the rows, and then the surrogate-only pass if the method has one.

    `series` are those of the integrand. `watch` is shown what has been found so far, now and then.
    """
    runs, k = selection.runs, settings.k or 1
    names, scale = selection.names, selection.standardisation[1]

    shared = design_of(runs).rows_per_draw
    jumps = np.zeros(integrand.height)
    jumps[np.flatnonzero(selection.events)] = scale[selection.events] ** -2.0

    def of_state(state: State) -> Estimates:
        worst, trained = state.largest_errors, selection.trained_rows / selection.rows
        margins = MarginRule(worst[:, 0], trained, shared, estimand.in_tails, jumps)
        described = names, scale, selection.constant, runs.inputs
        return Estimates(
            estimand, state, None, margins, *described, None, integrand.weights, series
        )

    levels = convergence_levels(selection.blocks, integrand.height * integrand.count)
    slab = max(integrand.slab(k), _FEWEST_ROWS)
    usual_size = min(slab, max(_SMALLEST_CHUNK, len(runs) // _CHUNKS))
    engine = RowPass(integrand, k, design_of(runs).blocks, levels)
    size = settings.chunk_size or usual_size
    found = of_state(runner.rows(engine, selection, size, watch and (lambda s: watch(of_state(s)))))
    terms, probes = found.terms(), Probes.of(integrand)
    # With probes the pass always goes to its cap, which is therefore lower.
    affordable = _usual_points(probes.integrand if probes else integrand, terms.rows)
    affordable //= 4 if probes else 1
    draft = draft_error(integrand, selection, terms.mean_f, affordable, runner.progress)
    found = replace(found, draft=draft, noise=_noise_shares(integrand, terms))
    no_variance = lacks_variance(integrand, selection)
    if integrand.weights is not None:
        no_variance = np.append(no_variance, integrand.weights @ no_variance > 0)
    found = replace(found, no_variance=no_variance)
    if settings.method != "anchored":
        return found
    if settings.allows_for_unseen:
        beyond = extrapolated_part(integrand, selection, terms.mean_f, affordable)
        found = replace(found, extrapolated=beyond)

    totals = type(integrand.kind) is Totals
    found = replace(found, pairs=find_paired_terms(integrand, selection, k) if totals else None)

    def wanting(anchors: Anchors) -> Mask:
        if watch:
            watch(replace(found, anchors=anchors))
        constant = np.zeros(integrand.height, dtype=bool)
        bounds = replace(found, anchors=anchors, constant=constant).bounds(settings, terms)
        wanted = np.full(integrand.count, anchor_share(bounds, terms.rows).max() > ANCHOR_SHARE)
        # Other indices share their evaluations, and the folds' jackknife needs the points too.
        if totals and len(integrand.evaluators) == 1:
            wanted &= ~needs_no_points(bounds, terms.rows, anchors.points).all(axis=0)
        return wanted

    most = 2 ** int(math.log2(settings.anchor_points or affordable))
    # Only in a total index do more redraws make G more variable.
    redraws = k if totals else 1
    return replace(
        found, anchors=runner.anchors(integrand, selection, terms.mean_f, redraws, most, wanting)
    )


def _noise_shares(integrand: Integrand, terms: Terms) -> Array | None:
    if integrand.noise is None:
        return None
    noise = integrand.noise.counted.sum(1).cpu().numpy() / terms.rows
    noise = noise if integrand.weights is None else np.append(noise, integrand.weights @ noise)
    return np.asarray(np.clip(noise / np.maximum(terms.mean[:, 0, V], 1e-300), 0, 1))


def _usual_points(integrand: Integrand, rows: int) -> int:
    """The default cap on the surrogate-only pass."""
    evaluations, fewest = _ANCHOR_EVALUATIONS, 16 * FEWEST_POINTS
    terms = max(map(summed_terms, integrand.evaluators))
    if terms or len(integrand.centre) > _CHEAP_OUTPUTS:
        growth = np.clip(rows, *_GROWING_TERMS) / _GROWING_TERMS[0]
        affordable = int(_ANCHOR_TERMS * (growth if terms else 1))
        terms += len(integrand.centre)
        evaluations, fewest = min(evaluations, affordable // terms), 8 * FEWEST_POINTS
    return int(
        np.clip(max(evaluations // (integrand.redraws.count + 1), 2 * rows), fewest, MOST_POINTS)
    )
