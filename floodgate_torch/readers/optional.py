"""Readers from other libraries: asking for the extra, and wording their errors."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from floodgate_torch.basics.errors import FloodgateError

_DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    SyntaxError,
    EOFError,
    RecursionError,
    zipfile.BadZipFile,
)


def extra_module(module: str, extra: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise FloodgateError(
            f"Reading {path} needs an extra: pip install 'floodgate-torch[{extra}]'."
        ) from None


@contextmanager
def damage_reported(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _DAMAGE as error:
        raise FloodgateError(f"{path} is not a whole {kind} file ({error}).") from None
