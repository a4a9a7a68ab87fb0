"""The surrogate's mean at given values of one input, for several inputs at once."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array, Indices, derive_seed, random_stream
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.passes import FreshPoints
from floodgate_torch.inputs.redraws import Redrawn, Redraws, RedrawTarget, all_but
from floodgate_torch.inputs.sobol_points import SobolSequence
from floodgate_torch.surrogates.evaluators import with_redraws

#: Each mean is taken in at least so many replicates, of so many draws each.
_FEWEST_REPLICATES = 8
_DRAWS = 32


def surrogate_shapes(
    engine: Engine, columns: Sequence[int], values: Sequence[Array], outputs: Indices
) -> list[Array]:
    """Find the surrogate's mean given each value of each input, less its overall mean.

    The folds take turns. Within a replicate all values share their draws, so a curve is smooth.

    Returns:
        For each input, the standardised means, (replicates, outputs, values).
    """
    integrand = engine.integrand
    inputs = engine.selection.inputs
    held = [_rows_with(engine, column, x) for column, x in zip(columns, values, strict=True)]
    of_the_others = [integrand.redrawing([all_but(inputs, [j])]).redraws for j in columns]
    places = tuple(range(len(inputs)))
    index = torch.arange(len(inputs), device=integrand.device)
    every_input = RedrawTarget(0, places, places, index, index)
    rows = torch.as_tensor(outputs, device=integrand.device)
    folds = len(integrand.evaluators)
    shapes = []
    for replicate in range(folds * -(-_FEWEST_REPLICATES // folds)):
        u = sobol_numbers(engine, _DRAWS, replicate)
        key = derive_seed(integrand.seed, "main effects", replicate)
        given = [_draws_given(*pair, u, key) for pair in zip(held, of_the_others, strict=True)]
        # The last row holds nothing, so the mean of its draws is the overall mean.
        draws = torch.cat([*given, integrand.redraws.draw(u, key)[:, None]], dim=1)
        redrawn = Redrawn(draws.permute(2, 0, 1), index, [every_input])
        _, means = integrand.evaluators[replicate % folds](draws[0], [redrawn], 1)
        shapes.append((means[rows, 0, :-1] - means[rows, 0, -1:]) / integrand.scale[rows])
    edges = np.cumsum([len(x) for x in values])[:-1]
    return np.split(torch.stack(shapes).cpu().numpy(), edges, axis=2)


def _rows_with(engine: Engine, column: int, x: Array) -> Tensor:
    """Make a possible row for each value of one input, (values, inputs)."""
    rows = np.repeat(engine.sample.x[:1], len(x), axis=0)
    rows[:, column] = x
    for mixture in engine.selection.inputs.mixtures:
        if column in mixture.columns:
            others = [other for other in mixture.columns if other != column]
            rows[:, others] = (mixture.total - x[:, None]) / len(others)
    return torch.as_tensor(rows, device=engine.integrand.device)


def _draws_given(held: Tensor, redraws: Redraws, u: Tensor, key: int) -> Tensor:
    """Redraw the one target in each row from the same numbers, (draws, rows, inputs)."""
    (redrawn,) = redraws.redraw(held, u[..., None].repeat(1, 1, len(held)), key)
    return with_redraws(held, redrawn.values, redrawn.targets[0]).unflatten(0, (-1, len(held)))


def sobol_numbers(engine: Engine, count: int, replicate: int) -> Tensor:
    """Draw uniform numbers on the device, (inputs, count)."""
    rng = random_stream(engine.integrand.seed, "main effects", replicate)
    drawn = SobolSequence(len(engine.selection.inputs), rng).random(count)
    return FreshPoints(drawn[None], 0).on(engine.integrand.device)
