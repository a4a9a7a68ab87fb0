"""From a surrogate and runs to intervals."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

import torch

from floodgate_torch import limits
from floodgate_torch.analysis.advice import Prospects, draft_notes
from floodgate_torch.analysis.estimates import Estimates
from floodgate_torch.analysis.estimation import as_one_series, estimate, target_integrand
from floodgate_torch.analysis.fitted_runs import fitted_to_runs
from floodgate_torch.analysis.glimpse import glimpse, predicted_runs
from floodgate_torch.analysis.histograms import histograms
from floodgate_torch.analysis.matching import MatchedSurrogate, as_model, match, probe
from floodgate_torch.analysis.passes import PassRunner
from floodgate_torch.analysis.pilots import MOST_PAIRS, plan_pairs, plan_screening
from floodgate_torch.analysis.questions import Plan, plan_for
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.resume_file import ResumeFile
from floodgate_torch.analysis.selection import Selection
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.analysis.to_result import provisional, to_result
from floodgate_torch.engine.margins import blind_spot
from floodgate_torch.engine.ranks import Ranks, process_group
from floodgate_torch.engine.threads import thread_pool
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.files import PathLike
from floodgate_torch.guards import CheckedRuns, check_runs, in_independent_blocks
from floodgate_torch.inputs.joint import lawless, own_sampler
from floodgate_torch.inputs.law_file import misfit_warnings
from floodgate_torch.report.pictures import attempted
from floodgate_torch.results.record import Glimpse
from floodgate_torch.runs.output_series import series_of
from floodgate_torch.runs.store import RunStore, as_runs, chunks
from floodgate_torch.surrogates.devices import choose_device, float64_home
from floodgate_torch.surrogates.evaluators import evaluating
from floodgate_torch.version import __version__

logger = logging.getLogger("floodgate_torch")


def analyze(
    surrogate: Any,
    runs: RunStore | PathLike,
    *,
    method: str = "anchored",
    index: str = "total",
    groups: Mapping[str, Sequence[str]] | None = None,
    targets: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    alpha: float = 0.05,
    threshold: float | None = None,
    margins: str | None = None,
    k: int | None = None,
    anchor_points: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    chunk_size: int | None = None,
    drop_failed: bool = False,
    state_file: PathLike | None = None,
    resume: bool = False,
    distributed: bool = False,
    progress: bool = False,
    watch: Callable[[Result], None] | None = None,
) -> Result:
    """Confidence intervals for the Sobol' indices of the simulator that made the runs.

    Args:
        surrogate: Ours, or the path of its checkpoint; each run is judged by a fold that never
            saw it, or else left out. Or any torch module (given tensors), object with `predict`, or
            callable (given arrays). Unless ours is inside, you vouch that it has not seen the runs.
        runs: The runs, or the path of their file.
        method: `anchored`, `classic`, `panin` or `plugin`.
        index: `total`, `first`, `both`, `shapley` or `interaction`.
        groups: Name -> inputs to treat together. By default, the groups of the law.
        targets: The inputs and groups to report. By default the groups and all other inputs.
        outputs: The outputs to analyse. By default all.
        alpha: Each interval has confidence 1 - alpha.
        threshold: Screen the total indices against this, with simultaneous confidence.
        margins: For `anchored`. `scaled` shrinks with the surrogate's error. `cautious` also allows
            for an effect that no run shows, and is the default with a threshold.
        k: Redraws of each target for each run.
        anchor_points: The most points for the surrogate-only pass of `anchored`.
        seed: Seed of the redraws and of that pass.
        device: By default a CUDA GPU if there is one, or else the CPU.
        chunk_size: Runs read at once. It does not change the result.
        drop_failed: Go on without the runs that hold NaN or infinity.
        state_file: Where to save the state as the work goes. It is removed at the end.
        resume: Continue from `state_file`.
        distributed: Share the work among the processes of torchrun. All must make this call.
        progress: Show progress bars.
        watch: Is shown provisional intervals, now and then. They need not hold the truth.
    """
    options = {
        "method": method,
        "index": index,
        "groups": groups,
        "targets": targets,
        "outputs": outputs,
        "alpha": alpha,
        "threshold": threshold,
        "margins": margins,
        "k": k,
        "anchor_points": anchor_points,
        "seed": seed,
        "chunk_size": chunk_size,
        "drop_failed": drop_failed,
    }
    settings = AnalysisSettings.checked(options, "analysis")
    model, runs, target = as_model(surrogate), as_runs(runs), choose_device(device)
    with evaluating(model, target), process_group(target, distributed) as ranks:
        job = _prepared(model, runs, settings, target, progress)
        resume_file = ResumeFile(state_file, _identity(job, ranks), resume, ranks)
        result = _run(
            job, PassRunner(ranks, resume_file, progress), watch if ranks.rank == 0 else None
        )
    for warning in result.warnings if ranks.rank == 0 else ():
        logger.warning(warning)
    resume_file.discard()
    return result


@dataclass(frozen=True)
class _Job:
    """An analysis whose surrogate and runs have passed every check."""

    settings: AnalysisSettings
    plan: Plan
    surrogate: MatchedSurrogate
    selection: Selection
    checked: CheckedRuns
    device: torch.device
    notes: list[str]


def _prepared(
    model: Any, runs: RunStore, settings: AnalysisSettings, device: torch.device, progress: bool
) -> _Job:
    settings, notes = _feasible(settings, runs)
    plan, runs = plan_for(runs.inputs, settings), in_independent_blocks(runs)
    matched = match(model, runs, settings.outputs, device)
    sets = len(plan.sets) or min(len(plan.targets) ** 2, 2 * MOST_PAIRS)
    pairs = len(matched.outputs) * sets
    limits.require_at_most(pairs, limits.INTERVALS, "intervals", "The analysis")
    seen = matched.seen and matched.seen.suited_to(
        x[:, matched.columns] for _, x, _ in chunks(runs)
    )
    selection = Selection(runs, matched.outputs, seen, matched.columns, len(matched.evaluators))
    checked = check_runs(
        runs,
        matched.outputs,
        drop_failed=settings.drop_failed,
        visit=selection.take,
        progress=progress,
    )
    selection.require_enough(vouched=not matched.ours)
    if selection.left_out:
        notes.append(f"{selection.left_out:,} runs that the surrogate has seen were left out.")
    if not matched.ours:
        fitted = fitted_to_runs(matched.evaluators, selection, float64_home(device))
        matched = replace(matched, warnings=[*matched.warnings, *fitted.warnings])
        notes += fitted.notes
    settings = settings.for_pass(selection.rows, sets)
    return _Job(settings, plan, matched, selection, checked, device, notes)


def _identity(job: _Job, ranks: Ranks) -> dict[str, Any]:
    """All that decides the answer. Every process must have the same."""
    selection = job.selection
    scale = selection.standardisation()[1]
    values = probe(job.surrogate.evaluators[0], selection.probe, scale, job.device)
    weights = job.surrogate.description.get("weights")
    if not weights:
        # An outside function has no weights to compare, so its values stand in for them.
        weights = sha256(" ".join(f"{value:.6e}" for value in values.flat).encode()).hexdigest()
    identity = {"data": job.checked.digest, "weights": weights, **job.settings.model_dump()}
    if any(other != identity for other in ranks.gather(identity)):
        raise FloodgateError("The processes were given different data, weights or settings.")
    return identity | {"processes": ranks.size, "device": job.device.type, "version": __version__}


def _run(job: _Job, runner: PassRunner, watch: Callable[[Result], None] | None) -> Result:
    settings, plan, selection, runs = job.settings, job.plan, job.selection, job.selection.runs
    evaluators, home, screen = job.surrogate.evaluators, float64_home(job.device), None
    series = series_of(runs, [runs.outputs[output] for output in selection.outputs])

    def look(found: Estimates) -> None:
        if watch:
            watch(provisional(found, plan, settings))

    # A user's code may not be safe to call from two threads at once.
    safe = (job.surrogate.ours or job.surrogate.stock) and not runs.inputs.has_sampler
    with thread_pool(safe and job.device.type == "cpu") as threads:
        targets = target_integrand(evaluators, selection, plan, settings.seed, home, threads)
        if settings.threshold:
            screen = plan_screening(runner, targets, selection, plan, settings.threshold)
        if settings.index == "interaction":
            plan = plan_pairs(runner, targets, selection, plan)
        shown = predicted_runs(targets, selection)
        integrand = targets.redrawing(plan.sets, plan.kind(home))
        if len(series) == 1 and len(series[0].outputs) == len(selection.outputs):
            integrand = as_one_series(integrand, selection, shown[1] - shown[0].y)
        draws = job.checked.rows_per_draw
        estimates = estimate(runner, integrand, selection, settings, draws, look if watch else None)
        points, path = (
            estimates.anchors.points if estimates.anchors else 0,
            str(runs.path) if runs.path else None,
        )
        prospects = Prospects(
            selection.rows, len(runs), job.surrogate.ours, path, points, runs.inputs
        )
        result = replace(to_result(estimates, plan, settings, screen, prospects), series=series)
        pictures = attempted("the scatter plots", lambda: glimpse(result, integrand, *shown))
    return replace(
        result,
        glimpse=pictures or Glimpse(),
        histograms=attempted("the histograms", lambda: histograms(runs.inputs, selection.drawn.x))
        or {},
        warnings=[
            *misfit_warnings(runs.inputs),
            *job.checked.warnings,
            *job.surrogate.warnings,
            *result.warnings,
        ],
        notes=[*draft_notes(runs.inputs), *result.notes, *runs.notes, *job.notes],
        left_out={"seen": selection.left_out, "failed": job.checked.failed},
        blind_spot=blind_spot(max(1, selection.rows // draws), settings.alpha),
        settings=settings.model_dump(),
        provenance=_provenance(job, points, runner.ranks),
    )


def _provenance(job: _Job, points: int, ranks: Ranks) -> dict[str, Any]:
    runs = job.selection.runs
    return {
        "data": str(runs.path) if runs.path else None,
        "data_digest": job.checked.digest,
        "simulator": runs.provenance.get("simulator"),
        "law": runs.inputs.to_dict(),
        "block_size": runs.block_size,
        "folds": len(job.surrogate.evaluators),
        "surrogate": job.surrogate.description,
        "anchor_points": points,
        "device": str(job.device),
        "processes": ranks.size,
        "floodgate_torch": __version__,
        "torch": str(torch.__version__),
    }


def _feasible(settings: AnalysisSettings, runs: RunStore) -> tuple[AnalysisSettings, list[str]]:
    """The settings that can be used with this law, and a note if they had to change."""
    if runs.inputs.has_sampler:
        own_sampler(runs.inputs)
    if settings.threshold and settings.method == "plugin":
        raise FloodgateError(
            "The method plugin says nothing of the simulator, so it cannot screen inputs."
        )
    if not (fixed := lawless(runs.inputs)):
        return settings, []
    reason = f"{listing(fixed)} has no law, so fresh points cannot be drawn"
    if settings.threshold:
        raise FloodgateError(f"Screening needs a law for every input, but {reason}.")
    if settings.method != "anchored":
        return settings, []
    note = f"The method is classic, which gives wider intervals than the default: {reason}."
    return settings.model_copy(update={"method": "classic"}), [note]
