"""Where runs are made: in this thread, in threads that watch processes, or on an executor."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_info, threadpool_limits

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import usable_cores
from floodgate_torch.simulators.job import SimulationJob
from floodgate_torch.simulators.outcomes import Runner
from floodgate_torch.simulators.outputs import Interrupted

#: For an executor that does not show its size, or that grows with the work that waits.
_AHEAD_ON_A_CLUSTER = 2048


@dataclass(frozen=True)
class Workers:
    """An executor, and what to hand it.

    Attributes:
        ahead: How many batches it gets at once.
        are_absent: Whether there is no worker just now.
    """

    executor: Executor
    runner: Runner
    ahead: int
    are_absent: Callable[[], bool] = bool


@dataclass(frozen=True)
class Place:
    """So many runs at once here; or the user's executor; or the address of a Dask scheduler."""

    count: int
    executor: Any = None
    scheduler: str | None = None

    @property
    def is_this_process(self) -> bool:
        return not self.scheduler and isinstance(self.executor, ThreadPoolExecutor | None)

    @property
    def size(self) -> int | None:
        """None on a cluster."""
        if self.executor is None and not self.scheduler:
            return self.count
        return (
            size if isinstance(size := getattr(self.executor, "_max_workers", None), int) else None
        )

    @property
    def threads(self) -> int | None:
        """For each run; None if it is alone. On a cluster, each slot stands for one core."""
        return None if self.size == 1 else max(1, usable_cores() // (self.size or usable_cores()))

    @contextmanager
    def workers(self, job: SimulationJob) -> Iterator[Workers]:
        client = getattr(self.executor, "_client", self.executor)
        with ExitStack() as stack:
            if self.scheduler or hasattr(client, "get_executor"):
                yield self._on_dask(job, client, stack)
                return
            executor = self._own(stack) if self.executor is None else self.executor
            if not isinstance(executor, Executor):
                raise FloodgateError(
                    "executor must be a concurrent.futures executor or a Dask client, not "
                    f"{executor!r}."
                )
            if isinstance(self.executor, ThreadPoolExecutor) and self.threads:
                now = {pool["prefix"]: pool["num_threads"] for pool in threadpool_info()}
                stack.enter_context(
                    threadpool_limits({name: min(n, self.threads) for name, n in now.items()})
                )
            ahead = 2 * self.size if self.size else _AHEAD_ON_A_CLUSTER
            yield Workers(executor, job.runner, ahead)

    def _own(self, stack: ExitStack) -> Executor:
        if self.count == 1:
            return _ThisThread()
        pool = ThreadPoolExecutor(self.count, "floodgate run")
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        return pool

    def _on_dask(self, job: SimulationJob, client: Any, stack: ExitStack) -> Workers:
        try:
            from floodgate_torch.simulators.dask_workers import connected, held_by_workers
        except ImportError:
            raise FloodgateError(
                f"{format_option(scheduler=...)} needs Dask. Run: pip install distributed"
            ) from None
        client = stack.enter_context(connected(self.scheduler)) if self.scheduler else client
        runner = stack.enter_context(held_by_workers(job, client))
        # Runs are not pure: Dask must not answer a second try from its memory.
        options = getattr(self.executor, "_kwargs", {}) | {"pure": False}
        executor = client.get_executor(**options)
        return Workers(executor, runner, _AHEAD_ON_A_CLUSTER, lambda: not client.nthreads())


class _ThisThread(Executor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(work(*args, **kwargs))
        except Interrupted as interruption:
            future.set_exception(interruption)
        return future
