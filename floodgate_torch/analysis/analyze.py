"""One analysis, from start to end: prepare, estimate the indices, put each question, and judge."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from typing import Any, NamedTuple

import torch

from floodgate_torch.analysis.advice import WaysToNarrow
from floodgate_torch.analysis.change_record import narrower_range, other_distributions
from floodgate_torch.analysis.doubts import (
    doubts_about_indices,
    doubts_about_problem,
    suspected_noise,
)
from floodgate_torch.analysis.effects import main_effects
from floodgate_torch.analysis.index_record import (
    cells_of,
    completed,
    index_record,
    provisional_record,
)
from floodgate_torch.analysis.plot_data import histograms, leading_inputs, plot_data
from floodgate_torch.analysis.result import Live, Result
from floodgate_torch.basics.command_line import flag_words, study_command
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code, require_accepted
from floodgate_torch.diagnostics.diagnostic import (
    Diagnostic,
    log_diagnostics,
    unique_diagnostics,
    warnings_among,
)
from floodgate_torch.files.reading import PathLike
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates
from floodgate_torch.inference.guided_pairs import find_guided_pairs
from floodgate_torch.inference.kept_passes import KeptPasses
from floodgate_torch.inference.margins import blind_spot
from floodgate_torch.inference.passes import Passes
from floodgate_torch.inference.ranks import Ranks, process_group
from floodgate_torch.inference.resume_file import ResumeFile
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.matching import as_model, probe
from floodgate_torch.problem.problem import Problem, doubts_about_distributions, prepare
from floodgate_torch.questions.indices import IndexKind
from floodgate_torch.questions.question import Analysis
from floodgate_torch.questions.registry import QUESTIONS, checked_question
from floodgate_torch.report.gallery import attempted
from floodgate_torch.results.record import PlotData, ResultRecord
from floodgate_torch.runs.store import RunStore, as_runs, design_of, header_of
from floodgate_torch.surrogates.devices import choose_device, thread_pool
from floodgate_torch.surrogates.surrogate import Surrogate
from floodgate_torch.surrogates.user_models import evaluating
from floodgate_torch.version import __version__


def analyze_runs(
    surrogate: Any,
    runs: RunStore | PathLike,
    settings: AnalysisSettings,
    *,
    device: str | torch.device | None = None,
    state_file: PathLike | None = None,
    resume: bool = False,
    distributed: bool = False,
    progress: bool = False,
    watch: Callable[[Result], None] | None = None,
    command: Sequence[str] = (),
    diagnostics: Sequence[Diagnostic] = (),
    kept: KeptPasses | None = None,
) -> Result:
    """Answer the questions in the settings, with a surrogate that is taken as it is.

    `fg.analyze` describes the other arguments.

    Args:
        command: The start of a command that repeats this. The result has it with every setting.
        diagnostics: Further notes and warnings for the result to carry.
        kept: The passes of earlier questions, to which this one's are added.
    """
    model = as_model(surrogate)
    runs = as_runs(runs)
    device = choose_device(device)
    with evaluating(model, device), process_group(device, distributed) as ranks:
        prepared = partial(_Prepared.of, model, runs, device=device, progress=progress)
        asked = prepared(settings)
        problem = asked.problem
        resume_file = ResumeFile(state_file, _identity(asked, ranks), resume, ranks.rank)
        thread_safe = problem.surrogate.thread_safe and not runs.inputs.has_sampler
        with thread_pool(thread_safe and device.type == "cpu") as threads:
            passes = Passes(threads, ranks, resume_file, progress, kept=kept)
            original = None
            if settings.under is not None:
                unchanged = prepared(settings.model_copy(update={"under": None}))
                original = _answer(unchanged, replace(passes, prefix="original "), command)
            record = _answer(asked, passes, command, diagnostics, watch, original)
    resume_file.discard()
    accepted = [*(settings.accept or ()), *problem.explained_stops]
    require_accepted(record.diagnostics, accepted, partial(study_command, runs.path))
    if not ranks.rank:
        known = model.record.warned if isinstance(model, Surrogate) else set()
        known = known | {diagnostic.key for diagnostic in diagnostics}
        log_diagnostics(
            warning for warning in warnings_among(record.diagnostics) if warning.key not in known
        )
    return Result.of(record, Live(model, runs.inputs))


class _Prepared(NamedTuple):
    """A problem, the indices that are asked of it, and the settings as its size completes them."""

    problem: Problem
    indices: IndexKind
    settings: AnalysisSettings

    @classmethod
    def of(
        cls,
        model: Any,
        runs: RunStore,
        settings: AnalysisSettings,
        device: torch.device,
        progress: bool,
    ) -> "_Prepared":
        change, indices, settings = checked_question(runs.inputs, settings)
        problem = prepare(model, runs, settings, change, device, progress)
        indices.require_within_limit(len(problem.selection.output_names))
        return cls(problem, indices, settings.for_pass(problem.selection.run_count, indices.size))


def _answer(
    asked: _Prepared,
    passes: Passes,
    command: Sequence[str],
    diagnostics: Sequence[Diagnostic] = (),
    watch: Callable[[Result], None] | None = None,
    original: ResultRecord | None = None,
) -> ResultRecord:
    """Estimate the indices and put every question. Other distributions come with the `original`."""
    problem, indices, settings = asked
    engine = Engine.start(problem, problem.selection, passes, settings.seed)
    indices.choose(engine)
    engine = engine.redrawing(indices.redrawn, indices.contrast(engine))
    show = _watcher(watch, problem, engine, indices) if watch and not passes.ranks.rank else None
    estimates = indices.estimate(engine, settings, show)
    return _record(problem, engine, indices, estimates, command, diagnostics, original)


def _identity(asked: _Prepared, ranks: Ranks) -> dict[str, Any]:
    """Describe all that decides the answer, and check that every process has the same."""
    problem, _, settings = asked
    selection = problem.selection
    scale = selection.standardisation[1]
    values = probe(problem.surrogate.evaluators[0], selection.probe_inputs, scale, problem.device)
    weights = problem.surrogate.description.get("weights")
    if not weights:
        # An outside function has no weights to compare, so its values stand in for them.
        weights = sha256(" ".join(f"{value:.6e}" for value in values.flat).encode()).hexdigest()
    identity = {"data": problem.checked.digest, "weights": weights, **settings.model_dump()}
    if selection.change.other:
        identity["under"] = selection.change.other.to_dict()
    if any(other != identity for other in ranks.gather(identity)):
        raise FloodgateError(
            "The processes were given different data, weights or settings. Start each with the "
            "same command and the same files."
        )
    machine = {"processes": ranks.size, "device": problem.device.type, "version": __version__}
    return identity | machine


def _watcher(
    watch: Callable[[Result], None], problem: Problem, engine: Engine, indices: IndexKind
) -> Callable[[Estimates], None]:
    """Adapt a user's `watch`, which is shown provisional results."""
    known = unique_diagnostics([*problem.diagnostics, *header_of(problem.runs).diagnostics])

    def show(estimates: Estimates) -> None:
        listed = estimates.select(engine.listed_rows.values())
        record = provisional_record(indices, listed, list(engine.listed_rows))
        watch(Result.of(replace(record, diagnostics=known)))

    return show


