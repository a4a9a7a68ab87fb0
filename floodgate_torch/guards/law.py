"""Streaming tests of whether runs follow their declared law.

Every input is first mapped through its own distribution function, which makes it uniform if the
law is right. Each family of tests shares `LEVEL` among its members (Bonferroni).
"""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices, Mask, derive, uniform_at
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.diagnostics.wording import Code
from floodgate_torch.guards.ties import Ties
from floodgate_torch.inputs.joint import Inputs

LEVEL = 0.003
_BINS = 1000
#: Rounding to steps of less probability than this is not undone.
_FINE = 1e-4
_EDGES = np.array([1, 5, 20, 50, *range(100, 901, 100), 950, 980, 995, 999])
#: Above this many inputs, only monotone dependence is looked for.
_MOST_FOR_SHAPES = 200
_MOST_FAILURES = 2000


def telling_draws(inputs: Inputs, draws: float) -> float:
    """What so many draws are worth in a test of the law, which may itself rest on fewer."""
    behind = [len(sample.rows) for sample in inputs.joint]
    behind += [inputs.draft.runs] if inputs.draft else []
    return draws if draws <= min(behind, default=draws) else 1 / (1 / draws + 1 / min(behind))


class LawChecks:
    """Counts and cross-products of the transformed inputs.

    Args:
        inputs: The declared law.
        head: The first rows, whose ranks stand in for the law of a column that has none.
        ties: Each input's ties in those rows, which show how it was rounded.
        rows_per_draw: Rows that count as one independent draw in these tests.
    """

    def __init__(
        self, inputs: Inputs, head: Array, ties: Sequence[Ties], rows_per_draw: int
    ) -> None:
        self.inputs, self.rows_per_draw = inputs, rows_per_draw
        self.ranks = {
            j: np.sort(head[:, j]) for j, law in enumerate(inputs.marginals) if law.law is None
        }
        self.rounded = {
            j: each for j, each in enumerate(ties) if each.continuous and each.any_chance > _FINE
        }
        self.counts = np.zeros((len(inputs), _BINS), dtype=np.int64)
        width = len(inputs) * (2 if len(inputs) <= _MOST_FOR_SHAPES else 1)
        self.products = np.zeros((width, width))
        self.sums, self.failed_sums = np.zeros(width), np.zeros(width)
        self.rows = self.failed = 0
        #: The transformed inputs of the first failed runs, less 1/2, (inputs, runs).
        self.failures = np.empty((len(inputs), 0))

    def add(self, x: Array, rows: Indices, failed: Mask) -> None:
        """Take finite inputs, their positions in the file, and which of the runs failed."""
        u = np.empty(x.shape[::-1])
        for column, law in enumerate(self.inputs.marginals):
            values = x[:, column]
            if law.law is None:
                u[column] = np.searchsorted(self.ranks[column], values) / len(self.ranks[column])
            elif law.discrete:
                distinct, inverse = np.unique(values, return_inverse=True)
                jitter = uniform_at(rows, derive(0, "jitter", column))
                u[column] = law.cdf(distinct)[inverse] - jitter * law.law.pmf(distinct)[inverse]
            elif column in self.rounded:
                below, above = self.rounded[column].cell(values)
                u[column] = below + (above - below) * uniform_at(rows, derive(0, "jitter", column))
            else:
                u[column] = law.cdf(values)
            bins = np.clip((u[column] * _BINS).astype(np.int64), 0, _BINS - 1)
            self.counts[column] += np.bincount(bins, minlength=_BINS)
        u -= 0.5
        # The distance from the middle reveals dependence with no trend, such as a disc.
        scores = np.vstack([u, np.abs(u) - 0.25]) if len(self.sums) > len(u) else u
        self.products += scores @ scores.T
        self.sums += scores.sum(axis=1)
        self.failed_sums += scores[:, failed].sum(axis=1)
        room = _MOST_FAILURES - self.failures.shape[1]
        self.failures = np.hstack([self.failures, u[:, failed][:, :room]])
        self.rows += len(x)
        self.failed += int(failed.sum())

    @property
    def _draws(self) -> int:
        return max(1, int(telling_draws(self.inputs, self.rows / self.rows_per_draw)))

    def _covariance(self) -> Array:
        means = self.sums / self.rows
        return self.products / self.rows - np.outer(means, means)

    def marginal_warnings(self, explained: Sequence[int]) -> list[Diagnostic]:
        """Exact binomial tests of the share of runs below a few quantiles.

        The inputs that another warning has `explained` are not named again.
        """
        expected = _EDGES / _BINS
        shares = self.counts.cumsum(axis=1)[:, _EDGES - 1] / self.rows
        # Rounding may have been down or up rather than to the nearest step.
        slack = np.array(
            [self.rounded[j].chance if j in self.rounded else 0 for j in range(len(shares))]
        )
        nearest = np.clip(expected, shares - 0.6 * slack[:, None], shares + 0.6 * slack[:, None])
        below, draws = nearest * self._draws, self._draws
        tails = np.minimum(
            stats.binom.cdf(np.ceil(below - 1e-6), draws, expected),
            stats.binom.sf(np.floor(below + 1e-6) - 1, draws, expected),
        )
        # The runs' own quantiles fit them, but have no tails to test.
        own = [j for j, law in enumerate(self.inputs.marginals) if law.kind == "empirical"]
        drafted = self.inputs.draft.inputs if self.inputs.draft else ()
        tails[[*self.ranks, *explained, *(j for j in own if self.inputs.names[j] in drafted)]] = 1
        wrong = np.flatnonzero(tails.min(axis=1) < LEVEL / (2 * tails.size))
        if not len(wrong):
            return self._unreached_ends(slack, [*explained, *self.ranks])
        column = wrong[tails[wrong].min(axis=1).argmin()]
        edge = np.abs(shares[column] - expected).argmax()
        return [
            *self._unreached_ends(slack, [*explained, *self.ranks]),
            Code.WRONG_DISTRIBUTION(
                inputs=self._names(wrong),
                worst=self.inputs.names[column],
                found=shares[column, edge],
                expected=expected[edge],
                distribution=self.inputs.marginals[column],
            ),
        ]

    def _unreached_ends(self, slack: Array, skipped: Sequence[int]) -> list[Diagnostic]:
        """The declared end, if any, that the runs are least likely to have stayed so far from."""
        found, drafted = [], self.inputs.draft.inputs if self.inputs.draft else ()
        for j, (name, law) in enumerate(zip(self.inputs.names, self.inputs.marginals, strict=True)):
            if j in skipped or name in drafted or law.law is None or not law.continuous:
                continue
            filled = np.flatnonzero(self.counts[j])
            shares = filled[0] / _BINS - slack[j], 1 - (filled[-1] + 1) / _BINS - slack[j]
            for end, declared, share in zip(("lower", "upper"), law.support, shares, strict=True):
                if law.bounded and (1 - max(share, 0)) ** self._draws < LEVEL / (3 * len(slack)):
                    facts = {"input": name, "declared": declared, "distribution": law}
                    found.append(Code.RANGE_NOT_REACHED(end=end, share=share, **facts))
        return sorted(found, key=lambda each: -each.facts["share"])[:3]

    def dependence_warnings(self) -> list[Diagnostic]:
        """Rank correlations against those that the factors declare."""
        count = len(self.inputs)
        if self._draws < 10:
            return []
        covariance = self._covariance()
        sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-12))
        found = np.clip(covariance / np.outer(sd, sd), -1 + 1e-12, 1 - 1e-12)
        declared = np.zeros_like(found)
        owner = np.arange(len(found)) % count
        observed = np.isin(owner, list(self.ranks))
        tested = (owner[:, None] < owner) & ~(observed[:, None] & observed)
        for factor in self.inputs.factors:
            if (expected := factor.rank_correlation) is None:
                member = np.isin(owner, factor.columns)
                tested &= ~(member[:, None] & member)
            else:
                declared[np.ix_(factor.columns, factor.columns)] = expected
        correlated = declared[np.ix_(owner, owner)] != 0
        correlated[:count, :count] = False
        tested &= ~correlated
        # The variance of Fisher's z for a rank correlation (Bonett and Wright 2000).
        z = np.abs(np.arctanh(found) - np.arctanh(declared))
        z *= tested * np.sqrt((self._draws - 3) / (1 + declared**2 / 2))
        wrong = z > stats.t.isf(LEVEL / (2 * max(1, tested.sum())), self._draws - 2)
        if not wrong.any():
            return []
        i, j = np.unravel_index(z.argmax(), z.shape)
        trend = {"found": found[i, j], "declared": declared[i, j]}
        how = trend if max(i, j) < count else {"no_trend": True}
        involved = self._names(np.unique(owner[wrong.any(axis=0) | wrong.any(axis=1)]))
        first, second = self._names(owner[[i, j]])
        return [Code.WRONG_DEPENDENCE(inputs=involved, first=first, second=second, **how)]

    def failure_causes(self) -> list[str]:
        """The inputs whose values differ between failed runs and the rest."""
        if not 0 < self.failed < self.rows:
            return []
        gap = self.failed_sums / self.failed - self.sums / self.rows
        variance = self._covariance().diagonal() * (1 / self.failed - 1 / self.rows)
        z = np.abs(gap) / np.sqrt(np.maximum(variance, 1e-300) * self.rows_per_draw)
        wrong = np.flatnonzero(z > stats.norm.isf(LEVEL / (2 * len(z))))
        return self._names(np.union1d(wrong % len(self.inputs), self._clusters()))

    def _clusters(self) -> Indices:
        """The inputs in whose range failures fill a band, and pairs that decide them together."""
        u, count = self.failures, len(self.inputs)
        failed = u.shape[1]
        draws = failed / (1 - self.failed / self.rows) / self.rows_per_draw
        if failed < 5:
            return np.empty(0, dtype=np.int64)
        # Kuiper's test against all the runs, which finds a band wherever it lies.
        bins = np.clip(((u + 0.5) * _BINS).astype(np.int64), 0, _BINS - 1)
        below = (
            np.array([np.bincount(own, minlength=_BINS) for own in bins]).cumsum(axis=1) / failed
        )
        score = np.ptp(below - self.counts.cumsum(axis=1) / self.rows, axis=1) * draws**0.5
        banded = (score > 1) & (2 * (4 * score**2 - 1) * np.exp(-2 * score**2) < LEVEL / 2 / count)
        centred = u - u.mean(axis=1, keepdims=True)
        usual = self.products[:count, :count] / self.rows
        excess = np.abs(np.triu(centred @ centred.T / failed - usual, 1))
        error = np.sqrt(centred**2 @ centred.T**2 / failed / draws)
        paired = excess > stats.norm.isf(LEVEL / 2 / count**2) * np.maximum(error, draws**-0.5 / 12)
        return np.flatnonzero(banded | paired.any(axis=0) | paired.any(axis=1))

    def _names(self, columns: Indices) -> list[str]:
        return [self.inputs.names[column] for column in columns]
