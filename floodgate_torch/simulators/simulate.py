"""`fg.simulate`."""

import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import PathLike
from floodgate_torch.importing.import_files import require_other_than
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import as_inputs
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.runs.store import array_reader, header_of
from floodgate_torch.simulators.collecting import WorkFolder
from floodgate_torch.simulators.job import Objects
from floodgate_torch.simulators.simulation import make_runs


def simulate(
    simulator: Callable[[Any], Any] | str | None = None,
    inputs: Any = None,
    rows: int | None = None,
    *,
    out: PathLike | None = None,
    executor: Any = None,
    isolate: bool | None = None,
    overwrite: bool = False,
    progress: bool = True,
    command: str | None = None,
    template: PathLike | Sequence[PathLike] = (),
    folder: PathLike | None = None,
    results: str | Sequence[str] = (),
    at: float | Sequence[float] = (),
    outputs: str | Sequence[str] | None = None,
    vectorised: bool = False,
    design: str = "iid",
    block_size: int | None = None,
    replicates: int = 1,
    seed: int = 0,
    timeout: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    retry_failed: bool = False,
    same_simulator: bool = False,
) -> Runs:
    """Run a simulator at random inputs. A run that fails has NaN, and the others go on.

    Args:
        simulator: A function of one run's inputs, which returns a number, a sequence or a mapping
            from output names. Or `module:function`, a built-in simulator, or the name of one.
            Leave it out if you give a `command`.
        inputs: The inputs' distributions, in any form. A built-in simulator comes with them.
        rows: How many runs to make.
        out: A runs file, which gets each run as it ends, and which the same call continues.
            Without it the runs are in memory, and an interruption loses them.
        executor: Any `concurrent.futures` executor, or a Dask client. It is left open.
        isolate: Whether to call the function in other processes, so that a crash costs one run.
            By default it is, except for a function object with no timeout that is run by this
            thread or by a `ThreadPoolExecutor`.
        overwrite: Start `out` afresh.
        progress: Show a progress bar.
        command: A program, such as `"./model {load} {width}"`. It is run with no shell.
        template: Files for the program, with `{name}` in place of each input's value.
        folder: A case folder, of which each run gets a copy.
        results: The files that hold the program's outputs, if it prints none.
        at: The times at which to take each series.
        outputs: The outputs' names. The name of a series stands for all its steps.
        vectorised: Whether the function takes all rows at once, (rows, inputs).
        design: `"iid"`, or blocks of `"lhs"` or `"sobol"`.
        block_size: The runs in each block. By default it is up to 128, and leaves 100 blocks.
        replicates: The runs at each point, for a noisy simulator. They count in `rows`.
        seed: The seed of all that is random.
        timeout: End a run that takes more seconds than this, and count it as failed.
        workers: How many runs to make at once. The default is 1, and more for cbmz.
        scheduler: The address of a Dask cluster on which to make the runs.
        retry_failed: Try the failed runs in `out` again.
        same_simulator: Continue `out` after an edit that leaves the simulator's results alone.

    Returns:
        The runs, in the design's order. With `out`, these are all the runs of that file.

    Raises:
        FloodgateError: If the options conflict, if `out` holds the runs of another simulator or is
            in use, if the first runs all fail, or if their output can be read in several ways.

    >>> inputs = {name: {"dist": "uniform", "low": 0, "high": 1} for name in ("load", "width")}
    >>> runs = simulate(lambda x: {"stress": x[0] / (1 + x[1])}, inputs, rows=50, progress=False)
    >>> len(runs), runs.outputs
    (50, ('stress',))
    """
    if rows is None:
        raise FloodgateError("Say how many runs to make, such as rows=200.")
    options = {
        "name": simulator if isinstance(simulator, str) else None,
        "runs": rows,
        "command": command,
        "template": template,
        "folder": folder and str(folder),
        "results": results,
        "at": at,
        "outputs": outputs,
        "vectorised": vectorised,
        "design": design,
        "block_size": block_size,
        "replicates": replicates,
        "seed": seed,
        "timeout": timeout,
        "workers": workers,
        "scheduler": scheduler,
        "retry_failed": retry_failed,
        "same_simulator": same_simulator,
    }
    settings = SimulateSettings.chosen("simulate", options)
    require_other_than(out, [inputs])
    function = None if isinstance(simulator, str) else simulator
    objects = Objects(function, None if inputs is None else as_inputs(inputs), executor, isolate)
    if out is None:
        return _runs_in_memory(settings, objects, progress)
    return make_runs(settings, Path(out), overwrite, objects, progress)


def _runs_in_memory(settings: SimulateSettings, objects: Objects, progress: bool) -> Runs:
    """Simulate into a temporary folder, which stays only if it records failed runs."""
    path = Path(tempfile.mkdtemp(prefix="floodgate-"), "runs.h5")
    try:
        runs = make_runs(settings, path, objects=objects, progress=progress)
        return Runs(header_of(runs), len(runs), array_reader(*runs.read()))
    finally:
        path.unlink(missing_ok=True)
        if not WorkFolder(path).failed.exists():
            shutil.rmtree(path.parent, ignore_errors=True)
