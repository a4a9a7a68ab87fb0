"""Noticing that a function which is passed as an object, as in a notebook, has been edited."""

import dis
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from floodgate_torch.simulators.source_code import code_digest, is_users, own_modules


def callable_digest(function: Any) -> str:
    """Of its code, and the numbers, text, arrays and functions that it reads.

    Lists and dicts around it are left out, as they often just count or cache its calls.
    """
    digest = sha256()
    for part in _parts(function, set()):
        digest.update(part)
    return digest.hexdigest()[:16]


def _parts(value: Any, visited: set[int]) -> Iterator[bytes]:
    if isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
    elif isinstance(value, CodeType):
        yield from (value.co_code, repr(value.co_names).encode())
        yield from _parts(value.co_consts, visited)
    elif isinstance(value, tuple | frozenset):
        for item in value if isinstance(value, tuple) else sorted(value, key=repr):
            yield from _parts(item, visited)
    elif callable(value) and id(value) not in visited:
        visited.add(id(value))
        yield from _parts(_behind(value, top=len(visited) == 1), visited)
    elif isinstance(value, ModuleType) and _is_users_module(value.__name__):
        yield code_digest(own_modules(value.__name__)).encode()


def _behind(function: Any, top: bool) -> tuple[Any, ...]:
    """What a callable is made of. Those of libraries count as fixed."""
    if isinstance(function, partial):
        return function.func, function.args, tuple(sorted(function.keywords.items()))
    if isinstance(function, MethodType):
        return function.__func__, _attributes(function.__self__)
    if not isinstance(function, FunctionType):
        kind = function if isinstance(function, type) else type(function)
        own = top or _is_users_module(kind.__module__)
        return (_attributes(function), _attributes(kind)) if own else ()
    if not (top or _is_users_module(function.__module__)):
        return ()
    code = function.__code__
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    steps = [step for own in _codes(code) for step in dis.get_instructions(own)]
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    read = sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - written)
    around = [function.__globals__.get(name) for name in read]
    for name in sorted(set(cells) - written):
        with suppress(ValueError):
            around.append(cells[name].cell_contents)
    return code, function.__defaults__, tuple((function.__kwdefaults__ or {}).values()), *around


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _attributes(thing: Any) -> tuple[Any, ...]:
    return tuple(value for _, value in sorted(getattr(thing, "__dict__", {}).items()))


def _is_users_module(name: str | None) -> bool:
    path = getattr(sys.modules.get(name or ""), "__file__", None)
    return name == "__main__" or (path is not None and is_users(str(name), Path(path)))