def _record(
    problem: Problem,
    engine: Engine,
    indices: IndexKind,
    estimates: Estimates,
    command: Sequence[str],
    further_diagnostics: Sequence[Diagnostic],
    original: ResultRecord | None,
) -> ResultRecord:
    """Judge the indices, put every further question, and gather all of it in one record."""
    settings = estimates.settings
    selection = engine.selection
    guided_pairs, of_pairs = find_guided_pairs(
        problem, engine, settings, estimates.terms(), indices.holds_noise
    )
    estimates = replace(estimates, guided_pairs=guided_pairs)
    of_noise = suspected_noise(problem, engine, indices, estimates)
    estimates = replace(estimates, looks_noisy=any(map(Code.NOISE_IN_PAIRS.matches, of_noise)))
    ways = WaysToNarrow.of(problem, engine, estimates)
    record = index_record(problem, engine, indices, estimates, ways)
    of_indices = doubts_about_indices(indices, estimates, engine)
    if original:
        # Only the runs' own distributions can be tested against them.
        of_indices += filter(Code.SURROGATE_VARIES_OTHERWISE.matches, original.diagnostics)

    doubts = doubts_about_distributions([*problem.diagnostics, *of_indices])
    analysis = Analysis(problem, settings, engine, indices.targets, estimates.of_variance, doubts)
    findings = [question(analysis) for question in QUESTIONS]
    diagnostics = [
        *of_noise,
        *doubts_about_problem(problem, engine, settings, record),
        *of_indices,
        *of_pairs,
        *(diagnostic for finding in findings for diagnostic in finding.diagnostics),
        *header_of(problem.runs).diagnostics,
    ]

    if settings.index == "distribution":
        # That note offers this very index.
        diagnostics = [entry for entry in diagnostics if not Code.LONG_TAIL.matches(entry)]

    run_count = selection.single_run_count if engine.repeats else record.rows
    all_inputs = (problem.uncut_selection or selection).run_sample.x
    bars = attempted("the histograms", lambda: histograms(problem.runs.inputs, all_inputs))
    further_answers = [answer for finding in findings for answer in finding.answers]
    answers = indices.reconciled([*record.answers, *further_answers])
    answered = replace(record, answers=answers)
    leaders = attempted("the leading inputs", lambda: leading_inputs(answered, engine)) or {}
    whole = replace(
        record,
        rows=run_count,
        answers=answers,
        diagnostics=diagnostics,
        cells=[cells_of(series, indices, analysis) for series in engine.large_series],
        narrowed=narrower_range(problem, run_count),
        under=other_distributions(selection, run_count, original),
        original=original,
        glimpse=attempted("the scatter plots", lambda: plot_data(engine, leaders)) or PlotData(),
        effects=attempted("the effects", lambda: main_effects(engine, settings, leaders)) or [],
        histograms=original.histograms if original else bars or {},
        left_out={"seen": selection.seen_count, "failed": problem.checked.failed},
        blind_spot=blind_spot(selection.draw_count, settings.alpha),
        settings=settings.model_dump(),
        provenance=_provenance(problem, estimates, engine.passes.ranks, command),
    )
    return completed(whole, further_diagnostics)


def _provenance(
    problem: Problem, estimates: Estimates, ranks: Ranks, command: Sequence[str]
) -> dict[str, Any]:
    runs = problem.runs
    repeating = [*command, *flag_words(estimates.settings.model_dump())]
    return {
        **({"command": repeating} if command else {}),
        "data": str(runs.path) if runs.path else None,
        "data_digest": problem.checked.digest,
        "simulator": runs.provenance.get("simulator"),
        "law": runs.inputs.to_dict(),
        "design": design_of(runs).kind,
        "block_size": runs.block_size,
        "folds": len(problem.surrogate.evaluators),
        "surrogate": problem.surrogate.description,
        "anchor_points": estimates.anchors.points if estimates.anchors else 0,
        "device": str(problem.device),
        "processes": ranks.size,
        "floodgate_torch": __version__,
        "torch": str(torch.__version__),
    }
