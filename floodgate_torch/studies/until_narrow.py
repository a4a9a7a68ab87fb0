"""A study that makes its own runs, in rounds, until the intervals are narrow enough."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from floodgate_torch.analysis.result import Result
from floodgate_torch.analysis.scope import checked_question
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.telling import logger
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.guards import can_regroup, with_design
from floodgate_torch.options.simulating import SimulateSettings
from floodgate_torch.report.folder import require_free
from floodgate_torch.runs import layout
from floodgate_torch.runs.points import FEWEST_REPEATED
from floodgate_torch.runs.store import RunStore, design_of
from floodgate_torch.simulators.from_settings import NO_OBJECTS, simulation
from floodgate_torch.simulators.job_maker import Objects
from floodgate_torch.simulators.simulate import EarlierWork, fill_runs_file
from floodgate_torch.studies.folder import MODEL, RUNS, StudyFolder
from floodgate_torch.studies.importing_step import LawFile
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.rounds import FIRST_RUNS, Goal, widest
from floodgate_torch.studies.saved_steps import SavedSteps
from floodgate_torch.studies.spending import planned
from floodgate_torch.studies.steps import runs_within


def run_until_narrow(
    request: StudyRequest,
    simulating: Mapping[str, Any],
    goal: Goal,
    folder: StudyFolder,
    objects: Objects = NO_OBJECTS,
) -> Result:
    """The result of the last round. Each round leaves a whole study in the folder.

    Args:
        simulating: Settings of `simulate`, but for the runs and the outputs.
    """
    path, overwrite = folder.path / RUNS, folder.overwrite
    request = replace(request, reading=request.reading.model_copy(update={"drop_failed": True}))
    first = goal.first_runs(simulating.get("replicates", 1))
    own = {"runs": max(first, 1), "outputs": request.reading.outputs}
    settings = SimulateSettings.chosen("study", own, simulating)
    if request.analysis.mean_response and settings.replicates == 1:
        raise Code.NO_REPEATS.refusal(fewest=FEWEST_REPEATED, replicates=3)
    earlier = EarlierWork(overwrite, settings.same_simulator, settings.retry_failed)
    with simulation(settings, path, overwrite, objects) as (job, workers), ExitStack() as stack:
        if not goal.model_fields_set:
            raise FloodgateError("Say when to stop: add --width, such as 0.05, or --max-runs.")
        request.require_answerable(job.inputs, len(job.asked))
        require_free(folder.path, len(job.asked))
        stack.enter_context(folder.opened())
        folder.require_replaceable(MODEL)
        size = first if earlier.replaces(job, path) else max(first, _size_to_resume(path, goal))
        offered = None
        while True:
            runs = fill_runs_file(job, size, path, workers, earlier, request.progress)
            earlier = EarlierWork()
            if (more := _for_enough_good_runs(request, runs, goal)) > len(runs):
                size = more
                continue
            LawFile(folder, job.inputs).write(runs, job.inputs)
            with _only_errors():
                quiet = replace(request, progress=request.progress and len(runs) > 2000)
                result = SavedSteps(quiet, folder, runs, goal).result()
            following = goal.next_runs(len(runs), result)
            if following is None:
                logger.info(_round_line(goal, len(runs), result))
                return result
            plan, spent_on = job.plan, "fresh runs"
            if _can_revisit(runs, goal):
                estimand = checked_question(job.inputs, request.analysis)[1]
                plan, spent_on = planned(
                    job, len(runs), following - len(runs), result, estimand, goal.width or 0
                )
            added = f"{following - len(runs):,} {spent_on}"
            logger.info(_round_line(goal, len(runs), result, added))
            if not offered and (offered := goal.smooth_offer(len(runs), result)):
                logger.info(offered[0].message)
            job, size = replace(job, plan=plan), following


def _can_revisit(runs: RunStore, goal: Goal) -> bool:
    """Whether the guards will find runs that belong together, wherever they stand in the file."""
    identified = any(law.continuous for law in runs.inputs.marginals)
    fits = can_regroup(goal.max_runs, len(runs.inputs))
    return identified and fits and not design_of(with_design(runs)).ties


def _size_to_resume(path: Path, goal: Goal) -> int:
    """A round that was interrupted is finished first, so that the same rounds follow."""
    room = layout.read_header(path)[2] if path.exists() else 0
    return min(room, goal.max_runs)


def _for_enough_good_runs(request: StudyRequest, runs: RunStore, goal: Goal) -> int:
    """How many runs it takes for a first analysis, at the present rate of failure."""
    factor = min(2.0, FIRST_RUNS / max(runs_within(request, runs), 1))
    return min(goal.max_runs, math.ceil(len(runs) * factor))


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
def _only_errors() -> Iterator[None]:
    """The warnings of a round are in its result, and would come again in every round."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
