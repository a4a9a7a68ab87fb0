"""Total and first-order indices, and screening targets by their total index."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.bounds import Bounds
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.estimates import Estimates, estimate_indices
from floodgate_torch.inference.surrogate_indices import pilot_indices
from floodgate_torch.inputs.joint import Inputs, dependent_sets, without_distribution
from floodgate_torch.inputs.redraws import all_but
from floodgate_torch.options.analysis import DEFAULT_K, AnalysisSettings
from floodgate_torch.questions.indices import NOISE, AskedIndex, IndexKind, require_distributions
from floodgate_torch.questions.question import Analysis, Findings
from floodgate_torch.results.answers import ALL_OUTPUTS, TURNED_AROUND, Answer, ends_of
from floodgate_torch.results.record import Screening
from floodgate_torch.results.views import series_with_most

#: A candidate for the negligible set holds the targets whose index in the surrogate is below one of
#: these multiples of the threshold. No run's output enters that choice, so its bound stays valid.
_CANDIDATE_LIMITS = (2.0, 1.0, 0.5, 0.1)
#: Past so many runs times targets, targets or outputs, first-order indices beside the total ones
#: would be much of the wait.
_MOST_VALUES = 2**17
_MOST_TARGETS = 128
_MOST_OUTPUTS = 256
#: They get the fresh points of the total indices, divided by this. Unless a regression gives their
#: smooth ends, they keep up to the second number.
_FEWER_POINTS = 4
_CHEAP_POINTS = 2**14


class SobolIndices(IndexKind):
    """A first-order index is 1 minus the total index of all the other inputs.

    Attributes:
        independent: The targets whose total index is no less than their first-order one.
        target_places: With a threshold, the place of each target's total index.
        candidates: For each output, the place and the targets of each set that looks negligible,
            from the largest.
    """

    of_total_indices = True

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        super().__init__(inputs, settings)
        self.threshold = settings.threshold or 0.0
        dependent = {column for factor in inputs.factors for column in factor.columns}
        # Methods other than `anchored` are published baselines, and keep their numbers.
        self.independent = {
            name
            for name, columns in self.targets.items()
            if dependent.isdisjoint(columns) and settings.method == "anchored"
        }
        self.target_places: dict[str, int] = {}
        self.candidates: list[dict[int, set[str]]] = []
        if settings.index != "first":
            for name, columns in self.targets.items():
                self.asked.append(AskedIndex(name, "total", self.place_of(columns)))
            for linked in map(set, dependent_sets(inputs)):
                members = [name for name, columns in self.targets.items() if linked & set(columns)]
                if len(members) > 1:
                    self.together[self._place_of_targets(members)] = members
        if settings.index != "total":
            require_distributions(inputs, "First-order indices redraw all the other inputs")
            for name, columns in self.targets.items():
                others = [NOISE, *all_but(inputs, columns)]
                self.asked.append(AskedIndex(name, "first", self.place_of(others)))

    def _place_of_targets(self, names: Sequence[str]) -> int:
        return self.place_of(column for name in names for column in self.targets[name])

    def values(self, bounds: Bounds) -> Array:
        totals = super().values(bounds)
        is_first = [index.kind == "first" for index in self.asked]
        return np.where(is_first, 1 - totals[TURNED_AROUND], totals)

    def reconciled(self, answers: Sequence[Answer]) -> list[Answer]:
        """Let each index of an independent target bound the other, where both were estimated."""
        places: dict[tuple[str, str, int | None], dict[str, int]] = defaultdict(dict)
        for place, row in enumerate(answers):
            if row.quantity in ("index", "index_beside") and row.target in self.independent:
                places[row.output, row.target, row.series][row.kind] = place
        changed = list(answers)
        for kinds in places.values():
            if kinds.keys() == {"first", "total"}:
                first = kinds["first"]
                total = kinds["total"]
                changed[first], changed[total] = _in_order(answers[first], answers[total])
        return changed

    def choose(self, engine: Engine) -> None:
        """With a threshold, also redraw the sets that look negligible in the surrogate."""
        if not self.threshold:
            return
        sizes = pilot_indices(engine, self.targets.values(), "pilot", points=4 * FEWEST_POINTS)
        self.target_places = {name: self._place_of_targets([name]) for name in self.targets}
        for row in engine.listed_rows.values():
            candidates: dict[int, set[str]] = {}
            for limit in _CANDIDATE_LIMITS:
                small = np.array(list(self.targets))[sizes[row] < limit * self.threshold].tolist()
                if small:
                    candidates.setdefault(self._place_of_targets(small), set(small))
            self.candidates.append(candidates)

    def verdicts(self, estimates: Estimates, outputs: Sequence[str]) -> dict[str, Screening]:
        """Screen with intervals that all hold together, over the targets and the outputs."""
        if not self.threshold:
            return {}
        always = {*self.target_places.values(), *self.together}
        statements = sum(len(always.union(candidates)) for candidates in self.candidates)
        intervals = estimates.bounds(statements=statements).interval
        return {
            output: self._screened(intervals[:, row], self.candidates[row])
            for row, output in enumerate(outputs)
        }

    def _screened(self, intervals: Array, candidates: Mapping[int, set[str]]) -> Screening:
        """Give one output's verdicts, from its simultaneous intervals, (2, sets)."""
        lower, upper = intervals
        cases = [lower > self.threshold, upper < self.threshold]
        words = np.select(cases, ["matters", "negligible"], "undecided")
        verdicts = {name: str(words[place]) for name, place in self.target_places.items()}
        bounded = [*candidates.items(), *self.together.items()]
        negligible_sets = [names for place, names in bounded if upper[place] < self.threshold]
        for linked in self.together.values():
            # Each may be negligible only because another stands in for it.
            slight = {name for name in linked if verdicts[name] == "negligible"}
            if len(slight) > 1 and not any(map(slight.issubset, negligible_sets)):
                verdicts |= dict.fromkeys(slight, "redundant")
        largest: set[str] = next(iter(candidates.values()), set())
        members = [name for name in verdicts if verdicts[name] == "negligible" and name in largest]
        # A group's total index is at most that of any group that contains it.
        covers = [place for place, names in candidates.items() if names.issuperset(members)]
        if len(members) == 1:
            covers.append(self.target_places[members[0]])
        return Screening(
            verdicts=verdicts,
            intervals={name: intervals[:, j].tolist() for name, j in self.target_places.items()},
            negligible_set=members,
            negligible_upper=float(upper[covers].min()) if members else None,
        )


