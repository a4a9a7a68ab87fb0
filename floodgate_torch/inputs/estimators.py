"""The numerical fits behind a draft: greatest likelihood, and the greatest product of spacings.

A draft makes these fits for every input. They use Newton's steps, which take a small share of the
time of SciPy's general optimisers. Values that a family cannot hold give NaN or a ValueError.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from floodgate_torch.basics.seeds import Array

_MOST_STEPS = 100
#: Newton's method ends when a step changes each parameter by less than this share of it.
_SETTLED = 1e-7
#: The search for the greatest product of spacings ends when its logarithm gains less than this.
_LEAST_GAIN = 1e-3
#: Slopes are taken over this change of a parameter.
_NUDGE = 1e-6


def _trigamma(values: Array | float) -> Array:
    return special.zeta(2, values)


def likeliest_gamma(values: Array) -> tuple[float, float]:
    """Return the shape and the scale of a gamma distribution that starts at zero."""
    excess = np.log(values.mean()) - np.log(values).mean()
    if not 0 < excess < np.inf:
        raise ValueError("A gamma distribution needs positive values that differ.")
    # The first guess and the steps are those of Minka, "Estimating a Gamma distribution" (2002).
    shape = (3 - excess + np.sqrt((excess - 3) ** 2 + 24 * excess)) / (12 * excess)
    for _ in range(4):
        error = np.log(shape) - special.digamma(shape) - excess
        shape /= 1 + error / (1 - shape * _trigamma(shape))
    return shape, values.mean() / shape


def likeliest_gumbel(values: Array) -> tuple[float, float]:
    """Return the location and the scale of a Gumbel distribution of maxima."""
    excess = values - values.min()
    mean_excess = excess.mean()
    scale = excess.std() * np.sqrt(6) / np.pi
    for _ in range(_MOST_STEPS):
        weights = np.exp(-excess / scale)
        weights /= weights.sum()
        centre = weights @ excess
        variance = weights @ (excess - centre) ** 2
        step = (mean_excess - centre - scale) / (1 + variance / scale**2)
        scale += step
        if not abs(step) > _SETTLED * scale:
            break
    return values.min() - scale * np.log(np.exp(-excess / scale).mean()), scale


def likeliest_weibull(values: Array) -> tuple[float, float]:
    """Return the shape and the scale of a Weibull distribution for the positive values.

    The logarithm of such a value, with its sign turned, has a Gumbel distribution.
    """
    loc, scale = likeliest_gumbel(-np.log(values[values > 0]))
    return 1 / scale, np.exp(-loc)


def beta_by_moments(values: Array) -> Array:
    """Return the two shapes of the beta distribution with the mean and variance of the values."""
    mean = values.mean()
    return np.array([mean, 1 - mean]) * (mean * (1 - mean) / values.var() - 1)


def likeliest_beta(values: Array) -> Array:
    """Return the two shapes of a beta distribution, for values strictly between 0 and 1."""
    mean_logs = np.array([np.log(values).mean(), np.log1p(-values).mean()])
    shapes = beta_by_moments(values)
    for _ in range(_MOST_STEPS):
        slopes = mean_logs - special.digamma(shapes) + special.digamma(shapes.sum())
        step = np.linalg.solve(np.diag(_trigamma(shapes)) - _trigamma(shapes.sum()), slopes)
        shapes = np.maximum(shapes + step, shapes / 4)
        if not (np.abs(step) > _SETTLED * shapes).any():
            break
    return shapes


def widest_spacings(
    levels: Callable[[Array], Array], weights: Array, start: Array, limits: tuple[Array, Array]
) -> Array:
    """Find the parameters that give the greatest product of spacings (Cheng and Amin 1983).

    The steps are those of Levenberg and Marquardt. The curvature is taken from the products of the
    spacings' slopes (Berndt, Hall, Hall and Hausman 1974).

    Args:
        levels: The distribution function at some sorted points, for several trials at once. It
            takes (parameters, trials, 1) and gives (trials, points).
        weights: The power of each spacing, with one more than there are points.
        start: A first guess of the parameters.
        limits: The least and the greatest value of each parameter.
    """
    lowest, highest = limits
    identity = np.eye(len(start))
    padded = np.zeros((len(start), len(weights) + 1))
    padded[:, -1] = 1

    def log_spacings(trials: Array) -> Array:
        rows = padded[: len(trials)]
        rows[:, 1:-1] = levels(trials.T[..., None])
        return np.log(np.fmax(rows[:, 1:] - rows[:, :-1], 1e-300))

    best = start
    logs = log_spacings(best[None])[0]
    damping = 0.1
    for _ in range(_MOST_STEPS):
        slopes = (log_spacings(best + _NUDGE * identity) - logs) / _NUDGE
        ascent = slopes @ weights
        # A parameter that pushes against its limit stays there.
        is_free = np.where(ascent > 0, best < highest, best > lowest)
        curvature = (slopes * weights) @ slopes.T * np.outer(is_free, is_free)
        while True:
            step = np.linalg.solve(curvature + damping * identity, ascent * is_free)
            if not step @ ascent > _LEAST_GAIN:
                return best
            # A long step may land where the product no longer depends on a parameter.
            step /= max(1, np.abs(step).max())
            trial = np.minimum(np.maximum(best + step, lowest), highest)
            trial_logs = log_spacings(trial[None])[0]
            if weights @ (trial_logs - logs) > step @ ascent / 10:
                break
            damping = 8 * damping + 0.1
        best = trial
        logs = trial_logs
        damping /= 4
    return best
