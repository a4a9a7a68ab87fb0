"""What an analysis found: a table of answers with its metadata.

The manual shows the docstrings of these classes to users.
"""

from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.diagnostic import Diagnostic, unique_diagnostics
from floodgate_torch.results.answers import (
    ALL_OUTPUTS,
    Aggregate,
    Answer,
    Decision,
    DependentGroup,
    Effect,
    Estimate,
    FirstOrder,
    InputValue,
    Interval,
    SeriesAggregates,
    Share,
    Summary,
    Under,
    Width,
    Within,
    five_numbers,
)
from floodgate_torch.runs.outputs import Grid, OutputSpec

#: An attribute of the result shows the rows of these quantities. The rest are `other_answers`.
_QUANTITIES_WITH_VIEWS = frozenset(
    ["index", "index_beside", "joint_index", "mean", "probability", "sd", "quantile", "noise"]
    + ["variance_ratio", "lead", "probability_best", "worth_of_target", "worth_of_all"]
)
_StoredSeries = Annotated[
    OutputSpec, PlainValidator(OutputSpec.from_plain), PlainSerializer(OutputSpec.to_plain)
]


@dataclass(frozen=True)
class Cells:
    """A map or a series with too many cells to list. It stands among the outputs as a whole.

    Attributes:
        intervals: `packed` estimates, lower and upper ends, (3, its questions, cells).
        summaries: The same for the mean and the sd, (3, 2, cells). An open end is infinite.
        smooth_intervals: The smooth ends of the intervals, (2, ..., cells).
        smooth_summaries: The same for the summaries.
    """

    name: str
    grid: Grid
    intervals: str
    summaries: str
    smooth_intervals: str
    smooth_summaries: str


@dataclass(frozen=True)
class Stage:
    """The intervals from a random part of the rows, in the order of `ResultRecord.intervals`."""

    rows: int
    lower: list[float]
    upper: list[float]
    smooth_lower: list[float]
    smooth_upper: list[float]


@dataclass(frozen=True)
class Screening:
    """One output's verdicts, which hold together with those of all other outputs.

    Attributes:
        verdicts: For each target, "matters", "negligible" or "undecided". It is "redundant"
            if it is negligible only as long as the targets that it depends on vary.
        intervals: For each target, the simultaneous interval behind its verdict.
        negligible_set: Negligible targets whose joint effect is bounded.
        negligible_upper: An upper bound for their total index as one group.
    """

    verdicts: dict[str, str]
    intervals: dict[str, list[float]]
    negligible_set: list[str]
    negligible_upper: float | None


@dataclass(frozen=True)
class Histogram:
    """One input in a sample of the runs.

    Attributes:
        first: The start of the axis, as text.
        last: Its end.
        counts: The runs in each bar.
        expected: The runs that its distribution expects there. It is empty if it has none.
        logarithmic: Whether the bars are equally wide in the logarithm.
    """

    first: str
    last: str
    counts: list[int]
    expected: list[float]
    logarithmic: bool = False


@dataclass(frozen=True)
class PlotData:
    """A few of the runs, for pictures.

    Attributes:
        inputs: For each input, its value in those runs.
        outputs: The same for each output.
        predicted: For each output, what a surrogate that never saw the run gives.
    """

    inputs: dict[str, list[float]] = field(default_factory=dict)
    outputs: dict[str, list[float]] = field(default_factory=dict)
    predicted: dict[str, list[float | None]] = field(default_factory=dict)


