"""Handing a job's runs to threads, an executor or a cluster, and taking each back as it ends."""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from threadpoolctl import threadpool_info, threadpool_limits

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import usable_cores
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.runs.store import chunk_rows
from floodgate_torch.simulators.isolation import close_idle_servers
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Batch, Interrupted, Names, RunFailed, Runner, timed
from floodgate_torch.simulators.processes import end_children, stop_job

#: The built-in simulators work on arrays, and are wasteful on fewer rows.
BUILT_IN_BATCH = 1024
#: A batch grows until it takes this long, which is about what a kill can lose in each worker.
_BATCH_SECONDS = {"built-in": 1.0, "vectorised": 1.0, "function": 0.02}
#: With fewer runs than this, a function's are handed out singly, however quick they are.
_MANY_RUNS = 5_000
#: A run that is ended from outside so often is taken to bring that on itself.
_MOST_TRIES = 6
#: So many batches go at once to an executor that hides its size, or grows with the waiting work.
_PENDING_ON_A_CLUSTER = 2048
#: After this long without a finished batch, we look whether there is any worker.
_LOOK_SECONDS = 2.0

#: The first row of a stretch of runs, and the row after its last.
Span = tuple[int, int]


@dataclass(frozen=True)
class Venue:
    """Where runs are made: so many at once here, on the user's executor, or on a Dask scheduler."""

    local_workers: int
    executor: Any = None
    scheduler: str | None = None

    @property
    def size(self) -> int | None:
        """The number of runs at once, or None on a cluster."""
        if self.executor is None and not self.scheduler:
            return self.local_workers
        size = getattr(self.executor, "_max_workers", None)
        return size if isinstance(size, int) else None

    @property
    def threads_per_run(self) -> int | None:
        """None if a run is alone. On a cluster, each slot stands for one core."""
        if self.size == 1:
            return None
        return max(1, usable_cores() // self.size) if self.size else 1

    @property
    def is_this_process(self) -> bool:
        """Whether this thread or the caller's threads make the runs."""
        if self.executor is None:
            return self.size == 1
        return isinstance(self.executor, ThreadPoolExecutor)

    @contextmanager
    def workers(self, job: SimulationJob) -> Iterator["Workers"]:
        client = getattr(self.executor, "_client", self.executor)
        with ExitStack() as stack:
            if self.scheduler or hasattr(client, "get_executor"):
                yield self._dask_workers(job, client, stack)
            else:
                most_pending = 2 * self.size if self.size else _PENDING_ON_A_CLUSTER
                yield Workers(self._executor(stack), job.runner, most_pending)

    def _executor(self, stack: ExitStack) -> Executor:
        if self.executor is None:
            if self.local_workers == 1:
                return _ThisThread()
            # These threads only watch the processes in which the runs are made.
            pool = ThreadPoolExecutor(self.local_workers, "floodgate run")
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            return pool
        if not isinstance(self.executor, Executor):
            raise FloodgateError(
                "executor must be a concurrent.futures executor or a Dask client, not "
                f"{self.executor!r}."
            )
        if self.is_this_process and (threads := self.threads_per_run):
            caps = {pool["prefix"]: min(pool["num_threads"], threads) for pool in threadpool_info()}
            stack.enter_context(threadpool_limits(caps))
        return self.executor

    def _dask_workers(self, job: SimulationJob, client: Any, stack: ExitStack) -> "Workers":
        try:
            from floodgate_torch.simulators.dask_workers import connect, held_by_workers
        except ImportError:
            raise FloodgateError(
                f"{format_option(scheduler=...)} needs Dask. Run: pip install distributed"
            ) from None
        if self.scheduler:
            client = stack.enter_context(connect(self.scheduler))
        runner = stack.enter_context(held_by_workers(job.runner, job.key, client))
        # Runs are not pure: Dask must not answer a second try from its memory.
        options = getattr(self.executor, "_kwargs", {}) | {"pure": False}
        executor = client.get_executor(**options)
        return Workers(executor, runner, _PENDING_ON_A_CLUSTER, lambda: not client.nthreads())


class _ThisThread(Executor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(work(*args, **kwargs))
        except Interrupted as interruption:
            future.set_exception(interruption)
        return future


@dataclass(frozen=True)
class Workers:
    """An executor, and the runner to hand it.

    Attributes:
        most_pending: How many batches it gets at once.
        are_absent: Says whether there is no worker just now.
    """

    executor: Executor
    runner: Runner
    most_pending: int
    are_absent: Callable[[], bool] = bool

    def run(
        self, job: SimulationJob, spans: Sequence[Span], outputs: Callable[[], Names]
    ) -> Generator[Batch, None, None]:
        """Yield the runs of those stretches as they end. No process of theirs is left afterwards.

        Args:
            outputs: Gives the outputs' names, once they are known. Until then, runs go out singly.
        """
        remaining = deque(spans)
        count = sum(stop - start for start, stop in spans)
        batches_grow = job.kind != "program" and (job.kind != "function" or count >= _MANY_RUNS)
        smallest = BUILT_IN_BATCH if job.kind == "built-in" else 1
        size = smallest
        pending: dict[Future[Batch], Span] = {}
        ended: SimpleQueue[Future[Batch]] = SimpleQueue()
        tries: Counter[int] = Counter()
        try:
            while remaining or pending:
                while remaining and len(pending) < self.most_pending and ended.empty():
                    start, stop = _take(remaining, size)
                    future = self._submit(start, job.rows(start, stop), outputs())
                    pending[future] = (start, stop)
                    future.add_done_callback(ended.put)
                future = self._next_ended(ended)
                start, stop = pending.pop(future)
                try:
                    batch = _result(future)
                except Interrupted as interruption:
                    tries[start] += 1
                    if tries[start] < _MOST_TRIES:
                        remaining.appendleft((start, stop))
                        size = smallest
                        continue
                    failure = RunFailed(f"{interruption}, in the last of {_MOST_TRIES} tries")
                    batch = Batch.failed(start, outputs(), failure)
                if batch.stop < stop:
                    remaining.appendleft((batch.stop, stop))
                yield batch
                if batches_grow and outputs():
                    size = max(smallest, _next_size(job, batch))
        finally:
            for future in pending:
                future.cancel()
            close_idle_servers()
            if remaining or pending:
                stop_job(job.key)
            else:
                end_children(job.key)

    def _submit(self, start: int, x: Array, expected: Names) -> Future[Batch]:
        try:
            return self.executor.submit(timed, self.runner, start, x, expected)
        except (RuntimeError, OSError) as error:
            raise _workers_lost(error) from error

    def _next_ended(self, ended: SimpleQueue[Future[Batch]]) -> Future[Batch]:
        while True:
            with suppress(Empty):
                return ended.get(timeout=_LOOK_SECONDS)
            with suppress(OSError):
                if self.are_absent():
                    log_diagnostics([Code.NO_WORKERS()])
                    return ended.get()


def _take(remaining: deque[Span], size: int) -> Span:
    """Remove up to `size` consecutive rows from the front."""
    start, stop = remaining.popleft()
    if start + size < stop:
        remaining.appendleft((start + size, stop))
    return start, min(stop, start + size)


def _next_size(job: SimulationJob, last: Batch) -> int:
    """Aim at the wanted time for a batch, but grow at most fourfold, and stay within a chunk."""
    rows, outputs = last.y.shape
    on_time = rows * _BATCH_SECONDS[job.kind] / max(last.seconds, 1e-6)
    return int(min(on_time, 4 * rows, chunk_rows(len(job.inputs) + outputs) // 2))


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
