"""The runs of a study from its simulator, round by round: fresh points, repeats or pairs."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logged_once, logger
from floodgate_torch.guards import can_regroup, with_design
from floodgate_torch.inference.pairs import FEWEST_PAIRS, can_be_paired
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.questions.registry import checked_question
from floodgate_torch.report.folder import require_free
from floodgate_torch.runs.points import FEWEST_REPEATED
from floodgate_torch.runs.store import RunStore, design_of
from floodgate_torch.simulators.job import NO_OBJECTS, Objects
from floodgate_torch.simulators.plan import REPEAT, Change, Revisit, RunPlan
from floodgate_torch.simulators.simulation import Simulation
from floodgate_torch.studies.driver import Round
from floodgate_torch.studies.folder import MODEL, RUNS, InputsFile, StudyFolder
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.stopping import (
    FIRST_RUNS,
    MOST_GROWTH,
    Goal,
    largest_width,
    noise_share,
    widest_interval,
)
from floodgate_torch.studies.tables import import_runs

#: These options of reading a table also apply to a simulator's runs.
_READING_OPTIONS = {"outputs", "log", "failed_values", "drop_failed", "redraft"}
#: The fit and the analysis of fewer runs are over too soon to need progress bars.
_RUNS_WORTH_A_BAR = 2000
#: So many repeats tell noise from roughness.
_NOISE_PROBES = 12
#: Pairs begin once the surrogate's error is this share of the width, after so many points.
_SURROGATE_SHARE_FOR_PAIRS = 0.5
_POINTS_BEFORE_PAIRS = 200


class SimulatedRuns:
    """The `RunSource` of a study that makes runs until its intervals are narrow enough.

    Args:
        simulating: The options of `simulate`, other than the runs and the outputs.
        stopping: The options of a `Goal`. A config's runs are the budget, unless one is given.
    """

    def __init__(
        self,
        request: StudyRequest,
        simulating: Options,
        stopping: Options,
        folder: StudyFolder,
        objects: Objects = NO_OBJECTS,
    ) -> None:
        budget = {"max_runs": request.simulating.get("runs")}
        self._goal = Goal.chosen("study", stopping, budget)
        settings = _simulate_settings(request, simulating, self._goal)
        self._simulation = Simulation(settings, folder.path / RUNS, objects)
        if not self._goal.model_fields_set:
            raise FloodgateError("Say when to stop: add --width, such as 0.05, or --max-runs.")
        self._inputs = self._simulation.job.inputs
        output_count = len(self._simulation.job.asked)
        request.require_answerable(self._inputs, output_count)
        require_free(folder.path, output_count)
        self._folder = folder
        self._request = replace(
            request,
            reading=request.reading.model_copy(update={"drop_failed": True}),
            only_random_failures=not request.reading.drop_failed,
        )
        #: The next round has this many runs in all, and follows this plan or else the file's.
        self._wanted = settings.runs
        self._plan: RunPlan | None = None
        self._offered_smooth = False
        #: These are the runs of the latest round, and how many of them the simulator made.
        self._runs: RunStore
        self._made = 0

    @contextmanager
    def opened(self) -> Iterator[None]:
        folder = self._folder
        simulation = self._simulation
        with ExitStack() as stack:
            stack.enter_context(folder.opened())
            folder.require_replaceable(MODEL)
            # The runs stay locked between the rounds too, so that they cannot change under a fit.
            stack.enter_context(simulation)
            if folder.overwrite and simulation.holds_other_runs():
                folder.set_runs_aside(RUNS)
            elif folder.overwrite and simulation.path.exists():
                log_diagnostics([Code.RUNS_KEPT(place=simulation.path)])
            # A round that was interrupted is finished first, so that the same rounds follow.
            self._wanted = max(self._wanted, min(simulation.runs_planned(), self._goal.max_runs))
            yield

    @contextmanager
    def next_round(self) -> Iterator[Round]:
        """Make the round's runs, and more while too few are usable for a first analysis."""
        while True:
            self._runs = self._simulation.make(self._wanted, self._plan, self._request.progress)
            self._made = self._simulation.runs_made()
            InputsFile(self._folder, self._inputs).write(self._runs, self._inputs)
            with _hiding_findings():
                current = self._round_of(self._runs)
                usable = max(self._request.count_usable(current.runs), 1)
                growth = min(MOST_GROWTH, FIRST_RUNS / usable)
                self._wanted = min(self._goal.max_runs, math.ceil(self._made * growth))
                if self._wanted <= self._made:
                    yield current
                    return

    def _round_of(self, runs: RunStore) -> Round:
        """Read the simulator's runs with the request's options, such as logarithms."""
        request = replace(
            self._request, progress=self._request.progress and len(runs) > _RUNS_WORTH_A_BAR
        )
        # Name every stored output, since the user may have named a series for all its steps.
        reading = request.reading.model_copy(update={"outputs": list(runs.outputs)})
        sources = [self._simulation.path]
        used = import_runs(replace(request, reading=reading), sources, self._inputs, self._folder)
        return Round(request, used, self._folder, self._goal, self._made)

    def needs_more(self, result: Result) -> bool:
        """Plan the next round, if the goal calls for one, and report the progress."""
        goal = self._goal
        made = self._made
        status = f"{made:,} runs: the widest interval is {largest_width(result):.3g}."
        wanted = goal.next_runs(made, result)
        if wanted is None:
            logger.info(status)
            return False
        self._wanted = wanted
        self._plan, purpose = self._plan_runs(wanted - made, result)
        needed = goal.runs_needed(made, result)
        beyond = ", beyond the budget" if made + needed > goal.max_runs else ""
        logger.info(
            f"{status} About {needed:,} more runs are likely needed for {goal.width:g}{beyond}. "
            f"The next round adds {wanted - made:,} {purpose}."
        )
        if not self._offered_smooth and (offer := goal.smooth_offer(made, result)):
            self._offered_smooth = True
            logger.info(offer.message)
        return True

    def _plan_runs(self, added: int, result: Result) -> tuple[RunPlan, str]:
        """Spend `added` runs on what makes the intervals wide, and describe them for the user."""
        plan = self._simulation.job.plan
        made = self._made
        if not self._can_revisit():
            return plan, "fresh runs"
        if noise_share(result):
            if plan.replicates > 1:
                return plan, f"runs, {plan.replicates} at each fresh point"
            return _revisit(plan, made, added, (REPEAT,)), "runs, so that each point has a repeat"
        width = result.width[widest_interval(result).output]
        wants_pairs = any(revisit.changes != (REPEAT,) for revisit in plan.revisits) or (
            width.surrogate_share >= _SURROGATE_SHARE_FOR_PAIRS
            and plan.points(made) >= _POINTS_BEFORE_PAIRS
        )
        # Pairs would take noise for an effect, so look for noise before making any.
        may_be_noisy = wants_pairs or any(map(Code.LIKELY_NOISE.matches, result.diagnostics))
        if may_be_noisy and not result.noise and not plan.visited(REPEAT):
            if added >= _NOISE_PROBES:
                probed = plan.then(Revisit(made, range(_NOISE_PROBES), (REPEAT,)))
                return probed, f"runs, of which {_NOISE_PROBES} are repeats, to look for noise"
        elif wants_pairs and (changes := self._changes_to_pair(result)):
            fewest = min(map(plan.visited, changes))
            behind = tuple(change for change in changes if plan.visited(change) == fewest)
            if fewest + added // len(behind) >= FEWEST_PAIRS:
                paired = _revisit(plan, made, added, behind)
                return paired, "runs, in pairs for the widest intervals"
        return plan, "fresh runs"

    def _can_revisit(self) -> bool:
        """Say whether the guards will find runs that belong together, wherever they stand."""
        return (
            any(marginal.continuous for marginal in self._inputs.marginals)
            and can_regroup(self._goal.max_runs, len(self._inputs))
            and not design_of(with_design(self._runs)).ties
        )

    def _changes_to_pair(self, result: Result) -> list[Change]:
        """List the sets of columns whose intervals are too wide, and that pairs can serve."""
        indices = checked_question(self._inputs, self._request.analysis)[1]
        if not indices.of_total_indices:
            return []
        too_wide = {
            (row.input, row.index)
            for row in result.intervals
            if row.output not in result.constant_outputs
            and row.upper - row.lower > (self._goal.width or 0)
        }
        changes = dict.fromkeys(
            tuple(column for column in indices.redrawn[asked.place] if column >= 0)
            for asked in indices.asked
            if (asked.target, asked.kind) in too_wide
        )
        marginals = self._inputs.marginals
        continuous = {column for column, marginal in enumerate(marginals) if marginal.continuous}
        # The guards know a pair by a continuous value that its two runs share.
        return [
            change
            for change in changes
            if can_be_paired(self._inputs, change) and continuous.difference(change)
        ]


