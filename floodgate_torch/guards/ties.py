"""Measure how often an input's values are equal, and how often rounding alone would make them so.

Equal values are the trace of a design. They are evidence of one only beyond what chance gives at
the precision to which the values were saved.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from floodgate_torch.basics.seeds import Array, Hashes, Indices, Mask, mix_bits
from floodgate_torch.inputs.factors import JointSample
from floodgate_torch.inputs.independence import level_codes
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal

#: Fewer evenly spaced values than this are levels that someone chose, and no sign of rounding.
FEWEST_STEPS = 5
#: The digits of about this many values show the precision of all.
_DIGIT_SAMPLE = 64
#: A part of the runs was rounded to the steps of the tied values if so many values lie on them.
_FEWEST_ROUNDED = 10
#: The bits in the mantissas of bfloat16, float16 and float32.
_SHORT_MANTISSAS = (8, 11, 24)
#: A function from values to the step that each was rounded to.
Steps = Callable[[Array], Array]


@dataclass(frozen=True)
class Ties:
    """The values of one input in some runs.

    Attributes:
        name: The input's name.
        marginal: Its declared distribution.
        values: Its distinct values, in rising order.
        codes: Each run's position among them.
        counts: How many runs have each of them.
        table: The declared rows that it is drawn from, in which it ties with all its partners.
    """

    name: str
    marginal: Marginal
    values: Array
    codes: Indices
    counts: Indices
    table: JointSample | None

    @property
    def runs(self) -> int:
        return len(self.codes)

    @property
    def continuous(self) -> bool:
        """Whether its distribution is continuous, apart from any clipping at the ends."""
        return not (self.marginal.is_observed or self.marginal.discrete)

    @property
    def rate(self) -> float:
        """The share of the pairs of runs that agree."""
        return equal_pairs(self.counts) / max(1, math.comb(self.runs, 2))

    @cached_property
    def steps(self) -> Steps:
        """The precision that the values show: their digits, or an even spacing if it is coarser."""
        by_digits = _digit_steps(self.values)
        by_spacing = _lattice_steps(self.values, self.marginal)
        if by_spacing is None:
            return by_digits
        return lambda x: np.maximum(by_digits(x), by_spacing(x))

    def cell(self, x: Array, steps: Steps | None = None) -> tuple[Array, Array]:
        """Give the distribution function at both ends of the range that rounds to each value.

        The range is one step wide. By default, the steps are those that all the values show.
        """
        half = (steps or self.steps)(x) / 2
        return self.marginal.cdf(x - half), self.marginal.cdf(x + half)

    @cached_property
    def piled(self) -> Mask:
        """Which of the values are an end at which draws pile up, as when they are clipped."""
        piled = np.zeros(len(self.values), dtype=bool)
        if self.continuous and len(self.values) >= 10:
            inner = self.counts[1:-1]
            clipped_ends = self.marginal.support if self.marginal.kind == "clipped" else ()
            for end, beside in ((0, inner[:20]), (-1, inner[-20:])):
                piled[end] = self.values[end] in clipped_ends or self.counts[end] > 3 * beside.max()
        return piled

    @cached_property
    def chance(self) -> float:
        """An upper estimate of the chance that two independent runs agree outside the piles."""
        marginal = self.marginal
        if marginal.is_observed:
            return self.rate
        if marginal.discrete:
            return max(float((marginal.pmf(marginal.atoms) ** 2).sum()), self.rate)
        values = self.values[~self.piled]
        shares = self.counts[~self.piled] / self.runs
        if not len(values):
            return 1.0
        chances = [self._chance_of_rounding(values, shares, self.steps)]
        if self._partly_rounded:
            rounded, steps = self._partly_rounded
            chances.append(self._chance_of_rounding(values[rounded], shares[rounded], steps))
        return max(*chances, 1 / len(self.table.rows) if self.table else 0.0)

    @cached_property
    def _partly_rounded(self) -> tuple[Mask, Steps] | None:
        """If only some values outside the piles are rounded, mark those and give their steps."""
        values = self.values[~self.piled]
        return _rounded_part(values, tied=values[self.counts[~self.piled] > 1])

    @property
    def typical_step(self) -> float:
        """The median step of the values that are rounded."""
        steps = self._partly_rounded[1] if self._partly_rounded else self.steps
        return float(np.median(steps(self.values)))

    def _chance_of_rounding(self, values: Array, shares: Array, steps: Steps) -> float:
        """Give the chance that two runs agree in one of these values, which have such steps."""
        stride = max(1, len(values) // 1024)
        below, above = self.cell(values[::stride], steps)
        by_distribution = np.average(above - below, weights=shares[::stride]) * shares.sum()
        # Under any smooth distribution, equal values are as common as values one step apart.
        adjacent = np.diff(values) < 1.5 * steps(values[1:])
        by_neighbours = (shares[1:] * shares[:-1])[adjacent].sum()
        return float(max(by_distribution, by_neighbours))

    @property
    def any_chance(self) -> float:
        """The chance that two independent runs agree, in a pile or outside."""
        return self.chance + float(((self.counts[self.piled] / self.runs) ** 2).sum())


def input_ties(inputs: Inputs, x: Array) -> list[Ties]:
    """Count every input's values in the runs whose inputs are all known."""
    drafted = drafted_names(inputs)
    tables = {name: table for table in inputs.joint for name in table.names if name not in drafted}
    columns = x[is_complete(x)].T
    return [
        Ties(
            name,
            marginal,
            *np.unique(column, return_inverse=True, return_counts=True),
            table=tables.get(name),
        )
        for name, marginal, column in zip(inputs.names, inputs.marginals, columns, strict=True)
    ]


