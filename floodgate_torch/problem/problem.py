"""Prepare what an analysis works on: checked runs, and a surrogate that is matched to them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import study_command
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.diagnostics.catalog import Code, require_accepted
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards import CheckedRuns, check_runs, require_random, with_design
from floodgate_torch.inputs.changes import Change
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.derived import Derived, derived_evaluator
from floodgate_torch.problem.fitted_runs import signs_of_fitting
from floodgate_torch.problem.matching import MatchedSurrogate, match
from floodgate_torch.problem.selection import Selection, select_runs
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.runs.points import FEWEST_REPEATED, Points, as_points
from floodgate_torch.runs.store import RunStore, header_of, outputs_of
from floodgate_torch.surrogates.devices import float64_device
from floodgate_torch.surrogates.evaluators import Evaluator, Joined
from floodgate_torch.surrogates.surrogate import Surrogate

_DISTRIBUTION_DOUBTS = (
    Code.WRONG_DISTRIBUTION,
    Code.WRONG_DEPENDENCE,
    Code.RANGE_NOT_REACHED,
    Code.CLIPPED_INPUTS,
    Code.SLIGHT_DEPARTURE,
    Code.ROUNDED_INPUTS,
    Code.FAILURE_DEPENDS_ON_INPUTS,
    Code.SURROGATE_VARIES_OTHERWISE,
)


@dataclass(frozen=True)
class Problem:
    """A surrogate and runs that have passed every check, whatever the question will be.

    Attributes:
        surrogate: The surrogate, which takes the runs' inputs and gives the analysed outputs.
        selection: The usable runs, weighted for the distributions that are asked about.
        uncut_selection: The usable runs over the whole range; None if nothing was cut.
        checked: The guards' verdict on all the runs.
        device: Where the surrogate is evaluated.
        diagnostics: The notes, warnings and accepted stops of the preparation. Those of the
            import are in the runs' header.
        series: The series and maps among the analysed outputs.
        derived: The expression of each derived output, by its name.
    """

    surrogate: MatchedSurrogate
    selection: Selection
    uncut_selection: Selection | None
    checked: CheckedRuns
    device: torch.device
    diagnostics: tuple[Diagnostic, ...]
    series: list[OutputSpec]
    derived: dict[str, str]

    @property
    def runs(self) -> RunStore:
        """All the runs, with their design and with the derived outputs as their last columns."""
        return self.selection.runs

    @property
    def explained_stops(self) -> list[str]:
        """The codes of later stops that would only repeat a doubt which the user has accepted."""
        if doubts_about_distributions(self.diagnostics) or self.checked.failed:
            return [Code.SURROGATE_VARIES_OTHERWISE.code]
        return []


def prepare(
    model: Any,
    runs: RunStore,
    settings: AnalysisSettings,
    change: Change,
    device: torch.device,
    progress: bool = False,
) -> Problem:
    """Check the runs, match the surrogate to them, and select the runs that may judge it.

    Args:
        model: The surrogate, as `as_model` gives it.
        runs: The runs, as they are stored.
        settings: They name the outputs, and the stops that the user accepts.
        change: How the distributions that are asked about differ from those of the runs.
        device: Where to evaluate the surrogate.
        progress: Show a progress bar while a long file is checked.

    Raises:
        FloodgateError: On a refusal, and on any stop that the user has not accepted.
    """
    scope = Scope.of(with_design(runs), settings)
    derived = scope.derived
    runs = as_points(derived.beside_runs())
    require_random(runs)
    require_repeats(runs, settings)
    surrogate = scope.matched(model, device)
    names = [runs.outputs[column] for column in surrogate.outputs]
    name_positions(settings.decide or (), names, "output of the surrogate")

    checked = check_runs(
        runs,
        surrogate.outputs,
        drop_failed=settings.drop_failed,
        progress=progress,
        derived=derived.definitions,
    )
    select = partial(
        select_runs, runs, surrogate, derived_events=derived.events, alpha=settings.alpha
    )
    selection = select(change)
    diagnostics = (
        *checked.warnings,
        *selection.worth.stops(),
        *_surrogate_diagnostics(model, surrogate, selection, settings, device),
    )
    require_accepted(
        [*diagnostics, *header_of(runs).diagnostics],
        settings.accept or (),
        partial(study_command, runs.path),
    )
    return Problem(
        surrogate=surrogate,
        selection=selection,
        uncut_selection=select(change.uncut()) if change.ranges else None,
        checked=checked,
        device=device,
        diagnostics=diagnostics,
        series=scope.series(names),
        derived={name: definition.expression for name, definition in derived.definitions.items()},
    )


def require_repeats(runs: RunStore, settings: AnalysisSettings) -> None:
    """Refuse to give the mean response unless enough points were repeated to measure the noise."""
    if settings.mean_response and not isinstance(runs, Points):
        raise Code.NO_REPEATS.refusal(fewest=FEWEST_REPEATED, replicates=3)


def doubts_about_distributions(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """List the codes of any diagnostics that doubt whether the runs follow their distributions."""
    codes = {
        diagnostic.code
        for diagnostic in diagnostics
        if any(code.matches(diagnostic) for code in _DISTRIBUTION_DOUBTS)
    }
    return sorted(codes)


def _surrogate_diagnostics(
    model: Any,
    surrogate: MatchedSurrogate,
    selection: Selection,
    settings: AnalysisSettings,
    device: torch.device,
) -> list[Diagnostic]:
    """Say what the surrogate was fitted on, and whether it may have seen the usable runs."""
    diagnostics = list(surrogate.diagnostics)
    if selection.seen_count:
        diagnostics.append(Code.SEEN_RUNS_LEFT_OUT(runs=selection.seen_count))
    extra = model.info.get("extra_runs") if isinstance(model, Surrogate) else None
    # Runs that the study chose for training are always used, and have a note of their own.
    if extra and (foreign := extra["runs"] - extra.get("chosen", 0)):
        using = sum(bool(stack.sources) for stack in model.folds)
        code = Code.EXTRA_RUNS if using else Code.EXTRA_RUNS_UNUSED
        diagnostics.append(code(runs=foreign, using=using, folds=len(model.folds)))
    if not surrogate.ours:
        home = float64_device(device)
        diagnostics += signs_of_fitting(model, surrogate.evaluators, selection, home)
    if surrogate.retrained and settings.unseen:
        diagnostics.append(Code.STATED_UNSEEN())
    elif surrogate.retrained:
        ways = {"If it never saw these runs": {"unseen": True}}
        diagnostics.append(Code.CHANGED_WEIGHTS(ways=ways))
    return diagnostics


@dataclass(frozen=True)
class Scope:
    """The outputs that an analysis of some runs is about.

    Attributes:
        runs: The runs, without the derived outputs.
        derived: The derived outputs that are asked for.
        simulated: The simulator's outputs that are asked for; None for all of the surrogate's.
    """

    runs: RunStore
    derived: Derived
    simulated: list[str] | None

    @classmethod
    def of(cls, runs: RunStore, settings: AnalysisSettings) -> "Scope":
        """Resolve the names in the settings. The name of a series stands for all its steps."""
        options = settings.decide or []
        asked: list[str] = []
        if settings.outputs:
            asked = [*checked_names(settings.outputs, "output", limits.CELLS), *options]
        derived = Derived(settings.derive or (), runs, asked)
        name_positions(options, [*runs.outputs, *derived.definitions], "option")
        if not asked:
            return cls(runs, derived, None)
        steps = {spec.name: spec.outputs for spec in outputs_of(runs, runs.outputs)}
        simulated = [
            step
            for name in asked
            if name not in derived.definitions
            for step in steps.get(name, [name])
        ]
        return cls(runs, derived, list(dict.fromkeys(simulated)))

    def series(self, names: Collection[str]) -> list[OutputSpec]:
        """List the series and maps that these outputs make up. A derived output joins none."""
        simulated = [name for name in names if name not in self.derived.definitions]
        return [spec for spec in outputs_of(self.runs, simulated) if spec.dims]

    def matched(self, model: Any, device: torch.device) -> MatchedSurrogate:
        """Match a surrogate to the runs that have the derived outputs as their last columns."""
        runs = self.runs
        if not self.derived.definitions:
            return match(model, runs, self.simulated, device)
        beneath = match(model, runs, list(self.derived.outputs), device)
        evaluators: list[Evaluator] = [
            derived_evaluator(self.derived, evaluator, float64_device(device))
            for evaluator in beneath.evaluators
        ]
        outputs = [len(runs.outputs) + number for number in range(len(self.derived.definitions))]
        if self.simulated != []:
            plain = match(model, runs, self.simulated, device)
            evaluators = list(map(Joined, plain.evaluators, evaluators))
            outputs = plain.outputs + outputs
        return replace(beneath, evaluators=evaluators, outputs=outputs)
