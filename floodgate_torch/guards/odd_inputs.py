"""Name the inputs whose values are impossible, absent, rounded or clipped."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from scipy import special

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.statistics import binomial_at_least
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.yaml_files import inline_yaml
from floodgate_torch.guards.distributions import REDRAFT, SLIGHT_SHARE
from floodgate_torch.guards.ties import Ties
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal, build_marginal

#: A function that says where a row of the current chunk is, in the user's terms.
Locate = Callable[[int], str]

#: Saving with six digits moves a value by up to this share of itself.
_SIX_DIGITS = 5e-6
#: So few listed numbers may be settings of a switch. Among more, a surrogate can interpolate.
_MOST_SETTINGS = 10
#: Rounding is worth a warning once runs agree as often as they would among so many values.
_COARSE_VALUES = 30


def require_possible(inputs: Inputs, x: Array, locate: Locate) -> None:
    """Refuse a finite value, or a combination of values, that the distributions cannot give."""
    for name, marginal, values in zip(inputs.names, inputs.marginals, x.T, strict=True):
        impossible = _outside_support(marginal, values) & np.isfinite(values)
        if impossible.any():
            row = int(impossible.argmax())
            raise FloodgateError(
                f'{locate(row)}: "{name}" is {values[row]:.12g}, which its distribution '
                f"{marginal} cannot give. Correct the distribution, the units or the value."
            )
    for factor in inputs.factors:
        impossible, reason = factor.impossible(x[:, factor.columns])
        if impossible.any():
            raise FloodgateError(
                f"{locate(int(impossible.argmax()))}: {quote_names(factor.names)} {reason}. "
                "Correct the distribution or the values."
            )


def _outside_support(marginal: Marginal, values: Array) -> Mask:
    low, high = marginal.support
    if marginal.kind == "constant":
        return ~np.isclose(values, low, rtol=_SIX_DIGITS, atol=0)
    # The ends of an empirical distribution are only those of some runs.
    if marginal.kind == "empirical":
        return np.zeros(len(values), dtype=bool)
    if marginal.discrete:
        distinct = np.unique(values[np.isfinite(values)])
        return np.isin(values, distinct[marginal.pmf(distinct) == 0])
    outside = (values < low) | (values > high)
    if not outside.any():
        return outside
    # A value at a bound may have crossed it when it was saved.
    below, above = np.minimum(_SIX_DIGITS * np.abs([low, high]), 1e-3 * marginal.spread)
    return np.asarray((values < low - below) | (values > high + above))


class MissingLabels:
    """Keeps, for each input that is a choice among a few values, those that no run has had."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.missing = {
            column: marginal.atoms
            for column, marginal in enumerate(inputs.marginals)
            if _is_choice(marginal)
        }

    def add(self, x: Array) -> None:
        for column, values in self.missing.items():
            self.missing[column] = values[~np.isin(values, x[:, column])]

    def stops(self) -> list[Diagnostic]:
        """Give one stop, which lists the missing values of the first input that has any."""
        columns = [column for column, values in self.missing.items() if len(values)]
        if not columns:
            return []
        name, *others = (self.inputs.names[column] for column in columns)
        marginal = self.inputs.marginals[columns[0]]
        values = self.missing[columns[0]]
        labels = [
            marginal.labels[int(value)] if marginal.labels else f"{value:.12g}" for value in values
        ]
        share = marginal.pmf(values).sum()
        return [Code.LABEL_WITHOUT_RUNS(input=name, labels=labels, share=share, others=others)]


def _is_choice(marginal: Marginal) -> bool:
    if marginal.labels:
        return True
    if marginal.kind == "discrete":
        return len(marginal.atoms) <= _MOST_SETTINGS
    return marginal.discrete and np.ptp(marginal.support) == 1


def rounding_warnings(ties: Sequence[Ties]) -> list[Diagnostic]:
    """Warn of continuous inputs that were rounded to only a few values."""
    coarse = [
        column
        for column in ties
        if column.continuous
        and len(column.values) > 1
        and min(column.chance, column.rate) > 1 / _COARSE_VALUES
    ]
    if not coarse:
        return []
    worst = max(coarse, key=lambda column: column.chance)
    warning = Code.ROUNDED_INPUTS(
        inputs=[column.name for column in coarse],
        worst=worst.name,
        values=len(worst.values),
        step=worst.typical_step,
    )
    return [warning]


def is_clipped(column: Ties) -> bool:
    """Tell whether an input has far more values at an end than its distribution allows."""
    if not column.piled.any() or column.marginal.kind == "empirical":
        return False
    below, above = column.cell(column.values[column.piled])
    counts = column.counts[column.piled]
    allowed_share = np.minimum(1, 2 * (above - below))
    unlikely = binomial_at_least(counts, column.runs, allowed_share) < 1e-6
    return bool((unlikely & (counts > SLIGHT_SHARE * column.runs)).any())


def clipping_stops(clipped: Sequence[Ties]) -> list[Diagnostic]:
    """Give one stop for all clipped inputs, which offers distributions that fit them."""
    if not clipped:
        return []
    first = clipped[0]
    piles = (
        f"{first.counts[end] / first.runs:.0%} at {first.values[end]:.12g}"
        for end in np.flatnonzero(first.piled)
    )
    offers = (
        f"{inline_yaml(column.name)}: {inline_yaml(_clipped_spec(column))}"
        for column in clipped[:8]
    )
    stop = Code.CLIPPED_INPUTS(
        inputs=[column.name for column in clipped],
        piles=" and ".join(piles),
        distribution=first.marginal,
        better="; ".join(offers),
        ways=REDRAFT,
    )
    return [stop]


def _clipped_spec(column: Ties) -> dict[str, Any]:
    """Clip the declared family if it then fits, or else the nearest normal or uniform one."""
    inside = ~column.piled
    values = column.values[inside]
    levels = ((column.counts.cumsum() - column.counts / 2) / column.runs)[inside]

    def misfit(spec: dict[str, Any]) -> float:
        return float(np.abs(build_marginal(column.name, spec).cdf(values) - levels).max())

    spec = {key: value for key, value in column.marginal.spec.items() if key != "clip"}
    if spec["dist"] == "truncnormal":
        spec = {"dist": "normal", "mean": spec["mean"], "sd": spec["sd"]}
    if misfit(spec) > scipy.stats.kstwo.isf(0.001, column.runs):
        spec = min(_fitted_specs(values, levels), key=misfit)
    ends = [float(column.values[end]) if column.piled[end] else None for end in (0, -1)]
    return spec | {"clip": ends}


def _fitted_specs(values: Array, levels: Array) -> list[dict[str, Any]]:
    """Fit a normal and a uniform distribution, each by a straight line through the quantiles."""
    sd, mean = np.polyfit(special.ndtri(levels), values, 1)
    width, low = np.polyfit(levels, values, 1)
    places = 2 - int(np.floor(np.log10(sd)))
    mean, sd, low, high = (round(float(value), places) for value in (mean, sd, low, low + width))
    return [
        {"dist": "normal", "mean": mean, "sd": sd},
        {"dist": "uniform", "low": low, "high": high},
    ]
