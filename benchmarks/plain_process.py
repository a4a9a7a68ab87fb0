"""A plain Gaussian process in NumPy and SciPy, as the yardstick for our surrogates.

It has the Matern 5/2 kernel, with a length for each input under a log-normal prior that grows with
the number of inputs (Hvarfner, Hellsten and Nardi 2024). It shares no code with the package.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

Array = NDArray[np.float64]

_STEPS = 40
_LOG_LENGTH_VARIANCE = 3.0
#: The bounds of the logarithms of a length, and of the variances of the signal and the noise.
_LOG_LENGTH_RANGE = (-4, 9)
_LOG_SIGNAL_RANGE = (-5, 9)
_LOG_NOISE_RANGE = (-14, 1)
_FIRST_LOG_NOISE = -4


def _matern(first: Array, second: Array) -> tuple[Array, Array]:
    """Give the kernel between two sets of rows, and its derivative by the squared distance."""
    squares = (first**2).sum(1)[:, None] + (second**2).sum(1) - 2 * first @ second.T
    distances = np.sqrt(5 * squares.clip(0))
    decay = np.exp(-distances)
    return (1 + distances + distances**2 / 3) * decay, -5 / 6 * (1 + distances) * decay


def _usual_log_length(inputs: int) -> float:
    """Give the logarithm of the length at which its prior density is highest."""
    return float(np.sqrt(2) + np.log(inputs) / 2 - _LOG_LENGTH_VARIANCE)


def _loss(parameters: Array, x: Array, y: Array) -> tuple[float, Array]:
    """Give minus the logarithm of the posterior density, and its gradient."""
    log_lengths = parameters[:-2]
    signal, noise = np.exp(parameters[-2:])
    scaled = x / np.exp(log_lengths)
    kernel, slopes = _matern(scaled, scaled)
    identity = np.eye(len(y))
    factor = linalg.cholesky(signal * kernel + noise * identity, lower=True)
    inverse = linalg.cho_solve((factor, True), identity)
    weights = inverse @ y
    departures = log_lengths - _usual_log_length(x.shape[1])
    loss = y @ weights / 2 + np.log(factor.diagonal()).sum()
    loss += departures @ departures / (2 * _LOG_LENGTH_VARIANCE)
    by_matrix = (inverse - np.outer(weights, weights)) / 2
    by_squares = signal * by_matrix * slopes
    by_lengths = 4 * (scaled * (by_squares @ scaled - by_squares.sum(1)[:, None] * scaled)).sum(0)
    by_lengths += departures / _LOG_LENGTH_VARIANCE
    by_variances = [signal * (by_matrix * kernel).sum(), noise * by_matrix.trace()]
    return loss, np.append(by_lengths, by_variances)


def predict(x: Array, y: Array, points: Array) -> Array:
    """Fit one output, (runs,), on x, (runs, inputs), and predict it at other points."""
    low = x.min(axis=0)
    width = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    unit_x = (x - low) / width
    standard_y = (y - y.mean()) / y.std()
    inputs = x.shape[1]
    start = [*[np.log(inputs) / 2] * inputs, 0, _FIRST_LOG_NOISE]
    best = optimize.minimize(
        _loss,
        start,
        (unit_x, standard_y),
        method="L-BFGS-B",
        jac=True,
        bounds=[*[_LOG_LENGTH_RANGE] * inputs, _LOG_SIGNAL_RANGE, _LOG_NOISE_RANGE],
        options={"maxiter": _STEPS},
    ).x
    lengths = np.exp(best[:-2])
    signal, noise = np.exp(best[-2:])
    centres = unit_x / lengths
    matrix = _matern(centres, centres)[0] + noise / signal * np.eye(len(y))
    weights = linalg.solve(matrix, standard_y, assume_a="pos")
    kernel, _ = _matern((points - low) / width / lengths, centres)
    return y.mean() + y.std() * kernel @ weights
