"""From the user's questions to the sets of columns that the engine redraws."""

from dataclasses import dataclass, field
from typing import Literal

from floodgate_torch import limits
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.inputs.joint import Inputs, checked_groups, fixed_inputs, lawless
from floodgate_torch.names import checked_names, positions

Columns = tuple[int, ...]


@dataclass(frozen=True)
class Question:
    """One index of one target, and which redrawn set answers it."""

    target: str
    index: Literal["total", "first"]
    place: int


@dataclass
class Plan:
    """The targets by name, the questions about them, and every set to redraw, each once."""

    targets: dict[str, Columns]
    questions: list[Question] = field(default_factory=list)
    sets: dict[Columns, int] = field(default_factory=dict)

    @property
    def places(self) -> list[int]:
        """For each question, where its set stands."""
        return [question.place for question in self.questions]

    def place(self, columns: Columns) -> int:
        """Where a set stands among those redrawn; it is added if it is new."""
        return self.sets.setdefault(tuple(sorted(set(columns))), len(self.sets))


def plan_for(inputs: Inputs, settings: AnalysisSettings) -> Plan:
    """By default the targets are the groups, and each input with a law that is in no group."""
    declared = inputs.groups if settings.groups is None else settings.groups
    groups, fixed = checked_groups(declared, inputs.names), lawless(inputs)
    grouped = {name for group in groups.values() for name in group}
    groups |= {each.label: [*each.names] for each in inputs.joint if grouped.isdisjoint(each.names)}
    members = {name: [name] for name in inputs.names} | groups
    covered = {name for group in groups.values() for name in group}.union(
        fixed, fixed_inputs(inputs)
    )
    usual = [*groups, *(name for name in inputs.names if name not in covered)]
    names = checked_names(settings.targets or usual, "target", limits.INPUTS)
    positions(names, list(members), "input or group")
    column = {name: j for j, name in enumerate(inputs.names)}
    plan = Plan({name: tuple(column[member] for member in members[name]) for name in names})
    if blocked := [name for name in names if set(members[name]) & set(fixed)]:
        raise FloodgateError(
            f"{listing(blocked)} cannot be a target: an observed column has no law to redraw from."
        )
    for sample in inputs.joint:
        inside = {name: len(set(members[name]) & set(sample.names)) for name in names}
        if split := [name for name, count in inside.items() if 0 < count < len(sample.names)]:
            raise FloodgateError(
                f"{listing(split)} cannot be a target: {listing(sample.names)} depend on each "
                f'other, and can only be taken together, as "{sample.label}".'
            )
    if settings.index != "first":
        plan.questions += [Question(n, "total", plan.place(c)) for n, c in plan.targets.items()]
    if settings.index != "total":
        if fixed:
            raise FloodgateError(
                f"First-order indices redraw all the other inputs, but {listing(fixed)} has no "
                "law. Declare one, or ask for total indices."
            )
        for name, columns in plan.targets.items():
            rest = tuple(set(range(len(inputs))).difference(columns))
            plan.questions.append(Question(name, "first", plan.place(rest)))
    return plan
