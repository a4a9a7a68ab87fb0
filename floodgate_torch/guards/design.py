"""From the values that runs share, in any order, to blocks that are independent."""

from dataclasses import replace

import numpy as np

from floodgate_torch.basics.limits import FRESH_RUNS
from floodgate_torch.basics.seeds import Array, Hashes, Indices, fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.guards.blocks import HEAD_ROWS, paired_block_size
from floodgate_torch.guards.fixed_points import refuse_fixed_points
from floodgate_torch.guards.links import combined, linked, merge, renumbered
from floodgate_torch.guards.misleading_designs import (
    FEWEST_DRAWS,
    chosen_levels,
    draws,
    too_few_draws,
)
from floodgate_torch.guards.repeats import refused
from floodgate_torch.guards.searches import refuse_closing_in, refuse_lineages
from floodgate_torch.guards.ties import Ties, chance_of_all, survey
from floodgate_torch.inputs.drafting.independent_rows import chain_memory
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

#: Runs are regrouped in memory up to so many rows and values of inputs. Of more, a sample is
#: searched, and shared values outside equal blocks are refused.
MOST_ROWS, MOST_VALUES = 2**18, 2**23
#: Stored blocks stand if they lose less than this share by merging. The first points of a plain
#: Sobol' sequence coincide.
_STRAY = 0.02
#: Above this share of runs with a twin, values no longer identify a run.
_TWINS = 0.005
#: The length of a block of a Markov chain, in units of its memory.
_MEMORIES = 3


def fits_in_memory(runs: RunStore) -> bool:
    return can_regroup(len(runs), len(runs.inputs))


def can_regroup(rows: int, inputs: int) -> bool:
    return rows <= MOST_ROWS and rows * inputs <= MOST_VALUES


