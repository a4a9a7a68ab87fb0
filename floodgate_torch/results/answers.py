"""A row of a result's table, and the shapes in which a result's attributes show its rows.

The manual shows the docstrings of these classes to users.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.advice import Advice

#: Every answer has these five numbers. Arrays of answers hold them along the first axis.
ENDS = ("estimate", "lower", "upper", "smooth_lower", "smooth_upper")
#: This reorders the `ENDS` for a quantity that falls as the answer rises.
TURNED_AROUND = [0, 2, 1, 4, 3]
#: These are the columns of `to_frame()` and of result.csv.
COLUMNS = ("output", "input", "index", "method", *ENDS)
QUANTILES = (0.05, 0.5, 0.95)
#: In place of an output's name, this marks an answer about several outputs together.
ALL_OUTPUTS = ""
FiveNumbers = tuple[Any, Any, Any, Any, Any]


@dataclass(frozen=True)
class Answer:
    """One row of a result's table: an estimate with its two intervals.

    `lower` and `upper` allow for an effect as large as the output's standard deviation wherever no
    run fell. `smooth_lower` and `smooth_upper` lie within them, and hold if the simulator is as
    smooth as its runs look. A number is None if it is undefined, or if the runs do not bound it.

    Attributes:
        quantity: What was estimated, such as `index`, `mean` or `quantile`.
        output: The output that it is about. It is empty for several outputs together.
        target: The input or group that it is about. It is empty if there is none.
        kind: Which one of that quantity it is, such as `total` for an index or `0.05` for a
            quantile.
        series: For an answer about a whole series, the place of that series in the result.
        members: For an answer about several targets together, their names.
    """

    quantity: str
    output: str
    target: str
    estimate: float | None
    lower: float | None
    upper: float | None
    smooth_lower: float | None
    smooth_upper: float | None
    kind: str = ""
    series: int | None = None
    members: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, quantity: str, numbers: Array, output: str = "", target: str = "", **labels: Any
    ) -> "Answer":
        """Make a row from an array of its five `ENDS`, in which an open end is infinite."""
        estimate, lower, upper, smooth_lower, smooth_upper = plain_numbers(numbers)
        return cls(
            quantity, output, target, estimate, lower, upper, smooth_lower, smooth_upper, **labels
        )


@dataclass(frozen=True)
class Estimate:
    """An estimate with its two intervals, as in `Answer`."""

    estimate: float | None
    lower: float | None
    upper: float | None
    smooth_lower: float | None
    smooth_upper: float | None


@dataclass(frozen=True)
class Share:
    """A share of an output's variance. Unlike an `Estimate`, it always has all five numbers."""

    estimate: float
    lower: float
    upper: float
    smooth_lower: float
    smooth_upper: float


@dataclass(frozen=True)
class Interval:
    """One index of one target for one output. The estimate is None where it is undefined.

    `index` is `total`, `first`, `shapley`, `interaction` or `distribution`. An interaction's
    `input` is like `load:width`.
    """

    output: str
    input: str
    index: str
    method: str
    estimate: float | None
    lower: float
    upper: float
    smooth_lower: float
    smooth_upper: float

    def as_answer(self, quantity: str = "index") -> Answer:
        return Answer(quantity, self.output, self.input, *five_numbers(self), kind=self.index)


@dataclass(frozen=True)
class Aggregate:
    """One index of one target over several outputs."""

    input: str
    index: str
    method: str
    estimate: float | None
    lower: float
    upper: float
    smooth_lower: float
    smooth_upper: float

    def as_answer(self, quantity: str = "index", series: int | None = None) -> Answer:
        numbers = five_numbers(self)
        return Answer(quantity, ALL_OUTPUTS, self.input, *numbers, kind=self.index, series=series)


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

    def as_answer(self, series: int | None = None) -> Answer:
        numbers = five_numbers(self)
        members = tuple(self.inputs)
        return Answer("joint_index", self.output, "", *numbers, series=series, members=members)


@dataclass(frozen=True)
class FirstOrder:
    """First-order indices to show beside the total ones, and those over a main series."""

    intervals: list[Interval]
    aggregates: list[Aggregate]


