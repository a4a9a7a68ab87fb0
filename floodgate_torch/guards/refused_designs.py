"""Recognise designs that are no random draws, and refuse each by name, with its way out.

They are of three kinds: fixed points that were made for another estimator, searches by an
optimiser, and designs that give too few independent draws of an input.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, laguerre, legendre

from floodgate_torch.basics.command_line import path_as_typed
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FRESH_RUNS
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.basics.statistics import normal_isf, rankdata
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Wording
from floodgate_torch.files.yaml_files import inline_yaml
from floodgate_torch.guards.blocks import effective_blocks, link_blocks, not_discrete
from floodgate_torch.guards.ties import FEWEST_STEPS, Ties, equal_pairs, is_complete, joint_codes
from floodgate_torch.inputs.independence import (
    distinct_pairs,
    is_one_at_a_time,
    level_codes,
    standardised,
)
from floodgate_torch.runs.store import RunStore, place_of

#: With fewer independent draws than this, no interval is given.
FEWEST_DRAWS = 20

_MOST_NODES = 65
#: A value is a node if it lies this near to one, as a share of the range.
_NODE_TOLERANCE = 3e-4
_GAUSS_RULES = (hermite_e.hermegauss, legendre.leggauss, laguerre.laggauss)
#: Three nodes are evenly spaced, so only the value of the last one gives them away.
_LAST_OF_THREE_NODES = (3**0.5, 1.5**0.5, 0.6**0.5, 0.5 + 0.15**0.5)

#: The chance that one input of random runs seems to close in. At least two must.
_SEARCH_LEVEL = 1e-4
#: The least rank correlation between a run's place and its nearness to the last runs.
_LEAST_TREND = 0.2
#: The greatest spread of the last quarter of the runs, as a share of that of the first.
_MOST_SPREAD = 0.7
#: The share of the runs that must stand in lines of descent.
_LINEAGE_SHARE = 0.05

#: So few values, each in equally many runs, were chosen rather than rounded to.
_MOST_CHOSEN_LEVELS = 7
_MOST_LISTED_VALUES = 30


def refuse_fixed_points(columns: Mapping[str, Array], place: object) -> None:
    """Refuse quadrature nodes, star designs and the search curves of FAST.

    Args:
        columns: The values of consecutive runs, for each numeric input with no declared levels.
        place: How the refusal names the runs.
    """
    nodes = []
    stars = []
    fine = []
    uneven_nodes = True
    for name, column in columns.items():
        x = column[np.isfinite(column)]
        values, counts = np.unique(x, return_counts=True)
        if len(values) > 20:
            fine.append(x)
        if not 2 < len(values) <= min(_MOST_NODES, len(x) / 2):
            continue
        if _are_nodes(values):
            nodes.append(name)
            uneven_nodes &= bool(np.ptp(counts))
        if _crowd_the_middle(values, counts):
            stars.append(name)
    if nodes:
        raise Code.QUADRATURE.refusal(place=place, inputs=nodes, sparse=uneven_nodes)
    if len(stars) > 1 and not is_one_at_a_time(np.column_stack([columns[name] for name in stars])):
        raise Code.QUADRATURE.refusal(place=place, inputs=stars, sparse=True)
    if sum(map(_zigzags, fine)) > max(1, len(fine) / 2):
        raise Code.SEARCH_CURVES.refusal(place=place)


def _are_nodes(values: Array) -> bool:
    """Tell whether these are the nodes of Gauss, or of Clenshaw and Curtis, on any interval."""
    count = len(values)
    if count == 3:
        known_end = np.isclose(values[2], _LAST_OF_THREE_NODES, atol=1e-4, rtol=0).any()
        return bool(known_end and np.ptp(np.diff(values)) < 1e-3)
    rules = [rule(count)[0] for rule in _GAUSS_RULES]
    if count > 4:
        rules.append(-np.cos(np.linspace(0, np.pi, count)))
    scaled, *candidates = ((nodes - nodes[0]) / np.ptp(nodes) for nodes in (values, *rules))
    return any(np.abs(nodes - scaled).max() < _NODE_TOLERANCE for nodes in candidates)


def _crowd_the_middle(values: Array, counts: Indices) -> bool:
    """Tell whether values lie, and recur, alike on both sides of a middle one that recurs most."""
    return bool(
        len(values) % 2
        and np.ptp(values + values[::-1]) < _NODE_TOLERANCE * np.ptp(values)
        and (counts == counts[::-1]).all()
        and counts[len(values) // 2] > 1.5 * counts.min()
    )


def _zigzags(x: Array) -> bool:
    """Tell whether an input's rank moves up and down at a steady pace, as on a search curve."""
    steps = np.diff(rankdata(x) / len(x))
    pace = np.abs(steps)
    steady = np.abs(np.diff(pace)) <= np.maximum(0.1 * pace[1:], 1.5 / len(x))
    turns = (steps[1:] * steps[:-1] < 0).sum()
    both_ways = 0.3 < (steps > 0).mean() < 0.7 and (steps == 0).mean() < 0.1
    return bool(both_ways and turns > 3 and steady.mean() > 0.6 and np.quantile(pace, 0.9) < 0.4)


