"""Each output's mean, standard deviation and quantiles, or an event's probability.

With a narrower range, each output's variance there is also compared with its variance overall.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.margins import (
    NORMAL_KURTOSIS,
    blind_spot,
    doubt_beyond_the_runs,
    least_doubt,
    reach,
)
from floodgate_torch.inference.mean_tally import MeanTerms, Sample
from floodgate_torch.inference.means import (
    MeanSums,
    corrected_mean,
    probability,
    with_equal_ends,
    with_failures,
    with_unseen_ends,
)
from floodgate_torch.inference.tails import tail_indices
from floodgate_torch.questions.question import Analysis, Findings
from floodgate_torch.results.answers import QUANTILES, TURNED_AROUND, Answer

#: The terms are 1, the standardised value z and its square; what the last two gain beyond the range
#: of the runs; a high power of the error; and whether the value is other than 0 or 1.
_ONE, _Z, _SQUARE, _Z_BEYOND, _SQUARE_BEYOND, _ERROR, _NOT_BINARY, _TERMS = range(8)
#: The sum of this power of the errors bounds the largest of them.
_POWER = 8
#: There are between so many fresh points, as long as they give at most `_MOST_VALUES` of outputs.
_POINTS = (2**14, 2**22)
_MOST_VALUES = 2**25
#: Up to so many runs the fewest points suffice. More runs get as many as the indices had.
_FEW_RUNS = 1000
#: The variance gets no upper end if the runs' tail has this index, or if the surrogate puts this
#: share of it beyond their range. The next run could then multiply it.
_LONG_TAIL = 0.6
_MOSTLY_BEYOND = 1 / 3
#: A tail with this index consists of rare spikes. An unseen one is taken to be twice the largest.
_SPIKES = 1.0
_OPEN_ENDS = np.array([[-np.inf], [np.inf], [-np.inf], [np.inf]])
#: Around each quantile, the distribution function is bounded at a number of values in this range.
#: It is usually `_USUAL_GRID`, and all outputs together have at most `_WHOLE_GRID`.
_GRID = (6, 1000)
_USUAL_GRID = 40
_WHOLE_GRID = 2**16
#: Those values reach so many standard errors from the runs' quantile.
_GRID_REACH = 5
#: With fewer runs on one side of an event, its indices rest on too little.
_FEW_EVENTS = 10


def answer_summaries(analysis: Analysis) -> Findings:
    """Summarise each output that the result lists. Repeated runs count one by one."""
    diagnostics = [Code.SUMMARIES_FROM_RUNS(doubts=analysis.doubts)] if analysis.doubts else []
    engine = analysis.engine
    large = {series.name for series in engine.large_series}
    names = [name for name in engine.listed_rows if name not in large]
    if not names:
        return Findings([], diagnostics)
    summaries = Summaries(analysis, names, with_quantiles=True)
    values = summaries.values(analysis.settings.alpha)
    answers = []
    for row, (name, is_event) in enumerate(zip(names, summaries.are_events, strict=True)):
        mean, sd, *quantiles = values[:, row].T
        answers.append(Answer.of("probability" if is_event else "mean", mean, name))
        answers.append(Answer.of("sd", sd, name))
        if not is_event:
            for level, quantile in zip(QUANTILES, quantiles, strict=True):
                answers.append(Answer.of("quantile", quantile, name, kind=str(level)))
        if summaries.events[row]:
            diagnostics += _event_warnings(summaries, row, name, mean)
    return Findings([*answers, *_variance_ratios(analysis, names, summaries)], diagnostics)


def _event_warnings(summaries: "Summaries", row: int, name: str, chance: Array) -> list[Diagnostic]:
    """Warn if few runs, or none, lie on one side of an event."""
    runs = round(summaries.sums.counts.sum() * summaries.selection.efficiency)
    count = round(summaries.in_units.mean_y[row] * runs)
    if summaries.constant[row] and count in (0, runs):
        side = (
            {"always": True, "bound": chance[1]} if count else {"never": True, "bound": chance[2]}
        )
        confidence = 100 * (1 - summaries.settings.alpha)
        return [Code.EVENT_NOT_REACHED(output=name, confidence=confidence, **side)]
    fewer = max(1, min(count, runs - count))
    if fewer >= _FEW_EVENTS:
        return []
    return [
        Code.RARE_EVENT(
            output=name, runs=fewer, **{"rare" if 2 * count <= runs else "common": True}
        )
    ]


def _variance_ratios(analysis: Analysis, names: list[str], within: "Summaries") -> list[Answer]:
    """Divide each variance within the narrower range by that overall, if there is such a range."""
    uncut = analysis.problem.uncut_selection
    if uncut is None:
        return []
    engine = Engine.start(analysis.problem, uncut, analysis.engine.passes, analysis.settings.seed)
    overall = Summaries(replace(analysis, engine=engine), names)
    # The two intervals must hold together.
    alpha = analysis.settings.alpha / 2
    sd_within = within.values(alpha)[..., 1]
    sd_overall = overall.values(alpha)[..., 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = (sd_within / sd_overall[TURNED_AROUND]) ** 2
    return [Answer.of("variance_ratio", ratios[:, row], name) for row, name in enumerate(names)]


class _SummaryTerms(MeanTerms):
    """The terms of some outputs. The bins are the events y <= q, for each q of a grid."""

    def __init__(self, analysis: Analysis, outputs: Sequence[int], grid: Array) -> None:
        selection = analysis.engine.selection
        integrand = analysis.engine.integrand
        anchors = analysis.indices.anchors
        self.rows = torch.tensor(outputs, device=integrand.device)
        self.centre = integrand.centre[self.rows]
        self.scale = integrand.scale[self.rows]
        seen_range = selection.standardised_range()[:, outputs, None]
        self.seen_range = torch.as_tensor(seen_range, device=integrand.device)
        self.grid = torch.as_tensor(grid, device=integrand.device)
        self.bins = grid.shape[1]
        self.shape = (len(outputs), _TERMS)
        wanted = anchors.points if anchors and selection.draw_count > _FEW_RUNS else 0
        affordable = max(512, _MOST_VALUES // len(selection.output_names))
        self.points = min(int(np.clip(wanted, *_POINTS)), affordable)
        self.kept_as = ("summaries", outputs, grid, self.points)

    def terms(self, sample: Sample) -> Tensor:
        values = sample.values.index_select(1, self.rows)
        # Each is made in its place, since a map's are large. Fresh points need only the first five.
        planes = values.new_empty(_TERMS if len(values) > 1 else _ERROR, *values.shape)
        one, z, square, beyond, square_beyond, *only_in_runs = planes
        one.fill_(1)
        torch.sub(values, self.centre, out=z).div_(self.scale)
        torch.mul(z, z, out=square)
        clipped = torch.clamp(z, *self.seen_range, out=beyond)
        torch.addcmul(square, clipped, clipped, value=-1, out=square_beyond)
        clipped.sub_(z).abs_()
        if only_in_runs:
            error, not_binary = only_in_runs
            torch.sub(z, z[-1], out=error).clamp_(-1e3, 1e3).square_().square_().square_()
            not_binary.copy_((values != 0) & (values != 1))
        return planes.movedim(0, 2)

    def first_bins(self, sample: Sample) -> Tensor:
        values = sample.values.index_select(1, self.rows)
        return torch.stack([torch.searchsorted(self.grid, source) for source in values])


class Summaries:
    """Makes the two passes for some outputs, and then gives their statistics at any confidence.

    Attributes:
        events: The outputs that were derived as true or false, or whose runs are all 0 or 1.
        are_events: Those, and the outputs whose single runs are all 0 or 1 if runs were repeated.
        in_units: The sums of the values themselves.
    """

    def __init__(self, analysis: Analysis, names: Sequence[str], with_quantiles: bool = False):
        self.settings = analysis.settings
        self.selection = selection = analysis.engine.selection
        self.outputs = outputs = name_positions(names, selection.output_names, "output")
        self.centre, self.scale = np.stack(selection.standardisation)[:, outputs]
        self.events = selection.events[outputs]
        self.constant = selection.constant[outputs]
        self.no_variance = analysis.indices.no_variance[outputs]
        anchors = analysis.indices.anchors
        self.least_doubt = least_doubt(anchors)[outputs, 0] if anchors else 0.0
        self.kurtosis = anchors.kurtosis[outputs, 0] if anchors else NORMAL_KURTOSIS
        steepening = analysis.indices.steepening
        self.steeper_mean = steepening.mean[outputs].T if steepening else np.zeros((2, 1))
        self.steeper_variance = steepening.variance[outputs] if steepening else 0.0
        self.grid = np.empty((len(outputs), 0))
        if with_quantiles:
            self.grid = _quantile_grid(analysis.engine, outputs)
        self.sums = analysis.sums(_SummaryTerms(analysis, outputs, self.grid))
        self.in_units = self.sums.mapped(
            lambda terms: terms[..., _Z] * self.scale + terms[..., _ONE] * self.centre
        )
        binary = (self.sums.mean_y[:, _NOT_BINARY] == 0) & ~self.constant
        self.are_events: Mask = self.events | binary
        self.largest_error = self.sums.y[..., _ERROR].sum(axis=0) ** (1 / _POWER)

    def values(self, alpha: float) -> Array:
        """Return the mean, the sd and any quantiles with their ends, (5, outputs, statistics)."""
        mean, variance = self._mean_and_variance(alpha)
        mean = self.centre + self.scale * mean
        sd = self.scale * np.sqrt(variance.clip(0))
        # Runs that are all alike say nothing of how far another may lie.
        mean[1:, self.constant | self.no_variance] = _OPEN_ENDS
        sd[1:, self.constant | self.no_variance] = _OPEN_ENDS.clip(0)
        sd[0, self.no_variance] = np.nan
        failed_share = self.selection.failed_share(alpha)
        if self.are_events.any():
            # An event stays in its units, in which one run counts for 1.
            chance = probability(self.in_units, alpha, failed_share)
            mean = np.where(self.are_events, chance, mean)
            sd = np.where(self.are_events, _sd_of_event(chance), sd)
        quantiles = self._quantiles(alpha, failed_share) if self.grid.size else []
        return np.stack([mean, sd, *quantiles], axis=-1)

    def _mean_and_variance(self, alpha: float) -> tuple[Array, Array]:
        """Return the five numbers of each, (5, outputs), in standardised units."""
        sums = self.sums
        beyond = np.zeros((_TERMS, 1)) if sums.points is None else sums.points.mean(axis=0).T
        doubts = beyond * doubt_beyond_the_runs(self.largest_error, False, self.least_doubt)
        values = sums.mapped(lambda terms: terms[..., _Z])
        smooth_mean = self._smooth_mean(values, alpha, doubts[_Z_BEYOND])
        smooth_mean[1] -= self.steeper_mean[0]
        smooth_mean[2] += self.steeper_mean[1]
        centre = smooth_mean[0]

        def about_the_mean(terms: Array) -> Array:
            return terms[..., _SQUARE] - 2 * centre * terms[..., _Z] + centre**2 * terms[..., _ONE]

        squares = sums.mapped(about_the_mean)
        smooth_variance = self._smooth_mean(squares, alpha, doubts[_SQUARE_BEYOND])
        smooth_variance[2] += self.steeper_variance
        mean = with_equal_ends(smooth_mean)
        variance = with_equal_ends(smooth_variance)
        if self.settings.allows_for_unseen:
            tails = tail_indices(self.selection.output_sample[:, self.outputs])
            # The runs' standard deviation is no measure of an output that has only rare spikes.
            extremes = np.abs(self.selection.standardised_range()[:, self.outputs] - centre)
            effect = np.maximum(
                smooth_variance[0].clip(0) ** 0.5, 2 * extremes * (tails >= _SPIKES)
            )
            shift = blind_spot(sums.draws, alpha) * effect
            mean = with_unseen_ends(smooth_mean, values, alpha, shift, beyond[_Z_BEYOND])
            variance = self._unseen_variance(
                smooth_variance, squares, alpha, beyond[_SQUARE_BEYOND]
            )
            variance[2, tails.max(axis=0) >= _LONG_TAIL] = np.inf
        # The squares are about an estimate of the mean, whose error moves their ends.
        mean_errors = (mean[[2, 4]] - mean[[1, 3]]) / 2
        variance[[1, 3]] -= mean_errors**2
        variance[[2, 4]] += mean_errors**2 / 4
        return mean, variance

    def _smooth_mean(self, sums: MeanSums, alpha: float, doubt: Array) -> Array:
        """Bound a mean, whose part beyond the runs' outputs may be off by the `doubt`."""
        if self.selection.change.other is None:
            return corrected_mean(sums, alpha, doubt=doubt)
        # Under other distributions, the runs alone lack that part as well.
        return np.asarray(corrected_mean(sums, alpha) + np.array([[0], [-1], [1]]) * doubt)

    def _unseen_variance(
        self, smooth: Array, squares: MeanSums, alpha: float, beyond: Array
    ) -> Array:
        """Widen the variance. The surrogate puts the part `beyond` past the range of the runs."""
        share = blind_spot(squares.draws, alpha)
        estimate = smooth[0].clip(0)
        shift = share * estimate * (1 + 2 * reach(share, self.kurtosis))
        variance = with_unseen_ends(smooth, squares, alpha, shift, beyond)
        from_runs = corrected_mean(replace(squares, points=None), alpha)
        extrapolated = beyond > _MOSTLY_BEYOND * np.minimum(estimate, from_runs[0])
        variance[1] = np.where(extrapolated, np.minimum(variance[1], from_runs[1]), variance[1])
        variance[2, extrapolated] = np.inf
        return variance

    def _quantiles(self, alpha: float, failed_share: float) -> list[Array]:
        """Return the five numbers of each of the `QUANTILES`, (5, outputs).

        The intervals for P(y <= q) allow for the blind spot already. A smooth simulator's quantile
        is also within twice the largest error of the surrogate's quantile.
        """
        below = self.sums.mapped(lambda terms: terms[..., _TERMS:])
        chances = probability(below, alpha, failed_share)
        distance = 2 * self.scale * self.largest_error
        answers = []
        for level in QUANTILES:
            estimate, lower, upper = _inverted(chances[[0, 3, 4]], self.grid, level)
            smooth = np.stack([lower, upper])
            if below.points is not None:
                offsets = np.array([0, -1, 1])[:, None, None] * sum(below.surrogate_margins(alpha))
                of_surrogate = with_failures(below.points.mean(axis=0) + offsets, failed_share)
                _, low, high = _inverted(of_surrogate, self.grid, level)
                near = np.stack([np.fmax(lower, low - distance), np.fmin(upper, high + distance)])
                smooth = np.where(near[0] <= near[1], near, smooth)
            ends = smooth
            if self.settings.allows_for_unseen:
                ends = _inverted(chances[:3], self.grid, level)[1:]
            numbers = np.stack([estimate.clip(*smooth), *ends, *smooth])
            # The grid has a value just below a constant, which no reader should see.
            answers.append(np.where(self.constant & np.isfinite(numbers), self.centre, numbers))
        return answers


