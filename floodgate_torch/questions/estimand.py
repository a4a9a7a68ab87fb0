"""From the user's targets to the sets of columns that the engine redraws, and back to answers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from floodgate_torch.analysis.passes import Pilot
from floodgate_torch.basics import limits
from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inference.contrasts import Kind, Totals
from floodgate_torch.inference.intervals import Bounds
from floodgate_torch.inputs.joint import Inputs, fixed_inputs, without_distribution
from floodgate_torch.inputs.naming import checked_groups, input_for_name, joined_name, target_name
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.results.record import Index

Columns = tuple[int, ...]
#: In a set of columns, this stands for the simulator's noise, as if that were one more input.
NOISE = -2


@dataclass(frozen=True)
class Question:
    """One index of one target, and which of the engine's answers is its."""

    target: str
    index: Index
    place: int


class Estimand:
    """A subclass asks its `questions` as it is made, and raises if the inputs do not allow them.

    Attributes:
        usual: The groups, and each input with a law that is in no group, with their columns.
        targets: Those that were asked for; by default the same.
        sets: Every set of columns to redraw, each once.
        pairs: The name of a question about two targets -> those two.
        together: Where the total index of some dependent targets stands -> those targets.
    """

    #: All that an answer can be.
    range: ClassVar[tuple[float, float]] = (0.0, 1.0)
    #: Whether it can be screened, and has Panin's bound.
    of_total_indices: ClassVar[bool] = False
    #: Whether it lies most of all in the tails of the output.
    in_tails: ClassVar[bool] = False

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        if not self.of_total_indices and (settings.threshold or settings.method == "panin"):
            other = (
                format_option(threshold=...)
                if settings.threshold
                else format_option(method="panin")
            )
            asked = format_option(index=settings.index)
            raise FloodgateError(f"{other} is for total indices, not for {asked}.")
        self.usual, self.targets = _targets(inputs, settings)
        self.questions: list[Question] = []
        self.sets: dict[Columns, int] = {}
        self.pairs: dict[str, list[str]] = {}
        self.together: dict[int, list[str]] = {}
        self.diagnostics: list[Diagnostic] = []

    def place(self, columns: Iterable[int]) -> int:
        """Where a set stands among those redrawn; it is added if it is new."""
        return self.sets.setdefault(tuple(sorted(set(columns))), len(self.sets))

    @property
    def redrawn(self) -> list[Columns]:
        """The `sets`, as the surrogate knows them."""
        return [tuple(j for j in own if j != NOISE) for own in self.sets]

    @property
    def holds_noise(self) -> Array:
        """1 for each set that does; or a single 0, which also fits where answers are not sets."""
        holds = np.array([NOISE in own for own in self.sets], dtype=np.float64)
        return holds if holds.any() else holds[:1]

    @property
    def places(self) -> list[int]:
        """For each question, where its answer stands."""
        return [question.place for question in self.questions]

    @property
    def size(self) -> int:
        """About how many sets are redrawn, before `choose` has been called."""
        return len(self.sets)

    def require_within_limit(self, outputs: int) -> None:
        most = limits.INTERVALS if outputs <= limits.OUTPUTS else limits.CELL_INTERVALS
        limits.require_at_most(outputs * self.size, most, "intervals", "The analysis")

    def choose(self, pilot: Pilot) -> None:
        """Whatever needs the surrogate. No output has been read yet."""

    def contrast(self, device: torch.device) -> Kind:
        """Its terms: how the engine draws g."""
        return Totals()

    def answers(self, found: Bounds) -> Array:
        """The estimate and the ends of both intervals, (5, outputs, questions)."""
        return found.values[:, :, self.places]


def require_distributions(inputs: Inputs, who_redraws: str) -> None:
    if observed := without_distribution(inputs):
        raise FloodgateError(
            f"{who_redraws}, but {quote_names(observed)} has no distribution. Declare one, or ask for "
            "total indices."
        )


def _targets(inputs: Inputs, settings: AnalysisSettings) -> list[dict[str, Columns]]:
    declared = inputs.groups if settings.groups is None else settings.groups
    if inputs.tied:
        declared = {
            group: list(dict.fromkeys(input_for_name(name, inputs.tied) for name in names))
            for group, names in declared.items()
        }
    shown = {name: target_name(name, inputs.tied) for name in inputs.names}
    groups, observed = checked_groups(declared, inputs.names), without_distribution(inputs)
    grouped = {name for group in groups.values() for name in group}
    wholes = [factor for factor in inputs.factors if not factor.separable]
    labels = {each.label: joined_name([shown[n] for n in each.names]) for each in wholes}
    ungrouped = [each for each in wholes if grouped.isdisjoint(each.names)]
    groups |= {labels[each.label]: [*each.names] for each in ungrouped}
    members = {shown[name]: [name] for name in inputs.names} | groups
    covered = set(observed).union(fixed_inputs(inputs), *groups.values())
    usual = [*groups, *(shown[name] for name in inputs.names if name not in covered)]
    asked = checked_names(settings.targets or usual, "target", limits.INPUTS)
    meant = (n if n in members else shown.get(input_for_name(n, inputs.tied), n) for n in asked)
    names = tuple(dict.fromkeys(meant))
    name_positions(names, list(members), "input or group")
    if blocked := [name for name in names if set(members[name]) & set(observed)]:
        raise FloodgateError(
            f"{quote_names(blocked)} cannot be a target: an observed column has no distribution to "
            "redraw from."
        )
    for factor in wholes:
        inside = {name: len(set(members[name]) & set(factor.names)) for name in names}
        if split := [name for name, count in inside.items() if 0 < count < len(factor.names)]:
            raise FloodgateError(
                f"{quote_names(split)} cannot be a target: {quote_names(factor.names)} depend on each "
                f'other, and can only be taken together, as "{labels[factor.label]}".'
            )
    column = {name: j for j, name in enumerate(inputs.names)}
    return [
        {name: tuple(column[m] for m in members[name]) for name in own} for own in (usual, names)
    ]
