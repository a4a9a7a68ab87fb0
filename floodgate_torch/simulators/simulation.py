"""A simulator with its runs file: what is done, what is missing, and making the rest."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.importing.import_files import require_other_than
from floodgate_torch.importing.runs import Runs
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.runs.file import read_header
from floodgate_torch.simulators.continuing import earlier_runs, require_same_job, simulated
from floodgate_torch.simulators.from_settings import NO_OBJECTS, place_for, plan_for
from floodgate_torch.simulators.job_maker import JobMaker, Objects
from floodgate_torch.simulators.plan import RunPlan
from floodgate_torch.simulators.simulate import EarlierWork, fill_runs_file
from floodgate_torch.simulators.work_folder import working_beside


class Simulation:
    """A checked simulator, and the runs file that it fills.

    Creating one runs and writes nothing. Enter it to start the workers and to lock the file.
    """

    def __init__(
        self, settings: SimulateSettings, path: Path, objects: Objects = NO_OBJECTS
    ) -> None:
        self.path = path
        self._place = place_for(settings, objects)
        require_other_than(path, [settings.inputs, *settings.options.values()])
        plan = plan_for(settings, earlier_runs(path))
        self.job = JobMaker(settings, objects, plan, self._place).job(path)
        require_other_than(path, self.job.files)
        self._earlier = EarlierWork(False, settings.same_simulator, settings.retry_failed)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._workers = stack.enter_context(self._place.workers(self.job))
            self._work = stack.enter_context(working_beside(self.path))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def holds_other_runs(self) -> bool:
        """Say whether the file holds runs that this job would not have made."""
        stored = earlier_runs(self.path)
        try:
            if stored is not None:
                require_same_job(self.job, stored, self._earlier.same_simulator)
        except FloodgateError:
            return True
        return False

    def runs_made(self) -> int:
        """Count the simulator's runs in the file. Appended runs do not count."""
        stored = earlier_runs(self.path)
        return 0 if stored is None else simulated(stored)

    def runs_planned(self) -> int:
        """Count the runs that were last asked for. After an interruption, some are missing."""
        if earlier_runs(self.path) is None:
            return 0
        header, _, room = read_header(self.path)
        return room - header.appended

    def make(self, count: int, plan: RunPlan | None = None, progress: bool = True) -> Runs:
        """Make those of the first `count` runs that are missing, and return all in the file."""
        stored = earlier_runs(self.path)
        plan = plan or self.job.plan.with_revisits_of({} if stored is None else stored.provenance)
        self.job = replace(self.job, plan=plan)
        earlier = self._earlier
        self._earlier = EarlierWork()
        return fill_runs_file(
            self.job, count, self.path, self._work, self._workers, earlier, progress
        )
