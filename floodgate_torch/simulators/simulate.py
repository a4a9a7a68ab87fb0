"""Running a simulator over a design, into a runs file that survives being killed."""

import logging
from contextlib import closing
from pathlib import Path

import numpy as np

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, require_new
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.joint import law_difference
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs import layout
from floodgate_torch.runs.layout import Header
from floodgate_torch.runs.store import chunks
from floodgate_torch.simulators.batches import run_batches
from floodgate_torch.simulators.job import SimulationJob

logger = logging.getLogger("floodgate_torch")


def simulate(
    job: SimulationJob,
    runs: int,
    out: PathLike,
    *,
    workers: int = 1,
    overwrite: bool = False,
    same_simulator: bool = False,
    progress: bool = False,
) -> Runs:
    """Make `out` hold at least `runs` runs, continuing from those that it has."""
    path, header = Path(out), job.header(runs)
    if overwrite or not path.exists():
        require_new(path, overwrite)
        layout.create(path, header, runs)
    elif (done := len(_continued(path, header, runs, same_simulator))) >= runs:
        logger.info("%s holds these %s runs already.", path, f"{done:,}")
        return Runs.open(path)
    failed, reason = 0, ""
    with (
        layout.appending(path) as file,
        progress_bar("Simulating", runs, "runs", progress, file.rows) as bar,
        closing(run_batches(job, file.rows, runs, workers)) as batches,
    ):
        for x, y, why, _ in batches:
            file.append(x, y)
            failed, reason = failed + int((~np.isfinite(y)).any(axis=1).sum()), reason or why
            bar.update(len(x))
    if failed:
        first = f" The first raised {reason}" if reason else ""
        logger.warning(f"{failed:,} runs failed and are recorded as such.{first}")
    return Runs.open(path)


def _continued(path: Path, header: Header, runs: int, same_simulator: bool) -> Runs:
    """The file, if it is the start of this very job, with room for the rest."""
    try:
        found = Runs.open(path)
    except FloodgateError:
        require_new(path, overwrite=False)
        raise
    keys = ("simulator", "design", "design_block_size", "seed")
    changed = [key for key in keys if found.provenance.get(key) != header.provenance[key]]
    if found.outputs != header.outputs:
        changed.append("outputs")
    if law_difference(found.inputs, header.inputs) or found.inputs.names != header.inputs.names:
        changed.append("inputs")
    if changed:
        raise FloodgateError(
            f"{path} holds other runs (they differ in: {', '.join(changed).replace('_', ' ')}). "
            "Choose another --out, or pass --overwrite to replace them."
        )
    room = layout.read_header(path)[2]
    newly_vouched = _code_is_new(found, header, runs, same_simulator)
    if room < runs or newly_vouched:
        with layout.appending(path):
            pass  # Refuses a file that another process is still filling.
        layout.create(path, header, max(room, runs), ((x, y) for _, x, y in chunks(found)))
    return found


def _code_is_new(found: Runs, header: Header, runs: int, same_simulator: bool) -> bool:
    """Whether the file must now record other code. An edit that nobody vouches for is refused."""
    then, now = (each.get("simulator_code") for each in (found.provenance, header.provenance))
    if then == now or (then is None and len(found) >= runs):
        return False
    name = header.provenance["simulator"]
    if then is None:
        logger.info(f"{found.path} has no record of the code of {name}; it is taken as unchanged.")
    elif len(found) and not same_simulator:
        raise FloodgateError(
            f"The code of {name} was edited after it made the {len(found):,} runs in {found.path}, "
            "and one file must not mix two simulators. If the edit does not change its results, "
            "pass --same-simulator. Choose another --out otherwise, or pass --overwrite to replace "
            "the runs."
        )
    return True
