"""A long series or a map as a few fixed shapes, whose sizes are all that a fold has to learn."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, Mask
from floodgate_torch.surrogates.family import (
    MOST_STACKED_RUNS,
    Fitted,
    TrainingRuns,
    column_means,
    spread,
)

#: Up to so many steps, fitting each costs little, and lets each have a separate bend and terms.
SHORT_SERIES = 32
#: More outputs always go through components. What those miss only widens the intervals.
_TOO_MANY_TO_FIT = 2000
#: There are at most so many shapes, unless the outputs are too many to fit, and need more.
_USUAL_COMPONENTS = 12
_MOST_COMPONENTS = 24
#: Shapes are added until no step has more than this share of its variance left.
_EXACT = 1e-6
#: They are used only if the mean step then has less than this share left.
_ENOUGH = 1e-3
#: The shapes come from about so many values of the outputs, and so many are projected at once.
_MOST_VALUES = 2**25
_VALUES_AT_ONCE = 2**20


class Components(Fitted):
    """Principal components of the standardised steps.

    Attributes:
        mean: (outputs,).
        shapes: In the outputs' units, (components, outputs).
    """

    mean: Tensor
    shapes: Tensor

    def forward(self, sizes: Tensor) -> Tensor:
        """Map (rows, components) to (rows, outputs)."""
        return self.mean + sizes.to(self.shapes) @ self.shapes


def through_components(runs: TrainingRuns, is_step: Mask) -> tuple[TrainingRuns, Components | None]:
    """Replace a long series by the sizes of a few components, if those describe it well.

    Args:
        runs: The components come from these alone.
        is_step: Which outputs are steps of a series or cells of a map.
    """
    if is_step.sum() <= SHORT_SERIES:
        return runs, None
    _, y = runs.arrays(min(MOST_STACKED_RUNS, max(200, _MOST_VALUES // len(is_step))))
    mean = column_means(y)
    scale = spread(y)
    with threadpool_limits(1, "blas"):
        axes = _axes((y - mean) / scale, is_step)
    if axes is None:
        return runs, None
    to_sizes = (axes / scale).T

    def read_sizes(rows: Indices) -> tuple[Array, Array]:
        x = np.empty((len(rows), len(runs.inputs)))
        sizes = np.empty((len(rows), len(axes)))
        pieces = min(len(rows), 1 + len(rows) * len(mean) // _VALUES_AT_ONCE)
        # Taken in the order of the file, the pieces read each part of it about once.
        for piece in np.array_split(rows.argsort(), pieces):
            x[piece], outputs = runs.reader(rows[piece])
            sizes[piece] = np.einsum("ro,oc->rc", outputs - mean, to_sizes)
        return x, sizes

    names = [f"component {number + 1}" for number in range(len(axes))]
    training = runs.recipe.training.model_copy(update={"outputs": None, "output_weights": {}})
    recipe = replace(runs.recipe, training=training)
    components = Components(mean=mean, shapes=axes * scale * (np.ptp(y, axis=0) > 0))
    return replace(runs, outputs=names, reader=read_sizes, recipe=recipe), components


def _axes(standardised: Array, is_step: Mask) -> Array | None:
    """Find the components' axes, (components, outputs); or give None if a few are too few."""
    runs, outputs = standardised.shape
    forced = outputs > _TOO_MANY_TO_FIT
    # Beside very many steps a few other outputs would be lost, so each gets a separate axis.
    separate = ~is_step & (forced and (~is_step).sum() <= _USUAL_COMPONENTS)
    values = standardised * ~separate
    sizes, axes = _leading_axes(values, min(_MOST_COMPONENTS, runs // 4))
    left = np.mean(values**2, axis=0) - ((sizes[:, None] * axes) ** 2).cumsum(axis=0) / runs
    count = min(_USUAL_COMPONENTS, len(left), 1 + (left.max(axis=1) > _EXACT).sum())
    if left[count - 1].mean() > _ENOUGH:
        if not forced:
            return None
        count = 1 + (left.mean(axis=1) > _ENOUGH).sum()
    return np.vstack([axes[:count], np.arange(outputs) == np.flatnonzero(separate)[:, None]])


def _leading_axes(values: Array, count: int) -> tuple[Array, Array]:
    """Give the first singular values and right vectors. A wide matrix is first cut to that rank."""
    if values.shape[1] > _TOO_MANY_TO_FIT:
        values = np.linalg.eigh(values @ values.T)[1][:, -count:].T @ values
    _, sizes, axes = np.linalg.svd(values, full_matrices=False)
    return sizes[:count], axes[:count]
