"""The type of the built-in simulators, and those of them that are just a formula."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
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
                f"The simulator takes an array of shape (rows, {len(self.inputs)}), but got one "
                f"of shape {rows.shape}."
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


def _ishigami(x: Array, a: float, b: float) -> Array:
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


def ishigami(a: float = 7.0, b: float = 0.1) -> Simulator:
    """Make sin x1 + a sin^2 x2 + b x3^4 sin x1. The third input acts only with the first."""
    main_effects = np.array([(1 + b * np.pi**4 / 5) ** 2 / 2, a**2 / 8, 0])
    interaction = 8 * b**2 * np.pi**8 / 225
    variance = main_effects.sum() + interaction
    return Simulator(
        f"ishigami, a={a:g}, b={b:g}",
        uniform_inputs(dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))),
        ("y",),
        partial(_ishigami, a=a, b=b),
        total_indices=(main_effects + interaction * np.array([1, 0, 1])) / variance,
        first_indices=main_effects / variance,
    )


def _sobol_g(x: Array, a: Array) -> Array:
    return np.prod(1 + (np.abs(4 * x - 2) - 1) / (1 + a), axis=1)


def sobol_g(a: Sequence[float] = (0, 1, 4.5, 9, 99, 99, 99, 99)) -> Simulator:
    """Make the product of (|4 x - 2| + a) / (1 + a). An infinite a makes its input inert."""
    weights = np.array(a, dtype=np.float64, ndmin=1)
    if not (weights >= 0).all() or np.isinf(weights).all():
        raise FloodgateError("sobol_g needs every a to be 0 or more, and one to be finite.")
    main_effects = 1 / (3 * (1 + weights) ** 2)
    variance = np.prod(1 + main_effects) - 1
    return Simulator(
        f"sobol_g, a={weights.tolist()}",
        uniform_inputs({f"x{j + 1}": (0, 1) for j in range(len(weights))}),
        ("y",),
        partial(_sobol_g, a=weights),
        total_indices=main_effects / (1 + main_effects) * (1 + variance) / variance,
        first_indices=main_effects / variance,
    )


def _borehole(x: Array) -> Array:
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = x.T
    log_ratio = np.log(reach / well)
    resistance = 1 + 2 * length * upper / (log_ratio * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log_ratio * resistance)


def borehole() -> Simulator:
    """Make the water flow between two aquifers through a borehole, in cubic metres a year."""
    ranges = {
        "rw": (0.05, 0.15),
        "r": (100, 50_000),
        "Tu": (63_070, 115_600),
        "Hu": (990, 1110),
        "Tl": (63.1, 116),
        "Hl": (700, 820),
        "L": (1120, 1680),
        "Kw": (9855, 12_045),
    }
    return Simulator("borehole", uniform_inputs(ranges), ("flow",), _borehole)
