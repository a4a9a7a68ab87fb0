"""A Python function as a simulator: its arguments, its random numbers and what it returns."""

import os
import pickle
import platform
import random
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.simulators.outcomes import Batch, Names, OutputRequest, RawOutputs, RunFailed
from floodgate_torch.simulators.reach import Reach

#: Runs that are made one at a time go back to be stored after this long, at the latest.
_HOLD_SECONDS = 0.25
#: The commands turn SIGTERM into an exit with this status, wherever it finds them.
_SIGTERM_STATUS = 143


@dataclass(frozen=True)
class InputTypes:
    """Turns stored numbers into the labels, truth values and integers that were declared.

    Attributes:
        categories: For each input, the values of its categories, if it has any.
        whole: For each input, whether it is a whole number.
    """

    categories: tuple[tuple[Any, ...], ...] = ()
    whole: tuple[bool, ...] = ()

    def table(self, x: Array) -> Any:
        """Return a copy of (rows, inputs), as an array of objects if there are categories."""
        table = x.astype(object if any(self.categories) else np.float64)
        for column, values in enumerate(self.categories):
            if values:
                table[:, column] = np.array(values, dtype=object)[x[:, column].astype(int)]
        return table

    def one_run(self, x: Array) -> Any:
        """Return a copy of (inputs,), in which each entry has its declared type."""
        values = self.table(x[None])[0]
        if any(self.whole):
            values = values.view(_RunWithIntegers)
            values.whole = np.array(self.whole) & (x % 1 == 0)
        return values


class _RunWithIntegers(np.ndarray):
    """Gives its whole numbers as `int`. An array of objects would too, but `np.exp` refuses it."""

    whole: Mask | None = None

    def __getitem__(self, index: Any) -> Any:
        value = super().__getitem__(index)
        if self.whole is None:
            return value
        if isinstance(value, _RunWithIntegers):
            value.whole = self.whole[index]
            return value
        return int(value) if self.whole[index] and value % 1 == 0 else value

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]

    def tolist(self) -> Any:
        if self.whole is None or self.ndim != 1:
            return super().tolist()
        return [value.item() if isinstance(value, np.generic) else value for value in self]


class RandomStreams:
    """Seeds a function's generators before each run, so that no two runs share random numbers.

    A copy of a generator repeats its numbers: in each worker, after each crash, and when a file is
    continued. So the seed comes from the run's row, and from the state in which the generator was
    first met. The global generators of the caller's process are left alone.
    """

    def __init__(self, function: Any, seed: int, caller: tuple[str, int] | None = None) -> None:
        self._function = function
        self._seed = seed
        self._caller = caller or _this_process()
        #: Each generator with the key of its first state, by its id.
        self._generators: dict[int, tuple[Any, int]] = {}
        self._module_count = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return RandomStreams, (self._function, self._seed, self._caller)

    def start_run(self, row: int) -> None:
        # An import inside the function may have brought new generators.
        if self._module_count != len(sys.modules):
            self._module_count = len(sys.modules)
            self._generators = self._find_generators() | self._generators
        for generator, key in self._generators.values():
            _reseed(generator, np.random.SeedSequence([key, self._seed, row]))

    def _find_generators(self) -> dict[int, tuple[Any, int]]:
        generators = Reach(self._function).generators
        if _this_process() != self._caller:
            generators += [random.random.__self__, np.random.random.__self__]  # type: ignore[attr-defined]
            if torch := sys.modules.get("torch"):
                generators.append(torch.default_generator)
        return {
            id(generator): (generator, _state_key(generator))
            for generator in generators
            if not isinstance(generator, random.SystemRandom)
        }


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _state_key(generator: Any) -> int:
    if isinstance(generator, np.random.BitGenerator):
        state: Any = generator.state
    elif isinstance(generator, np.random.RandomState):
        state = generator.get_state()
    elif isinstance(generator, random.Random):
        state = generator.getstate()
    else:
        state = generator.get_state().tolist()
    return int.from_bytes(sha256(pickle.dumps(state)).digest()[:16])


