"""Look for signs that an outside surrogate was fitted to the very runs that are to judge it.

On fresh runs the errors are independent draws. A fit leaves its marks on them: it forces them to
sum to zero against the inputs, and pulls those of neighbouring runs to opposite signs.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy
import torch
from scipy import special

from floodgate_torch.basics.seeds import Array, Indices, fingerprints, random_stream
from floodgate_torch.basics.statistics import chi2_cdf, rankdata
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.independence import standardised
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.problem.selection import Selection
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.user_models import parts_of

_FEWEST_RUNS = 20
_MOST_RUNS = 2048
_MOST_OUTPUTS = 8
_MOST_INPUTS = 100
#: The level of each test, which the outputs share.
_LEVEL = 5e-4
#: Errors below this share of the output's size are those of rounding.
_ROUNDING = 1e-12
#: An interpolant errs by less than this share of the output's spread. It is not exact, because of
#: the jitter that keeps its matrix invertible.
_NEAR_ZERO = 1e-4
_NEIGHBOURS = 3
#: A Latin hypercube or a Sobol' sequence balances fresh errors too, by up to this factor. A fit
#: balances them far more.
_EVEN_DESIGN = 30


def signs_of_fitting(
    model: Any, evaluators: Sequence[Evaluator], selection: Selection, home: torch.device
) -> list[Diagnostic]:
    """Give a stop for outputs that seem fitted to the runs, and a note for those that are exact.

    Args:
        model: The user's surrogate, whose arrays may hold the runs.
        evaluators: One for each fold. With several, ours is inside, and knows what it saw.
        selection: The usable runs.
        home: The device on which the evaluators take their inputs.
    """
    x, y = _first_independent_runs(selection)
    if len(x) < _FEWEST_RUNS or len(evaluators) > 1:
        return []

    def predict(points: Array) -> Array:
        return evaluators[0](torch.as_tensor(points, device=home), (), 0)[0].cpu().numpy().T

    new_x = _new_points(x, selection.runs.inputs)
    f = predict(x)
    new_f = predict(new_x)[~np.isin(fingerprints(new_x), fingerprints(x))]
    if not np.isfinite(f).all():
        return []

    names = selection.output_names[:_MOST_OUTPUTS]
    level = _LEVEL / len(names)
    pairs = neighbour_pairs(x[:, :_MOST_INPUTS], _NEIGHBOURS)
    holds_runs = cache(lambda: _holds_values(model, np.column_stack([x, y[:, : len(names)]])))
    fitted = []
    exact = []
    for j, name in enumerate(names):
        if selection.events[j]:
            continue
        errors = y[:, j] - f[:, j]
        largest_error = np.abs(errors).max()
        if largest_error < _NEAR_ZERO * y[:, j].std() and holds_runs():
            fitted.append(name)
        elif largest_error > _ROUNDING * np.abs(y[:, j]).max():
            if min(_balance_p_value(x, f[:, j], errors), _roughness_p_value(pairs, errors)) < level:
                fitted.append(name)
        elif _repeats_outputs(y[:, j], new_f[:, j]):
            fitted.append(name)
        elif np.ptp(y[:, j]):
            exact.append(name)
    verdicts = ((Code.FITTED_TO_RUNS, fitted), (Code.EXACT_SURROGATE, exact))
    return [code(outputs=outputs) for code, outputs in verdicts if outputs]


def neighbour_pairs(x: Array, count: int) -> Indices:
    """Pair each point with its `count` nearest in rank, and list each pair once, (pairs, 2)."""
    if len(x) <= count:
        return np.empty((0, 2), dtype=np.int64)
    ranks = rankdata(x, axis=0)
    neighbours = scipy.spatial.KDTree(ranks).query(ranks, count + 1)[1][:, 1:]
    pairs = np.column_stack([np.arange(len(x)).repeat(count), neighbours.ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _first_independent_runs(selection: Selection) -> tuple[Array, Array]:
    """Read x and y of the first usable runs, one from each block and no two at one point."""
    blocks = selection.block_layout
    rows = selection.read(*blocks.spans(len(selection.runs), _MOST_RUNS)[0])
    _, first = np.unique(blocks.of(rows.positions), return_index=True)
    _, distinct = np.unique(rows.x[first], axis=0, return_index=True)
    chosen = first[np.sort(distinct)]
    return rows.x[chosen], rows.y[chosen]


def _new_points(x: Array, inputs: Inputs) -> Array:
    """Shuffle the inputs. Continuous ones get new values, as an output may depend on just one."""
    if inputs.has_sampler:
        # Under a user's sampler, shuffled inputs could be impossible ones.
        return x
    rng = random_stream(0, "fit")
    first = rng.permuted(x, axis=0)
    second = rng.permuted(x, axis=0)
    continuous = [marginal.continuous for marginal in inputs.marginals]
    return np.where(continuous, (first + second) / 2, first)


def _holds_values(model: Any, runs: Array) -> bool:
    """Tell whether an array within the model has the very values of a column of the runs.

    An interpolant keeps them, and the simulator itself, which is as exact, does not.
    """
    columns = [column for column in runs.T if len(np.unique(column)) == len(column)]
    arrays = parts_of(model, lambda part: isinstance(part, np.ndarray) and part.dtype == float)
    large = [array for array in arrays if array.size >= len(runs)]
    return any(np.isin(column, array).all() for array in large for column in columns)


def _repeats_outputs(y: Array, new_f: Array) -> bool:
    """Tell whether new points get the outputs of runs, as from a tree or a nearest neighbour."""
    distinct = len(np.unique(y)) > 0.9 * len(y)
    return bool(distinct and len(new_f) >= _FEWEST_RUNS and np.isin(new_f, y).mean() > 0.9)


def _balance_p_value(x: Array, f: Array, errors: Array) -> float:
    """Give the chance of errors so nearly orthogonal to x and to the prediction (a score test)."""
    features = np.column_stack([x[:, : min(_MOST_INPUTS, len(x) // 4)], f])
    scores = np.column_stack([np.ones(len(x)), standardised(features)]) * errors[:, None]
    weights, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(x)), rcond=1e-8)
    return float(chi2_cdf(_EVEN_DESIGN * (scores @ weights).sum(), rank))


def _roughness_p_value(pairs: Indices, errors: Array) -> float:
    """Give the chance that neighbouring runs disagree so much in their errors (Moran's test)."""
    ranks = rankdata(errors)
    products = (ranks - ranks.mean())[pairs].prod(axis=1)
    return float(special.ndtr(products.sum() / max(np.linalg.norm(products), 1e-300)))
