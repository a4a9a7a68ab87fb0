"""The inputs as a program sees them, once its fields have rounded them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.simulators.placeholders import Field

#: Rounding moves a value past a share of its distribution. Above these it is told, and refused.
_COARSE, _TOO_COARSE = 1 / 60, 0.25
_MOST_STEPS = 80


@dataclass(frozen=True)
class Rounding:
    """Call it on (rows, inputs). All the fields of an input then show one and the same number."""

    inputs: Inputs
    fields: Sequence[Field]

    def __call__(self, x: Array) -> Array:
        seen = x.copy()
        for column, marginal, fields in self._formatted():
            if not marginal.discrete:
                seen[:, column] = [
                    _inside(value, marginal, fields) for value in x[:, column].tolist()
                ]
        return seen

    def require_faithful(self, x: Array) -> None:
        """Judged on some of the design's rows."""
        seen = self(x)
        for column, marginal, fields in self._formatted():
            before, after = x[:, column], seen[:, column].tolist()
            moved = float(np.abs(marginal.cdf(seen[:, column]) - marginal.cdf(before)).max())
            off = [v for v in after if any(_shown(v, field) != v for field in fields)]
            factors = [each for each in self.inputs.factors if column in each.columns]
            broken = any(each.impossible(seen[:, each.columns])[0].any() for each in factors)
            value = (off or [before[np.abs(before - after).argmax()]])[0]
            worst = max(fields, key=lambda field: abs(_shown(value, field) - value))
            facts = {"field": worst, "value": value, "shown": _shown(value, worst)}
            if off or broken or moved > _TOO_COARSE:
                raise Code.TOO_FEW_DIGITS.refusal(**facts)
            if moved > _COARSE:
                log_diagnostics([Code.FEW_DIGITS(**facts)])

    def _formatted(self) -> list[tuple[int, Marginal, list[Field]]]:
        found = []
        for column, marginal in enumerate(self.inputs.marginals):
            own = [f for f in self.fields if f.name == self.inputs.names[column] and f.format]
            found += [(column, marginal, own)] if own and not marginal.labels else []
        return found


def _shown(value: float, field: Field) -> float:
    """The field's width and fill change no digit."""
    digits = re.search(r"(\.\d+)?[eEfFgG]?$", field.format)
    return float(format(value, digits[0])) if digits else value


def _inside(value: float, marginal: Marginal, fields: Sequence[Field]) -> float:
    """The nearest number that the fields can show, and that the distribution can give."""
    (low, high), step = marginal.support, 0.0
    for _ in range(_MOST_STEPS):
        seen = value + step
        for field in [*fields, *fields]:
            seen = _shown(seen, field)
        if low <= seen <= high:
            return seen
        step = 1.5 * step or (value - seen) / 4
    return value
