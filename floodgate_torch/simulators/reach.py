"""All that a user's function can reach when it runs, and the digest that notices an edit to it.

We follow the function as cloudpickle would if it sent the user's code by value. That leads to its
helpers, its settings, its data and its random generators, without calling it.
"""

import ctypes
import gc
import io
import random
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from types import CellType, CodeType, FunctionType, GeneratorType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from floodgate_torch.simulators.user_code import (
    NamedFunction,
    is_library_module,
    is_user_module,
    literal_constants,
    load_function,
    source_digest,
    user_sources,
)

#: A stored digest starts with the version of the way in which it was made.
SOURCE_DIGEST_VERSION = "2-"
_OBJECT_DIGEST_VERSION = "3-"
_SCALARS = (bool, int, float, complex, str, bytes, bytearray, type(None), np.generic)
#: These hold handles and caches that differ between processes, and that say nothing of results.
_OPAQUE = (
    io.IOBase,
    ctypes.CDLL,
    Executor,
    subprocess.Popen,
    threading.Thread,
    tempfile.TemporaryDirectory,
)
#: So do the objects of these modules. The runs file has our distributions anyway.
_OPAQUE_MODULES = ("floodgate_torch.inputs", "multiprocessing.pool", "tqdm.", "xarray.backends")
#: For each digest that a function had after some of its runs, the one that it had before them.
_digests_before_runs: dict[str, str] = {}

Namespace = ModuleType | type | FunctionType