def refuse_closing_in(runs: RunStore, x: Array, y: Array, rows_per_draw: int) -> None:
    """Refuse runs that gather ever more closely around one point, in the order of the file."""
    complete = is_complete(x)
    x, y = x[complete], y[complete]
    draws = len(x) / rows_per_draw
    if draws < FEWEST_DRAWS or is_mostly_sorted(x, y) or _has_monotone_column(y):
        return
    # The last quarter marks the point, so only the runs before it can test the approach.
    quarter = len(x) // 4
    ranks = rankdata(x)
    distances = np.abs(ranks[:-quarter] - np.median(ranks[-quarter:], axis=0))
    order = standardised(np.arange(len(distances), dtype=np.float64))
    trends = -(order @ distances) / len(order) / np.maximum(distances.std(axis=0), 1e-9)
    least_trend = max(_LEAST_TREND, normal_isf(_SEARCH_LEVEL) / np.sqrt(0.75 * draws))
    narrows = _mean_deviation(x[-quarter:]) < _MOST_SPREAD * _mean_deviation(x[:quarter])
    closing = np.flatnonzero((trends > least_trend) & narrows & not_discrete(runs.inputs))
    if len(closing) >= 2:
        raise _search_refusal(runs, inputs=[runs.inputs.names[column] for column in closing])


def is_mostly_sorted(x: Array, y: Array) -> bool:
    """Tell whether the runs are sorted by an input or an output, even if only in parts."""
    return bool((np.abs(_directions(np.hstack([x, y])).mean(axis=0)) > 0.6).any())


def _has_monotone_column(y: Array) -> bool:
    """Tell whether some column only rises or only falls, however many ties it has."""
    steps = _directions(y)
    return bool(((steps > 0).any(axis=0) != (steps < 0).any(axis=0)).any())


def _directions(values: Array) -> Array:
    """Give 1 where a column rises to the next run, -1 where it falls, and else 0, as beside NaN."""
    return (values[1:] > values[:-1]).astype(float) - (values[1:] < values[:-1])


def _mean_deviation(x: Array) -> Array:
    return np.asarray(np.abs(x - x.mean(axis=0)).mean(axis=0))


def refuse_lineages(runs: RunStore, x: Array, blocks: Indices) -> None:
    """Refuse runs that share values as an evolving population does, in whatever order they stand.

    In a block of a design an input has one or two values, or else a new one in every run. Lines of
    descent have all lengths from two up, and their inputs now keep a value and now move on.
    """
    sizes = np.bincount(blocks)
    moving_inputs = np.zeros_like(sizes)
    inherits = np.zeros(len(sizes), dtype=bool)
    for column in x.T[not_discrete(runs.inputs)]:
        holders, _ = distinct_pairs(blocks, level_codes(column))
        values_in_block = np.bincount(holders)
        moving_inputs += values_in_block > 2
        inherits |= (values_in_block > 1) & (values_in_block < sizes)
    in_lineages = sizes[inherits & (moving_inputs > 1)].sum()
    has_pairs = (sizes == 2).sum() > 0.1 * (sizes > 1).sum()
    if has_pairs and in_lineages > max(FEWEST_DRAWS, _LINEAGE_SHARE * len(x)):
        raise _search_refusal(runs, inherited=True)


def _search_refusal(runs: RunStore, **facts: object) -> FloodgateError:
    place = place_of(runs)
    file = shell_line([path_as_typed(place)])
    return Code.SEARCH.refusal(place=place, file=file, fresh=FRESH_RUNS, **facts)


def refuse_chosen_levels(runs: RunStore, ties: Sequence[Ties], blocks: Indices) -> None:
    """Refuse a design that fixed the values of a continuous input.

    Args:
        runs: The runs, which the refusal names.
        ties: Every input's values in them.
        blocks: Each run's block, as far as the blocks come from shared values.
    """
    rows = len(blocks)
    coarse = [column for column in ties if column.continuous and 1 < len(column.values) <= rows / 2]
    if crossed := [column for column in coarse if _differs_within_blocks(column, blocks)]:
        raise _crossed_refusal(runs, crossed, scenarios=blocks.max() + 1)
    if grid := _grid(coarse):
        sizes = " x ".join(str(len(column.values)) for column in grid)
        raise _levels_refusal(Code.GRID, runs, grid, sizes=sizes)
    if rows >= FEWEST_DRAWS and (levelled := list(filter(_has_chosen_levels, coarse))):
        raise _levels_refusal(Code.FEW_LEVELS, runs, levelled)


