"""Margins that widen `anchored` beyond its standard errors. All are heuristic."""

import math
from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.state import G, M, Terms, V

#: Up to this, a bounded law needed no tail margin in the coverage study. Hymod has 28.
_BOUNDED_KURTOSIS = 30
#: The errors of scrambled Sobol' points are skewed. On the corner peak Student's interval covers
#: 90% of the time, and 97% when it is this much wider.
PASS_SKEW = 1.5
#: With less, surrogates that round off the corner peak cover under 93% from 100 runs.
_DOUBT_FOR_ERROR = 300
#: A largest error, in standard deviations of the output, below which doubt about the tails fades.
_NEARLY_EXACT = 0.005
#: The kurtosis from which that doubt fades less, and not at all, if an input has a long tail.
_LONG_TAIL = (4, 6)
#: Past so many held-out runs that check well, it fades with the room that they leave unchecked.
_WELL_CHECKED = 250


@dataclass(frozen=True)
class MarginRule:
    """What the margins need beside the terms and the anchors.

    Attributes:
        worst: The largest squared error, in standardised units, (outputs,).
        trained_share: The share of the runs that other folds' surrogates were fitted on.
        rows_per_draw: How many runs share their inputs, and so explore as little as one.
        in_tails: Whether the estimand lies most of all in the tails, as an interaction does.
        jumps: For an event, the squared error of a misjudged run; for other outputs 0.
    """

    worst: Array
    trained_share: float = 0.0
    rows_per_draw: int = 1
    in_tails: bool = False
    jumps: Array | float = 0.0

    def draws(self, terms: Terms) -> float:
        return max(1.0, terms.rows / self.rows_per_draw)

    @property
    def cross_fitted(self) -> bool:
        """Whether the runs are mostly those of the folds, whose scatter then shows their error."""
        return self.trained_share > 0.5


def row_error(error: Array, terms: Terms, anchors: Anchors, margins: MarginRule) -> Array:
    """The rows' standard `error`, (2, outputs, targets), raised where they understate it."""
    if not margins.cross_fitted:
        error = error * _mildness(terms, anchors)
    if anchors.jackknife is None:
        return error
    return np.maximum(error, anchors.jackknife * margins.trained_share)


def tail_error(terms: Terms, anchors: Anchors, margins: MarginRule, cautious: bool) -> Array:
    """A standard error for extreme outputs, where the rows cannot check the surrogate.

    Unless it is `cautious`, it fades when the surrogate does well in the rows.
    """
    if not margins.cross_fitted:
        doubts = _kurtosis_error(anchors, margins.in_tails), _flattening_error(terms, anchors)
        doubt = np.maximum(*doubts) * (1 if cautious else _unchecked(terms, margins))
        return np.asarray(doubt / math.sqrt(margins.draws(terms)))
    index = np.nan_to_num(anchors.index)
    largest, least = _largest_error(terms, margins), least_doubt(anchors)
    doubt = doubt_beyond_the_runs(largest, cautious, least)
    return np.asarray(doubt * anchors.beyond * np.sqrt(index * (1 - index)))


def least_doubt(anchors: Anchors) -> Array:
    """However exact in the runs, a surrogate levels off far out in an input's long tail."""
    return np.interp(kurtosis_and_index(anchors)[0], _LONG_TAIL, [0, 0.5]) * anchors.long_tailed


def doubt_beyond_the_runs(largest: Array, cautious: bool, least: Array | float) -> Array:
    """From 0 to 1, given the largest error in standard deviations of the output."""
    # The most extreme run was predicted from beyond its fold's range. If even that went well,
    # half of the doubt is enough; and if it was nearly exact, less.
    inexact = 1.0 if cautious else np.minimum(1, largest / _NEARLY_EXACT)
    return np.asarray(np.clip(10 * largest, np.maximum(0.5 * inexact, least), 1))


def allowance(terms: Terms, margins: MarginRule, alpha: float) -> Array:
    """For errors that the rows happen not to show."""
    missed = math.log(2 / alpha) / margins.draws(terms)
    # Beside the jackknife, one more such error is enough at 95%.
    one_more = 1 / math.log(2 / 0.05)
    share = _largest_error(terms, margins) * (one_more if margins.cross_fitted else 1)
    # No run need misjudge an event, and one that does moves the index by 1 / (n p (1 - p)).
    jumps = np.reshape(margins.jumps, (-1, 1))
    of_events = np.maximum(jumps > 0, one_more * jumps / np.maximum(terms.mean[..., V], 1e-100))
    return np.asarray(missed * np.maximum(share, of_events))


def _largest_error(terms: Terms, margins: MarginRule) -> Array:
    """In standard deviations of the output, up to 1, (outputs, targets)."""
    variance = np.maximum(terms.mean[..., V], 1e-300)
    return np.asarray(np.minimum(1, np.sqrt(margins.worst[:, None] / variance)))


def _unchecked(terms: Terms, margins: MarginRule) -> Array | float:
    """From 0 to 1: how much doubt about the tails the held-out runs leave."""
    if margins.in_tails:
        return 1.0
    room = min(1, math.sqrt(_WELL_CHECKED / margins.draws(terms)))
    # Small errors alone earn nothing: a surrogate may be exact up to a ceiling.
    return np.maximum(_largest_error(terms, margins), room)


def _mildness(terms: Terms, anchors: Anchors) -> Array:
    """How far the rows fall short of the mean of G^2 that the law gives, from 1 to 4.

    Rows that lack the large values of g also lack those of r g, and understate their own error.
    """
    expected = anchors.row_variance[..., 0] + anchors.mean[..., 0] ** 2
    seen = terms.covariance[..., G, G] * terms.rows / terms.blocks + terms.mean[..., G] ** 2
    return np.asarray(np.clip(expected / np.maximum(seen, expected / 4 + 1e-300), 1, 4))


def _kurtosis_error(anchors: Anchors, in_tails: bool) -> Array:
    """One row's worth of doubt about extreme outputs, from the surrogate's own kurtosis.

    A network grows linearly beyond its training runs, and a simulator may grow faster. Where
    every input has a finite range, there is less room for that.
    """
    kurtosis, index = kurtosis_and_index(anchors)
    usual = _BOUNDED_KURTOSIS if anchors.bounded and not in_tails else 3
    share = np.sqrt(index * (1 - index)) if in_tails else index * (1 - index)
    return np.asarray(share * np.sqrt(np.maximum(kurtosis - usual, 0)) / 2)


def _flattening_error(terms: Terms, anchors: Anchors) -> Array:
    """The same doubt for a poor surrogate, which cuts a peak short and so hides its kurtosis.

    No law is then excused, and the doubt fades only with the surrogate's error.
    """
    kurtosis, index = kurtosis_and_index(anchors)
    eps2 = np.maximum(terms.mean[..., M], 0) / np.maximum(terms.mean[..., V], 1e-100)
    spread = np.sqrt(index * (1 - index) * np.maximum(kurtosis - 3, 0)) / 2
    return np.asarray(np.minimum(1, _DOUBT_FOR_ERROR * eps2) * spread)


def kurtosis_and_index(anchors: Anchors) -> tuple[Array, Array]:
    """The surrogate's kurtosis and its index, each (outputs, targets)."""
    variance = np.maximum(anchors.mean[..., 1], 1e-100)
    kurtosis = 1 + anchors.row_variance[..., 1] / variance**2
    return kurtosis, np.clip(anchors.mean[..., 0] / variance, 0, 1)
