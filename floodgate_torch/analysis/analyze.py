"""From a surrogate and runs to intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from typing import Any

import torch

from floodgate_torch.analysis.asked import checked_question
from floodgate_torch.analysis.ceilings import ceiling_warnings
from floodgate_torch.analysis.diagnostics import draft_notes, ignored_inputs
from floodgate_torch.analysis.estimates import Estimates, listed_rows
from floodgate_torch.analysis.estimation import estimate, target_integrand, with_series
from floodgate_torch.analysis.first_order import first_order
from floodgate_torch.analysis.further_answers import FurtherAnswers
from floodgate_torch.analysis.mean_pass import MeanPass
from floodgate_torch.analysis.next_step import with_next_steps
from floodgate_torch.analysis.noise import Noise, likely_noise, require_repeats
from floodgate_torch.analysis.passes import PassRunner, Pilot
from floodgate_torch.analysis.plot_data import histograms, plot_data, predicted_runs
from floodgate_torch.analysis.result import Live, Result
from floodgate_torch.analysis.resume_file import ResumeFile
from floodgate_torch.analysis.screening import Screen
from floodgate_torch.analysis.to_result import provisional, to_result
from floodgate_torch.analysis.widths import NOISY, WaysToNarrow
from floodgate_torch.basics.command_line import study_command
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code, require_accepted
from floodgate_torch.diagnostics.diagnostic import Diagnostic, log_diagnostics, warnings_among
from floodgate_torch.files.reading import PathLike
from floodgate_torch.guards import CheckedRuns, check_runs, require_random, with_design
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.ranks import Ranks, process_group
from floodgate_torch.inference.stream import Rows
from floodgate_torch.inference.threads import thread_pool
from floodgate_torch.inference.unseen import blind_spot
from floodgate_torch.inputs.cuts import NO_CUT
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.options.signatures import with_keywords
from floodgate_torch.problem.former_fitted_runs import fitted_to_runs
from floodgate_torch.problem.matching import MatchedSurrogate, as_model, probe
from floodgate_torch.problem.problem import Scope
from floodgate_torch.problem.selection import Selection
from floodgate_torch.questions.estimand import Estimand
from floodgate_torch.report.gallery import attempted
from floodgate_torch.results.record import PlotData
from floodgate_torch.runs.points import as_points
from floodgate_torch.runs.store import RunStore, as_runs, chunks, design_of, header_of
from floodgate_torch.surrogates.devices import choose_device, float64_device
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.surrogates.user_models import evaluating
from floodgate_torch.version import __version__

_LAW_IN_DOUBT = (
    Code.WRONG_DISTRIBUTION,
    Code.WRONG_DEPENDENCE,
    Code.RANGE_NOT_REACHED,
    Code.CLIPPED_INPUTS,
    Code.SLIGHT_DEPARTURE,
    Code.ROUNDED_INPUTS,
    Code.FAILURE_DEPENDS_ON_INPUTS,
    Code.SURROGATE_VARIES_OTHERWISE,
)


@with_keywords(options=AnalysisSettings.declared())
def analyze(
    surrogate: Any,
    runs: RunStore | PathLike,
    *,
    options: Options,
    device: str | torch.device | None = None,
    state_file: PathLike | None = None,
    resume: bool = False,
    distributed: bool = False,
    progress: bool = False,
    watch: Callable[[Result], None] | None = None,
) -> Result:
    """Confidence intervals for the Sobol' indices of the simulator that made the runs.

    Args:
        surrogate: Ours, or the path of its checkpoint; each run is judged by a fold that never
            saw it, or else left out. Or an estimator with `fit`, of which copies are refitted in
            folds unless `unseen` is given. Or any other torch module (given tensors), object with
            `predict`, or callable (given arrays), for which you vouch that it never saw the runs.
        runs: The runs, or the path of their file.
        device: By default a CUDA GPU if there is one, or else the CPU.
        state_file: Where to save the state as the work goes. It is removed at the end.
        resume: Continue from `state_file`.
        distributed: Share the work among the processes of torchrun. All must make this call.
        progress: Show progress bars.
        watch: Is shown provisional intervals, now and then. They need not hold the truth.
    """
    settings = AnalysisSettings.checked(options, "analysis")
    model, runs, target = as_model(surrogate), as_runs(runs), choose_device(device)
    with evaluating(model, target), process_group(target, distributed) as ranks:
        job = _prepared(model, runs, settings, target, progress)
        resume_file = ResumeFile(state_file, _identity(job, ranks), resume, ranks)
        result = _run(
            job, PassRunner(ranks, resume_file, progress), watch if ranks.rank == 0 else None
        )
    resume_file.discard()
    accepted = [*(settings.accept or ()), *_explained_stops(job)]
    require_accepted(result.diagnostics, accepted, partial(study_command, runs.path))
    told = model.record.told if isinstance(model, Surrogate) else set()
    log_diagnostics(
        each
        for each in warnings_among(result.diagnostics)
        if each.key not in told and not ranks.rank
    )
    return replace(result, live=Live(model, runs.inputs))


@dataclass(frozen=True)
class _Job:
    """An analysis whose surrogate and runs have passed every check."""

    settings: AnalysisSettings
    estimand: Estimand
    scope: Scope
    surrogate: MatchedSurrogate
    selection: Selection
    #: The same under the whole law, if a narrower range was asked for.
    whole: Selection | None
    checked: CheckedRuns
    device: torch.device
    diagnostics: list[Diagnostic]


def _prepared(
    model: Any, runs: RunStore, settings: AnalysisSettings, device: torch.device, progress: bool
) -> _Job:
    cut, estimand, settings = checked_question(runs.inputs, settings)
    scope = Scope.of(with_design(runs), settings)
    runs = as_points(scope.derived.beside_runs())
    require_random(runs)
    require_repeats(runs, settings)
    matched = scope.matched(model, device)
    estimand.require_within_limit(len(matched.outputs))
    seen = matched.seen and matched.seen.suited_to(
        x[:, matched.columns] for _, x, _ in chunks(runs)
    )
    select = partial(
        Selection, runs, matched.outputs, seen, matched.columns, len(matched.evaluators)
    )
    selection = select(cut, scope.derived.events)
    whole = select(NO_CUT, scope.derived.events) if cut.parts else None
    name_positions(settings.decide or (), selection.names, "output of the surrogate")

    def take(*chunk: Any) -> None:
        for each in filter(None, (selection, whole)):
            each.take(*chunk)

    checked = check_runs(
        runs,
        matched.outputs,
        drop_failed=settings.drop_failed,
        visit=take,
        progress=progress,
        derived=scope.derived.definitions,
    )
    selection.require_enough(vouched=not matched.ours)
    found = [*checked.warnings, *matched.diagnostics]
    if selection.left_out:
        found.append(Code.SEEN_RUNS_LEFT_OUT(runs=selection.left_out))
    if isinstance(model, Surrogate) and (extra := model.info.get("extra_runs")):
        using = sum(bool(stack.sources) for stack in model.folds)
        code = Code.EXTRA_RUNS if using else Code.EXTRA_RUNS_UNUSED
        found.append(code(runs=extra["runs"], using=using, folds=len(model.folds)))
    if not matched.ours:
        found += fitted_to_runs(model, matched.evaluators, selection, float64_device(device))
    if matched.retrained:
        found.append(_retrained(settings))
    as_study = partial(study_command, runs.path)
    require_accepted([*found, *header_of(runs).diagnostics], settings.accept or (), as_study)
    settings = settings.for_pass(selection.rows, estimand.size)
    return _Job(settings, estimand, scope, matched, selection, whole, checked, device, found)


def _explained_stops(job: _Job) -> list[str]:
    """A doubt that the user has already accepted, in other words, need not stop them again."""
    doubted = any(code.matches(each) for code in _LAW_IN_DOUBT for each in job.diagnostics)
    return [Code.SURROGATE_VARIES_OTHERWISE.code] if doubted or job.checked.failed else []


def _retrained(settings: AnalysisSettings) -> Diagnostic:
    if settings.unseen:
        return Code.STATED_UNSEEN()
    return Code.CHANGED_WEIGHTS(ways={"If it never saw these runs": {"unseen": True}})


def _identity(job: _Job, ranks: Ranks) -> dict[str, Any]:
    """All that decides the answer. Every process must have the same."""
    selection = job.selection
    scale = selection.standardisation[1]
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
    settings, estimand, selection = job.settings, job.estimand, job.selection
    runs, evaluators, home = selection.runs, job.surrogate.evaluators, float64_device(job.device)
    series = job.scope.series(selection.names)
    derived = {name: each.expression for name, each in job.scope.derived.definitions.items()}
    known = [*job.diagnostics, *header_of(runs).diagnostics]
    look = (lambda at: watch(provisional(at, settings).with_diagnostics(known))) if watch else None
    safe = job.surrogate.thread_safe and not runs.inputs.has_sampler
    with thread_pool(safe and job.device.type == "cpu") as threads:
        targets = target_integrand(evaluators, selection, estimand, settings.seed, home, threads)
        rows, predicted = predicted_runs(targets, selection)
        targets, pooled = with_series(targets, selection, series, predicted - rows.y)
        pilot, threshold = Pilot(runner, targets, selection), settings.threshold
        listed = listed_rows(selection.names, pooled)[1]
        screen = Screen.planned(estimand, threshold, pilot, listed) if threshold else None
        estimand.choose(pilot)
        integrand = targets.redrawing(estimand.redrawn, estimand.contrast(home))
        if noise := Noise.of(selection, settings):
            integrand = replace(integrand, noise=noise.terms(estimand, home))
        found = estimate(runner, integrand, selection, settings, estimand, pooled, look)
        points = found.anchors.points if found.anchors else 0
        ways = _ways(job, points, noise)
        result = to_result(found, settings, series, screen, ways, derived)
        of_noise = noise.diagnostics() if noise else _suspected_noise(job, result, rows, predicted)
        if any(map(Code.NOISE_IN_PAIRS.matches, of_noise)):
            found = replace(found, looks_noisy=True)
            result = to_result(found, settings, series, screen, ways, derived)
        if noise:
            shares = {name: own for name, own in noise.shares.items() if name in result.width}
            result = replace(result, noise=shares, rows=selection.single_runs)
        first = first_order(found, targets, selection, settings, noise, runner.ranks, derived)
        result = _further(job, integrand, found, replace(result, first_order=first), runner.ranks)
        doubts = _doubts(job, result, integrand)
        plots = attempted(
            "the scatter plots",
            lambda: plot_data(result, integrand, selection.names, rows, predicted),
        )
    bars = attempted(
        "the histograms", lambda: histograms(runs.inputs, (job.whole or selection).drawn.x)
    )
    told = [*of_noise, *draft_notes(runs.inputs), *job.diagnostics, *doubts, *result.diagnostics]
    result = replace(
        result,
        glimpse=plots or PlotData(),
        histograms=bars or {},
        left_out={"seen": selection.left_out, "failed": job.checked.failed},
        blind_spot=blind_spot(selection.draws, settings.alpha),
        settings=settings.model_dump(),
        provenance=_provenance(job, points, runner.ranks),
    )
    return with_next_steps(result.with_diagnostics([*told, *header_of(runs).diagnostics]))


def _further(
    job: _Job, integrand: Integrand, found: Estimates, result: Result, ranks: Ranks
) -> Result:
    # A mean hangs on the law far more than an index does.
    told = [*job.diagnostics, *result.diagnostics]
    trusted = not any(code.matches(each) for code in _LAW_IN_DOUBT for each in told)
    passes, whole = MeanPass(integrand, job.selection, ranks, trusted), None
    if job.whole:
        home, seed = integrand.redraws.device, job.settings.seed
        own = target_integrand(
            integrand.evaluators, job.whole, job.estimand, seed, home, integrand.threads
        )
        whole = MeanPass(own, job.whole, ranks, trusted)
    return FurtherAnswers(passes, whole, found, job.settings).added_to(result)


def _ways(job: _Job, points: int, noise: Noise | None) -> WaysToNarrow:
    runs, rows = job.selection.runs, job.selection.rows
    count, path = len(noise.points.source if noise else runs), str(runs.path) if runs.path else None
    noisy = bool(noise and any(each.estimate > NOISY for each in noise.shares.values()))
    return WaysToNarrow(rows, count, job.surrogate.ours, path, points, runs.inputs, noisy)


def _suspected_noise(job: _Job, result: Result, rows: Rows, predicted: Array) -> list[Diagnostic]:
    """A user's own surrogate may just be poor. But pairs give narrow intervals with any."""
    paired = any(map(Code.PAIRS_USED.matches, result.diagnostics))
    if not (paired or job.surrogate.ours):
        return []
    code = Code.NOISE_IN_PAIRS if paired else Code.LIKELY_NOISE
    return likely_noise(code, result, job.selection, rows, predicted)


def _doubts(job: _Job, result: Result, integrand: Integrand) -> list[Diagnostic]:
    """About an outside surrogate's ceiling, and about inputs that a program passes over."""
    runs, found = job.selection.runs, []
    if not job.surrogate.ours and job.settings.method == "anchored":
        found += ceiling_warnings(integrand, job.selection)
    if runs.provenance.get("program") and len(result.outputs) == len(runs.outputs):
        found += ignored_inputs(result, runs.inputs)
    return found


def _provenance(job: _Job, points: int, ranks: Ranks) -> dict[str, Any]:
    runs = job.selection.runs
    return {
        "data": str(runs.path) if runs.path else None,
        "data_digest": job.checked.digest,
        "simulator": runs.provenance.get("simulator"),
        "law": runs.inputs.to_dict(),
        "design": design_of(runs).kind,
        "block_size": runs.block_size,
        "folds": len(job.surrogate.evaluators),
        "surrogate": job.surrogate.description,
        "anchor_points": points,
        "device": str(job.device),
        "processes": ranks.size,
        "floodgate_torch": __version__,
        "torch": str(torch.__version__),
    }