def _simulate_settings(request: StudyRequest, simulating: Options, goal: Goal) -> SimulateSettings:
    """Join the flags and the config for the first round, and refuse options that cannot act."""
    shared = {"runs": goal.max_runs, "outputs": request.reading.outputs}
    settings = SimulateSettings.chosen("study", shared, simulating, request.simulating)
    unused = request.reading.model_dump(exclude_defaults=True, exclude=_READING_OPTIONS)
    unused |= settings.model_dump(exclude_defaults=True, include={"design", "block_size"})
    if unused:
        options = format_option(**dict.fromkeys(unused, ...))
        raise Code.OPTION_WITHOUT_EFFECT.refusal(options=options)
    if request.analysis.mean_response and settings.replicates == 1:
        raise Code.NO_REPEATS.refusal(fewest=FEWEST_REPEATED, replicates=3)
    return settings.model_copy(update={"runs": goal.first_runs(settings.replicates)})


def _revisit(plan: RunPlan, made: int, added: int, changes: tuple[Change, ...]) -> RunPlan:
    """Plan a run for each change: first at the points that lack them, and then at fresh ones."""
    first_point = plan.visited(changes[0])
    runs_per_point = len(changes)
    waiting_points = plan.points(made) - first_point
    spare_runs = added - waiting_points * runs_per_point
    fresh_points = max(0, math.ceil(spare_runs / (plan.replicates + runs_per_point)))
    total = made + added
    first_row = min(total, made + fresh_points * plan.replicates)
    points = min(waiting_points + fresh_points, (total - first_row) // runs_per_point)
    if not points:
        return plan
    return plan.then(Revisit(first_row, range(first_point, first_point + points), changes))


@contextmanager
def _hiding_findings() -> Iterator[None]:
    """Hide a round's messages, which are in its result and would come again in every round.

    That a file was renamed is in no result, and so is still shown.
    """

    def is_shown(record: logging.LogRecord) -> bool:
        return getattr(record, "code", None) == Code.FILE_KEPT.code

    with logged_once() as logged_keys:
        logged_before = set(logged_keys)
        logger.addFilter(is_shown)
        try:
            yield
        finally:
            logger.removeFilter(is_shown)
            # The hidden findings may be logged again, with the last round's result.
            logged_keys.intersection_update(logged_before)
