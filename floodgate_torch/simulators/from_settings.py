"""From the settings of `floodgate simulate` to runs."""

from functools import partial
from pathlib import Path

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import require_new
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, as_inputs, design_rows, law_difference
from floodgate_torch.platforms import usable_cores
from floodgate_torch.seeds import Array
from floodgate_torch.simulators.catalog import simulator
from floodgate_torch.simulators.functions import current_code, user_function
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.settings import SimulateSettings
from floodgate_torch.simulators.simulate import simulate
from floodgate_torch.simulators.simulator import Simulator

#: The built-in simulators work on arrays, and are wasteful on fewer rows.
_BUILT_IN_BATCH = 1024


def make_runs(settings: SimulateSettings, out: Path, overwrite: bool = False) -> Runs:
    """Simulate into `out`, as far as the runs are missing there."""
    earlier = None if overwrite else _earlier_runs(out)
    design = _design(settings, earlier)
    law = None if settings.inputs is None else as_inputs(settings.inputs)
    if ":" in settings.name:
        job = _function_job(settings, law, design, earlier)
    else:
        job = _built_in_job(settings, law, design)
    workers = settings.workers or _usual_workers(settings)
    return simulate(
        job,
        settings.runs,
        out,
        workers=workers,
        overwrite=overwrite,
        same_simulator=settings.same_simulator,
        progress=True,
    )


def _earlier_runs(out: Path) -> Runs | None:
    if not out.is_file():
        return None
    try:
        return Runs.open(out)
    except FloodgateError:
        require_new(out, overwrite=False)
        raise


def _design(settings: SimulateSettings, earlier: Runs | None) -> Design:
    size = settings.block_size
    if earlier is not None and earlier.provenance.get("design") == settings.design:
        size = size or earlier.provenance.get("design_block_size")
    return Design.for_runs(settings.runs, settings.design, size, settings.seed)


def _usual_workers(settings: SimulateSettings) -> int:
    """Only a long CBM-Z study repays the start of more processes."""
    slow = settings.name == "cbmz" and settings.runs > 2 * _BUILT_IN_BATCH
    return min(32, usable_cores()) if slow else 1


def _function_job(
    settings: SimulateSettings, law: Inputs | None, design: Design, earlier: Runs | None
) -> SimulationJob:
    if law is None or settings.options:
        raise FloodgateError("A function of your own needs --inputs, and takes no --option.")
    names = settings.outputs
    if earlier is not None and earlier.provenance.get("simulator") == settings.name:
        names = names or list(earlier.outputs)
    rows = partial(design_rows, law, design)
    code = current_code(settings.name)
    function = user_function(settings.name, law, settings.vectorised, names, rows)
    return SimulationJob(settings.name, law, function.outputs, design, function, code=code)


def _built_in_job(settings: SimulateSettings, law: Inputs | None, design: Design) -> SimulationJob:
    model = simulator(settings.name, **settings.options)
    if settings.outputs:
        raise FloodgateError("--outputs names the outputs of a function of your own.")
    if law is not None and law.names != model.inputs.names:
        reason = law_difference(law, model.inputs) or "the order differs"
        raise FloodgateError(f"The law does not fit {settings.name}: {reason}.")
    inputs, run = law or model.inputs, partial(_run_built_in, model)
    return SimulationJob(model.description, inputs, model.outputs, design, run, _BUILT_IN_BATCH)


def _run_built_in(model: Simulator, x: Array) -> tuple[Array, str]:
    return model(x), ""
