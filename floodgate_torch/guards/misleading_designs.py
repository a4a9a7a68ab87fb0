"""Designs that give too few independent draws of an input, each named with its way out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Wording
from floodgate_torch.files.yaml_files import inline_yaml
from floodgate_torch.guards.links import combined, linked
from floodgate_torch.guards.ties import FEWEST_STEPS, Ties
from floodgate_torch.inputs.joint import Inputs

#: With fewer independent draws than this, no interval is given.
FEWEST_DRAWS = 20
#: So few values, each in equally many runs, were chosen rather than rounded to.
_MOST_CHOSEN_LEVELS = 7
_MOST_LISTED = 30
Problem = tuple[Wording, dict[str, Any]]


def draws(labels: Indices) -> float:
    """The number of equal blocks that would be worth as much as these."""
    return float(len(labels) ** 2 / (np.bincount(labels) ** 2.0).sum())


def chosen_levels(ties: Sequence[Ties], shared: Indices) -> Problem | None:
    """What is wrong, if a design fixed the values of a continuous input.

    Args:
        ties: Every input.
        shared: Each run's block, as far as the blocks come from shared values.
    """
    rows = len(shared)
    few = [t for t in ties if t.continuous and 1 < len(t.values) <= rows / 2]
    if crossed := [each for each in few if _differs_within_blocks(each, shared)]:
        return _crossed(crossed, int(shared.max()) + 1)
    if grid := _grid(few):
        sizes = " x ".join(str(len(each.values)) for each in grid)
        return Code.GRID, _facts(grid) | {"sizes": sizes}
    if rows >= FEWEST_DRAWS and (levels := [each for each in few if _has_levels(each)]):
        return Code.FEW_LEVELS, _facts(levels)
    return None


def too_few_draws(inputs: Inputs, ties: Sequence[Ties], labels: Indices) -> Problem:
    """What is wrong, when shared values join nearly all runs into a few blocks."""
    rows, varied = len(labels), [j for j, each in enumerate(ties) if each.continuous and each.rate]
    if len(varied) > 1 and all(ties[j].counts.max() > 0.4 * rows for j in varied):
        return Code.ONE_AT_A_TIME, {}
    varied.sort(key=lambda j: -ties[j].rate)
    for count in range(1, len(varied) + 1):
        few = [ties[j] for j in varied[:count]]
        rest = linked(inputs, ties, np.arange(rows), ignore=varied[:count])
        if draws(rest) < FEWEST_DRAWS and count < min(len(varied), 8):
            continue
        policies = combined(few).max() + 1
        if 1 < rest.max() + 1 <= rows / 1.5 and policies <= 2 * np.bincount(rest).max():
            return _crossed(few, int(rest.max()) + 1)
        if len(few[0].values) > 2 * FEWEST_DRAWS:
            break
        return Code.NESTED, _facts(few) | {"fewest": FEWEST_DRAWS}
    facts: dict[str, Any] = {"runs": rows, "draws": draws(labels), "fewest": FEWEST_DRAWS}
    for worst in (ties[j] for j in varied[:1]):
        at = worst.counts.argmax()
        facts |= {"input": worst.name, "value": worst.values[at], "count": worst.counts[at]}
    return Code.CHAIN, facts


def _differs_within_blocks(each: Ties, shared: Indices) -> bool:
    """Whether every block goes through the same few values, where draws would repeat some."""
    sizes = np.bincount(shared)
    expected = (sizes * (sizes - 1.0)).sum() / 2 * each.rate
    if expected < 15 or len(each.values) > 2 * sizes.max():
        return False
    held = np.unique(shared * len(each.values) + each.codes, return_counts=True)[1]
    return bool((held * (held - 1.0)).sum() / 2 < 0.1 * expected)


def _grid(few: Sequence[Ties]) -> list[Ties]:
    """Inputs whose every combination of values is in about equally many runs."""
    chosen: list[Ties] = []
    for each in sorted(few, key=lambda each: len(each.values)):
        if math.prod(len(t.values) for t in (*chosen, each)) <= 1.2 * len(each.codes):
            chosen.append(each)
    if len(chosen) < 2 or (cells := math.prod(len(each.values) for each in chosen)) < 16:
        return []
    counts = np.bincount(combined(chosen), minlength=cells)
    # Random counts have a variance as large as their mean.
    return chosen if counts.var() < 0.12 * min(1.0, counts.mean()) else []


def _has_levels(each: Ties) -> bool:
    count = len(each.values)
    balanced = np.ptp(each.counts) == 0 and count <= _MOST_CHOSEN_LEVELS
    return balanced or (count < FEWEST_STEPS and each.rate > 2 * each.chance) or count == 2


def _crossed(policies: Sequence[Ties], scenarios: int) -> Problem:
    count = int(combined(policies).max()) + 1
    return Code.CROSSED, _facts(policies) | {"scenarios": scenarios, "values": count}


def _facts(columns: Sequence[Ties]) -> dict[str, Any]:
    """With the lines that declare these inputs as discrete."""

    def line(each: Ties) -> str:
        shown = [repr(value) for value in each.values[:_MOST_LISTED].tolist()]
        values = ", ".join(shown) + (", ..." if len(each.values) > _MOST_LISTED else "")
        return f"\n  {inline_yaml(each.name)}: {{dist: discrete, values: [{values}]}}"

    return {
        "inputs": [each.name for each in columns],
        "values": len(columns[0].values),
        "runs": len(columns[0].codes),
        "declared": "".join(map(line, columns[:8])),
    }