class Reach:
    """The objects that a function can reach.

    Attributes:
        objects: All of them but scalars and tuples, in an order that every process repeats.
        functions: The user's functions among them.
        generators: The random generators among them.
        namespaces: The user's modules, classes and functions that another process imports anew.
        words: The names and texts in the code of the user's functions.
    """

    def __init__(self, function: Any) -> None:
        self.objects: list[Any] = []
        self.functions: list[FunctionType] = []
        self.generators: list[Any] = []
        self.namespaces: list[Namespace] = []
        self.words: set[str] = set()
        self._positions: dict[int, int] = {}
        self._contents: list[Any] = []
        if isinstance(function, NamedFunction):
            function = load_function(function.reference)
        # A module's attribute is followed once some code names it, and may lead to more code.
        followed = set()
        # The simulator's own code counts even if it is an installed one.
        waiting = [function, function.__code__] if type(function) is FunctionType else [function]
        while waiting:
            self._follow(waiting)
            for namespace, name, value in self.attributes():
                if (id(namespace), name) not in followed:
                    followed.add((id(namespace), name))
                    waiting.append((name, value))

    def attributes(self) -> Iterator[tuple[Namespace, str, Any]]:
        """Yield the attributes of the namespaces that the code names, or holds in another way."""
        for namespace in self.namespaces:
            for name, value in sorted(vars(namespace).items()):
                is_read = name in self.words or id(value) in self._positions
                if is_read and not name.startswith("__"):
                    yield namespace, name, value

    def digest(self) -> str:
        """Hash the code and the data, and the source of the user's modules that the code names.

        The state of a random generator does not count.
        """
        # The source also covers a module that is imported only inside a function.
        sources = user_sources(word for word in self.words if word.replace(".", "").isidentifier())
        script = Path(getattr(sys.modules["__main__"], "__file__", None) or "").absolute()
        sources = {name: path for name, path in sources.items() if path != script}
        digest = sha256(source_digest(sources).encode())
        for content in self._contents:
            digest.update(_as_bytes(content) + b"\0")
        return digest.hexdigest()[:16]

    def _follow(self, waiting: list[Any]) -> None:
        """Empty the list, and record what each object is made of."""
        leaves: tuple[type, ...] = (*_SCALARS, *_torch_types("Tensor"))
        while waiting:
            value = waiting.pop()
            kind = type(value)
            is_plain_array = issubclass(kind, np.ndarray) and not value.dtype.hasobject
            if is_plain_array or issubclass(kind, leaves):
                self._contents.append(value)
            elif id(value) in self._positions:
                self._contents.append(("again", self._positions[id(value)]))
            else:
                # Whether two equal tuples are one object is up to Python, and must not count.
                if kind is not tuple:
                    self._positions[id(value)] = len(self.objects)
                    self.objects.append(value)
                parts = self._parts(value)
                self._contents.append((kind.__name__, len(parts)))
                waiting += parts

    def _parts(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind in (tuple, list):
            return list(value)
        if kind is dict:
            return [*value, *value.values()]
        if kind in (set, frozenset):
            return sorted(value, key=repr)
        if kind is CodeType:
            return self._code_parts(value)
        if kind is FunctionType:
            return self._function_parts(value)
        if kind is GeneratorType and (frame := value.gi_frame):
            # It cannot be pickled, but may draw random numbers.
            return [frame.f_code, frame.f_locals, _globals_read_by(frame.f_code, frame.f_globals)]
        if issubclass(kind, type):
            return self._class_parts(value)
        if issubclass(kind, ModuleType):
            return self._module_parts(value)
        if issubclass(kind, np.random.Generator):
            return [value.bit_generator]
        if issubclass(kind, np.random.RandomState):
            # It keeps a spare normal number beside the state of its bit generator.
            self.generators.append(value)
            return [value._bit_generator]
        if issubclass(kind, (np.random.BitGenerator, random.Random, *_torch_types("Generator"))):
            self.generators.append(value)
            return []
        if issubclass(kind, _OPAQUE) or str(kind.__module__).startswith(_OPAQUE_MODULES):
            return []
        return [kind, *_state_of(value)]

    def _code_parts(self, code: CodeType) -> list[Any]:
        """Leave out the file and the line numbers, which change no result."""
        self.words.update(code.co_names)
        for constant in code.co_consts:
            items = constant if isinstance(constant, tuple | frozenset) else [constant]
            self.words.update(item for item in items if isinstance(item, str))
        for name in code.co_names:
            self._add_module(name)
        return [code.co_code, code.co_names, code.co_consts]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        """A library's code counts as fixed, but its decorators hold the user's functions."""
        held = [
            function.__closure__,
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
        ]
        # A wrapper takes the `__module__` of what it wraps, so a function goes by its globals.
        module = function.__globals__.get("__name__")
        if is_library_module(module):
            return [module, function.__qualname__, *held]
        self.functions.append(function)
        self._add_if_imported(function, module)
        return [function.__code__, _globals_read_by(function.__code__, function.__globals__), *held]

    def _class_parts(self, kind: type) -> list[Any]:
        if is_library_module(kind.__module__):
            return [kind.__module__, kind.__qualname__]
        self._add_if_imported(kind, kind.__module__)
        members = vars(kind).items()
        methods_and_data = [(n, value) for n, value in members if n[:2] != "__" or callable(value)]
        return [*kind.__bases__, *methods_and_data]

    def _module_parts(self, module: ModuleType) -> list[Any]:
        """No name leads to a module that was loaded from a path, so all that it holds counts."""
        variables = vars(module)
        name = variables.get("__name__", "")
        if name not in sys.modules and "__file__" in variables:
            return [(key, value) for key, value in variables.items() if key[:2] != "__"]
        self.words.add(name)
        self._add_module(name)
        return [name]

    def _add_if_imported(self, definition: type | FunctionType, module: Any) -> None:
        """A script's definitions, and local ones, are sent whole. Others are imported by name."""
        if module != "__main__" and is_user_module(module) and "<" not in definition.__qualname__:
            self._add_module(module)
            if vars(definition):
                self.namespaces.append(definition)

    def _add_module(self, name: str) -> None:
        if name != "__main__" and is_user_module(name) and sys.modules[name] not in self.namespaces:
            self.namespaces.append(sys.modules[name])


def _globals_read_by(code: CodeType, variables: dict[str, Any]) -> dict[str, Any]:
    """Ask cloudpickle which globals the code uses, by copying a function that holds no values.

    It copies a script's function by value, so no module needs `register_pickle_by_value`.
    """
    blank_globals = dict.fromkeys(variables) | {"__name__": "__main__"}
    blank_cells = tuple(CellType() for _ in code.co_freevars)
    blank = FunctionType(code, blank_globals, closure=blank_cells)
    names = cloudpickle.loads(cloudpickle.dumps(blank)).__globals__
    return {name: variables[name] for name in sorted(names) if name[:2] != "__"}


def _state_of(value: Any) -> list[Any]:
    """Return what a pickle of the object would hold, or else its attributes."""
    kind = type(value)
    attributes = None
    with suppress(Exception):
        attributes = vars(value)
    # The user's `__getstate__` may leave out a generator, which we still have to reach.
    extra = [] if is_library_module(kind.__module__) else [attributes]
    # A library's decorator keeps caches beside the function, but a partial's arguments are data.
    if attributes and "__wrapped__" in attributes and not extra and kind is not partial:
        return [attributes["__wrapped__"]]
    # An object that no pickle describes, such as one of `np.frompyfunc`, may hold functions too.
    functions = [part for part in gc.get_referents(value) if type(part) is FunctionType]
    with suppress(Exception):
        reducer = cloudpickle.Pickler.dispatch_table.get(kind)
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced, *extra, *functions]
        # The fourth and fifth entries iterate over the items of a list or a dict.
        return [*reduced[:3], *(list(items or ()) for items in reduced[3:5]), *extra]
    return [attributes, *functions]


