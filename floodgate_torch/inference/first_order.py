"""Intervals for first-order indices from the regression on each input. They have no gap.

The index's numerator is the sum of the squared coefficients of orthonormal functions. Each
coefficient is nearly normal, so that sum is a scaled noncentral chi-square, and we invert it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.basics.statistics import t_isf
from floodgate_torch.inference.anchors import REPLICATES
from floodgate_torch.inference.bounds import OUTWARDS, Bounds, Margin
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.margins import POINTS_SKEW
from floodgate_torch.inference.regression import MOST_CURVES, Regression, Sampled, can_regress_on
from floodgate_torch.inputs.joint import Inputs

#: A gap below this is narrower than any reader would notice.
_SLIGHT_GAP = 1e-3
#: A total index gains only at its lower end, and all of them together by at most one gap.
_SLIGHT_GAP_FOR_TOTALS = 5e-3
#: Past so many runs times inputs, total indices alone gain too little for another pass.
_MOST_VALUES_FOR_TOTALS = 2**17
#: What the runs cannot resolve is taken to be at most so many times the surrogate's own part of it.
_FINE_PART = 2.0
#: The narrow functions widen an interval if their squares exceed their noise by so many standard
#: deviations. A curve takes them in sooner, since what it lacks at one value is not squared.
_CLEAR = 2.0
_CLEAR_IN_A_CURVE = 1.0
_BISECTIONS = 24
#: A margin is far larger than the regression's if it exceeds this share of its whole width.
_FAR_LARGER = 0.75


@dataclass(frozen=True)
class FirstOrderTerms:
    """What the regression says. Each array is (outputs, inputs), in shares of the variance of y.

    Attributes:
        columns: The inputs.
        degrees: The degrees of freedom of the errors.
        squares: The sum of the squared coefficients that the runs resolve.
        noise, noise_variance: The mean and the variance of that sum, if the input has no effect.
        by_effect: What an effect adds to that variance, for each unit of the index.
        with_denominator: The covariance of the sum with the estimate of the variance of y, for
            each unit of the root of the index.
        of_denominator: The variance of that estimate.
        fine: The surrogate's own effect, as far as it is finer than the runs resolve.
        unresolved: What the finest errors that the runs do resolve suggest of still finer ones.
    """

    columns: tuple[int, ...]
    degrees: float
    squares: Array
    noise: Array
    noise_variance: Array
    by_effect: Array
    with_denominator: Array
    of_denominator: Array
    fine: Array
    unresolved: Array

    @classmethod
    def of(
        cls, regression: Regression, columns: Sequence[int], series_weights: Array | None
    ) -> "FirstOrderTerms":
        """Reduce a regression of all the outputs. Each series gets one more row."""
        bands = regression.bands

        def pooled(values: Array) -> Array:
            if series_weights is None:
                return values
            return np.concatenate([values, series_weights @ values], axis=-2)

        coefficients = regression.coefficients(np.concatenate([bands.broad, bands.narrow], axis=2))
        squares, noise, noise_variance = _summed_squares(coefficients, series_weights)
        variance_mean, variance_parts = (pooled(part[..., None]) for part in regression.variance)
        variance = np.where(variance_mean > 0, variance_mean, np.nan)
        # The errors of the fresh points come last, and they are skewed.
        caution = np.ones((len(variance_parts), 1, 1))
        caution[-REPLICATES:] = POINTS_SKEW
        variance_parts = caution * variance_parts / variance
        along = 2 * caution * pooled((coefficients.parts * coefficients.mean).sum(axis=-1))
        along /= np.sqrt(np.maximum(squares, 1e-300) * variance)

        fine, fine_noise, _ = _summed_squares(
            regression.points.hats.along(bands.fine), series_weights
        )
        finest = _excess(regression.runs.hats.along(bands.narrow), _CLEAR, series_weights)
        return cls(
            columns=tuple(columns),
            degrees=regression.degrees,
            squares=squares / variance,
            noise=noise / variance,
            noise_variance=noise_variance / variance**2,
            by_effect=np.square(along).sum(axis=0),
            with_denominator=(along * variance_parts).sum(axis=0),
            of_denominator=np.square(variance_parts).sum(axis=0) + np.zeros_like(squares),
            fine=np.maximum(fine - fine_noise, 0) / variance,
            unresolved=finest / variance,
        )

    @property
    def resolved(self) -> Array:
        """The estimate of the part of the index that the runs resolve."""
        return np.clip(self.squares - self.noise, 0, 1)

    def interval(self, alpha: float) -> Array:
        """Bound that part, (2, outputs, inputs)."""
        quantile = t_isf(alpha / 2, self.degrees)
        # Squares that fall short of their noise by chance must not rule every effect out.
        observed = np.sqrt(np.maximum(self.squares, self.noise))

        def is_plausible(index: Array) -> Mask:
            # The root of a noncentral chi-square is nearly normal.
            mean = np.maximum(index + self.noise, 1e-300)
            variance = (
                self.noise_variance
                + index * self.by_effect
                - 2 * index**1.5 * self.with_denominator
                + index**2 * self.of_denominator
            )
            variance_of_root = np.clip(variance / (4 * mean), 0, None)
            mean_of_root = np.sqrt(np.maximum(mean - variance_of_root, mean / 2))
            return np.asarray(np.abs(observed - mean_of_root) <= quantile * variance_of_root**0.5)

        inside = np.stack([self.resolved, self.resolved])
        return _farthest(is_plausible, inside, OUTWARDS.clip(0) + np.zeros_like(inside))


def _farthest(holds: Callable[[Array], Mask], inside: Array, limit: Array) -> Array:
    """Bisect for the last value on the way to a limit at which a condition holds."""
    outside = limit
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = np.where(holds(middle), [middle, outside], [inside, middle])
    return np.where(holds(limit), limit, outside)


def _summed_squares(coefficients: Sampled, series_weights: Array | None = None) -> Array:
    """Sum the squared coefficients, (outputs, inputs, functions), for each output and series.

    Returns:
        That sum, and the mean and the variance that noise alone would give it, (3, rows, inputs).
    """
    mean = coefficients.mean
    parts = np.moveaxis(coefficients.parts, 0, -2)
    rows = [_squares_and_noise(mean, parts)]
    for weights in [] if series_weights is None else series_weights:
        steps = np.flatnonzero(weights)
        roots = np.sqrt(weights[steps])
        # The steps of a series stand side by side, since their errors go together.
        joined_mean = np.concatenate(mean[steps] * roots[:, None, None], axis=-1)
        joined_parts = np.concatenate(parts[steps] * roots[:, None, None, None], axis=-1)
        rows.append(_squares_and_noise(joined_mean[None], joined_parts[None]))
    return np.concatenate(rows, axis=1)


def _squares_and_noise(mean: Array, parts: Array) -> Array:
    """Do `_summed_squares` for a mean, (..., functions), and parts, (..., batches, functions)."""
    sizes = np.square(parts).sum(axis=-1)
    slim = parts if parts.shape[-1] < parts.shape[-2] else parts.swapaxes(-1, -2)
    products = np.square(slim.swapaxes(-1, -2) @ slim).sum(axis=(-1, -2))
    # Only the products of two different batches make the sum stray from its noise.
    variance = 2 * np.maximum(products - np.square(sizes).sum(axis=-1), 0)
    return np.stack([np.square(mean).sum(axis=-1), sizes.sum(axis=-1), variance])


def _excess(coefficients: Sampled, deviations: float, series_weights: Array | None = None) -> Array:
    """Find how far the summed squares lie above their noise and so many of its deviations."""
    squares, noise, variance = _summed_squares(coefficients, series_weights)
    return np.asarray(np.maximum(squares - noise - deviations * np.sqrt(variance), 0))


def error_curves(regression: Regression, place: int) -> Sampled:
    """Estimate the mean of r at each knot of one input, (outputs, knots).

    The narrow functions would double the noise, so they join only where they show an effect.
    """
    runs = regression.runs
    hats = Sampled(runs.hats.mean[:, [place]], runs.hats.parts[:, :, [place]])
    broad, narrow, _ = (functions[[place]] for functions in regression.bands)
    needs_narrow = _excess(hats.along(narrow), _CLEAR_IN_A_CURVE) > 0
    mean, parts = (
        overall[..., None]
        + of_broad[..., 0, :] @ broad[0].T
        + needs_narrow * (of_narrow[..., 0, :] @ narrow[0].T)
        for overall, of_broad, of_narrow in zip(
            runs.level, hats.along(broad), hats.along(narrow), strict=True
        )
    )
    return Sampled(mean, parts)


@dataclass(frozen=True)
class SingleInputs:
    """The sets of an analysis that are about one input. Both map a set's place to that input.

    Attributes:
        held: It alone stays, so the set's total index is 1 less its first-order index.
        redrawn: It alone is redrawn and is independent, so its first-order index is no larger.
    """

    held: dict[int, int]
    redrawn: dict[int, int]

    @classmethod
    def among(
        cls, sets: Sequence[Sequence[int]], holds_noise: Sequence[float], inputs: Inputs
    ) -> "SingleInputs":
        usable = {column for column in range(len(inputs)) if can_regress_on(inputs, column)}
        independent = usable.difference(*(factor.columns for factor in inputs.factors))
        every_column = set(range(len(inputs)))
        held: dict[int, int] = {}
        redrawn: dict[int, int] = {}
        for place, is_complement in enumerate(np.broadcast_to(holds_noise, len(sets))):
            columns = every_column.difference(sets[place]) if is_complement else set(sets[place])
            if len(columns) == 1 and columns <= (usable if is_complement else independent):
                (held if is_complement else redrawn)[place] = columns.pop()
        return cls(held, redrawn)

    @property
    def columns(self) -> list[int]:
        return sorted({*self.held.values(), *self.redrawn.values()})


def is_worth_regressing(
    engine: Engine, singles: SingleInputs, plain: Bounds, first_order_follows: bool
) -> bool:
    """Tell whether some interval has a gap that shows, and the regression is within its limits."""
    selection = engine.selection
    if not singles.held and selection.run_count * len(singles.columns) > _MOST_VALUES_FOR_TOTALS:
        return False
    curves = len(singles.columns) * len(selection.output_names)
    least = _SLIGHT_GAP if singles.held or first_order_follows else _SLIGHT_GAP_FOR_TOTALS
    return 0 < curves <= MOST_CURVES and bool(_has_gap(plain, least).any())


def _has_gap(plain: Bounds, least: float = _SLIGHT_GAP) -> Mask:
    """Mark the defined intervals in which the surrogate's error leaves a gap that shows."""
    gap = np.diff(plain.ends, axis=0)[0]
    return np.asarray(plain.defined & (gap > least))


