"""What to simulate: a checked simulator of any kind, with its inputs and its plan."""

import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs, as_inputs, describe_difference
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.runs.file import Header, folder_for
from floodgate_torch.simulators.catalog import simulator
from floodgate_torch.simulators.command import Command
from floodgate_torch.simulators.functions import (
    FunctionCall,
    FunctionRunner,
    InputTypes,
    RandomStreams,
)
from floodgate_torch.simulators.isolation import IsolatedCall
from floodgate_torch.simulators.outcomes import Names, OutputRequest, Runner
from floodgate_torch.simulators.plan import RunPlan
from floodgate_torch.simulators.processes import RunLimits
from floodgate_torch.simulators.programs import Program
from floodgate_torch.simulators.reach import (
    SOURCE_DIGEST_VERSION,
    function_digest,
    not_counted_as_edit,
)
from floodgate_torch.simulators.simulator import Simulator
from floodgate_torch.simulators.templates import Rounding
from floodgate_torch.simulators.user_code import NamedFunction
from floodgate_torch.version import __version__

#: The design is drawn in stretches of at least so many rows, and not again for each run.
_STRETCH_ROWS = 1024
#: A batch's rows are asked for when it goes out, and again when it is stored.
_STRETCHES_KEPT = 8
#: The fields of a program are tried on so many rows, before the first run is made.
_ROWS_TRIED = 2048


@dataclass(frozen=True)
class Objects:
    """What Python can give in place of the settings' texts. `fg.simulate` describes each."""

    simulator: Callable[[Any], Any] | None = None
    inputs: Inputs | None = None
    executor: Any = None
    isolate: bool | None = None


NO_OBJECTS = Objects()


@dataclass(frozen=True, eq=False)
class SimulationJob:
    """What to run, and at which inputs.

    Attributes:
        description: Names the simulator and its options.
        kind: A program and a function take one run at a time, and the others take many.
        key: Marks the processes that this job starts.
        asked: The outputs that the user named, or all those of a built-in simulator.
        digest: A hash of the user's code, if the simulator is theirs.
        files: The user's files that the simulator is made of.
        rounding: Maps the design's rows to those that the simulator sees.
        running: Makes the context within which the runs are made.
    """

    description: str
    inputs: Inputs
    plan: RunPlan
    runner: Runner
    kind: Literal["program", "function", "vectorised", "built-in"]
    key: str
    asked: Names
    digest: str | None = None
    files: tuple[Path, ...] = ()
    rounding: Callable[[Array], Array] = np.asarray
    running: Callable[[], AbstractContextManager[None]] = nullcontext

    def rows(self, start: int, stop: int) -> Array:
        """Return the inputs of those runs, (rows, inputs), as the simulator sees them."""
        first = start - start % _STRETCH_ROWS
        stretch = self._stretch(first, stop + -stop % _STRETCH_ROWS)
        return stretch[start - first : stop - first].copy()

    @cached_property
    def _stretch(self) -> Callable[[int, int], Array]:
        @lru_cache(_STRETCHES_KEPT)
        def draw(start: int, stop: int) -> Array:
            return self.rounding(self.plan.rows(self.inputs, start, stop))

        return draw

    @property
    def provenance(self) -> dict[str, Any]:
        made_by: dict[str, Any] = {"simulator": self.description}
        if self.digest:
            made_by["simulator_code"] = self.digest
        if self.kind == "program":
            made_by["program"] = True
        return {**made_by, **self.plan.to_plain(), "floodgate_torch": __version__}

    def header(self, runs: int, outputs: Names) -> Header:
        block_size = self.plan.block_size if runs > self.plan.block_size else 1
        return Header(self.inputs, outputs, block_size, provenance=self.provenance)


