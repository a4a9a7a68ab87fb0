"""Child processes that end, with all that they started, when their run does."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from floodgate_torch.simulators.outputs import RunFailed

_POSIX = os.name == "posix"
#: A scheduler signals all of a job at once. Our own turn must come before we call it a failure.
_SHUTDOWN_SIGNALS, _SHUTDOWN_SECONDS = ("SIGTERM", "SIGHUP", "SIGINT"), 2.0


class Child:
    """A process in a session of its own, which belongs to the job with the key `job`."""

    def __init__(self, words: Sequence[str], job: str, **options: Any) -> None:
        self.job, self.timed_out = job, False
        with _family.lock:
            if job in _family.stopped_jobs:
                raise RunFailed("was stopped")
            self.process = subprocess.Popen(words, start_new_session=_POSIX, **options)
            _family.children.add(self)
            _family.tell_reaper(f"+{self.process.pid}")

    @contextmanager
    def within(self, timeout: float | None) -> Iterator[None]:
        """Kill the process if the block lasts longer."""
        if timeout is None:
            yield
            return
        timer = threading.Timer(timeout, self._expire)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def _expire(self) -> None:
        self.timed_out = True
        self.kill()

    def kill(self) -> None:
        """Launchers such as mpirun leave the group, and are found by descent or by session."""
        found = []
        if self.process.returncode is None:
            with suppress(psutil.Error):
                found = [each.pid for each in psutil.Process(self.process.pid).children(True)]
        self._kill_group()
        for pid in {*found, *self._session()}:
            with suppress(psutil.Error):
                psutil.Process(pid).kill()

    def _kill_group(self) -> None:
        with suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL) if _POSIX else self.process.kill()

    def _session(self) -> Iterator[int]:
        for pid in psutil.pids() if _POSIX else ():
            with suppress(OSError):
                if os.getsid(pid) == self.process.pid:
                    yield pid

    def close(self) -> None:
        """End whatever is left of it."""
        self._kill_group() if self.process.returncode == 0 else self.kill()
        self.process.wait()
        with _family.lock:
            _family.children.discard(self)
            _family.tell_reaper(f"-{self.process.pid}")

    def ending(self, timeout: float | None) -> str:
        """How the process ended, as the reason of a failed run."""
        status = self.process.wait()
        if self.timed_out:
            return f"took longer than the timeout of {timeout:g} s"
        if status >= 0:
            return f"exited with status {status}"
        name = signal.Signals(-status).name if -status in set(signal.Signals) else str(-status)
        if name in _SHUTDOWN_SIGNALS:
            time.sleep(_SHUTDOWN_SECONDS)
        return f"was ended by the signal {name}"


class _Family:
    """This process's children, and the reaper that ends them if it is killed."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.children: set[Child] = set()
        self.stopped_jobs: set[str] = set()
        self.pipe: int | None = None

    def tell_reaper(self, line: str) -> None:
        if not _POSIX:
            return
        if self.pipe is None:
            source, self.pipe = os.pipe()
            script = [sys.executable, "-I", "-S", str(Path(__file__).with_name("reaper.py"))]
            self.reaper = subprocess.Popen(
                script,
                stdin=source,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd=os.sep,
                start_new_session=True,
            )
            os.close(source)
        with suppress(OSError):
            os.write(self.pipe, f"{line}\n".encode())


_family = _Family()


def _start_new_family() -> None:
    """A fork must not hold its parent's pipe open, or the reaper would never see it close."""
    global _family
    if _family.pipe is not None:
        os.close(_family.pipe)
    _family = _Family()


if _POSIX:
    os.register_at_fork(after_in_child=_start_new_family)


def stop_children(job: str) -> None:
    """Kill what this process runs for a job, and let it start no more."""
    with _family.lock:
        _family.stopped_jobs.add(job)
        running = [child for child in _family.children if child.job == job]
    for child in running:
        child.kill()
