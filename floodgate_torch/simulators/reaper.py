"""Ending a run's processes. As a script, it does that for a `floodgate` that was killed.

The script reads lines: +PID when a run starts a session, and -PID when that has ended. Its input
closes when the process that writes them dies, in whichever way.
"""

import os
import signal
import sys
import time
from collections.abc import Collection
from contextlib import suppress

import psutil

#: A variable that all descendants of a run inherit, so that even a daemon is found.
MARK = "FLOODGATE_RUN"
#: Between SIGTERM and SIGKILL. `srun` and `mpirun` need it to end their ranks on other machines.
GRACE_SECONDS = 5.0


def end_processes(mark: str, leaders: Collection[int] = ()) -> None:
    """Those with that text in their mark, and the descendants and sessions of the `leaders`."""
    if not (found := _marked(mark, leaders)):
        return
    # Parents first, or a script would take its solver's end for a normal one, and go on.
    for each in sorted(found, key=lambda each: (each.pid not in leaders, _start(each), each.pid)):
        with suppress(psutil.Error):
            each.terminate()
    deadline = time.monotonic() + GRACE_SECONDS
    while any(map(_is_alive, found)) and time.monotonic() < deadline:
        time.sleep(0.01)
    for each in {*found, *_marked(mark, leaders)}:
        with suppress(psutil.Error):
            each.kill()


def _marked(mark: str, leaders: Collection[int]) -> set[psutil.Process]:
    found = set()
    for pid in set(psutil.pids()) - {os.getpid()}:
        with suppress(psutil.Error, OSError):
            each = psutil.Process(pid)
            if pid in leaders:
                found |= {each, *each.children(recursive=True)}
            elif (os.name == "posix" and os.getsid(pid) in leaders) or mark in _mark_of(each):
                found.add(each)
    return set(filter(_is_alive, found))


def _start(process: psutil.Process) -> float:
    """When the process began. One that has just ended no longer says."""
    with suppress(psutil.Error):
        return float(process.create_time())
    return 0.0


def _mark_of(process: psutil.Process) -> str:
    return str(process.environ().get(MARK, ""))


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def main(mark: str) -> None:
    # A scheduler signals all of a job at once, and this must be the last to go.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    leaders: set[int] = set()
    for line in sys.stdin:
        (leaders.add if line[0] == "+" else leaders.discard)(int(line[1:]))
    end_processes(mark, leaders)


if __name__ == "__main__":
    main(sys.argv[1])
