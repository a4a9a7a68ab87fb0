"""Intervals from pairs of runs that differ in just one set of inputs, as in Saltelli's design.

Half a pair's squared difference has the numerator of the total index as its mean (Jansen 1999), so
these intervals have no gap. Three terms with known means take most of its noise away, as far as the
surrogate is good.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from floodgate_torch.basics.seeds import (
    Array,
    Indices,
    Mask,
    derive_seed,
    random_stream,
    subset_fingerprints,
)
from floodgate_torch.basics.statistics import rankdata, t_isf
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.bounds import OUTWARDS, Bounds, Margin
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.repeats import NoiseTerms
from floodgate_torch.inference.state import Terms, V, W
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import OTHERS_HELD, hashed_uniforms
from floodgate_torch.problem.selection import Rows, Selection
from floodgate_torch.runs.store import design_of

#: With fewer blocks that hold a pair, their standard error cannot be trusted.
FEWEST_PAIRS = 30
#: With so many repeated points, pairs may bear as much noise as other error; with more, up to
#: `_MOST_NOISE` times as much.
_MANY_REPEATED = 120
_MOST_NOISE = 2.0
#: So many runs times outputs times sets may be in memory.
_MOST_VALUES = 2**25
#: The two values of a pair may be so many standard errors from independent.
_MOST_DEPENDENCE = 4.0
#: The blocks form so many parts, and each part's controls are weighted by a fit to the others.
_PARTS = 8
#: A mean of skewed terms, like a count of rare events, has an interval that is longer on the side
#: of the tail. The Cornish-Fisher shift is 1.45 typical events; these move each end more warily.
_SHIFT_OUTWARDS = 2.0
_SHIFT_INWARDS = 1.0


@dataclass(frozen=True)
class PairedTerms:
    """What the pairs say. Each array is (outputs, sets), with NaN where a set has too few pairs.

    Attributes:
        blocks: The number of blocks that hold a pair, or what those are worth under weights.
        mean, slope: The index's numerator is mean + slope T_f.
        variance, covariance, of_denominator: The variance of `mean`, its covariance with the mean
            of V - W, and the variance of that.
        event: The third central moment of `mean` over its second: the size of a typical rare term.
    """

    blocks: Array
    mean: Array
    slope: Array
    variance: Array
    covariance: Array
    of_denominator: Array
    event: Array

    def narrow(self, plain: Bounds, terms: Terms, anchors: Anchors, alpha: float) -> Bounds:
        """Return the `plain` bounds with the pairs' interval wherever that is narrower."""
        variance = terms.mean[..., V] - terms.mean[..., W] + anchors.mean[..., 1]
        variance = np.where(plain.defined, variance, np.nan)
        index = (self.mean + self.slope * anchors.mean[..., 0]) / variance
        squares = self.variance - 2 * index * self.covariance + index**2 * self.of_denominator
        quantile = t_isf(alpha / 2, np.maximum(np.nan_to_num(self.blocks), 2) - 1)
        sampling = quantile * np.sqrt(np.maximum(squares, 0)) / variance
        skew = OUTWARDS * self.event / variance * (quantile / 2) ** 2
        inwards = np.minimum(_SHIFT_INWARDS * np.maximum(-skew, 0), sampling / 3)
        # An effect that no pair shows lowers an index only by adding to the variance.
        missed = plain.margins[Margin.MORE_ERRORS] * terms.blocks / self.blocks
        missed = missed * np.stack([np.clip(index, 0, 1), np.ones_like(index)])
        margins = plain.margins | {
            Margin.SAMPLING: sampling - inwards,
            Margin.MORE_ERRORS: np.maximum(missed, _SHIFT_OUTWARDS * skew),
        }
        paired = replace(plain, ends=np.stack([index, index]), margins=margins)
        # The widths are compared unclipped, or an estimate that strays past 0 or 1 would win.
        paired_width, plain_width = np.diff(
            [paired.smooth.unclipped, plain.smooth.unclipped], axis=1
        )
        better = (paired_width < plain_width)[0] & plain.defined
        return replace(
            plain,
            ends=np.where(better, np.clip(index, 0, 1), plain.ends),
            margins={
                cause: np.where(better, size, plain.margins[cause])
                for cause, size in margins.items()
            },
            surrogate_index=np.where(better, np.nan, plain.surrogate_index),
            from_pairs=better,
        )