def _sd_of_event(chance: Array) -> Array:
    """Turn the five numbers of a probability p into those of sqrt(p (1 - p))."""
    sd = np.sqrt(chance * (1 - chance))
    numbers = [sd[0]]
    for lower, upper in ((1, 2), (3, 4)):
        holds_a_half = (chance[lower] < 0.5) & (chance[upper] > 0.5)
        numbers.append(np.minimum(sd[lower], sd[upper]))
        numbers.append(np.where(holds_a_half, 0.5, np.maximum(sd[lower], sd[upper])))
    return np.stack(numbers)


def _inverted(chances: Array, grid: Array, level: float) -> Array:
    """Find a quantile, (3, outputs), from the estimate and the ends of P(y <= q) on a grid."""
    estimates, lower, upper = chances
    rows = np.arange(len(grid))
    open_grid = np.pad(grid, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    surely_below = np.logical_and.accumulate(upper < level, axis=1).sum(axis=1)
    surely_above = np.logical_and.accumulate(lower[:, ::-1] >= level, axis=1).sum(axis=1)
    rising = np.sort(estimates, axis=1)
    above = np.clip((rising < level).sum(axis=1), 1, grid.shape[1] - 1)
    step = np.maximum(rising[rows, above] - rising[rows, above - 1], 1e-300)
    back = np.clip(rising[rows, above] - level, 0, step) / step
    estimate = grid[rows, above] - back * (grid[rows, above] - grid[rows, above - 1])
    return np.stack([estimate, open_grid[rows, surely_below], open_grid[rows, -1 - surely_above]])


def _quantile_grid(engine: Engine, outputs: list[int]) -> Array:
    """Choose values near each quantile of the runs and of the surrogate, (outputs, values)."""
    selection = engine.selection
    y = selection.output_sample
    if engine.repeats:
        sampled = selection.run_sample.positions
        _, y = engine.repeats.points.repeats(sampled, selection.output_columns)
    y = y[:, outputs]
    draws = min(selection.draw_count, len(y))
    wanted = _USUAL_GRID * math.sqrt(selection.draw_count / draws)
    count = int(np.clip(min(wanted, _WHOLE_GRID / len(outputs)), *_GRID))
    low = np.minimum(selection.lowest[outputs], y.min(axis=0))
    high = np.maximum(selection.highest[outputs], y.max(axis=0))
    # There are far values too, in case the runs are much less even than independent ones.
    far = np.quantile(y, np.linspace(0.01, 0.99, count // 2), axis=0)
    parts = [_near_quantiles(y, draws, count), far, np.nextafter(low, -np.inf), high]
    if not selection.lacks_distribution:
        f = engine.fresh_values(min(4096, 2**22 // len(outputs)), np.array(outputs))
        parts += [_near_quantiles(f, len(f), count), f.min(axis=0), f.max(axis=0)]
    return np.ascontiguousarray(np.sort(np.vstack(parts), axis=0).T)


def _near_quantiles(values: Array, draws: float, count: int) -> Array:
    levels = np.array(QUANTILES)[:, None]
    distance = _GRID_REACH * np.sqrt(levels * (1 - levels) / draws) + 2 / draws
    levels = np.clip(levels + distance * np.linspace(-1, 1, count), 0, 1)
    # Right at a run's value, the least error would put that run on the wrong side.
    return np.asarray(np.quantile(values, levels.ravel(), axis=0, method="midpoint"))
