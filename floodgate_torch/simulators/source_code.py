"""Finding a user's own code behind a function, to notice when it is edited."""

import ast
import sys
import sysconfig
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

_INSTALLED = ("site-packages", "dist-packages")
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


def own_modules(name: str) -> dict[str, Path]:
    """The files of a module, and of the user's other modules that it imports. None is run."""
    found: dict[str, Path] = {}
    waiting = [name]
    while waiting:
        module = waiting.pop()
        path = None if module in found else _file_of(module)
        if path and (module == name or is_users(module, path)):
            found[module] = path
            waiting += _imported(module, path)
    return found


def code_digest(modules: dict[str, Path]) -> str:
    """Changes with what the code does, but not with its comments, docstrings or layout."""
    digest = sha256()
    for _, path in sorted(modules.items()):
        tree = _parsed(path)
        digest.update(ast.unparse(_undocumented(tree)).encode() if tree else path.read_bytes())
    return digest.hexdigest()[:16]


def written_constants(path: Path) -> dict[str, Any]:
    """The names to which a file's own level gives a literal, and that no function assigns."""
    tree = _parsed(path) or ast.Module([], [])
    stores = Counter(
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    )
    stores.update(n for node in ast.walk(tree) if isinstance(node, ast.Global) for n in node.names)
    found = {}
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            targets, values = (getattr(each, "elts", []) for each in (target, node.value))
            for name, value in [(target, node.value), *zip(targets, values, strict=False)]:
                if isinstance(name, ast.Name) and stores[name.id] == 1:
                    with suppress(ValueError, TypeError):
                        found[name.id] = ast.literal_eval(value)
    return found


def _file_of(module: str) -> Path | None:
    folders, origin = None, None
    for part in module.split("."):
        spec = PathFinder.find_spec(part, folders)
        if spec is None:
            # An editable install has a finder of its own, and is known only once it is loaded.
            origin = getattr(sys.modules.get(module), "__file__", None)
            break
        folders, origin = list(spec.submodule_search_locations or ()), spec.origin
    return Path(origin) if origin and Path(origin).is_file() else None


def is_library(path: Path) -> bool:
    """Whether it is part of Python, or was installed into one."""
    installed = any(part in path.parts for part in _INSTALLED)
    return installed or path.is_relative_to(sysconfig.get_path("stdlib"))


def is_users(module: str, path: Path) -> bool:
    return not is_library(path) and module.partition(".")[0] != __name__.partition(".")[0]


def _parsed(path: Path) -> ast.Module | None:
    with suppress(SyntaxError, ValueError):
        return ast.parse(path.read_bytes()) if path.suffix == ".py" else None
    return None


def _imported(module: str, path: Path) -> Iterator[str]:
    """Every name that an import in the file could mean, inside functions too."""
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    yield from filter(None, [module.rpartition(".")[0]])
    for node in ast.walk(_parsed(path) or ast.Pass()):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                home = resolve_name("." * node.level + (node.module or ""), package)
                yield from (home, *(f"{home}.{alias.name}" for alias in node.names))


def _undocumented(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return tree