def find_paired_terms(engine: Engine, k: int, noise: NoiseTerms | None) -> PairedTerms | None:
    """Find the pairs among the usable runs, and their terms. Return None if no set has enough."""
    selection = engine.selection
    integrand = engine.integrand
    runs = selection.runs
    sets = integrand.redraws.sets
    has_blocks = selection.block_count < selection.run_count and design_of(runs).kind != "chain"
    size = len(runs) * (integrand.height * len(sets) + len(runs.inputs))
    if not has_blocks or size > _MOST_VALUES:
        return None
    rows = selection.read(0, len(runs))
    block = np.unique(selection.block_layout.of(rows.positions), return_inverse=True)[1]
    pairs = dict(_pairs_by_set(runs.inputs, sets, rows.x, block))
    if not pairs:
        return None
    evaluated = _EvaluatedRuns(engine, rows, block, k, noise)
    values = np.full((len(fields(PairedTerms)), integrand.height, len(sets)), np.nan)
    for place, (first, second) in pairs.items():
        weights = _weights_of_pairs(selection, rows, sets[place], first, second)
        if weights is not None:
            values[..., place] = evaluated.paired_terms(place, first, second, weights)
    if engine.repeats:
        # Where noise is most of the error, pairs would win just when the repeats understate it.
        repeated = (engine.repeats.points.counts[:, selection.output_columns] > 1).sum(axis=0).min()
        most_noise = min(_MOST_NOISE, repeated / _MANY_REPEATED) * evaluated.mean(evaluated.errors)
        values[:, evaluated.mean(evaluated.noise_left) > most_noise] = np.nan
    return PairedTerms(*values)


def _weights_of_pairs(
    selection: Selection, rows: Rows, columns: Collection[int], first: Indices, second: Indices
) -> Array | None:
    """Weight each pair by its first run, and by the values that the second has redrawn.

    Return None if the other distributions link those values to others, or leave too few pairs.
    """
    if rows.weights is None:
        return np.ones(len(first))
    redrawn = np.isin(np.arange(rows.x.shape[1]), list(columns))
    if not can_be_paired(selection.inputs, np.flatnonzero(redrawn).tolist()):
        return None
    # With the other inputs fixed, as in any one run, a weight varies as that of the redrawn values.
    of_redrawn = selection.worth.weights(np.where(redrawn, rows.x[second], rows.x[0]))
    weights = rows.weights[first] * of_redrawn
    return weights if _efficiency(weights) * len(weights) >= FEWEST_PAIRS else None


def _efficiency(weights: Array) -> float:
    return float(weights.mean() ** 2 / np.mean(weights**2))


class _EvaluatedRuns:
    """Every usable run with its standardised y, f and g, in the order of the blocks.

    Attributes:
        errors: The squared errors, without the noise, (outputs, runs).
        spread: Each block's part in the error of the mean of V - W, (outputs, blocks).
    """

    def __init__(
        self, engine: Engine, rows: Rows, block: Indices, k: int, noise: NoiseTerms | None
    ) -> None:
        integrand = engine.integrand
        self.block = block
        self.weights = np.ones(len(block)) if rows.weights is None else rows.weights
        self.pooled = integrand.with_series_rows
        self.y = (rows.y.T - integrand.centre.cpu().numpy()) / integrand.scale.cpu().numpy()
        self.f, self.g = _contrasts_at(engine, rows, k)
        self.noise_left, self.noise_counted = np.zeros((2, integrand.height, len(block)))
        self.holders = np.zeros(len(integrand.redraws.sets))
        if noise:
            left, counted = noise.of_points(
                torch.as_tensor(rows.positions, device=integrand.device)
            )
            self.noise_left = left.cpu().numpy()
            self.noise_counted = counted.cpu().numpy()
            self.holders += noise.holders.cpu().numpy()
        y_squares = self.pooled(self.centred(self.y) ** 2) - self.noise_left + self.noise_counted
        f_squares = self.pooled(self.centred(self.f) ** 2)
        self.variance = np.maximum(self.mean(y_squares), 1e-300)
        differences = self.weights * self.centred(y_squares - f_squares)
        self.spread = _block_sums(differences, block) / len(block)
        self.errors = self.pooled((self.y - self.f) ** 2) - self.noise_left

    def mean(self, values: Array) -> Array:
        """Reduce (outputs, runs) to the weighted means, (outputs,)."""
        return np.asarray(np.average(values, axis=1, weights=self.weights))

    def centred(self, values: Array) -> Array:
        return np.asarray(values - self.mean(values)[:, None])

    def paired_terms(self, place: int, first: Indices, second: Indices, weights: Array) -> Array:
        """Find the fields of `PairedTerms` for one set, (fields, outputs), from its pairs."""
        has_pair = np.bincount(self.block[first], minlength=self.block[-1] + 1) > 0

        def over_pairs(values: Array) -> Array:
            return _block_means(values, weights, self.block[first])

        def over_runs(values: Array) -> Array:
            paired = has_pair[self.block]
            return _block_means(values[:, paired], self.weights[paired], self.block[paired])

        dy = self.y[:, first] - self.y[:, second]
        df = self.f[:, first] - self.f[:, second]
        noise = self.holders[place] * self.noise_counted - self.noise_left
        jansen = over_pairs(self.pooled(dy * dy) / 2 + noise[:, [first, second]].mean(axis=1))
        cross_in_runs = over_runs(self.pooled(2 * (self.y - self.f) * self.g[:, place]))
        controls = [
            over_pairs(self.pooled(df * df) / 2),
            over_pairs(self.pooled((dy - df) * df)) - cross_in_runs,
            over_pairs(self.errors[:, [first, second]].mean(axis=1)) - over_runs(self.errors),
        ]
        index = np.clip(jansen.mean(axis=1) / self.variance, 0, 1)
        terms = _controlled_terms(jansen, np.stack(controls, axis=-1), self.spread, has_pair, index)
        terms[0] *= _efficiency(weights)
        return terms


