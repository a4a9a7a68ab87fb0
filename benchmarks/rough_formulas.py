"""Two dozen awkward test functions: twelve kinds, with one of each in either half.

Surrogates and margins are tuned on `TUNING` alone. `JUDGING` is only ever measured.
"""

from collections.abc import Callable

import numpy as np

import floodgate_torch as fg
from benchmarks.common import unit_cube
from floodgate_torch.basics.seeds import Array

Formula = tuple[Callable[[Array], Array], fg.Inputs]


def _inputs(dist: str, keys: str, *values: tuple[float, float]) -> fg.Inputs:
    specs = [{"dist": dist, **dict(zip(keys.split(), pair, strict=True))} for pair in values]
    return fg.Inputs.from_dict({f"x{column}": spec for column, spec in enumerate(specs)})


def _ranges(*ranges: tuple[float, float]) -> fg.Inputs:
    return _inputs("uniform", "low high", *ranges)


def _normals(count: int) -> fg.Inputs:
    return _inputs("normal", "mean sd", *count * [(0, 1)])


def _lognormals(*sigmas: float) -> fg.Inputs:
    return _inputs("lognormal", "mu sigma", *((0, sigma) for sigma in sigmas))


def _driven_mass(x: Array) -> Array:
    mass, stiffness, frequency, damping, force = x.T
    ratio = frequency * np.sqrt(mass / stiffness)
    return force / stiffness / np.hypot(1 - ratio**2, 2 * damping * ratio)


def _tuned_circuit(x: Array) -> Array:
    resistance, inductance, capacitance, frequency, volts = x.T
    return volts / np.hypot(resistance, frequency * inductance - 1 / (frequency * capacitance))


def _weakest_part(x: Array) -> Array:
    margins = 3 + x[:, 0] - 0.6 * x[:, 1], 2.8 + 0.7 * x[:, 2] - x[:, 1], 3.5 + x[:, 3] * 0.9
    return np.minimum.reduce(margins) + 0.1 * x[:, 4]


def _spill(x: Array) -> Array:
    rain, area, runoff, storage, outlet, _ = x.T
    return np.maximum(rain * area * runoff - storage - 0.3 * np.sqrt(outlet), 0)


def _outbreak_size(x: Array) -> Array:
    contacts, chance, days, immune = x.T
    spread, size = contacts * chance * days * (1 - immune), np.ones(len(x))
    for _ in range(40):
        size = 1 - 0.999 * np.exp(-spread * size)
    return size * (1 - immune)


def _ringing(x: Array) -> Array:
    mass, stiffness, damping, start = x.T
    return start * np.exp(-3 * damping / mass) * np.cos(6 * np.sqrt(stiffness / mass))


def _divider(x: Array) -> Array:
    upper, lower, feedback, load, emitter, gain = x.T
    loop = gain * (emitter + 9)
    return (12 * lower / (upper + lower) * loop + 11 * feedback * (1 + 0.1 / load)) / (
        loop + feedback
    )


def _throw(x: Array) -> Array:
    speed, angle, height, gravity, wind = x.T
    rise = speed * np.sin(angle)
    return (
        (speed * np.cos(angle) + wind) * (rise + np.sqrt(rise**2 + 2 * gravity * height)) / gravity
    )


def _twenty(x: Array) -> Array:
    pairs = 3 * x[:, 0] * x[:, 1] + 2 * np.abs(x[:, 2] - x[:, 3]) + np.exp(x[:, 4] * x[:, 5])
    return pairs + x[:, 6:] @ 0.7 ** np.arange(14)


def _twenty_normals(x: Array) -> Array:
    weights = 0.75 ** np.arange(20)
    return x @ weights + np.sin(x) @ weights[::-1] + 0.5 * x[:, 1] * x[:, 18] + np.cos(x[:, 3])