def _torch_types(name: str) -> list[Any]:
    """Return torch's type of that name, if torch has been imported."""
    kind = getattr(sys.modules.get("torch"), name, None)
    return [kind] if kind else []


def _as_bytes(content: Any) -> bytes:
    if issubclass(type(content), tuple(_torch_types("Tensor"))):
        with suppress(TypeError, RuntimeError):
            content = content.to_dense().numpy(force=True)
    if isinstance(content, np.ndarray):
        # An array may fill most of the memory, so it is hashed where it lies.
        data = np.ascontiguousarray(np.ma.filled(content)).reshape(-1).view(np.uint8)
        return f"{content.dtype}{content.shape}".encode() + sha256(data.data).digest()
    return repr(content).encode()


def function_digest(function: Any, salt: str) -> str:
    """Hash a simulator, together with `salt`. A change means that it was edited."""
    digest = _present_digest(function, salt)
    return _digests_before_runs.get(digest, digest)


@contextmanager
def not_counted_as_edit(function: Any, salt: str) -> Iterator[None]:
    """Keep the function's digest, though its runs fill a cache or count their calls."""
    before = function_digest(function, salt)
    try:
        yield
    finally:
        _digests_before_runs[_present_digest(function, salt)] = before


def _present_digest(function: Any, salt: str) -> str:
    reach = Reach(function)
    if isinstance(function, NamedFunction):
        version = SOURCE_DIGEST_VERSION
        text = function.digest + salt + "".join(_changed_constants(reach))
    else:
        version = _OBJECT_DIGEST_VERSION
        text = reach.digest() + salt
    return version + sha256(text.encode()).hexdigest()[:16]


def _changed_constants(reach: Reach) -> Iterator[str]:
    """Describe the constants that the caller has set to another value than the source has."""
    for module in reach.namespaces:
        if isinstance(module, ModuleType):
            for name, literal in literal_constants(Path(module.__file__ or "")).items():
                # An empty container is there to be filled, on import or as a cache.
                if name in reach.words and literal not in ([], {}):
                    digest = Reach(vars(module).get(name)).digest()
                    if digest != Reach(literal).digest():
                        yield name + digest
