"""The first-order Cramer-von Mises index (Gamboa, Klein and Lagnoux 2018).

It is the first-order index of the events y <= t, pooled over thresholds t that follow the output's
own distribution. So the events are analysed just as the steps of a series are.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.bounds import Bounds
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates, estimate_indices
from floodgate_torch.inference.integrand import Pooling, TotalContrast
from floodgate_torch.inference.regression import representative_runs
from floodgate_torch.inference.repeats import Repeats
from floodgate_torch.inference.state import V
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.redraws import all_but
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.mapped import MappedEvaluator
from floodgate_torch.problem.selection import Selection
from floodgate_torch.questions.indices import NOISE, AskedIndex, IndexKind, require_distributions
from floodgate_torch.results.answers import TURNED_AROUND
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.runs.points import Points
from floodgate_torch.runs.store import RunStore, header_of

_THRESHOLDS = 32
#: Each output costs as much as a series with a step for each threshold.
_MOST_OUTPUTS = 32
#: So many fresh points show enough of the outputs' own tails.
_POINTS_FOR_OUTPUTS = 2**14
#: The normal scores of an output and of its surrogate may have one of these correlations.
_CORRELATIONS = np.append(0, np.sqrt(1 - np.geomspace(0.9, 1e-6, 24)))
#: The events of an output with few ties have twice this variance, on average.
_RARE_VARIANCE = 1 / 12


class DistributionIndices(IndexKind):
    """How far knowing one target moves the output's whole distribution."""

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        super().__init__(inputs, settings)
        require_distributions(inputs, "Indices of the distribution redraw all the other inputs")
        if settings.mean_response:
            raise FloodgateError(
                f"{format_option(index='distribution')} describes single runs, with their noise. "
                f"It cannot be combined with {format_option(mean_response=True)}."
            )
        for name, columns in self.targets.items():
            others = [NOISE, *all_but(inputs, columns)]
            self.asked.append(AskedIndex(name, "distribution", self.place_of(others)))

    def require_within_limit(self, outputs: int) -> None:
        if outputs > _MOST_OUTPUTS:
            raise FloodgateError(
                f"{format_option(index='distribution')} takes at most {_MOST_OUTPUTS} outputs, and "
                f"there are {outputs:,}. Choose some with {format_option(outputs=...)}."
            )
        super().require_within_limit(outputs * _THRESHOLDS)

    def values(self, bounds: Bounds) -> Array:
        return np.asarray(1 - super().values(bounds)[TURNED_AROUND])

    def estimate(
        self,
        engine: Engine,
        settings: AnalysisSettings,
        watch: Callable[[Estimates], None] | None = None,
    ) -> Estimates:
        """Estimate the pooled indices of the events. Nothing is shown until they are done."""
        # The other questions need to know the outputs themselves, and any one set tells enough.
        plain = engine.redrawing([self.redrawn[0]], TotalContrast())
        plain = replace(plain, passes=engine.passes.in_the_background())
        points = min(settings.anchor_points or _POINTS_FOR_OUTPUTS, _POINTS_FOR_OUTPUTS)
        briefly = settings.model_copy(update={"anchor_points": points})
        of_outputs = estimate_indices(plain, briefly, [0.0], in_tails=False)

        events = _Events.of(engine)
        of_events = estimate_indices(events.engine(engine), settings, self.holds_noise, False)
        first_pooled = events.thresholds.size
        pooled = of_events.select(range(first_pooled, len(of_events.constant)))
        # Where most runs are alike, an unseen effect counts as much as it does for an event.
        variance = (events.chances * (1 - events.chances)).mean(axis=1)
        is_rare = (variance < _RARE_VARIANCE) & ~engine.selection.constant
        jumps = is_rare / np.maximum(variance, 1e-100)
        return replace(
            pooled,
            constant=of_outputs.constant,
            rule=replace(pooled.rule, jumps=np.pad(jumps, (0, len(engine.series)))),
            threshold_error=_threshold_error(of_events, first_pooled, events.draws),
            of_outputs=of_outputs,
        )


