"""What the caller has set before the call, carried to the process in which a function runs."""

import os
import pickle
import random
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.simulators.reach import Owner, Reach


@dataclass(frozen=True)
class _Setting:
    """A value in a user's module, class or function. `pickled` is None if it cannot be."""

    owner: Owner
    name: str
    pickled: bytes | None

    def restore(self) -> None:
        """One that the import has already made stays, as others may hold that very object."""
        fresh = vars(self.owner).get(self.name, NotImplemented)
        if _pickled(fresh) == self.pickled or _is_scratch(fresh):
            return
        if self.pickled is None:
            raise Code.SETTING_LOST.refusal(name=f"{self.owner.__name__}.{self.name}")
        value = pickle.loads(self.pickled)
        if type(fresh) is type(value) is dict:
            fresh.clear()
            fresh.update(value)
        elif type(fresh) is type(value) is list:
            fresh[:] = value
        else:
            setattr(self.owner, self.name, value)


@dataclass(frozen=True)
class CallerState:
    """Its settings, and those of NumPy, torch and `random` that change results.

    Attributes:
        script: The caller's main file, which `multiprocessing` may want to import.
    """

    settings: list[_Setting]
    script: str | None
    seeds: tuple[int, int]
    numpy_errors: Any
    torch_dtype: str

    @classmethod
    def of(cls, function: Any) -> "CallerState":
        reach = Reach(function)
        settings = [
            _Setting(owner, name, _pickled(value))
            for owner, name, value in reach.attributes()
            if isinstance(value, FunctionType) or not hasattr(type(value), "__get__")
        ]
        # What the function sets up for itself goes whole, or is set up again.
        if any(each.pickled is None and each.name in reach.written for each in settings):
            settings = [each for each in settings if each.name not in reach.written]
        script = getattr(sys.modules["__main__"], "__file__", None)
        seeds = random.getrandbits(64), int(np.random.randint(2**31))  # noqa: NPY002
        dtype = str(sys.modules["torch"].get_default_dtype()) if "torch" in sys.modules else ""
        return cls(settings, script and os.path.abspath(script), seeds, np.geterr(), dtype)

    def restore(self, function: Any) -> None:
        random.seed(self.seeds[0])
        np.random.seed(self.seeds[1])  # noqa: NPY002
        np.seterr(**self.numpy_errors)
        if self.torch_dtype not in ("", "torch.float32"):
            import torch

            torch.set_default_dtype(getattr(torch, self.torch_dtype.removeprefix("torch.")))
        for setting in self.settings:
            setting.restore()
        self._stand_in_for_script(Reach(function))

    def _stand_in_for_script(self, reach: Reach) -> None:
        """`multiprocessing` sends the script's functions to its own workers by their names."""
        main = ModuleType("__main__")
        main.__file__, vars(main)["_server"] = self.script, sys.modules["__main__"]
        for each in reach.objects.values():
            if issubclass(type(each), FunctionType | type) and each.__module__ == "__main__":
                vars(main).setdefault(each.__qualname__, each)
        sys.modules["__main__"] = main


def _pickled(value: Any) -> bytes | None:
    with suppress(Exception):
        return bytes(cloudpickle.dumps(value))
    return None


def _is_scratch(value: Any) -> bool:
    """A place that each process makes for itself, and that workers must not share."""
    if isinstance(value, tempfile.TemporaryDirectory):
        return True
    if not isinstance(value, str | Path):
        return type(value) is int and value == os.getpid()
    temporary = os.path.dirname(value) == tempfile.gettempdir() and os.path.isdir(value)
    return temporary or (os.getpid() > 99 and str(os.getpid()) in str(value))
