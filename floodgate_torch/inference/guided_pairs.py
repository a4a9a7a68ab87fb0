"""Narrow the gap between the two bounds of a total index by guided pairs.

The index lies above its lower bound by `<r, P r>` over the variance. Plain bounds take that to be
anything from none of the surrogate's error to all of it. Pairs measure this share for a group of
inputs. It can be no larger for a target within the group, and no smaller for one that holds it.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from floodgate_torch.basics.seeds import Array, Hashes, Indices, fingerprints
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.bounds import Bounds, Margin
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.pair_shares import PairSample, ShareSums, pair_terms
from floodgate_torch.inference.state import M, Terms
from floodgate_torch.inputs.redraws import OTHERS_HELD
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.derived import Derived
from floodgate_torch.problem.problem import Problem
from floodgate_torch.problem.selection import Rows
from floodgate_torch.runs.pair_batch import PairBatch
from floodgate_torch.runs.points import Points
from floodgate_torch.runs.store import RunStore, array_reader, chunk_rows, header_of

#: With fewer pairs of one group, their scatter says too little.
FEWEST_GUIDED_PAIRS = 10
#: This share stands for no bound. Unlike infinity, it can be subtracted from itself.
_NO_BOUND = 1e100
#: A standardised squared error is taken to be at least this.
_LEAST_ERROR = 1e-30
_Group = frozenset[int]


class _Samples(NamedTuple):
    """One batch of pairs, with terms for `<r, P r>` and with terms for `<y, P y>`."""

    group: _Group
    of_errors: PairSample
    of_output: PairSample


@dataclass(frozen=True)
class GuidedPairs:
    """What the guided pairs say. Every array has a row for each output, and then for each series.

    Attributes:
        sets: The columns of each index.
        holds_noise: It is 1 for each set that a simulator's noise belongs to.
        batches: The batches of the groups that have enough pairs.
        noise: The variance of the noise over the surrogate's squared error, with its lower and its
            upper end, (3, outputs). It is None unless runs were repeated.
        allows_for_unseen: Whether the bounds are to allow for the pairs' own blind spot.
    """

    sets: Sequence[_Group]
    holds_noise: Sequence[float]
    batches: Sequence[_Samples]
    noise: Array | None
    allows_for_unseen: bool
    _shares_by_alpha: dict[float, Array] = field(default_factory=dict)

    def narrow(self, plain: Bounds, rows: Indices | slice, alpha: float) -> Bounds:
        """Move the ends of some rows' bounds towards each other, as far as the pairs allow."""
        if alpha not in self._shares_by_alpha:
            self._shares_by_alpha[alpha] = self._shares(alpha)
        shares = self._shares_by_alpha[alpha][:, :, rows]
        (lower, smooth_lower), (upper, smooth_upper), (whole, smooth_whole) = shares
        gap = np.diff(plain.ends, axis=0)[0]
        has_gap = gap > 0

        # The group's whole index bounds a member's as well. It owes nothing to the surrogate, so
        # it needs no margin for the sampling of the lower bound.
        floor = plain.ends[0] + np.broadcast_to(plain.margins[Margin.SAMPLING], plain.ends.shape)[0]
        by_whole = np.maximum(smooth_whole - floor / np.where(has_gap, gap, 1), 0)
        upper = np.minimum(upper, by_whole + (whole - smooth_whole))
        smooth_upper = np.minimum(smooth_upper, by_whole)

        def within(low: Array, high: Array) -> Bounds:
            ends = np.stack([np.minimum(low, high), high]).clip(0, 1)
            return _at_shares(plain, np.where(has_gap, ends, [[[0]], [[1]]]))

        smooth = within(smooth_lower, smooth_upper)
        if not self.allows_for_unseen:
            return smooth
        outwards = within(lower, upper).smooth.unclipped - smooth.smooth.unclipped
        return smooth.widened(Margin.UNCHECKED, np.nan_to_num(np.abs(outwards)))

    @property
    def groups(self) -> list[_Group]:
        return list(dict.fromkeys(batch.group for batch in self.batches))

    def sums(self, groups: Collection[_Group]) -> tuple[ShareSums, ShareSums]:
        """Pool the batches of some groups, for the errors and for the output."""
        batches = [batch for batch in self.batches if batch.group in groups]
        return (
            ShareSums.of([batch.of_errors for batch in batches]),
            ShareSums.of([batch.of_output for batch in batches]),
        )

    def _shares(self, alpha: float) -> Array:
        """Bound each index's share of the error from below and above, and its group's whole index.

        Each of the three has a safe and a smooth value, so the shape is (3, 2, outputs, sets).
        """
        shares_from = cache(partial(self._shares_from, alpha))
        groups = self.groups
        # Without repeats, the difference within a pair may be noise, and no input's effect.
        with_lower_ends = [] if self.noise is None else groups
        holds_noise = np.broadcast_to(self.holds_noise, len(self.sets))
        shares = [
            shares_from(
                tuple(group for group in groups if columns <= group),
                tuple(group for group in with_lower_ends if group <= columns),
                bool(holds),
            )
            for columns, holds in zip(self.sets, holds_noise, strict=True)
        ]
        return np.stack(shares, axis=-1)

    def _shares_from(
        self, alpha: float, around: Sequence[_Group], inside: Sequence[_Group], holds_noise: bool
    ) -> Array:
        """Find `_shares` for one index, from the groups that hold its set and that lie within it.

        The best of several groups is taken, so they share alpha.
        """
        outputs = len(self.batches[0].of_errors.squares)
        noise, least_noise, most_noise = (
            np.zeros((3, outputs)) if self.noise is None else self.noise
        )

        def upper_ends(sums: ShareSums) -> Array:
            share = sums.share(alpha / len(around))
            return np.asarray(
                np.stack([share.upper, share.smooth_upper]) * (1 + noise) - least_noise
            )

        lower = np.zeros((2, outputs))
        upper = np.ones((2, outputs))
        whole = np.full((2, outputs), _NO_BOUND)
        for group in around:
            # The pairs of a smaller group that also holds the set show no more, and so help.
            of_errors, of_output = self.sums([other for other in around if other <= group])
            upper = np.minimum(upper, upper_ends(of_errors))
            if not holds_noise:
                whole = np.minimum(whole, upper_ends(of_output))
        for group in inside:
            share = self.sums([group])[0].share(alpha / len(inside))
            ends = np.stack([share.lower, share.smooth_lower]).clip(max=1)
            lower = np.maximum(lower, ends * (1 + noise) - most_noise)
        return np.stack([lower, upper, whole])


