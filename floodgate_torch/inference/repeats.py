"""What repeated runs say of a simulator's noise.

The mean of R runs still holds 1 / R of the noise, which is no error of the surrogate's.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.statistics import t_isf
from floodgate_torch.inference.integrand import Integrand, Pooling
from floodgate_torch.inference.state import CROSS, SQUARED_ERROR, SQUARED_OUTPUT
from floodgate_torch.problem.selection import Rows, Selection
from floodgate_torch.runs.points import Points

#: Sample variances are skewed. The error of m of them counts 1 + this / m times.
_FEW_VARIANCES = 8
#: With a smaller factor, the noise's share of Poisson counts is held only 94% of the time.
_LONG_TAILS = 1.1


@dataclass(frozen=True)
class NoiseTerms:
    """Corrections to the terms of each point, in standardised units.

    Attributes:
        left: Its mean estimates the noise that is left in the points' means, (outputs, points).
        counted: Its mean estimates the noise that counts as variance: none, for the mean response.
        mean_counted: That mean, on the host, (outputs,).
        holders: It is 1 for each set that the noise belongs to, like one more input, (sets,).
        pooling: That of the series, if there are any.
    """

    left: Tensor
    counted: Tensor
    mean_counted: Array
    holders: Tensor
    pooling: Pooling | None

    def of_points(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Return `left` and `counted` at some points, with a row for each series."""
        left = self.left.index_select(1, positions)
        counted = self.counted.index_select(1, positions)
        if self.pooling is None:
            return left, counted
        return self.pooling.appended(left), self.pooling.appended(counted)

    def correct(self, target_terms: Tensor, shared_terms: Tensor, positions: Tensor) -> None:
        """Change the `row_terms` of some points in place."""
        left, counted = self.of_points(positions)
        shared_terms[:, SQUARED_ERROR] -= left
        shared_terms[:, SQUARED_OUTPUT] += counted - left
        target_terms[:, :, CROSS] += self.holders[:, None] * counted[:, None]


@dataclass(frozen=True)
class Repeats:
    """The usable points of a noisy simulator.

    Attributes:
        points: All the points, with the single runs behind them.
        rows: The usable ones.
        counts, variances: The runs at each, and their standardised variance, (points, outputs).
    """

    selection: Selection
    points: Points
    rows: Rows
    counts: Array
    variances: Array

    @classmethod
    def of(cls, selection: Selection) -> "Repeats | None":
        """Return None unless the runs were repeated."""
        points = selection.runs
        if not isinstance(points, Points):
            return None
        rows = selection.read(0, len(points))
        scale = selection.standardisation[1]
        usable = np.ix_(rows.positions, np.array(selection.output_columns))
        variances = points.variances[usable] / scale / scale
        return cls(selection, points, rows, points.counts[usable], variances)

    @property
    def weights(self) -> Array:
        """What each point counts for, with the mean 1, (points, 1)."""
        weights = self.rows.weights
        return np.ones((len(self.counts), 1)) if weights is None else weights[:, None]

    @property
    def repeated_points(self) -> Array:
        """The effective number of points that were repeated, and at least 1, (outputs,)."""
        weights = self.weights * (self.counts > 1)
        return np.maximum(weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0).clip(1e-300), 1)

    def _noise_by_point(self) -> tuple[Array, Array]:
        """Find each point's part in the noise's variance, and in what is left of it in the means.

        A point with one run takes the mean of the repeated ones, which then carry its error too.
        """
        repeated = self.counts > 1
        weight = np.where(repeated.any(axis=0), (self.weights * repeated).sum(axis=0), 1)
        mean = (self.weights * self.variances).sum(axis=0) / weight
        deviations = np.where(repeated, self.variances - mean, 0)
        for_singles = deviations * (len(deviations) / weight - 1)
        for_singles *= 1 + _FEW_VARIANCES / self.repeated_points
        return mean + deviations + for_singles, (mean + deviations) / self.counts + for_singles

    def terms(self, integrand: Integrand, holders: Array, mean_response: bool) -> NoiseTerms:
        whole, left = self._noise_by_point()
        by_position = np.zeros((2, whole.shape[1], len(self.points)))
        by_position[0][:, self.rows.positions] = left.T
        counted = np.zeros_like(whole) if mean_response else whole
        by_position[1][:, self.rows.positions] = counted.T
        left_noise, counted_noise = torch.as_tensor(by_position, device=integrand.device)
        on_device = torch.as_tensor(holders, device=integrand.device)
        mean_counted = (self.weights * counted).mean(axis=0)
        return NoiseTerms(left_noise, counted_noise, mean_counted, on_device, integrand.pooling)

    def shares(self, alpha: float) -> Array:
        """Estimate the noise's share of each output's variance, with its ends, (3, outputs).

        The ends come from the delta method over the blocks, on the scale of log-odds.
        """
        whole, left = self._noise_by_point()
        centre, scale = self.selection.standardisation
        y = (self.rows.y - centre) / scale
        count = len(y)
        deviations = y - (self.weights * y).mean(axis=0)
        effective = count * self.selection.efficiency
        squares = self.weights * (deviations**2 * effective / (effective - 1) - left + whole)
        whole = self.weights * whole
        variance = np.maximum(squares.mean(axis=0), 1e-300)
        share = np.clip(whole.mean(axis=0) / variance, 0, 1)

        block = self.selection.block_layout.of(self.rows.positions)
        starts = np.flatnonzero(np.diff(block, prepend=-1))
        sums = np.add.reduceat((whole - share * squares) / variance, starts)
        error = sums.std(axis=0, ddof=1) * len(sums) ** 0.5 / count
        draws = np.clip(self.repeated_points, 2, max(2, len(sums) * self.selection.efficiency))
        margin = t_isf(alpha / 2, draws - 1) * error * (_LONG_TAILS + _FEW_VARIANCES / draws)

        inside = np.clip(share, 1e-12, 1 - 1e-12)
        in_log_odds = margin / (inside * (1 - inside))
        lower = special.expit(special.logit(inside) - in_log_odds)
        upper = special.expit(special.logit(inside) + in_log_odds)
        # Near 1 those odds say nothing.
        lower = np.where(share > 0.5, np.maximum(lower, share - 1.5 * margin), lower)
        ends = np.stack([share, np.minimum(lower, share), np.maximum(upper, share)])
        return np.asarray(ends * (share > 0))
