"""Runs in different blocks that share their inputs, and so are not independent."""

import numpy as np
from scipy import stats

from floodgate_torch.errors import FloodgateError
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.seeds import Array, Hashes, Indices, fingerprints

_KEPT = 2**17
STOCHASTIC = (
    "The same inputs gave different outputs, so the simulator is stochastic (or an input is "
    "missing). Each interval then spans two values: the share of the variance that the input "
    "causes through the mean response, and that share plus the noise's. No surrogate can "
    "narrow it further."
)


def _continuous(inputs: Inputs) -> list[int]:
    return [j for j, law in enumerate(inputs.marginals) if not law.discrete]


class _Ties:
    """The rows with the smallest hashes. Equal rows hash alike, so they are kept together."""

    def __init__(self) -> None:
        self.ceiling = np.uint64(2**64 - 1)
        self.hashes = np.empty(0, dtype=np.uint64)
        self.rows = np.empty(0, dtype=np.int64)
        self.payload = np.empty(0, dtype=np.uint64)

    def add(self, hashes: Hashes, rows: Indices, payload: Hashes) -> None:
        kept = hashes <= self.ceiling
        self.hashes = np.concatenate([self.hashes, hashes[kept]])
        self.rows = np.concatenate([self.rows, rows[kept]])
        self.payload = np.concatenate([self.payload, payload[kept]])
        while len(self.hashes) > _KEPT:
            self.ceiling >>= np.uint64(1)
            kept = self.hashes <= self.ceiling
            self.hashes, self.rows = self.hashes[kept], self.rows[kept]
            self.payload = self.payload[kept]

    def pairs(self) -> tuple[Indices, Indices]:
        """Each kept row that repeats an earlier one, and the nearest such, as positions."""
        order = np.lexsort((self.rows, self.hashes))
        tied = np.flatnonzero(self.hashes[order][1:] == self.hashes[order][:-1])
        return order[tied + 1], order[tied]


class Repeats:
    """Looks, in constant memory, for rows in different blocks that share their inputs.

    Args:
        inputs: The law.
        block_size: Rows within one block may share what they like.
        head: The first rows, which show how often rounding alone makes values equal.
    """

    def __init__(self, inputs: Inputs, block_size: int, head: Array) -> None:
        self.block_size, self.rows = block_size, 0
        columns = _continuous(inputs)
        # A pick-freeze row equals its partner outside one input, so in one of these subsets.
        parts = min(3, len(columns))
        subsets = [[j for i, j in enumerate(columns) if i % parts != p] for p in range(parts)]
        self.subsets = [list(range(len(inputs))), *filter(None, subsets)]
        self.ties = [_Ties() for _ in self.subsets]
        self.chance = np.array([_tie_chance(inputs, j, head[:, j]) for j in range(len(inputs))])

    def add(self, x: Array, y: Array, rows: Indices) -> None:
        outputs = fingerprints(y)
        for subset, ties in zip(self.subsets, self.ties, strict=True):
            ties.add(fingerprints(x[:, subset]), rows, outputs)
        self.rows += len(x)

    def require_independent_blocks(self, place: object) -> None:
        for subset, ties in zip(self.subsets, self.ties, strict=True):
            later, earlier = (ties.rows[each] for each in ties.pairs())
            apart = later // self.block_size != earlier // self.block_size
            # The factor allows for correlated inputs, which tie more often than the product says.
            by_chance = 10 * len(ties.rows) * self.rows / 2 * self.chance[subset].prod()
            if stats.poisson.sf(apart.sum() - 1, by_chance) > 1e-4:
                continue
            first = int(np.argmin(np.where(apart, later, later.max() + 1)))
            example = f"for example runs {earlier[first] + 1:,} and {later[first] + 1:,}"
            if ties is self.ties[0]:
                raise FloodgateError(
                    f"{place}: some runs repeat the inputs of others ({example}), so they are not "
                    "independent. Import them again with --drop-repeats, which keeps the first."
                )
            raise FloodgateError(
                f"{place}: some runs share most inputs with others ({example}), as in a Saltelli "
                "or one-at-a-time design, but do not stand together in equal blocks. Put the rows "
                "of each block next to each other, or keep only one row of each."
            )

    def stochastic(self) -> bool:
        """Whether the same inputs were seen with different outputs."""
        later, earlier = self.ties[0].pairs()
        return bool((self.ties[0].payload[later] != self.ties[0].payload[earlier]).any())


def _tie_chance(inputs: Inputs, column: int, values: Array) -> float:
    """An upper estimate of the chance that two independent runs agree in one input."""
    law = inputs.marginals[column]
    if law.discrete:
        return float((law.law.pmf(law.atoms) ** 2).sum())
    finite = values[np.isfinite(values)]
    distinct, counts = np.unique(finite, return_counts=True)
    if len(distinct) < 2 or law.law is None:
        return float((counts**2).sum() / max(1, len(finite)) ** 2) or 1.0
    # The probability of one step of the last digit, at the precision that the values show.
    sample = distinct[:: max(1, len(distinct) // 64)]
    sample = sample[sample != 0]
    texts = [f"{value:.14e}".split("e") for value in sample]
    digits = np.array([len(mantissa.strip("-").rstrip("0")) - 1 for mantissa, _ in texts])
    exponents = np.array([int(exponent) for _, exponent in texts])
    step = 10.0 ** np.maximum(exponents + 1 - digits.max(), (exponents + 1 - digits).min())
    if (sample.astype(np.float32) == sample).all():
        step = np.maximum(step, np.spacing(np.abs(sample).astype(np.float32)))
    step = np.maximum(step, np.spacing(np.abs(sample)))
    return float(np.mean(law.cdf(sample + step / 2) - law.cdf(sample - step / 2)))