def _at_shares(plain: Bounds, shares: Array) -> Bounds:
    """Put each end at a share of the way from the lower bound to the upper one, (2, ...).

    Its margins lie as far between theirs. The standard error of a mixture is at most that.
    """

    def between(pair: Array | float) -> Array:
        low, high = np.broadcast_to(pair, shares.shape)
        return np.asarray(np.where(shares == 1, high, low + shares * (high - low)))

    margins: dict[Margin, Array | float] = {
        cause: between(size) for cause, size in plain.margins.items()
    }
    return replace(plain, ends=between(plain.ends), margins=margins)


def find_guided_pairs(
    problem: Problem,
    engine: Engine,
    settings: AnalysisSettings,
    terms: Terms,
    holds_noise: Sequence[float],
) -> tuple[GuidedPairs | None, list[Diagnostic]]:
    """Judge the runs' guided pairs by today's surrogate, and say what came of them.

    Their chances were fixed when they were picked. Dividing by those undoes the choice, whichever
    fit made it.
    """
    batches = header_of(problem.runs).pairs
    if not batches:
        return None, []
    count = sum(len(batch.picked) for batch in batches)
    if not serves_question(settings):
        return None, [Code.PAIRS_UNUSED(pairs=count, question=True)]

    samples = list(_pair_samples(problem, engine, settings, batches))
    picks: Counter[_Group] = Counter()
    for batch in samples:
        picks[batch.group] += batch.of_errors.picks
    samples = [batch for batch in samples if picks[batch.group] >= FEWEST_GUIDED_PAIRS]
    if not samples:
        return None, [Code.PAIRS_UNUSED(pairs=count, fewest=FEWEST_GUIDED_PAIRS)]
    pairs = GuidedPairs(
        sets=[frozenset(columns) - {OTHERS_HELD} for columns in engine.integrand.redraws.sets],
        holds_noise=holds_noise,
        batches=samples,
        noise=_noise_over_error(engine, terms, settings.alpha),
        allows_for_unseen=settings.allows_for_unseen,
    )
    return pairs, [_note_on(pairs, picks, engine)]


def _note_on(pairs: GuidedPairs, picks: Counter[_Group], engine: Engine) -> Diagnostic:
    """Describe each group with its share of each output's error, from which the planner learns."""
    names = engine.selection.runs.inputs.names
    groups = []
    for group in pairs.groups:
        shares = np.min([sums.estimate for sums in pairs.sums([group])], axis=0).clip(0, 1)
        by_output = {output: shares[row] for output, row in engine.listed_rows.items()}
        inputs = [names[column] for column in sorted(group)]
        groups.append({"inputs": inputs, "pairs": picks[group], "shares": by_output})
    redrawn = [names[column] for column in sorted(frozenset().union(*pairs.groups))]
    used = sum(picks[group] for group in pairs.groups)
    return Code.GUIDED_PAIRS(pairs=used, inputs=redrawn, groups=groups)


