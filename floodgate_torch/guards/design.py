"""Find out how some runs were made, and put those that depend on each other into blocks."""

from dataclasses import replace

import numpy as np

from floodgate_torch.basics.limits import FRESH_RUNS
from floodgate_torch.basics.seeds import Array, Hashes, Indices, fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.guards.blocks import (
    HEAD_ROWS,
    effective_blocks,
    link_blocks,
    merge_blocks,
    not_discrete,
    paired_block_size,
    renumbered,
    repeat_refusal,
)
from floodgate_torch.guards.refused_designs import (
    FEWEST_DRAWS,
    few_draws_refusal,
    is_mostly_sorted,
    refuse_chosen_levels,
    refuse_closing_in,
    refuse_fixed_points,
    refuse_lineages,
)
from floodgate_torch.guards.ties import (
    Ties,
    chance_of_agreeing,
    drafted_names,
    input_ties,
    is_complete,
    joint_codes,
)
from floodgate_torch.inputs.independence import chain_memory
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.design import Blocks, DesignKind, RunDesign
from floodgate_torch.runs.store import (
    RunStore,
    array_reader,
    chunks,
    design_of,
    header_of,
    place_of,
    recognised_design,
    with_header,
)

#: Runs are regrouped in memory up to this many rows and values of inputs. Of more, a sample is
#: searched, and shared values outside equal blocks are refused.
MOST_ROWS = 2**18
MOST_VALUES = 2**23
#: Stored blocks stand if merging leaves them this share of their worth. It is below 1 because the
#: first points of a plain Sobol' sequence coincide.
_KEPT_WORTH = 0.98
#: Above this share of runs with a twin, values no longer identify a run.
_TWIN_SHARE = 0.005
#: The length of a block of a Markov chain, in units of its memory.
_MEMORIES_IN_A_BLOCK = 3


