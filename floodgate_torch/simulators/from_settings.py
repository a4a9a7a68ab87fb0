"""From the settings of `floodgate simulate` to a job, its workers and its runs."""

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names
from floodgate_torch.basics.platforms import usable_cores
from floodgate_torch.basics.spelling import spelled
from floodgate_torch.files.packaged import or_example
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, as_inputs, law_difference
from floodgate_torch.options.simulating import SimulateSettings
from floodgate_torch.simulators.batches import BUILT_IN_BATCH
from floodgate_torch.simulators.callable_digest import callable_digest
from floodgate_torch.simulators.catalog import simulator
from floodgate_torch.simulators.command import Command
from floodgate_torch.simulators.continuing import earlier_runs
from floodgate_torch.simulators.executors import Workers, workers_for
from floodgate_torch.simulators.functions import Call, FunctionRunner
from floodgate_torch.simulators.isolation import Isolated
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.named_functions import NamedFunction
from floodgate_torch.simulators.programs import Program
from floodgate_torch.simulators.simulate import EarlierWork, fill_runs_file
from floodgate_torch.simulators.simulator import Simulator
from floodgate_torch.simulators.work_folder import WorkFolder, folder_for


@dataclass(frozen=True)
class Objects:
    """What Python can give in place of the settings' texts; `fg.simulate` describes them."""

    simulator: Callable[[Any], Any] | None = None
    inputs: Inputs | None = None
    executor: Any = None
    isolate: bool | None = None


NO_OBJECTS = Objects()


def make_runs(
    settings: SimulateSettings,
    out: Path,
    overwrite: bool = False,
    objects: Objects = NO_OBJECTS,
    progress: bool = True,
) -> Runs:
    """Simulate into `out`, as far as the runs are missing there."""
    with simulation(settings, out, overwrite, objects) as (job, workers):
        earlier = EarlierWork(overwrite, settings.same_simulator, settings.retry_failed)
        return fill_runs_file(job, settings.runs, out, workers, earlier, progress)


@contextmanager
def simulation(
    settings: SimulateSettings, out: Path, overwrite: bool, objects: Objects = NO_OBJECTS
) -> Iterator[tuple[SimulationJob, Workers]]:
    """The checked job, and its workers. No run is made."""
    _require_consistent(settings, objects)
    count = settings.workers or _usual_workers(settings)
    design = _design(settings, None if overwrite else earlier_runs(out))
    job = _JobMaker(settings, objects, design, count, uuid.uuid4().hex).job(out)
    with workers_for(count, objects.executor, settings.scheduler) as workers:
        yield job, workers
    # All is done, so the same command may start afresh again.
    with suppress(OSError):
        WorkFolder(folder_for(out)).overwriting.unlink()
        folder_for(out).rmdir()


def _require_consistent(settings: SimulateSettings, objects: Objects) -> None:
    if [settings.name, settings.command, objects.simulator].count(None) != 2:
        raise FloodgateError(
            f"Name one simulator: a built-in one, module:function, or {spelled(command=...)}."
        )
    if settings.command is None and (settings.template or settings.results):
        raise FloodgateError(f"Templates and results need {spelled(command=...)}.")
    if settings.command is not None and settings.vectorised:
        raise FloodgateError(
            "Only a function can be vectorised. A program makes one run at a time."
        )
    if [settings.workers, settings.scheduler, objects.executor].count(None) < 2:
        raise FloodgateError("A cluster or an executor has its own workers, so give no number.")
    if objects.isolate is False and (settings.timeout or (settings.workers or 1) > 1):
        raise FloodgateError("A timeout and workers need other processes. Leave out isolate=False.")


def _design(settings: SimulateSettings, earlier: Runs | None) -> Design:
    size = settings.block_size
    if earlier is not None and earlier.provenance.get("design") == settings.design:
        size = size or earlier.provenance.get("design_block_size")
    return Design.for_runs(settings.runs, settings.design, size, settings.seed)