def narrowed(plain: Bounds, terms: FirstOrderTerms, singles: SingleInputs, alpha: float) -> Bounds:
    """Give the `plain` bounds the regression's smooth ends, wherever those are better.

    All bounds are of total indices. Those of the inputs that are held are turned around.
    """
    is_held = np.isin(np.arange(plain.ends.shape[-1]), list(singles.held))
    offered = _offered(plain, terms, singles, alpha, is_held)
    plain_ends = plain.smooth.unclipped
    offered_ends = offered.smooth.unclipped
    tighter = OUTWARDS * offered_ends < OUTWARDS * plain_ends
    # An end with a far larger margin is tighter only by chance, and would add its own misses.
    steadier = np.abs(plain_ends - plain.ends) > _FAR_LARGER * np.diff(offered_ends, axis=0)
    # If the two intervals do not meet, the regression misses something.
    meet = (offered_ends[0] <= plain_ends[1]) & (plain_ends[0] <= offered_ends[1])
    better = (tighter | (steadier & is_held)) & meet & _has_gap(plain)
    better[1] &= is_held

    index = np.where(better.any(axis=0), offered.surrogate_index, plain.surrogate_index)
    # A total index is not estimated below the first-order one.
    raised = np.fmax(plain.surrogate_index, offered.surrogate_index)
    return replace(
        plain,
        ends=np.where(better, offered.ends, plain.ends),
        margins={
            cause: np.where(better, size, plain.margins[cause])
            for cause, size in offered.margins.items()
        },
        surrogate_index=np.where(~is_held & _has_gap(plain), raised, index),
    )


def _offered(
    plain: Bounds, terms: FirstOrderTerms, singles: SingleInputs, alpha: float, is_held: Mask
) -> Bounds:
    """Bound the first-order indices, with the `plain` margins that are not for sampling.

    The sets that are about no single input get NaN.
    """
    single = singles.held | singles.redrawn
    inputs = [terms.columns.index(column) for column in single.values()]

    def by_set(values: Array) -> Array:
        spread_out = np.full((*values.shape[:-1], len(is_held)), np.nan)
        spread_out[..., list(single)] = values[..., inputs]
        return spread_out

    estimate = by_set(terms.resolved + terms.fine)
    allowance = _FINE_PART * terms.fine + terms.unresolved
    ends = by_set(np.stack([terms.resolved, terms.resolved + allowance]))
    sampling = by_set(np.abs(terms.interval(alpha) - terms.resolved))
    margin = np.where(is_held, sampling[::-1], sampling)
    return replace(
        plain,
        ends=np.where(is_held, 1 - ends[::-1], ends),
        margins=plain.margins | {Margin.SAMPLING: margin, Margin.POINTS: 0.0},
        surrogate_index=np.where(is_held, 1 - estimate, estimate),
    )
