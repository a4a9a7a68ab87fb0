"""One run, shown whole, before a study spends many."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.joint import decode_labels
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.simulators.batches import run_batches
from floodgate_torch.simulators.collecting import reasons_of
from floodgate_torch.simulators.command import STDERR, STDOUT
from floodgate_torch.simulators.executors import Place
from floodgate_torch.simulators.from_settings import NO_OBJECTS, place_for, plan_for
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.job_maker import JobMaker
from floodgate_torch.simulators.outcomes import Outcome
from floodgate_torch.simulators.outputs import RunFailed
from floodgate_torch.simulators.programs import Program
from floodgate_torch.simulators.results_files import excerpts
from floodgate_torch.simulators.simulate import unclear_refusal
from floodgate_torch.simulators.templates import Template
from floodgate_torch.simulators.work_folder import run_folder

_SHOWN_LINES = 40


def one_run_shown(settings: SimulateSettings, out: Path) -> Iterator[str]:
    """What goes in, and then what comes out. Nothing is stored, and a failure is raised."""
    place = place_for(settings, NO_OBJECTS)
    job = JobMaker(settings, NO_OBJECTS, plan_for(settings, None), place).job(out)
    values = decode_labels(job.inputs, x := job.rows(0, 1))[0]
    yield _listed("Inputs of run 1", job.inputs.names, values)
    if not isinstance(job.runner, Program):
        yield from _outputs(_one_run(job, place))
        return
    program = replace(job.runner, folder=job.runner.folder / "check")
    command, fields, folder = (
        program.command,
        program.values(0, x[0]),
        run_folder(program.folder, 0),
    )
    for template in command.templates:
        yield _filled(template, fields)
    yield f"Command:\n  {shell_line(command.filled(fields))}"
    outcome = _one_run(replace(job, runner=program), place)
    names = (
        command.results
        if outcome.gave_numbers
        else dict.fromkeys([*command.results, STDOUT, STDERR])
    )
    for name in names:
        with suppress(RunFailed):
            yield (
                excerpts({name: text})
                if (text := program.text(folder, name))
                else f"{name} is empty."
            )
    yield from _outputs(outcome, folder)
    shutil.rmtree(program.folder, ignore_errors=True)
    with suppress(OSError):
        program.folder.parent.rmdir()


def _one_run(job: SimulationJob, place: Place) -> Outcome:
    with place.workers(job) as workers, closing(run_batches(job, [(0, 1)], workers, tuple)) as made:
        return next(made).outcome


def _filled(template: Template, values: Mapping[str, Any]) -> str:
    """Of a long deck, the lines that were filled."""
    before, after = template.text.splitlines(), template.filled(values).splitlines()
    if len(after) > _SHOWN_LINES and len(before) == len(after):
        after = [f"{n + 1}: {line}" for n, line in enumerate(after) if line != before[n]]
    return "\n".join(
        [f"{template.names[-1]}, filled:", *(f"  | {line}".rstrip() for line in after)]
    )


def _outputs(outcome: Outcome, folder: Path | None = None) -> Iterator[str]:
    if outcome.gave_numbers:
        yield _listed("Outputs, as read", outcome.outputs, outcome.y[0])
    if outcome.unclear:
        outcome.unclear.text = ""
        raise unclear_refusal(outcome.unclear, 0, folder, later=False)
    for _, reason in reasons_of(outcome.outputs, outcome.y, outcome):
        raise Code.CHECK_FAILED.refusal(reason=reason.rstrip("."), folder=folder)


def _listed(title: str, names: Sequence[str], values: Any) -> str:
    lines = [f"  {name} = {value}" for name, value in zip(names, values.tolist(), strict=True)]
    if (hidden := len(lines) - _SHOWN_LINES) > 1:
        lines[_SHOWN_LINES - 3 : -3] = [f"  ({hidden:,} more)"]
    return "\n".join([f"{title}:", *lines])
