"""What to simulate: a simulator, its law and a design."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from floodgate_torch.inputs.designs import Design
from floodgate_torch.inputs.joint import Inputs, design_rows
from floodgate_torch.runs.layout import Header
from floodgate_torch.seeds import Array
from floodgate_torch.version import __version__


class Batch(NamedTuple):
    """Some finished runs, why the first that failed did so, and how long they took."""

    x: Array
    y: Array
    failure: str
    seconds: float


@dataclass(frozen=True)
class SimulationJob:
    """What to run, and at which inputs.

    Attributes:
        description: Names the simulator and its options.
        run: From (rows, inputs) to (rows, outputs), and a reason if some runs failed.
        smallest_batch: Rows below which a call is wasteful.
        code: A digest of the user's code, if the simulator is theirs.
    """

    description: str
    inputs: Inputs
    outputs: tuple[str, ...]
    design: Design
    run: Callable[[Array], tuple[Array, str]]
    smallest_batch: int = 1
    code: str | None = None

    def batch(self, start: int, stop: int) -> Batch:
        x, began = design_rows(self.inputs, self.design, start, stop), time.perf_counter()
        return Batch(x, *self.run(x), time.perf_counter() - began)

    def header(self, runs: int) -> Header:
        plan = self.design
        provenance = {
            "simulator": self.description,
            **({"simulator_code": self.code} if self.code else {}),
            "design": plan.kind,
            "design_block_size": plan.block_size,
            "seed": plan.seed,
            "floodgate_torch": __version__,
        }
        size = plan.block_size if runs > plan.block_size else 1
        return Header(self.inputs, self.outputs, size, provenance=provenance)
