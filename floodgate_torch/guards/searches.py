"""Runs that an optimiser chose, each in the light of earlier outputs."""

import numpy as np
from scipy import stats

from floodgate_torch.basics.command_line import path_as_typed
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.limits import FRESH_RUNS
from floodgate_torch.basics.platforms import shell_line
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.runs.store import RunStore, place_of

#: The chance that one input of random runs seems to close in. At least two must.
_LEVEL = 1e-4
#: The least rank correlation between a run's place and its nearness to the last runs.
_LEAST_TREND = 0.2
#: The greatest spread of the last quarter of the runs, as a share of that of the first.
_MOST_SPREAD = 0.7
#: The share of the runs that must stand in lines of descent.
_LINEAGE_SHARE = 0.05
_FEWEST_RUNS = 20


def refuse_closing_in(runs: RunStore, x: Array, y: Array, rows_per_draw: int) -> None:
    """Raise if, in the order of the file, the runs gather ever more closely around one point."""
    complete = np.isfinite(x).all(axis=1)
    x = x[complete]
    draws = len(x) / rows_per_draw
    if draws < _FEWEST_RUNS or _is_sorted(x, y[complete]):
        return
    ranks = stats.rankdata(x, axis=0)
    # The last quarter marks the point, so only the runs before it can test the approach.
    last = len(x) // 4
    distances = np.abs(ranks[:-last] - np.median(ranks[-last:], axis=0))
    places = stats.zscore(np.arange(len(distances)))
    trends = -(places @ distances) / len(places) / np.maximum(distances.std(axis=0), 1e-9)
    least = max(_LEAST_TREND, stats.norm.isf(_LEVEL) / np.sqrt(0.75 * draws))
    continuous = np.array([not each.discrete for each in runs.inputs.marginals])
    early, late = (np.abs(part - part.mean(axis=0)).mean(axis=0) for part in (x[:last], x[-last:]))
    closing = np.flatnonzero((trends > least) & (late < _MOST_SPREAD * early) & continuous)
    if len(closing) >= 2:
        raise _refusal(runs, inputs=[runs.inputs.names[column] for column in closing])


def _is_sorted(x: Array, y: Array) -> bool:
    """Whether the file is sorted by a column, even in parts, or by an output with many ties."""
    steps = np.nan_to_num(np.sign(np.diff(np.hstack([x, y]), axis=0)))
    output_steps = steps[:, x.shape[1] :]
    one_way = (output_steps > 0).any(axis=0) != (output_steps < 0).any(axis=0)
    return bool((np.abs(steps.mean(axis=0)) > 0.6).any() or one_way.any())


def refuse_lineages(runs: RunStore, x: Array, blocks: Indices) -> None:
    """Raise if runs share values as a population does that evolves, in whatever order they stand.

    In a block of a design an input has one or two values, or else a new one in every run. Lines of
    descent have all lengths from two up, and their inputs now keep a value and now move on.
    """
    sizes = np.bincount(blocks)
    moving_inputs = np.zeros_like(sizes)
    inherits = np.zeros(len(sizes), dtype=bool)
    for column, distribution in enumerate(runs.inputs.marginals):
        if not distribution.discrete:
            codes = np.unique(x[:, column], return_inverse=True)[1]
            values = np.bincount(np.unique(blocks * len(x) + codes) // len(x))
            moving_inputs += values > 2
            inherits |= (values > 1) & (values < sizes)
    in_lineages = sizes[inherits & (moving_inputs > 1)].sum()
    has_pairs = (sizes == 2).sum() > 0.1 * (sizes > 1).sum()
    if has_pairs and in_lineages > max(_FEWEST_RUNS, _LINEAGE_SHARE * len(x)):
        raise _refusal(runs, inherited=True)


def _refusal(runs: RunStore, **facts: object) -> FloodgateError:
    place = place_of(runs)
    file = shell_line([path_as_typed(place)])
    return Code.SEARCH.refusal(place=place, file=file, fresh=FRESH_RUNS, **facts)
