"""The mechanism file as mass-action reactions, and their rate constants in given weather."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.files.yaml_files import read_yaml

_AVOGADRO, _GAS_CONSTANT = 6.02214076e23, 82.0574  # Per mole, and cm3 atm / (mol K).


@dataclass(frozen=True)
class Reaction:
    """A rate of k times one or two `reactants` and any `fixed` gases, and what it changes.

    Attributes:
        change: Species -> net amount made by one event.
    """

    reactants: tuple[str, ...]
    fixed: tuple[str, ...]
    change: Mapping[str, float]
    law: str
    constants: Mapping[str, Any]


@cache
def mechanism() -> dict[str, Any]:
    return dict(read_yaml(Path(__file__).with_name("mechanism.yaml")))


@cache
def reactions() -> tuple[Reaction, ...]:
    """Each peroxy reaction becomes ten, one for each partner, which is not used up."""
    parsed = []
    for equation, law, constants in (
        r for group in mechanism()["reactions"].values() for r in group
    ):
        left, right = (
            [t.split() for t in side.split("+") if t.strip()] for side in equation.split("->")
        )
        reactants = tuple(name for (name,) in left if not name.startswith("("))
        fixed = tuple(name.strip("()") for (name,) in left if name.startswith("("))
        change = {term[-1]: float(term[0]) if len(term) == 2 else 1.0 for term in right}
        for name in reactants:
            change[name] = change.get(name, 0) - 1
        if law != "peroxy":
            parsed.append(Reaction(reactants, fixed, change, law, constants))
            continue
        for partner in mechanism()["peroxy"]:
            pair = (reactants[0], partner)
            parsed.append(Reaction(pair, fixed, change, law, {"pair": pair}))
    return tuple(parsed)


class _Air:
    """The rate laws, as methods named as in the file, for the weather of many runs."""

    def __init__(self, weather: Array) -> None:
        self.t, pressure, humidity, self.sun = weather
        self.density = _AVOGADRO * pressure / (_GAS_CONSTANT * self.t)
        water = mechanism()["water"]
        saturation = np.exp(np.polyval([*water["powers"][::-1], 0], 1 - water["boiling"] / self.t))
        fractions = mechanism()["air"] | {"H2O": humidity / 100 * saturation / pressure}
        self.gases = {name: fraction * self.density for name, fraction in fractions.items()}

    def arrhenius(self, A: float, C: float = 0, n: float = 0) -> Array:
        return A * self.t**n * np.exp(C / self.t)

    def termolecular(self, A: float, n: float) -> Array:
        return A * (self.t / 300) ** n * self.density

    def troe(self, k0: float, n0: float, kinf: float, ninf: float) -> Array:
        low = self.termolecular(k0, n0)
        ratio = low / (kinf * (self.t / 300) ** ninf)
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
        return A * (1 + b * self.t * self.density)

    def dms_oh_addition(self, **c: float) -> Array:
        rate = self.arrhenius
        above = rate(1, c["C1"], 1) + rate(c["A2"], c["C2"]) + rate(c["A3"], c["C3"])
        below = c["D1"] * self.t + rate(c["D2"], c["C4"])
        return np.maximum(0, above / below - rate(c["A_abs"], c["C_abs"]))

    def photolysis(self, channel: str, scale: float = 1) -> Array:
        sun, terms = np.maximum(self.sun, 1e-300), mechanism()["photolysis"][channel]
        return scale * sum((size * sun**m * np.exp(-n / sun) for size, m, n in terms), 0 * sun)

    def peroxy(self, pair: tuple[str, str]) -> Array:
        listed = mechanism()["peroxy_pairs"]
        if special := listed.get(" + ".join(pair)) or listed.get(" + ".join(pair[::-1])):
            return self.arrhenius(**special)
        first, second = (self.arrhenius(**mechanism()["peroxy"][name]) for name in pair)
        return first if pair[0] == pair[1] else 2 * np.sqrt(first * second)


def rate_constants(weather: Array) -> Array:
    """Constants for a state in ppb, (reactions, runs), from T, P, RH and COS_SZA, (4, runs)."""
    air, constants = _Air(weather), []
    for reaction in reactions():
        law: Callable[..., Array] = getattr(air, reaction.law)
        k = law(**reaction.constants) * (1e-9 * air.density) ** (len(reaction.reactants) - 1)
        constants.append(k * np.prod([air.gases[name] for name in reaction.fixed], axis=0))
    return np.array(constants)
