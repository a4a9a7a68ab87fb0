"""A study that makes its own runs, in rounds, until the intervals are narrow enough."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from floodgate_torch.analysis.asked import checked_question
from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logged_once, logger
from floodgate_torch.guards import can_regroup, with_design
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.report.folder import require_free
from floodgate_torch.runs.file import read_header
from floodgate_torch.runs.points import FEWEST_REPEATED
from floodgate_torch.runs.store import RunStore, design_of
from floodgate_torch.simulators.continuing import earlier_runs, require_same_job, simulated
from floodgate_torch.simulators.from_settings import NO_OBJECTS, simulation
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.job_maker import Objects
from floodgate_torch.simulators.simulate import EarlierWork, fill_runs_file
from floodgate_torch.simulators.work_folder import working_beside
from floodgate_torch.studies.folder import MODEL, RUNS, StudyFolder
from floodgate_torch.studies.importing_step import runs_as_asked
from floodgate_torch.studies.inputs_file import LawFile
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.rounds import FIRST_RUNS, Goal, widest
from floodgate_torch.studies.saved_steps import SavedSteps
from floodgate_torch.studies.spending import planned
from floodgate_torch.studies.steps import runs_within

#: The options of reading a table that also apply to a simulator's runs.
READING_OPTIONS = {"outputs", "log", "failed_values", "drop_failed", "redraft"}


def run_until_narrow(
    request: StudyRequest,
    simulating: Options,
    stopping: Options,
    folder: StudyFolder,
    objects: Objects = NO_OBJECTS,
) -> Result:
    """The result of the last round. Each round leaves a whole study in the folder.

    Args:
        simulating: The flags of `simulate`, but for the runs and the outputs.
        stopping: The flags of a `Goal`. The runs of a config are the budget, unless one is given.
    """
    path = folder.path / RUNS
    goal = Goal.chosen("study", stopping, {"max_runs": request.simulating.get("runs")})
    settings = _checked_settings(request, simulating, goal)
    request = replace(
        request,
        reading=request.reading.model_copy(update={"drop_failed": True}),
        only_random_failures=not request.reading.drop_failed,
    )
    earlier = EarlierWork(False, settings.same_simulator, settings.retry_failed)
    folder.require_unread(RUNS)
    with simulation(settings, path, False, objects) as (job, workers), ExitStack() as stack:
        if not goal.model_fields_set:
            raise FloodgateError("Say when to stop: add --width, such as 0.05, or --max-runs.")
        request.require_answerable(job.inputs, len(job.asked))
        require_free(folder.path, len(job.asked))
        stack.enter_context(folder.opened())
        folder.require_replaceable(MODEL)
        # The lock is held between the rounds too, so that the runs cannot change under a fit.
        work = stack.enter_context(working_beside(path))
        if folder.overwrite:
            job = _with_other_runs_aside(job, folder, settings.same_simulator)
        size = max(goal.first_runs(settings.replicates), _size_to_resume(path, goal))
        offered = None
        while True:
            runs = fill_runs_file(job, size, path, work, workers, earlier, request.progress)
            earlier = EarlierWork()
            made = simulated(runs)
            LawFile(folder, job.inputs).write(runs, job.inputs)
            quiet = replace(request, progress=request.progress and len(runs) > 2000)
            with _without_findings():
                used = runs_as_asked(_naming_outputs(quiet, runs), [path], job.inputs, folder)
                size = _for_enough_good_runs(request, used, made, goal)
                if size > made:
                    continue
                result = SavedSteps(quiet, folder, used, goal, made).result()
            following = goal.next_runs(made, result)
            if following is None:
                logger.info(_round_line(goal, made, result))
                return result
            plan, spent_on = job.plan, "fresh runs"
            if _can_revisit(runs, goal):
                estimand = checked_question(job.inputs, request.analysis)[1]
                plan, spent_on = planned(
                    job, made, following - made, result, estimand, goal.width or 0
                )
            added = f"{following - made:,} {spent_on}"
            logger.info(_round_line(goal, made, result, added))
            if not offered and (offered := goal.smooth_offer(made, result)):
                logger.info(offered[0].message)
            job, size = replace(job, plan=plan), following


def _checked_settings(request: StudyRequest, simulating: Options, goal: Goal) -> SimulateSettings:
    """Join the flags and the config, and refuse what a study of its own runs cannot honour."""
    shared = {"runs": goal.max_runs, "outputs": request.reading.outputs}
    settings = SimulateSettings.chosen("study", shared, simulating, request.simulating)
    unused = request.reading.model_dump(exclude_defaults=True, exclude=READING_OPTIONS)
    unused |= settings.model_dump(exclude_defaults=True, include={"design", "block_size"})
    if unused:
        options = format_option(**dict.fromkeys(unused, ...))
        raise Code.OPTION_WITHOUT_EFFECT.refusal(options=options)
    if request.analysis.mean_response and settings.replicates == 1:
        raise Code.NO_REPEATS.refusal(fewest=FEWEST_REPEATED, replicates=3)
    return settings.model_copy(update={"runs": goal.first_runs(settings.replicates)})


def _naming_outputs(request: StudyRequest, runs: RunStore) -> StudyRequest:
    """Name every stored output for reading, as the user may have named a series for its steps."""
    reading = request.reading.model_copy(update={"outputs": list(runs.outputs)})
    return replace(request, reading=reading)


def _with_other_runs_aside(
    job: SimulationJob, folder: StudyFolder, same_simulator: bool
) -> SimulationJob:
    """Set aside the runs of another job, and return the job without the plan taken from them."""
    if (found := earlier_runs(folder.path / RUNS)) is None:
        return job
    try:
        require_same_job(job, found, same_simulator)
    except FloodgateError:
        folder.set_runs_aside(RUNS)
        return replace(job, plan=replace(job.plan, revisits=()))
    log_diagnostics([Code.RUNS_KEPT(place=found.path)])
    return job


def _can_revisit(runs: RunStore, goal: Goal) -> bool:
    """Whether the guards will find runs that belong together, wherever they stand in the file."""
    identified = any(law.continuous for law in runs.inputs.marginals)
    fits = can_regroup(goal.max_runs, len(runs.inputs))
    return identified and fits and not design_of(with_design(runs)).ties


def _size_to_resume(path: Path, goal: Goal) -> int:
    """A round that was interrupted is finished first, so that the same rounds follow."""
    if earlier_runs(path) is None:
        return 0
    header, _, room = read_header(path)
    return min(room - header.appended, goal.max_runs)


def _for_enough_good_runs(request: StudyRequest, runs: RunStore, made: int, goal: Goal) -> int:
    """How many runs it takes for a first analysis, at the present rate of failure."""
    factor = min(2.0, FIRST_RUNS / max(runs_within(request, runs), 1))
    return min(goal.max_runs, math.ceil(made * factor))


def _round_line(goal: Goal, runs: int, result: Result, added: str = "") -> str:
    line = f"{runs:,} runs: the widest interval is {widest(result):.3g}."
    if not added:
        return line
    needed = goal.runs_needed(runs, result)
    beyond = ", beyond the budget" if runs + needed > goal.max_runs else ""
    return (
        f"{line} About {needed:,} more runs are likely needed for {goal.width:g}{beyond}. "
        f"The next round adds {added}."
    )


@contextmanager
def _without_findings() -> Iterator[None]:
    """Hide a round's messages, which are in its result and would come again in every round.

    That a file was renamed is in no result, and so is still shown.
    """

    def is_shown(record: logging.LogRecord) -> bool:
        return getattr(record, "code", None) == Code.FILE_KEPT.code

    with logged_once() as told:
        told_before = set(told)
        logger.addFilter(is_shown)
        try:
            yield
        finally:
            logger.removeFilter(is_shown)
            told.intersection_update(told_before)
