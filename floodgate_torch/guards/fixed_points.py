"""Designs that are made for another estimator, and only look like draws from some law."""

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import hermite_e, laguerre, legendre
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.inputs.drafting.independent_rows import is_one_at_a_time

_MOST_NODES, _TOLERANCE = 65, 3e-4
#: Three nodes are evenly spaced, so only these outer ones give them away.
_OF_THREE = (3**0.5, 1.5**0.5, 0.6**0.5, 0.5 + 0.15**0.5)


def refuse_fixed_points(columns: Mapping[str, Array], place: object) -> None:
    """Given some numeric inputs in consecutive runs, unless a law declares their levels."""
    counted = {
        name: np.unique(x[np.isfinite(x)], return_counts=True) for name, x in columns.items()
    }
    coarse = {
        n: own
        for n, own in counted.items()
        if 2 < len(own[0]) <= min(_MOST_NODES, own[1].sum() / 2)
    }
    if nodes := [name for name, (values, _) in coarse.items() if _are_nodes(values)]:
        sparse = all(np.ptp(coarse[name][1]) for name in nodes)
        raise Code.QUADRATURE.refusal(place=place, inputs=nodes, sparse=sparse)
    stars = [name for name, own in coarse.items() if _crowd_the_middle(*own)]
    if len(stars) > 1 and not is_one_at_a_time(np.column_stack([columns[n] for n in stars])):
        raise Code.QUADRATURE.refusal(place=place, inputs=stars, sparse=True)
    fine = [x[np.isfinite(x)] for name, x in columns.items() if len(counted[name][0]) > 20]
    if len(fine) > 1 and sum(map(_zigzags, fine)) > max(1, len(fine) / 2):
        raise Code.SEARCH_CURVES.refusal(place=place)


def _are_nodes(values: Array) -> bool:
    """Those of Gauss's rules, or of Clenshaw and Curtis's, on any interval."""
    count = len(values)
    if count == 3:
        return bool(
            np.isclose(values[2], _OF_THREE, atol=1e-4, rtol=0).any()
            and np.ptp(np.diff(values)) < 1e-3
        )
    rules = [
        rule(count)[0] for rule in (hermite_e.hermegauss, legendre.leggauss, laguerre.laggauss)
    ]
    rules += [-np.cos(np.linspace(0, np.pi, count))] if count > 4 else []
    unit = [(own - own[0]) / np.ptp(own) for own in (values, *rules)]
    return any(np.abs(own - unit[0]).max() < _TOLERANCE for own in unit[1:])


def _crowd_the_middle(values: Array, counts: Indices) -> bool:
    """Whether they lie, and recur, exactly alike on both sides of a middle one that recurs most."""
    middle = len(values) // 2
    mirrored = (
        np.ptp(values + values[::-1]) < _TOLERANCE * np.ptp(values)
        and (counts == counts[::-1]).all()
    )
    return bool(len(values) % 2 and mirrored and counts[middle] > 1.5 * counts.min())


def _zigzags(x: Array) -> bool:
    """Whether its rank moves up and down at a steady pace, as along a search curve."""
    steps = np.diff(stats.rankdata(x) / len(x))
    pace = np.abs(steps)
    steady = np.abs(np.diff(pace)) <= np.maximum(0.1 * pace[1:], 1.5 / len(x))
    turns = (steps[1:] * steps[:-1] < 0).sum()
    both_ways = 0.3 < (steps > 0).mean() < 0.7 and (steps == 0).mean() < 0.1
    return bool(both_ways and turns > 3 and steady.mean() > 0.6 and np.quantile(pace, 0.9) < 0.4)
