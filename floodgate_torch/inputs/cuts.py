"""The narrower ranges of `--within`. Runs that fall in them are runs of the cut distributions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from floodgate_torch.basics.command_line import format_option, split_names, split_pairs
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inputs.distributions import SCORES
from floodgate_torch.inputs.formulas import Listed
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, build_marginal, tabulated_marginal
from floodgate_torch.inputs.naming import label_codes
from floodgate_torch.inputs.other_file import input_column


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
            distribution = Listed(atoms, shares / shares.sum())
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
                f'"{name}" has the distribution {marginal}, none of which lies within '
                f"{self.text}. Choose a range that the input reaches."
            )


def parse_ranges(texts: Sequence[str], inputs: Inputs) -> dict[str, InputRange]:
    """Read the values of `--within`, such as `load=0:200` and `soil=clay,silt`."""
    option = format_option(within=...)
    ranges = {}
    for typed, text in split_pairs(texts, option).items():
        column = input_column(typed, list(inputs.names), inputs.tied, f"input in {option}:")
        name = inputs.names[column]
        if name in ranges:
            raise FloodgateError(f'{option} names "{name}" twice.')
        ranges[name] = _parse_range(text, column, name, inputs.marginals[column])
    return ranges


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
