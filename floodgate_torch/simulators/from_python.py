"""`fg.simulate`."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import as_inputs
from floodgate_torch.runs.store import array_reader, header_of
from floodgate_torch.simulators.from_settings import Objects, make_runs
from floodgate_torch.simulators.settings import SimulateSettings
from floodgate_torch.simulators.work_folder import WorkFolder, folder_for


def simulate(
    simulator: Callable[[Any], Any] | str | None = None,
    inputs: Any = None,
    rows: int | None = None,
    *,
    outputs: Sequence[str] | None = None,
    out: PathLike | None = None,
    executor: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    isolate: bool | None = None,
    vectorised: bool = False,
    command: str | None = None,
    template: PathLike | Sequence[PathLike] = (),
    results: str | None = None,
    design: str = "iid",
    block_size: int | None = None,
    seed: int = 0,
    retry_failed: bool = False,
    same_simulator: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Runs:
    """Run a simulator at random inputs. A run that fails has NaN, and the others go on.

    Args:
        simulator: A function of one run's inputs, which returns a number, a sequence or a mapping
            from output names. Or `module:function`, a built-in simulator, or the name of one.
        inputs: The law, in any of its forms. A built-in simulator has its own.
        rows: How many runs.
        outputs: Their names. That of a series stands for all its steps.
        out: A runs file, which gets each run as it ends, and which the same call continues.
            Without it the runs are in memory, and an interruption loses them.
        executor: Any `concurrent.futures` executor, or a Dask client. It is left open.
        workers: Processes on this machine, in place of an executor.
        timeout: Seconds after which a run, or a vectorised call, is ended and counts as failed.
        isolate: Call the function in processes of its own, so that a crash costs one run. By
            default it is, but for a function object with no timeout that is run by this thread or
            by a `ThreadPoolExecutor`.
        vectorised: The function takes all rows at once, (rows, inputs).
        command, template, results: A program in place of `simulator`, as for `floodgate simulate`.
        design, block_size, seed: As for `Inputs.sample`.
        retry_failed: Try the failed runs in `out` again.
        same_simulator: Continue `out` after an edit that leaves the simulator's results alone.
        overwrite: Start `out` afresh.
        progress: Show a progress bar.
    """
    name = simulator if isinstance(simulator, str) else None
    templates = template if isinstance(template, list | tuple) else [template]
    chosen = {
        "name": name,
        "command": command,
        "runs": rows,
        "outputs": [outputs] if isinstance(outputs, str) else outputs,
        "workers": workers,
        "timeout": timeout,
        "vectorised": vectorised,
        "template": [str(path) for path in templates],
        "results": results,
        "design": design,
        "block_size": block_size,
        "seed": seed,
        "retry_failed": retry_failed,
        "same_simulator": same_simulator,
    }
    if rows is None:
        raise FloodgateError("Say how many runs to make, such as rows=200.")
    settings = SimulateSettings.checked(chosen, "simulate")
    law = None if inputs is None else as_inputs(inputs)
    objects = Objects(None if isinstance(simulator, str) else simulator, law, executor, isolate)
    fill = partial(make_runs, settings, overwrite=overwrite, objects=objects, progress=progress)
    return _in_memory(fill) if out is None else fill(Path(out))


def _in_memory(fill: Callable[[Path], Runs]) -> Runs:
    """The temporary folder stays only if it holds the record of failed runs."""
    path = Path(tempfile.mkdtemp(prefix="floodgate-"), "runs.h5")
    try:
        runs = fill(path)
        return Runs(header_of(runs), len(runs), array_reader(*runs.read()))
    finally:
        path.unlink(missing_ok=True)
        if not WorkFolder(folder_for(path)).failed.exists():
            shutil.rmtree(path.parent, ignore_errors=True)
