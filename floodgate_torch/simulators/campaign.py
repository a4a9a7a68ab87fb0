"""Running a simulator over a design, into a runs file that survives being killed."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, require_new
from floodgate_torch.importing.runs import Runs
from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, design_rows, law_difference
from floodgate_torch.progress import progress_bar
from floodgate_torch.runs import layout
from floodgate_torch.runs.layout import Header
from floodgate_torch.runs.store import chunk_rows, chunks
from floodgate_torch.seeds import Array
from floodgate_torch.version import __version__

logger = logging.getLogger("floodgate_torch")
#: A batch grows until it takes this long, which is about what a kill can lose in each worker.
_BATCH_SECONDS = 1.0
Batch = tuple[Array, Array, str, float]


@dataclass(frozen=True)
class Campaign:
    """What to run, and where.

    Attributes:
        description: Names the simulator and its options.
        run: From (rows, inputs) to (rows, outputs), and a reason if some runs failed.
        smallest_batch: Rows below which a call is wasteful.
    """

    description: str
    inputs: Inputs
    outputs: tuple[str, ...]
    design: Design
    run: Callable[[Array], tuple[Array, str]]
    smallest_batch: int = 1

    def batch(self, start: int, stop: int) -> Batch:
        x, began = design_rows(self.inputs, self.design, start, stop), time.perf_counter()
        return x, *self.run(x), time.perf_counter() - began

    def header(self, runs: int) -> Header:
        plan = self.design
        provenance = {
            "simulator": self.description,
            "design": plan.kind,
            "design_block_size": plan.block_size,
            "seed": plan.seed,
            "floodgate_torch": __version__,
        }
        size = plan.block_size if runs > plan.block_size else 1
        return Header(self.inputs, self.outputs, size, provenance=provenance)


def simulate(
    campaign: Campaign,
    runs: int,
    out: PathLike,
    *,
    workers: int = 1,
    overwrite: bool = False,
    progress: bool = False,
) -> Runs:
    """Make `out` hold at least `runs` runs, continuing from those that it has."""
    path, header = Path(out), campaign.header(runs)
    if overwrite or not path.exists():
        require_new(path, overwrite)
        layout.create(path, header, runs)
    elif (done := len(_continued(path, header, runs))) >= runs:
        logger.info("%s holds these %s runs already.", path, f"{done:,}")
        return Runs.open(path)
    failed, reason = 0, ""
    with (
        layout.appending(path) as file,
        progress_bar("Simulating", runs, "runs", progress, file.rows) as bar,
        closing(_batches(campaign, file.rows, runs, workers)) as batches,
    ):
        for x, y, why, _ in batches:
            file.append(x, y)
            failed, reason = failed + int((~np.isfinite(y)).any(axis=1).sum()), reason or why
            bar.update(len(x))
    if failed:
        first = f" The first raised {reason}" * bool(reason)
        logger.warning(f"{failed:,} runs failed and are recorded as such.{first}")
    return Runs.open(path)


def _continued(path: Path, header: Header, runs: int) -> Runs:
    """The file, if it is the start of this very campaign, with room for the rest."""
    try:
        found = Runs.open(path)
    except FloodgateError:
        require_new(path, overwrite=False)
        raise
    keys = ("simulator", "design", "design_block_size", "seed")
    changed = [key for key in keys if found.provenance.get(key) != header.provenance[key]]
    changed += ["outputs"] * (found.outputs != header.outputs)
    other_law = (
        law_difference(found.inputs, header.inputs) or found.inputs.names != header.inputs.names
    )
    changed += ["inputs"] * bool(other_law)
    if changed:
        raise FloodgateError(
            f"{path} holds other runs (they differ in: {', '.join(changed).replace('_', ' ')}). "
            "Choose another --out, or pass --overwrite to replace them."
        )
    if layout.read_header(path)[2] < runs:
        with layout.appending(path):
            pass  # Refuses a file that another process is still filling.
        layout.create(path, header, runs, ((x, y) for _, x, y in chunks(found)))
    return found


def _batches(campaign: Campaign, start: int, stop: int, workers: int) -> Any:
    """Batches in the order of the design, each sized by the time that the last ones took."""
    size = campaign.smallest_batch
    largest = max(size, chunk_rows(len(campaign.inputs) + len(campaign.outputs)) // 2)

    def spans() -> Iterator[tuple[int, int]]:
        at = start
        while at < stop:
            end = min(stop, at + size)
            yield at, end
            at = end

    done = (campaign.batch(*span) for span in spans()) if workers == 1 else None
    with closing(done or _in_workers(campaign, spans(), workers)) as batches:
        for batch in batches:
            rows, seconds = len(batch[0]), max(batch[3], 1e-6)
            wanted = min(4 * rows, rows * _BATCH_SECONDS / seconds)
            size = int(np.clip(wanted, campaign.smallest_batch, largest))
            yield batch


_campaign: list[Campaign] = []


def _start_worker(campaign: Campaign) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    _campaign.append(campaign)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _work(start: int, stop: int) -> Batch:
    return _campaign[0].batch(start, stop)


def _in_workers(campaign: Campaign, spans: Iterator[tuple[int, int]], workers: int) -> Any:
    # Workers read this as they start; otherwise each would use every core.
    threads = os.environ.get("OMP_NUM_THREADS")
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, (os.cpu_count() or 1) // workers)))
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (campaign,))
    pending: deque[Future[Batch]] = deque()
    try:
        for span in spans:
            pending.append(pool.submit(_work, *span))
            if len(pending) >= 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool:
        raise FloodgateError(
            "A worker died: the simulator crashed or ran out of memory. The finished runs are "
            "kept, and the same command continues from them."
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown(cancel_futures=True)
        if threads is None:
            del os.environ["OMP_NUM_THREADS"]
