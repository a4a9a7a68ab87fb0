"""What an analysis found, as plain data. The manual shows these docstrings to users."""

from base64 import b64decode, b64encode
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.advice import Advice
from floodgate_torch.diagnostics.diagnostic import Diagnostic, Severity, unique_diagnostics
from floodgate_torch.runs.outputs import Grid, OutputSpec

#: The numbers of every answer, in the order in which arrays of answers hold them.
ENDS = ("estimate", "lower", "upper", "smooth_lower", "smooth_upper")
#: The same order for a quantity that falls as the answer rises.
TURNED_AROUND = [0, 2, 1, 4, 3]
COLUMNS = ("output", "input", "index", "method", *ENDS)
QUANTILES = (0.05, 0.5, 0.95)
Index = Literal["total", "first", "shapley", "interaction"]
_StoredSeries = Annotated[
    OutputSpec, PlainValidator(OutputSpec.from_plain), PlainSerializer(OutputSpec.to_plain)
]


@dataclass(frozen=True)
class Interval:
    """One index of one target for one output. The estimate is None where it is undefined.

    `lower` and `upper` allow for an effect as large as the output's standard deviation wherever no
    run fell. `smooth_lower` and `smooth_upper` lie within them, and hold if the simulator is as
    smooth as its runs look. Every other answer has the same two intervals.

    An interaction's `input` is like `load:width`.
    """

    output: str
    input: str
    index: Index
    method: str
    estimate: float | None
    lower: float
    upper: float
    smooth_lower: float
    smooth_upper: float


@dataclass(frozen=True)
class Aggregate:
    """One index of one target over all the outputs."""

    input: str
    index: Index
    method: str
    estimate: float | None
    lower: float
    upper: float
    smooth_lower: float
    smooth_upper: float


@dataclass(frozen=True)
class FirstOrder:
    """First-order indices to show beside the total ones, and those over a main series."""

    intervals: list[Interval]
    aggregates: list[Aggregate]


@dataclass(frozen=True)
class Share:
    """Of an output's variance."""

    estimate: float
    lower: float
    upper: float
    smooth_lower: float
    smooth_upper: float


@dataclass(frozen=True)
class Estimate:
    """With its two intervals. An end is None if the runs give it no bound."""

    estimate: float | None
    lower: float | None
    upper: float | None
    smooth_lower: float | None
    smooth_upper: float | None


@dataclass(frozen=True)
class Summary:
    """Of one output. The mean of an `event` is its probability, and it has no quantiles."""

    mean: Estimate
    sd: Estimate
    quantiles: dict[str, Estimate]
    event: bool = False


@dataclass(frozen=True)
class Within:
    """The part of the inputs' ranges that a result is about.

    Attributes:
        ranges: Input -> its part, in words.
        runs, of_runs: The usable runs that lie in it, and all of them.
        variance_ratio: Output -> its variance there, over that overall.
    """

    ranges: dict[str, str]
    runs: int
    of_runs: int
    variance_ratio: dict[str, Estimate]


@dataclass(frozen=True)
class InputValue:
    """What it is worth to know one target before choosing (EVPPI), in the outputs' units.

    `upper` is None if no option varies in the runs.
    """

    input: str
    estimate: float
    lower: float
    upper: float | None
    smooth_lower: float
    smooth_upper: float


@dataclass(frozen=True)
class Decision:
    """A choice among some outputs.

    Attributes:
        best, lead: The option with the best mean, and by how much that is better than the next.
        probability_best: Option -> how often none comes out better.
        all_inputs: What it is worth to know them all (EVPI).
    """

    options: list[str]
    minimize: bool
    best: str
    lead: Estimate
    probability_best: dict[str, Estimate]
    inputs: list[InputValue]
    all_inputs: Estimate


@dataclass(frozen=True)
class Cells:
    """A map or a series with too many cells to list. It stands among the outputs as a whole.

    Attributes:
        intervals: `packed` estimates, lower and upper ends, (3, its questions, cells).
        summaries: The same for the mean and the sd, (3, 2, cells). An open end is infinite.
        smooth_intervals, smooth_summaries: The smooth ends of both, (2, ..., cells).
    """

    name: str
    grid: Grid
    intervals: str
    summaries: str
    smooth_intervals: str
    smooth_summaries: str


@dataclass(frozen=True)
class DependentGroup:
    """The total index of some targets that depend on each other, taken as one."""

    output: str
    inputs: list[str]
    estimate: float | None
    lower: float
    upper: float
    smooth_lower: float
    smooth_upper: float


@dataclass(frozen=True)
class Width:
    """One output's mean width, the shares of it due to each cause, and what would narrow it.

    `more_runs` would about halve it; None if no number would, or in a result stored without it.
    `step` is the `advice` for programs. `smooth_mean` is the mean width of the smooth intervals.
    """

    mean: float
    surrogate_share: float
    sampling_share: float
    advice: str
    more_runs: int | None = None
    step: Advice | None = None
    smooth_mean: float | None = None

    def advising(self, step: Advice) -> "Width":
        return replace(self, advice=step.text, step=step)


@dataclass(frozen=True)
class SeriesAggregates:
    """The indices over one series, whose steps count by their variance. None if none varies."""

    aggregates: list[Aggregate] = field(default_factory=list)
    width: Width | None = None
    dependent_groups: list[DependentGroup] = field(default_factory=list)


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
        verdicts: Target -> "matters", "negligible", "undecided"; or "redundant", if it is
            negligible only as long as those that it depends on vary.
        intervals: Target -> the simultaneous interval behind its verdict.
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
        first, last: The two ends of the axis, as text.
        counts: The runs in each bar.
        expected: As many as its distribution puts there; empty if it has none.
        logarithmic: Whether the bars are equally wide in the logarithm.
    """

    first: str
    last: str
    counts: list[int]
    expected: list[float]
    logarithmic: bool = False


@dataclass(frozen=True)
class Curve:
    """The surrogate's mean at some values of one input, with the others drawn at random."""

    x: list[float]
    y: list[float | None]


