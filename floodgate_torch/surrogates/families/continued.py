"""The family `continued`: a whole stack as a member of a later one. `start=` makes these."""

from typing import Any, Self

from torch import Tensor

from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.family import Predictor
from floodgate_torch.surrogates.stack import Stack, StackBlueprint


class NestedStack(Predictor):
    """A fitted stack, whose blueprint is this member's settings."""

    member_name = "continued"

    def __init__(self, stack: Stack) -> None:
        super().__init__()
        self.stack = stack

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        return cls(Stack.unfitted(StackBlueprint.checked(settings, "a stack"), inputs, model))

    def settings(self) -> dict[str, Any]:
        return self.stack.blueprint().model_dump()

    def forward(self, x: Tensor) -> Tensor:
        return self.stack(x)

    def evaluator(self, columns: list[int], outputs: list[int]) -> Evaluator:
        return self.stack.evaluator(columns, outputs)
