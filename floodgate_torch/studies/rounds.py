"""The runs of a study from its simulator, round by round: as the planner chooses them."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np

from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics, logged_once, logger
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.report.folder import require_free
from floodgate_torch.runs.points import FEWEST_REPEATED
from floodgate_torch.runs.store import RunStore
from floodgate_torch.simulators.job import NO_OBJECTS, Objects
from floodgate_torch.simulators.plan import REPEAT, Revisit, RunPlan
from floodgate_torch.simulators.simulation import Simulation
from floodgate_torch.studies.allocation import Allocation
from floodgate_torch.studies.choosing import Chooser, possibilities
from floodgate_torch.studies.driver import Round
from floodgate_torch.studies.folder import MODEL, RUNS, InputsFile, StudyFolder
from floodgate_torch.studies.orders import Orders
from floodgate_torch.studies.planner import Planner
from floodgate_torch.studies.request import StudyRequest
from floodgate_torch.studies.stopping import (
    FIRST_RUNS,
    MOST_GROWTH,
    Goal,
    largest_width,
)
from floodgate_torch.studies.tables import import_runs

#: These options of reading a table also apply to a simulator's runs.
_READING_OPTIONS = {"outputs", "log", "failed_values", "drop_failed", "redraft"}
#: The fit and the analysis of fewer runs are over too soon to need progress bars.
_RUNS_WORTH_A_BAR = 2000
#: A simulator gets this plus its number as the row of a chosen run, and so a seed of its own.
_FIRST_CHOSEN_ROW = 1_000_000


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
            raise FloodgateError(
                "A study that makes its own runs must be told when to stop. Add --width, such as "
                "0.05, or --max-runs."
            )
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
        #: So many runs it made beside those, as guided pairs or for training.
        self._chosen = 0
        self._retry_failed = settings.retry_failed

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
            self._chosen = self._make_chosen_runs()
            InputsFile(self._folder, self._inputs).write(self._runs, self._inputs)
            with _hiding_findings():
                current = self._round_of(self._runs)
                usable = max(self._request.count_usable(current.runs), 1)
                growth = min(MOST_GROWTH, FIRST_RUNS / usable)
                budget = self._goal.max_runs - self._chosen
                self._wanted = min(budget, math.ceil(self._made * growth))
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
        return Round(request, used, self._folder, self._goal, self._made + self._chosen)

    def needs_more(self, result: Result, answered: Round) -> bool:
        """Plan the next round, if the goal calls for one, and report the progress."""
        goal = self._goal
        spent = answered.runs_made
        status = f"After {spent:,} runs, the widest interval is {largest_width(result):.3g} wide."
        wanted = goal.next_runs(spent, result)
        if wanted is None:
            logger.info(status)
            return False
        allocation = self._plan_round(wanted - spent, result, answered)
        needed = goal.runs_needed(spent, result)
        beyond = ", beyond the budget" if spent + needed > goal.max_runs else ""
        purposes = "; ".join(f"{n:,} {purpose}" for n, purpose in allocation.purposes(self._inputs))
        logger.info(
            f"{status} About {needed:,} more runs are likely needed for a width of "
            f"{goal.width:g}{beyond}. The next round adds {purposes}."
        )
        if not self._offered_smooth and (offer := goal.smooth_offer(spent, result)):
            self._offered_smooth = True
            logger.info(offer.message)
        return True

    def _plan_round(self, added: int, result: Result, answered: Round) -> Allocation:
        """Spend `added` runs as the planner says.

        Random runs extend the simulation's own file. The others go into an order, as for `next`.
        """
        plan = self._simulation.job.plan
        can = possibilities(answered.runs, answered.checkpoint, self._goal.max_runs)
        # Replicates give each point its repeats as it is.
        unrepeated = plan.points(self._made) - plan.visited(REPEAT) if plan.replicates == 1 else 0
        can = replace(can, repeats=can.repeats and plan.replicates == 1, unrepeated=unrepeated)
        planner = Planner(result, self._inputs, can, self._goal.width)
        allocation = planner.allocate(added)
        if allocation.pairs or allocation.training:
            orders = Orders.load(self._folder)
            chooser = Chooser(answered.runs, result, answered.checkpoint, planner.outputs, orders)
            order, chosen = chooser.order(replace(allocation, fresh=0, repeats=0))
            allocation = replace(
                chosen, fresh=allocation.fresh + chosen.fresh, repeats=allocation.repeats
            )
            order.driven = True
            order.parts = [part for part in order.parts if part.kind != "random"]
            for part in order.parts:
                part.x = self._simulation.job.rounding(np.array(part.x)).tolist()
            orders.orders.append(order)
            orders.save(self._folder)
        self._wanted = self._made + allocation.fresh + allocation.repeats
        first = plan.visited(REPEAT)
        repeats = Revisit(
            self._made + allocation.fresh, range(first, first + allocation.repeats), (REPEAT,)
        )
        self._plan = plan.then(repeats) if allocation.repeats else plan
        return allocation

    def _make_chosen_runs(self) -> int:
        """Make the runs of the study's own orders that are missing, and count all of those runs."""
        orders = Orders.load(self._folder)
        parts = [part for order in orders.orders if order.driven for part in order.parts]
        outputs = self._runs.outputs
        for part in parts:
            to_make = ~np.array(part.returned)
            if self._retry_failed:
                to_make |= np.isnan(part.outputs(outputs)).any(axis=1)
            first_row = _FIRST_CHOSEN_ROW + part.first - 1
            batches = self._simulation.make_listed(
                np.array(part.x), to_make, first_row, outputs, self._request.progress
            )
            with closing(batches):
                for places, y in batches:
                    part.store(places, outputs, y)
                    orders.save(self._folder)
        self._retry_failed = False
        return sum(len(part.x) for part in parts)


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
