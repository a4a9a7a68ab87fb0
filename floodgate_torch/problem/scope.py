"""What an analysis is about: which outputs, derived ones too, on which part of the inputs."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch

from floodgate_torch.basics import limits
from floodgate_torch.basics.names import checked_names, positions
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.problem.derived import Derived, DerivedEvaluator
from floodgate_torch.problem.matching import MatchedSurrogate, match
from floodgate_torch.runs.outputs import OutputSpec
from floodgate_torch.runs.store import RunStore, outputs_of
from floodgate_torch.surrogates.combined import Joined
from floodgate_torch.surrogates.devices import float64_device


@dataclass(frozen=True)
class Scope:
    """The outputs of an analysis of some runs.

    Attributes:
        simulated: Those of the runs themselves; None for all that the surrogate has.
    """

    runs: RunStore
    derived: Derived
    simulated: list[str] | None

    @classmethod
    def of(cls, runs: RunStore, settings: AnalysisSettings) -> "Scope":
        options = settings.decide or []
        wanted = checked_names(settings.outputs, "output", limits.CELLS) if settings.outputs else ()
        named = dict.fromkeys([*wanted, *options] if wanted else ())
        derived = Derived(settings.derive or (), runs, named)
        positions(options, [*runs.outputs, *derived.definitions], "option")
        if not named:
            return cls(runs, derived, None)
        steps = {each.name: each.outputs for each in outputs_of(runs, runs.outputs)}
        names = (name for name in named if name not in derived.definitions)
        return cls(
            runs, derived, [*dict.fromkeys(n for name in names for n in steps.get(name, [name]))]
        )

    def series(self, names: Collection[str]) -> list[OutputSpec]:
        """Among the outputs that are analysed."""
        own = [name for name in names if name not in self.derived.definitions]
        return [each for each in outputs_of(self.runs, own) if each.dims]

    def matched(self, model: Any, device: torch.device) -> MatchedSurrogate:
        """For the runs with the derived outputs beside them."""
        runs, derived, home = self.runs, self.derived, float64_device(device)
        if not derived.definitions:
            return match(model, runs, self.simulated, device)
        used = match(model, runs, list(derived.outputs), device)
        evaluators: list[Any] = [DerivedEvaluator(derived, own, home) for own in used.evaluators]
        outputs = [len(runs.outputs) + at for at in range(len(derived.definitions))]
        if self.simulated != []:
            plain = match(model, runs, self.simulated, device)
            evaluators, outputs = (
                [*map(Joined, plain.evaluators, evaluators)],
                plain.outputs + outputs,
            )
        return replace(used, evaluators=evaluators, outputs=outputs)
