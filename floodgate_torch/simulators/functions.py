"""A Python function as a simulator."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.arguments import InputTypes
from floodgate_torch.simulators.outcomes import Outcome
from floodgate_torch.simulators.outputs import Given, RunFailed, Wanted
from floodgate_torch.simulators.random_streams import RandomStreams

#: Runs that are taken one at a time go back to be stored after this long, at the latest.
_HOLD_SECONDS = 0.25


@dataclass(frozen=True)
class Call:
    """One call of the function, with what it returns or raises turned into plain data.

    Attributes:
        vectorised: Whether it takes all rows at once, (rows, inputs), or one, (inputs,).
        streams: None for a built-in simulator, which draws nothing.
    """

    function: Callable[[Any], Any]
    vectorised: bool
    types: InputTypes
    streams: RandomStreams | None = None

    def __call__(self, start: int, x: Array) -> Given:
        if self.streams:
            self.streams.start_run(start)
        try:
            value = self.function(self.types.table(x) if self.vectorised else self.types.run(x[0]))
        except (Exception, SystemExit) as error:
            if _is_sigterm(error):
                raise
            raise RunFailed(f"raised {type(error).__name__}: {error}") from None
        if value is None:
            raise RunFailed("returned None")
        try:
            if hasattr(value, "keys"):
                return Given(self._members(value, len(x)))
            if self.vectorised and isinstance(value, tuple):
                value = np.column_stack(_unmasked(value))
            return Given(self._numbers(value, len(x)))
        except (TypeError, ValueError) as error:
            reason = f"returned neither real numbers nor a mapping to such ({error})"
            if self.vectorised:
                raise FloodgateError(
                    f"The function {reason}. Given {len(x):,} rows, it must return the shape "
                    "(rows,) or (rows, outputs)."
                ) from None
            raise RunFailed(reason) from None

    def _members(self, value: Any, rows: int) -> dict[str, Array]:
        """Entries of text, such as a status, are passed over."""
        pairs = [(str(key), value[key]) for key in value.keys()]  # noqa: SIM118
        return {name: self._numbers(own, rows) for name, own in pairs if not isinstance(own, str)}

    def _numbers(self, value: Any, rows: int) -> Array:
        if np.iscomplexobj(value := _unmasked(value)):
            raise TypeError("complex numbers")
        y = np.array(value, dtype=np.float64)
        if self.vectorised and (y.shape[:1] != (rows,) or y.ndim > 2):
            raise ValueError(f"shape {y.shape}")
        return y.reshape(rows, -1)


def _unmasked(value: Any) -> Any:
    """With NaN for what is masked. NumPy would take the number under the mask, or 0."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return [_unmasked(each) for each in value] if isinstance(value, list | tuple) else value


def _is_sigterm(error: BaseException) -> bool:
    """The commands turn that signal into an exit, wherever it finds them."""
    return isinstance(error, SystemExit) and error.code == 143


@dataclass(frozen=True)
class FunctionRunner:
    """Runs a `Call`, or an isolated one, on some rows."""

    call: Callable[[int, Array], Given]
    vectorised: bool
    wanted: Wanted

    def __call__(self, start: int, x: Array, expected: Sequence[str]) -> Outcome:
        if self.vectorised:
            return self._together(start, x, expected)
        parts, began = [], time.perf_counter()
        for row in range(len(x)):
            parts.append(self._together(start + row, x[row : row + 1], expected))
            if time.perf_counter() - began > _HOLD_SECONDS:
                break
        return Outcome.joined(parts)

    def _together(self, start: int, x: Array, expected: Sequence[str]) -> Outcome:
        try:
            return Outcome(*self.call(start, x).named(self.wanted, expected))
        except RunFailed as failure:
            if len(x) == 1:
                return Outcome.failed(failure, expected)
        # Halving finds the runs that fail within a vectorised call.
        half = len(x) // 2
        halves = (start, x[:half]), (start + half, x[half:])
        return Outcome.joined([self._together(*each, expected) for each in halves])
