"""How well a quadratic in some columns predicts another column. `x` is (runs, columns)."""

from itertools import combinations

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.independence import standardised

#: A quadratic in more columns than this has no products of two of them.
_MOST_WITH_PRODUCTS = 12
#: This share of a column's variance is added to it, so that columns may repeat each other.
_RIDGE = 1e-7


def explained_by_a_quadratic(x: Array, y: Array) -> float:
    """Return the share of y's variance that a quadratic in x predicts in runs left out one by one.

    Products of powers are common, so it is tried on logarithms too.
    """
    fits = quadratic_errors(x, y), quadratic_errors(*map(_logarithm_if_positive, (x, y)))
    return 1 - min(float(np.mean(errors**2)) for errors in fits)


def most_explained(x: Array) -> Array:
    """Bound `explained_by_a_quadratic` from above for each column, given all the others.

    A fit is closer in its own runs than in those left out, and one inverse gives all such fits.
    """
    runs, count = x.shape
    if count - 1 <= _MOST_WITH_PRODUCTS:
        return np.ones(count)
    unexplained = np.ones(count)
    places = np.arange(2 * count).reshape(2, count).T
    for values in map(standardised, (x, _logarithm_if_positive(x))):
        terms = standardised(np.hstack([values, values**2]))
        precision = np.linalg.inv(terms.T @ terms / runs + _RIDGE * np.eye(2 * count))
        # The inverse of a column's block is what the rest leaves of that column and its square.
        blocks = precision[places[:, :, None], places[:, None, :]]
        unexplained = np.minimum(unexplained, np.linalg.inv(blocks)[:, 0, 0])
    return 1 - unexplained


def quadratic_errors(x: Array, y: Array) -> Array:
    """Return the leave-one-out errors of the best of a few quadratics, in standard deviations."""
    x = standardised(x)
    y = standardised(y)
    with_squares = [*x.T, *x.T**2]
    choices = [[*x.T], with_squares]
    if 1 < len(x.T) <= _MOST_WITH_PRODUCTS:
        choices.append(with_squares + [first * second for first, second in combinations(x.T, 2)])
    fits = [y]
    for terms in choices:
        if len(terms) < len(y) / 2:
            basis = np.column_stack([np.ones(len(y)), *terms])
            variances, axes = np.linalg.eigh(basis.T @ basis)
            kept = variances > 1e-10 * variances[-1]
            orthonormal = basis @ (axes[:, kept] / np.sqrt(variances[kept]))
            leverage = (orthonormal**2).sum(axis=1)
            fits.append((y - orthonormal @ (orthonormal.T @ y)) / np.maximum(1 - leverage, 1e-6))
    return min(fits, key=lambda errors: float(errors @ errors))


def _logarithm_if_positive(values: Array) -> Array:
    return np.where((values > 0).all(axis=0), np.log(np.abs(values) + 1e-300), values)
