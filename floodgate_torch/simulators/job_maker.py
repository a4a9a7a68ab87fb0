"""From the settings to a checked job, for each kind of simulator."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs, as_inputs, describe_difference
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.runs.file import folder_for
from floodgate_torch.simulators.arguments import InputTypes
from floodgate_torch.simulators.callable_digest import callable_digest, own_digest
from floodgate_torch.simulators.catalog import simulator
from floodgate_torch.simulators.command import Command
from floodgate_torch.simulators.executors import Place
from floodgate_torch.simulators.functions import Call, FunctionRunner
from floodgate_torch.simulators.isolation import Isolated
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.named_functions import NamedFunction
from floodgate_torch.simulators.outputs import Given, Wanted
from floodgate_torch.simulators.plan import RunPlan
from floodgate_torch.simulators.programs import Program
from floodgate_torch.simulators.random_streams import RandomStreams
from floodgate_torch.simulators.rounding import Rounding
from floodgate_torch.simulators.simulator import Simulator

#: The fields of a program are tried on so many of the runs, before the first is made.
_ROWS_TRIED = 2048
#: Starts the digest of a user's code, so that it never equals one of an earlier release.
_DIGEST = "2-"


@dataclass(frozen=True)
class Objects:
    """What Python can give in place of the settings' texts; `fg.simulate` describes them."""

    simulator: Callable[[Any], Any] | None = None
    inputs: Inputs | None = None
    executor: Any = None
    isolate: bool | None = None


@dataclass(frozen=True)
class JobMaker:
    settings: SimulateSettings
    objects: Objects
    plan: RunPlan
    place: Place
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def job(self, out: Path) -> SimulationJob:
        name, given = self.settings.name, self.objects.simulator
        if isinstance(given, Simulator):
            return self._built_in(given)
        if name is not None and ":" not in name:
            return self._built_in(simulator(name, **self.settings.options))
        law = self._law()
        if law is None or self.settings.options:
            raise FloodgateError(
                f"Your simulator needs {format_option(inputs=...)}, and takes no option."
            )
        if self.settings.command is not None:
            return self._program(law, out)
        if name is not None:
            named = NamedFunction.loaded(name)
            return replace(self._function(named, name, named.code, law), files=named.files)
        if not callable(given):
            raise FloodgateError(f"The simulator must be a function, not {type(given).__name__}.")
        name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
        return self._function(given, name, own_digest(given), law)

    def _law(self) -> Inputs | None:
        declared = self.settings.inputs
        if declared is None:
            return self.objects.inputs
        return as_inputs(declared)

    @property
    def _wanted(self) -> Wanted:
        names, times = self.settings.outputs, self.settings.at
        asked = checked_names(names, "output", limits.OUTPUTS) if names else ()
        return Wanted(asked, tuple(sorted(set(times))))

    def _described(self, name: str) -> str:
        results, times = self.settings.results, self._wanted.times
        name += f" (results in {', '.join(results)})" if results else ""
        return name + (f" (at {', '.join(f'{time:.12g}' for time in times)})" if times else "")

    def _program(self, law: Inputs, out: Path) -> SimulationJob:
        settings = self.settings
        command = Command.checked(settings, law.names, out)
        whole = tuple(each.discrete and not each.labels for each in law.marginals)
        program = Program(
            command=command,
            inputs=tuple(law.names),
            types=InputTypes(tuple(each.categories for each in law.marginals), whole),
            wanted=self._wanted,
            folder=folder_for(out).absolute(),
            timeout=settings.timeout,
            code=command.digest(command.own_files),
            job=self.key,
            threads=self.place.threads,
        )
        rounding = Rounding(law, command.fields)
        x = self.plan.rows(law, 0, min(settings.runs, _ROWS_TRIED))
        rounding.require_faithful(x)
        for row, seen in enumerate(rounding(x)):
            values = program.values(row, seen)
            for each in command.fields:
                each.text(values[each.name])
        return SimulationJob(
            *(self._described(settings.command or ""), law, self.plan, program, "program"),
            key=self.key,
            asked=program.wanted.names,
            code=_DIGEST + program.code,
            former_code=None if command.case else command.digest(command.files),
            files=(*command.files, *(each.source for each in command.templates)),
            rounding=rounding,
        )

    def _function(
        self, function: Callable[[Any], Any], name: str, code: str, law: Inputs
    ) -> SimulationJob:
        vectorised, marginals = self.settings.vectorised, law.marginals
        declared = tuple(m.categories for m in marginals), tuple(m.counts for m in marginals)
        types = InputTypes(*declared)
        call = Call(function, vectorised, types, RandomStreams(function, self.plan.design.seed))
        placed = self._placed(call, isolate=self.settings.name is not None)
        # The number 1 and the text "1" are stored alike, but make another simulator of a function.
        typed_code = code if types.are_plain else code + repr(types.categories)
        return SimulationJob(
            *(self._described(name), law, self.plan),
            runner=FunctionRunner(placed, vectorised, self._wanted),
            kind="vectorised" if vectorised else "function",
            key=self.key,
            asked=self._wanted.names,
            code=_DIGEST + callable_digest(function, typed_code),
            # Earlier releases gave it the text "False", which counts as true.
            former_code=code if types.are_plain else None,
        )

    def _built_in(self, model: Simulator) -> SimulationJob:
        law = self._law() or model.inputs
        if self.settings.outputs or self.settings.at:
            raise FloodgateError("Only the outputs of a simulator of your own can be chosen.")
        if law.names != model.inputs.names:
            reason = describe_difference(law, model.inputs) or "the order differs"
            raise FloodgateError(
                f"The file of inputs does not fit {self.settings.name or model.description}: "
                f"{reason}."
            )
        call = Call(model, True, InputTypes((), ()))
        runner = FunctionRunner(self._placed(call, isolate=False), True, Wanted())
        return SimulationJob(
            model.description, law, self.plan, runner, "built-in", self.key, model.outputs
        )

    def _placed(self, call: Call, isolate: bool) -> Callable[[int, Array], Given]:
        """In a process of its own if asked, and wherever a crash would take other runs along."""
        place, timeout = self.place, self.settings.timeout
        usual = isolate or not place.is_this_process or timeout or place.count > 1
        if usual if self.objects.isolate is None else self.objects.isolate:
            return Isolated.of(call, self.key, timeout, place.threads)
        return call
