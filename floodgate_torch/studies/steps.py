"""The steps of a study, from tables to one result. They know nothing of its folder."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.analysis.next_step import with_next_steps
from floodgate_torch.analysis.noise import require_repeats
from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.to_result import with_aggregates
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FEWEST_RUNS, OUTPUTS
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code, choice_refusal, require_accepted, reword
from floodgate_torch.diagnostics.diagnostic import Diagnostic, log_diagnostics, logger
from floodgate_torch.guards import (
    OutputGroup,
    check_runs,
    output_groups,
    require_random,
    set_aside_warnings,
    with_design,
)
from floodgate_torch.importing.import_files import as_sources, checked_import, failure_marks
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.inputs.cuts import Cut
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.problem.problem import Scope
from floodgate_torch.readers.formats import is_runs_file
from floodgate_torch.results.record import ENDS, Stage
from floodgate_torch.runs.outputs import too_large_to_list
from floodgate_torch.runs.points import as_points
from floodgate_torch.runs.store import (
    RunStore,
    chunks,
    header_of,
    outputs_of,
    roles_text,
    with_header,
)
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.surrogates.surrogate import Surrogate

#: Outputs that often fail get fits of their own, but no more than this in all.
_MOST_FITS = 4


def tables_of(data: Sequence[Any]) -> list[Any]:
    if not data:
        raise FloodgateError("A study needs a table of runs, or --simulator or --command.")
    return as_sources(data)


def stored_runs(sources: Sequence[Any]) -> RunStore | None:
    """The first of the sources, if it is runs that have their law already."""
    if isinstance(first := sources[0], Path) and is_runs_file(first):
        return RunStore.open(first)
    return first if isinstance(first, RunStore) else None


def read_runs(
    request: StudyRequest,
    sources: Sequence[Any],
    law: Inputs | None,
    stack: ExitStack,
    folder: Path | None = None,
) -> RunStore:
    """Checked runs, in a temporary file in `folder` that lasts until `stack` closes."""
    settings, progress = request.reading, request.progress
    if stored := stored_runs(sources):
        require_random(stored)
        law, size = law or stored.inputs, stored.block_size if stored.block_size > 1 else None
        dropping = {"drop_failed": header_of(stored).drop_failed or None}
        settings = ImportSettings.chosen("study", dropping, dict(settings), {"block_size": size})
    staged = stage_runs(sources, law, settings, stack, folder, progress, drafting=not stored)
    marks = settings.failed_values
    if stored:
        staged = _with_history(staged, stored)
        marks = [*failure_marks(stored), *marks]
    runs, diagnostics = checked_import(staged, sources, progress, failed_values=marks)
    log_diagnostics(
        each for each in diagnostics if each.severity == "note" and not Code.SET_ASIDE.matches(each)
    )
    return runs


def _with_history(copy: RunStore, stored: RunStore) -> RunStore:
    """Let a copy of stored runs know of their planned repeats, program and logarithms."""
    origin = {k: stored.provenance[k] for k in ("revisits", "program") if k in stored.provenance}
    logarithms = filter(Code.LOGARITHM.matches, header_of(stored).diagnostics)
    diagnostics = (*logarithms, *header_of(copy).diagnostics)
    return with_header(copy, provenance=origin, diagnostics=diagnostics)


def cohorts_to_fit(
    request: StudyRequest, runs: RunStore
) -> tuple[list[OutputGroup], list[Diagnostic]]:
    """The sets of outputs to fit, and warnings of those that are left out."""
    logger.info("%s", roles_text(runs))
    require_random(runs)
    if request.analysis.mean_response:
        require_repeats(as_points(with_design(runs)), request.analysis)
    (first, *others), kept = output_groups(runs), []
    if request.reading.drop_failed or header_of(runs).drop_failed:
        enough = (each for each in others if len(runs) - each.failed >= FEWEST_RUNS)
        kept = [each for each in enough if len(each.names) <= OUTPUTS][: _MOST_FITS - 1]
    request.require_answerable(runs.inputs, max(len(each.names) for each in [first, *kept]))
    questions_for(request, runs, [first, *kept])
    too_large_to_list(len(first.names), [own for own in outputs_of(runs, first.names) if own.dims])
    if request.analysis.within and (within := runs_within(request, runs)) < FEWEST_RUNS:
        raise Code.TOO_FEW_WITHIN.refusal(runs=within, fewest=FEWEST_RUNS)
    _stop_before_fitting(request, runs, [first, *kept])
    log_diagnostics(
        aside := set_aside_warnings([each for each in others if each not in kept], len(runs))
    )
    return [first, *kept], aside


def _stop_before_fitting(
    request: StudyRequest, runs: RunStore, cohorts: Sequence[OutputGroup]
) -> None:
    """Raise now what the analysis would raise about the runs, so that a stop costs no fit."""
    designed = with_design(runs)
    diagnostics = list(header_of(designed).diagnostics)
    for cohort in cohorts:
        checked = check_runs(designed, cohort.outputs, drop_failed=request.reading.drop_failed)
        diagnostics += checked.warnings
    if request.only_random_failures:
        _require_random_failures(diagnostics)
    require_accepted(diagnostics, request.analysis.accept or ())


def _require_random_failures(diagnostics: Sequence[Diagnostic]) -> None:
    for finding in filter(Code.FAILURE_DEPENDS_ON_INPUTS.matches, diagnostics):
        ways = {
            "To try the failed runs again": {"retry_failed": True},
            "To go on with just the runs that succeed": {"drop_failed": True},
        }
        raise choice_refusal(Code.STUDY_OF_FAILING_RUNS, ways, finding=finding.message, ways=ways)


def runs_within(request: StudyRequest, runs: RunStore) -> int:
    """Those that have some output, in the part of the inputs that is asked about."""
    cut = Cut.parsed(request.analysis.within or (), runs.inputs)
    return sum(int((cut.holds(x) & np.isfinite(y).any(axis=1)).sum()) for _, x, y in chunks(runs))


def questions_for(
    request: StudyRequest, runs: RunStore, cohorts: Sequence[OutputGroup]
) -> list[Options]:
    """The options of each one's analysis, with the derived outputs and the choice it can serve."""
    asked = request.analysis.model_copy(update={"outputs": None})
    derived, questions, answered = Scope.of(runs, asked).derived, [], set[str]()
    for cohort in cohorts:
        names = set(cohort.names)
        own = [name for name, used in derived.uses.items() if names.issuperset(used)]
        changes: Options = {"derive": [derived.definitions[name].text for name in own] or None}
        if not names.union(own).issuperset(asked.decide or ()):
            changes |= {"decide": None, "minimize": False}
        questions.append(request.question | changes)
        answered.update(own)
    for name in derived.uses.keys() - answered:
        raise Code.OUTPUTS_APART.refusal(question=f'"{name}"', outputs=derived.uses[name])
    if asked.decide and not any(each["decide"] for each in questions):
        raise Code.OUTPUTS_APART.refusal(question="The decision", outputs=asked.decide)
    return questions