def with_design(runs: RunStore) -> RunStore:
    """The runs with their `RunDesign`, regrouped if they share values outside their blocks.

    Raises if the design gives too few independent draws.
    """
    if not len(runs) or recognised_design(runs):
        return runs
    inputs = runs.inputs
    head, head_outputs = runs.read(0, HEAD_ROWS)
    drafted, place = inputs.draft.inputs if inputs.draft else (), place_of(runs)
    columns = list(zip(inputs.names, inputs.marginals, head.T, strict=True))
    refuse_fixed_points(
        {n: x for n, law, x in columns if not law.discrete or (n in drafted and not law.labels)},
        place,
    )
    refuse_closing_in(runs, head, head_outputs, paired_block_size(inputs, head))
    fine = head[np.isfinite(head).all(axis=1)][:, [not law.discrete for law in inputs.marginals]]
    if runs.block_size == 1 and (memory := usable_memory(runs, fine, place)) > 1:
        return _as_chain(runs, memory)
    if (labels := _regrouped_blocks(runs) if fits_in_memory(runs) else None) is None:
        shared = paired_block_size(runs.inputs, head)
        kind = _kind_of_pairs(head, np.arange(len(head)) // shared) or _kind_of_draws(runs, head)
        design = RunDesign(kind, len(runs), Blocks(runs.block_size), shared, _tie(runs, head))
        return with_header(runs, design=design)
    origin, sizes = labels.argsort(kind="stable"), np.bincount(labels)
    x, y = (values[origin] for values in runs.read())
    refuse_lineages(runs, x, labels[origin])
    design = RunDesign(
        _kind_of_pairs(x, labels[origin]) or "blocks",
        len(runs),
        Blocks(float(sizes.mean()), sizes.cumsum() - sizes),
        max(1, round(float((sizes**2).sum()) / len(labels))),
        _tie(runs, x[:HEAD_ROWS]),
        origin,
    )
    most = sizes.max() if np.ptp(sizes) else None
    note = Code.REGROUPED_RUNS(sets=len(sizes), least=sizes.min(), most=most)
    header = replace(
        header_of(runs), design=design, diagnostics=(*header_of(runs).diagnostics, note)
    )
    return RunStore(header, len(runs), array_reader(x, y), runs.path)


def for_training_only(runs: RunStore) -> RunStore:
    """Any points can train a surrogate."""
    design = RunDesign("training_only", len(runs), Blocks())
    return with_header(runs, design=design, block_size=1)


def require_random(runs: RunStore) -> None:
    if design_of(runs).kind == "training_only":
        raise Code.TRAINING_ONLY.refusal(place=place_of(runs), fresh=FRESH_RUNS)


def usable_memory(runs: RunStore, x: Array, place: object) -> int:
    """The `chain_memory` of these runs' continuous inputs. Too short a chain is refused."""
    if (memory := chain_memory(x)) == 1:
        return 1
    # A file that is sorted by a column, even in parts, is in the order of no chain.
    steps = np.nan_to_num(np.sign(np.diff(np.hstack(runs.read(0, HEAD_ROWS)), axis=0)))
    if (np.abs(steps.mean(axis=0)) > 0.6).any():
        return 1
    if len(runs) < FEWEST_DRAWS * memory:
        facts = {"runs": len(runs), "memory": memory, "fewest": FRESH_RUNS}
        raise Code.SHORT_CHAIN.refusal(place=place, **facts)
    return memory


def _as_chain(runs: RunStore, memory: int) -> RunStore:
    """Stretches several times as long as the chain's memory are nearly independent."""
    if not fits_in_memory(runs):
        raise Code.LONG_CHAIN.refusal(place=place_of(runs), runs=len(runs), memory=memory)
    # A rejected move repeats a draw, and the two stay in one stretch.
    moves = np.append(0, 1 + np.flatnonzero((np.diff(runs.read()[0], axis=0) != 0).any(axis=1)))
    starts = moves[np.unique(moves // (_MEMORIES * memory), return_index=True)[1]]
    blocks = Blocks(len(runs) / len(starts), starts)
    design = RunDesign("chain", len(runs), blocks, memory, origin=np.arange(len(runs)))
    notes = (*header_of(runs).diagnostics, Code.CHAINED_RUNS(memory=memory))
    return with_header(runs, design=design, diagnostics=notes)


def _kind_of_pairs(x: Array, blocks: Indices) -> DesignKind | None:
    """From how many inputs change between the neighbours of a block. None if it has none."""
    changes = (np.diff(x, axis=0) != 0).sum(axis=1)[np.diff(blocks) == 0]
    if not len(changes):
        return None
    return "walks" if (changes == 1).all() else "saltelli" if changes.any() else "replicated"


def _kind_of_draws(runs: RunStore, head: Array) -> DesignKind:
    """Of runs that share no values. A Latin hypercube has one in each stratum of every input."""
    if runs.provenance.get("design") == "sobol":
        return "sobol"
    inputs, block = runs.inputs, head[: runs.block_size if runs.block_size > 1 else len(runs)]
    strata = [
        name in inputs.draft.stratified
        if inputs.draft and name in inputs.draft.inputs
        else len(np.unique(np.floor(law.cdf(values) * len(block)))) > 0.95 * len(block)
        for name, law, values in zip(inputs.names, inputs.marginals, block.T, strict=True)
        if law.continuous
    ]
    if runs.provenance.get("design") == "lhs" or (strata and all(strata) and len(block) >= 8):
        return "latin_hypercube"
    return "blocks" if runs.block_size > 1 else "independent"


def _regrouped_blocks(runs: RunStore) -> Indices | None:
    """Each run's block; None if the stored ones will do."""
    # A run that failed shows no noise, and so counts as equal to any other.
    parts = [(x, fingerprints(y) * np.isfinite(y).any(axis=1)) for _, x, y in chunks(runs)]
    x, outputs = (np.concatenate(each) for each in zip(*parts, strict=True))
    known = np.flatnonzero(np.isfinite(x).all(axis=1))
    if not (np.diff(np.sort(x[known], axis=0), axis=0) == 0).any():
        return None
    ties, stored = survey(runs.inputs, x), renumbered(known // runs.block_size)
    labels = _blocks(runs, ties, stored)
    if labels is stored:
        return None
    _refuse_plain_repeats(runs, ties, labels, stored, known, outputs[known])
    # A run whose inputs are not known is left out later; until then it is a block of its own.
    every = np.arange(len(runs)) + len(runs)
    every[known] = labels
    return renumbered(every)


def require_independent_sample(runs: RunStore, x: Array, blocks: Indices) -> None:
    """For runs that are too many to regroup, given a sample of their whole blocks."""
    stored = renumbered(blocks)
    if draws(_blocks(runs, survey(runs.inputs, x), stored)) < (1 - _STRAY) * draws(stored):
        raise Code.SCATTERED_BLOCKS.refusal(place=place_of(runs))


def _tie(runs: RunStore, head: Array) -> bool:
    """Whether the inputs are so coarse that independent runs are often equal."""
    return len(runs) * chance_of_all(survey(runs.inputs, head)) > _TWINS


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
        code, facts = problem
        raise code.refusal(place=place_of(runs), **facts)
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
    """Runs that merely repeat others are a mistake, unless they show noise or were meant to."""
    points = combined(ties)
    if not np.array_equal(merge(stored, stored, points), labels):
        return
    first = np.unique(points, return_index=True)[1][points]
    differ = (outputs != outputs[first]) & (outputs != 0) & (outputs[first] != 0)
    if differ.any() or "revisits" in runs.provenance:
        return
    later = int(np.argmax(stored[first] != stored))
    raise refused(Code.REPEATED_RUNS, runs, int(rows[first[later]]), int(rows[later]))
