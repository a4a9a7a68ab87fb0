"""Which Sobol' coordinate gives each random number of the surrogate-only pass.

Any choice is unbiased, as long as no question uses a coordinate twice. The first coordinates are
the most even, so they go where they do most good.
"""

import numpy as np
import torch

from floodgate_torch.basics.seeds import Indices, Mask, derive_seed
from floodgate_torch.inference.contrasts import Totals
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inputs.redraws import hashed_uniforms


def sobol_coordinates(integrand: Integrand) -> Indices:
    """For each input's draw, then for each one's redraw, and then for any further numbers.

    Inputs that are only redrawn alone share the first coordinate for that. The others follow in
    the order of the inputs' effects.
    """
    alone, order = _redrawn_alone(integrand), _by_effect(integrand)
    taken, draws = 2 - alone[order], np.empty_like(order)
    draws[order] = alone.any() + taken.cumsum() - taken
    further = alone.any() + taken.sum() + np.arange(integrand.uniforms - len(order))
    return np.concatenate([draws, np.where(alone, 0, draws + 1), further])


def _redrawn_alone(integrand: Integrand) -> Mask:
    redraws = integrand.redraws
    alone = np.full(len(redraws.inputs), isinstance(integrand.kind, Totals))
    together = [own for own in redraws.sets if len(own) > 1]
    together += [tuple(factor.columns) for factor in redraws.inputs.factors]
    alone[[column for own in together for column in own if column >= 0]] = False
    return alone


def _by_effect(integrand: Integrand) -> Indices:
    """The inputs, from that which moves the surrogate most."""
    inputs, device = integrand.redraws.inputs, integrand.redraws.device
    width, key = len(inputs), derive_seed(integrand.seed, "coordinates")
    if inputs.has_sampler:
        return np.arange(width)
    singles = integrand.redrawing((j,) for j in range(width))
    u = hashed_uniforms(torch.arange(min(128, singles.slab(2)), device=device), width, 2, key)
    effect = singles.evaluate(singles.redraws.draw(u[:, 0], key), u[:, 1:], key).g.square()
    # Only the order of magnitude counts, so that rounding does not decide between equals.
    size = effect.mean(dim=(0, 2)).clamp(min=1e-6).log2().floor()
    return size.argsort(descending=True, stable=True).cpu().numpy()