def serves_question(settings: AnalysisSettings) -> bool:
    """Tell whether a question is about Sobol' indices, under the distributions of the pairs."""
    return settings.index in ("total", "first", "both") and not (settings.within or settings.under)


def standardised_values(engine: Engine, rows: Rows) -> tuple[Array, Array]:
    """Give y, and f by the fold that never saw each run, both (outputs, runs)."""
    centre, scale = engine.selection.standardisation
    predicted = engine.integrand.predict_by_fold(rows.x, rows.folds)
    return ((rows.y - centre) / scale).T, ((predicted - centre) / scale).T


def _pair_samples(
    problem: Problem, engine: Engine, settings: AnalysisSettings, batches: Sequence[PairBatch]
) -> Iterator[_Samples]:
    """Yield each batch with its terms of the errors and of the output.

    A new run is judged by the fold of its old run, which has seen neither of them.
    """
    pooled = engine.integrand.with_series_rows
    old_runs = _runs_in_pools(engine, np.concatenate([batch.pool for batch in batches]))
    old_keys = fingerprints(old_runs.x)
    old_y, old_f = standardised_values(engine, old_runs)
    blocks = np.unique(engine.selection.block_layout.of(old_runs.positions), return_inverse=True)[1]
    row_of = {key: row for row, key in enumerate(old_keys.tolist())}
    for batch in batches:
        # A run of the pool is missing if it failed in these outputs, or if every fold has seen it.
        rows = np.array([row_of.get(key, -1) for key in batch.pool.tolist()])
        usable = rows >= 0
        counted = usable[batch.picked]
        if not counted.any():
            continue
        pool = rows[usable]
        picked = (usable.cumsum() - 1)[batch.picked[counted]]
        new_y = _analysed_outputs(problem, settings, batch)[counted]
        partners = old_runs.taken(pool[picked])._replace(x=batch.x[counted], y=new_y)
        y, f = standardised_values(engine, partners)
        errors = (old_y - old_f)[:, pool]
        of_errors = PairSample(
            blocks=blocks[pool],
            chances=batch.chances[usable],
            squares=pooled(errors**2),
            picked=picked,
            terms=pooled(pair_terms(errors, picked, y - f)),
            picks=len(batch.picked),
        )
        of_output = pooled(pair_terms(errors, picked, y - f, old_f[:, pool[picked]] - f))
        group = frozenset(map(problem.runs.inputs.names.index, batch.group))
        yield _Samples(group, of_errors, replace(of_errors, terms=of_output))


def _runs_in_pools(engine: Engine, keys: Hashes) -> Rows:
    """Find the usable runs with these fingerprints. A repeated point gives just its first run.

    A mean of several runs holds less noise than a new run, so the two would not be exchangeable.
    """
    selection = engine.selection
    runs = selection.runs
    size = chunk_rows(len(runs.inputs) + len(runs.outputs))
    parts = []
    for start, stop in selection.block_layout.spans(len(runs), size):
        chunk = selection.read(start, stop)
        parts.append(chunk.taken(np.isin(fingerprints(chunk.x), keys)))
    positions, x, y, folds, _ = zip(*parts, strict=True)
    rows = Rows(np.concatenate(positions), np.vstack(x), np.vstack(y), np.concatenate(folds))
    if not isinstance(runs, Points):
        return rows
    points, single_runs = runs.repeats(rows.positions, selection.output_columns)
    complete, first_runs = np.unique(points, return_index=True)
    return rows.taken(complete)._replace(y=single_runs[first_runs])


def _analysed_outputs(problem: Problem, settings: AnalysisSettings, batch: PairBatch) -> Array:
    """Derive the analysed outputs of a batch's new runs, (pairs, outputs)."""
    simulated = problem.runs.outputs[: batch.y.shape[1]]
    header = replace(header_of(problem.runs), outputs=simulated, design=None, block_size=1)
    new_runs = RunStore(header, len(batch.x), array_reader(batch.x, batch.y))
    _, y = Derived(settings.derive or (), new_runs, problem.derived).beside_runs().read()
    return y[:, problem.selection.output_columns]


def _noise_over_error(engine: Engine, terms: Terms, alpha: float) -> Array | None:
    """Find `GuidedPairs.noise`."""
    repeats = engine.repeats
    if repeats is None:
        return None
    variance = repeats.variances.sum(axis=0) / np.maximum((repeats.counts > 1).sum(axis=0), 1)
    shares = repeats.shares(alpha)
    with_ends = variance * shares / np.where(shares[0] > 0, shares[0], 1)
    error = np.maximum(terms.mean[:, 0, M], _LEAST_ERROR)
    return np.asarray(engine.integrand.with_series_rows(with_ends.T).T / error)
