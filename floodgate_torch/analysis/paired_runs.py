"""Finding the pairs in a design such as Saltelli's, and their terms."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import fields

import numpy as np
import torch
from scipy import stats

from floodgate_torch.basics.seeds import (
    Array,
    Indices,
    derive_seed,
    random_stream,
    subset_fingerprints,
)
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.paired import PairedTerms, paired_terms
from floodgate_torch.inference.stream import Rows
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import OTHERS_HELD, hashed_uniforms
from floodgate_torch.problem.selection import Selection
from floodgate_torch.runs.points import Points
from floodgate_torch.runs.store import design_of

#: Blocks with a pair. With fewer, their standard error cannot be trusted.
FEWEST_PAIRS = 30
#: With so many repeated points, pairs bear as much noise as other error; with more, up to twice.
_REPEATED, _MOST_NOISE = 120, 2.0
#: Runs times outputs times sets that may be in memory.
_MOST_VALUES = 2**25
#: In standard errors: how far the two values of a pair may be from independent.
_DEPENDENT = 4.0


def find_paired_terms(integrand: Integrand, selection: Selection, k: int) -> PairedTerms | None:
    """None if no set has enough pairs."""
    runs, sets = selection.runs, integrand.redraws.sets
    size = len(runs) * (integrand.height * len(sets) + len(runs.inputs))
    if selection.blocks == selection.rows or design_of(runs).kind == "chain" or size > _MOST_VALUES:
        return None
    rows = selection.read(0, len(runs))
    block = np.unique(selection.grouping.of(rows.positions), return_inverse=True)[1]
    if not (found := dict(_pairs(runs.inputs, sets, rows.x, block))):
        return None
    y, f, g = _evaluated(integrand, rows, k)
    (left, counted), holders = np.zeros((2, integrand.height, len(block))), np.zeros(len(sets))
    if noise := integrand.noise:
        at = torch.as_tensor(rows.positions, device=integrand.redraws.device)
        left, counted = (own.cpu().numpy() for own in noise.at(at, integrand.series))
        holders += noise.holders.cpu().numpy()

    def pooled(values: Array) -> Array:
        weights = integrand.weights
        return values if weights is None else np.vstack([values, weights @ values])

    r, squares = y - f, [pooled((own - own.mean(axis=1, keepdims=True)) ** 2) for own in (y, f)]
    spread = squares[0] - squares[1] - left + counted
    spread = _sums(spread - spread.mean(axis=1, keepdims=True), block) / len(block)
    missed, sizes = pooled(r * r) - left, np.bincount(block)
    variance = np.maximum((squares[0] - left + counted).mean(axis=1), 1e-300)
    values = np.full((len(fields(PairedTerms)), integrand.height, len(sets)), np.nan)
    for place, (first, second) in found.items():
        has = np.bincount(block[first], minlength=len(sizes)) > 0
        dy, df, both = y[:, first] - y[:, second], f[:, first] - f[:, second], [first, second]
        in_pairs = (
            pooled(dy * dy) / 2 + (holders[place] * counted - left)[:, both].mean(axis=1),
            pooled(df * df) / 2,
            pooled((dy - df) * df),
            missed[:, both].mean(axis=1),
        )
        counts = np.bincount(block[first], minlength=len(sizes))[has]
        jansen, step, cross, error = (_sums(each, block[first]) / counts for each in in_pairs)
        in_rows = [
            (_sums(own, block) / sizes)[:, has] for own in (pooled(2 * r * g[:, place]), missed)
        ]
        controls = np.stack([step, cross - in_rows[0], error - in_rows[1]], axis=-1)
        index = np.clip(jansen.mean(axis=1) / variance, 0, 1)
        values[..., place] = paired_terms(jansen, controls, spread, has, index)
    if isinstance(runs, Points):
        # Where noise is most of the error, pairs would win just when the repeats understate it.
        repeated = (runs.counts[:, selection.outputs] > 1).sum(axis=0).min()
        most = min(_MOST_NOISE, repeated / _REPEATED) * missed.mean(axis=1)
        values[:, left.mean(axis=1) > most] = np.nan
    return PairedTerms(*values)


def _sums(values: Array, block: Indices) -> Array:
    """From (outputs, rows) to (outputs, blocks), for rows in the order of their blocks."""
    return np.asarray(np.add.reduceat(values, np.flatnonzero(np.diff(block, prepend=-1)), axis=1))


def _evaluated(integrand: Integrand, rows: Rows, k: int) -> tuple[Array, Array, Array]:
    """Standardised y and f, (outputs, rows), and g, (outputs, sets, rows)."""
    device, key = integrand.redraws.device, derive_seed(integrand.seed, "redraws")
    y = (rows.y.T - integrand.centre.cpu().numpy()) / integrand.scale.cpu().numpy()
    f, g = np.empty_like(y), np.empty((len(y), integrand.count, y.shape[1]))

    def evaluate(at: Indices) -> None:
        x, positions = (torch.as_tensor(own[at], device=device) for own in (rows.x, rows.positions))
        u = hashed_uniforms(positions, integrand.uniforms, k, key)
        found = integrand.evaluate(x, u, key + int(at[0]), int(rows.folds[at[0]]))
        f[:, at], g[..., at] = found.f.cpu().numpy(), found.g.cpu().numpy()

    by_fold = (np.flatnonzero(rows.folds == fold) for fold in np.unique(rows.folds))
    slabs = [at for own in by_fold for at in np.array_split(own, -(-len(own) // integrand.slab(k)))]
    list(integrand.threads.map(evaluate, slabs))
    return y, f, g


def can_be_paired(inputs: Inputs, columns: Collection[int]) -> bool:
    """Each redrawn value must be seen to differ, and must depend on none of those that stay."""
    own, varying = set(columns), _varying(inputs, columns)
    cuts = any(own & {*each.columns} and {*each.columns} - own for each in inputs.factors)
    seen = all(inputs.marginals[j].continuous for j in varying)
    return bool(varying) and seen and not cuts and len(own) < len(inputs)


def _varying(inputs: Inputs, columns: Collection[int]) -> list[int]:
    return [j for j in columns if inputs.marginals[j].kind != "constant"]


def _pairs(
    inputs: Inputs, sets: Sequence[Sequence[int]], x: Array, block: Indices
) -> Iterator[tuple[int, tuple[Indices, Indices]]]:
    """For each set with enough of them: runs of one block that agree in all other columns.

    The changed values must be drawn afresh, which those of a fixed step are not.
    """
    marked = np.column_stack([x, block])
    for place, asked in enumerate(sets):
        own = set(asked) - {OTHERS_HELD}
        if not can_be_paired(inputs, own):
            continue
        keys = subset_fingerprints(marked, [[j for j in range(marked.shape[1]) if j not in own]])[0]
        redrawn = x[:, _varying(inputs, own)]
        first, second = _differing(np.lexsort((keys, block)), keys, redrawn)
        if len(np.unique(block[first])) >= FEWEST_PAIRS and _independent(redrawn, first, second):
            yield place, (first, second)


def _differing(order: Indices, keys: np.ndarray, x: Array) -> tuple[Indices, Indices]:
    """Among rows with one key, the pairs that differ in every column of x, by their first row."""
    pairs, lag = [np.empty((2, 0), dtype=np.int64)], 1
    at = np.flatnonzero(keys[order][1:] == keys[order][:-1])
    while len(at):
        both = np.stack([order[at], order[at + lag]])
        pairs.append(both[:, (x[both[0]] != x[both[1]]).all(axis=1)])
        lag += 1
        at = at[at + lag < len(order)]
        at = at[keys[order[at]] == keys[order[at + lag]]]
    every = np.hstack(pairs)
    first, second = every[:, every[0].argsort(kind="stable")]
    return first, second


def _independent(x: Array, first: Indices, second: Indices) -> bool:
    """Whether the two ranks of a pair lie as far apart as those of different pairs, as often."""
    both = x[np.concatenate([first, second])]
    a, b = np.split(stats.rankdata(both, axis=0) / len(both), 2)
    own = np.abs(a - b)
    others = np.abs(a - b[random_stream(0, "unrelated pairs").integers(len(b), size=(16, len(b)))])
    for shape in (np.positive, np.square, lambda apart: np.cos(2 * np.pi * apart)):
        gap = np.abs(shape(own).mean(axis=0) - shape(others).mean(axis=(0, 1)))
        if (gap > _DEPENDENT * shape(others).std(axis=(0, 1)) / len(a) ** 0.5 + 1e-12).any():
            return False
    return True
