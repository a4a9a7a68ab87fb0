"""Intervals from pairs of runs that differ in just one set of inputs. They have no gap.

Half a pair's squared difference has the numerator of the total index as its mean (Jansen 1999).
Three terms with known means take most of its noise away, as far as the surrogate is good.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.intervals import Bounds, Margin
from floodgate_torch.inference.state import Terms, V, W

#: The coefficients of the controls that a block gets are fitted to the other parts.
_PARTS = 8
#: A mean of skewed terms, like a count of rare events, has an interval that is longer on the side
#: of the tail. The Cornish-Fisher shift is 1.45 typical events; these move each end more warily.
_SHIFT_OUTWARDS, _SHIFT_INWARDS = 2.0, 1.0


@dataclass(frozen=True)
class PairedTerms:
    """Each is (outputs, sets), and NaN where a set has too few pairs.

    Attributes:
        blocks: Those with a pair.
        mean, slope: The numerator is mean + slope T_f.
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


def paired_terms(jansen: Array, controls: Array, spread: Array, has: Mask, index: Array) -> Array:
    """The fields of `PairedTerms` for one set, (fields, outputs).

    Args:
        jansen: Half the squared difference of y in each block that `has` a pair, (outputs, pairs).
        controls: The same of f, whose mean is T_f, and others with mean 0, (outputs, pairs, terms).
        spread: Each block's part in the error of the mean of V - W, (outputs, blocks).
        index: Roughly the total index, (outputs,).
    """
    count = jansen.shape[1]
    target, part = jansen - index[:, None] * spread[:, has] * count, np.arange(count) % _PARTS
    terms, slope = np.empty_like(jansen), np.zeros(len(jansen))
    surrogate_mean = controls[..., 0].mean(axis=1)
    for own in (part == number for number in range(_PARTS)):
        others = controls[:, ~own]
        others = others - others.mean(axis=1, keepdims=True)
        system = others.swapaxes(1, 2) @ others
        sizes = np.sqrt(np.diagonal(system, axis1=1, axis2=2))[..., None] + 1e-150
        system = system / sizes / sizes.swapaxes(1, 2) + 1e-12 * np.eye(system.shape[1])
        moments = others.swapaxes(1, 2) @ target[:, ~own, None]
        coefficients = np.clip(np.linalg.solve(system, moments / sizes) / sizes, -1, 2)
        terms[:, own] = jansen[:, own] - (controls[:, own] @ coefficients)[..., 0]
        # Each part has its own slope, so T_f is first put at its mean in the pairs.
        terms[:, own] += coefficients[:, 0] * surrogate_mean[:, None]
        slope += coefficients[:, 0, 0] * own.mean()
    errors = np.zeros_like(spread)
    errors[:, has] = (terms - terms.mean(axis=1, keepdims=True)) / (count * (count - 1)) ** 0.5
    whole = errors - index[:, None] * spread
    return np.stack(
        [
            np.full(len(jansen), count),
            terms.mean(axis=1) - slope * surrogate_mean,
            slope,
            *(
                (a * b).sum(axis=1)
                for a, b in ((errors, errors), (errors, spread), (spread, spread))
            ),
            (whole**3).sum(axis=1) / np.maximum((whole**2).sum(axis=1), 1e-300),
        ]
    )


def with_pairs(
    plain: Bounds, pairs: PairedTerms, terms: Terms, anchors: Anchors, alpha: float
) -> Bounds:
    """The bounds with the pairs' interval wherever that is narrower."""
    variance = terms.mean[..., V] - terms.mean[..., W] + anchors.mean[..., 1]
    variance = np.where(plain.defined, variance, np.nan)
    index = (pairs.mean + pairs.slope * anchors.mean[..., 0]) / variance
    squares = pairs.variance - 2 * index * pairs.covariance + index**2 * pairs.of_denominator
    quantile = stats.t.isf(alpha / 2, np.maximum(np.nan_to_num(pairs.blocks), 2) - 1)
    # An effect that no pair shows lowers an index only by adding to the variance.
    unseen = plain.margins[Margin.UNSEEN] * terms.blocks / pairs.blocks
    unseen = unseen * np.stack([np.clip(index, 0, 1), np.ones_like(index)])
    skew = np.array([-1, 1])[:, None, None] * pairs.event / variance * (quantile / 2) ** 2
    sampling = quantile * np.sqrt(np.maximum(squares, 0)) / variance
    inwards = np.minimum(_SHIFT_INWARDS * np.maximum(-skew, 0), sampling / 3)
    margins = plain.margins | {
        Margin.SAMPLING: sampling - inwards,
        Margin.UNSEEN: np.maximum(unseen, _SHIFT_OUTWARDS * skew),
    }
    paired = replace(plain, ends=np.stack([index, index]), margins=margins)
    # Before they are cut to the range, or an estimate that strays outside it would win.
    unlimited = [replace(each.smooth, range=(-np.inf, np.inf)) for each in (paired, plain)]
    with np.errstate(invalid="ignore"):
        better = np.asarray(unlimited[0].width < unlimited[1].width) & plain.defined
    chosen: dict[Margin, Array | float] = {
        m: np.where(better, own, plain.margins[m]) for m, own in margins.items()
    }
    ends = np.where(better, np.clip(index, *plain.range), plain.ends)
    best = np.where(better, np.nan, plain.surrogate_index)
    return replace(plain, ends=ends, margins=chosen, surrogate_index=best, from_pairs=better)
