"""Child processes that end, with all that they started, when their run does."""

import os
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from floodgate_torch.simulators import reaper
from floodgate_torch.simulators.outcomes import Interrupted, RunFailed
from floodgate_torch.simulators.reaper import MARK_VARIABLE, end_processes

#: The time for a process that should be ending to do so, and so to show its status.
EXIT_SECONDS = 5.0
_POSIX = os.name == "posix"
#: The statuses of SIGHUP, SIGINT and SIGTERM, as a process dies of them and as a shell reports it.
_ENDED_FROM_OUTSIDE = (-1, -2, -15, 129, 130, 143)
#: OpenBLAS and MKL follow the first of these.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMEXPR_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
#: Each mpirun would bind its ranks from core 0 up, as it knows nothing of the others.
_NO_MPI_BINDING = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
    "MV2_ENABLE_AFFINITY": "0",
}


@dataclass(frozen=True)
class RunLimits:
    """What each process of a job may use.

    Attributes:
        job_key: Marks the processes that the job starts.
        timeout: The seconds that a run may take.
        threads: A run's share of the cores, or None if it has the machine to itself.
    """

    job_key: str
    timeout: float | None
    threads: int | None

    def environment(self) -> dict[str, str]:
        """Keep runs that share a machine off each other's cores. The user's variables win."""
        if self.threads is None:
            return dict(os.environ)
        threads = os.environ.get("OMP_NUM_THREADS", str(self.threads)).partition(",")[0]
        return {**dict.fromkeys(_THREAD_VARIABLES, threads), **_NO_MPI_BINDING, **os.environ}


class Child:
    """A process in a new session, marked so that all its descendants can be ended.

    Args:
        folder: Where it starts, if not here.
        streams: Its `stdin`, `stdout` and `stderr`, as `subprocess.Popen` takes them.
    """

    def __init__(
        self, words: Sequence[str], limits: RunLimits, folder: Path | None = None, **streams: Any
    ) -> None:
        self.limits = limits
        self.timed_out = False
        self._mark = f"{limits.job_key}/{_family.key}/{uuid.uuid4().hex}"
        variables = limits.environment() | {MARK_VARIABLE: self._mark}
        if folder:
            variables["PWD"] = str(folder)
        with _family.lock:
            if limits.job_key in _family.stopped_jobs:
                raise Interrupted("was stopped")
            _family.started_jobs.add(limits.job_key)
            _family.start_reaper()
            self.process = subprocess.Popen(
                words, start_new_session=_POSIX, cwd=folder, env=variables, **streams
            )
            _family.children.add(self)
            _family.tell_reaper(f"+{self.process.pid}")

    @contextmanager
    def ended_after(self, seconds: float | None) -> Iterator[None]:
        """End the process if the block lasts longer than that."""
        if seconds is None:
            yield
            return
        timer = threading.Timer(seconds, self._time_out)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def _time_out(self) -> None:
        self.timed_out = True
        self.end()

    def end(self) -> None:
        """End the process, and all that it started."""
        end_processes(self._mark, [self.process.pid])

    def close(self) -> None:
        """End whatever is left of the process, and forget it.

        The search for daemons is slow, so after a clean exit it waits for `end_children`.
        """
        if self.process.returncode != 0 or self._group_has_members():
            self.end()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):
                pipe.close()
        with _family.lock:
            _family.children.discard(self)
            _family.tell_reaper(f"-{self.process.pid}")

    def _group_has_members(self) -> bool:
        with suppress(OSError, AttributeError):
            os.killpg(self.process.pid, 0)
            return True
        return False

    def failure(self, last_words: str = "") -> RunFailed | Interrupted:
        """Wait for the process, and describe its end, for a run that gave no answer."""
        status = self.process.wait()
        after = f', after "{last_words}"' if last_words else ""
        if self.timed_out:
            seconds = self.limits.timeout or EXIT_SECONDS
            return RunFailed(f"took longer than the timeout of {seconds:g} s{after}")
        kind = Interrupted if status in _ENDED_FROM_OUTSIDE else RunFailed
        if status >= 0:
            return kind(f"exited with status {status}{after}")
        names = {known.value: known.name for known in signal.Signals}
        return kind(f"was ended by the signal {names.get(-status, -status)}{after}")


class _Family:
    """This process's children, and the reaper that ends them if this process is killed."""

    def __init__(self) -> None:
        self.key = uuid.uuid4().hex
        self.lock = threading.Lock()
        self.children: set[Child] = set()
        self.started_jobs: set[str] = set()
        self.stopped_jobs: set[str] = set()
        self.reaper_pipe: int | None = None

    def start_reaper(self) -> None:
        if _POSIX and self.reaper_pipe is None:
            reading_end, self.reaper_pipe = os.pipe()
            self._reaper = subprocess.Popen(
                [sys.executable, "-P", reaper.__file__, self.key],
                stdin=reading_end,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            os.close(reading_end)

    def tell_reaper(self, line: str) -> None:
        if self.reaper_pipe is not None:
            with suppress(OSError):
                os.write(self.reaper_pipe, f"{line}\n".encode())

    def pids_of(self, job_key: str) -> list[int]:
        with self.lock:
            return [child.process.pid for child in self.children if child.limits.job_key == job_key]


_family = _Family()


def _start_new_family() -> None:
    """A fork must not hold its parent's pipe open, or the reaper would never see it close."""
    global _family
    if _family.reaper_pipe is not None:
        os.close(_family.reaper_pipe)
    _family = _Family()


if _POSIX:
    os.register_at_fork(after_in_child=_start_new_family)


def end_children(job_key: str) -> None:
    """End all that this process has started for a job."""
    if job_key in _family.started_jobs:
        end_processes(f"{job_key}/{_family.key}", _family.pids_of(job_key))


def stop_job(job_key: str) -> None:
    """End all that a job has started on this machine, and let this process start no more."""
    with _family.lock:
        _family.stopped_jobs.add(job_key)
    end_processes(job_key, _family.pids_of(job_key))
