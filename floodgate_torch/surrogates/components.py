"""A long series or a map as a few fixed shapes, whose sizes are all that a fold has to learn."""

import numpy as np
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.scaling import spread

#: So many, unless the outputs are too many to fit one by one, and need more.
_USUAL_COMPONENTS, _MOST_COMPONENTS = 12, 24
#: Shapes are added until no step has more of its variance left than the first of these. They are
#: used only if the mean step then has less left than the second.
_EXACT, _ENOUGH = 1e-6, 1e-3
#: More outputs always go through components. What those miss only widens the intervals.
_TOO_MANY_TO_FIT = 2000


class Components(Fitted):
    """Principal components of the standardised steps.

    Attributes:
        mean: (outputs,).
        shapes: In the outputs' own units, (components, outputs).
    """

    mean: Tensor
    shapes: Tensor

    @classmethod
    def of(cls, y: Array, steps: Mask) -> tuple["Components", Array] | None:
        """Also the map from centred outputs to sizes; or None, if a few shapes are too few.

        Beside very many `steps`, a few other outputs would be lost, and so keep their own shapes.
        """
        mean, scale, forced = (
            y[0] + (y - y[0]).mean(axis=0),
            spread(y),
            len(steps) > _TOO_MANY_TO_FIT,
        )
        apart = ~steps & (forced and (~steps).sum() <= _USUAL_COMPONENTS)
        unit = (y - mean) / scale * ~apart
        sizes, axes = _leading_axes(unit, min(_MOST_COMPONENTS, len(y) // 4))
        left = np.mean(unit**2, axis=0) - ((sizes[:, None] * axes) ** 2).cumsum(axis=0) / len(y)
        count = min(_USUAL_COMPONENTS, len(left), 1 + int((left.max(axis=1) > _EXACT).sum()))
        if left[count - 1].mean() > _ENOUGH:
            if not forced:
                return None
            count = min(len(left), 1 + int((left.mean(axis=1) > _ENOUGH).sum()))
        own = np.arange(len(steps)) == np.flatnonzero(apart)[:, None]
        axes, varies = np.vstack([axes[:count], own]), np.ptp(y, axis=0) > 0
        return cls(mean=mean, shapes=axes * scale * varies), (axes / scale).T

    def forward(self, sizes: Tensor) -> Tensor:
        """From (rows, components) to (rows, outputs)."""
        return self.mean + sizes.to(self.shapes) @ self.shapes


def _leading_axes(values: Array, count: int) -> tuple[Array, Array]:
    """The first singular values and right vectors. A wide matrix is first cut to that rank."""
    if values.shape[1] > _TOO_MANY_TO_FIT:
        values = np.linalg.eigh(values @ values.T)[1][:, -count:].T @ values
    _, sizes, axes = np.linalg.svd(values, full_matrices=False)
    return sizes[:count], axes[:count]