class JobBuilder:
    """Checks the simulator that the settings name, and makes its job. No run is made.

    Args:
        threads: Each run's share of the cores, or None if it has the machine to itself.
        in_this_process: Whether this thread or the caller's threads make the runs.
    """

    def __init__(
        self,
        settings: SimulateSettings,
        objects: Objects,
        plan: RunPlan,
        threads: int | None,
        in_this_process: bool,
    ) -> None:
        self._settings = settings
        self._objects = objects
        self._plan = plan
        self._limits = RunLimits(uuid.uuid4().hex, settings.timeout, threads)
        self._in_this_process = in_this_process
        asked = (
            checked_names(settings.outputs, "output", limits.OUTPUTS) if settings.outputs else ()
        )
        self._request = OutputRequest(asked, tuple(sorted(set(settings.at))))

    def build(self, runs_file: Path) -> SimulationJob:
        settings = self._settings
        inputs = self._objects.inputs if settings.inputs is None else as_inputs(settings.inputs)
        function = self._objects.simulator
        if settings.name is not None and ":" not in settings.name:
            function = simulator(settings.name, **settings.options)
        if isinstance(function, Simulator):
            return self._built_in_job(function, inputs or function.inputs)
        if inputs is None or settings.options:
            raise FloodgateError(
                "A simulator of your own needs the distributions of its inputs, in "
                f"{format_option(inputs=...)}. Only built-in simulators take "
                f"{format_option(options=...)}."
            )
        if settings.command is not None:
            return self._program_job(settings.command, inputs, runs_file)
        if settings.name is not None:
            return self._function_job(NamedFunction.load(settings.name), settings.name, inputs)
        if not callable(function):
            raise FloodgateError(
                f"The simulator must be a function, not {type(function).__name__}."
            )
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        return self._function_job(function, name, inputs)

    def _built_in_job(self, model: Simulator, inputs: Inputs) -> SimulationJob:
        if self._request != OutputRequest():
            raise FloodgateError(
                "A built-in simulator always gives all its outputs. Leave out the options that "
                "choose among them."
            )
        if inputs.names != model.inputs.names:
            name = self._settings.name or model.description
            reason = describe_difference(inputs, model.inputs) or "the order differs"
            raise FloodgateError(f"The file of inputs does not fit {name}: {reason}.")
        runner = self._function_runner(FunctionCall(model, True, InputTypes()))
        key = self._limits.job_key
        return SimulationJob(
            model.description, inputs, self._plan, runner, "built-in", key, model.outputs
        )

    def _program_job(self, typed: str, inputs: Inputs, runs_file: Path) -> SimulationJob:
        ours = [runs_file.resolve(), folder_for(runs_file.resolve())]
        command = Command.checked(self._settings, inputs.names, ours)
        types = InputTypes(
            tuple(marginal.categories for marginal in inputs.marginals),
            tuple(marginal.discrete and not marginal.labels for marginal in inputs.marginals),
        )
        work_folder = folder_for(runs_file).absolute()
        program = Program(
            command, inputs.names, types, self._request, work_folder, command.digest(), self._limits
        )
        rounding = Rounding(inputs, command.fields)
        x = self._plan.rows(inputs, 0, min(self._settings.runs, _ROWS_TRIED))
        rounding.require_faithful(x)
        # A field refuses a value that does not suit its format or its width.
        for row, seen in enumerate(rounding(x)):
            values = program.field_values(row, seen)
            for field in command.fields:
                field.text(values[field.name])
        return SimulationJob(
            self._description(typed),
            inputs,
            self._plan,
            program,
            kind="program",
            key=self._limits.job_key,
            asked=self._request.names,
            digest=SOURCE_DIGEST_VERSION + program.digest,
            files=(*command.files, *(template.source for template in command.templates)),
            rounding=rounding,
        )

    def _function_job(
        self, function: Callable[[Any], Any], name: str, inputs: Inputs
    ) -> SimulationJob:
        vectorised = self._settings.vectorised
        categories = tuple(marginal.categories for marginal in inputs.marginals)
        types = InputTypes(categories, tuple(marginal.counts for marginal in inputs.marginals))
        call = FunctionCall(
            function, vectorised, types, RandomStreams(function, self._settings.seed)
        )
        # The number 1 and the text "1" are stored alike, but a function tells them apart.
        are_texts = all(isinstance(value, str) for values in categories for value in values)
        salt = "" if are_texts else repr(categories)
        return SimulationJob(
            self._description(name),
            inputs,
            self._plan,
            self._function_runner(call),
            kind="vectorised" if vectorised else "function",
            key=self._limits.job_key,
            asked=self._request.names,
            digest=function_digest(function, salt),
            files=function.files if isinstance(function, NamedFunction) else (),
            running=partial(not_counted_as_edit, function, salt),
        )

    def _function_runner(self, call: FunctionCall) -> FunctionRunner:
        isolate = self._objects.isolate
        if isolate is None:
            # A function object stays here, unless it can time out or its crash takes other runs.
            is_named = isinstance(call.function, NamedFunction)
            isolate = is_named or bool(self._limits.timeout) or not self._in_this_process
        placed_call = IsolatedCall(call, self._limits) if isolate else call
        return FunctionRunner(placed_call, call.vectorised, self._request)

    def _description(self, name: str) -> str:
        if self._settings.results:
            name += f" (results in {', '.join(self._settings.results)})"
        if self._request.times:
            name += f" (at {', '.join(f'{time:.12g}' for time in self._request.times)})"
        return name
