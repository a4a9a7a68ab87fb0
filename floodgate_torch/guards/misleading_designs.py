"""Designs that give too few independent draws of an input, each named with its way out."""

import math
from collections.abc import Sequence

import numpy as np

from floodgate_torch.errors import listing
from floodgate_torch.guards.links import combined, linked
from floodgate_torch.guards.ties import FEWEST_STEPS, Ties
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.seeds import Indices

#: With fewer independent draws than this, no interval is given.
FEWEST_DRAWS = 20
#: So few values, each in equally many runs, were chosen rather than rounded to.
_MOST_CHOSEN_LEVELS = 7
_MOST_LISTED = 30


def draws(labels: Indices) -> float:
    """The number of equal blocks that would be worth as much as these."""
    return float(len(labels) ** 2 / (np.bincount(labels) ** 2.0).sum())


def chosen_levels(ties: Sequence[Ties], shared: Indices) -> str | None:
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
        return (
            f"the runs are a grid of {sizes} values of {_names(grid)}, not random draws. "
            + _as_discrete(grid)
        )
    if rows >= FEWEST_DRAWS and (levels := [each for each in few if _has_levels(each)]):
        return (
            f"{_names(levels)} has a continuous law, but only {len(levels[0].values)} values in "
            f"{rows:,} runs, as in a factorial, Morris or crossed design. " + _as_discrete(levels)
        )
    return None


def too_few_draws(inputs: Inputs, ties: Sequence[Ties], labels: Indices) -> str:
    """What is wrong, when shared values join nearly all runs into a few blocks."""
    rows, varied = len(labels), [j for j, each in enumerate(ties) if each.continuous and each.rate]
    if len(varied) > 1 and all(ties[j].counts.max() > 0.4 * rows for j in varied):
        return (
            "most runs keep each input at one base value, as in a one-at-a-time design. Such runs "
            "say nothing of the rest of the inputs' range. Draw new ones with `floodgate sample`."
        )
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
        return (
            f"{_names(few)} takes only {len(few[0].values):,} values in {rows:,} runs, as in a "
            f"nested design, and at least {FEWEST_DRAWS} independent draws are needed. "
            + _as_discrete(few)
        )
    example = ""
    if varied:
        worst = ties[varied[0]]
        value, count = worst.values[worst.counts.argmax()], worst.counts.max()
        example = f' ("{worst.name}" is {value:.12g} in {count:,} of them)'
    return (
        f"the {rows:,} runs share so many values{example} that they are worth about "
        f"{draws(labels):.0f} independent ones, as in a chain or a search, and {FEWEST_DRAWS} are "
        "needed. Keep only runs that were drawn apart, or draw new ones with `floodgate sample`."
    )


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


def _crossed(policies: Sequence[Ties], scenarios: int) -> str:
    count = int(combined(policies).max()) + 1
    return (
        f"the runs are a crossed design: {scenarios:,} scenarios, each with the same {count:,} "
        f"values of {_names(policies)}. Those are {count:,} draws from its law, not "
        f"{len(policies[0].codes):,}, and every run shares inputs with many others. "
        + _as_discrete(policies)
    )


def _as_discrete(columns: Sequence[Ties]) -> str:
    def law(each: Ties) -> str:
        shown = [repr(value) for value in each.values[:_MOST_LISTED].tolist()]
        more = ", ..." if len(each.values) > _MOST_LISTED else ""
        return f"\n  {each.name}: {{dist: discrete, values: [{', '.join(shown)}{more}]}}"

    return (
        "If just these values matter, declare them in the law:"
        + "".join(map(law, columns[:8]))
        + "\nOtherwise draw every input anew for each run, as `floodgate sample` does."
    )


def _names(columns: Sequence[Ties]) -> str:
    return listing(each.name for each in columns)
