"""What to simulate: a simulator, its law and a plan."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.file import Header
from floodgate_torch.simulators.outcomes import Runner
from floodgate_torch.simulators.plan import RunPlan
from floodgate_torch.version import __version__

#: The design is made in stretches of at least so many rows, and not again for each run.
_STRETCH = 1024
#: A batch's rows are asked for when it goes out, and again when it is stored.
_STRETCHES_KEPT = 8


@dataclass(frozen=True, eq=False)
class SimulationJob:
    """What to run, and at which inputs.

    Attributes:
        description: Names the simulator and its options.
        kind: A program takes one run; a function takes one at a time; the others take many.
        key: Marks the processes that this job starts.
        asked: The outputs that the user named, or all those of a built-in simulator.
        code: A digest of the user's code, if the simulator is theirs.
        former_code: The digest that earlier releases stored for it.
        files: The user's files that the simulator is made of.
        rounding: From the design's rows to those that the simulator sees.
    """

    description: str
    inputs: Inputs
    plan: RunPlan
    runner: Runner
    kind: Literal["program", "function", "vectorised", "built-in"]
    key: str
    asked: tuple[str, ...] = ()
    code: str | None = None
    former_code: str | None = None
    files: tuple[Path, ...] = ()
    rounding: Callable[[Array], Array] = np.asarray
    _stretch: Any = field(init=False, repr=False)

    def __post_init__(self) -> None:
        def stretch(start: int, stop: int) -> Array:
            return self.rounding(self.plan.rows(self.inputs, start, stop))

        object.__setattr__(self, "_stretch", lru_cache(_STRETCHES_KEPT)(stretch))

    def rows(self, start: int, stop: int) -> Array:
        first, last = start - start % _STRETCH, stop + -stop % _STRETCH
        return np.array(self._stretch(first, last)[start - first : stop - first])

    @property
    def provenance(self) -> dict[str, Any]:
        return {
            "simulator": self.description,
            **({"simulator_code": self.code} if self.code else {}),
            **({"program": True} if self.kind == "program" else {}),
            **self.plan.to_plain(),
            "floodgate_torch": __version__,
        }

    def header(self, runs: int, outputs: tuple[str, ...]) -> Header:
        size = self.plan.block_size if runs > self.plan.block_size else 1
        return Header(self.inputs, outputs, size, provenance=self.provenance)
