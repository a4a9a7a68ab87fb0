"""Keep the sums of passes that a further question of the same study would repeat exactly."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic_core import to_json

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.surrogates.checkpoint import read_tensors, write_tensors

#: No pass that is kept may depend on these settings, except through its `arguments`.
SETTINGS_OF_ONE_QUESTION = {"index", "first_order", "groups", "targets", "threshold"}
#: The file forgets all but so many passes, which were used last.
_MOST_PASSES = 12


class KeptPasses:
    """A file of passes. One that is missing, damaged or made from anything else only costs time.

    Args:
        made_from: A digest of the runs, their distributions, the surrogate, the device, the
            package's version and all settings but the `SETTINGS_OF_ONE_QUESTION`.
    """

    def __init__(self, path: Path, made_from: str) -> None:
        self._path = path
        self._made_from = made_from
        self._passes: dict[str, list[torch.Tensor]] = {}
        with suppress(FloodgateError, KeyError):
            content = read_tensors(path, "file of kept passes")["floodgate"]
            if content["made_from"] == made_from:
                self._passes = content["passes"]

    def recall(self, arguments: Sequence[Any], compute: Callable[[], list[Array]]) -> list[Array]:
        """Return what `compute` gave for these arguments, which are plain values and arrays."""
        key = hashlib.sha256(to_json(arguments, fallback=lambda array: array.tolist())).hexdigest()
        tensors = self._passes.pop(key, None)
        if tensors is None:
            tensors = [torch.from_numpy(np.array(array)) for array in compute()]
        self._passes[key] = tensors
        return [tensor.numpy().copy(order="K") for tensor in tensors]

    def save(self) -> None:
        latest = dict(list(self._passes.items())[-_MOST_PASSES:])
        content = {"made_from": self._made_from, "passes": latest}
        # A full disk must not cost the answer, which is not shown yet.
        with suppress(FloodgateError):
            write_tensors(self._path, {"floodgate": content})
