"""Ending a run's processes. As a script, this does so for a `floodgate` that was killed.

The script reads lines: +PID when a run starts a session, and -PID when that has ended. Its input
closes when the process that writes them dies, in whichever way. It imports nothing of ours, so
that it starts at once.
"""

import os
import signal
import sys
import time
from collections.abc import Collection
from contextlib import suppress

import psutil

#: All descendants of a run inherit this variable, so that even a daemon can be traced to it.
MARK_VARIABLE = "FLOODGATE_RUN"
#: The time from SIGTERM to SIGKILL. `srun` and `mpirun` need it to end their remote ranks.
GRACE_SECONDS = 5.0


def end_processes(mark: str, leaders: Collection[int]) -> None:
    """End the processes whose mark holds that text, and the leaders' descendants and sessions."""
    processes = _living(mark, leaders)
    if not processes:
        return
    # Parents go first, or a script would take its solver's end for a normal one, and go on.
    for process in sorted(processes, key=lambda p: (p.pid not in leaders, _start_time(p), p.pid)):
        with suppress(psutil.Error):
            process.terminate()
    deadline = time.monotonic() + GRACE_SECONDS
    while any(map(_is_alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.01)
    for process in processes | _living(mark, leaders):
        with suppress(psutil.Error):
            process.kill()


def _living(mark: str, leaders: Collection[int]) -> set[psutil.Process]:
    processes = set()
    for pid in set(psutil.pids()) - {os.getpid()}:
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            in_session = os.name == "posix" and os.getsid(pid) in leaders
            if pid in leaders:
                processes |= {process, *process.children(recursive=True)}
            elif in_session or mark in process.environ().get(MARK_VARIABLE, ""):
                processes.add(process)
    return set(filter(_is_alive, processes))


def _start_time(process: psutil.Process) -> float:
    """Return when the process began. One that has just ended no longer says."""
    with suppress(psutil.Error):
        return process.create_time()
    return 0.0


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def main(mark: str) -> None:
    # A scheduler signals all of a job at once, and this process must be the last to go.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    leaders = set()
    for line in sys.stdin:
        pid = int(line[1:])
        if line[0] == "+":
            leaders.add(pid)
        else:
            leaders.discard(pid)
    end_processes(mark, leaders)


if __name__ == "__main__":
    main(sys.argv[1])