def _usual_workers(settings: SimulateSettings) -> int:
    """Only a long CBM-Z study repays the start of more processes."""
    slow = settings.name == "cbmz" and settings.runs > 2 * BUILT_IN_BATCH
    return min(32, usable_cores()) if slow else 1


@dataclass(frozen=True)
class _JobMaker:
    settings: SimulateSettings
    objects: Objects
    design: Design
    workers: int
    key: str

    def job(self, out: Path) -> SimulationJob:
        name, given = self.settings.name, self.objects.simulator
        if isinstance(given, Simulator):
            return self._built_in(given)
        if name is not None and ":" not in name:
            return self._built_in(simulator(name, **self.settings.options))
        law = self._law()
        if law is None or self.settings.options:
            raise FloodgateError(
                f"Your simulator needs {spelled(inputs=...)}, and takes no option."
            )
        if self.settings.command is not None:
            return self._program(self.settings.command, law, out)
        if name is not None:
            named = NamedFunction.loaded(name)
            return self._function(named, name, named.code, law)
        if not callable(given):
            raise FloodgateError(f"The simulator must be a function, not {type(given).__name__}.")
        name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
        return self._function(given, name, callable_digest(given), law)

    def _law(self) -> Inputs | None:
        declared = self.settings.inputs
        if declared is None:
            return self.objects.inputs
        return as_inputs(or_example(Path(declared)) if isinstance(declared, str) else declared)

    @property
    def _asked(self) -> tuple[str, ...]:
        names = self.settings.outputs
        return checked_names(names, "output", limits.OUTPUTS) if names else ()

    @property
    def _environment(self) -> dict[str, str]:
        """Otherwise each worker would use every core."""
        threads = max(1, usable_cores() // self.workers)
        return {"OMP_NUM_THREADS": str(threads)} if self.workers > 1 else {}

    def _program(self, text: str, law: Inputs, out: Path) -> SimulationJob:
        settings = self.settings
        command = Command.checked(text, settings.template, settings.results, law.names)
        program = Program(
            command=command,
            inputs=tuple(law.names),
            whole=tuple(each.discrete for each in law.marginals),
            asked=self._asked,
            folder=folder_for(out).absolute(),
            timeout=settings.timeout,
            code=(code := command.digest()),
            job=self.key,
            environment=self._environment,
        )
        name = f"{text} (results in {settings.results})" if settings.results else text
        return SimulationJob(
            name, law, self.design, program, "program", self.key, self._asked, code
        )

    def _function(
        self, function: Callable[[Any], Any], name: str, code: str, law: Inputs
    ) -> SimulationJob:
        vectorised = self.settings.vectorised
        call = self._placed(Call(function, vectorised), isolate=self.settings.name is not None)
        runner = FunctionRunner(call, vectorised, self._asked)
        job = SimulationJob(name, law, self.design, runner, "function", self.key, self._asked, code)
        return replace(job, kind="vectorised") if vectorised else job

    def _built_in(self, model: Simulator) -> SimulationJob:
        law = self._law() or model.inputs
        if self.settings.outputs:
            raise FloodgateError("Only the outputs of a simulator of your own can be named.")
        if law.names != model.inputs.names:
            reason = law_difference(law, model.inputs) or "the order differs"
            raise FloodgateError(
                f"The law does not fit {self.settings.name or model.description}: {reason}."
            )
        runner = FunctionRunner(self._placed(Call(model, True), isolate=False), True, ())
        return SimulationJob(
            model.description, law, self.design, runner, "built-in", self.key, model.outputs
        )

    def _placed(self, call: Call, isolate: bool) -> Callable[[Any], Any]:
        """In a process of its own if asked, and wherever a crash would take other runs along."""
        settings, executor = self.settings, self.objects.executor
        elsewhere = settings.scheduler or not isinstance(executor, ThreadPoolExecutor | None)
        usual = isolate or elsewhere or settings.timeout or self.workers > 1
        if usual if self.objects.isolate is None else self.objects.isolate:
            return Isolated.of(call, self.key, settings.timeout, self._environment)
        return call
