"""A script that ends the simulators of a process which was killed, and so could not.

It reads lines: +PID when a simulator starts a process group, and -PID when that has ended. Its
input closes when the process that writes them dies, in whichever way.
"""

import contextlib
import os
import signal
import sys


def main() -> None:
    groups: set[int] = set()
    for line in sys.stdin:
        (groups.add if line[0] == "+" else groups.discard)(int(line[1:]))
    for group in groups:
        with contextlib.suppress(OSError):
            os.killpg(group, signal.SIGKILL)


if __name__ == "__main__":
    main()
