"""Estimating indices: sizing the two passes, making them, and putting their findings together."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import torch

from floodgate_torch.basics.limits import FEWEST_POINTS, MOST_POINTS
from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.basics.statistics import normal_isf, t_isf
from floodgate_torch.inference.anchors import MANY_INDICES, Anchors
from floodgate_torch.inference.bounds import WITHOUT_ANCHORS, Bounds, Margin, anchored
from floodgate_torch.inference.draft_errors import draft_errors
from floodgate_torch.inference.drafts import DRAFTS
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.enough_points import growth_of_points, needs_no_points
from floodgate_torch.inference.first_order import (
    FirstOrderTerms,
    SingleInputs,
    is_worth_regressing,
    narrowed,
)
from floodgate_torch.inference.guided_pairs import GuidedPairs
from floodgate_torch.inference.integrand import Integrand, TotalContrast
from floodgate_torch.inference.margins import MarginRule, overshoot_margin
from floodgate_torch.inference.pairs import PairedTerms, find_paired_terms
from floodgate_torch.inference.probes import Probes
from floodgate_torch.inference.regression import regress
from floodgate_torch.inference.repeats import NoiseTerms
from floodgate_torch.inference.row_tally import RowTally
from floodgate_torch.inference.state import State, Terms, V
from floodgate_torch.inference.steepening import Steepening, find_steepening
from floodgate_torch.inference.surrogate_indices import Wanted, find_anchors
from floodgate_torch.inference.tails import extrapolated_part, lacks_variance
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.runs.store import design_of
from floodgate_torch.surrogates.evaluators import summed_terms

#: The fresh points may always take so many evaluations. With many runs they may take more.
_ANCHOR_EVALUATIONS = 2**24
#: So many terms of Gaussian processes and polynomials take about as long.
_ANCHOR_TERMS = 2**28
#: Between so many runs that budget grows in step with them, so more runs never mean fewer points.
_GROWING_BUDGET = (100, 5000)
_CHEAP_OUTPUTS = 100
#: The state is kept once for each level, so its size limits them, as do the blocks in the last.
_MOST_LEVELS = 14
_MOST_STATE_ENTRIES = 2**17
_BLOCKS_IN_LAST_LEVEL = 8
#: Even a small file is cut into some chunks, so that each thread and process gets a few.
_CHUNKS = 16
_SMALLEST_USUAL_CHUNK = 512
#: With very many outputs, merging the state of fewer rows would cost more than finding it.
_SMALLEST_CHUNK = 128


@dataclass(frozen=True)
class Estimates:
    """What the passes found. Every array has a row for each output, and then for each series.

    Attributes:
        constant: The outputs that have one value in all the runs.
        no_variance: Those whose tails are too long for a variance.
        holds_noise: It is 1 for each set that a simulator's noise belongs to.
        first_order: What a regression on each input says, and the `singles` that it serves.
        draft_error: How much each index scatters under other drafts of the distributions.
        correlation_error: The further scatter, if inputs may have correlations too weak to prove.
        threshold_error: The standard error that the thresholds add to an index of the distribution.
        of_outputs: For such indices, which are of events, an estimate for the outputs themselves.
        noise_share: The share of the variance that is noise, if runs were repeated.
        extrapolated: The part of each index that comes from inputs beyond the range of the runs.
        steepening: What outputs that grow ever steeper would add beyond that range.
        looks_noisy: Whether runs that have no repeats look noisy.
        rows: The rows of the `state` that the arrays hold.
        terms_by_level: It keeps the terms of all rows, once they have been computed.
    """

    settings: AnalysisSettings
    state: State
    rule: MarginRule
    constant: Mask
    no_variance: Mask
    holds_noise: Sequence[float] = (0.0,)
    series_weights: Array | None = None
    anchors: Anchors | None = None
    pairs: PairedTerms | None = None
    first_order: FirstOrderTerms | None = None
    singles: SingleInputs | None = None
    guided_pairs: GuidedPairs | None = None
    draft_error: Array | None = None
    correlation_error: Array | None = None
    threshold_error: Array | None = None
    of_outputs: "Estimates | None" = None
    noise_share: Array | None = None
    extrapolated: Array | None = None
    steepening: Steepening | None = None
    looks_noisy: bool = False
    rows: Indices | slice = field(default_factory=lambda: slice(None))
    terms_by_level: dict[int, Terms] = field(default_factory=dict)
    _known_bounds: dict[tuple[int, int], Bounds] = field(default_factory=dict, init=False)

    def select(self, rows: Iterable[int]) -> "Estimates":
        """Keep some of the rows."""
        chosen = np.fromiter(rows, np.int64)
        return replace(
            _sliced(replace(self, series_weights=None), chosen),
            rule=_sliced(self.rule, chosen),
            anchors=self.anchors and _sliced(self.anchors, chosen),
            pairs=self.pairs and _sliced(self.pairs, chosen),
            steepening=self.steepening and _sliced(self.steepening, chosen),
            series_weights=self.series_weights,
            first_order=self.first_order and _sliced(self.first_order, chosen),
            of_outputs=self.of_outputs and self.of_outputs.select(chosen),
            rows=chosen if isinstance(self.rows, slice) else self.rows[chosen],
        )

    @property
    def of_variance(self) -> "Estimates":
        """Give the estimates of the outputs themselves, even if these are of their events."""
        return self.of_outputs or self

    def terms(self, level: int = 0) -> Terms:
        """Return the terms of the blocks at a level and above, and so by default of all."""
        if level not in self.terms_by_level:
            self.terms_by_level[level] = self.state.compute(level, self.series_weights)
        terms: Terms = _sliced(self.terms_by_level[level], self.rows)
        return terms

    def bounds(self, level: int = 0, statements: int = 1) -> Bounds:
        """Bound the indices from the blocks at a level, with alpha shared among the statements."""
        key = (level, statements)
        if key not in self._known_bounds:
            self._known_bounds[key] = self._bounds(
                self.terms(level), self.settings.alpha / statements
            )
        return self._known_bounds[key]

    def _bounds(self, terms: Terms, alpha: float) -> Bounds:
        plain = self._floodgate_bounds(terms, alpha)
        if not (self.first_order and self.singles and terms.blocks == self.terms().blocks):
            return plain
        bounds = narrowed(plain, self.first_order, self.singles, alpha)
        if not self.settings.allows_for_unseen:
            return bounds
        bounds = bounds.scaled({Margin.BLIND_SPOT: 0})
        bounds = bounds.with_blind_spot(terms, self.anchors, self.rule, alpha)
        # An effect that is finer than the regression resolves can only raise a first-order index.
        unresolved = np.zeros_like(bounds.ends)
        held = list(self.singles.held)
        unresolved[0][:, held] = (bounds.unclipped - plain.unclipped)[0][:, held].clip(0)
        return bounds.widened(Margin.UNCHECKED, unresolved)

    def _floodgate_bounds(self, terms: Terms, alpha: float) -> Bounds:
        unpaired = self._unpaired_bounds(terms, alpha)
        bounds = unpaired
        if self.pairs and self.anchors and terms.blocks == self.terms().blocks:
            bounds = self.pairs.narrow(unpaired, terms, self.anchors, alpha)
        # Without repeats, the difference within a pair may be noise, and no input's effect.
        from_pairs_alone = np.zeros_like(bounds.ends)
        if bounds is not unpaired and self.noise_share is None:
            gain = np.maximum(bounds.smooth.interval[0] - unpaired.smooth.interval[0], 0)
            from_pairs_alone[0] = gain * (1 - np.array(self.holds_noise))
        if self.looks_noisy:
            bounds = bounds.widened(Margin.MORE_ERRORS, from_pairs_alone)
            bounds = replace(bounds, surrogate_index=unpaired.surrogate_index)
        if self.guided_pairs and terms.blocks == self.terms().blocks:
            bounds = self.guided_pairs.narrow(bounds, self.rows, alpha)
        if not self.settings.allows_for_unseen:
            return bounds
        bounds = bounds.with_blind_spot(terms, self.anchors, self.rule, alpha)
        if not self.looks_noisy:
            bounds = bounds.widened(Margin.UNCHECKED, from_pairs_alone)
        if self.anchors:
            bounds = bounds.widened(Margin.UNCHECKED, overshoot_margin(self.anchors))
        if self.extrapolated is not None:
            bounds = bounds.widened(Margin.UNCHECKED, self.extrapolated)
        return bounds

    def _unpaired_bounds(self, terms: Terms, alpha: float) -> Bounds:
        if self.anchors:
            bounds = anchored(terms, self.anchors, self.rule, alpha)
        else:
            bounds = WITHOUT_ANCHORS[self.settings.method](terms, alpha)
        if self.steepening and self.anchors:
            margin = self.steepening.margin(bounds.ends, self.anchors.mean[..., 1])
            bounds = bounds.widened(Margin.STEEPENING, margin)
        if self.draft_error is not None:
            bounds = bounds.widened(Margin.DRAFT, t_isf(alpha / 2, DRAFTS) * self.draft_error)
        if self.correlation_error is not None:
            margin = t_isf(alpha / 2, DRAFTS) * self.correlation_error
            bounds = bounds.widened(Margin.WEAK_CORRELATIONS, margin)
        if self.threshold_error is not None:
            margin = normal_isf(alpha / 2) * self.threshold_error
            bounds = bounds.widened(Margin.THRESHOLDS, margin)
        undefined = self.constant | self.no_variance
        bounds = replace(bounds, defined=bounds.defined & ~undefined[:, None])
        if self.noise_share is None:
            return bounds
        noise = self.noise_share[:, None]
        index = bounds.surrogate_index * (1 - noise) + noise * np.array(self.holds_noise)
        return replace(bounds, noise=noise, surrogate_index=index)


def _sliced(record: Any, rows: Indices | slice) -> Any:
    """Keep some rows of every array in a dataclass."""
    arrays = {
        name: value[rows] for name, value in vars(record).items() if isinstance(value, np.ndarray)
    }
    return replace(record, **arrays)


def estimate_indices(
    engine: Engine,
    settings: AnalysisSettings,
    holds_noise: Sequence[float],
    in_tails: bool,
    watch: Callable[[Estimates], None] | None = None,
    first_order: FirstOrderTerms | None = None,
) -> Estimates:
    """Make the pass over the runs, and then that over fresh points if the method has anchors.

    Args:
        engine: It redraws the sets of the indices, with their contrast.
        holds_noise: It is 1 for each set that a simulator's noise belongs to.
        in_tails: Whether the indices lie most of all in the tails of the output.
        watch: It is shown what has been found so far, now and then.
        first_order: What an earlier regression of this analysis found, which need not be repeated.
    """
    selection = engine.selection
    integrand = engine.integrand
    noise = None
    if engine.repeats:
        noise = engine.repeats.terms(integrand, np.array(holds_noise), settings.mean_response)
    blocks = selection.block_layout
    k = settings.k or 1
    tally = RowTally(integrand, k, blocks, _levels(engine), noise, selection.efficiency)

    def from_state(state: State) -> Estimates:
        return _from_state(engine, state, settings, holds_noise, in_tails)

    def watch_state(state: State) -> None:
        if watch and state.levels:
            watch(from_state(state))

    chunk_size = settings.chunk_size or _usual_chunk_size(engine, tally.k)
    by_rank = engine.passes.over_runs(selection, tally, chunk_size, "rows", watch_state)
    states = (State.from_plain(plain, torch.device("cpu")) for plain in by_rank)
    estimates = from_state(reduce(State.merge, states))

    terms = estimates.terms()
    affordable = _affordable_points(integrand, terms.rows)
    draft_error, correlation_error = draft_errors(
        engine, terms.mean_f, affordable, settings.allows_for_unseen
    )
    estimates = replace(
        estimates,
        draft_error=draft_error,
        correlation_error=correlation_error,
        noise_share=_noise_share(integrand, noise, terms) if noise else None,
        no_variance=integrand.with_series_rows(lacks_variance(engine).astype(float)) > 0,
        steepening=find_steepening(engine, terms.mean_f),
    )
    if settings.method != "anchored":
        return estimates
    estimates = _with_anchors(engine, estimates, tally, affordable, watch)
    if type(integrand.contrast) is not TotalContrast:
        return estimates
    return _with_regression(engine, estimates, noise, first_order)


def _with_regression(
    engine: Engine, estimates: Estimates, noise: NoiseTerms | None, earlier: FirstOrderTerms | None
) -> Estimates:
    """Add a regression on the single inputs, if it would narrow any of their intervals."""
    selection = engine.selection
    sets = engine.integrand.redraws.sets
    singles = SingleInputs.among(sets, estimates.holds_noise, selection.inputs)
    if earlier and set(singles.columns) <= set(earlier.columns):
        return replace(estimates, first_order=earlier, singles=singles)
    if not is_worth_regressing(engine, singles, estimates.bounds(), estimates.settings.first_order):
        return estimates
    regression = regress(engine, singles.columns, np.arange(len(selection.output_names)), noise)
    terms = FirstOrderTerms.of(regression, singles.columns, estimates.series_weights)
    return replace(estimates, first_order=terms, singles=singles)


def _from_state(
    engine: Engine,
    state: State,
    settings: AnalysisSettings,
    holds_noise: Sequence[float],
    in_tails: bool,
) -> Estimates:
    selection = engine.selection
    height = engine.integrand.height
    jumps = np.zeros(height)
    jumps[np.flatnonzero(selection.events)] = selection.standardisation[1][selection.events] ** -2.0
    rule = MarginRule(
        worst=state.largest_errors[:, 0],
        trained_share=selection.trained_count / selection.run_count,
        rows_per_draw=design_of(selection.runs).rows_per_draw,
        in_tails=in_tails,
        jumps=jumps,
        efficiency=selection.efficiency,
        checking_share=selection.checking_runs / selection.run_count,
    )
    constant = np.pad(selection.constant, (0, len(engine.series)))
    no_variance = np.zeros(height, dtype=bool)
    weights = engine.integrand.series_weights
    return Estimates(settings, state, rule, constant, no_variance, holds_noise, weights)


def _with_anchors(
    engine: Engine,
    estimates: Estimates,
    tally: RowTally,
    affordable: int,
    watch: Callable[[Estimates], None] | None,
) -> Estimates:
    """Add fresh points until they hardly widen any interval."""
    settings = estimates.settings
    integrand = engine.integrand
    terms = estimates.terms()
    are_totals = type(integrand.contrast) is TotalContrast
    if settings.allows_for_unseen:
        extrapolated = extrapolated_part(engine, terms.mean_f, affordable)
        estimates = replace(estimates, extrapolated=extrapolated)
    if are_totals:
        estimates = replace(estimates, pairs=find_paired_terms(engine, tally.k, tally.noise))

    def wanting(anchors: Anchors) -> Wanted:
        so_far = replace(estimates, anchors=anchors)
        if watch:
            watch(so_far)
        bounds = replace(so_far, constant=np.zeros_like(so_far.constant)).bounds()
        growth = int(growth_of_points(bounds, terms.rows).max())
        wanted = np.full(integrand.index_count, growth > 1)
        # Other indices share their evaluations. The folds' jackknife gets all the points, unless
        # there are many indices.
        if are_totals and (len(integrand.evaluators) == 1 or len(wanted) >= MANY_INDICES):
            wanted &= ~needs_no_points(bounds, terms.rows).all(axis=0)
        return Wanted(wanted, growth)

    most_points = 2 ** int(math.log2(settings.anchor_points or affordable))
    # Only in a total index do more redraws make G more variable.
    k = tally.k if are_totals else 1
    return replace(estimates, anchors=find_anchors(engine, terms.mean_f, k, most_points, wanting))


def _levels(engine: Engine) -> int:
    """Choose how often the runs are halved, for the figure of convergence."""
    entries = engine.integrand.height * engine.integrand.index_count
    affordable = min(_MOST_LEVELS, max(1, _MOST_STATE_ENTRIES // entries))
    halvings = math.log2(engine.selection.block_count / _BLOCKS_IN_LAST_LEVEL)
    return int(np.clip(halvings, 1, affordable))


def _usual_chunk_size(engine: Engine, k: int) -> int:
    at_once = max(engine.integrand.rows_at_once(k), _SMALLEST_CHUNK)
    return min(at_once, max(_SMALLEST_USUAL_CHUNK, len(engine.selection.runs) // _CHUNKS))


def _affordable_points(whole: Integrand, runs: int) -> int:
    """Choose the default cap on the number of fresh points."""
    probes = Probes.of(whole)
    integrand = probes.integrand if probes else whole
    outputs = len(integrand.centre)
    evaluations = _ANCHOR_EVALUATIONS
    fewest = 16 * FEWEST_POINTS
    terms = max(map(summed_terms, integrand.evaluators))
    if terms or outputs > _CHEAP_OUTPUTS:
        growth = np.clip(runs, *_GROWING_BUDGET) / _GROWING_BUDGET[0] if terms else 1
        evaluations = min(evaluations, int(_ANCHOR_TERMS * growth) // (terms + outputs))
        fewest = 8 * FEWEST_POINTS
    wanted = max(evaluations // (integrand.redraws.count + 1), 2 * runs)
    points = int(np.clip(wanted, fewest, MOST_POINTS))
    # With probes the pass always goes to its cap, which is therefore lower.
    return points // 4 if probes else points


def _noise_share(integrand: Integrand, noise: NoiseTerms, terms: Terms) -> Array:
    variance = integrand.with_series_rows(noise.mean_counted)
    return np.asarray(np.clip(variance / np.maximum(terms.mean[:, 0, V], 1e-300), 0, 1))