def fit_cohort(
    request: StudyRequest, runs: RunStore, cohort: OutputGroup, **places: Any
) -> Surrogate:
    """`places` are where `fg.train` saves and logs."""
    # A finished fit should not cost the import of the learners.
    from floodgate_torch.training.fit import train

    named = {"outputs": cohort.names} if len(cohort.names) < len(runs.outputs) else {}
    return train(
        runs,
        **request.fitting | {"training": request.fitting["training"] | named},
        **places,
        extra_runs=request.extra_runs,
        drop_failed=request.reading.drop_failed,
        device=request.device,
        progress=request.progress,
    )


def combined_result(results: Sequence[Result], aside: Sequence[Diagnostic]) -> Result:
    result = reduce(_merged, results)
    return result.with_diagnostics([*result.diagnostics, *aside])


def _merged(main: Result, other: Result) -> Result:
    """`main` with the outputs of `other`, which has fewer runs, and so a larger blind spot."""
    stages = []
    for stage in main.convergence:
        share = stage.rows / main.rows
        own = min(other.convergence, key=lambda each: abs(each.rows / other.rows - share))
        stages.append(
            Stage(stage.rows, *(getattr(stage, end) + getattr(own, end) for end in ENDS[1:]))
        )
    lists = ("intervals", "means", "covariances", "constant_outputs", "series", "series_aggregates")
    joined = {
        key: getattr(main, key) + getattr(other, key)
        for key in (*lists, "dependent_groups", "cells")
    }
    for key in ("surrogate_error", "width", "screening", "pairs", "noise", "derived", "summaries"):
        joined[key] = getattr(main, key) | getattr(other, key)
    if main.first_order and other.first_order:
        intervals = main.first_order.intervals + other.first_order.intervals
        joined["first_order"] = replace(main.first_order, intervals=intervals)
    joined["decisions"] = main.decisions or other.decisions
    if main.within and other.within:
        ratios = main.within.variance_ratio | other.within.variance_ratio
        joined["within"] = replace(main.within, variance_ratio=ratios)
    blind_spot = max(main.blind_spot or 0, other.blind_spot or 0)
    both = with_aggregates(replace(main, **joined, convergence=stages, blind_spot=blind_spot))
    apart = Code.ANALYSED_APART(
        outputs=other.outputs, runs=other.rows, screened=bool(main.screening)
    )
    theirs = [reword(each, only_for=other.outputs) for each in other.diagnostics]
    return with_next_steps(both.with_diagnostics([*main.diagnostics, apart, *theirs]))
