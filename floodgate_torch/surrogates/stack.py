"""What was fitted without one fold: predictors of any families, weighted for each output."""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from floodgate_torch.basics import limits
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.inputs.marginals import build_marginal
from floodgate_torch.options.families import FAMILIES
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.combined import Expanded, OfOwnSource, Weighted, of_own_source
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
    label = build_marginal("source", {"dist": "categorical", "labels": list(range(sources + 1))})
    name = "source".ljust(max(map(len, inputs.names)) + 1, "_")
    return Inputs((*inputs.names, name), (*inputs.marginals, label))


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
        x = of_own_source(x) if self.sources else x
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
            found = Weighted(pairs, columns, fitted)
        found = OfOwnSource(found) if self.sources else found
        if self.components is None:
            return found
        return Expanded(found, self.components.mean[outputs], self.components.shapes[:, outputs].T)
