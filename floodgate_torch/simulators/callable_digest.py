"""Noticing that a function which is passed as an object, as in a notebook, has been edited."""

import dis
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from floodgate_torch.simulators.named_functions import NamedFunction
from floodgate_torch.simulators.reach import Reach, codes, is_users_module
from floodgate_torch.simulators.source_code import (
    code_digest,
    own_modules,
    written_constants,
)


def callable_digest(function: Any, own_code: str) -> str:
    """Of `own_code`, the user's functions behind it, and their modules' changed constants.

    The functions count even under a library's decorator, or as an object's methods.
    """
    reach = Reach(function)
    behind = [] if isinstance(function, NamedFunction) else map(own_digest, reach.functions)
    return _digest([own_code, *sorted(set(behind)), *_changed_constants(reach)])


def own_digest(function: Any) -> str:
    """Of its code, and the numbers, text, arrays and functions that it reads.

    Lists and dicts around it are left out, as they often just count or cache its calls.
    """
    return _digest(_parts(function, set()))


def _digest(parts: Iterable[str | bytes]) -> str:
    digest = sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part)
    return digest.hexdigest()[:16]


def _changed_constants(reach: Reach) -> Iterator[bytes]:
    for module in reach.owners:
        if isinstance(module, ModuleType):
            for name, written in written_constants(Path(module.__file__ or "")).items():
                now = b"".join(_parts(vars(module).get(name), set()))
                if name in reach.words and now != b"".join(_parts(written, set())):
                    yield name.encode() + now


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
    elif isinstance(value, ModuleType) and is_users_module(value.__name__):
        yield code_digest(own_modules(value.__name__)).encode()


def _behind(function: Any, top: bool) -> tuple[Any, ...]:
    """What a callable is made of. Those of libraries count as fixed."""
    if isinstance(function, partial):
        return function.func, function.args, tuple(sorted(function.keywords.items()))
    if isinstance(function, MethodType):
        return function.__func__, _attributes(function.__self__)
    if not isinstance(function, FunctionType):
        kind = function if isinstance(function, type) else type(function)
        own = top or is_users_module(kind.__module__)
        return (_attributes(function), _attributes(kind)) if own else ()
    if not (top or is_users_module(function.__module__)):
        return ()
    code = function.__code__
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    steps = [step for own in codes(code) for step in dis.get_instructions(own)]
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    read = sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"} - written)
    around = [function.__globals__.get(name) for name in read]
    for name in sorted(set(cells) - written):
        with suppress(ValueError):
            around.append(cells[name].cell_contents)
    return code, function.__defaults__, tuple((function.__kwdefaults__ or {}).values()), *around


def _attributes(thing: Any) -> tuple[Any, ...]:
    return tuple(value for _, value in sorted(getattr(thing, "__dict__", {}).items()))
