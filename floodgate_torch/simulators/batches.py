"""Running a job a batch at a time, in this process or in workers."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from typing import Any

import numpy as np

from floodgate_torch.errors import FloodgateError
from floodgate_torch.platforms import usable_cores
from floodgate_torch.runs.store import chunk_rows
from floodgate_torch.simulators.job import Batch, SimulationJob

#: A batch grows until it takes this long, which is about what a kill can lose in each worker.
_BATCH_SECONDS = 1.0


def run_batches(job: SimulationJob, start: int, stop: int, workers: int) -> Any:
    """Batches in the order of the design, each sized by the time that the last ones took."""
    size = job.smallest_batch
    largest = max(size, chunk_rows(len(job.inputs) + len(job.outputs)) // 2)

    def spans() -> Iterator[tuple[int, int]]:
        at = start
        while at < stop:
            end = min(stop, at + size)
            yield at, end
            at = end

    done = (job.batch(*span) for span in spans()) if workers == 1 else None
    with closing(done or _in_workers(job, spans(), workers)) as batches:
        for batch in batches:
            rows, seconds = len(batch.x), max(batch.seconds, 1e-6)
            wanted = min(4 * rows, rows * _BATCH_SECONDS / seconds)
            size = int(np.clip(wanted, job.smallest_batch, largest))
            yield batch


_job: list[SimulationJob] = []


def _start_worker(job: SimulationJob) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""
    _job.append(job)
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _work(start: int, stop: int) -> Batch:
    return _job[0].batch(start, stop)


def _in_workers(job: SimulationJob, spans: Iterator[tuple[int, int]], workers: int) -> Any:
    # Workers read this as they start; otherwise each would use every core.
    threads = os.environ.get("OMP_NUM_THREADS")
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, usable_cores() // workers)))
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (job,))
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
