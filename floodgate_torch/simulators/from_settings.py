"""From the settings of `floodgate simulate` to a job, its workers and its runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import usable_cores
from floodgate_torch.importing.import_files import require_other_than
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.designs import Design
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.simulators.batches import BUILT_IN_BATCH
from floodgate_torch.simulators.continuing import earlier_runs
from floodgate_torch.simulators.executors import Place, Workers
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.job_maker import JobMaker, Objects
from floodgate_torch.simulators.plan import RunPlan
from floodgate_torch.simulators.simulate import EarlierWork, fill_runs_file
from floodgate_torch.simulators.work_folder import working_beside

NO_OBJECTS = Objects()


def make_runs(
    settings: SimulateSettings,
    out: Path,
    overwrite: bool = False,
    objects: Objects = NO_OBJECTS,
    progress: bool = True,
) -> Runs:
    """Simulate into `out`, as far as the runs are missing there."""
    earlier = EarlierWork(overwrite, settings.same_simulator, settings.retry_failed)
    with simulation(settings, out, overwrite, objects) as (job, workers):
        with working_beside(out) as work:
            runs = fill_runs_file(job, settings.runs, out, work, workers, earlier, progress)
            # All is done, so the same command may start afresh again.
            work.overwriting.unlink(missing_ok=True)
        return runs


@contextmanager
def simulation(
    settings: SimulateSettings, out: Path, overwrite: bool, objects: Objects = NO_OBJECTS
) -> Iterator[tuple[SimulationJob, Workers]]:
    """The checked job, and its workers. No run is made."""
    place = place_for(settings, objects)
    require_other_than(out, [settings.inputs, *settings.options.values()])
    plan = plan_for(settings, None if overwrite else earlier_runs(out))
    job = JobMaker(settings, objects, plan, place).job(out)
    require_other_than(out, job.files)
    with place.workers(job) as workers:
        yield job, workers


def place_for(settings: SimulateSettings, objects: Objects) -> Place:
    """Where the runs are made, once the settings agree with each other."""
    if [settings.name, settings.command, objects.simulator].count(None) != 2:
        raise FloodgateError(
            f"Name one simulator: a built-in one, module:function, or {format_option(command=...)}."
        )
    if settings.command is None and (settings.template or settings.results or settings.folder):
        raise FloodgateError(f"Templates, results and a folder need {format_option(command=...)}.")
    if settings.command is not None and settings.vectorised:
        raise FloodgateError(
            "Only a function can be vectorised. A program makes one run at a time."
        )
    if [settings.workers, settings.scheduler, objects.executor].count(None) < 2:
        raise FloodgateError("A cluster or an executor has its own workers, so give no number.")
    if objects.isolate is False and (settings.timeout or (settings.workers or 1) > 1):
        raise FloodgateError("A timeout and workers need other processes. Leave out isolate=False.")
    count = settings.workers or _usual_workers(settings)
    return Place(count, objects.executor, settings.scheduler)


def plan_for(settings: SimulateSettings, earlier: Runs | None) -> RunPlan:
    size, stored = settings.block_size, earlier.provenance if earlier is not None else {}
    if stored.get("design") == settings.design:
        size = size or stored.get("design_block_size")
    points = -(-settings.runs // settings.replicates)
    design = Design.for_runs(points, settings.design, size, settings.seed)
    return RunPlan(design, settings.replicates).with_revisits_of(stored)


def _usual_workers(settings: SimulateSettings) -> int:
    """Only a long CBM-Z study repays the start of more processes."""
    slow = settings.name == "cbmz" and settings.runs > 2 * BUILT_IN_BATCH
    return min(32, usable_cores()) if slow else 1
