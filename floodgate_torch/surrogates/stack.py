"""What was fitted without one fold: predictors of any families, weighted for each output."""

from collections.abc import Iterable, Mapping
from pkgutil import resolve_name
from typing import Any

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from floodgate_torch.basics import limits
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import marginal
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.components import Components
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.predictor import Predictor


class MemberBlueprint(Settings):
    family: str
    settings: dict[str, Any] = Field(default_factory=dict)


class StackBlueprint(Settings):
    members: dict[str, MemberBlueprint] = Field(min_length=1)
    #: Whether they predict the sizes of components, and not the outputs themselves.
    components: bool = False
    #: Of extra runs. If there were any, the members take the source as one more input.
    sources: int = Field(default=0, ge=0, lt=limits.LABELS)

    @model_validator(mode="before")
    @classmethod
    def _from_version_2(cls, values: Any) -> Any:
        if not isinstance(values, dict) or "scaling" not in values:
            return values
        members = {n: {"family": n.removeprefix("bent_")} for n in values.get("members", ())}
        if values["scaling"]:
            members["network"] = {"family": "mlp", "settings": values["scaling"]}
        return {"members": members, "components": values.get("components", False)}


def with_source(inputs: Inputs, sources: int) -> Inputs:
    """The inputs, and last a label: 0 for the study's own runs, and one for each other source."""
    label = marginal("source", {"dist": "categorical", "labels": list(range(sources + 1))})
    name = "source".ljust(max(map(len, inputs.names)) + 1, "_")
    return Inputs((*inputs.names, name), (*inputs.marginals, label))


def _of_own_source(x: Tensor) -> Tensor:
    return nn.functional.pad(x, (0, 1))


class Mix(Fitted):
    """The `weights`, (members, outputs), which add up to 1."""

    weights: Tensor


class Stack(nn.Module):
    """Maps inputs, (rows, inputs), to float64 outputs, (rows, outputs).

    Args:
        members: Name -> its family and its predictor.
        mix: None if there is one member.
        components: If the members predict their sizes.
        sources: As in the blueprint.
    """

    def __init__(
        self,
        members: Mapping[str, tuple[str, Predictor]],
        mix: Mix | None,
        components: Components | None,
        sources: int = 0,
    ) -> None:
        super().__init__()
        self.families = {name: family for name, (family, _) in members.items()}
        self.members: Any = nn.ModuleDict({name: own for name, (_, own) in members.items()})
        self.mix, self.components, self.sources = mix, components, sources

    @classmethod
    def unfitted(cls, blueprint: StackBlueprint, inputs: Inputs, model: ModelSettings) -> "Stack":
        members, sources = {}, blueprint.sources
        inputs = with_source(inputs, sources) if sources else inputs
        for name, own in blueprint.members.items():
            kind = resolve_name(FAMILIES[own.family].predictor)
            members[name] = own.family, kind.unfitted(inputs, model, own.settings)
        mix = Mix() if len(members) > 1 else None
        return cls(members, mix, Components() if blueprint.components else None, sources)

    def blueprint(self) -> dict[str, Any]:
        members = {
            name: {"family": family, "settings": self.members[name].settings()}
            for name, family in self.families.items()
        }
        return {
            "members": members,
            "components": self.components is not None,
            "sources": self.sources,
        }

    def weights(self) -> dict[str, float]:
        """Each member's, on average over the outputs."""
        shares = self.mix.weights.mean(1).tolist() if self.mix else [1.0]
        return dict(zip(self.families, shares, strict=True))

    def forward(self, x: Tensor) -> Tensor:
        x = _of_own_source(x) if self.sources else x
        total, *others = (member(x) for member in self.members.values())
        if self.mix:
            total = (torch.stack([total, *others]) * self.mix.weights[:, None]).sum(0)
        return total if self.components is None else self.components(total)

    def evaluator(self, columns: list[int], outputs: list[int]) -> Evaluator:
        """As a predictor's. A member is asked only for the outputs in which it has weight."""
        fitted = list(range(len(self.components.shapes))) if self.components else outputs
        columns = [*columns, len(columns)] if self.sources else columns
        if self.mix is None:
            found = next(iter(self.members.values())).evaluator(columns, fitted)
        else:
            pairs = zip(self.members.values(), self.mix.weights[:, fitted], strict=True)
            found = _Weighted(pairs, columns, fitted)
        found = _OfOwnSource(found) if self.sources else found
        return _Expanded(found, self.components, outputs) if self.components else found


def summed_terms(evaluator: Evaluator) -> int:
    """The terms of Gaussian processes and the like in one evaluation; 0 if there are none."""
    return int(getattr(evaluator, "terms", 0))


class _Weighted:
    def __init__(
        self, members: Iterable[tuple[Predictor, Tensor]], columns: list[int], outputs: list[int]
    ) -> None:
        self.width, self.members = len(outputs), []
        for member, weights in members:
            if len(places := weights.nonzero()[:, 0]):
                evaluator = member.evaluator(columns, [outputs[at] for at in places.tolist()])
                self.members.append((evaluator, places, weights[places, None]))
        self.terms = sum(summed_terms(evaluator) for evaluator, *_ in self.members)

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        kept = list(redraws)
        f, changes = x.new_zeros(self.width, len(x)), x.new_zeros(self.width, targets, len(x))
        for evaluator, places, weights in self.members:
            values, means = evaluator(x, kept, targets)
            f.index_add_(0, places, weights * values)
            changes.index_add_(0, places, (means - values[:, None]).mul_(weights[..., None]))
        return f, changes.add_(f[:, None])


class _OfOwnSource:
    def __init__(self, members: Evaluator) -> None:
        self.members, self.terms = members, summed_terms(members)

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        return self.members(_of_own_source(x), redraws, targets)


class _Expanded:
    """From the sizes of components to some outputs."""

    def __init__(self, sizes: Evaluator, components: Components, outputs: list[int]) -> None:
        self.sizes, self.terms = sizes, summed_terms(sizes)
        self.mean, self.shapes = components.mean[outputs], components.shapes[:, outputs].T

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        sizes, means = self.sizes(x, redraws, targets)
        f = self.mean[:, None] + self.shapes @ sizes
        changes = self.shapes @ (means - sizes[:, None]).flatten(1)
        return f, changes.view(len(f), targets, len(x)).add_(f[:, None])
