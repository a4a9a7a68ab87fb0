"""Test, chunk by chunk, whether runs follow their declared distributions and dependence.

Every input is first mapped through its distribution function, which makes it uniform if the
declaration is right. Each family of tests shares `LEVEL` among its members (Bonferroni).
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from floodgate_torch.basics.seeds import Array, Indices, Mask, derive_seed, uniform_by_position
from floodgate_torch.basics.statistics import (
    binomial_at_least,
    binomial_at_most,
    chi2_cdf,
    equal_counts_statistic,
    rankdata,
    t_isf,
)
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards.ties import Ties, drafted_names
from floodgate_torch.inputs.independence import block_inflation
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.runs.design import RunDesign

#: The chance that one family of tests raises an alarm on honest runs.
LEVEL = 0.003
#: The level for drafted inputs. The draft has tested them, and the intervals count its error.
_DRAFT_LEVEL = 1e-6
#: A departure that moves no more of the probability, or of a correlation, does not stop a study.
SLIGHT_SHARE = 0.02
_SLIGHT_CORRELATION = 0.05
#: The way on from every stop for runs that do not follow their distributions.
REDRAFT = {"To use distributions that are drafted from the runs instead": {"redraft": True}}
BINS = 1000
#: The quantiles at which a distribution is tested, in bins.
_TESTED_EDGES = np.array([1, 5, 20, 50, *range(100, 901, 100), 950, 980, 995, 999])
#: Rounding to steps of less probability than this is not undone.
_FINE_STEP = 1e-4
#: Above this many inputs, only monotone dependence is looked for.
_MOST_INPUTS_FOR_SHAPES = 200


def effective_draws(inputs: Inputs, draws: float) -> float:
    """Give the worth of some draws in a test of distributions that may rest on fewer themselves."""
    sizes = [len(table.rows) for table in inputs.joint]
    if inputs.draft:
        sizes.append(inputs.draft.runs)
    fewest = min(sizes, default=draws)
    return draws if draws <= fewest else 1 / (1 / draws + 1 / fewest)


def histograms(uniforms: Array) -> Indices:
    """Count each row of values between 0 and 1 in equal bins, (rows, BINS)."""
    bins = (np.clip((row * BINS).astype(np.int64), 0, BINS - 1) for row in uniforms)
    return np.array([np.bincount(row, minlength=BINS) for row in bins])


class _Departure(NamedTuple):
    """The inputs that fail one test, and its stop unless they depart only slightly."""

    columns: Iterable[int] = ()
    stop: Diagnostic | None = None


class DistributionChecks:
    """Sums up the transformed inputs, and tests them when all the runs have been added.

    Each input has two scores: its transformed value less 1/2, and its distance from the middle
    less 1/4. The second reveals dependence with no trend, such as a disc.

    Args:
        inputs: The declared distributions.
        head: The first rows, whose ranks stand in for the distribution of an input that has none.
        head_ties: Each input's ties in those rows, which show how it was rounded.
        design: It says how many rows count as one independent draw in these tests.

    Attributes:
        rows: The runs so far.
        counts: The histogram of each transformed input, (inputs, BINS).
        sums: The sum of each score, (scores,). The inputs' first scores come first.
        products: The sums of their products, (scores, scores).
    """

    def __init__(
        self, inputs: Inputs, head: Array, head_ties: Sequence[Ties], design: RunDesign
    ) -> None:
        self.inputs = inputs
        self.rows_per_draw = design.rows_per_draw
        # Blocks that share values are allowed for already.
        block_size = int(design.blocks.size) if design.rows_per_draw == 1 else 1
        self._inflation = block_inflation(rankdata(np.nan_to_num(head)), block_size)
        self._drafted = np.isin(inputs.names, drafted_names(inputs))
        self._observed = {
            j: np.sort(head[:, j])
            for j, marginal in enumerate(inputs.marginals)
            if marginal.is_observed
        }
        self._rounded = {
            j: ties
            for j, ties in enumerate(head_ties)
            if ties.continuous and ties.any_chance > _FINE_STEP
        }
        scores = len(inputs) * (2 if len(inputs) <= _MOST_INPUTS_FOR_SHAPES else 1)
        self.rows = 0
        self.counts = np.zeros((len(inputs), BINS), dtype=np.int64)
        self.sums = np.zeros(scores)
        self.products = np.zeros((scores, scores))

    def add(self, rows: Indices, x: Array) -> Array:
        """Take the positions and the finite inputs of some runs. Return the (scores, runs)."""
        scores = np.array([self._uniform(j, rows, column) for j, column in enumerate(x.T)])
        self.counts += histograms(scores)
        scores -= 0.5
        if len(self.sums) > len(scores):
            scores = np.vstack([scores, np.abs(scores) - 0.25])
        self.rows += len(x)
        self.sums += scores.sum(axis=1)
        self.products += scores @ scores.T
        return scores

    def _uniform(self, column: int, rows: Indices, values: Array) -> Array:
        """Transform an input. A discrete or rounded value gets a random place within its step."""
        marginal = self.inputs.marginals[column]
        if marginal.is_observed:
            ordered = self._observed[column]
            return np.searchsorted(ordered, values) / len(ordered)
        if not marginal.discrete and column not in self._rounded:
            return marginal.cdf(values)
        jitter = uniform_by_position(rows, derive_seed(0, "jitter", column))
        if marginal.discrete:
            distinct, inverse = np.unique(values, return_inverse=True)
            return marginal.cdf(distinct)[inverse] - jitter * marginal.pmf(distinct)[inverse]
        below, above = self._rounded[column].cell(values)
        return below + (above - below) * jitter

    def covariance(self) -> Array:
        """Give the covariance of the scores, (scores, scores)."""
        means = self.sums / self.rows
        return self.products / self.rows - np.outer(means, means)

    def departures(self, explained: Sequence[int]) -> list[Diagnostic]:
        """Give a stop for each way in which the runs depart, or a warning if only slightly.

        Args:
            explained: The inputs whose distributions another stop has named already.
        """
        # Rounding may have been down or up rather than to the nearest step.
        slack = np.zeros(len(self.inputs))
        for column, ties in self._rounded.items():
            slack[column] = ties.chance
        draws = max(1, int(effective_draws(self.inputs, self.rows / self.rows_per_draw)))
        skipped = [*explained, *self._observed]
        departures = [
            *self._unreached_ends(draws, slack, skipped),
            self._wrong_marginals(draws, slack, skipped),
            self._wrong_dependence(draws),
        ]
        stops = [departure.stop for departure in departures if departure.stop]
        columns = sorted({column for departure in departures for column in departure.columns})
        if stops or not columns:
            return stops
        warning = Code.SLIGHT_DEPARTURE(
            inputs=self._names(columns), share=SLIGHT_SHARE, correlation=_SLIGHT_CORRELATION
        )
        return [warning]

    def _unreached_ends(self, draws: int, slack: Array, skipped: list[int]) -> list[_Departure]:
        """Find the declared ends that the runs stay unlikely far from, and give the worst three."""
        unreached = []
        for j, marginal in enumerate(self.inputs.marginals):
            if j in skipped or self._drafted[j] or not (marginal.continuous and marginal.bounded):
                continue
            filled = np.flatnonzero(self.counts[j])
            shares = np.array([filled[0] / BINS, 1 - (filled[-1] + 1) / BINS]) - slack[j]
            ends = zip(("lower", "upper"), marginal.support, shares, strict=True)
            for end, declared, share in ends:
                if (1 - max(share, 0)) ** draws >= LEVEL / (3 * len(self.inputs)):
                    continue
                stop = Code.RANGE_NOT_REACHED(
                    end=end,
                    share=share,
                    ways=REDRAFT,
                    input=self.inputs.names[j],
                    declared=declared,
                    distribution=marginal,
                )
                unreached.append((share, _Departure([j], stop if share > SLIGHT_SHARE else None)))
        unreached.sort(key=lambda pair: -pair[0])
        return [departure for _, departure in unreached[:3]]

    def _wrong_marginals(self, draws: int, slack: Array, skipped: list[int]) -> _Departure:
        """Test the share of runs below a few quantiles, by exact binomial tests."""
        expected = _TESTED_EDGES / BINS
        shares = self.counts.cumsum(axis=1)[:, _TESTED_EDGES - 1] / self.rows
        leeway = 0.6 * slack[:, None]
        nearest = np.clip(expected, shares - leeway, shares + leeway)
        tails = np.minimum(
            binomial_at_most(np.ceil(nearest * draws - 1e-6), draws, expected),
            binomial_at_least(np.floor(nearest * draws + 1e-6), draws, expected),
        )
        p_values = tails.min(axis=1) * 2 * tails.size
        p_values[skipped] = 1
        # The runs' own quantiles fit them, but have no tails to test.
        empirical = [marginal.kind == "empirical" for marginal in self.inputs.marginals]
        p_values[self._drafted & empirical] = 1

        departs = p_values < np.where(self._drafted, _DRAFT_LEVEL, LEVEL)
        distances = np.abs(nearest - expected)
        wrong = np.flatnonzero(departs & (distances.max(axis=1) > SLIGHT_SHARE))
        if not len(wrong):
            return _Departure(np.flatnonzero(departs))
        worst = wrong[p_values[wrong].argmin()]
        edge = distances[worst].argmax()
        stop = Code.WRONG_DISTRIBUTION(
            inputs=self._names(wrong),
            worst=self.inputs.names[worst],
            found=shares[worst, edge],
            expected=expected[edge],
            distribution=self.inputs.marginals[worst],
            ways=REDRAFT,
        )
        return _Departure(wrong, stop)

    def _wrong_dependence(self, draws: int) -> _Departure:
        """Test the correlations of the scores against the declared rank correlations."""
        if draws < 10:
            return _Departure()
        count = len(self.inputs)
        covariance = self.covariance()
        sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-12))
        measured = np.clip(covariance / np.outer(sd, sd), -1 + 1e-12, 1 - 1e-12)
        input_of = np.arange(len(measured)) % count
        drafted = self._drafted[input_of][:, None] | self._drafted[input_of]
        declared, tested = self._declared_correlations(input_of, drafted)

        # This is the variance of Fisher's z for a rank correlation (Bonett and Wright 2000).
        z = np.abs(np.arctanh(measured) - np.arctanh(declared))
        z *= tested * np.sqrt((draws - 3) / (1 + declared**2 / 2))
        z[:count, :count] /= np.sqrt(self._inflation)
        levels = np.array([_DRAFT_LEVEL, LEVEL]) / (2 * max(1, tested.sum()))
        departs = z > np.where(drafted, *t_isf(levels, draws - 2))
        wrong = departs & (np.abs(measured - declared) > _SLIGHT_CORRELATION)
        if not wrong.any():
            return _Departure(input_of[in_some_pair(departs)])

        i, j = np.unravel_index((z * wrong).argmax(), z.shape)
        trend = {"found": measured[i, j], "declared": declared[i, j]}
        facts = trend if max(i, j) < count else {"no_trend": True}
        involved = np.unique(input_of[in_some_pair(wrong)])
        first, second = self._names(input_of[[i, j]])
        stop = Code.WRONG_DEPENDENCE(
            inputs=self._names(involved), first=first, second=second, ways=REDRAFT, **facts
        )
        return _Departure(involved, stop)

    def _declared_correlations(self, input_of: Indices, drafted: Mask) -> tuple[Array, Mask]:
        """Give the correlation that each pair of scores should have, and which pairs to test.

        Args:
            input_of: The input of each score, (scores,).
            drafted: Which pairs involve a drafted input, (scores, scores).
        """
        declared = np.zeros(drafted.shape)
        observed = np.isin(input_of, list(self._observed))
        tested = (input_of[:, None] < input_of) & ~np.outer(observed, observed)
        for factor in self.inputs.factors:
            correlation = factor.rank_correlation
            if correlation is None:
                members = np.isin(input_of, factor.columns)
                tested &= ~np.outer(members, members)
            else:
                declared[np.ix_(factor.columns, factor.columns)] = correlation
        # A short Sobol' sequence has patterns of its own, which no constraint on the inputs made.
        only_trend = (declared[np.ix_(input_of, input_of)] != 0) | drafted | self._is_stratified()
        only_trend[: len(self.inputs), : len(self.inputs)] = False
        return declared, tested & ~only_trend

    def _is_stratified(self) -> bool:
        """Tell whether the runs fill each eighth of the continuous inputs too evenly for chance."""
        continuous = [marginal.continuous for marginal in self.inputs.marginals]
        if not any(continuous):
            return False
        eighths = self.counts[continuous].reshape(-1, 8, BINS // 8).sum(axis=2)
        statistic = equal_counts_statistic(eighths).sum() / self.rows_per_draw
        return bool(chi2_cdf(statistic, 7 * len(eighths)) < LEVEL)

    def _names(self, columns: Iterable[int]) -> list[str]:
        return [self.inputs.names[column] for column in columns]


def in_some_pair(pairs: Mask) -> Mask:
    """Tell which members take part in any of the pairs that a square mask marks."""
    return np.asarray(pairs.any(axis=0) | pairs.any(axis=1))
