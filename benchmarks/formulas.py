"""Engineering formulas that serve as simulators, each with the law of its inputs."""

import numpy as np

from floodgate_torch.seeds import Array
from floodgate_torch.simulators.simulator import uniform_inputs


def wing(x: Array) -> Array:
    """The weight of a light aircraft's wing."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, weight, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * weight) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


def piston(x: Array) -> Array:
    """The time of a piston's cycle."""
    mass, area, volume, spring, pressure, ambient, filling = x.T
    gas = pressure * volume * ambient / filling
    force = pressure * area + 19.62 * mass - spring * volume / area
    swept = area * (np.sqrt(force**2 + 4 * spring * gas) - force) / (2 * spring)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / swept**2))


def dyke(x: Array) -> Array:
    """How far a river rises over its dyke, which is mostly not at all."""
    flow, friction, downstream, upstream, crest, length, width = x.T
    depth = (flow / (width * friction * np.sqrt((upstream - downstream) / length))) ** 0.6
    return np.maximum(0, downstream + depth - crest)


def sparse30(x: Array) -> Array:
    """Friedman's function, among 25 inputs that do nothing."""
    wave = 10 * np.sin(np.pi * x[:, 0] * x[:, 1])
    return wave + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


FORMULAS = {
    "wing": (
        wing,
        uniform_inputs(
            {
                "Sw": (150, 200),
                "Wfw": (220, 300),
                "A": (6, 10),
                "L": (-10, 10),
                "q": (16, 45),
                "l": (0.5, 1),
                "tc": (0.08, 0.18),
                "Nz": (2.5, 6),
                "Wdg": (1700, 2500),
                "Wp": (0.025, 0.08),
            }
        ),
    ),
    "piston": (
        piston,
        uniform_inputs(
            {
                "M": (30, 60),
                "S": (0.005, 0.02),
                "V0": (0.002, 0.01),
                "k": (1000, 5000),
                "P0": (90_000, 110_000),
                "Ta": (290, 296),
                "T0": (340, 360),
            }
        ),
    ),
    "dyke": (
        dyke,
        uniform_inputs(
            {
                "Q": (500, 3000),
                "Ks": (15, 45),
                "Zv": (49, 51),
                "Zm": (54, 56),
                "C": (53, 55),
                "L": (4990, 5010),
                "B": (295, 305),
            }
        ),
    ),
    "sparse30": (sparse30, uniform_inputs({f"x{j + 1}": (0, 1) for j in range(30)})),
}
