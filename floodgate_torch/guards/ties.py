"""How often one input's values are equal, and how often they would be by chance."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.inputs.factors import JointSample
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import Marginal

#: Fewer evenly spaced values than this are levels that someone chose, and no sign of rounding.
FEWEST_STEPS = 5
_DIGIT_SAMPLE = 64
#: From values to the step that each was rounded to.
Steps = Callable[[Array], Array]


@dataclass(frozen=True)
class Ties:
    """One input in some runs.

    Attributes:
        values, counts: Its distinct values in rising order, and how many runs have each.
        codes: Each run's position among them.
        table: The declared rows that it is drawn from, in which it ties with all its partners.
    """

    name: str
    law: Marginal
    values: Array
    counts: Indices
    codes: Indices
    table: JointSample | None = None

    @classmethod
    def of(cls, name: str, law: Marginal, column: Array, table: JointSample | None) -> "Ties":
        values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        return cls(name, law, values, counts, codes, table)

    @property
    def continuous(self) -> bool:
        return self.law.law is not None and not self.law.discrete

    @property
    def rate(self) -> float:
        """The share of the pairs of runs that agree."""
        rows = len(self.codes)
        return float((self.counts * (self.counts - 1.0)).sum() / max(1, rows * (rows - 1)))

    @cached_property
    def steps(self) -> Steps:
        """The precision that the values show: their digits, or an even spacing if it is coarser."""
        rules = [_digit_steps(self.values), *_lattice_steps(self.values, self.law)]
        return lambda x: np.max([rule(x) for rule in rules], axis=0)

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The law's distribution function at the two ends of what rounds to each value."""
        half = self.steps(x) / 2
        return self.law.cdf(x - half), self.law.cdf(x + half)

    @cached_property
    def piled(self) -> Mask:
        """Which values are an end at which draws pile up, as when they are clipped."""
        piled = np.zeros(len(self.values), dtype=bool)
        if self.continuous and len(self.values) >= 10:
            for end, beside in ((0, self.counts[1:-1][:20]), (-1, self.counts[1:-1][-20:])):
                declared = self.law.kind == "clipped" and self.values[end] in self.law.support
                piled[end] = declared or self.counts[end] > 3 * beside.max()
        return piled

    @cached_property
    def chance(self) -> float:
        """That two independent runs agree in a value outside the piles. An upper estimate."""
        if not self.continuous:
            declared = (self.law.law.pmf(self.law.atoms) ** 2).sum() if self.law.discrete else 0
            return max(float(declared), self.rate)
        values, shares = self.values[~self.piled], self.counts[~self.piled] / len(self.codes)
        if not len(values):
            return 1.0
        every = max(1, len(values) // 1024)
        below, above = self.cell(values[::every])
        by_law = np.average(above - below, weights=shares[::every]) * shares.sum()
        # Under any smooth law, equal values are as common as values one step apart.
        adjacent = np.diff(values) < 1.5 * self.steps(values[1:])
        by_table = 1 / len(self.table.rows) if self.table else 0
        return float(max(by_law, by_table, (shares[1:] * shares[:-1])[adjacent].sum()))

    @property
    def any_chance(self) -> float:
        """That two independent runs agree at all."""
        return self.chance + float(((self.counts[self.piled] / len(self.codes)) ** 2).sum())


def survey(inputs: Inputs, x: Array) -> list[Ties]:
    """Every input's ties among the runs whose inputs are all known."""
    drafted = inputs.draft.inputs if inputs.draft else ()
    tables = {name: each for each in inputs.joint for name in each.names if name not in drafted}
    columns = x[np.isfinite(x).all(axis=1)].T
    return list(
        map(Ties.of, inputs.names, inputs.marginals, columns, map(tables.get, inputs.names))
    )


def chance_of_all(ties: Iterable[Ties], chance: Callable[[Ties], float] | None = None) -> float:
    """That two independent runs agree in all these inputs."""
    least: dict[object, float] = {}
    for each in ties:
        own, part = chance(each) if chance else each.any_chance, each.table or each.name
        least[part] = min(own, least.get(part, 1))
    return math.prod(least.values())


def _digit_steps(values: Array) -> Steps:
    """From the most significant digits, decimals and bits that any value has."""
    sample = values[:: max(1, len(values) // _DIGIT_SAMPLE)]
    sample = sample[sample != 0]
    if not len(sample):
        return lambda x: 4 * np.spacing(np.abs(x))
    mantissas = np.frexp(sample)[0]
    bits = next((count for count in (8, 11, 24) if not (mantissas * 2**count % 1).any()), 50)
    # Whole numbers and halves have few bits too, but are not half-precision numbers.
    single, bits = bits <= 24, bits if len(sample) > 10 else max(bits, 24)
    sample = sample.clip(-3e38, 3e38) if single else sample
    texts = [
        (np.format_float_scientific(np.float32(v)) if single else f"{v:.14e}").split("e")
        for v in np.abs(sample)
    ]
    digits = np.array([len(mantissa.rstrip("0")) - 1 for mantissa, _ in texts])
    exponents = np.array([int(exponent) for _, exponent in texts])
    last_place = (exponents + 1 - digits).min()
    # With a fixed number of decimals, a stray value such as 1.0 merely looks short.
    most_digits = digits.max() if (exponents + 1 - digits.max() > last_place).sum() > 3 else 15

    def steps(x: Array) -> Array:
        first_place = np.floor(np.log10(np.maximum(np.abs(x), 1e-300)))
        decimal = 10.0 ** np.maximum(first_place + 1 - most_digits, last_place)
        return np.asarray(np.maximum(decimal, np.ldexp(1.0, np.frexp(x)[1] - bits) * (x != 0)))

    return steps


def _lattice_steps(values: Array, law: Marginal) -> list[Steps]:
    """Values may be evenly spaced as they are, in their logarithm, or in their probability."""
    if len(values) < FEWEST_STEPS or law.law is None:
        return []
    if step := _spacing(values):
        return [lambda x: np.full(np.shape(x), step)]
    if values[0] > 0 and (ratio := _spacing(np.log(values))):
        return [lambda x: ratio * np.abs(x)]
    if share := _spacing(law.cdf(values)):

        def widths(x: Array) -> Array:
            ends = np.clip(law.cdf(x) + np.array([[-0.5], [0.5]]) * share, 1e-12, 1 - 1e-12)
            return np.asarray(np.diff(law.quantile(ends), axis=0)[0])

        return [widths]
    return []


def _spacing(values: Array) -> float:
    """The step of which the smallest gaps are all multiples; 0 if there is none."""
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-12 * np.abs(values).max()]
    if not len(gaps):
        return 0.0
    step = float(np.median(gaps[gaps < 1.3 * gaps.min()]))
    multiples = gaps[gaps < 8.5 * step] / step
    even = np.abs(multiples - multiples.round()) < 0.1
    return step if len(multiples) >= FEWEST_STEPS - 1 and even.mean() > 0.95 else 0.0
