"""From the values that runs share, in any order, to blocks that are independent."""

import numpy as np

from floodgate_torch.errors import FloodgateError
from floodgate_torch.guards.blocks import HEAD_ROWS, paired_block_size
from floodgate_torch.guards.links import combined, linked, merge, renumbered
from floodgate_torch.guards.misleading_designs import (
    FEWEST_DRAWS,
    chosen_levels,
    draws,
    too_few_draws,
)
from floodgate_torch.guards.repeats import repeats_refused
from floodgate_torch.guards.ties import Ties, survey
from floodgate_torch.runs.store import RegroupedRuns, RunStore, chunks, place_of
from floodgate_torch.seeds import Array, Hashes, Indices, fingerprints

#: Runs are regrouped in memory up to so many rows and values of inputs. Of more, a sample is
#: searched, and shared values outside equal blocks are refused.
MOST_ROWS, MOST_VALUES = 2**18, 2**23
#: Stored blocks stand if they lose less than this share by merging. The first points of a plain
#: Sobol' sequence coincide.
_STRAY = 0.02
#: Above this share of runs with a twin, values no longer identify a run.
_TWINS = 0.005


def fits_in_memory(runs: RunStore) -> bool:
    return len(runs) <= MOST_ROWS and len(runs) * len(runs.inputs) <= MOST_VALUES


def in_independent_blocks(runs: RunStore) -> RunStore:
    """The runs, regrouped if they share values outside their blocks. Raises if too few remain."""
    if not len(runs) or not fits_in_memory(runs) or isinstance(runs, RegroupedRuns):
        return runs
    parts = [(x, fingerprints(y)) for _, x, y in chunks(runs)]
    x, outputs = (np.concatenate(each) for each in zip(*parts, strict=True))
    known = np.flatnonzero(np.isfinite(x).all(axis=1))
    if not (np.diff(np.sort(x[known], axis=0), axis=0) == 0).any():
        return runs
    ties, stored = survey(runs.inputs, x), renumbered(known // runs.block_size)
    labels = _blocks(runs, ties, stored)
    if labels is stored:
        return runs
    _refuse_plain_repeats(runs, ties, labels, stored, known, outputs[known])
    # A run whose inputs are not known is left out later; until then it is a block of its own.
    every = np.arange(len(runs)) + len(runs)
    every[known] = labels
    return RegroupedRuns(runs, renumbered(every), _found(labels))


def require_independent_sample(runs: RunStore, x: Array, blocks: Indices) -> None:
    """For runs that are too many to regroup, given a sample of their whole blocks."""
    stored = renumbered(blocks)
    if draws(_blocks(runs, survey(runs.inputs, x), stored)) < (1 - _STRAY) * draws(stored):
        raise FloodgateError(
            f"{place_of(runs)}: runs in different blocks share inputs, and there are too many to "
            "regroup. Put the runs that share inputs next to each other, in blocks of one size, "
            "or keep one run of each block."
        )


def tie_by_chance(runs: RunStore) -> bool:
    """Whether the inputs are so coarse that independent runs are often equal."""
    ties = survey(runs.inputs, runs.read(0, HEAD_ROWS)[0])
    return len(runs) * float(np.prod([each.any_chance for each in ties])) > _TWINS


def _blocks(runs: RunStore, ties: list[Ties], stored: Indices) -> Indices:
    """Each run's block: `stored` itself, if that will do."""
    inputs, alone = runs.inputs, np.arange(len(stored))
    paired = paired_block_size(inputs, runs.read(0, HEAD_ROWS)[0])
    labels = linked(inputs, ties, stored)
    if runs.block_size > 1 and draws(labels) > (1 - _STRAY) * draws(stored):
        labels = stored
    elif paired == runs.block_size > 1:
        # The size was read off the first rows, and does not hold further down.
        labels = max(labels, linked(inputs, ties, alone), key=draws)
    if labels is not stored and draws(labels) < FEWEST_DRAWS:
        problem = chosen_levels(ties, alone) if _all_coarse(ties) else None
        problem = problem or too_few_draws(inputs, ties, labels)
    else:
        problem = chosen_levels(ties, labels if labels is not stored or paired > 1 else alone)
    if problem:
        place = runs.path or runs.provenance.get("source")
        raise FloodgateError(f"{place}: {problem}" if place else problem[0].upper() + problem[1:])
    return labels


def _all_coarse(ties: list[Ties]) -> bool:
    """Whether no input has many values, so that there are no scenarios to speak of."""
    return all(len(each.values) < FEWEST_DRAWS for each in ties)


def _refuse_plain_repeats(
    runs: RunStore,
    ties: list[Ties],
    labels: Indices,
    stored: Indices,
    rows: Indices,
    outputs: Hashes,
) -> None:
    """Runs that merely repeat others are a mistake, unless all are replicated alike, with noise."""
    points = combined(ties)
    if not np.array_equal(merge(stored, stored, points), labels):
        return
    first = np.unique(points, return_index=True)[1][points]
    if np.ptp(np.bincount(labels)) == 0 and (outputs != outputs[first]).any():
        return
    later = int(np.argmax(stored[first] != stored))
    raise repeats_refused(runs, int(rows[first[later]]), int(rows[later]))


def _found(labels: Indices) -> str:
    sizes = np.bincount(labels)
    size = f"{sizes.min():,}" + (f" to {sizes.max():,}" if np.ptp(sizes) else "")
    return (
        f"Runs share inputs with others, as in a Saltelli design or with repeats, and form "
        f"{len(sizes):,} sets of {size}. Each set counts as one independent draw."
    )
