"""Child processes that end, with all that they started, when their run does.

loky is no stand-in: one crash breaks its whole pool, a call has no timeout, and nothing ends the
programs of a parent that was killed.
"""

import os
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from floodgate_torch.simulators import reaper
from floodgate_torch.simulators.outputs import Interrupted, RunFailed
from floodgate_torch.simulators.reaper import MARK, end_processes

_POSIX = os.name == "posix"
#: SIGHUP, SIGINT and SIGTERM, as a process dies of them and as a shell reports them.
_ENDED_FROM_OUTSIDE = (-1, -2, -15, 129, 130, 143)


class Child:
    """A process in a session of its own, which belongs to the job with the key `job`."""

    def __init__(
        self, words: Sequence[str], job: str, env: Mapping[str, str], **options: Any
    ) -> None:
        self.job, self.timed_out = job, False
        self._mark = f"{job}/{_family.key}/{uuid.uuid4().hex}"
        with _family.lock:
            if job in _family.stopped_jobs:
                raise Interrupted("was stopped")
            _family.jobs.add(job)
            _family.start_reaper()
            self.process = subprocess.Popen(
                words, start_new_session=_POSIX, env={**env, MARK: self._mark}, **options
            )
            _family.children.add(self)
            _family.tell_reaper(f"+{self.process.pid}")

    @contextmanager
    def within(self, timeout: float | None) -> Iterator[None]:
        """End the process if the block lasts longer."""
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
        self.end()

    def end(self) -> None:
        """It, and all that it started."""
        end_processes(self._mark, [self.process.pid])

    def close(self) -> None:
        """End whatever is left of it. After a clean exit, the search waits for `end_children`."""
        if self.process.returncode != 0 or self._group_is_left():
            self.end()
        self.process.wait()
        with _family.lock:
            _family.children.discard(self)
            _family.tell_reaper(f"-{self.process.pid}")

    def _group_is_left(self) -> bool:
        with suppress(OSError, AttributeError):
            os.killpg(self.process.pid, 0)
            return True
        return False

    def ending(self, timeout: float | None, last_words: str = "") -> RunFailed | Interrupted:
        """How the process ended, for a run that gave no answer."""
        status, said = self.process.wait(), f', after "{last_words}"' if last_words else ""
        if self.timed_out:
            return RunFailed(f"took longer than the timeout of {timeout:g} s{said}")
        kind = Interrupted if status in _ENDED_FROM_OUTSIDE else RunFailed
        if status >= 0:
            return kind(f"exited with status {status}{said}")
        name = signal.Signals(-status).name if -status in set(signal.Signals) else str(-status)
        return kind(f"was ended by the signal {name}{said}")


class _Family:
    """This process's children, and the reaper that ends them if it is killed."""

    def __init__(self) -> None:
        self.key, self.lock = uuid.uuid4().hex, threading.Lock()
        self.children: set[Child] = set()
        self.jobs: set[str] = set()
        self.stopped_jobs: set[str] = set()
        self.pipe: int | None = None

    def start_reaper(self) -> None:
        if _POSIX and self.pipe is None:
            source, self.pipe = os.pipe()
            self.reaper = subprocess.Popen(
                [sys.executable, "-P", reaper.__file__, self.key],
                stdin=source,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            os.close(source)

    def tell_reaper(self, line: str) -> None:
        if self.pipe is not None:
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


def end_children(job: str) -> None:
    """End all that this process has started for a job."""
    if job in _family.jobs:
        end_processes(f"{job}/{_family.key}", _leaders(job))


def stop_job(job: str) -> None:
    """End all that a job has started on this machine, and let this process start no more."""
    with _family.lock:
        _family.stopped_jobs.add(job)
    end_processes(job, _leaders(job))


def _leaders(job: str) -> list[int]:
    with _family.lock:
        return [child.process.pid for child in _family.children if child.job == job]
