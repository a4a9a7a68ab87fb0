"""Continue an output that is still growing steeper where an unbounded input's runs end.

A surrogate levels off beyond its runs, however exact it is within them. A simulator whose slope has
grown steadily up to the last run may well go on so. docs/method/margins.md has the formulas.
"""

from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.statistics import normal_pdf
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.integrand import TotalContrast
from floodgate_torch.inference.tails import clear_effect, predictions_along
from floodgate_torch.inputs.distributions import SCORES

#: The surrogate is read at the last run and at three earlier values, this far apart in the input's
#: normal score. The tail is summed in steps of the same size, as far as the second number.
_STEP = 0.5
_FURTHEST_SCORE = 6.0
#: Only one fresh point in 4,000 lies beyond this score. So the analysis may not have seen the
#: surrogate grow further, even if it does.
_REACH_OF_POINTS = 3.5
#: An output steepens if each step is more than this multiple of the one before. A square stays
#: below it from a score of 2 on.
_LEAST_GROWTH = 1.4
#: If one of those two multiples is so many times the other, the output has a kink and no trend.
_UNSTEADY = 1.5
#: No faster growth than this is continued, as its variance would lie beyond the furthest score.
_MOST_GROWTH = 2.7
#: The continuation is a best guess, so the margins allow for this multiple of it.
_ALLOWANCE = 1.5


@dataclass(frozen=True)
class Steepening:
    """What the continued tails add to the surrogate's moments, in standardised units.

    Attributes:
        mean: How far each output's mean would fall and rise, (outputs, 2).
        variance: The gain in variance, for each output and then each series, (rows,).
        of_indices: The part of that gain which may belong to each index, (rows, indices).
    """

    mean: Array
    variance: Array
    of_indices: Array

    def margin(self, ends: Array, variance: Array) -> Array:
        """Find how far two `ends` of the indices move, if the outputs had this `variance`."""
        lower, upper = np.nan_to_num(ends).clip(0, 1)
        gain = self.variance[:, None]
        whole = np.maximum(variance + gain, 1e-300)
        return np.stack([lower * gain, (1 - upper) * self.of_indices]) / whole


def find_steepening(engine: Engine, mean_f: Array) -> Steepening | None:
    """Continue each tail that steepens, and add up the gains. Return None if there is none."""
    mean_f = mean_f[: len(engine.selection.output_names)]
    tails = (
        _Tail(engine, mean_f, column, side)
        for column, marginal in enumerate(engine.selection.inputs.marginals)
        for side in (-1, 1)
        if not marginal.bounded and not marginal.is_observed
    )
    with np.errstate(invalid="ignore", over="ignore"):
        gains = [gain for tail in tails if (gain := tail.gain())]
    if not gains:
        return None
    with_series = engine.integrand.with_series_rows
    return Steepening(
        mean=with_series(np.sum([gain.mean for gain in gains], axis=0)),
        variance=with_series(np.sum([gain.variance for gain in gains], axis=0)),
        of_indices=with_series(np.sum([gain.of_indices for gain in gains], axis=0)),
    )


@dataclass(frozen=True)
class _Tail:
    """The lower (-1) or the upper (1) `side` of one input. Its scores grow outwards."""

    engine: Engine
    mean_f: Array
    column: int
    side: int

    def gain(self) -> Steepening | None:
        """Find what this tail adds to the outputs, if any of them steepens in it."""
        selection = self.engine.selection
        last_run = selection.input_range[max(self.side, 0), self.column]
        last = self.side * np.interp(last_run, self._quantiles, SCORES)
        beyond = np.arange(last + _STEP / 2, _FURTHEST_SCORE, _STEP)
        if not len(beyond):
            return None
        scores = last + _STEP * np.arange(-3, 1)
        within = self._values(scores, selection.probe_inputs)
        steps = np.diff(within, axis=0)
        sizes = np.abs(steps).mean(axis=1)
        growth, faster = np.sort(sizes[1:] / np.maximum(sizes[:-1], 1e-100), axis=0)
        steepens = (growth > _LEAST_GROWTH) & (faster < _UNSTEADY * growth)
        steepens &= ~selection.events & ~selection.constant
        if steepens.any():
            steepens &= sizes[-1] * selection.standardisation[1] > clear_effect(self.engine)
        if not steepens.any():
            return None

        # The further steps form a geometric series.
        growth = growth.clip(_LEAST_GROWTH, _MOST_GROWTH)
        counts = ((beyond - last) / _STEP)[:, None, None]
        continued = within[-1] + steps[-1] * growth * (growth**counts - 1) / (growth - 1)
        seen = beyond.clip(max=max(last, _REACH_OF_POINTS))
        surrogate = self._values(seen, selection.probe_inputs)
        masses = _ALLOWANCE * _STEP * normal_pdf(beyond)
        shift = masses @ (continued - surrogate).mean(axis=1)
        variance = masses @ (continued**2 - surrogate**2).mean(axis=1)
        steepens &= np.isfinite(variance)
        shift, variance = np.where(steepens, [shift, variance.clip(0)], 0)
        shares = self._shares_of_indices(scores[-2:], steps[-1])
        return Steepening(np.outer(shift, [-1, 1]).clip(0), variance, variance[:, None] * shares)

    @property
    def _quantiles(self) -> Array:
        return self.engine.selection.inputs.marginals[self.column].table

    def _values(self, scores: Array, runs: Array) -> Array:
        """Predict the runs with the input at each score, centred and standardised."""
        centre, scale = self.engine.selection.standardisation
        levels = np.interp(self.side * scores, SCORES, self._quantiles)
        values = predictions_along(self.engine, runs, self.column, levels)
        return np.asarray((values - centre) / scale - self.mean_f)

    def _shares_of_indices(self, scores: Array, step: Array) -> Array:
        """Find how much of the `step` between two scores each index holds, (outputs, indices).

        A total index of other inputs holds the part that interacts with them. An index of any
        other kind might hold all of it.
        """
        integrand = self.engine.integrand
        shares = np.ones((step.shape[1], integrand.index_count))
        if type(integrand.contrast) is not TotalContrast:
            return shares
        runs = self.engine.selection.probe_inputs
        size = np.square(step).mean(axis=0).clip(1e-100)
        for place, columns in enumerate(integrand.redraws.sets):
            if self.column not in columns:
                is_redrawn = np.isin(np.arange(runs.shape[1]), columns)
                before, after = self._values(scores, np.where(is_redrawn, runs[::-1], runs))
                shares[:, place] = np.square(after - before - step).mean(axis=0) / 2 / size
        return np.asarray(np.fmin(shares, 1))
