"""From the user's questions to the sets of columns that the engine redraws."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import combinations

import torch

from floodgate_torch import limits
from floodgate_torch.analysis.settings import AnalysisSettings
from floodgate_torch.engine.contrasts import Interactions, Kind, ShapleyEffects, Totals
from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.inputs.joint import Inputs, checked_groups, fixed_inputs, lawless
from floodgate_torch.names import checked_names, positions
from floodgate_torch.results.record import Index

Columns = tuple[int, ...]


@dataclass(frozen=True)
class Question:
    """One index of one target, and which of the engine's answers is its."""

    target: str
    index: Index
    place: int


@dataclass
class Plan:
    """The targets by name, the questions about them, and every set to redraw, each once.

    The engine gives one answer for each set; or, for interactions, for each of the `pairs`.
    """

    targets: dict[str, Columns]
    questions: list[Question] = field(default_factory=list)
    sets: dict[Columns, int] = field(default_factory=dict)
    #: Where the first target's set stands, the second's, and that of both.
    pairs: list[tuple[int, int, int]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def places(self) -> list[int]:
        """For each question, where its answer stands."""
        return [question.place for question in self.questions]

    def place(self, columns: Columns) -> int:
        """Where a set stands among those redrawn; it is added if it is new."""
        return self.sets.setdefault(tuple(sorted(set(columns))), len(self.sets))

    def with_pairs(self, pairs: Iterable[tuple[str, str]]) -> "Plan":
        """The plan that asks for these interactions."""
        plan = Plan(self.targets, notes=list(self.notes))
        for first, second in pairs:
            a, b = self.targets[first], self.targets[second]
            plan.questions.append(Question(f"{first}:{second}", "interaction", len(plan.pairs)))
            plan.pairs.append((plan.place(a), plan.place(b), plan.place(a + b)))
        return plan

    def kind(self, device: torch.device) -> Kind:
        if self.pairs:
            return Interactions.of(self.pairs, device)
        return ShapleyEffects() if self.questions[0].index == "shapley" else Totals()


def plan_for(inputs: Inputs, settings: AnalysisSettings) -> Plan:
    """By default the targets are the groups, and each input with a law that is in no group."""
    if settings.index in ("shapley", "interaction") and (
        settings.threshold or settings.method == "panin"
    ):
        other = "--threshold" if settings.threshold else "--method panin"
        raise FloodgateError(f"{other} is for total indices, not for --index {settings.index}.")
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
    if settings.index == "shapley":
        players = {name: tuple(column[member] for member in members[name]) for name in usual}
        return _shapley_plan(plan, players, fixed)
    if settings.index == "interaction":
        return _with_independent_targets(plan, inputs)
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


def _shapley_plan(plan: Plan, players: dict[str, Columns], observed: list[str]) -> Plan:
    """All inputs share the variance, whichever of them are reported."""
    if observed:
        raise FloodgateError(
            f"Shapley effects redraw every input, but {listing(observed)} has no law. Declare one, "
            "or ask for total indices."
        )
    if sum(map(len, players.values())) > len(set().union(*players.values())):
        raise FloodgateError(
            "Shapley effects share the variance out, so no input may be in two groups."
        )
    if inside := [name for name in plan.targets if name not in players]:
        raise FloodgateError(
            f"{listing(inside)} is in a group, so only the group has a Shapley effect."
        )
    places = {name: plan.place(columns) for name, columns in players.items()}
    plan.questions = [Question(name, "shapley", places[name]) for name in plan.targets]
    return plan


def _with_independent_targets(plan: Plan, inputs: Inputs) -> Plan:
    """Only those have interactions. The pairs are chosen later, when there is a surrogate."""
    if inputs.has_sampler:
        raise FloodgateError(
            "Interactions need independent inputs, which a sampler cannot promise."
        )
    links = [{*positions(triple[:2], inputs.names, "input")} for triple in inputs.correlation]
    tied = [n for n, own in plan.targets.items() if any(len(link & {*own}) == 1 for link in links)]
    free = Plan({name: own for name, own in plan.targets.items() if name not in tied})
    reason = (
        f"{listing(tied)} depends on other inputs, and so has no interactions. Take correlated "
        "inputs together, with --group NAME=A,B."
    )
    if not any(separate_pairs(free.targets)):
        raise FloodgateError(
            reason if tied else "An interaction needs two inputs, or two separate groups."
        )
    free.notes = [reason] if tied else []
    return free


def separate_pairs(targets: dict[str, Columns]) -> Iterator[tuple[str, str]]:
    """The pairs that share no input."""
    return (
        pair
        for pair in combinations(targets, 2)
        if {*targets[pair[0]]}.isdisjoint(targets[pair[1]])
    )
