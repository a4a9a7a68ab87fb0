"""What the report's pictures show: some runs, their predictions, main effects and histograms."""

from collections.abc import Sequence

import numpy as np
import torch

from floodgate_torch.basics.seeds import Array, derive_seed, random_stream
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.stream import Rows
from floodgate_torch.inputs.designs import sobol_engine
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.inputs.redraws import all_but
from floodgate_torch.problem.selection import Selection
from floodgate_torch.results.record import Curve, Histogram, PlotData, ResultRecord, plain_numbers
from floodgate_torch.results.views import leading_inputs, pictured_outputs

_RUNS, _INPUTS_AN_OUTPUT, _MOST_INPUTS, _GRID, _DRAWS = 300, 3, 16, 17, 128
_MOST_HISTOGRAMS, _MOST_BARS = 200, 30


def predicted_runs(integrand: Integrand, selection: Selection) -> tuple[Rows, Array]:
    """Some of the runs, and what the fold that never saw each predicts, (runs, outputs)."""
    chosen = np.sort(random_stream(0, "glimpse").permutation(len(selection.drawn.x))[:_RUNS])
    rows = selection.drawn.taken(chosen)
    predicted, x = np.empty_like(rows.y), torch.as_tensor(rows.x, device=integrand.redraws.device)
    for fold in np.unique(rows.folds):
        at = rows.folds == fold
        predicted[at] = integrand.evaluators[fold](x[at], (), 0)[0].T.cpu().numpy()
    return rows, predicted


def plot_data(
    result: ResultRecord, integrand: Integrand, names: Sequence[str], rows: Rows, predicted: Array
) -> PlotData:
    """`names` are those of the outputs of the `rows`."""
    inputs, place = integrand.redraws.inputs, {name: j for j, name in enumerate(names)}
    joined = {name for factor in inputs.factors if not factor.separable for name in factor.names}
    # A user's sampler need not be able to redraw all the inputs but one.
    possible = (
        []
        if without_distribution(inputs) or inputs.has_sampler
        else [name for name in inputs.names if name not in joined]
    )
    leaders = {
        output: leading_inputs(result, output, possible, inputs.tied)[:_INPUTS_AN_OUTPUT]
        for output in pictured_outputs(result)
        if output in place
    }
    by_rank = (
        own[rank]
        for rank in range(_INPUTS_AN_OUTPUT)
        for own in leaders.values()
        if rank < len(own)
    )
    columns = {
        name: inputs.names.index(name) for name in list(dict.fromkeys(by_rank))[:_MOST_INPUTS]
    }
    effects = {name: _main_effect(integrand, inputs, j, rows.x) for name, j in columns.items()}
    return PlotData(
        {name: rows.x[:, j].tolist() for name, j in columns.items()},
        {output: rows.y[:, place[output]].tolist() for output in leaders},
        {output: plain_numbers(predicted[:, place[output]]) for output in leaders},
        {
            output: {
                name: Curve(
                    effects[name][0].tolist(), plain_numbers(effects[name][1][place[output]])
                )
                for name in own
                if name in effects
            }
            for output, own in leaders.items()
        },
    )


def _main_effect(
    integrand: Integrand, inputs: Inputs, column: int, x: Array
) -> tuple[Array, Array]:
    """Values of one input, and the first fold's mean given each, (outputs, values)."""
    grid = np.unique(np.quantile(x[:, column], np.linspace(0, 1, _GRID), method="nearest"))
    if not inputs.marginals[column].discrete:
        grid = np.union1d(grid[::2], np.linspace(grid[0], grid[-1], _GRID // 2 + 1))
    at = np.repeat(x[:1], len(grid), axis=0)
    at[:, column] = grid
    for mixture in (each for each in inputs.mixtures if column in each.columns):
        others = [j for j in mixture.columns if j != column]
        at[:, others] = (mixture.total - grid[:, None]) / len(others)
    rest = integrand.redrawing([all_but(inputs, [column])]).redraws
    # The same points for every value, so that the curve is smooth.
    points = sobol_engine(len(inputs), random_stream(0, "main effects")).random(_DRAWS).T + 2.0**-31
    rows, u = (torch.as_tensor(each, device=rest.device) for each in (at, points[..., None]))
    redrawn = rest.redraw(
        rows, u.expand(-1, -1, len(grid)).contiguous(), derive_seed(0, "main effects")
    )
    return grid, integrand.evaluators[0](rows, redrawn, 1)[1][:, 0].cpu().numpy()


def histograms(inputs: Inputs, x: Array) -> dict[str, Histogram]:
    """From the inputs of some runs, (runs, inputs)."""
    shown = list(zip(inputs.names, inputs.marginals, x.T, strict=True))[:_MOST_HISTOGRAMS]
    return {name: _histogram(law, own) for name, law, own in shown if len(x) and np.ptp(own)}


def _histogram(law: Marginal, values: Array) -> Histogram:
    if law.discrete and len(law.atoms) <= _MOST_BARS:
        counts, expected = (values[:, None] == law.atoms).sum(axis=0), law.law.pmf(law.atoms)
        ends = law.labels or [f"{value:g}" for value in law.atoms]
        return Histogram(ends[0], ends[-1], counts.tolist(), _rounded(len(values) * expected))
    bars = int(np.clip(len(values) ** 0.5, 6, _MOST_BARS))
    low, high = law.support if law.bounded else (values.min(), values.max())
    logarithmic = low > 0 and law.kind in ("loguniform", "lognormal") and high > 20 * low
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, bars + 1)
    # The outer bars take the tails too.
    counts = np.bincount(np.searchsorted(edges[1:-1], values), minlength=bars)
    shares = np.diff(law.cdf(edges[1:-1]), prepend=0, append=1) if law.law else np.empty(0)
    digits = 3 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    first, last = (f"{end:.{digits + 1}g}" for end in (low, high))
    expected = _rounded(len(values) * shares)
    return Histogram(first, last, counts.tolist(), expected, bool(logarithmic))


def _rounded(counts: Array) -> list[float]:
    return list(counts.round(2).tolist())