def _in_order(first: Answer, total: Answer) -> tuple[Answer, Answer]:
    """Lower a first-order index's upper ends to the total one's, and raise that one's lower ends.

    If the two smooth intervals are wholly out of order, one has missed, and neither is changed.
    """
    of_first, of_total = ends_of([first, total]).T
    estimate, lower, upper, smooth_lower, smooth_upper = of_first
    total_estimate, total_lower, total_upper, total_smooth_lower, total_smooth_upper = of_total
    if np.isnan(estimate + total_estimate) or smooth_lower > total_smooth_upper:
        return first, total
    estimate = min(estimate, max(total_estimate, smooth_lower))
    lowered = replace(
        first,
        estimate=float(estimate),
        upper=float(min(upper, total_upper)),
        smooth_upper=float(min(smooth_upper, total_smooth_upper)),
    )
    raised = replace(
        total,
        estimate=float(max(total_estimate, estimate)),
        lower=float(max(total_lower, lower)),
        smooth_lower=float(max(total_smooth_lower, smooth_lower)),
    )
    return lowered, raised


def answer_first_order(analysis: Analysis) -> Findings:
    """Find first-order indices to show beside the total ones, if they are cheap."""
    if not _wants_first_order(analysis):
        return Findings()
    settings = _first_order_settings(analysis)
    inputs = analysis.engine.selection.inputs
    first_order = SobolIndices(inputs, settings)
    engine = analysis.engine.redrawing(first_order.redrawn, first_order.contrast(analysis.engine))
    engine = replace(engine, passes=engine.passes.in_the_background())
    estimates = estimate_indices(
        engine,
        settings,
        first_order.holds_noise,
        first_order.in_tails,
        first_order=analysis.indices.first_order,
    )
    values = first_order.values(estimates.bounds())
    outputs = engine.selection.output_names
    answers = first_order.answers(values[:, : len(outputs)], outputs, "index_beside")
    if main := series_with_most(engine.series, len(outputs) - len(analysis.problem.derived)):
        of_series = values[:, [engine.row_of(main)]]
        answers += first_order.answers(of_series, [ALL_OUTPUTS], "index_beside")
    return Findings(answers)


def _wants_first_order(analysis: Analysis) -> bool:
    selection = analysis.engine.selection
    targets = len(analysis.targets)
    asked = analysis.settings.first_order and analysis.settings.index == "total"
    # A user's sampler need not be able to redraw all inputs but one.
    drawable = not (selection.inputs.has_sampler or without_distribution(selection.inputs))
    cheap = (
        selection.run_count * targets <= _MOST_VALUES
        and targets <= _MOST_TARGETS
        and len(selection.output_names) <= _MOST_OUTPUTS
    )
    return asked and drawable and cheap


def _first_order_settings(analysis: Analysis) -> AnalysisSettings:
    settings = analysis.settings
    changes: dict[str, object] = {"index": "first", "threshold": None}
    if anchors := analysis.indices.anchors:
        fewest = FEWEST_POINTS if analysis.indices.first_order else _CHEAP_POINTS
        changes["anchor_points"] = max(min(fewest, anchors.points), anchors.points // _FEWER_POINTS)
        changes["k"] = min(settings.k or DEFAULT_K, DEFAULT_K)
    return settings.model_copy(update=changes)
