"""Calling a function in another process, which is replaced if it crashes or hangs.

The pools of pebble 5.2 and loky 3.7 do not serve here. Neither starts in a daemonic process, such
as a Dask worker. pebble never answers a call that exits with status 0, and loky waits for the forks
that a crashed call leaves behind.

The process imports the user's modules itself, and then takes over what the caller has set in them.
Sent by value, a module would lose what its import does, such as loading a compiled library, and all
workers would share one scratch folder.
"""

import os
import pickle
import random
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.simulators.functions import FunctionCall
from floodgate_torch.simulators.outcomes import RawOutputs
from floodgate_torch.simulators.processes import EXIT_SECONDS, Child, RunLimits
from floodgate_torch.simulators.reach import Namespace, Reach
from floodgate_torch.simulators.user_code import assigned_globals, is_library

_SERVER_COMMAND = [sys.executable, "-P", str(Path(__file__).with_name("function_server.py"))]
#: The servers that wait for a call, by the id of our process, as a fork must not use its parent's.
_idle_servers: dict[int, list[Child]] = defaultdict(list)


class IsolatedCall:
    """Stands in for a call, and raises `RunFailed` if that crashes or takes too long.

    It can be sent to any worker, and starts one server there for each thread that calls it.
    """

    def __init__(self, call: FunctionCall, limits: RunLimits) -> None:
        self._limits = limits
        prepare = partial(_CallerState(call.function).restore, call.function)
        try:
            payload = cloudpickle.dumps((call, prepare))
        except Exception as error:
            raise FloodgateError(
                f"The function cannot be sent to another process ({error}). Open its files and "
                "connections inside it, or pass isolate=False."
            ) from error
        self._loading_request = (os.getcwd(), _search_path(), payload)

    def __call__(self, start: int, x: Array) -> RawOutputs:
        server = self._idle_server() or self._new_server()
        worked, value = _ask(server, (start, x), self._limits.timeout)
        if server.timed_out:
            server.close()
        else:
            _idle_servers[os.getpid()].append(server)
        if not worked:
            raise value
        return value

    def _idle_server(self) -> Child | None:
        # Popping is atomic, so no two threads get the same server.
        with suppress(IndexError):
            while server := _idle_servers[os.getpid()].pop():
                if server.limits == self._limits and server.process.poll() is None:
                    return server
                server.close()
        return None

    def _new_server(self) -> Child:
        server = Child(_SERVER_COMMAND, self._limits, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        threading.Thread(target=_end_forks_after, args=(server,), daemon=True).start()
        # Loading does not count towards the timeout.
        worked, error = _ask(server, self._loading_request, None)
        if worked:
            return server
        server.close()
        if isinstance(error, FloodgateError):
            raise error
        raise FloodgateError(f"A worker cannot load the function: {error!r}")


def close_idle_servers() -> None:
    """Ask the servers to end before ending them, so that the function's files are closed well."""
    for server in _idle_servers.pop(os.getpid(), []):
        with server.ended_after(EXIT_SECONDS), suppress(OSError, ValueError):
            server.process.stdin.close()  # type: ignore[union-attr]
            server.process.wait()
        server.close()


def _search_path() -> tuple[list[str], list[str]]:
    """Split `sys.path` into the user's folders and the libraries'. A worker's go between them."""
    folders = list(map(os.path.abspath, sys.path))
    libraries = [folder for folder in folders if is_library(Path(folder))]
    return [folder for folder in folders if folder not in libraries], libraries


def _end_forks_after(server: Child) -> None:
    """A fork of a server that crashed holds its pipe open, and we would wait for an answer."""
    server.process.wait()
    server.end()


def _ask(server: Child, request: Any, timeout: float | None) -> tuple[bool, Any]:
    """Return whether the request worked, and its value or exception. Close a server that dies."""
    process: Any = server.process
    try:
        with server.ended_after(timeout):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        with server.ended_after(EXIT_SECONDS):
            failure = server.failure()
        server.close()
        raise failure from None
    except BaseException:
        server.close()
        raise


@dataclass(frozen=True)
class _Setting:
    """A value in a user's module, class or function. `pickled` is None if it cannot be pickled."""

    namespace: Namespace
    name: str
    pickled: bytes | None

    def restore(self) -> None:
        """Set the value, unless the import has made it already.

        Containers are changed in place, as others may hold that very object.
        """
        imported = vars(self.namespace).get(self.name, NotImplemented)
        if _pickled(imported) == self.pickled or _is_scratch(imported):
            return
        if self.pickled is None:
            raise Code.SETTING_LOST.refusal(name=f"{self.namespace.__name__}.{self.name}")
        value = pickle.loads(self.pickled)
        if type(imported) is type(value) is dict:
            imported.clear()
            imported.update(value)
        elif type(imported) is type(value) is list:
            imported[:] = value
        else:
            setattr(self.namespace, self.name, value)


class _CallerState:
    """What the caller has set for a function: in their modules, and in NumPy, torch and random."""

    def __init__(self, function: Any) -> None:
        self._settings = _settings_of(Reach(function))
        script = getattr(sys.modules["__main__"], "__file__", None)
        self._script = script and os.path.abspath(script)
        self._random_seed = random.getrandbits(64)
        self._numpy_seed = np.random.randint(2**31)  # noqa: NPY002
        self._numpy_errors = np.geterr()
        torch = sys.modules.get("torch")
        self._torch_dtype = str(torch.get_default_dtype()).removeprefix("torch.") if torch else None

    def restore(self, function: Any) -> None:
        random.seed(self._random_seed)
        np.random.seed(self._numpy_seed)  # noqa: NPY002
        np.seterr(**self._numpy_errors)
        if self._torch_dtype and self._torch_dtype != "float32":
            import torch

            torch.set_default_dtype(getattr(torch, self._torch_dtype))
        for setting in self._settings:
            setting.restore()
        self._stand_in_for_script(function)

    def _stand_in_for_script(self, function: Any) -> None:
        """Make a `__main__` like the caller's, as `multiprocessing` sends its functions by name."""
        main = ModuleType("__main__")
        # The server's module is kept, so that it is not collected while it runs.
        vars(main).update(__file__=self._script, _server=sys.modules["__main__"])
        for value in Reach(function).objects:
            if issubclass(type(value), FunctionType | type) and value.__module__ == "__main__":
                vars(main).setdefault(value.__qualname__, value)
        sys.modules["__main__"] = main


def _settings_of(reach: Reach) -> list[_Setting]:
    settings = [
        _Setting(namespace, name, _pickled(value))
        for namespace, name, value in reach.attributes()
        if isinstance(value, FunctionType) or not hasattr(type(value), "__get__")
    ]
    if unsent := {setting.name for setting in settings if setting.pickled is None}:
        # What the function sets up for itself goes whole, or else the worker sets it up again.
        self_made = assigned_globals(reach.functions)
        if unsent & self_made:
            return [setting for setting in settings if setting.name not in self_made]
    return settings


def _pickled(value: Any) -> bytes | None:
    with suppress(Exception):
        return cloudpickle.dumps(value)
    return None


def _is_scratch(value: Any) -> bool:
    """Say whether this is a place that each process makes for itself, and must not share."""
    pid = os.getpid()
    if not isinstance(value, str | Path):
        return isinstance(value, tempfile.TemporaryDirectory) or (
            type(value) is int and value == pid
        )
    is_temporary = os.path.dirname(value) == tempfile.gettempdir() and os.path.isdir(value)
    return is_temporary or (pid > 99 and str(pid) in str(value))
