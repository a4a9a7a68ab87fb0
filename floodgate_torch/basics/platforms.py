"""What differs between machines: torchrun's variables, cores, paths, shells and terminals."""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

#: Schedulers set some of these for jobs that are one process, so only all four mean torchrun.
_TORCHRUN_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+")


def under_torchrun() -> bool:
    return all(os.environ.get(name) for name in _TORCHRUN_VARIABLES)


def _torchrun_number(variable: str, default: int) -> int:
    return int(os.environ.get(variable, default)) if under_torchrun() else default


def process_count() -> int:
    """Count the processes of this job on all machines."""
    return _torchrun_number("WORLD_SIZE", 1)


def process_rank() -> int:
    """Return this process's number among all those of the job."""
    return _torchrun_number("RANK", 0)


def local_rank() -> int:
    """Return this process's number among those on its machine."""
    return _torchrun_number("LOCAL_RANK", 0)


def local_process_count() -> int:
    """Count the processes of this job on this machine."""
    return _torchrun_number("LOCAL_WORLD_SIZE", 1)


def usable_cores() -> int:
    """Count the cores within this job's affinity, its container's quota and Slurm's grant."""
    from joblib import cpu_count

    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(cpu_count(), int(granted))) if granted.isdigit() else int(cpu_count())


def relative_path(path: str | os.PathLike[str], start: str | os.PathLike[str] = ".") -> str:
    """Return `path` relative to `start`, or absolute if the two are on different drives."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return os.path.abspath(path)


def shell_line(words: Iterable[object], platform: str = sys.platform) -> str:
    """Join the words of a command, quoted for the platform's shells."""
    texts = [str(word) for word in words]
    return " ".join(map(_quote_for_windows, texts)) if platform == "win32" else shlex.join(texts)


def _quote_for_windows(word: str) -> str:
    """Use double quotes, which cmd and PowerShell share. Backslashes double only before a quote."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '\\"') + '"'


def printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c.isspace() else repr(c)[1:-1] for c in text)


def progress_bar(label: str, total: int | None, unit: str, show: bool, done: int = 0) -> Any:
    """Make a bar on standard error, which leaves no trace on a terminal once its step has ended.

    In a log file, only a step that takes over a minute shows its progress, once a minute.
    """
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=f" {unit}",
        unit_scale=total is None or total >= 10_000,
        disable=not show or process_rank() > 0,
        leave=not interactive,
        delay=0.5 if interactive else 60,
        mininterval=0.2 if interactive else 60,
        maxinterval=60,
    )
