"""Streaming tests of whether runs follow their declared law.

Every input is first mapped through its own distribution function, which makes it uniform if the
law is right. Each family of tests shares `LEVEL` among its members (Bonferroni).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from floodgate_torch.basics.seeds import Array, Indices, derive_seed, uniform_by_position
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards.ties import Ties
from floodgate_torch.inputs.drafting.dependence import block_inflation
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.design import RunDesign

LEVEL = 0.003
#: The level for drafted inputs. The draft has tested them, and the intervals count its error.
_DRAFT_LEVEL = 1e-6
#: A departure that moves no more of the probability, or of a correlation, does not stop a study.
SLIGHT_SHARE, _SLIGHT_CORRELATION = 0.02, 0.05
#: The way on from every stop for runs that do not follow their distributions.
REDRAFT = {"To ask about the runs' own distributions, as a draft": {"redraft": True}}
_BINS = 1000
#: Rounding to steps of less probability than this is not undone.
_FINE = 1e-4
_EDGES = np.array([1, 5, 20, 50, *range(100, 901, 100), 950, 980, 995, 999])
#: Above this many inputs, only monotone dependence is looked for.
_MOST_FOR_SHAPES = 200


def telling_draws(inputs: Inputs, draws: float) -> float:
    """What so many draws are worth in a test of the law, which may itself rest on fewer."""
    behind = [len(sample.rows) for sample in inputs.joint]
    behind += [inputs.draft.runs] if inputs.draft else []
    return draws if draws <= min(behind, default=draws) else 1 / (1 / draws + 1 / min(behind))


class _Departure(NamedTuple):
    """The inputs that fail one test, and its stop unless they depart only slightly."""

    columns: Indices
    stop: Diagnostic | None = None


class LawChecks:
    """Counts and cross-products of the transformed inputs.

    Args:
        inputs: The declared law.
        head: The first rows, whose ranks stand in for the law of a column that has none.
        ties: Each input's ties in those rows, which show how it was rounded.
        design: It says how many rows count as one independent draw in these tests.
    """

    def __init__(
        self, inputs: Inputs, head: Array, ties: Sequence[Ties], design: RunDesign
    ) -> None:
        self.inputs = inputs
        self.rows_per_draw = design.rows_per_draw
        # Blocks that share values are allowed for already.
        block_size = int(design.blocks.size) if design.rows_per_draw == 1 else 1
        self.inflation = block_inflation(stats.rankdata(np.nan_to_num(head), axis=0), block_size)
        self.drafted = np.isin(inputs.names, inputs.draft.inputs if inputs.draft else [])
        self.ranks = {
            j: np.sort(head[:, j]) for j, law in enumerate(inputs.marginals) if law.law is None
        }
        self.rounded = {
            j: each for j, each in enumerate(ties) if each.continuous and each.any_chance > _FINE
        }
        self.counts = np.zeros((len(inputs), _BINS), dtype=np.int64)
        width = len(inputs) * (2 if len(inputs) <= _MOST_FOR_SHAPES else 1)
        self.products = np.zeros((width, width))
        self.sums = np.zeros(width)
        self.rows = 0

    def add(self, x: Array, rows: Indices) -> Array:
        """Take finite inputs and their positions in the file. Return their scores, (scores, runs).

        The scores are the transformed inputs less 1/2, and then their distances from the middle.
        """
        u = np.empty(x.shape[::-1])
        for column, law in enumerate(self.inputs.marginals):
            values = x[:, column]
            if law.law is None:
                u[column] = np.searchsorted(self.ranks[column], values) / len(self.ranks[column])
            elif law.discrete:
                distinct, inverse = np.unique(values, return_inverse=True)
                jitter = uniform_by_position(rows, derive_seed(0, "jitter", column))
                u[column] = law.cdf(distinct)[inverse] - jitter * law.law.pmf(distinct)[inverse]
            elif column in self.rounded:
                below, above = self.rounded[column].cell(values)
                u[column] = below + (above - below) * uniform_by_position(
                    rows, derive_seed(0, "jitter", column)
                )
            else:
                u[column] = law.cdf(values)
            bins = np.clip((u[column] * _BINS).astype(np.int64), 0, _BINS - 1)
            self.counts[column] += np.bincount(bins, minlength=_BINS)
        u -= 0.5
        # The distance from the middle reveals dependence with no trend, such as a disc.
        scores = np.vstack([u, np.abs(u) - 0.25]) if len(self.sums) > len(u) else u
        self.products += scores @ scores.T
        self.sums += scores.sum(axis=1)
        self.rows += len(x)
        return scores

    @property
    def _draws(self) -> int:
        return max(1, int(telling_draws(self.inputs, self.rows / self.rows_per_draw)))

    def covariance(self) -> Array:
        means = self.sums / self.rows
        return self.products / self.rows - np.outer(means, means)

    def departures(self, explained: Sequence[int]) -> list[Diagnostic]:
        """A stop for each way in which the runs depart from the law, or a warning if only slightly.

        The marginals of the inputs that another stop has `explained` are not named again.
        """
        # Rounding may have been down or up rather than to the nearest step.
        slack = np.array(
            [self.rounded[j].chance if j in self.rounded else 0 for j in range(len(self.inputs))]
        )
        skipped = [*explained, *self.ranks]
        findings = [
            *self._unreached_ends(slack, skipped),
            self._wrong_marginals(slack, skipped),
            self._wrong_dependence(),
        ]
        if stops := [each.stop for each in findings if each.stop]:
            return stops
        if names := self._names(np.unique([j for each in findings for j in each.columns])):
            limits = {"share": SLIGHT_SHARE, "correlation": _SLIGHT_CORRELATION}
            return [Code.SLIGHT_DEPARTURE(inputs=names, **limits)]
        return []

    def _wrong_marginals(self, slack: Array, skipped: Sequence[int]) -> _Departure:
        """Exact binomial tests of the share of runs below a few quantiles."""
        expected = _EDGES / _BINS
        shares = self.counts.cumsum(axis=1)[:, _EDGES - 1] / self.rows
        nearest = np.clip(expected, shares - 0.6 * slack[:, None], shares + 0.6 * slack[:, None])
        below, draws = nearest * self._draws, self._draws
        tails = np.minimum(
            stats.binom.cdf(np.ceil(below - 1e-6), draws, expected),
            stats.binom.sf(np.floor(below + 1e-6) - 1, draws, expected),
        )
        # The runs' own quantiles fit them, but have no tails to test.
        empirical = np.array([law.kind == "empirical" for law in self.inputs.marginals])
        tails[[*skipped, *np.flatnonzero(empirical & self.drafted)]] = 1
        levels = np.where(self.drafted, _DRAFT_LEVEL, LEVEL) / (2 * tails.size)
        departs = tails.min(axis=1) < levels
        distances = np.abs(nearest - expected)
        wrong = np.flatnonzero(departs & (distances.max(axis=1) > SLIGHT_SHARE))
        if not len(wrong):
            return _Departure(np.flatnonzero(departs))
        column = wrong[tails[wrong].min(axis=1).argmin()]
        edge = distances[column].argmax()
        stop = Code.WRONG_DISTRIBUTION(
            inputs=self._names(wrong),
            worst=self.inputs.names[column],
            found=shares[column, edge],
            expected=expected[edge],
            distribution=self.inputs.marginals[column],
            ways=REDRAFT,
        )
        return _Departure(wrong, stop)

    def _unreached_ends(self, slack: Array, skipped: Sequence[int]) -> list[_Departure]:
        """The declared ends, if any, that the runs are least likely to have stayed so far from."""
        unreached = []
        for j, (name, law) in enumerate(zip(self.inputs.names, self.inputs.marginals, strict=True)):
            if j in skipped or self.drafted[j] or not law.continuous:
                continue
            filled = np.flatnonzero(self.counts[j])
            shares = filled[0] / _BINS - slack[j], 1 - (filled[-1] + 1) / _BINS - slack[j]
            for end, declared, share in zip(("lower", "upper"), law.support, shares, strict=True):
                if law.bounded and (1 - max(share, 0)) ** self._draws < LEVEL / (3 * len(slack)):
                    facts = {"input": name, "declared": declared, "distribution": law}
                    stop = Code.RANGE_NOT_REACHED(end=end, share=share, ways=REDRAFT, **facts)
                    departure = _Departure(np.array([j]), stop if share > SLIGHT_SHARE else None)
                    unreached.append((share, departure))
        unreached.sort(key=lambda each: -each[0])
        return [departure for _, departure in unreached[:3]]

    def _is_stratified(self) -> bool:
        """Whether the runs fill each eighth of every continuous input far too evenly for chance."""
        continuous = [law.continuous for law in self.inputs.marginals]
        if not any(continuous):
            return False
        eighths = self.counts[continuous].reshape(-1, 8, _BINS // 8).sum(axis=2)
        statistic = stats.chisquare(eighths, axis=1).statistic.sum() / self.rows_per_draw
        return bool(stats.chi2.cdf(statistic, 7 * len(eighths)) < LEVEL)

    def _wrong_dependence(self) -> _Departure:
        """Rank correlations against those that the factors declare."""
        count = len(self.inputs)
        if self._draws < 10:
            return _Departure(np.empty(0, dtype=np.int64))
        covariance = self.covariance()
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
        drafted = self.drafted[owner][:, None] | self.drafted[owner]
        # A short Sobol' sequence has patterns of its own, which no constraint on the inputs made.
        only_trend = (declared[np.ix_(owner, owner)] != 0) | drafted | self._is_stratified()
        only_trend[:count, :count] = False
        tested &= ~only_trend
        # The variance of Fisher's z for a rank correlation (Bonett and Wright 2000).
        z = np.abs(np.arctanh(found) - np.arctanh(declared))
        z *= tested * np.sqrt((self._draws - 3) / (1 + declared**2 / 2))
        z[:count, :count] /= np.sqrt(self.inflation)
        levels = np.array([_DRAFT_LEVEL, LEVEL]) / (2 * max(1, tested.sum()))
        departs = z > np.where(drafted, *stats.t.isf(levels, self._draws - 2))
        wrong = departs & (np.abs(found - declared) > _SLIGHT_CORRELATION)
        if not wrong.any():
            return _Departure(owner[departs.any(axis=0) | departs.any(axis=1)])
        i, j = np.unravel_index((z * wrong).argmax(), z.shape)
        trend = {"found": found[i, j], "declared": declared[i, j]}
        how = trend if max(i, j) < count else {"no_trend": True}
        involved = np.unique(owner[wrong.any(axis=0) | wrong.any(axis=1)])
        first, second = self._names(owner[[i, j]])
        stop = Code.WRONG_DEPENDENCE(
            inputs=self._names(involved), first=first, second=second, ways=REDRAFT, **how
        )
        return _Departure(involved, stop)

    def _names(self, columns: Indices) -> list[str]:
        return [self.inputs.names[column] for column in columns]