_KINKS = np.array([0.3, 0.5, 0.65, 0.4, 0.5, 0.7, 0.2, 0.5])
_FLOORS = [0, 0.3, 1, 2, 5, 9, 40, 99]
TUNING: dict[str, Formula] = {
    "slanted wave": (lambda x: np.sin(x[:, :3] @ [6, 4, 2.2] + 1) + 0.4 * x[:, 3], unit_cube(5)),
    "driven mass": (_driven_mass, _ranges((0.8, 1.2), (0.7, 1.4), (0.7, 1.3), (0.08, 0.2), (1, 2))),
    "product of kinks": (lambda x: np.prod(3 * np.abs(x - _KINKS) + _FLOORS, 1), unit_cube(8)),
    "round peak": (lambda x: np.exp(-((x - 0.4) ** 2) @ [14, 9, 5, 2, 0.5]), unit_cube(5)),
    "slanted kink": (
        lambda x: np.abs(x[:, :3] @ [1, 0.7, -0.5] - 0.5) + 0.2 * x[:, 3] ** 2,
        unit_cube(5),
    ),
    "slanted jump": (
        lambda x: (x[:, 0] + 0.6 * x[:, 1] > 0.9) * (1 + x[:, 2]) + 0.5 * x[:, 3],
        unit_cube(5),
    ),
    "twenty inputs": (_twenty, unit_cube(20)),
    "forty inputs": (lambda x: np.tanh(3 * (x - 0.5) @ 0.8 ** np.arange(40)), unit_cube(40)),
    "divider": (_divider, _ranges((50, 150), (25, 70), (0.5, 3), (1, 2.5), (0.2, 1.2), (5, 30))),
    "weakest part": (_weakest_part, _normals(6)),
    "bending": (
        lambda x: x[:, 0] * x[:, 1] ** 3 / (x[:, 2] * x[:, 3] * x[:, 4] ** 3),
        _lognormals(0.4, 0.1, 0.2, 0.1, 0.15),
    ),
    "outbreak size": (_outbreak_size, _ranges((3, 12), (0.02, 0.08), (3, 8), (0, 0.5))),
}
JUDGING: dict[str, Formula] = {
    "crossing waves": (
        lambda x: np.cos(x[:, :4] @ [3, -5, 2, 1]) + 0.6 * np.sin(x[:, 2:5] @ [2, 4, 3]),
        unit_cube(6),
    ),
    "tuned circuit": (
        _tuned_circuit,
        _ranges((0.2, 0.4), (0.7, 1.3), (0.8, 1.25), (0.7, 1.4), (9, 11)),
    ),
    "alternating products": (lambda x: x.cumprod(1) @ (-1.0) ** np.arange(8), unit_cube(8)),
    "product peak": (
        lambda x: np.prod(1 / (1 + ([5, 4, 2.5, 1] * (x - [0.3, 0.6, 0.5, 0.8])) ** 2), 1),
        unit_cube(4),
    ),
    "tent": (lambda x: np.exp(-np.abs(x - 0.55) @ [3, 2.2, 1.5, 0.7, 0.2]), unit_cube(5)),
    "cut corner": (
        lambda x: (x[:, 0] < 0.7) * (x[:, 1] < 0.8) * np.exp(x @ [0.5, 0.3, 0.9, 0.5, 0.1]),
        unit_cube(5),
    ),
    "twenty normals": (_twenty_normals, _normals(20)),
    "fifty inputs": (lambda x: np.prod(1 + 1.5 * (x - 0.5) / np.arange(1, 51), 1), unit_cube(50)),
    "throw": (_throw, _ranges((10, 30), (0.2, 1.3), (0, 10), (9.7, 9.9), (-3, 3))),
    "spill": (_spill, _ranges((0.5, 3), (0.8, 1.5), (0.3, 0.9), (0.3, 1), (0.2, 2), (0, 1))),
    "enzyme": (
        lambda x: x[:, 0] * x[:, 1] / (x[:, 1] + x[:, 2] * (1 + x[:, 3] / x[:, 4])),
        _lognormals(0.4, 0.9, 0.5, 0.7, 0.3),
    ),
    "ringing": (_ringing, _ranges((0.8, 1.5), (1, 3), (0.05, 0.3), (0.8, 1.2))),
}
