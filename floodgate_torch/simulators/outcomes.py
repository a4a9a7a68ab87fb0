"""What comes back from some runs of a simulator."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.outputs import RunFailed, Unclear


@dataclass(frozen=True)
class Outcome:
    """The outputs of some consecutive runs.

    Attributes:
        outputs: Their names; none, if the runs failed before any were known.
        y: (rows, outputs), with NaN where a run failed.
        reasons: The place among these rows -> why that run failed.
        unclear: The first of those failures that is for the user to settle.
    """

    outputs: tuple[str, ...]
    y: Array
    reasons: dict[int, str] = field(default_factory=dict)
    unclear: Unclear | None = None

    @classmethod
    def failed(cls, failure: RunFailed, outputs: Sequence[str], rows: int = 1) -> "Outcome":
        y, reasons = np.full((rows, len(outputs)), np.nan), dict.fromkeys(range(rows), str(failure))
        return cls(tuple(outputs), y, reasons, failure if isinstance(failure, Unclear) else None)

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        """Of parts with the same outputs."""
        starts = np.cumsum([0, *(len(part.y) for part in parts)]).tolist()
        pairs = zip(starts, parts, strict=False)
        reasons = {start + at: why for start, part in pairs for at, why in part.reasons.items()}
        unclear = next((part.unclear for part in parts if part.unclear), None)
        return cls(parts[0].outputs, np.vstack([part.y for part in parts]), reasons, unclear)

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
Runner = Callable[[int, Array, Sequence[str]], Outcome]


def timed(runner: Runner, start: int, x: Array, expected: Sequence[str]) -> Batch:
    began = time.perf_counter()
    return Batch(start, runner(start, x, expected), time.perf_counter() - began)