def few_draws_refusal(runs: RunStore, ties: Sequence[Ties], blocks: Indices) -> FloodgateError:
    """Name the design whose shared values join nearly all runs into these few blocks."""
    rows = len(blocks)
    tied = [j for j, column in enumerate(ties) if column.continuous and column.rate]
    if len(tied) > 1 and all(ties[j].counts.max() > 0.4 * rows for j in tied):
        return Code.ONE_AT_A_TIME.refusal(place=place_of(runs))

    # Set the most tied inputs aside, one by one, until the others give enough draws.
    tied.sort(key=lambda j: -ties[j].rate)
    for count in range(1, len(tied) + 1):
        scenarios = link_blocks(runs.inputs, ties, np.arange(rows), ignore=tied[:count])
        if effective_blocks(scenarios) < FEWEST_DRAWS and count < min(len(tied), 8):
            continue
        culprits = [ties[j] for j in tied[:count]]
        settings = joint_codes(culprits).max() + 1
        sizes = np.bincount(scenarios)
        if 1 < len(sizes) <= rows / 1.5 and settings <= 2 * sizes.max():
            return _crossed_refusal(runs, culprits, scenarios=len(sizes))
        if len(culprits[0].values) <= 2 * FEWEST_DRAWS:
            return _levels_refusal(Code.NESTED, runs, culprits, fewest=FEWEST_DRAWS)
        break

    facts: dict[str, Any] = {"runs": rows, "draws": effective_blocks(blocks)}
    if tied:
        worst = ties[tied[0]]
        value = worst.values[worst.counts.argmax()]
        facts |= {"input": worst.name, "value": value, "count": worst.counts.max()}
    return Code.CHAIN.refusal(place=place_of(runs), fewest=FEWEST_DRAWS, **facts)


def _differs_within_blocks(column: Ties, blocks: Indices) -> bool:
    """Tell whether every block goes through the same few values, where draws would repeat some."""
    sizes = np.bincount(blocks)
    expected = equal_pairs(sizes) * column.rate
    if expected < 15 or len(column.values) > 2 * sizes.max():
        return False
    _, counts = np.unique(blocks * len(column.values) + column.codes, return_counts=True)
    return equal_pairs(counts) < 0.1 * expected


def _grid(coarse: Sequence[Ties]) -> list[Ties]:
    """Find inputs whose every combination of values is in about equally many runs."""
    axes: list[Ties] = []
    for column in sorted(coarse, key=lambda column: len(column.values)):
        if _cell_count([*axes, column]) <= 1.2 * column.runs:
            axes.append(column)
    cells = _cell_count(axes)
    if len(axes) < 2 or cells < 16:
        return []
    counts = np.bincount(joint_codes(axes), minlength=cells)
    # Random counts have a variance as large as their mean.
    return axes if counts.var() < 0.12 * min(1.0, counts.mean()) else []


def _cell_count(axes: list[Ties]) -> int:
    return math.prod(len(axis.values) for axis in axes)


def _has_chosen_levels(column: Ties) -> bool:
    count = len(column.values)
    balanced = np.ptp(column.counts) == 0 and count <= _MOST_CHOSEN_LEVELS
    beyond_rounding = count < FEWEST_STEPS and column.rate > 2 * column.chance
    return balanced or beyond_rounding or count == 2


def _crossed_refusal(runs: RunStore, columns: list[Ties], scenarios: int) -> FloodgateError:
    settings = joint_codes(columns).max() + 1
    return _levels_refusal(Code.CROSSED, runs, columns, scenarios=scenarios, values=settings)


def _levels_refusal(
    code: Wording, runs: RunStore, columns: list[Ties], **facts: Any
) -> FloodgateError:
    """Make a refusal that offers the lines which declare these inputs as discrete."""
    common = {
        "inputs": [column.name for column in columns],
        "values": len(columns[0].values),
        "runs": columns[0].runs,
        "declared": "".join(map(_discrete_declaration, columns[:8])),
    }
    return code.refusal(place=place_of(runs), **common | facts)


def _discrete_declaration(column: Ties) -> str:
    values = [repr(value) for value in column.values[:_MOST_LISTED_VALUES].tolist()]
    if len(column.values) > _MOST_LISTED_VALUES:
        values.append("...")
    return f"\n  {inline_yaml(column.name)}: {{dist: discrete, values: [{', '.join(values)}]}}"
