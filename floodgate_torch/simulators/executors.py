"""Where runs are made: in this thread, in threads that watch processes, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.spelling import spelled
from floodgate_torch.diagnostics.telling import logger

#: For an executor that does not show its size, or that grows with the work that waits.
_AHEAD_ON_A_CLUSTER = 2048
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Workers:
    """An executor, and how many batches to hand it at once."""

    executor: Executor
    ahead: int


class _ThisThread(Executor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(work(*args, **kwargs))
        return future


@contextmanager
def workers_for(count: int, executor: Any, scheduler: str | None) -> Iterator[Workers]:
    if scheduler is not None:
        with _dask_client(scheduler) as client:
            yield _borrowed(client)
    elif executor is not None:
        yield _borrowed(executor)
    elif count == 1:
        yield Workers(_ThisThread(), 1)
    else:
        pool = ThreadPoolExecutor(count, "floodgate run")
        try:
            yield Workers(pool, 2 * count)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _borrowed(executor: Any) -> Workers:
    if hasattr(executor, "get_executor"):
        # Runs are not pure: Dask must not answer a second try from its memory.
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise FloodgateError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    size = getattr(executor, "_max_workers", None)
    return Workers(executor, 2 * size if isinstance(size, int) else _AHEAD_ON_A_CLUSTER)


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise FloodgateError(
            f"{spelled(scheduler=...)} needs Dask. Run: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise FloodgateError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Give an address such as tcp://HOST:8786."
        ) from None
    with client:
        if not client.nthreads():
            logger.info("The cluster has no worker yet. The runs start when one joins.")
        yield client
