"""What the report's pictures show: some runs, their predictions, and histograms."""

from collections.abc import Mapping, Sequence
from itertools import chain, islice, zip_longest

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.regression import can_regress_on
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.inputs.marginals import Marginal
from floodgate_torch.inputs.naming import input_for_name
from floodgate_torch.results.answers import plain_numbers
from floodgate_torch.results.record import Histogram, PlotData, ResultRecord
from floodgate_torch.results.views import pictured_outputs

_INPUTS_FOR_AN_OUTPUT = 6
_MOST_INPUTS = 18
#: An input with a smaller index would have a level curve.
_SHOWS = 0.01
_MOST_HISTOGRAMS = 200
_MOST_BARS = 30


def leading_inputs(record: ResultRecord, engine: Engine) -> dict[str, list[str]]:
    """Choose the inputs whose effects are shown for each pictured output, from the largest."""
    inputs = engine.selection.inputs
    drawable = _drawable_alone(inputs)
    outputs = set(engine.selection.output_names)
    leaders = {
        output: [name for name in _by_size(record, output, inputs) if name in drawable]
        for output in pictured_outputs(record)
        if output in outputs
    }
    # Every output's first input comes before any output's second.
    by_rank = islice(zip_longest(*leaders.values()), _INPUTS_FOR_AN_OUTPUT)
    shown = list(dict.fromkeys(filter(None, chain.from_iterable(by_rank))))[:_MOST_INPUTS]
    return {
        output: [name for name in names[:_INPUTS_FOR_AN_OUTPUT] if name in shown]
        for output, names in leaders.items()
    }


def _by_size(record: ResultRecord, output: str, inputs: Inputs) -> list[str]:
    """List the inputs with an estimate that shows, by what they do alone if that is known.

    An interaction counts for both of its targets.
    """
    beside = record.first_order.intervals if record.first_order else []
    rows = [row for row in (*record.intervals, *beside) if row.output == output]
    sizes = {row.input: row.estimate or 0 for row in rows}
    showing = dict.fromkeys(row.input for row in rows if (row.estimate or 0) >= _SHOWS)
    targets = sorted(showing, key=sizes.__getitem__, reverse=True)
    names = (name for target in targets for name in record.pairs.get(target, [target]))
    return list(dict.fromkeys(input_for_name(name, inputs.tied) for name in names))


def plot_data(engine: Engine, leaders: Mapping[str, Sequence[str]]) -> PlotData:
    """Gather the scatter plots of some outputs against their leading inputs."""
    column_of = {name: column for column, name in enumerate(engine.selection.inputs.names)}
    row_of = {name: row for row, name in enumerate(engine.selection.output_names)}
    shown = chain.from_iterable(leaders.values())
    return PlotData(
        inputs={name: engine.sample.x[:, column_of[name]].tolist() for name in shown},
        outputs={output: engine.sample.y[:, row_of[output]].tolist() for output in leaders},
        predicted={name: plain_numbers(engine.predicted[:, row_of[name]]) for name in leaders},
    )


def _drawable_alone(inputs: Inputs) -> list[str]:
    """List the inputs that can be held while all others are redrawn."""
    if without_distribution(inputs) or inputs.has_sampler:
        return []
    joined = {name for factor in inputs.factors if not factor.separable for name in factor.names}
    return [
        name
        for column, name in enumerate(inputs.names)
        if name not in joined and can_regress_on(inputs, column)
    ]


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
