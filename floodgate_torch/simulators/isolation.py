"""Calling a function in a process of its own, which is replaced if it crashes or hangs."""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.simulators.caller_state import CallerState
from floodgate_torch.simulators.functions import Call
from floodgate_torch.simulators.processes import Child
from floodgate_torch.simulators.sharing_cores import environment
from floodgate_torch.simulators.source_code import is_library

_SERVER = [sys.executable, "-P", str(Path(__file__).with_name("function_server.py"))]
#: Time for a process that has closed its pipe to end by itself, and so to show its own status.
_EXIT_SECONDS = 5.0
#: Process id -> its servers that wait for a call. A fork must not use those of its parent.
_idle: dict[int, list[Child]] = {}
_lock = threading.Lock()


def _search_path() -> tuple[list[str], list[str]]:
    """The user's folders, and then the libraries', which a worker's own must come before."""
    folders = [os.path.abspath(each) for each in sys.path]
    libraries = [each for each in folders if is_library(Path(each))]
    return [each for each in folders if each not in libraries], libraries


@dataclass(frozen=True)
class Isolated:
    """Call it as the function. It raises `RunFailed` if that crashes or takes too long.

    It can be sent to any worker, and starts one server there for each thread that calls it.

    Attributes:
        payload: The function and what prepares a process for it, pickled.
        job: The key of the job.
        threads: That each call may use.
    """

    payload: bytes = field(repr=False)
    job: str
    timeout: float | None
    threads: int | None
    folder: str = field(default_factory=os.getcwd)
    path: tuple[list[str], list[str]] = field(default_factory=_search_path)

    @classmethod
    def of(cls, call: Call, job: str, timeout: float | None, threads: int | None) -> "Isolated":
        prepare = partial(CallerState.of(call.function).restore, call.function)
        try:
            return cls(cloudpickle.dumps((call, prepare)), job, timeout, threads)
        except Exception as error:
            raise FloodgateError(
                f"The function cannot be sent to another process ({error}). Open its files and "
                "connections inside it, or pass isolate=False."
            ) from error

    def __call__(self, *arguments: Any) -> Any:
        server = self._idle_server() or self._new_server()
        worked, value = _ask(server, arguments, self.timeout)
        if server.timed_out:
            _close(server)
        else:
            with _lock:
                _idle.setdefault(os.getpid(), []).append(server)
        if not worked:
            raise value
        return value

    def _idle_server(self) -> Child | None:
        with _lock:
            waiting = _idle.get(os.getpid(), [])
            server = waiting.pop() if waiting else None
        if server and (server.job != self.job or server.process.poll() is not None):
            _close(server)
            return self._idle_server()
        return server

    def _new_server(self) -> Child:
        """Loading does not count towards the timeout."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        server = Child(_SERVER, self.job, environment(self.threads), **pipes)
        threading.Thread(target=_end_helpers_after, args=(server,), daemon=True).start()
        worked, error = _ask(server, (self.folder, self.path, self.payload), None)
        if not worked:
            _close(server)
            if isinstance(error, FloodgateError):
                raise error
            raise FloodgateError(f"A worker cannot load the function: {error!r}")
        return server


def _end_helpers_after(server: Child) -> None:
    """A fork of a server that crashed holds its pipe open, and we would wait for an answer."""
    server.process.wait()
    server.end()


def _ask(server: Child, request: Any, timeout: float | None) -> tuple[bool, Any]:
    process: Any = server.process
    try:
        with server.within(timeout):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            worked, value = pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        with server.within(_EXIT_SECONDS):
            ending = server.ending(timeout or _EXIT_SECONDS)
        _close(server)
        raise ending from None
    except BaseException:
        _close(server)
        raise
    return worked, value


def _close(server: Child) -> None:
    server.close()
    for pipe in filter(None, (server.process.stdin, server.process.stdout)):
        with suppress(OSError):
            pipe.close()


def close_idle_servers() -> None:
    """They are asked to end first, so that the function's own files are closed in good order."""
    with _lock:
        servers = _idle.pop(os.getpid(), [])
    for server in servers:
        with server.within(_EXIT_SECONDS), suppress(OSError, ValueError):
            server.process.stdin.close()  # type: ignore[union-attr]
            server.process.wait()
        _close(server)
