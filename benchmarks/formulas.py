"""Engineering formulas that serve as simulators, each with the distributions of its inputs."""

import numpy as np

import floodgate_torch as fg
from floodgate_torch.basics.seeds import Array
from floodgate_torch.simulators.simulator import uniform_inputs


def wing(x: Array) -> Array:
    """Give the weight of a light aircraft's wing."""
    area, fuel, aspect, sweep, pressure, taper, thickness, load, weight, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    duty = fuel**0.0035 * pressure**0.006 * (load * weight) ** 0.49
    return 0.036 * area**0.758 * shape * duty + area * paint


def piston(x: Array) -> Array:
    """Give the time of a piston's cycle."""
    mass, area, volume, spring, pressure, ambient, filling = x.T
    gas = pressure * volume * ambient / filling
    force = pressure * area + 19.62 * mass - spring * volume / area
    swept = area * (np.sqrt(force**2 + 4 * spring * gas) - force) / (2 * spring)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / swept**2))


def dyke(x: Array) -> Array:
    """Give how far a river rises over its dyke, which is mostly not at all."""
    flow, friction, downstream, upstream, crest, length, width = x.T
    depth = (flow / (width * friction * np.sqrt((upstream - downstream) / length))) ** 0.6
    return np.maximum(0, downstream + depth - crest)


def sparse30(x: Array) -> Array:
    """Give Friedman's function, among 25 inputs that do nothing."""
    wave = 10 * np.sin(np.pi * x[:, 0] * x[:, 1])
    return wave + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def robot_arm(x: Array) -> Array:
    """Give how far the end of four jointed segments is from their base."""
    return np.abs((x[:, 4:] * np.exp(1j * x[:, :4].cumsum(axis=1))).sum(axis=1))


def epidemic(x: Array) -> Array:
    """Give the peak share of the infected in the SIR model, which is flat below the threshold."""
    contacts, days, immune, seeded, setting = x.T
    reproduction = contacts * days * np.array([0.6, 1.0, 1.5])[setting.astype(int)]
    susceptible = (1 - immune) * (1 - seeded)
    effective = np.maximum(reproduction * susceptible, 1)
    return seeded + susceptible * (1 - (1 + np.log(effective)) / effective)


def resonance(x: Array) -> Array:
    """Give the amplitude of a driven, damped mass on a spring, which peaks along a narrow ridge."""
    mass, stiffness, damping, frequency, force = x.T
    ratio = frequency * np.sqrt(mass / stiffness)
    return force / stiffness / np.hypot(1 - ratio**2, 2 * damping * ratio)


_EPIDEMIC_INPUTS = {
    "contacts": {"dist": "lognormal", "mean": 0.4, "sd": 0.15},
    "days": {"dist": "gamma", "mean": 6, "sd": 1.5},
    "immune": {"dist": "beta", "a": 2, "b": 6},
    "seeded": {"dist": "loguniform", "low": 1e-5, "high": 1e-2},
    "setting": {"dist": "categorical", "labels": ["rural", "town", "city"]},
}
FORMULAS = {
    "robot arm": (
        robot_arm,
        uniform_inputs(
            {f"angle{j}": (0, 2 * np.pi) for j in range(4)}
            | {f"length{j}": (0, 1) for j in range(4)}
        ),
    ),
    "epidemic": (epidemic, fg.Inputs.from_dict(_EPIDEMIC_INPUTS)),
    "resonance": (
        resonance,
        uniform_inputs(
            {
                "mass": (0.8, 1.2),
                "stiffness": (0.8, 1.2),
                "damping": (0.04, 0.2),
                "frequency": (0.4, 1.4),
                "force": (1, 2),
            }
        ),
    ),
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