@dataclass(frozen=True)
class PlotData:
    """A few of the runs and a few of the surrogate's curves, for pictures.

    Attributes:
        inputs, outputs: Name -> its value in those runs.
        predicted: Output -> what a surrogate that never saw the run gives.
        curves: Output -> input -> its main effect.
    """

    inputs: dict[str, list[float]] = field(default_factory=dict)
    outputs: dict[str, list[float]] = field(default_factory=dict)
    predicted: dict[str, list[float | None]] = field(default_factory=dict)
    curves: dict[str, dict[str, Curve]] = field(default_factory=dict)


@dataclass(frozen=True)
class ResultRecord:
    """Intervals, with their warnings and diagnostics.

    Attributes:
        method, alpha: Each interval has confidence 1 - alpha.
        rows, blocks: The runs analysed, and the independent blocks that they form.
        intervals: One for each output, target and kind of index.
        surrogate_error: Output -> eps2, the mean squared error over the output's variance.
        warnings: Reasons to doubt the intervals.
        notes: What was left out or recognised.
        diagnostics: Both of those, with their codes.
        left_out: Counts of the runs that were `seen` by the surrogate, and that `failed`.
        width: Output -> what makes its intervals as wide as they are.
        convergence: The intervals at growing numbers of rows.
        screening: Output -> verdicts, if a threshold was given.
        means, covariances: Of the paper's (Mz, M, V), for each interval. In `result.json` the
            second is called `covariance`.
        settings: The arguments of `analyze` that repeat the run.
        provenance: The command, the data, the surrogate and the versions; the inputs, as `law`; the
            `design`; and after a study that made its runs, its `stopping`.
        blind_spot: The share of the input space that the runs can have missed altogether. None in
            a result that was stored without it.
        histograms: Input -> its values in the runs, beside its distribution.
        aggregates: For several outputs, each index over all of them.
        aggregation: `variance` if they are those of one series, which holds most of the outputs;
            `equal` if each output counts the same.
        aggregate_width: As `width`, for the aggregates.
        series: The outputs that are steps along an axis.
        constant_outputs: Those that never vary, and so have no indices.
        glimpse: What the report's scatter plots show.
        series_aggregates: For each of the `series`, its own.
        pairs: An interaction's name -> its two targets.
        dependent_groups: With total indices, one for each output and set of dependent targets.
        noise: Output -> the share that is due to chance, if runs were repeated.
        derived: An output that was computed from others -> its expression.
        summaries: Output -> its mean, standard deviation and quantiles.
        within, decisions: If they were asked for.
        cells: Those of the outputs that are large maps or series.
        first_order: For the report, if `intervals` has only total indices. `index="both"` gives
            narrower ones, among the `intervals`.
        allows_for_unseen: Whether `lower` and `upper` allow for what the runs cannot show. If not,
            they equal the smooth ends: with `margins="scaled"`, with a method other than the
            default, and in a result that was stored with one interval.
    """

    method: str
    alpha: Annotated[float, Field(gt=0, lt=1)]
    rows: int
    blocks: int
    intervals: Annotated[list[Interval], Field(min_length=1)]
    surrogate_error: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    width: dict[str, Width] = field(default_factory=dict)
    convergence: list[Stage] = field(default_factory=list)
    screening: dict[str, Screening] = field(default_factory=dict)
    means: list[list[float | None]] = field(default_factory=list)
    covariances: list[list[list[float | None]]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    blind_spot: float | None = None
    histograms: dict[str, Histogram] = field(default_factory=dict)
    aggregates: list[Aggregate] = field(default_factory=list)
    aggregation: Literal["variance", "equal"] | None = None
    aggregate_width: Width | None = None
    series: list[_StoredSeries] = field(default_factory=list)
    constant_outputs: list[str] = field(default_factory=list)
    glimpse: PlotData = field(default_factory=PlotData)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    series_aggregates: list[SeriesAggregates] = field(default_factory=list)
    pairs: dict[str, list[str]] = field(default_factory=dict)
    dependent_groups: list[DependentGroup] = field(default_factory=list)
    noise: dict[str, Share] = field(default_factory=dict)
    derived: dict[str, str] = field(default_factory=dict)
    summaries: dict[str, Summary] = field(default_factory=dict)
    within: Within | None = None
    decisions: Decision | None = None
    cells: list[Cells] = field(default_factory=list)
    first_order: FirstOrder | None = None
    allows_for_unseen: bool = False

    def with_diagnostics(self, found: Iterable[Diagnostic]) -> Self:
        """With these in place of its own, each once."""
        kept = unique_diagnostics(found)
        texts = {f"{s}s": [d.message for d in kept if d.severity == s] for s in get_args(Severity)}
        return replace(self, diagnostics=kept, **texts)  # type: ignore[arg-type]

    @property
    def covariance(self) -> Array:
        """Sample covariance of the blocks' (Mz, M, V), (intervals, 3, 3), in the units of y.

        For a first-order index it is that of the other inputs as one group.
        """
        return np.array(self.covariances, dtype=np.float64)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(interval.output for interval in self.intervals))


def plain_numbers(values: Array) -> Any:
    """Nested lists in which NaN and infinity, which JSON lacks, are None."""
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()


def packed(values: Array) -> str:
    """As little-endian float64 in base64."""
    return b64encode(values.astype("<f8").tobytes()).decode()


def unpacked(text: str) -> Array:
    return np.frombuffer(b64decode(text), dtype="<f8")
