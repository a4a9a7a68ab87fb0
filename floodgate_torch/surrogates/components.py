"""A long series as a few fixed shapes, whose sizes are all that a fold has to learn."""

import numpy as np
from torch import Tensor

from floodgate_torch.basics.seeds import Array
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.scaling import spread

MOST_COMPONENTS = 12
#: Shapes are added until no step has more of its variance left than the first of these. They are
#: used only if the mean step then has less left than the second.
_EXACT, _ENOUGH = 1e-6, 1e-3


class Components(Fitted):
    """Principal components of the standardised steps.

    Attributes:
        mean: (outputs,).
        shapes: In the outputs' own units, (components, outputs).
    """

    mean: Tensor
    shapes: Tensor

    @classmethod
    def of(cls, y: Array) -> tuple["Components", Array] | None:
        """Also the map from centred outputs to sizes; or None, if a few shapes are too few."""
        mean, scale = y[0] + (y - y[0]).mean(axis=0), spread(y)
        unit = (y - mean) / scale
        _, sizes, axes = np.linalg.svd(unit, full_matrices=False)
        most = min(MOST_COMPONENTS, len(y) // 4)
        explained = ((sizes[:most, None] * axes[:most]) ** 2).cumsum(axis=0) / len(y)
        left = np.mean(unit**2, axis=0) - explained
        count = min(most, 1 + int((left.max(axis=1) > _EXACT).sum()))
        if left[count - 1].mean() > _ENOUGH:
            return None
        varies = np.ptp(y, axis=0) > 0
        return cls(mean=mean, shapes=axes[:count] * scale * varies), (axes[:count] / scale).T

    def forward(self, sizes: Tensor) -> Tensor:
        """From (rows, components) to (rows, outputs)."""
        return self.mean + sizes.to(self.shapes) @ self.shapes
