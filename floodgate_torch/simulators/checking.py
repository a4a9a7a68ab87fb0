"""`simulate --check`: one run, shown whole, before a study spends many."""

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
from floodgate_torch.simulators.command import STDERR, STDOUT
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Batch, RunFailed, UnclearOutput
from floodgate_torch.simulators.output_text import excerpts
from floodgate_torch.simulators.programs import Program, run_folder
from floodgate_torch.simulators.simulation import Simulation, unclear_refusal
from floodgate_torch.simulators.templates import Template
from floodgate_torch.simulators.workers import Venue

_SHOWN_LINES = 40


def one_run_shown(settings: SimulateSettings, out: Path) -> Iterator[str]:
    """Yield what goes in, and then what comes out. Nothing is stored, and a failure is raised."""
    # The simulation is never entered, so `overwrite` only keeps it from looking at the file.
    simulation = Simulation(settings, out, overwrite=True)
    job = simulation.job
    x = job.rows(0, 1)
    yield _listed("Inputs of run 1", job.inputs.names, decode_labels(job.inputs, x)[0])
    if not isinstance(job.runner, Program):
        yield from _outputs_shown(_first_run(job, simulation.venue))
        return
    program = replace(job.runner, work_folder=job.runner.work_folder / "check")
    values = program.field_values(0, x[0])
    for template in program.command.templates:
        yield _template_shown(template, values)
    yield f"Command:\n  {shell_line(program.command.filled(values))}"
    batch = _first_run(replace(job, runner=program), simulation.venue)
    folder = run_folder(program.work_folder, 0)
    logs = [] if batch.gave_numbers else [STDOUT, STDERR]
    for name in dict.fromkeys([*program.command.results, *logs]):
        with suppress(RunFailed):
            text = program.read_file(folder, name)
            yield excerpts({name: text}) if text else f"{name} is empty."
    yield from _outputs_shown(batch, folder)
    shutil.rmtree(program.work_folder, ignore_errors=True)
    with suppress(OSError):
        program.work_folder.parent.rmdir()


def _first_run(job: SimulationJob, venue: Venue) -> Batch:
    with venue.workers(job) as workers, closing(workers.run(job, [(0, 1)], tuple)) as batches:
        return next(batches)


def _template_shown(template: Template, values: Mapping[str, Any]) -> str:
    """Show the filled template. Of a long one, show only the lines that were filled."""
    blank = template.text.splitlines()
    lines = template.filled(values).splitlines()
    if len(blank) == len(lines) > _SHOWN_LINES:
        lines = [f"{j + 1}: {line}" for j, line in enumerate(lines) if line != blank[j]]
    quoted = [f"  | {line}".rstrip() for line in lines]
    return "\n".join([f"{template.names[-1]}, filled:", *quoted])


def _outputs_shown(batch: Batch, folder: Path | None = None) -> Iterator[str]:
    if batch.gave_numbers:
        yield _listed("Outputs, as read", batch.outputs, batch.y[0])
    failure = batch.failures.get(0)
    if isinstance(failure, UnclearOutput):
        failure.text = ""  # It has just been shown.
        raise unclear_refusal(failure, 0, folder, after_good_runs=False)
    if reasons := batch.reasons():
        raise Code.CHECK_FAILED.refusal(reason=reasons[0].rstrip("."), folder=folder)


def _listed(title: str, names: Sequence[str], values: Any) -> str:
    lines = [f"  {name} = {value}" for name, value in zip(names, values.tolist(), strict=True)]
    hidden = len(lines) - _SHOWN_LINES
    if hidden > 1:
        lines[_SHOWN_LINES - 3 : -3] = [f"  ({hidden:,} more)"]
    return "\n".join([f"{title}:", *lines])
