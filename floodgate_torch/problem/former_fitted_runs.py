"""Signs that an outside surrogate was fitted to the very runs that are to judge it.

On fresh runs the errors are independent draws. A fit leaves its marks on them: it forces them to
sum to zero against the inputs, and pulls those of neighbouring runs to opposite signs.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import spatial, stats

from floodgate_torch.basics.seeds import Array, Indices, fingerprints, random_stream
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.problem.selection import Selection
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.user_models import parts_of

_MOST_ROWS, _MOST_OUTPUTS, _MOST_INPUTS = 2048, 8, 100
#: Of each test, shared among the outputs.
_LEVEL = 5e-4
#: Errors below this share of the output's spread are those of rounding.
_ROUNDING = 1e-12
#: Likewise for the errors of an interpolant, with the jitter that keeps its matrix invertible.
_NEAR_ZERO = 1e-4
_NEIGHBOURS, _EVEN_DESIGN = 3, 30


def fitted_to_runs(
    model: Any, evaluators: Sequence[Evaluator], selection: Selection, home: torch.device
) -> list[Diagnostic]:
    """Look at the surrogate's errors on the first usable runs, one from each block."""
    rows = selection.read(*selection.grouping.spans(len(selection.runs), _MOST_ROWS)[0])
    first = np.unique(selection.grouping.of(rows.positions), return_index=True)[1]
    first = first[np.sort(np.unique(rows.x[first], axis=0, return_index=True)[1])]
    if len(first) < 20 or len(evaluators) > 1:
        return []
    x, y = rows.x[first], rows.y[first]
    # Under a user's own law, shuffled inputs could be impossible ones.
    elsewhere = x if selection.runs.inputs.has_sampler else _new_points(x, selection.runs.inputs)
    f, f_elsewhere = (
        evaluators[0](torch.as_tensor(at, device=home), (), 0)[0].cpu().numpy().T
        for at in (x, elsewhere)
    )
    if not np.isfinite(f).all():
        return []
    names = selection.names[:_MOST_OUTPUTS]
    pairs = _neighbours(x[:, :_MOST_INPUTS])
    new = ~np.isin(fingerprints(elsewhere), fingerprints(x))
    holds_the_runs = cache(lambda: _holds_values(model, np.column_stack([x, y[:, : len(names)]])))
    fitted, exact, level = [], [], _LEVEL / len(names)
    for j, name in enumerate(names):
        if selection.events[j]:
            continue
        errors = y[:, j] - f[:, j]
        rounding = np.abs(errors) <= _ROUNDING * np.abs(y[:, j]).max()
        if np.abs(errors).max() < _NEAR_ZERO * y[:, j].std() and holds_the_runs():
            fitted.append(name)
        elif rounding.all():
            if _repeats_outputs(y[:, j], f_elsewhere[new, j]):
                fitted.append(name)
            elif np.ptp(y[:, j]):
                exact.append(name)
        elif min(_too_balanced(x, f[:, j], errors), _too_rough(pairs, errors)) < level:
            fitted.append(name)
    found = {Code.FITTED_TO_RUNS: fitted, Code.EXACT_SURROGATE: exact}
    return [code(outputs=outputs) for code, outputs in found.items() if outputs]


def _new_points(x: Array, inputs: Inputs) -> Array:
    """Shuffled inputs. Continuous ones get new values, since an output may depend on just one."""
    rng = random_stream(0, "fit")
    first, second = rng.permuted(x, axis=0), rng.permuted(x, axis=0)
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


def _repeats_outputs(y: Array, f_elsewhere: Array) -> bool:
    """Whether new points get the outputs of runs, as from a tree or a nearest neighbour."""
    distinct = len(np.unique(y)) > 0.9 * len(y)
    return bool(distinct and len(f_elsewhere) >= 20 and np.isin(f_elsewhere, y).mean() > 0.9)


def _too_balanced(x: Array, f: Array, errors: Array) -> float:
    """The chance of errors so nearly orthogonal to the inputs and the prediction (a score test)."""
    features = np.column_stack([x[:, : min(_MOST_INPUTS, len(x) // 4)], f])
    features = (features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 1e-300)
    scores = np.column_stack([np.ones(len(x)), features]) * errors[:, None]
    weights, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(x)), rcond=1e-8)
    # A Latin hypercube or a Sobol' sequence balances fresh errors too, but far less than a fit.
    return float(stats.chi2.cdf(_EVEN_DESIGN * (scores @ weights).sum(), rank))


def _neighbours(x: Array) -> Indices:
    """Pairs of runs, (pairs, 2), in which one is among the nearest to the other."""
    ranks = stats.rankdata(x, axis=0)
    neighbours = spatial.KDTree(ranks).query(ranks, _NEIGHBOURS + 1)[1][:, 1:]
    pairs = np.column_stack([np.arange(len(ranks)).repeat(_NEIGHBOURS), neighbours.ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def _too_rough(pairs: Indices, errors: Array) -> float:
    """The chance that neighbouring runs disagree so much in their errors (Moran's test)."""
    scores = stats.rankdata(errors)
    products = (scores - scores.mean())[pairs].prod(axis=1)
    return float(stats.norm.cdf(products.sum() / max(np.linalg.norm(products), 1e-300)))
