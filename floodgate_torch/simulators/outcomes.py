"""What comes back from some runs of a simulator."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array


@dataclass(frozen=True)
class Outcome:
    """The outputs of some consecutive runs.

    Attributes:
        outputs: Their names; none, if the runs failed before any were known.
        y: (rows, outputs), with NaN where a run failed.
        reasons: The place among these rows -> why that run failed.
    """

    outputs: tuple[str, ...]
    y: Array
    reasons: dict[int, str] = field(default_factory=dict)

    @classmethod
    def failed(cls, reason: str, outputs: Sequence[str], rows: int = 1) -> "Outcome":
        y = np.full((rows, len(outputs)), np.nan)
        return cls(tuple(outputs), y, dict.fromkeys(range(rows), reason))

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        """Of parts with the same outputs."""
        starts = np.cumsum([0, *(len(part.y) for part in parts)]).tolist()
        pairs = zip(starts, parts, strict=False)
        reasons = {start + at: why for start, part in pairs for at, why in part.reasons.items()}
        return cls(parts[0].outputs, np.vstack([part.y for part in parts]), reasons)

    @property
    def gave_numbers(self) -> bool:
        return bool(np.isfinite(self.y).any())


@dataclass(frozen=True)
class Batch:
    """An outcome, with the first of its rows and the time that it took."""

    start: int
    outcome: Outcome
    seconds: float

    @property
    def stop(self) -> int:
        return self.start + len(self.outcome.y)


#: From the first row's place, the inputs (rows, inputs), and the outputs' names as far as they are
#: known, to the outcome of those rows or of the first few. It is sent to the workers.
Runner = Callable[[int, Any, Sequence[str]], Outcome]


def timed(runner: Runner, start: int, x: Any, expected: Sequence[str]) -> Batch:
    began = time.perf_counter()
    return Batch(start, runner(start, x, expected), time.perf_counter() - began)
