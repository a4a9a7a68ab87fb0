"""`fg.simulate`."""

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.settings import Options
from floodgate_torch.files.reading import PathLike
from floodgate_torch.importing.import_files import require_other_than
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import as_inputs
from floodgate_torch.options.runs import SimulateSettings
from floodgate_torch.options.signatures import with_keywords
from floodgate_torch.runs.file import folder_for
from floodgate_torch.runs.store import array_reader, header_of
from floodgate_torch.simulators.from_settings import make_runs
from floodgate_torch.simulators.job_maker import Objects
from floodgate_torch.simulators.work_folder import WorkFolder


@with_keywords(options=SimulateSettings.declared(but=["name", "runs", "inputs", "options"]))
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
    options: Options,
) -> Runs:
    """Run a simulator at random inputs. A run that fails has NaN, and the others go on.

    Args:
        simulator: A function of one run's inputs, which returns a number, a sequence or a mapping
            from output names. Or `module:function`, a built-in simulator, or the name of one.
        inputs: Their distributions, in any form. A built-in simulator has its own.
        rows: How many runs.
        out: A runs file, which gets each run as it ends, and which the same call continues.
            Without it the runs are in memory, and an interruption loses them.
        executor: Any `concurrent.futures` executor, or a Dask client. It is left open.
        isolate: Call the function in processes of its own, so that a crash costs one run. By
            default it is, but for a function object with no timeout that is run by this thread or
            by a `ThreadPoolExecutor`.
        overwrite: Start `out` afresh.
        progress: Show a progress bar.
    """
    if rows is None:
        raise FloodgateError("Say how many runs to make, such as rows=200.")
    name, function = (simulator, None) if isinstance(simulator, str) else (None, simulator)
    settings = SimulateSettings.chosen("simulate", options, {"name": name, "runs": rows})
    require_other_than(out, [inputs])
    objects = Objects(function, None if inputs is None else as_inputs(inputs), executor, isolate)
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
