"""Where an interval's width comes from, what would narrow it, and whether the runs are enough."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeVar

import numpy as np

from floodgate_torch.basics.limits import MOST_POINTS
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.advice import Advice
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import warnings_among
from floodgate_torch.inference.bounds import Bounds, Margin
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates
from floodgate_torch.inputs.inputs_file import draft_misfits
from floodgate_torch.inputs.joint import Inputs, without_distribution
from floodgate_torch.problem.problem import Problem
from floodgate_torch.results.answers import Aggregate, Interval, Width
from floodgate_torch.results.record import ResultRecord
from floodgate_torch.results.views import has_many_outputs

#: If the surrogate is fitted again, a width falls about as this power of the runs.
WITH_REFITS = 0.9
#: From this share of noise on, noise is what makes the width.
NOISY = 0.005
#: No decision needs a narrower interval than this.
_NARROW = 1e-3
#: With so much of the variance missed, nothing shows that more runs would teach the surrogate.
UNEXPLAINED = 0.9
#: The runs may grow by one of these factors.
_GROWTH = np.geomspace(1.1, 100, 48)
#: Without a threshold, an index below this is negligible.
_NEGLIGIBLE = 0.01
#: Intervals that overlap are a tie if neither is wider than this. One that holds the limit of the
#: negligible is at that limit if it is half as wide.
_TIE = 0.02
#: Under any other warning the intervals may be wrong, and so settle nothing.
_HARMLESS = (
    Code.FAILED_RUNS,
    Code.CONSTANT_OUTPUT,
    Code.OUTPUT_SET_ASIDE,
    Code.JOINT_DRAFT,
    Code.EMPIRICAL_DRAFT,
)
_ENOUGH = "enough"
_Record = TypeVar("_Record", bound=ResultRecord)


@dataclass(frozen=True)
class WaysToNarrow:
    """What the user can do about a width.

    Attributes:
        runs: The number of runs, with those that were only trained on.
        refits: Whether the surrogate is ours, and so improves with more runs.
        data: The runs file, if there is one.
        points: The number of fresh points.
        noisy: Whether repeated runs show noise.
    """

    runs: int
    refits: bool
    data: str | None
    points: int
    inputs: Inputs
    noisy: bool

    @classmethod
    def of(cls, problem: Problem, engine: Engine, estimates: Estimates) -> "WaysToNarrow":
        runs = problem.runs
        repeats = engine.repeats
        return cls(
            runs=len(repeats.points.source if repeats else runs),
            refits=problem.surrogate.ours,
            data=str(runs.path) if runs.path else None,
            points=estimates.anchors.points if estimates.anchors else 0,
            inputs=runs.inputs,
            noisy=bool(repeats and repeats.shares(estimates.settings.alpha)[0].max() > NOISY),
        )

    def widths(self, bounds: Bounds, places: Sequence[int]) -> list[Width]:
        """For each output, describe the mean width of the indices at these places."""

        def width_of(changed: Bounds) -> Array:
            return np.asarray(changed.width[:, places].mean(axis=1))

        now = width_of(bounds)
        smooth = width_of(bounds.smooth)
        gap = width_of(replace(bounds, margins={}))
        if_confirmed = width_of(bounds.scaled({Margin.DRAFT: 0, Margin.WEAK_CORRELATIONS: 0}))
        with_more_points = width_of(bounds.scaled({Margin.POINTS: 1 / 4}))
        halved = np.array([width_of(self._grown(bounds, factor)) <= now / 2 for factor in _GROWTH])
        defined = np.asarray(bounds.defined[:, places].any(axis=1))
        missed = np.diff(bounds.ends, axis=0)[0].mean(axis=1)
        # Nobody can vouch for a distribution that is just the runs' values.
        confirmable = not draft_misfits(self.inputs)
        widths = []
        for row, width in enumerate(now.tolist()):
            share = float(gap[row] / width) if width else 0.0
            factors = _GROWTH[halved[:, row] & defined[row]]
            more = int(float(f"{(factors[0] - 1) * self.runs:.2g}")) if len(factors) else None
            if not defined[row]:
                step = Advice.to("constant")
            elif width < _NARROW or (self.refits and missed[row] >= UNEXPLAINED):
                step = Advice.to("none" if width < _NARROW else "unexplained")
                more = None
            elif confirmable and if_confirmed[row] < width / 2:
                step = Advice.to("confirm", width=float(if_confirmed[row]))
            elif with_more_points[row] < 0.6 * width:
                options = {"anchor_points": min(16 * self.points, MOST_POINTS)}
                step = Advice.to("more_points", width=float(with_more_points[row]), options=options)
            elif more is None:
                step = Advice.to("better_surrogate", share=share, data=self.data)
            else:
                step = self._more_runs(more, paired=bool(np.any(bounds.from_pairs)))
            widths.append(Width(width, share, 1 - share, step.text, more, step, float(smooth[row])))
        return widths

    def _grown(self, bounds: Bounds, factor: float) -> Bounds:
        """Forecast the bounds that so many times the runs would give."""
        root = factor**-0.5
        refitted = factor**-WITH_REFITS
        # No surrogate learns away the scatter of noise, nor much of what pairs are needed for.
        scatter = np.where(self.noisy | bounds.from_pairs | (not self.refits), root, refitted)
        # The number of fresh points follows the other margins.
        factors = dict.fromkeys(Margin, scatter) | {
            Margin.MORE_ERRORS: refitted if self.refits else 1 / factor,
            Margin.DRAFT: root,
            Margin.WEAK_CORRELATIONS: root,
            Margin.BLIND_SPOT: 1 / factor,
            Margin.UNCHECKED: refitted,
        }
        middle = bounds.ends.mean(axis=0)
        ends = middle + (bounds.ends - middle) * (refitted if self.refits else 1)
        return replace(bounds.scaled(factors), ends=ends)

    def _more_runs(self, count: int, paired: bool) -> Advice:
        """Advise more runs, with a seed that the first ones are unlikely to have."""
        # A drafted table of rows would only give those very rows again.
        undrawable = without_distribution(self.inputs) or (self.inputs.draft and self.inputs.joint)
        if undrawable or paired or self.noisy:
            return Advice.to("more_runs_alike", runs=count)
        return Advice.to("more_runs", runs=count, seed=self.runs, data=self.data)


def mean_width(widths: Sequence[Width]) -> Width:
    """Describe a mean over outputs. Its advice is that of the output at half the total width."""
    ordered = sorted(widths, key=lambda width: width.mean)
    means = np.array([width.mean for width in ordered])
    share = float(means @ [width.surrogate_share for width in ordered] / max(means.sum(), 1e-300))
    smooth = [width.mean if width.smooth_mean is None else width.smooth_mean for width in widths]
    typical = ordered[int(np.searchsorted(means.cumsum(), means.sum() / 2))]
    mean = replace(
        typical,
        mean=float(means.mean()),
        surrogate_share=share,
        sampling_share=1 - share,
        smooth_mean=float(np.mean(smooth)),
    )
    # A width that the advice forecasts is that one output's.
    return mean.advising(typical.step.revised(width=None)) if typical.step else mean


def is_settled(intervals: Sequence[Interval | Aggregate], limit: float = _NEGLIGIBLE) -> bool:
    """Tell whether the first kind of index settles the ranking, and what is negligible."""
    kind = intervals[0].index
    ends = [(row.lower, row.upper) for row in intervals if row.index == kind and row.upper >= limit]
    if any(lower <= limit and upper - lower > _TIE / 2 for lower, upper in ends):
        return False
    return all(
        upper < next_lower or max(upper - lower, next_upper - next_lower) <= _TIE
        for (lower, upper), (next_lower, next_upper) in combinations(sorted(ends), 2)
    )


def with_next_steps(record: _Record) -> _Record:
    """Advise no more runs for the outputs and aggregates that are settled."""
    warnings = warnings_among(record.diagnostics)
    if not all(any(code.matches(warning) for code in _HARMLESS) for warning in warnings):
        return record
    limit = record.settings.get("threshold") or _NEGLIGIBLE
    intervals = defaultdict(list)
    for interval in record.intervals:
        intervals[interval.output].append(interval)
    undecided = {
        name
        for name, screened in record.screening.items()
        if "undecided" in screened.verdicts.values()
    }
    varying = record.width.keys() - set(record.constant_outputs)
    settled = {name for name in varying - undecided if is_settled(intervals[name], limit)}
    unsettled = [record.width[name] for name in sorted(varying - settled)]

    def are_settled(aggregates: Sequence[Aggregate]) -> bool:
        return not undecided and is_settled(aggregates, limit)

    overall = record.aggregate_width
    many = has_many_outputs(record)
    if overall and (not unsettled or (many and are_settled(record.aggregates))):
        overall = _enough(overall)
    elif overall and overall.step and (not many or overall.step.action == _ENOUGH):
        # The advice for a few outputs is that for the widest one that is still open.
        step = max(unsettled, key=lambda width: width.mean).step
        overall = overall.advising(step) if step else overall
    return replace(
        record,
        width=record.width | {name: _enough(record.width[name]) for name in settled},
        aggregate_width=overall,
        series_widths=[
            _enough(whole.width) if whole.width and are_settled(whole.aggregates) else whole.width
            for whole in record.series_aggregates
        ],
        diagnostics=[
            note for note in record.diagnostics if unsettled or not Code.FEW_POINTS.matches(note)
        ],
    )


def _enough(width: Width) -> Width:
    return width.advising(Advice.to(_ENOUGH))
