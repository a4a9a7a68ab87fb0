"""All that a user's function can reach when it runs: its helpers, settings and generators."""

import dis
import gc
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from floodgate_torch.simulators.named_functions import NamedFunction, load_function
from floodgate_torch.simulators.source_code import is_users

#: How far to look into a library's objects, such as a decorator's, for the user's own.
_LIBRARY_DEPTH = 6
Owner = ModuleType | type | FunctionType
_LEAVES = (bool, int, float, complex, str, bytes, type(None), np.ndarray, CodeType, FrameType)


class Reach:
    """Found without running anything.

    Attributes:
        objects: By their id.
        functions: The user's own.
        owners: The user's modules, classes and functions that another process would import anew.
        words: The texts and the names in those functions' code.
        written: The global names that they assign.
    """

    def __init__(self, function: Any) -> None:
        self.objects: dict[int, Any] = {}
        self.functions: list[FunctionType] = []
        self.owners: list[Owner] = []
        self.words: set[str] = set()
        self.written: set[str] = set()
        named = isinstance(function, NamedFunction)
        waiting = [load_function(function.reference) if named else function]
        while waiting:
            self._walk(waiting)
            waiting = [own for _, _, own in self.attributes() if id(own) not in self.objects]

    def attributes(self) -> Iterator[tuple[Owner, str, Any]]:
        """Those of the `owners` that the code may read."""
        for owner in self.owners:
            for name, value in sorted(vars(owner).items()):
                held = id(value) in self.objects and not isinstance(value, _LEAVES)
                if (name in self.words or held) and not name.startswith("__"):
                    yield owner, name, value

    def _walk(self, starts: list[Any]) -> None:
        waiting = deque((each, 0) for each in starts)
        while waiting:
            value, depth = waiting.popleft()
            if id(value) not in self.objects:
                self.objects[id(value)] = value
                depth = 0 if _is_users(value) or _is_users(type(value)) else depth + 1
                parts = self._parts(value) if depth <= _LIBRARY_DEPTH else ()
                waiting.extend((own, depth) for own in parts if not issubclass(type(own), _LEAVES))

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if issubclass(kind, ModuleType | type) and not _is_users(value):
            return []
        if issubclass(kind, ModuleType):
            self.owners += [value] if value.__name__ != "__main__" else []
            return []
        if issubclass(kind, type):
            self.owners += [value] if _home(value) else []
            return [*vars(value).values(), *value.__bases__, _home(value)]
        if kind is not FunctionType:
            return [kind, *gc.get_referents(value)]
        held = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        return [*held, *self._read_by(value)] if _is_users(value) else held

    def _read_by(self, function: FunctionType) -> Iterator[Any]:
        self.functions.append(function)
        self.owners += [function] if vars(function) and _home(function) else []
        yield _home(function)
        for code in codes(function.__code__):
            for step in dis.get_instructions(code):
                if step.opname == "LOAD_GLOBAL":
                    yield function.__globals__.get(step.argval)
                elif step.opname == "IMPORT_NAME":
                    yield sys.modules.get(step.argval)
                elif step.opname == "STORE_GLOBAL":
                    self.written.add(step.argval)
            for constant in code.co_consts:
                several = constant if isinstance(constant, tuple | frozenset) else [constant]
                self.words.update(each for each in several if isinstance(each, str))
            self.words.update(code.co_names)


def codes(code: CodeType) -> Iterator[CodeType]:
    """It, and those of the functions inside it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from codes(inner)


def is_users_module(name: str | None) -> bool:
    path = getattr(sys.modules.get(name or ""), "__file__", None)
    return name == "__main__" or (path is not None and is_users(str(name), Path(path)))


def _is_users(value: Any) -> bool:
    """A wrapper takes the `__module__` of what it wraps, so a function goes by its globals."""
    if type(value) is FunctionType:
        return is_users_module(value.__globals__.get("__name__"))
    if issubclass(type(value), ModuleType):
        return is_users_module(vars(value).get("__name__"))
    return issubclass(type(value), type) and is_users_module(value.__module__)


def _home(value: FunctionType | type) -> ModuleType | None:
    """The module from which another process would import it. Otherwise it is sent whole."""
    name = value.__globals__["__name__"] if isinstance(value, FunctionType) else value.__module__
    return None if name == "__main__" or "<" in value.__qualname__ else sys.modules.get(name)