@dataclass(frozen=True)
class Effect:
    """How one input acts: the mean of an output, given that input's value.

    Like a smooth interval, the band and the direction take the simulator to be as smooth as its
    runs look. A result that was stored without them has only the surrogate's curve.

    Attributes:
        x: Some values of the input, in order. For labels they are the labels' positions.
        mean: The output's mean at each, in its own units.
        lower: The lower edge of a band that holds the simulator's curve at all those values.
        upper: Its upper edge.
        direction: Whether the mean "rises" or "falls" on the whole, as the input grows. A turn that
            is too slight for the runs to show may hide in either. It is "neither" if they show that
            it does both, and None if they do not tell, or if labels have no order.
        change: The output's mean where the input is in its highest quarter, less that in its
            lowest quarter. Labels have none.
    """

    output: str
    input: str
    x: list[float]
    mean: list[float | None]
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    direction: Literal["rises", "falls", "neither"] | None = None
    change: Estimate | None = None


@dataclass(frozen=True)
class Summary:
    """Statistics of one output. The mean of an `event` is its probability; it has no quantiles."""

    mean: Estimate
    sd: Estimate
    quantiles: dict[str, Estimate]
    event: bool = False


@dataclass(frozen=True)
class Within:
    """The part of the inputs' ranges that a result is about.

    Attributes:
        ranges: For each narrowed input, its part in words.
        runs: The number of usable runs that lie in it.
        of_runs: The number of all usable runs.
        variance_ratio: For each output, its variance there divided by its variance overall.
    """

    ranges: dict[str, str]
    runs: int
    of_runs: int
    variance_ratio: dict[str, Estimate] = field(default_factory=dict)


@dataclass(frozen=True)
class Changed:
    """One distribution or correlation, in words: as the runs have it, and in its place."""

    original: str
    other: str


@dataclass(frozen=True)
class Under:
    """The other distributions that a result is about.

    Attributes:
        changes: What differs, by the input's name. A correlation stands under "a with b".
        effective_runs: So many runs from these distributions would be as precise.
        of_runs: The number of runs behind the original answer.
        outside: The share of these distributions that lies outside those of the runs.
        inputs: All the distributions, laid out as in a file of inputs.
    """

    changes: dict[str, Changed]
    effective_runs: float
    of_runs: int
    outside: float
    inputs: dict[str, Any]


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
        best: The option with the best mean.
        lead: By how much that mean is better than the next.
        probability_best: For each option, how often no other comes out better.
        inputs: What it is worth to know each target.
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
class Width:
    """The mean width of one output's intervals, its causes, and what would narrow it.

    Attributes:
        surrogate_share: The share of the width that is due to the surrogate's errors.
        sampling_share: The share that is due to sampling.
        advice: The next step, in words.
        step: The same, for programs.
        more_runs: About so many would halve the width. It is None if no number would.
        smooth_mean: The mean width of the smooth intervals.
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
    """The indices over one series, whose steps count by their variance.

    It is empty if no step varies.
    """

    aggregates: list[Aggregate] = field(default_factory=list)
    width: Width | None = None
    dependent_groups: list[DependentGroup] = field(default_factory=list)


def five_numbers(answer: Any) -> FiveNumbers:
    """Return the `ENDS` of a row or of any view of one."""
    return answer.estimate, answer.lower, answer.upper, answer.smooth_lower, answer.smooth_upper


def ends_of(answers: Iterable[Any]) -> Array:
    """Gather the numbers of some answers, (`ENDS`, answers). An open end is infinite."""
    rows = [five_numbers(answer) for answer in answers]
    values = np.array(rows, dtype=np.float64).reshape(-1, len(ENDS)).T
    in_place_of_none = np.array([[np.nan], [-np.inf], [np.inf], [-np.inf], [np.inf]])
    return np.where(np.isnan(values), in_place_of_none, values)


def plain_numbers(values: Array) -> Any:
    """Convert to nested lists in which NaN and infinity, which JSON lacks, are None."""
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
