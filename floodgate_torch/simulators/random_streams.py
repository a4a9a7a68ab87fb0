"""Giving each run its own random numbers, whichever process makes it, and when."""

import os
import pickle
import platform
import random
import sys
from hashlib import sha256
from typing import Any

import numpy as np

from floodgate_torch.simulators.reach import Reach


class RandomStreams:
    """Seeds a function's generators before each run.

    A copy of a generator repeats its numbers: in each worker, after each crash, and when a file is
    continued. So the seed comes from the run's place, and from the state in which the generator
    was first found. The global generators of the caller's own process are left alone.
    """

    def __init__(self, function: Any, seed: int, home: tuple[str, int] | None = None) -> None:
        self.function, self.seed, self.home = function, seed, home or _this_process()
        self._found: dict[int, tuple[Any, int]] = {}
        self._modules = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return RandomStreams, (self.function, self.seed, self.home)

    def start_run(self, row: int) -> None:
        if self._modules != len(sys.modules):
            self._modules, self._found = len(sys.modules), self._generators() | self._found
        for generator, key in self._found.values():
            _reseed(generator, np.random.SeedSequence([key, self.seed, row]))

    def _generators(self) -> dict[int, tuple[Any, int]]:
        objects, torch = [*Reach(self.function).objects.values()], sys.modules.get("torch")
        if _this_process() != self.home:
            objects += [random.random.__self__, np.random.random.__self__]  # type: ignore[attr-defined]
            objects += [torch.default_generator] if torch else []
        kinds = (np.random.BitGenerator, np.random.RandomState, random.Random)
        return {
            id(each): (each, _key(each))
            for each in objects
            if issubclass(type(each), (*kinds, getattr(torch, "Generator", random.Random)))
            and not isinstance(each, random.SystemRandom)
        }


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _key(generator: Any) -> int:
    if isinstance(generator, np.random.BitGenerator):
        state = generator.state
    else:
        state = generator.getstate() if hasattr(generator, "getstate") else generator.get_state()
    plain = state.tolist() if hasattr(state, "tolist") else state
    return int.from_bytes(sha256(pickle.dumps(plain)).digest()[:16])


def _reseed(generator: Any, seed: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.BitGenerator):
        # Unlike a new state, this also changes what it spawns.
        type(generator).__init__(generator, seed)
        return
    number = int(seed.generate_state(1, np.uint64)[0])
    if isinstance(generator, np.random.RandomState):
        generator.seed(seed.generate_state(4))
    elif isinstance(generator, random.Random):
        generator.seed(number)
    else:
        generator.manual_seed(number)
