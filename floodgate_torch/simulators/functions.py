"""A user's own Python function as a simulator."""

import importlib
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.inputs.joint import Inputs, with_labels
from floodgate_torch.names import default_outputs
from floodgate_torch.seeds import Array
from floodgate_torch.simulators.source_code import code_digest, own_modules

_TRIES = 50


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
class UserFunction:
    """Runs the function on rows, and turns what it raises into failed runs.

    Attributes:
        reference: `module:function`. Workers load it themselves.
        vectorised: Whether it takes all rows at once, (rows, inputs), or one, (inputs,).
        outputs: The outputs' names, once they are known.
    """

    reference: str
    inputs: Inputs
    vectorised: bool
    outputs: tuple[str, ...] = ()

    def _call(self, x: Array) -> Any:
        labelled = with_labels(self.inputs, x.copy())
        return load_function(self.reference)(labelled if self.vectorised else labelled[0])

    def discover_outputs(self, rows: Callable[[int, int], Array]) -> tuple[str, ...]:
        """The keys or the number of what the function returns, from its first good run."""
        load_function(self.reference)
        size, reason = 2 if self.vectorised else 1, ""
        for start in range(_TRIES):
            try:
                value = self._call(rows(start, start + size))
            except (Exception, SystemExit) as error:
                reason = reason or f"{type(error).__name__}: {error}"
                continue
            if hasattr(value, "keys"):
                return tuple(map(str, value.keys()))
            if value is not None:
                return default_outputs(max(1, np.size(value) // size))
        takes = "all rows, (rows, inputs)" if self.vectorised else "one run, (inputs,)"
        raise FloodgateError(
            f"{self.reference} failed on each of its first {_TRIES} runs "
            f"({reason or 'it returned None'}). It is given an array of {takes}; see --vectorised."
        )

    def __call__(self, x: Array) -> tuple[Array, str]:
        """Outputs, (rows, outputs), with NaN for failed runs, and the first failure's reason."""
        if self.vectorised or len(x) == 1:
            try:
                value = self._call(x)
            except (Exception, SystemExit) as error:
                if len(x) == 1:
                    return np.full(
                        (1, len(self.outputs)), np.nan
                    ), f"{type(error).__name__}: {error}"
            else:
                return self._shaped(value, len(x)), ""
        # Halving finds the runs that raise within a vectorised call.
        parts = [self(part) for part in np.array_split(x, 2 if self.vectorised else len(x))]
        return np.vstack([y for y, _ in parts]), next((why for _, why in parts if why), "")

    def _shaped(self, value: Any, rows: int) -> Array:
        shape = (rows, len(self.outputs))
        if value is None:
            return np.full(shape, np.nan)
        try:
            if isinstance(value, Mapping) or hasattr(value, "keys"):
                by_name = {str(key): value[key] for key in value.keys()}  # noqa: SIM118
                value = np.column_stack([by_name[name] for name in self.outputs])
            elif self.vectorised and isinstance(value, tuple):
                value = np.column_stack(value)
            if np.iscomplexobj(value):
                raise TypeError("complex numbers")
            y = np.array(value, dtype=np.float64)
            if self.vectorised and y.shape != shape and (y.shape, shape[1]) != ((rows,), 1):
                raise ValueError(f"shape {y.shape}")
            return y.reshape(shape)
        except (TypeError, ValueError, KeyError) as error:
            raise FloodgateError(
                f"{self.reference} must return real numbers of shape {shape} for "
                f"{listing(self.outputs)}, or a mapping with those keys ({error})."
            ) from None


def user_function(
    reference: str,
    inputs: Inputs,
    vectorised: bool,
    outputs: Sequence[str] | None,
    rows: Callable[[int, int], Array],
) -> UserFunction:
    """Load the function. If its outputs are not named, try it on the design's first `rows`."""
    load_function(reference)
    names = outputs or UserFunction(reference, inputs, vectorised).discover_outputs(rows)
    return UserFunction(reference, inputs, vectorised, tuple(names))