def _reseed(generator: Any, seed: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.BitGenerator):
        # Unlike a new state, this also changes what it spawns.
        type(generator).__init__(generator, seed)
    elif isinstance(generator, np.random.RandomState):
        generator.seed(seed.generate_state(4))
    else:
        reseed = generator.seed if isinstance(generator, random.Random) else generator.manual_seed
        reseed(int(seed.generate_state(1, np.uint64)[0]))


@dataclass(frozen=True)
class FunctionCall:
    """Calls the function once, and turns what it returns or raises into plain data.

    Attributes:
        vectorised: Whether it takes all rows at once, (rows, inputs), or one run, (inputs,).
        streams: None for a built-in simulator, which draws nothing.
    """

    function: Callable[[Any], Any]
    vectorised: bool
    types: InputTypes
    streams: RandomStreams | None = None

    def __call__(self, start: int, x: Array) -> RawOutputs:
        if self.streams:
            self.streams.start_run(start)
        argument = self.types.table(x) if self.vectorised else self.types.one_run(x[0])
        try:
            value = self.function(argument)
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and error.code == _SIGTERM_STATUS:
                raise
            raise RunFailed(f"raised {type(error).__name__}: {error}") from None
        if value is None:
            raise RunFailed("returned None")
        try:
            return self._raw_outputs(value, len(x))
        except (TypeError, ValueError) as error:
            reason = f"returned neither real numbers nor a mapping to such ({error})"
        if self.vectorised:
            raise FloodgateError(
                f"The function {reason}. Given {len(x):,} rows, it must return the shape "
                "(rows,) or (rows, outputs)."
            )
        raise RunFailed(reason)

    def _raw_outputs(self, value: Any, rows: int) -> RawOutputs:
        if hasattr(value, "keys"):
            # An entry of text, such as a status, is passed over.
            entries = [(str(key), entry) for key, entry in dict(value).items()]
            return RawOutputs(
                {key: self._numbers(y, rows) for key, y in entries if not isinstance(y, str)}
            )
        if self.vectorised and isinstance(value, tuple):
            value = np.column_stack(_unmasked(value))
        return RawOutputs(unnamed=self._numbers(value, rows))

    def _numbers(self, value: Any, rows: int) -> Array:
        value = _unmasked(value)
        if np.iscomplexobj(value):
            raise TypeError("complex numbers")
        y = np.array(value, dtype=np.float64)
        if self.vectorised and (y.shape[:1] != (rows,) or y.ndim > 2):
            raise ValueError(f"shape {y.shape}")
        return y.reshape(rows, -1)


def _unmasked(value: Any) -> Any:
    """Put NaN for what is masked. NumPy would take the number under the mask, or 0."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return list(map(_unmasked, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class FunctionRunner:
    """A runner for a `FunctionCall`, or for its stand-in that makes it in another process."""

    call: Callable[[int, Array], RawOutputs]
    vectorised: bool
    request: OutputRequest

    def __call__(self, start: int, x: Array, expected: Names) -> Batch:
        if self.vectorised:
            return self._run_together(start, x, expected)
        parts = []
        deadline = time.perf_counter() + _HOLD_SECONDS
        for offset, run in enumerate(x):
            parts.append(self._run_together(start + offset, run[None], expected))
            if time.perf_counter() > deadline:
                break
        return Batch.joined(parts)

    def _run_together(self, start: int, x: Array, expected: Names) -> Batch:
        try:
            return Batch(start, *self.call(start, x).matched(self.request, expected))
        except RunFailed as failure:
            if len(x) == 1:
                return Batch.failed(start, expected, failure)
        # Halving finds the runs that fail within a vectorised call.
        half = len(x) // 2
        first = self._run_together(start, x[:half], expected)
        return Batch.joined([first, self._run_together(start + half, x[half:], expected)])
