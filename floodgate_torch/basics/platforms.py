"""What differs between machines: torchrun's variables, the cores, paths and shells."""

import os
import re
import shlex
import sys
from collections.abc import Iterable

#: Schedulers set some of these for jobs that are one process, so only all four count.
_TORCHRUN = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+")


def under_torchrun() -> bool:
    return all(os.environ.get(name) for name in _TORCHRUN)


def _launch_number(name: str, alone: int) -> int:
    return int(os.environ.get(name, alone)) if under_torchrun() else alone


def process_count() -> int:
    return _launch_number("WORLD_SIZE", 1)


def process_rank() -> int:
    return _launch_number("RANK", 0)


def local_rank() -> int:
    """This process's place among those on its machine."""
    return _launch_number("LOCAL_RANK", 0)


def local_process_count() -> int:
    """The processes on this machine."""
    return _launch_number("LOCAL_WORLD_SIZE", 1)


def usable_cores() -> int:
    """The cores of this job: within its affinity, its container's quota and Slurm's grant."""
    from joblib import cpu_count

    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(cpu_count(), int(granted))) if granted.isdigit() else int(cpu_count())


def relative_path(path: str | os.PathLike[str], start: str | os.PathLike[str] = ".") -> str:
    """The way from `start` to `path`; or the whole path, if they are on different drives."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return os.path.abspath(path)


def shell_line(words: Iterable[object], platform: str = sys.platform) -> str:
    """A command as it is typed into the platform's shells."""
    texts = [str(word) for word in words]
    return " ".join(map(_windows_word, texts)) if platform == "win32" else shlex.join(texts)


def _windows_word(word: str) -> str:
    """Double quotes, which cmd and PowerShell share. Backslashes double only before a quote."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '\\"') + '"'
