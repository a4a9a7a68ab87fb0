"""The narrower ranges of `--within`. Runs that fall in them are runs of the cut distributions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from floodgate_torch.basics.command_line import format_option, split_names, split_pairs
from floodgate_torch.basics.errors import FloodgateError, unknown_name_error
from floodgate_torch.basics.names import NameIndex
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.distributions import SCORES
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, build_marginal, tabulated_marginal
from floodgate_torch.inputs.naming import label_codes, target_name


@dataclass(frozen=True)
class InputRange:
    """The part of one input from `low` to `high`, both included, or else just some `values`.

    Attributes:
        column: The input's place among all.
        text: The range in words, such as "0.5 to 0.75".
    """

    column: int
    text: str
    low: float = -math.inf
    high: float = math.inf
    values: tuple[float, ...] = ()

    def holds(self, x: Array) -> Mask:
        """Mark the values of the input that lie in the range."""
        return np.isin(x, self.values) if self.values else (x >= self.low) & (x <= self.high)

    def restrict(self, name: str, marginal: Marginal) -> Marginal:
        """Return the input's distribution, given that it lies in the range."""
        if marginal.is_observed:
            return marginal
        if marginal.discrete:
            atoms = marginal.atoms[self.holds(marginal.atoms)]
            shares = marginal.pmf(atoms)
            self._require_some(shares.sum(), name, marginal)
            spec = {"dist": "discrete" if len(atoms) > 1 else "constant"}
            distribution = stats.rv_discrete(values=(atoms, shares / shares.sum()))
            return replace(marginal, spec=spec, distribution=distribution)

        low = max(self.low, marginal.support[0])
        high = min(self.high, marginal.support[1])
        (below, _), (_, up_to_high) = marginal.levels(np.array([low, high]))
        mass = up_to_high - below if low <= high else 0
        self._require_some(mass, name, marginal)
        if marginal.flat:
            return build_marginal(name, {"dist": marginal.kind, "low": low, "high": high})
        levels = np.clip(below + mass * special.ndtr(SCORES), 1e-300, 1 - 2.0**-53)
        return tabulated_marginal(marginal.quantile(levels).clip(low, high))

    def _require_some(self, mass: float, name: str, marginal: Marginal) -> None:
        if mass < 1e-9:
            raise FloodgateError(
                f'"{name}" is {marginal}, which leaves nothing within {self.text}.'
            )


@dataclass(frozen=True)
class Cut:
    """The ranges of some inputs, by their names. With none, it keeps everything."""

    parts: dict[str, InputRange]

    @classmethod
    def parsed(cls, texts: Sequence[str], inputs: Inputs) -> "Cut":
        """Read the values of `--within`, such as `load=0:200` and `soil=clay,silt`."""
        option = format_option(within=...)
        index = NameIndex(inputs.names)
        # A range is in the input's units, so a column that is tied to it cannot have one.
        joined = {target_name(name, inputs.tied): name for name in inputs.tied}
        parts = {}
        for typed, text in split_pairs(texts, option).items():
            matches = index.find(joined.get(typed, typed))
            if len(matches) != 1:
                raise unknown_name_error(f"input in {option}:", typed, inputs.names)
            (column,) = matches
            name = inputs.names[column]
            if name in parts:
                raise FloodgateError(f'{option} names "{name}" twice.')
            for factor in inputs.factors:
                if name in factor.names:
                    others = [other for other in factor.names if other != name]
                    raise Code.DEPENDENT_RANGE.refusal(name=name, others=others)
            parts[name] = _parse_range(text, column, name, inputs.marginals[column])
        return cls(parts)

    def holds(self, x: Array) -> Mask:
        """Mark the rows of `x`, (rows, inputs), that lie in all the ranges."""
        inside = np.ones(len(x), dtype=bool)
        for part in self.parts.values():
            inside &= part.holds(x[:, part.column])
        return inside

    def restrict(self, inputs: Inputs) -> Inputs:
        """Return the joint distribution, given that the inputs lie in the ranges."""
        if not self.parts:
            return inputs
        marginals = list(inputs.marginals)
        for name, part in self.parts.items():
            marginals[part.column] = part.restrict(name, marginals[part.column])
        return replace(inputs, marginals=tuple(marginals))


NO_CUT = Cut({})


def _parse_range(text: str, column: int, name: str, marginal: Marginal) -> InputRange:
    if marginal.labels:
        typed = split_names(text) or [""]
        codes = label_codes(typed, marginal.labels, name)
        return InputRange(column, " or ".join(typed), values=tuple(codes.values()))
    try:
        if marginal.discrete and ":" not in text:
            values = tuple(map(float, text.split(",")))
            return InputRange(column, " or ".join(split_names(text)), values=values)
        return _parse_ends(text, column, marginal.discrete)
    except ValueError:
        raise FloodgateError(
            f"{format_option(within=...)} takes a range with the lower end first, as in "
            f'{name}=0.5:0.75, but got "{text}". Either end may be left out.'
        ) from None


def _parse_ends(text: str, column: int, discrete: bool) -> InputRange:
    """Read `low:high`, where one end may be missing, or raise ValueError."""
    low_text, high_text = map(str.strip, text.split(":"))
    low = float(low_text or -math.inf)
    high = float(high_text or math.inf)
    if not (low_text or high_text) or not (low < high or (discrete and low_text == high_text)):
        raise ValueError(text)
    if low_text and high_text:
        return InputRange(column, f"{low_text} to {high_text}", low, high)
    return InputRange(column, f"from {low_text}" if low_text else f"up to {high_text}", low, high)