def chance_of_agreeing(
    ties: Iterable[Ties], chance: Callable[[Ties], float] = attrgetter("any_chance")
) -> float:
    """Give the chance that two independent runs agree in all these inputs.

    The inputs of one declared table agree together, so only the least of their chances counts.
    """
    least: dict[object, float] = {}
    for column in ties:
        source = column.table or column.name
        least[source] = min(chance(column), least.get(source, 1))
    return math.prod(least.values())


def joint_codes(ties: list[Ties]) -> Indices:
    """Number the runs from 0, so that those which agree in all these inputs have one number."""
    hashes: Hashes = np.zeros(ties[0].runs, dtype=np.uint64)
    for column in ties:
        hashes = mix_bits(hashes + column.codes.astype(np.uint64) + np.uint64(1))
    return level_codes(hashes)


def equal_pairs(counts: Indices) -> float:
    """Count the pairs that lie within groups of these sizes."""
    return float((counts * (counts - 1.0)).sum() / 2)


def is_complete(values: Array) -> Mask:
    """Tell which rows hold neither NaN nor infinity."""
    return np.asarray(np.isfinite(values).all(axis=1))


def drafted_names(inputs: Inputs) -> list[str]:
    """List the inputs whose distributions were fitted to the runs, and not declared."""
    return list(inputs.draft.inputs) if inputs.draft else []


def _rounded_part(values: Array, tied: Array) -> tuple[Mask, Steps] | None:
    """Find rounded values among more exact ones, and their steps, which only the ties show."""
    # Zero lies on steps of every size, and so shows none.
    if not tied.any():
        return None
    of_ties = _digit_steps(tied)
    # One or two tied values may happen to end in zeros.
    for divisor in (1, 10, 100):

        def steps(x: Array, divisor: int = divisor) -> Array:
            return of_ties(x) / divisor

        multiples = values / steps(values)
        # A value that is merely far smaller than the step was not rounded to it.
        rounded = (np.abs(multiples - multiples.round()) < 1e-3) & (multiples.round() != 0)
        rounded |= values == 0
        if rounded.sum() >= _FEWEST_ROUNDED:
            return None if rounded.all() else (rounded, steps)
    return None


def _digit_steps(values: Array) -> Steps:
    """Infer the steps from the most significant digits, decimals and bits that any value has."""
    sample = values[:: max(1, len(values) // _DIGIT_SAMPLE)]
    sample = np.abs(sample[sample != 0])
    if not len(sample):
        return lambda x: 4 * np.spacing(np.abs(x))
    mantissas = np.frexp(sample)[0]
    bits = next((count for count in _SHORT_MANTISSAS if not (mantissas * 2**count % 1).any()), 50)
    if bits <= 24:
        texts = [np.format_float_scientific(np.float32(value)) for value in sample.clip(max=3e38)]
    else:
        texts = [f"{value:.14e}" for value in sample]
    if len(sample) <= 10:
        # Whole numbers and halves have few bits too, but are not half-precision numbers.
        bits = max(bits, 24)

    parts = [text.split("e") for text in texts]
    digits = np.array([len(mantissa.rstrip("0")) - 1 for mantissa, _ in parts])
    whole_places = np.array([int(exponent) + 1 for _, exponent in parts])
    last_place = (whole_places - digits).min()
    # With a fixed number of decimals, a stray value such as 1.0 merely looks short.
    has_fixed_digits = (whole_places - digits.max() > last_place).sum() > 3
    most_digits = digits.max() if has_fixed_digits else 15

    def steps(x: Array) -> Array:
        first_place = np.floor(np.log10(np.maximum(np.abs(x), 1e-300)))
        decimal = 10.0 ** np.maximum(first_place + 1 - most_digits, last_place)
        binary = np.ldexp(1.0, np.frexp(x)[1] - bits) * (x != 0)
        return np.asarray(np.maximum(decimal, binary))

    return steps


def _lattice_steps(values: Array, marginal: Marginal) -> Steps | None:
    """Infer the steps of values that are evenly spaced: plainly, in logarithm or in probability."""
    if len(values) < FEWEST_STEPS or marginal.is_observed:
        return None
    if step := _spacing(values):
        return lambda x: np.full(np.shape(x), step)
    if values[0] > 0 and (ratio := _spacing(np.log(values))):
        return lambda x: ratio * np.abs(x)
    share = _spacing(marginal.cdf(values))

    def widths(x: Array) -> Array:
        ends = np.clip(marginal.cdf(x) + np.array([[-0.5], [0.5]]) * share, 1e-12, 1 - 1e-12)
        low, high = marginal.quantile(ends)
        return np.asarray(high - low)

    return widths if share else None


def _spacing(values: Array) -> float:
    """Find the step of which the smallest gaps are all multiples; 0 if there is none."""
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-12 * np.abs(values).max()]
    if not len(gaps):
        return 0.0
    step = float(np.median(gaps[gaps < 1.3 * gaps.min()]))
    multiples = gaps[gaps < 8.5 * step] / step
    even = np.abs(multiples - multiples.round()) < 0.1
    return step if len(multiples) >= FEWEST_STEPS - 1 and even.mean() > 0.95 else 0.0
