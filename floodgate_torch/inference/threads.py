"""Spreading independent pieces of work over the cores.

On pieces that fit in cache, torch's own threads mostly wait for each other, and one busy core
stalls them all. Here each thread takes whole pieces instead.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from floodgate_torch.surrogates.devices import using_threads


@dataclass(frozen=True)
class Threads:
    """Some threads. The default is none, so that work is done where it is asked for."""

    pool: ThreadPoolExecutor | None = None
    size: int = 1

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Results in the order of the items, of which only a few are in hand at once."""
        if self.pool is None:
            yield from map(work, items)
            return
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(self.pool.submit(torch.no_grad()(work), item))
            if len(pending) > self.size + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def thread_pool(allowed: bool) -> Iterator[Threads]:
    """As many threads as torch would use, if the work is `allowed` to run in several at once."""
    # Once it has freed a block this large, glibc no longer hands smaller ones back to the system.
    bytes(2**24)
    size = torch.get_num_threads()
    if not allowed or size == 1:
        yield Threads()
        return
    with using_threads(1):
        pool = ThreadPoolExecutor(size, initializer=torch.set_num_threads, initargs=(1,))
        try:
            yield Threads(pool, size)
        finally:
            pool.shutdown(cancel_futures=True)
