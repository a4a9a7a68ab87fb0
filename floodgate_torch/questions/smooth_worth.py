"""What it is worth to know one input, by a regression of each option on it. This has no gap.

The worth is the mean of the best curve, less the best of the curves' means. Noise in the curves
raises it on the whole, so their likely errors are drawn, and each end allows for that.
"""

from collections.abc import Sequence

import numpy as np

from floodgate_torch.basics.seeds import Array, random_stream
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.first_order import error_curves
from floodgate_torch.inference.regression import Sampled, both, regress

#: The errors are drawn so many times for each unit of 1 / alpha, within these limits.
_DRAWS_FOR_ALPHA = 25
_DRAWS = (200, 4000)


def regressed_worth(
    engine: Engine, columns: Sequence[int], options: Sequence[int], sign: float, alpha: float
) -> Array:
    """Estimate each input's worth with its two ends, in the options' units, (3, inputs).

    Args:
        options: The places of the options among the engine's outputs.
        sign: It is 1 if they are benefits, and -1 if they are costs.
    """
    regression = regress(engine, columns, np.array(options))
    centre, scale = sign * np.stack(engine.selection.standardisation)[:, options, None]
    functions = np.concatenate(regression.bands, axis=2)
    of_surrogate = regression.points.hats.along(functions)
    level = regression.points.level
    batches = len(regression.runs.level.parts) + len(level.parts)
    draws = int(np.clip(_DRAWS_FOR_ALPHA / alpha, *_DRAWS))
    multipliers = random_stream(engine.integrand.seed, "worth").standard_normal((draws, batches))
    worths = []
    for place, masses in enumerate(regression.masses):
        mean, parts = (
            coefficients[..., place, :] @ functions[place].T + overall[..., None]
            for coefficients, overall in zip(of_surrogate, level, strict=True)
        )
        curves = both(error_curves(regression, place), Sampled(mean, parts))
        errors = np.tensordot(multipliers, curves.parts, 1) * scale
        # Only differences matter, and the options may be 1e9 +- 1.
        worths.append(_ends(centre - centre[0] + scale * curves.mean, errors, masses, alpha))
    return np.stack(worths, axis=1)


def _ends(curves: Array, errors: Array, masses: Array, alpha: float) -> Array:
    """Bound the worth, given curves, (options, knots), and draws of their errors."""

    def gains(values: Array) -> Array:
        """What following the best curve gains over keeping to each option, (..., options)."""
        return np.asarray((values.max(axis=-2, keepdims=True) - values) @ masses)

    # No rule for choosing can gain more by the errors than the one that follows just them.
    lower = (gains(curves) - np.quantile(gains(errors), 1 - alpha / 2, axis=0)).min()
    drawn = gains(curves + errors).min(axis=1)
    # The draws lie about as far above the plain estimate as that lies above the truth.
    estimate = 2 * gains(curves).min() - drawn.mean()
    return np.array([estimate, lower, np.quantile(drawn, 1 - alpha / 2)]).clip(0)
