"""A user's source files: telling them from libraries, hashing them, and loading a function."""

import ast
import importlib
import os
import sys
import sysconfig
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from types import FunctionType
from typing import Any, Self

from floodgate_torch.basics.errors import FloodgateError

_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
#: The digest of each named function's module when this process loaded it.
_loaded_digests: dict[str, str] = {}


def is_library(path: Path) -> bool:
    """Say whether a path is part of Python, or was installed into it."""
    is_installed = "site-packages" in path.parts or "dist-packages" in path.parts
    return is_installed or path.is_relative_to(sysconfig.get_path("stdlib"))


def is_user_module(name: str | None) -> bool:
    """Say whether the loaded module of that name is the user's."""
    file = getattr(sys.modules.get(name or ""), "__file__", None)
    return name == "__main__" or _is_user_file(name, file)


def is_library_module(name: str | None) -> bool:
    """Say whether that is a loaded library. Code from `eval` or SymPy has no module, and is not."""
    return name in sys.modules and not is_user_module(name)


@cache
def _is_user_file(module: str, file: str | Path | None) -> bool:
    return bool(file and not is_library(Path(file)) and module.split(".")[0] != "floodgate_torch")


def user_sources(modules: Iterable[str]) -> dict[str, Path]:
    """Find the files of those modules that are the user's, and of all that they import in turn.

    No module is run.
    """
    sources = {}
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        path = None if module in sources else _file_of(module)
        if path and _is_user_file(module, path):
            sources[module] = path
            waiting += _imported_names(module, path)
    return sources


def source_digest(sources: dict[str, Path]) -> str:
    """Hash what the code does, and not its comments, docstrings or layout."""
    digest = sha256()
    for _, path in sorted(sources.items()):
        tree = _parsed(path)
        digest.update(ast.unparse(_undocumented(tree)).encode() if tree else path.read_bytes())
    return digest.hexdigest()[:16]


def literal_constants(path: Path) -> dict[str, Any]:
    """Return the literals that a file's top level gives to names that nothing else assigns."""
    tree = _parsed(path) or ast.Module([], [])
    assignments: Counter[str] = Counter()
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            assignments[node.id] += 1
        elif isinstance(node, ast.Global):
            assignments.update(node.names)
    constants = {}
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            unpacked = zip(
                getattr(target, "elts", []), getattr(node.value, "elts", []), strict=False
            )
            for name, value in [(target, node.value), *unpacked]:
                if isinstance(name, ast.Name) and assignments[name.id] == 1:
                    with suppress(ValueError, TypeError):
                        constants[name.id] = ast.literal_eval(value)
    return constants


def assigned_globals(functions: list[FunctionType]) -> set[str]:
    """Return the names that the source of these functions declares `global`."""
    names = {function.__code__.co_name for function in functions}
    files = {function.__code__.co_filename for function in functions}
    definitions = [
        node
        for file in files
        for node in _nodes(Path(file))
        if isinstance(node, ast.FunctionDef) and node.name in names
    ]
    nodes = [node for definition in definitions for node in ast.walk(definition)]
    return {name for node in nodes if isinstance(node, ast.Global) for name in node.names}


def _file_of(module: str) -> Path | None:
    folders = None
    origin = None
    for part in module.split("."):
        spec = PathFinder.find_spec(part, folders)
        if spec is None:
            # An editable install has a separate finder, and is known only once it is loaded.
            origin = getattr(sys.modules.get(module), "__file__", None)
            break
        folders = list(spec.submodule_search_locations or ())
        origin = spec.origin
    return Path(origin) if origin and os.path.isfile(origin) else None


def _parsed(path: Path) -> ast.Module | None:
    with suppress(SyntaxError, ValueError, OSError):
        return ast.parse(path.read_bytes()) if path.suffix == ".py" else None
    return None


def _nodes(path: Path) -> Iterator[ast.AST]:
    return ast.walk(_parsed(path) or ast.Pass())


def _imported_names(module: str, path: Path) -> Iterator[str]:
    """Yield every module that an import in the file could mean, inside functions too."""
    parent = module.rpartition(".")[0]
    package = module if path.stem == "__init__" else parent
    if parent:
        yield parent
    for node in _nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                source = resolve_name("." * node.level + (node.module or ""), package)
                yield source
                yield from (f"{source}.{alias.name}" for alias in node.names)


def _undocumented(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return tree


@dataclass(frozen=True)
class NamedFunction:
    """The function that `module:function` or `file.py:function` names.

    Each process loads it for itself, provided that its source is still the same.

    Attributes:
        digest: The hash of its `files`.
        files: The file of its module, and those of the user's other modules that it imports.
    """

    reference: str
    digest: str
    files: tuple[Path, ...]

    @classmethod
    def load(cls, reference: str, expected_digest: str | None = None) -> Self:
        """Load the function, anew if it was edited since this process last did so."""
        module = _module_on_path(reference)
        path = _file_of(module)
        # The named module counts even if it is an installed one.
        sources = {module: path, **user_sources(_imported_names(module, path))} if path else {}
        digest = source_digest(sources)
        if expected_digest not in (None, digest):
            raise FloodgateError(
                f"The code of {reference} was edited while it ran, or differs on a worker. The "
                "finished runs are kept. Repeat the command to see the ways to go on."
            )
        if _loaded_digests.get(module, digest) != digest:
            load_function.cache_clear()
            for name in sources:
                sys.modules.pop(name, None)
        _loaded_digests[module] = digest
        load_function(reference)
        return cls(reference, digest, tuple(sources.values()))

    def __call__(self, x: Any) -> Any:
        return load_function(self.reference)(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return NamedFunction.load, (self.reference, self.digest)


@cache
def load_function(reference: str) -> Callable[[Any], Any]:
    module = _module_on_path(reference)
    # Cached bytecode would hide an edit that keeps the file's size and its second.
    was_disabled = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        function = getattr(importlib.import_module(module), reference.rpartition(":")[2])
    except Exception as error:
        raise FloodgateError(f"Cannot load {reference}: {type(error).__name__}: {error}") from error
    finally:
        sys.dont_write_bytecode = was_disabled
    if not callable(function):
        raise FloodgateError(f"{reference} is a {type(function).__name__}, not a function.")
    return function


def _module_on_path(reference: str) -> str:
    """Put the folder of the reference's module on the search path, and return the module's name."""
    module = reference.rpartition(":")[0]
    folder = os.getcwd()
    if module.endswith(".py"):
        folder = str(Path(module).resolve().parent)
        module = Path(module).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    return module