def _contrasts_at(engine: Engine, rows: Rows, k: int) -> tuple[Array, Array]:
    """Find standardised f, (outputs, runs), and g, (outputs, sets, runs), as the pass drew them."""
    integrand = engine.integrand
    key = derive_seed(integrand.seed, "redraws")
    f = np.empty(rows.y.T.shape)
    g = np.empty((len(f), integrand.index_count, len(rows.y)))

    def evaluate(chosen: Indices) -> None:
        x = torch.as_tensor(rows.x[chosen], device=integrand.device)
        places = torch.as_tensor(rows.positions[chosen], device=integrand.device)
        u = hashed_uniforms(places, integrand.random_numbers, k, key)
        contrasts = integrand.evaluate(x, u, key + int(chosen[0]), int(rows.folds[chosen[0]]))
        f[:, chosen] = contrasts.f.cpu().numpy()
        g[..., chosen] = contrasts.g.cpu().numpy()

    jobs = []
    for fold in np.unique(rows.folds):
        judged = np.flatnonzero(rows.folds == fold)
        jobs += np.array_split(judged, -(-len(judged) // integrand.rows_at_once(k)))
    list(engine.passes.threads.map(evaluate, jobs))
    return f, g


def _centred(values: Array) -> Array:
    return np.asarray(values - values.mean(axis=1, keepdims=True))


def _block_sums(values: Array, block: Indices) -> Array:
    """Reduce (outputs, rows) to (outputs, blocks), for rows in the order of their blocks."""
    return np.asarray(np.add.reduceat(values, np.flatnonzero(np.diff(block, prepend=-1)), axis=1))


def _block_means(values: Array, weights: Array, block: Indices) -> Array:
    """Reduce (outputs, rows) to a value for each block, whose plain mean is the weighted one.

    They also scatter as that mean's error requires. With equal weights they are the blocks' means.
    """
    counts = _block_sums(np.ones((1, len(block))), block)
    sizes = _block_sums(weights[None], block) / counts
    parts = _block_sums(values * weights, block) / counts
    mean = parts.sum(axis=1, keepdims=True) / sizes.sum()
    return np.asarray(mean + (parts - mean * sizes) / sizes.mean())


def _controlled_terms(
    jansen: Array, controls: Array, spread: Array, has_pair: Mask, index: Array
) -> Array:
    """Subtract the controls from Jansen's terms, and give the fields of `PairedTerms`.

    Args:
        jansen: Half the squared difference of y in each block that has a pair, (outputs, pairs).
        controls: The same of f, whose mean is T_f, and others with mean 0, (outputs, pairs, terms).
        spread: Each block's part in the error of the mean of V - W, (outputs, blocks).
        index: Roughly the total index, (outputs,).
    """
    count = jansen.shape[1]
    to_explain = jansen - index[:, None] * spread[:, has_pair] * count
    surrogate_mean = controls[..., 0].mean(axis=1)
    terms = np.empty_like(jansen)
    slope = np.zeros(len(jansen))
    for part in range(_PARTS):
        inside = np.arange(count) % _PARTS == part
        weights = _control_weights(controls[:, ~inside], to_explain[:, ~inside])
        terms[:, inside] = jansen[:, inside] - (controls[:, inside] @ weights)[..., 0]
        # Each part has a slope of its own, so T_f is first put at its mean in the pairs.
        terms[:, inside] += weights[:, 0] * surrogate_mean[:, None]
        slope += weights[:, 0, 0] * inside.mean()
    errors = np.zeros_like(spread)
    errors[:, has_pair] = _centred(terms) / (count * (count - 1)) ** 0.5
    of_index = errors - index[:, None] * spread
    return np.stack(
        [
            np.full(len(jansen), count),
            terms.mean(axis=1) - slope * surrogate_mean,
            slope,
            (errors * errors).sum(axis=1),
            (errors * spread).sum(axis=1),
            (spread * spread).sum(axis=1),
            (of_index**3).sum(axis=1) / np.maximum((of_index**2).sum(axis=1), 1e-300),
        ]
    )


def _control_weights(controls: Array, to_explain: Array) -> Array:
    """Regress on the controls, (outputs, pairs, terms), and give weights, (outputs, terms, 1)."""
    transposed = _centred(controls).swapaxes(1, 2)
    system = transposed @ transposed.swapaxes(1, 2)
    sizes = np.sqrt(np.diagonal(system, axis1=1, axis2=2))[..., None] + 1e-150
    system = system / sizes / sizes.swapaxes(1, 2) + 1e-12 * np.eye(system.shape[1])
    moments = transposed @ to_explain[..., None]
    return np.asarray(np.clip(np.linalg.solve(system, moments / sizes) / sizes, -1, 2))


def can_be_paired(inputs: Inputs, columns: Collection[int]) -> bool:
    """Tell whether each redrawn value can be seen to differ, and depends on none that stays."""
    redrawn = set(columns)
    varying = _varying(inputs, columns)
    splits_a_factor = any(
        redrawn & set(factor.columns) and set(factor.columns) - redrawn for factor in inputs.factors
    )
    visible = all(inputs.marginals[column].continuous for column in varying)
    return bool(varying) and visible and not splits_a_factor and len(redrawn) < len(inputs)


def _varying(inputs: Inputs, columns: Collection[int]) -> list[int]:
    return [column for column in columns if inputs.marginals[column].kind != "constant"]


def _pairs_by_set(
    inputs: Inputs, sets: Sequence[Sequence[int]], x: Array, block: Indices
) -> Iterator[tuple[int, tuple[Indices, Indices]]]:
    """For each set that has enough, yield the runs of one block that agree in all other columns.

    The changed values must be drawn afresh, which those of a fixed step are not.
    """
    with_block = np.column_stack([x, block])
    for place, columns in enumerate(sets):
        changed = set(columns) - {OTHERS_HELD}
        if not can_be_paired(inputs, changed):
            continue
        held = [column for column in range(with_block.shape[1]) if column not in changed]
        keys = subset_fingerprints(with_block, [held])[0]
        redrawn = x[:, _varying(inputs, changed)]
        first, second = _differing(np.lexsort((keys, block)), keys, redrawn)
        if len(np.unique(block[first])) >= FEWEST_PAIRS and _independent(redrawn, first, second):
            yield place, (first, second)


def _differing(order: Indices, keys: np.ndarray, x: Array) -> tuple[Indices, Indices]:
    """Among rows with one key, find the pairs that differ in every column, by their first row."""
    pairs = [np.empty((2, 0), dtype=np.int64)]
    lag = 1
    starts = np.flatnonzero(keys[order][1:] == keys[order][:-1])
    while len(starts):
        candidates = np.stack([order[starts], order[starts + lag]])
        pairs.append(candidates[:, (x[candidates[0]] != x[candidates[1]]).all(axis=1)])
        lag += 1
        starts = starts[starts + lag < len(order)]
        starts = starts[keys[order[starts]] == keys[order[starts + lag]]]
    all_pairs = np.hstack(pairs)
    first, second = all_pairs[:, all_pairs[0].argsort(kind="stable")]
    return first, second


def _independent(x: Array, first: Indices, second: Indices) -> bool:
    """Tell whether the two ranks of a pair lie as far apart as those of different pairs do."""
    both = x[np.concatenate([first, second])]
    first_ranks, second_ranks = np.split(rankdata(both, axis=0) / len(both), 2)
    count = len(first_ranks)
    shuffled = random_stream(0, "unrelated pairs").integers(count, size=(16, count))
    within = np.abs(first_ranks - second_ranks)
    between = np.abs(first_ranks - second_ranks[shuffled])
    for shape in (np.positive, np.square, lambda apart: np.cos(2 * np.pi * apart)):
        gap = np.abs(shape(within).mean(axis=0) - shape(between).mean(axis=(0, 1)))
        error = shape(between).std(axis=(0, 1)) / count**0.5
        if (gap > _MOST_DEPENDENCE * error + 1e-12).any():
            return False
    return True
