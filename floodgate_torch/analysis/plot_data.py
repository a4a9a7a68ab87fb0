"""What the report's pictures show: some runs, their predictions, main effects and histograms."""

from itertools import chain, zip_longest

import numpy as np
import torch

from floodgate_torch.basics.seeds import Array, derive_seed, random_stream
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.passes import FreshPoints
from floodgate_torch.inputs.designs import sobol_engine
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.inputs.redraws import all_but
from floodgate_torch.results.answers import Effect, plain_numbers
from floodgate_torch.results.record import Histogram, PlotData, ResultRecord
from floodgate_torch.results.views import leading_inputs, pictured_outputs

_INPUTS_FOR_AN_OUTPUT = 3
_MOST_INPUTS = 16
#: A main effect is drawn through so many values, each a mean over so many draws.
_CURVE_VALUES = 17
_CURVE_DRAWS = 128
_MOST_HISTOGRAMS = 200
_MOST_BARS = 30


def plot_data(record: ResultRecord, engine: Engine) -> tuple[PlotData, list[Effect]]:
    """Gather the scatter plots of the pictured outputs against their leading inputs."""
    inputs = engine.selection.inputs
    row_of = {name: row for row, name in enumerate(engine.selection.output_names)}
    drawable = _drawable_alone(inputs)
    leaders = {
        output: leading_inputs(record, output, drawable, inputs.tied)[:_INPUTS_FOR_AN_OUTPUT]
        for output in pictured_outputs(record)
        if output in row_of
    }
    # Every output's first input comes before any output's second.
    by_rank = filter(None, chain.from_iterable(zip_longest(*leaders.values())))
    shown = list(dict.fromkeys(by_rank))[:_MOST_INPUTS]
    effects = {name: _main_effect(engine, inputs.names.index(name)) for name in shown}

    def curve(name: str, output: str) -> Effect:
        values, means = effects[name]
        return Effect(output, name, values.tolist(), plain_numbers(means[row_of[output]]))

    glimpse = PlotData(
        inputs={name: engine.sample.x[:, inputs.names.index(name)].tolist() for name in shown},
        outputs={output: engine.sample.y[:, row_of[output]].tolist() for output in leaders},
        predicted={name: plain_numbers(engine.predicted[:, row_of[name]]) for name in leaders},
    )
    pairs = [(name, output) for output, names in leaders.items() for name in names]
    return glimpse, [curve(name, output) for name, output in pairs if name in effects]


def _drawable_alone(inputs: Inputs) -> list[str]:
    """List the inputs that can be held while all others are redrawn."""
    if without_distribution(inputs) or inputs.has_sampler:
        return []
    joined = {name for factor in inputs.factors if not factor.separable for name in factor.names}
    return [name for name in inputs.names if name not in joined]


def _main_effect(engine: Engine, column: int) -> tuple[Array, Array]:
    """Choose values of one input, and find the first fold's mean given each, (outputs, values)."""
    inputs = engine.selection.inputs
    integrand = engine.integrand
    levels = np.linspace(0, 1, _CURVE_VALUES)
    values = np.unique(np.quantile(engine.sample.x[:, column], levels, method="nearest"))
    if not inputs.marginals[column].discrete:
        values = np.union1d(values[::2], np.linspace(values[0], values[-1], _CURVE_VALUES // 2 + 1))
    rows = np.repeat(engine.sample.x[:1], len(values), axis=0)
    rows[:, column] = values
    for mixture in inputs.mixtures:
        if column in mixture.columns:
            others = [other for other in mixture.columns if other != column]
            rows[:, others] = (mixture.total - values[:, None]) / len(others)
    # Every value gets the same points, so that the curve is smooth.
    drawn = sobol_engine(len(inputs), random_stream(0, "main effects")).random(_CURVE_DRAWS)
    u = FreshPoints(drawn[None], 0).on(integrand.device)[..., None].repeat(1, 1, len(values))
    x = torch.as_tensor(rows, device=integrand.device)
    redraws = integrand.redrawing([all_but(inputs, [column])]).redraws
    _, means = integrand.evaluators[0](x, redraws.redraw(x, u, derive_seed(0, "main effects")), 1)
    return values, means[:, 0].cpu().numpy()


def histograms(inputs: Inputs, x: Array) -> dict[str, Histogram]:
    """Count the values of each input that varies in some runs, (runs, inputs)."""
    columns = list(zip(inputs.names, inputs.marginals, x.T, strict=True))[:_MOST_HISTOGRAMS]
    return {
        name: _histogram(marginal, values)
        for name, marginal, values in columns
        if len(values) and np.ptp(values)
    }


def _histogram(marginal: Marginal, values: Array) -> Histogram:
    if marginal.discrete and len(marginal.atoms) <= _MOST_BARS:
        counts = (values[:, None] == marginal.atoms).sum(axis=0)
        expected = len(values) * marginal.pmf(marginal.atoms)
        labels = marginal.labels or [f"{value:g}" for value in marginal.atoms]
        return Histogram(labels[0], labels[-1], counts.tolist(), expected.round(2).tolist())
    bars = int(np.clip(len(values) ** 0.5, 6, _MOST_BARS))
    low, high = marginal.support if marginal.bounded else (values.min(), values.max())
    logarithmic = bool(low > 0 and marginal.kind in ("loguniform", "lognormal") and high > 20 * low)
    # The outer bars take the tails too.
    inner_edges = (np.geomspace if logarithmic else np.linspace)(low, high, bars + 1)[1:-1]
    counts = np.bincount(np.searchsorted(inner_edges, values), minlength=bars)
    expected = np.empty(0)
    if not marginal.is_observed:
        expected = len(values) * np.diff(marginal.cdf(inner_edges), prepend=0, append=1)
    digits = 4 + max(0, int(np.log10(max(abs(low), abs(high)) / (high - low))))
    first, last = (f"{end:.{digits}g}" for end in (low, high))
    return Histogram(first, last, counts.tolist(), expected.round(2).tolist(), logarithmic)
