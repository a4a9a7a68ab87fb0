"""Handing out a job's runs, and taking each back as soon as it ends."""

from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.runs.store import chunk_rows
from floodgate_torch.simulators.executors import Workers
from floodgate_torch.simulators.isolation import close_idle_servers
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Batch, Outcome, timed
from floodgate_torch.simulators.outputs import Interrupted, RunFailed
from floodgate_torch.simulators.processes import end_children, stop_job

#: The built-in simulators work on arrays, and are wasteful on fewer rows.
BUILT_IN_BATCH = 1024
#: A batch grows until it takes this long, which is about what a kill can lose in each worker.
_BATCH_SECONDS = {"built-in": 1.0, "vectorised": 1.0, "function": 0.02}
#: With fewer runs than this, a function's are handed out singly, however quick they are.
_MANY_RUNS = 5_000
#: A run that is ended from outside so often is taken to bring that on itself.
_MOST_TRIES = 6
_LOOK_SECONDS = 2.0


def run_batches(
    job: SimulationJob,
    spans: Sequence[tuple[int, int]],
    workers: Workers,
    outputs: Callable[[], tuple[str, ...]],
) -> Generator[Batch, None, None]:
    """The runs of those stretches, in the order in which they end.

    `outputs` gives their names, once they are known. Until then runs go out one by one. No
    process that they start is left afterwards.
    """
    left, count = deque(spans), sum(stop - start for start, stop in spans)
    single = job.kind == "program" or (job.kind == "function" and count < _MANY_RUNS)
    size = _smallest(job)
    pending: dict[Future[Batch], tuple[int, int]] = {}
    ended: SimpleQueue[Future[Batch]] = SimpleQueue()
    tries: Counter[int] = Counter()
    try:
        while left or pending:
            while left and len(pending) < workers.ahead and ended.empty():
                span = _take(left, size)
                future = _submit(job, span, workers, outputs())
                pending[future] = span
                future.add_done_callback(ended.put)
            start, stop = pending.pop(future := _next_ended(ended, workers))
            try:
                batch = _result(future)
            except Interrupted as interruption:
                tries[start] += 1
                if tries[start] < _MOST_TRIES:
                    left.appendleft((start, stop))
                    size = _smallest(job)
                    continue
                reason = f"{interruption}, in the last of {_MOST_TRIES} tries"
                batch = Batch(start, Outcome.failed(RunFailed(reason), outputs()), 0.0)
            if batch.stop < stop:
                left.appendleft((batch.stop, stop))
            yield batch
            if outputs() and not single:
                size = _next_size(job, batch)
    finally:
        for future in pending:
            future.cancel()
        close_idle_servers()
        if left or pending:
            stop_job(job.key)
        else:
            end_children(job.key)


def _smallest(job: SimulationJob) -> int:
    return BUILT_IN_BATCH if job.kind == "built-in" else 1


def _next_size(job: SimulationJob, last: Batch) -> int:
    rows, outputs = last.outcome.y.shape
    wanted = min(4 * rows, rows * _BATCH_SECONDS[job.kind] / max(last.seconds, 1e-6))
    largest = max(_smallest(job), chunk_rows(len(job.inputs) + outputs) // 2)
    return int(np.clip(wanted, _smallest(job), largest))


def _take(left: deque[tuple[int, int]], size: int) -> tuple[int, int]:
    start, stop = left.popleft()
    if start + size < stop:
        left.appendleft((start + size, stop))
    return start, min(stop, start + size)


def _submit(
    job: SimulationJob, span: tuple[int, int], workers: Workers, outputs: tuple[str, ...]
) -> Future[Batch]:
    try:
        return workers.executor.submit(timed, workers.runner, span[0], job.rows(*span), outputs)
    except (RuntimeError, OSError) as error:
        raise _workers_lost(error) from error


def _next_ended(ended: SimpleQueue[Future[Batch]], workers: Workers) -> Future[Batch]:
    while True:
        with suppress(Empty):
            return ended.get(timeout=_LOOK_SECONDS)
        with suppress(OSError):
            if workers.are_absent():
                log_diagnostics([Code.NO_WORKERS()])
                return ended.get()


def _result(future: Future[Batch]) -> Batch:
    try:
        return future.result()
    except (FloodgateError, Interrupted):
        raise
    except Exception as error:
        # Dask gives up on a task once several workers have died with it.
        if type(error).__name__ == "KilledWorker":
            raise Interrupted("lost several workers") from None
        raise _workers_lost(error) from error


def _workers_lost(error: BaseException) -> FloodgateError:
    return FloodgateError(
        f"The workers cannot go on ({type(error).__name__}: {error}). The finished runs are kept, "
        "and the same command continues from them."
    )