def with_design(runs: RunStore) -> RunStore:
    """Give the runs with their `RunDesign`, regrouped if they share values outside their blocks.

    This costs nothing for runs that have their design already.

    Raises:
        FloodgateError: If the runs are no random draws, or too few independent ones.
    """
    if not len(runs) or recognised_design(runs):
        return runs
    inputs = runs.inputs
    place = place_of(runs)
    head, head_outputs = runs.read(0, HEAD_ROWS)
    refuse_fixed_points(_columns_without_levels(inputs, head), place)
    paired_size = paired_block_size(inputs, head)
    refuse_closing_in(runs, head, head_outputs, paired_size)
    if runs.block_size == 1:
        memory = usable_memory(runs, head[is_complete(head)][:, not_discrete(inputs)], place)
        if memory > 1:
            return _as_chain(runs, memory)
    if can_regroup(len(runs), len(inputs)):
        blocks = _scattered_blocks(runs, paired_size)
        if blocks is not None:
            return _regrouped(runs, blocks)
    kind = _kind_of_pairs(head, np.arange(len(head)) // paired_size) or _kind_of_draws(runs, head)
    design = RunDesign(
        kind, len(runs), Blocks(runs.block_size), paired_size, _has_twins(runs, head)
    )
    return with_header(runs, design=design)


def for_training_only(runs: RunStore) -> RunStore:
    """Mark runs of any design as fit to train a surrogate, but not to judge one."""
    design = RunDesign("training_only", len(runs), Blocks())
    return with_header(runs, design=design, block_size=1)


def require_random(runs: RunStore) -> None:
    """Refuse runs that were marked `for_training_only`."""
    if design_of(runs).kind == "training_only":
        raise Code.TRAINING_ONLY.refusal(place=place_of(runs), fresh=FRESH_RUNS)


def can_regroup(rows: int, inputs: int) -> bool:
    """Tell whether so many runs are few enough to be regrouped in memory."""
    return rows <= MOST_ROWS and rows * inputs <= MOST_VALUES


def require_independent_sample(runs: RunStore, x: Array, blocks: Indices) -> None:
    """Refuse runs that are too many to regroup, if a sample of whole blocks shows the need."""
    stored = renumbered(blocks)
    paired_size = paired_block_size(runs.inputs, runs.read(0, HEAD_ROWS)[0])
    linked = _independent_blocks(runs, input_ties(runs.inputs, x), stored, paired_size)
    if effective_blocks(linked) < _KEPT_WORTH * effective_blocks(stored):
        raise Code.SCATTERED_BLOCKS.refusal(place=place_of(runs))


def usable_memory(runs: RunStore, x: Array, place: object) -> int:
    """Count how many consecutive runs are worth one, as in a Markov chain; 1 for other runs.

    Args:
        runs: The runs.
        x: The inputs of the first of them, without the discrete ones.
        place: How the refusal of too short a chain names them.
    """
    memory = chain_memory(x)
    # In a sorted file neighbours are alike too, but their order is that of no chain.
    if memory == 1 or is_mostly_sorted(*runs.read(0, HEAD_ROWS)):
        return 1
    if len(runs) < FEWEST_DRAWS * memory:
        raise Code.SHORT_CHAIN.refusal(
            place=place, runs=len(runs), memory=memory, fewest=FRESH_RUNS
        )
    return memory


def _columns_without_levels(inputs: Inputs, x: Array) -> dict[str, Array]:
    """Pick the numeric inputs for which the user has not declared a few values."""
    drafted = drafted_names(inputs)
    return {
        name: column
        for name, marginal, column in zip(inputs.names, inputs.marginals, x.T, strict=True)
        if not marginal.discrete or (name in drafted and not marginal.labels)
    }


def _as_chain(runs: RunStore, memory: int) -> RunStore:
    """Cut a chain into stretches several times as long as its memory: nearly independent blocks."""
    rows = len(runs)
    if not can_regroup(rows, len(runs.inputs)):
        raise Code.LONG_CHAIN.refusal(place=place_of(runs), runs=rows, memory=memory)
    # A rejected move repeats a draw. The two stay in one stretch, since each starts at a move.
    x, _ = runs.read()
    moves = np.append(0, 1 + np.flatnonzero((np.diff(x, axis=0) != 0).any(axis=1)))
    _, first_moves = np.unique(moves // (_MEMORIES_IN_A_BLOCK * memory), return_index=True)
    blocks = Blocks(rows / len(first_moves), moves[first_moves])
    design = RunDesign("chain", rows, blocks, memory, origin=np.arange(rows))
    notes = (*header_of(runs).diagnostics, Code.CHAINED_RUNS(memory=memory))
    return with_header(runs, design=design, diagnostics=notes)


def _regrouped(runs: RunStore, blocks: Indices) -> RunStore:
    """Reorder the runs in memory, so that those of each block stand together."""
    origin = blocks.argsort(kind="stable")
    sizes = np.bincount(blocks)
    x, y = (values[origin] for values in runs.read())
    refuse_lineages(runs, x, blocks[origin])
    design = RunDesign(
        kind=_kind_of_pairs(x, blocks[origin]) or "blocks",
        rows=len(runs),
        blocks=Blocks(float(sizes.mean()), sizes.cumsum() - sizes),
        rows_per_draw=round(float((sizes**2).sum()) / len(runs)),
        ties=_has_twins(runs, x[:HEAD_ROWS]),
        origin=origin,
    )
    most = sizes.max() if np.ptp(sizes) else None
    note = Code.REGROUPED_RUNS(sets=len(sizes), least=sizes.min(), most=most)
    header = header_of(runs)
    header = replace(header, design=design, diagnostics=(*header.diagnostics, note))
    return RunStore(header, len(runs), array_reader(x, y), runs.path)


def _kind_of_pairs(x: Array, blocks: Indices) -> DesignKind | None:
    """Name a design by how many inputs change between the rows of a block, if any has several."""
    changes = (np.diff(x, axis=0) != 0).sum(axis=1)[np.diff(blocks) == 0]
    if not len(changes):
        return None
    if not changes.any():
        return "replicated"
    # In both designs, at least every second run follows another of its block.
    if 2 * len(changes) < len(x) - 1:
        return "blocks"
    return "walks" if (changes == 1).all() else "saltelli"


def _kind_of_draws(runs: RunStore, head: Array) -> DesignKind:
    """Name the design of runs that share no values."""
    stated = runs.provenance.get("design")
    if stated == "sobol":
        return "sobol"
    first_block = head[: runs.block_size] if runs.block_size > 1 else head
    if stated == "lhs" or _is_latin_hypercube(runs.inputs, first_block):
        return "latin_hypercube"
    return "blocks" if runs.block_size > 1 else "independent"


def _is_latin_hypercube(inputs: Inputs, x: Array) -> bool:
    """Tell whether there is one run in each stratum of every continuous input."""
    stratified = []
    for name, marginal, column in zip(inputs.names, inputs.marginals, x.T, strict=True):
        if not marginal.continuous:
            continue
        if inputs.draft and name in inputs.draft.inputs:
            stratified.append(name in inputs.draft.stratified)
        else:
            strata = np.unique(np.floor(marginal.cdf(column) * len(x)))
            stratified.append(len(strata) > 0.95 * len(x))
    return len(x) >= 8 and bool(stratified) and all(stratified)


def _has_twins(runs: RunStore, head: Array) -> bool:
    """Tell whether the inputs are so coarse that independent runs are often equal."""
    return len(runs) * chance_of_agreeing(input_ties(runs.inputs, head)) > _TWIN_SHARE


def _scattered_blocks(runs: RunStore, paired_size: int) -> Indices | None:
    """Find each run's block from the values that it shares; None if the stored blocks will do."""
    # The hash of a failed run's outputs is 0. It shows no noise, and counts as equal to any other.
    parts = [(x, fingerprints(y) * np.isfinite(y).any(axis=1)) for _, x, y in chunks(runs)]
    x, output_hashes = map(np.concatenate, zip(*parts, strict=True))
    rows = np.flatnonzero(is_complete(x))
    if not (np.diff(np.sort(x[rows], axis=0), axis=0) == 0).any():
        return None
    ties = input_ties(runs.inputs, x)
    stored = renumbered(rows // runs.block_size)
    linked = _independent_blocks(runs, ties, stored, paired_size)
    if linked is stored:
        return None
    points = joint_codes(ties)
    if np.array_equal(merge_blocks(stored, stored, points), linked):
        _refuse_plain_repeats(runs, rows, points, stored, output_hashes[rows])
    # A run whose inputs are not known is left out later. Until then it is a block by itself.
    blocks = np.arange(len(runs)) + len(runs)
    blocks[rows] = linked
    return renumbered(blocks)


def _independent_blocks(
    runs: RunStore, ties: list[Ties], stored: Indices, paired_size: int
) -> Indices:
    """Give each run's block, which is the array `stored` itself if that will do.

    Raises:
        FloodgateError: If a design chose the values, or the blocks are too few.
    """
    singles = np.arange(len(stored))
    blocks = link_blocks(runs.inputs, ties, stored)
    if runs.block_size > 1 and effective_blocks(blocks) > _KEPT_WORTH * effective_blocks(stored):
        blocks = stored
    elif paired_size == runs.block_size > 1:
        # The size was read off the first rows, and does not hold further down.
        blocks = max(blocks, link_blocks(runs.inputs, ties, singles), key=effective_blocks)

    merged = blocks is not stored
    if merged and effective_blocks(blocks) < FEWEST_DRAWS:
        # If no input has many values, there are no scenarios to speak of, but there may be a grid.
        if all(len(column.values) < FEWEST_DRAWS for column in ties):
            refuse_chosen_levels(runs, ties, singles)
        raise few_draws_refusal(runs, ties, blocks)
    refuse_chosen_levels(runs, ties, blocks if merged or paired_size > 1 else singles)
    return blocks


def _refuse_plain_repeats(
    runs: RunStore, rows: Indices, points: Indices, stored: Indices, output_hashes: Hashes
) -> None:
    """Refuse runs that merely repeat others, unless they show noise or were meant to.

    Args:
        runs: All the runs.
        rows: The positions of those whose inputs are known. The other arrays are of these.
        points: A number that is the same for runs with the same inputs.
        stored: Each run's stored block.
        output_hashes: A hash of each run's outputs; 0 if it failed.
    """
    first = np.unique(points, return_index=True)[1][points]
    both_succeeded = (output_hashes != 0) & (output_hashes[first] != 0)
    noisy = (both_succeeded & (output_hashes != output_hashes[first])).any()
    if noisy or "revisits" in runs.provenance:
        return
    later = np.argmax(stored[first] != stored)
    raise repeat_refusal(Code.REPEATED_RUNS, runs, rows[first[later]], rows[later])
