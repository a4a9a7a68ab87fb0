"""The share of a surrogate's error that belongs to a group of inputs, from guided pairs.

A guided pair is an old run, picked from a pool with a known chance, and a new run that differs from
it only in the group. With r and r' as their errors, `(r - r')^2 / 2` has the mean `<r, P r>`, the
group's part of the gap. These are pure functions, and docs/method.md derives them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from floodgate_torch.basics.seeds import Array, Indices

#: A run's weight is its squared error plus this share of the mean squared error, so that every run
#: has a chance.
_LEAST_WEIGHT = 0.3
#: Errors are standardised, so this is far below their rounding.
_TINY = 1e-60


def error_weights(errors: Array) -> Array:
    """Weight each run by its error, (outputs, runs)."""
    return errors**2 + _weight_floor(errors)


def _weight_floor(errors: Array) -> Array:
    return np.asarray(_LEAST_WEIGHT * (errors**2).mean(axis=1, keepdims=True) + _TINY)


def picked_runs(chances: Array, count: int, rng: np.random.Generator) -> Indices:
    """Pick runs in random order, each `count * chance` times on average and within one of that."""
    order = rng.permutation(len(chances))
    marks = (rng.random() + np.arange(count)) / count
    places = np.searchsorted(np.cumsum(chances[order]), marks).clip(max=len(order) - 1)
    return np.asarray(rng.permutation(order[places]))


def pair_terms(
    pool_errors: Array, picked: Indices, new_errors: Array, surrogate_steps: Array | float = 0.0
) -> Array:
    """Give each pair a term whose mean is `<r, P r>`, (outputs, pairs).

    The two runs of a random pair are exchangeable, so they may share `(r - r')^2` in any way whose
    parts add up to 1. Here the old run takes its part of the two weights. Its term is then at most
    twice its weight, to which its chance was proportional, so no single pair can dominate.

    Args:
        pool_errors: The errors of the runs that could be picked, (outputs, pool).
        picked: The old run of each pair.
        new_errors: The error of each new run. Where it is NaN, the term is the largest possible.
        surrogate_steps: With f - f' here, the terms have the mean `<y, P y>`.
    """
    weights = error_weights(pool_errors)
    old_errors = pool_errors[:, picked]
    old_weights = weights[:, picked]
    floor = _weight_floor(pool_errors)
    # An error beyond all those of the pool has no old run to speak for it, and so counts for more.
    new_weights = np.minimum(new_errors**2 + floor, weights.max(axis=1, keepdims=True))
    steps = old_errors - new_errors + surrogate_steps
    terms = steps**2 * (old_weights / (old_weights + new_weights))
    largest = np.sqrt(old_weights * (1 + old_errors**2 / (old_weights + floor)))
    return np.where(np.isnan(new_errors), (largest + np.abs(surrogate_steps)) ** 2, terms)


@dataclass(frozen=True)
class PairSample:
    """The pairs of one batch. All batches number the independent blocks of runs alike.

    Attributes:
        blocks, chances: The block of each run in the pool, and its chance in one pick, (pool,).
        squares: Their squared errors, (outputs, pool).
        picked: The old run of each pair, as a place in the pool.
        terms: The term of each pair, (outputs, pairs).
        picks: The number of picks. It includes those whose old run is no longer usable.
    """

    blocks: Indices
    chances: Array
    squares: Array
    picked: Indices
    terms: Array
    picks: int


class Share(NamedTuple):
    """The mean term over the mean squared error, with its two intervals. Each is (outputs,)."""

    estimate: Array
    lower: Array
    upper: Array
    smooth_lower: Array
    smooth_upper: Array


@dataclass(frozen=True)
class ShareSums:
    """What the interval of a share needs from some batches of pairs.

    Attributes:
        estimate, variance: The share and its variance, from the picks and the pool, (outputs,).
        rise, fall: The most that one pair or one block adds to the share, or takes from it.
        at_stake: The share of the error that lies in each block, (outputs, blocks).
        expected: How many picks each block could expect, (blocks,).
    """

    estimate: Array
    variance: Array
    rise: Array
    fall: Array
    at_stake: Array
    expected: Array

    @classmethod
    def of(cls, samples: Sequence[PairSample]) -> "ShareSums":
        """Divide each term by its chance (Hansen and Hurwitz 1943), and sum within the blocks."""
        picks = sum(sample.picks for sample in samples)
        block_count = 1 + max(int(sample.blocks.max()) for sample in samples)
        outputs = len(samples[0].squares)
        seen, at_stake = np.zeros((2, outputs, block_count))
        drawn, expected = np.zeros((2, block_count))
        largest_pair = np.zeros(outputs)
        for sample in samples:
            whole = sample.squares.sum(axis=1, keepdims=True) + _TINY
            parts = sample.terms / (picks * sample.chances[sample.picked] * whole)
            pair_blocks = sample.blocks[sample.picked]
            np.add.at(seen.T, pair_blocks, parts.T)
            np.add.at(drawn, pair_blocks, 1)
            np.add.at(at_stake.T, sample.blocks, (sample.squares / whole * sample.picks / picks).T)
            np.add.at(expected, sample.blocks, sample.picks * sample.chances)
            largest_pair = np.maximum(largest_pair, parts.max(axis=1, initial=0))
        estimate = seen.sum(axis=1)
        influence = seen - estimate[:, None] * ((drawn - expected) / picks + at_stake)
        return cls(
            estimate=estimate,
            variance=(influence**2).sum(axis=1),
            rise=np.maximum(largest_pair, influence.max(axis=1)),
            fall=np.maximum(-influence.min(axis=1), 0),
            at_stake=at_stake,
            expected=expected,
        )

    def share(self, alpha: float) -> Share:
        """Bound the share as a weighted count of rare events (Fay and Feuer 1997).

        The smooth upper end allows for one more event like the largest that the pairs show. The
        other allows for one that they do not show, in the pairs' own blind spot.
        """
        # So many picks are expected in a set of runs that all picks miss with chance alpha / 2.
        missed_picks = math.log(2 / alpha)
        unseen = np.maximum(self.rise, self._most_at_stake(missed_picks) / missed_picks)
        smooth_upper = self._quantile(1 - alpha / 2, self.rise)
        smooth_lower = self._quantile(alpha / 2, -self.fall)
        return Share(
            estimate=self.estimate,
            lower=smooth_lower * max(0, 1 - missed_picks / self.expected.sum()),
            upper=np.maximum(smooth_upper, self._quantile(1 - alpha / 2, unseen)),
            smooth_lower=smooth_lower,
            smooth_upper=smooth_upper,
        )

    def _quantile(self, level: float, event: Array) -> Array:
        """Find a quantile of the gamma distribution that has one more event than the pairs."""
        mean = np.maximum(self.estimate + event, _TINY)
        variance = np.maximum(self.variance + event**2, 1e-12 * mean**2)
        return np.asarray(special.gammaincinv(mean**2 / variance, level) * variance / mean)

    def _most_at_stake(self, picks: float) -> Array:
        """Find the largest share of the error in blocks that together expect so many picks."""
        expected = np.maximum(self.expected, _TINY)
        order = np.argsort(-self.at_stake / expected, axis=1)
        ordered = expected[order]
        taken = np.clip(picks - (ordered.cumsum(axis=1) - ordered), 0, ordered) / ordered
        return np.asarray((taken * np.take_along_axis(self.at_stake, order, axis=1)).sum(axis=1))
