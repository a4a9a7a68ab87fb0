"""A control variate for sets that hold most of the inputs, as those of first-order indices do.

Redrawing such a set gives nearly the point that redrawing every input gives, so the two totals err
alike. The total of every input is the variance, which is known far better. The gap between those
two is pure error, and most of it is taken off (after Saltelli et al. 2010).
"""

from dataclasses import dataclass

import numpy as np

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.inference.integrand import Integrand, TotalContrast, with_pooled_last
from floodgate_torch.inputs.redraws import all_but


@dataclass(frozen=True)
class Control:
    """The control variate of one integrand.

    Attributes:
        integrand: It has the set of every input as a last one, if any set is `helped`.
        helped: The sets of the original integrand that hold most of the inputs.
    """

    integrand: Integrand
    helped: Mask

    @classmethod
    def of(cls, integrand: Integrand) -> "Control":
        inputs = integrand.redraws.inputs
        sets = integrand.redraws.sets
        helped = np.zeros(integrand.index_count, dtype=bool)
        # A user's sampler need not be able to redraw all the inputs.
        if type(integrand.contrast) is TotalContrast and not inputs.has_sampler:
            helped[:] = [2 * len(columns) > len(inputs) + 1 for columns in sets]
        if helped.any():
            integrand = integrand.redrawing([*sets, all_but(inputs, [])])
        return cls(integrand, helped)

    def wanted(self, asked: Mask) -> Mask:
        """Extend the sets that need more points. The helped ones and the last go on together."""
        if not self.helped.any():
            return asked
        together = asked[self.helped].any()
        return np.append(np.where(self.helped, together, asked), together)

    def applied(self, means: Array, series_weights: Array | None) -> Array:
        """Correct the totals in (replicates, folds, outputs, sets, sums), and drop the last set."""
        if not self.helped.any():
            return means
        total, first, second = np.moveaxis(means[..., :3], -1, 0)
        centre = first.mean(axis=0)
        variance = with_pooled_last(second - centre * (2 * first - centre), series_weights, -2)
        error = (total - variance)[..., -1:]
        index = total.mean(axis=(0, 1)) / np.maximum(variance.mean(axis=(0, 1)), 1e-100)
        first_order = 1 - index[:, :-1].clip(0, 1)
        # This weight is the best one for a sum of normal effects.
        weight = (1 - first_order) * (1 - first_order**2) * self.helped
        corrected = means[..., :-1, :].copy()
        corrected[..., 0] -= weight * error
        return corrected
