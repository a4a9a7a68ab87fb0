"""A Dask cluster, whose workers each get the simulator once, whenever they join."""

import asyncio
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import cloudpickle
from distributed import Client, WorkerPlugin, get_worker

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.isolation import close_idle_servers
from floodgate_torch.simulators.outcomes import Batch, Interrupted, Names, Runner
from floodgate_torch.simulators.processes import end_children

_CONNECT_SECONDS = 10


def connect(address: str) -> Any:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise FloodgateError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Give an address such as tcp://HOST:8786."
        ) from None


@contextmanager
def held_by_workers(runner: Runner, job_key: str, client: Any) -> Iterator[Runner]:
    """Give each worker the job's runner as a plugin, and yield a runner that only names it.

    Scattered data would not do, as it dies with the last worker that holds it.
    """
    name = f"floodgate-{job_key}"
    try:
        client.register_plugin(_HeldJob(runner, job_key), name=name)
    except Exception as error:
        raise FloodgateError(
            f"The cluster cannot take the simulator ({error!r}). Its scheduler and its workers "
            "need this version of floodgate-torch."
        ) from error
    try:
        yield partial(_run_held, name)
    finally:
        with suppress(Exception):
            client.unregister_worker_plugin(name)


class _HeldJob(WorkerPlugin):
    """The runner stays pickled until a run needs it, so that the scheduler never loads it."""

    def __init__(self, runner: Runner, job_key: str) -> None:
        self.job_key = job_key
        self.payload = cloudpickle.dumps(runner)

    @cached_property
    def runner(self) -> Runner:
        return pickle.loads(self.payload)

    async def teardown(self, worker: Any) -> None:
        """End the job's processes. Dask calls this at the job's end, and at the worker's."""
        await asyncio.to_thread(close_idle_servers)
        await asyncio.to_thread(end_children, self.job_key)


def _run_held(name: str, start: int, x: Array, expected: Names) -> Batch:
    held: Any = get_worker().plugins.get(name)
    if held is None:
        raise Interrupted("came to a worker that was closing")
    return held.runner(start, x, expected)
