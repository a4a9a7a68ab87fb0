"""The CBM-Z gas-phase mechanism, in a closed box of air under constant weather.

cbmz.yaml holds the species, the reactions and their constants.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.yaml_files import read_yaml
from floodgate_torch.simulators.simulator import Simulator, uniform_inputs
from floodgate_torch.simulators.stiff_solver import MassAction

_AVOGADRO = 6.02214076e23
#: In cm3 atm / (mol K).
_GAS_CONSTANT = 82.0574
#: So many runs are solved together: enough to hide Python's overhead, and few enough for the cache.
_RUNS_TOGETHER = 1024
_RELATIVE_TOLERANCE = 3e-4
_ABSOLUTE_TOLERANCE = 1e-5


def cbmz(species: str | Sequence[str] = "O3", hours: float = 2, hourly: bool = False) -> Simulator:
    """Make the concentrations in ppb after some hours, from 77 starting ones and the weather.

    Args:
        species: The species to report, or "all". Each gives an output such as `O3_final`.
        hours: The duration.
        hourly: Also report each earlier full hour, as `O3_1h` and so on.
    """
    all_species = list(mechanism()["species"])
    names = all_species if species == "all" else checked_names(species, "species", limits.OUTPUTS)
    if not 0 < hours <= 120:
        raise FloodgateError(f"cbmz needs hours above 0 and at most 120, not {hours}.")
    # The solver always stops on the hour, so that `hourly` does not change the final state.
    stops = np.append(np.arange(1, np.ceil(hours)), hours)
    shown = slice(None if hourly else -1, None)
    labels = ["final" if stop == hours else f"{stop:g}h" for stop in stops[shown]]
    ranges = {name: (0, entry["most"]) for name, entry in mechanism()["species"].items()}
    kept = name_positions(names, all_species, "species")
    return Simulator(
        f"cbmz, {hours:g} hours",
        uniform_inputs(ranges | mechanism()["weather"]),
        tuple(f"{name}_{label}" for label in labels for name in names),
        partial(_solve, seconds=3600 * stops, shown_times=shown, shown_species=kept),
    )


def _solve(x: Array, seconds: Array, shown_times: slice, shown_species: list[int]) -> Array:
    results = [np.empty((0, len(seconds[shown_times]) * len(shown_species)))]
    for start in range(0, len(x), _RUNS_TOGETHER):
        runs = np.ascontiguousarray(x[start : start + _RUNS_TOGETHER].T)
        concentrations, weather = np.vsplit(runs, [-4])
        with np.errstate(all="ignore"):
            constants = rate_constants(weather)
        states = _system().integrate(
            concentrations, constants, seconds, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE
        )
        results.append(states[shown_times, shown_species].reshape(-1, runs.shape[1]).T)
    return np.vstack(results)


@dataclass(frozen=True)
class Reaction:
    """A reaction whose rate is a constant times its one or two `reactants` and its `fixed` gases.

    Attributes:
        change: The net amount of each species that one event makes.
        rate_formula: The method of `_Air` that gives the constant.
        parameters: That method's arguments.
    """

    reactants: tuple[str, ...]
    fixed: tuple[str, ...]
    change: Mapping[str, float]
    rate_formula: str
    parameters: Mapping[str, Any]


@cache
def mechanism() -> dict[str, Any]:
    return dict(read_yaml(Path(__file__).with_suffix(".yaml")))


@cache
def reactions() -> tuple[Reaction, ...]:
    entries = [entry for group in mechanism()["reactions"].values() for entry in group]
    return tuple(reaction for entry in entries for reaction in _reactions_of(*entry))


def _reactions_of(equation: str, formula: str, parameters: Mapping[str, Any]) -> Iterator[Reaction]:
    """Parse an equation such as "A + (O2) -> 0.5 B + C", where brackets mark a fixed gas."""
    left, right = equation.split("->")
    names = left.replace("+", " ").split()
    reactants = tuple(name for name in names if name[0] != "(")
    fixed = tuple(name.strip("()") for name in names if name[0] == "(")
    products = filter(None, map(str.split, right.split("+")))
    change = {name: float(amount[0]) if amount else 1.0 for *amount, name in products}
    for name in reactants:
        change[name] = change.get(name, 0) - 1
    if formula != "peroxy":
        yield Reaction(reactants, fixed, change, formula, parameters)
        return
    # A peroxy reaction becomes ten, one for each partner, which is not used up.
    for partner in mechanism()["peroxy"]:
        pair = (reactants[0], partner)
        yield Reaction(pair, fixed, change, formula, {"pair": pair})


@cache
def _system() -> MassAction:
    species = list(mechanism()["species"])
    change = [[reaction.change.get(name, 0.0) for reaction in reactions()] for name in species]
    reactants = [name_positions(reaction.reactants, species, "species") for reaction in reactions()]
    return MassAction(reactants, np.array(change))


def rate_constants(weather: Array) -> Array:
    """Map T, P, RH and COS_SZA, (4, runs), to constants for a state in ppb, (reactions, runs)."""
    air = _Air(weather)
    constants = []
    for reaction in reactions():
        k = getattr(air, reaction.rate_formula)(**reaction.parameters)
        k = k * (1e-9 * air.density) ** (len(reaction.reactants) - 1)
        constants.append(k * np.prod([air.gases[name] for name in reaction.fixed], axis=0))
    return np.array(constants)


class _Air:
    """The weather of many runs. Its methods are the rate formulas, named as in the file."""

    def __init__(self, weather: Array) -> None:
        self.kelvin, pressure, humidity, self.sun = weather
        self.density = _AVOGADRO * pressure / (_GAS_CONSTANT * self.kelvin)
        water = mechanism()["water"]
        exponent = np.polyval([*water["powers"][::-1], 0], 1 - water["boiling"] / self.kelvin)
        fractions = mechanism()["air"] | {"H2O": humidity / 100 * np.exp(exponent) / pressure}
        self.gases = {name: fraction * self.density for name, fraction in fractions.items()}

    def arrhenius(self, A: float, C: float = 0, n: float = 0) -> Array:
        return A * self.kelvin**n * np.exp(C / self.kelvin)

    def termolecular(self, A: float, n: float) -> Array:
        return A * (self.kelvin / 300) ** n * self.density

    def troe(self, k0: float, n0: float, kinf: float, ninf: float) -> Array:
        low = self.termolecular(k0, n0)
        ratio = low / (kinf * (self.kelvin / 300) ** ninf)
        return low / (1 + ratio) * 0.6 ** (1 / (1 + np.log10(ratio) ** 2))

    def troe_reverse(self, A: float, C: float, **forward: float) -> Array:
        return self.troe(**forward) * self.arrhenius(A, C)

    def oh_hno3(self, A0: float, C0: float, A2: float, C2: float, A3: float, C3: float) -> Array:
        low = self.arrhenius(A3, C3) * self.density
        return self.arrhenius(A0, C0) + low / (1 + low / self.arrhenius(A2, C2))

    def ho2_self(self, A1: float, C1: float, A2: float, C2: float, Aw: float, Cw: float) -> Array:
        dry = self.arrhenius(A1, C1) + self.arrhenius(A2, C2) * self.density
        return dry * self.arrhenius(Aw, Cw)

    def co_oh(self, A: float, b: float) -> Array:
        return A * (1 + b * self.kelvin * self.density)

    def dms_oh_addition(self, **c: float) -> Array:
        rate = self.arrhenius
        numerator = rate(1, c["C1"], 1) + rate(c["A2"], c["C2"]) + rate(c["A3"], c["C3"])
        denominator = c["D1"] * self.kelvin + rate(c["D2"], c["C4"])
        return np.maximum(0, numerator / denominator - rate(c["A_abs"], c["C_abs"]))

    def photolysis(self, channel: str, scale: float = 1) -> Array:
        sun = np.maximum(self.sun, 1e-300)
        terms = mechanism()["photolysis"][channel]
        return scale * sum((size * sun**m * np.exp(-n / sun) for size, m, n in terms), 0 * sun)

    def peroxy(self, pair: tuple[str, str]) -> Array:
        listed = mechanism()["peroxy_pairs"]
        if special := listed.get(" + ".join(pair)) or listed.get(" + ".join(pair[::-1])):
            return self.arrhenius(**special)
        first, second = (self.arrhenius(**mechanism()["peroxy"][name]) for name in pair)
        return first if pair[0] == pair[1] else 2 * np.sqrt(first * second)
