"""Loading the function that `module:function` names."""

import importlib
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.simulators.source_code import code_digest, own_modules

#: Module -> the digest of its code when this process loaded it.
_loaded: dict[str, str] = {}


def _findable_module(reference: str) -> str:
    """The module's name, once its folder is on the path."""
    home, folder = reference.rpartition(":")[0], os.getcwd()
    if home.endswith(".py"):
        folder, home = str(Path(home).resolve().parent), Path(home).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    return home


def current_code(reference: str) -> str:
    """The digest of the function's code, which is loaded anew if it was edited since."""
    home = _findable_module(reference)
    modules = own_modules(home)
    digest = code_digest(modules)
    if _loaded.setdefault(home, digest) != digest:
        _loaded[home] = digest
        load_function.cache_clear()
        for name in modules:
            sys.modules.pop(name, None)
    return digest


@cache
def load_function(reference: str) -> Callable[[Any], Any]:
    """The function that `module:function` or `file.py:function` names."""
    home, name = _findable_module(reference), reference.rpartition(":")[2]
    # Bytecode would hide an edit that keeps the file's size and its second.
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        function = getattr(importlib.import_module(home), name)
    except Exception as error:
        raise FloodgateError(f"Cannot load {reference}: {type(error).__name__}: {error}") from error
    finally:
        sys.dont_write_bytecode = before
    if not callable(function):
        raise FloodgateError(f"{reference} is a {type(function).__name__}, not a function.")
    return function


@dataclass(frozen=True)
class NamedFunction:
    """A function that each process loads for itself, provided that its code is still the same."""

    reference: str
    code: str

    @classmethod
    def loaded(cls, reference: str, code: str | None = None) -> "NamedFunction":
        now = current_code(reference)
        if code not in (None, now):
            raise FloodgateError(
                f"The code of {reference} was edited while it ran, or differs on a worker. The "
                "finished runs are kept. Repeat the command to see the ways to go on."
            )
        load_function(reference)
        return cls(reference, now)

    @property
    def files(self) -> tuple[Path, ...]:
        """The files of its module, and of the user's other modules that it imports."""
        return tuple(own_modules(_findable_module(self.reference)).values())

    def __call__(self, x: Any) -> Any:
        return load_function(self.reference)(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return NamedFunction.loaded, (self.reference, self.code)
