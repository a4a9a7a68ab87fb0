"""What a built-in simulator is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs


@dataclass(frozen=True, eq=False)
class Simulator:
    """Call it on (rows, inputs) to get (rows, outputs). A failed run gives NaN.

    Attributes:
        description: What is simulated, with which data and options.
        inputs: The inputs and their distributions.
        outputs: The outputs' names.
        total_indices: The total index of each input, where a closed form is known.
        first_indices: Likewise, the first-order index.
    """

    description: str
    inputs: Inputs
    outputs: tuple[str, ...]
    function: Callable[[Array], Array] = field(repr=False)
    total_indices: Array | None = None
    first_indices: Array | None = None

    def __call__(self, x: Any) -> Array:
        rows = np.array(x, dtype=np.float64, ndmin=2)
        if rows.ndim != 2 or rows.shape[1] != len(self.inputs):
            raise FloodgateError(
                f"The simulator takes (rows, {len(self.inputs)}), but got {rows.shape}."
            )
        return self.function(rows).reshape(len(rows), len(self.outputs))


def uniform_inputs(ranges: Mapping[str, tuple[float, float]]) -> Inputs:
    """Make independent uniform inputs from the low and the high end of each."""
    return Inputs.from_dict(
        {
            name: {"dist": "uniform", "low": low, "high": high}
            for name, (low, high) in ranges.items()
        }
    )
