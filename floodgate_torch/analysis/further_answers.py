"""The answers beside the indices: summaries, a narrower range, a decision and a map's cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from floodgate_torch.analysis.estimates import Estimates
from floodgate_torch.analysis.mean_pass import MeanPass
from floodgate_torch.analysis.result import Result
from floodgate_torch.basics.names import name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.corrected_means import MeanSums
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.decisions import decision
from floodgate_torch.questions.summaries import Summaries
from floodgate_torch.results.record import (
    QUANTILES,
    TURNED_AROUND,
    Cells,
    Estimate,
    Summary,
    Within,
    packed,
    plain_numbers,
)
from floodgate_torch.runs.outputs import OutputSpec, too_large_to_list

#: With fewer runs on one side of an event, its indices rest on too little.
_FEW_EVENTS = 10


@dataclass(frozen=True)
class FurtherAnswers:
    """Adds them to the result of some `estimates`.

    Attributes:
        whole: The passes under the whole law, if `passes` are within a part of it.
    """

    passes: MeanPass
    whole: MeanPass | None
    estimates: Estimates
    settings: AnalysisSettings

    def added_to(self, result: Result) -> Result:
        selection, settings = self.passes.selection, self.settings
        large = too_large_to_list(len(selection.names), self.estimates.series)
        result = replace(result, cells=[self._cells(each) for each in large])
        if settings.decide:
            targets = self.estimates.estimand.targets
            result = replace(result, decisions=decision(self.passes, settings, targets))
        names = [name for name in result.outputs if name not in {each.name for each in large}]
        told, ratios = [] if self.passes.trusts_law else [Code.SUMMARIES_FROM_RUNS()], {}
        if names:
            estimand, sums = self._summed(self.passes, names, with_quantiles=True)
            values, events = estimand.answers(sums, settings), estimand.are_events(sums)
            result = replace(result, summaries=_summaries(names, values, events))
            runs = round(sums.counts.sum())
            for at in np.flatnonzero(estimand.events):
                count = round(estimand.share_of_runs(sums)[at] * runs)
                told += _event_warnings(names[at], count, runs, values[:, at, 0], settings.alpha)
            if self.whole:
                ratios = self._variance_ratios(names, (estimand, sums), self.whole)
        if self.whole:
            ranges = {name: part.text for name, part in selection.cut.parts.items()}
            everywhere = self.whole.selection.single_runs
            result = replace(result, within=Within(ranges, result.rows, everywhere, ratios))
        return result.with_diagnostics([*result.diagnostics, *told])

    def _summed(
        self, passes: MeanPass, names: Sequence[str], with_quantiles: bool = False
    ) -> tuple[Summaries, MeanSums]:
        outputs = name_positions(names, passes.selection.names, "output")
        estimand = Summaries(
            passes.integrand,
            passes.selection,
            outputs,
            self.estimates.anchors,
            self.estimates.no_variance,
            with_quantiles,
        )
        return estimand, passes.sums(estimand)

    def _variance_ratios(
        self, names: Sequence[str], within: tuple[Summaries, MeanSums], whole: MeanPass
    ) -> dict[str, Estimate]:
        """From two intervals that hold together."""
        halved = self.settings.model_copy(update={"alpha": self.settings.alpha / 2})
        above, below = (
            estimand.answers(sums, halved)[..., 1]
            for estimand, sums in (within, self._summed(whole, names))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = plain_numbers(((above / below[TURNED_AROUND]) ** 2).T)
        return {name: Estimate(*own) for name, own in zip(names, ratios, strict=True)}

    def _cells(self, series: OutputSpec) -> Cells:
        steps, (grid, cells) = self.estimates.of_steps(series), series.layout
        intervals = steps.estimand.answers(steps.bounds(self.settings, steps.terms()))
        intervals[:, steps.constant] = np.nan
        estimand, sums = self._summed(self.passes, series.outputs)

        def on_grid(values: Array) -> str:
            found = np.full((len(values), values.shape[2], np.prod(grid.shape)), np.nan)
            found[..., cells] = values.swapaxes(1, 2)
            return packed(found)

        summaries = estimand.answers(sums, self.settings)
        parts = intervals[:3], summaries[:3], intervals[3:], summaries[3:]
        return Cells(series.name, grid, *map(on_grid, parts))


def _summaries(names: Sequence[str], values: Array, events: np.ndarray) -> dict[str, Summary]:
    found = {}
    for name, own, event in zip(
        names, plain_numbers(values.transpose(1, 2, 0)), events, strict=True
    ):
        mean, sd, *quantiles = (Estimate(*each) for each in own)
        levels = {} if event else dict(zip(map(str, QUANTILES), quantiles, strict=True))
        found[name] = Summary(mean, sd, levels, bool(event))
    return found


def _event_warnings(
    name: str, count: int, runs: int, chance: Array, alpha: float
) -> list[Diagnostic]:
    """`count` of the `runs` have the event."""
    if count in (0, runs):
        side = {"always" if count else "never": True, "bound": chance[1 if count else 2]}
        return [Code.EVENT_NOT_REACHED(output=name, confidence=100 * (1 - alpha), **side)]
    fewer = min(count, runs - count)
    side = {"rare" if fewer == count else "common": True}
    return [Code.RARE_EVENT(output=name, runs=fewer, **side)] if fewer < _FEW_EVENTS else []
