"""A narrower range for some inputs. Runs that fall in it are runs of the law cut to it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from floodgate_torch.basics.command_line import format_option, split_names, split_pairs
from floodgate_torch.basics.errors import FloodgateError, quote_names, unknown_name_error
from floodgate_torch.basics.names import NameIndex, label_positions
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.custom_laws import SCORES, Tabulated
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, build_marginal
from floodgate_torch.inputs.tied import target_name


@dataclass(frozen=True)
class Part:
    """Of one input: all from `low` to `high`, both included; or just some `values`."""

    column: int
    text: str
    low: float = -math.inf
    high: float = math.inf
    values: tuple[float, ...] = ()

    def holds(self, x: Array) -> Mask:
        return np.isin(x, self.values) if self.values else (x >= self.low) & (x <= self.high)

    def of(self, law: Marginal, name: str) -> Marginal:
        if law.distribution is None:
            return law
        low, high = max(self.low, law.support[0]), min(self.high, law.support[1])
        if law.discrete:
            atoms = law.atoms[self.holds(law.atoms)]
            shares = law.distribution.pmf(atoms)
        else:
            levels = law.levels(np.array([low, high]))
            below, shares = levels[0][0], np.array(levels[1][1] - levels[0][0])
        if low > high or shares.sum() < 1e-9:
            raise FloodgateError(f'"{name}" is {law}, which leaves nothing within {self.text}.')
        if law.discrete:
            cut = stats.rv_discrete(values=(atoms, shares / shares.sum()))
            return replace(
                law, spec={"dist": "discrete" if atoms[1:].size else "constant"}, distribution=cut
            )
        if law.kind in ("uniform", "loguniform"):
            return build_marginal(name, {"dist": law.kind, "low": low, "high": high})
        table = law.quantile(np.clip(below + shares * special.ndtr(SCORES), 1e-300, 1 - 2.0**-53))
        table = np.maximum.accumulate(table.clip(low, high))
        return Marginal({"dist": "tabulated"}, Tabulated(table.tolist()))


@dataclass(frozen=True)
class Cut:
    """The parts, by their inputs' names. With none, it keeps everything."""

    parts: dict[str, Part]

    @classmethod
    def parsed(cls, texts: Sequence[str], inputs: Inputs) -> "Cut":
        parts, index = {}, NameIndex(inputs.names)
        for typed, text in split_pairs(texts, format_option(within=...)).items():
            # A range is in the input's own units, so a column that is tied to it cannot have one.
            joined = {target_name(name, inputs.tied): name for name in inputs.tied}
            if len(found := index.find(joined.get(typed, typed))) != 1:
                raise unknown_name_error(
                    f"input in {format_option(within=...)}:", typed, inputs.names
                )
            name = inputs.names[found[0]]
            if name in parts:
                raise FloodgateError(f'{format_option(within=...)} names "{name}" twice.')
            for factor in (each for each in inputs.factors if name in each.names):
                others = [each for each in factor.names if each != name]
                raise Code.DEPENDENT_RANGE.refusal(name=name, others=others)
            parts[name] = _part(found[0], name, text, inputs.marginals[found[0]])
        return cls(parts)

    def holds(self, x: Array) -> Mask:
        """Which rows, (rows, inputs), lie within it."""
        inside = np.ones(len(x), dtype=bool)
        for part in self.parts.values():
            inside &= part.holds(x[:, part.column])
        return inside

    def restrict(self, inputs: Inputs) -> Inputs:
        """The law, given that the inputs lie within it."""
        marginals = list(inputs.marginals)
        for name, part in self.parts.items():
            marginals[part.column] = part.of(marginals[part.column], name)
        return replace(inputs, marginals=tuple(marginals)) if self.parts else inputs

    of = restrict


NO_CUT = Cut({})


def _part(column: int, name: str, text: str, law: Marginal) -> Part:
    if law.labels:
        typed = split_names(text)
        codes = label_positions(typed, law.labels)
        for label in (each for each in typed or [""] if each not in codes):
            raise unknown_name_error(f'label of "{name}":', label, law.labels)
        return Part(column, " or ".join(typed), values=tuple(codes.values()))
    low, colon, high = (each.strip() for each in text.partition(":"))
    try:
        if not colon and law.discrete:
            values = tuple(map(float, text.split(",")))
            return Part(column, " or ".join(split_names(text)), values=values)
        ends = float(low or -math.inf), float(high or math.inf)
        if colon and (low or high) and (ends[0] < ends[1] or (law.discrete and low == high)):
            words = (
                f"{low} to {high}" if low and high else f"from {low}" if low else f"up to {high}"
            )
            return Part(column, words, *ends)
    except ValueError:
        pass
    raise FloodgateError(
        f"{format_option(within=...)} takes a range with the lower end first, as in {name}=0.5:0.75, "
        f"but got {quote_names([text])}. Either end may be left out."
    )
