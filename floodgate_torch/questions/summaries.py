"""Each output's mean, standard deviation and quantiles; for an event, its probability."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.analysis.mean_pass import Sample
from floodgate_torch.analysis.tails import tail_indices
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.anchors import Anchors
from floodgate_torch.inference.corrected_means import (
    MeanSums,
    corrected_mean,
    probability,
    with_equal_ends,
    with_unseen_ends,
)
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.margins import doubt_beyond_the_runs, kurtosis_and_index, least_doubt
from floodgate_torch.inference.unseen import NORMAL_KURTOSIS, blind_spot, reach
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.selection import Selection
from floodgate_torch.questions.quantiles import quantile_grid, quantiles

#: The terms: 1, z and its square; what the last two gain beyond the range of the runs; a high
#: power of the error, whose sum bounds the largest; and whether the value is other than 0 or 1.
_ONE, _Z, _SQUARE, _Z_BEYOND, _SQUARE_BEYOND, _ERROR, _NOT_BINARY, _TERMS = range(8)
_POWER = 8
#: The fresh points, and the values of outputs that they may come to.
_POINTS, _MOST_VALUES = (2**14, 2**22), 2**25
#: The variance gets no upper end if the runs' tail has this index, or if the surrogate puts this
#: share of it beyond their range. The next run could then multiply it.
_LONG_TAIL, _MOSTLY_BEYOND = 0.6, 1 / 3
#: The index of a tail of rare spikes. An unseen one is taken to be twice the largest.
_SPIKES = 1.0
_OPEN_ENDS = np.array([[-np.inf], [np.inf], [-np.inf], [np.inf]])


class Summaries:
    """Of single runs, even if they were repeated.

    Args:
        outputs: Their places among those that are analysed.
        anchors: Those of the indices, if their method has any. As many points are used here.
        no_variance: Which of all the outputs have none.
        with_quantiles: Whether those are wanted.
    """

    sets: Sequence[Sequence[int]] = ()
    of_single_runs = True

    def __init__(
        self,
        integrand: Integrand,
        selection: Selection,
        outputs: Sequence[int],
        anchors: Anchors | None,
        no_variance: Mask | None,
        with_quantiles: bool = True,
    ) -> None:
        device, self.outputs = integrand.redraws.device, np.asarray(outputs)
        self.index = torch.as_tensor(self.outputs, device=device)
        self.centre, self.scale = integrand.centre[self.index], integrand.scale[self.index]
        self.range = torch.as_tensor(
            selection.standardised_range()[:, outputs, None], device=device
        )
        self.events, self.constant = selection.events[outputs], selection.constant[outputs]
        self.shape, self.cost = (len(outputs), _TERMS), _TERMS * len(selection.names)
        self.no_variance = np.zeros(len(outputs), dtype=bool)
        if no_variance is not None:
            self.no_variance = no_variance[self.outputs]
        points = anchors.points if anchors else 0
        self.least_doubt = least_doubt(anchors)[self.outputs, 0] if anchors else 0.0
        self.kurtosis = (
            kurtosis_and_index(anchors)[0][self.outputs, 0] if anchors else NORMAL_KURTOSIS
        )
        self.selection = selection
        self.points = min(
            int(np.clip(points, *_POINTS)), max(512, _MOST_VALUES // len(selection.names))
        )
        self.grid = np.empty((len(outputs), 0))
        if with_quantiles:
            self.grid = quantile_grid(integrand, selection, self.outputs)
        self.limits, self.bins = torch.as_tensor(self.grid, device=device), self.grid.shape[1]

    def terms(self, sample: Sample) -> tuple[Tensor, Tensor | None]:
        values = sample.values.index_select(1, self.index)
        # Each is made in its place, since a map's are large. Fresh points need only the first.
        planes = values.new_empty(_TERMS if len(values) > 1 else _ERROR, *values.shape)
        one, z, square, beyond, square_beyond, *of_runs = planes
        one.fill_(1)
        torch.sub(values, self.centre, out=z).div_(self.scale)
        torch.clamp(z, *self.range, out=beyond)
        torch.addcmul(torch.mul(z, z, out=square), beyond, beyond, value=-1, out=square_beyond)
        beyond.sub_(z).abs_()
        if of_runs:
            torch.sub(z, z[-1], out=of_runs[0]).clamp_(-1e3, 1e3).square_().square_().square_()
            of_runs[1].copy_((values != 0) & (values != 1))
        terms = planes.movedim(0, 2)
        if not self.bins:
            return terms, None
        return terms, torch.stack([torch.searchsorted(self.limits, own) for own in values])

    def are_events(self, sums: MeanSums) -> Mask:
        """Those that were derived as such, and columns of zeros and ones."""
        return np.asarray(self.events | ((sums.mean_y[:, _NOT_BINARY] == 0) & ~self.constant))

    def share_of_runs(self, sums: MeanSums) -> Array:
        """That have each event."""
        return np.asarray(
            sums.mean_y[:, _Z] * self.scale[:, 0].cpu().numpy() + self.centre[:, 0].cpu().numpy()
        )

    def answers(self, sums: MeanSums, settings: AnalysisSettings) -> Array:
        """The five numbers of the mean, the sd and the quantiles, (5, outputs, statistics)."""
        centre = self.centre[:, 0].cpu().numpy()
        scale = self.scale[:, 0].cpu().numpy()
        largest_error = sums.y[..., _ERROR].sum(axis=0) ** (1 / _POWER)
        failed = self.selection.failed_share(settings.alpha)
        mean, variance = self._mean_and_variance(sums, settings, largest_error)
        mean = centre + scale * mean
        sd = scale * np.sqrt(variance.clip(0))
        # Runs that are all alike say nothing of how far another may lie.
        mean[1:, self.constant] = _OPEN_ENDS
        sd[1:, self.constant] = _OPEN_ENDS.clip(0)
        mean[1:, self.no_variance] = _OPEN_ENDS
        sd[:, self.no_variance] = np.vstack([[np.nan], _OPEN_ENDS.clip(0)])
        if (events := self.are_events(sums)).any():
            # An event stays in its own units, in which one run counts for 1.
            counts = sums.mapped(lambda v: v[..., _Z] * scale + v[..., _ONE] * centre)
            chance = probability(counts, settings.alpha, failed)
            mean = np.where(events, chance, mean)
            sd = np.where(events, _sd_of_event(chance), sd)
        statistics = [mean, sd]
        if self.bins:
            below = sums.mapped(lambda v: v[..., _TERMS:])
            statistics += quantiles(below, self.grid, settings, scale * largest_error, failed)
            for answer in statistics[2:]:
                # The grid has a value just below a constant, which no reader should see.
                np.copyto(answer, centre, where=self.constant & np.isfinite(answer))
        return np.stack(statistics, axis=-1)

    def _mean_and_variance(
        self, sums: MeanSums, settings: AnalysisSettings, largest_error: Array
    ) -> tuple[Array, Array]:
        """Each is (5, outputs), in standardised units."""
        alpha = settings.alpha
        beyond = np.zeros((_TERMS, 1)) if sums.points is None else sums.points.mean(axis=0).T
        doubts = beyond * doubt_beyond_the_runs(largest_error, False, self.least_doubt)
        values = sums.mapped(lambda v: v[..., _Z])
        smooth_mean = corrected_mean(values, alpha, doubt=doubts[_Z_BEYOND])
        centre = smooth_mean[0]
        squares = sums.mapped(
            lambda v: v[..., _SQUARE] - 2 * centre * v[..., _Z] + centre**2 * v[..., _ONE]
        )
        smooth_variance = corrected_mean(squares, alpha, doubt=doubts[_SQUARE_BEYOND])
        mean = with_equal_ends(smooth_mean)
        variance = with_equal_ends(smooth_variance)
        if settings.allows_for_unseen:
            share = blind_spot(sums.draws, alpha)
            size = smooth_variance[0].clip(0)
            tails = tail_indices(self.selection.sample[:, self.outputs])
            # The runs' standard deviation is no measure of an output that has only rare spikes.
            extremes = np.abs(self.range[..., 0].cpu().numpy() - centre)
            shift = share * np.maximum(np.sqrt(size), 2 * extremes * (tails >= _SPIKES))
            mean = with_unseen_ends(smooth_mean, values, alpha, shift, beyond[_Z_BEYOND])
            shift = share * size * (1 + 2 * reach(share, self.kurtosis))
            variance = with_unseen_ends(
                smooth_variance, squares, alpha, shift, beyond[_SQUARE_BEYOND]
            )
            extrapolated = beyond[_SQUARE_BEYOND] > _MOSTLY_BEYOND * size
            alone = corrected_mean(replace(squares, points=None), alpha)
            variance[1] = np.where(extrapolated, np.minimum(variance[1], alone[1]), variance[1])
            variance[2, extrapolated | (tails.max(axis=0) >= _LONG_TAIL)] = np.inf
        # The squares are about an estimate of the mean.
        mean_errors = (mean[[2, 4]] - mean[[1, 3]]) / 2
        variance[[1, 3]] -= mean_errors**2
        variance[[2, 4]] += mean_errors**2 / 4
        return mean, variance


def _sd_of_event(chance: Array) -> Array:
    """From the five numbers of a probability p to those of sqrt(p (1 - p))."""
    sd = np.sqrt(chance * (1 - chance))
    numbers = [sd[0]]
    for lower, upper in ((1, 2), (3, 4)):
        holds_a_half = (chance[lower] < 0.5) & (chance[upper] > 0.5)
        numbers.append(np.minimum(sd[lower], sd[upper]))
        numbers.append(np.where(holds_a_half, 0.5, np.maximum(sd[lower], sd[upper])))
    return np.stack(numbers)
