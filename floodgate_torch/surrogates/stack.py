"""One fold's model: predictors of any families, with a weight for each output."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from pydantic import Field
from torch import Tensor, nn

from floodgate_torch.basics import limits
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import build_marginal
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.components import Components
from floodgate_torch.surrogates.evaluators import Evaluation, Evaluator, Expanded, summed_terms
from floodgate_torch.surrogates.family import Fitted, Predictor, predictor_type


class MemberBlueprint(Settings):
    family: str
    settings: dict[str, Any] = Field(default_factory=dict)


class StackBlueprint(Settings):
    """All that is needed to rebuild a stack but its weights.

    Attributes:
        components: Whether the members predict the sizes of components, and not the outputs.
        sources: How many sources of extra runs it used. If any, the members take one more input.
    """

    members: dict[str, MemberBlueprint] = Field(min_length=1)
    components: bool = False
    sources: int = Field(default=0, ge=0, lt=limits.LABELS)


def with_source(inputs: Inputs, sources: int) -> Inputs:
    """Add a last input, whose label is 0 for the study's runs and counts the other sources."""
    label = build_marginal("source", {"dist": "categorical", "labels": list(range(sources + 1))})
    # A name that is longer than all the others is none of them.
    name = "source".ljust(max(map(len, inputs.names)) + 1, "_")
    return Inputs((*inputs.names, name), (*inputs.marginals, label))


def _as_study_runs(x: Tensor) -> Tensor:
    """Append the source 0 to each row."""
    return nn.functional.pad(x, (0, 1))


class Mix(Fitted):
    """The members' `weights`, (members, outputs), which add up to 1 for each output."""

    weights: Tensor


class Stack(nn.Module):
    """Maps inputs, (rows, inputs), to float64 outputs, (rows, outputs).

    Args:
        members: Each member's family and predictor, by its name.
        mix: None if there is one member.
        components, sources: See `StackBlueprint`.
    """

    def __init__(
        self,
        members: Mapping[str, tuple[str, Predictor]],
        mix: Mix | None = None,
        components: Components | None = None,
        sources: int = 0,
    ) -> None:
        super().__init__()
        self.families = {name: family for name, (family, _) in members.items()}
        self.members: Any = nn.ModuleDict({name: member for name, (_, member) in members.items()})
        self.mix = mix
        self.components = components
        self.sources = sources

    @classmethod
    def unfitted(cls, blueprint: StackBlueprint, inputs: Inputs, model: ModelSettings) -> Self:
        """Build a stack that is ready for `load_state_dict`."""
        if blueprint.sources:
            inputs = with_source(inputs, blueprint.sources)
        members = {}
        # Drawing weights that are about to be replaced must not move the user's random stream.
        with torch.random.fork_rng(devices=[]):
            for name, member in blueprint.members.items():
                predictor = predictor_type(member.family).unfitted(inputs, model, member.settings)
                members[name] = (member.family, predictor)
        mix = Mix() if len(members) > 1 else None
        return cls(members, mix, Components() if blueprint.components else None, blueprint.sources)

    def blueprint(self) -> StackBlueprint:
        members = {
            name: MemberBlueprint(family=family, settings=self.members[name].settings())
            for name, family in self.families.items()
        }
        return StackBlueprint(
            members=members, components=bool(self.components), sources=self.sources
        )

    def weights(self) -> dict[str, float]:
        """Give each member's weight, on average over the outputs."""
        shares = self.mix.weights.mean(1).tolist() if self.mix else [1.0]
        return dict(zip(self.families, shares, strict=True))

    def forward(self, x: Tensor) -> Tensor:
        if self.sources:
            x = _as_study_runs(x)
        values = [member(x) for member in self.members.values()]
        total = (torch.stack(values) * self.mix.weights[:, None]).sum(0) if self.mix else values[0]
        return self.components(total) if self.components else total

    def evaluator(self, columns: list[int], outputs: list[int]) -> Evaluator:
        """Prepare to evaluate some outputs, given the runs' column of each input."""
        fitted = list(range(len(self.components.shapes))) if self.components else outputs
        if self.sources:
            columns = [*columns, len(columns)]
        members = list(self.members.values())
        evaluator: Evaluator
        if self.mix:
            evaluator = _Weighted(members, self.mix.weights[:, fitted], columns, fitted)
        else:
            evaluator = members[0].evaluator(columns, fitted)
        if self.sources:
            evaluator = _ForStudyRuns(evaluator)
        if self.components:
            shapes = self.components.shapes[:, outputs].T
            evaluator = Expanded(evaluator, self.components.mean[outputs], shapes)
        return evaluator


class _Weighted:
    """Sums members, each of which is asked only for the outputs in which it has weight."""

    def __init__(
        self, members: list[Predictor], weights: Tensor, columns: list[int], outputs: list[int]
    ) -> None:
        self.width = len(outputs)
        self.members = []
        for member, member_weights in zip(members, weights, strict=True):
            places = member_weights.nonzero()[:, 0]
            if len(places):
                evaluator = member.evaluator(columns, [outputs[place] for place in places.tolist()])
                self.members.append((evaluator, places, member_weights[places, None]))
        self.terms = sum(summed_terms(evaluator) for evaluator, *_ in self.members)

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        redraws = list(redraws)
        f = x.new_zeros(self.width, len(x))
        changes = x.new_zeros(self.width, targets, len(x))
        for evaluator, places, weights in self.members:
            values, means = evaluator(x, redraws, targets)
            f.index_add_(0, places, weights * values)
            changes.index_add_(0, places, (means - values[:, None]).mul_(weights[..., None]))
        return f, changes.add_(f[:, None])


class _ForStudyRuns:
    """Evaluates members that also learned from extra runs, for the source of the study's runs."""

    def __init__(self, members: Evaluator) -> None:
        self.members = members
        self.terms = summed_terms(members)

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        return self.members(_as_study_runs(x), redraws, targets)
