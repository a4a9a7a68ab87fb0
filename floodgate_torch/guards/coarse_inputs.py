"""Inputs that were rounded or clipped, and so are not quite what their law says."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.files.yaml_files import inline_yaml
from floodgate_torch.guards.law import REDRAFT, SLIGHT_SHARE
from floodgate_torch.guards.ties import Ties
from floodgate_torch.inputs.marginals import build_marginal

#: Rounding is worth a warning once it leaves an input fewer values than about this.
_COARSE_VALUES = 30


def rounding_warnings(ties: Sequence[Ties]) -> list[Diagnostic]:
    coarse = [
        each
        for each in ties
        if each.continuous
        and len(each.values) > 1
        and min(each.chance, each.rate) > 1 / _COARSE_VALUES
    ]
    if not coarse:
        return []
    worst = max(coarse, key=lambda each: each.chance)
    step = float(np.median(worst.steps(worst.values)))
    names = [each.name for each in coarse]
    return [
        Code.ROUNDED_INPUTS(inputs=names, worst=worst.name, values=len(worst.values), step=step)
    ]


def clipped(ties: Sequence[Ties]) -> list[int]:
    """The inputs with more values at an end than their law allows, and more than slightly so."""

    def surprising(each: Ties) -> bool:
        below, above = each.cell(each.values[each.piled])
        rows, counts = len(each.codes), each.counts[each.piled]
        allowed = np.minimum(1, 2 * (above - below))
        unlikely = stats.binom.sf(counts - 1, rows, allowed) < 1e-6
        return bool((unlikely & (counts > SLIGHT_SHARE * rows)).any())

    piled = (j for j, each in enumerate(ties) if each.piled.any() and each.law.kind != "empirical")
    return [j for j in piled if surprising(ties[j])]


def clipping_warnings(piled: Sequence[Ties]) -> list[Diagnostic]:
    if not piled:
        return []
    first = piled[0]
    shares = zip(
        first.values[first.piled], first.counts[first.piled] / len(first.codes), strict=True
    )
    where = " and ".join(f"{share:.0%} at {value:.12g}" for value, share in shares)
    better = "; ".join(f"{inline_yaml(t.name)}: {inline_yaml(_fitting_law(t))}" for t in piled[:8])
    names = [each.name for each in piled]
    return [
        Code.CLIPPED_INPUTS(
            inputs=names, piles=where, distribution=first.law, better=better, ways=REDRAFT
        )
    ]


def _fitting_law(each: Ties) -> dict[str, Any]:
    """The declared family if it fits once clipped, or else the nearest normal or uniform one."""
    ends = [float(each.values[end]) if each.piled[end] else None for end in (0, -1)]
    rows, inside = len(each.codes), ~each.piled
    levels, values = ((each.counts.cumsum() - each.counts / 2) / rows)[inside], each.values[inside]
    spec = {key: value for key, value in each.law.spec.items() if key != "clip"}
    if spec["dist"] == "truncnormal":
        spec = {"dist": "normal", "mean": spec["mean"], "sd": spec["sd"]}
    declared = build_marginal(each.name, spec)
    if np.abs(declared.cdf(values) - levels).max() > stats.kstwo.isf(0.001, rows):
        spec = min(
            _lines_through(values, levels),
            key=lambda s: np.abs(build_marginal(each.name, s).cdf(values) - levels).max(),
        )
    return spec | {"clip": ends}


def _lines_through(values: Array, levels: Array) -> list[dict[str, Any]]:
    """A normal and a uniform law, each from a straight line through the quantiles."""
    sd, mean = np.polyfit(stats.norm.ppf(levels), values, 1)
    width, low = np.polyfit(levels, values, 1)
    places = 2 - int(np.floor(np.log10(sd)))
    mean, sd, low, high = (round(float(v), places) for v in (mean, sd, low, low + width))
    return [
        {"dist": "normal", "mean": mean, "sd": sd},
        {"dist": "uniform", "low": low, "high": high},
    ]