@dataclass(frozen=True)
class ResultRecord:
    """Intervals, with their warnings and diagnostics.

    Attributes:
        method: The method that made the intervals.
        alpha: Each interval has confidence 1 - alpha.
        rows: The number of runs that were analysed.
        blocks: The number of independent blocks that they form.
        answers: Every estimate, as one long table. The next ten attributes are views of it.
        intervals: One index for each output, target and kind of index.
        aggregates: For several outputs, each index over all of them.
        series_aggregates: The same for each of the `series`.
        first_order: First-order indices for the report, if `intervals` has only total ones.
            `index="both"` gives narrower ones, among the `intervals`.
        dependent_groups: With total indices, one for each output and set of dependent targets.
        summaries: For each output, its mean, standard deviation and quantiles.
        noise: For each output, the share that is due to chance, if runs were repeated.
        within: The narrower ranges, if any were asked for.
        under: The other distributions, if any were asked for. All answers are then for those.
        original: With `under`, the whole result for the runs' own distributions.
        decisions: The choice among options, if one was asked for.
        other_answers: The rows that none of those shows.
        effects: How the leading inputs of each output act, from the largest effect.
        surrogate_error: For each output, the mean squared error over the output's variance.
        diagnostics: The warnings and the notes, with their codes.
        warnings: Reasons to doubt the intervals.
        notes: What was left out or recognised.
        left_out: The number of runs that were `seen` by the surrogate, and that `failed`.
        width: For each output, what makes its intervals as wide as they are.
        aggregate_width: The same for the aggregates.
        series_widths: The same for each series.
        convergence: The intervals at growing numbers of rows.
        screening: For each output, its verdicts, if a threshold was given.
        means: The means of the paper's (Mz, M, V), for each interval.
        covariances: Their covariances. In `result.json` these are called `covariance`.
        settings: The arguments of `analyze` that repeat the run.
        provenance: The command, the data, the surrogate, the versions and the `design`. The inputs
            stand under `law`. A study that made its runs adds its `stopping`.
        blind_spot: The share of the input space that the runs can have missed altogether. It is
            None in a result that was stored without it.
        histograms: For each input, its values in the runs beside its distribution.
        aggregation: `variance` if the aggregates are those of one series, which holds most of the
            outputs, or `equal` if each output counts the same.
        series: The outputs that are steps along an axis.
        constant_outputs: The outputs that never vary, and so have no indices.
        glimpse: What the report's scatter plots show.
        pairs: For each interaction, its two targets.
        derived: For each output that was computed from others, its expression.
        narrowed: `within` without its ratios, which are rows of the table.
        cells: The outputs that are large maps or series, cell by cell.
        allows_for_unseen: Whether `lower` and `upper` allow for what the runs cannot show. If not,
            they equal the smooth ends: with `margins="scaled"`, with a method other than the
            default, and in a result that was stored with one interval.
    """

    method: str
    alpha: Annotated[float, Field(gt=0, lt=1)]
    rows: int
    blocks: int
    answers: list[Answer]
    surrogate_error: dict[str, float | None] = field(default_factory=dict)
    effects: list[Effect] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    width: dict[str, Width] = field(default_factory=dict)
    aggregate_width: Width | None = None
    series_widths: list[Width | None] = field(default_factory=list)
    convergence: list[Stage] = field(default_factory=list)
    screening: dict[str, Screening] = field(default_factory=dict)
    means: list[list[float | None]] = field(default_factory=list)
    covariances: list[list[list[float | None]]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    blind_spot: float | None = None
    histograms: dict[str, Histogram] = field(default_factory=dict)
    aggregation: Literal["variance", "equal"] | None = None
    series: list[_StoredSeries] = field(default_factory=list)
    constant_outputs: list[str] = field(default_factory=list)
    glimpse: PlotData = field(default_factory=PlotData)
    pairs: dict[str, list[str]] = field(default_factory=dict)
    derived: dict[str, str] = field(default_factory=dict)
    narrowed: Within | None = None
    cells: list[Cells] = field(default_factory=list)
    allows_for_unseen: bool = False
    under: Under | None = None
    original: "ResultRecord | None" = None

    def __post_init__(self) -> None:
        # With one order for the rows, a result equals its saved copy.
        object.__setattr__(self, "answers", sorted(self.answers, key=_place_in_table))

    def with_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> Self:
        """Return a copy that has these diagnostics, each once, and no others."""
        return replace(self, diagnostics=unique_diagnostics(diagnostics))

    def with_widths(self, change: Callable[[Width], Width]) -> Self:
        """Return a copy in which the width of every output and aggregate has been changed."""
        return replace(
            self,
            width={output: change(width) for output, width in self.width.items()},
            aggregate_width=self.aggregate_width and change(self.aggregate_width),
            series_widths=[width and change(width) for width in self.series_widths],
        )

    def rows_of(self, quantity: str, series: int | None = None) -> list[Answer]:
        """Select the answers of one quantity. Those about a whole `series` must be asked for."""
        return [row for row in self.answers if row.quantity == quantity and row.series == series]

    @cached_property
    def intervals(self) -> list[Interval]:
        return self._intervals("index")

    @cached_property
    def aggregates(self) -> list[Aggregate]:
        return self._aggregates("index")

    @cached_property
    def series_aggregates(self) -> list[SeriesAggregates]:
        return [
            SeriesAggregates(self._aggregates("index", series), width, self._groups(series))
            for series, width in enumerate(self.series_widths)
        ]

    @cached_property
    def first_order(self) -> FirstOrder | None:
        intervals = self._intervals("index_beside")
        return FirstOrder(intervals, self._aggregates("index_beside")) if intervals else None

    @cached_property
    def dependent_groups(self) -> list[DependentGroup]:
        return self._groups()

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        probabilities = self._by_output("probability")
        means = self._by_output("mean") | probabilities
        summaries = {
            output: Summary(means[output], sd, {}, output in probabilities)
            for output, sd in self._by_output("sd").items()
        }
        for row in self.rows_of("quantile"):
            summaries[row.output].quantiles[row.kind] = Estimate(*five_numbers(row))
        return summaries

    @cached_property
    def noise(self) -> dict[str, Share]:
        return {row.output: Share(*five_numbers(row)) for row in self.rows_of("noise")}

    @cached_property
    def within(self) -> Within | None:
        ratios = self._by_output("variance_ratio")
        return self.narrowed and replace(self.narrowed, variance_ratio=ratios)

    @cached_property
    def decisions(self) -> Decision | None:
        chances = self._by_output("probability_best")
        if not chances:
            return None
        (lead,) = self.rows_of("lead")
        worth = self.rows_of("worth_of_target")
        return Decision(
            options=list(chances),
            minimize=lead.kind == "lowest",
            best=lead.output,
            lead=Estimate(*five_numbers(lead)),
            probability_best=chances,
            inputs=[InputValue(row.target, *five_numbers(row)) for row in worth],
            all_inputs=self._by_output("worth_of_all")[ALL_OUTPUTS],
        )

    @cached_property
    def other_answers(self) -> list[Answer]:
        return [row for row in self.answers if row.quantity not in _QUANTITIES_WITH_VIEWS]

    @property
    def warnings(self) -> list[str]:
        return [entry.message for entry in self.diagnostics if entry.severity == "warning"]

    @property
    def notes(self) -> list[str]:
        return [entry.message for entry in self.diagnostics if entry.severity == "note"]

    @property
    def covariance(self) -> Array:
        """The sample covariance of the blocks' (Mz, M, V), (intervals, 3, 3), in the units of y.

        For a first-order index it is that of the other inputs as one group.
        """
        return np.array(self.covariances, dtype=np.float64)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(interval.output for interval in self.intervals))

    def _intervals(self, quantity: str) -> list[Interval]:
        return [
            Interval(row.output, row.target, row.kind, self.method, *five_numbers(row))
            for row in self.rows_of(quantity)
            if row.output != ALL_OUTPUTS
        ]

    def _aggregates(self, quantity: str, series: int | None = None) -> list[Aggregate]:
        return [
            Aggregate(row.target, row.kind, self.method, *five_numbers(row))
            for row in self.rows_of(quantity, series)
            if row.output == ALL_OUTPUTS
        ]

    def _groups(self, series: int | None = None) -> list[DependentGroup]:
        return [
            DependentGroup(row.output, list(row.members), *five_numbers(row))
            for row in self.rows_of("joint_index", series)
        ]

    def _by_output(self, quantity: str) -> dict[str, Estimate]:
        return {row.output: Estimate(*five_numbers(row)) for row in self.rows_of(quantity)}


def _place_in_table(row: Answer) -> tuple[bool, str, int, bool]:
    """Put the indices first, and each output's answers before those of several outputs."""
    series = -1 if row.series is None else row.series
    return row.quantity != "index", row.quantity, series, row.output == ALL_OUTPUTS


def packed(values: Array) -> str:
    """Encode an array as little-endian float64 in base64."""
    return b64encode(values.astype("<f8").tobytes()).decode()


def unpacked(text: str) -> Array:
    return np.frombuffer(b64decode(text), dtype="<f8")