@dataclass(frozen=True)
class _Events:
    """The events y <= t of every output, and how the surrogate foretells them.

    Attributes:
        thresholds, chances: Each t, and the share of the runs at or below it, (outputs, events).
        edges: The same share of the surrogate's predictions lies at or below these.
        forecasts: The events' chances for a prediction between two edges, (outputs, events, bins).
        draws: The number of independent runs behind the thresholds.
    """

    thresholds: Array
    chances: Array
    edges: Array
    forecasts: Array
    draws: float

    @classmethod
    def of(cls, engine: Engine) -> "_Events":
        selection = engine.selection
        rows = representative_runs(selection)
        f = engine.integrand.predict_by_fold(rows.x, rows.folds)
        y = rows.y
        weights = np.ones(len(y)) if rows.weights is None else rows.weights
        draws = min(selection.effective_draws, len(y))
        if engine.repeats:
            point, y = engine.repeats.points.repeats(rows.positions, selection.output_columns)
            f = f[point]
            weights = (weights / np.bincount(point, minlength=len(weights)).clip(1))[point]
        weights = weights / weights.sum()
        by_output = [_calibrated(*columns, weights) for columns in zip(y.T, f.T, strict=True)]
        thresholds, chances, edges, forecasts = map(np.stack, zip(*by_output, strict=True))
        return cls(thresholds, chances, edges, forecasts, draws)

    def happen(self, y: Array) -> Array:
        """Turn (runs, outputs) into (runs, outputs * events). A missing value stays missing."""
        happened = np.where(np.isfinite(y)[..., None], y[..., None] <= self.thresholds, np.nan)
        return happened.reshape(len(y), self.thresholds.size)

    def engine(self, engine: Engine) -> Engine:
        """Make the engine whose outputs are the events. Its series are the original rows."""
        selection = self._selection(engine.selection)
        device = engine.integrand.device
        edges = torch.as_tensor(self.edges, device=device)
        forecasts = torch.as_tensor(self.forecasts, device=device)

        def forecast(f: Tensor, _: Mapping[int, Tensor]) -> Tensor:
            bins = torch.searchsorted(edges, f.flatten(1).contiguous())
            chances = forecasts.gather(2, bins[:, None].expand(-1, _THRESHOLDS, -1))
            return chances.view(-1, *f.shape[1:])

        centre, scale = np.stack(selection.standardisation)[..., None]
        weights = torch.as_tensor(_pooling_weights(engine, scale), device=device)
        integrand = replace(
            engine.integrand,
            evaluators=[
                MappedEvaluator(evaluator, forecast, self.thresholds.size)
                for evaluator in engine.integrand.evaluators
            ],
            centre=torch.as_tensor(centre, device=device),
            scale=torch.as_tensor(scale, device=device),
            pooling=Pooling(weights, weights.new_zeros(len(scale), 1)),
        )
        predicted = forecast(torch.as_tensor(engine.predicted.T, device=device), {})
        return replace(
            engine,
            selection=selection,
            integrand=integrand,
            repeats=Repeats.of(selection),
            sample=engine.sample._replace(y=self.happen(engine.sample.y)),
            predicted=predicted.T.cpu().numpy(),
            series=[
                *(OutputSpec(name, []) for name in engine.selection.output_names),
                *engine.series,
            ],
        )

    def _selection(self, selection: Selection) -> Selection:
        """Keep the usable runs, with the events in place of their outputs."""
        runs = selection.runs
        single_runs = runs.source if isinstance(runs, Points) else runs

        def read(start: int, stop: int) -> tuple[Array, Array]:
            x, y = single_runs.read(start, stop)
            return x, self.happen(y[:, selection.output_columns])

        names = tuple(f"event {number}" for number in range(self.thresholds.size))
        header = replace(header_of(single_runs), outputs=names)
        events = RunStore(header, len(single_runs), read, runs.path)
        if isinstance(runs, Points):
            events = Points(events, *events.read(), runs.point)
        return replace(
            selection,
            runs=events,
            output_columns=list(range(len(names))),
            lowest=self.happen(selection.highest[None])[0],
            highest=np.ones(len(names)),
            events=np.ones(len(names), dtype=bool),
            output_sample=self.happen(selection.output_sample),
            run_sample=selection.run_sample._replace(y=self.happen(selection.run_sample.y)),
        )


def _calibrated(y: Array, f: Array, weights: Array) -> Sequence[Array]:
    """Give one output's thresholds, chances, edges and forecasts, from some weighted runs.

    The forecasts are those of a normal copula between y and f. Any would give valid intervals.
    """
    # The event at the greatest value is certain and adds nothing, so no threshold is spent on it.
    below_greatest = weights[y < y.max()].sum()
    thresholds = _quantiles(
        y, weights, (np.arange(_THRESHOLDS) + 0.5) / _THRESHOLDS * below_greatest
    )
    happened = y <= thresholds[:, None]
    chances = (happened @ weights).clip(0, 1)
    edges = _quantiles(f, weights, chances - 1e-12)
    bounds = np.concatenate([[0], chances, [1]])
    bin_scores = special.ndtri(((bounds[1:] + bounds[:-1]) / 2).clip(1e-9, 1 - 1e-9))
    correlations = _CORRELATIONS[:, None, None]
    margins = special.ndtri(chances)[:, None] - correlations * bin_scores
    candidates = special.ndtr(margins / np.sqrt(1 - correlations**2))
    bins = np.searchsorted(edges, f)
    errors = [np.square(happened - table[:, bins]).sum(axis=0) @ weights for table in candidates]
    return thresholds, chances, edges, candidates[np.argmin(errors)]


def _quantiles(values: Array, weights: Array, levels: Array) -> Array:
    order = values.argsort()
    places = np.searchsorted(weights[order].cumsum(), levels).clip(0, len(values) - 1)
    return np.asarray(values[order][places])


def _pooling_weights(engine: Engine, scale: Array) -> Array:
    """Weight the standardised events within each output and each series, (rows, events)."""
    names = engine.selection.output_names
    members = np.zeros((len(engine.series), len(names)))
    for row, series in zip(members, engine.series, strict=True):
        row[name_positions(series.outputs, names, "output")] = series.weights
    weights = np.vstack([np.eye(len(names)), members]).repeat(_THRESHOLDS, axis=1) * scale.T**2
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _threshold_error(of_events: Estimates, count: int, draws: float) -> Array:
    """Find the standard error that comes of taking the thresholds from a sample, (rows, sets).

    It is 0 if a target matters equally at every threshold. The first `count` rows are the events.
    """
    assert of_events.series_weights is not None
    indices = np.nan_to_num(of_events.bounds().values[0])
    shares = of_events.series_weights * of_events.terms().mean[:count, 0, V]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    influence = shares[..., None] * (indices[:count] - indices[count:, None])
    # One output's thresholds are independent of each other. Those of a series need not be.
    by_output = influence.reshape(len(shares), -1, _THRESHOLDS, indices.shape[1])
    errors = np.sqrt(_THRESHOLDS * np.square(by_output).sum(axis=2) / draws)
    return np.asarray(errors.sum(axis=1))
