"""What a family of surrogates gives, once it is fitted."""

from typing import Any, ClassVar, Self

import torch
from torch import nn

from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.evaluators import Evaluator, GeneralEvaluator


class Predictor(nn.Module):
    """Maps float64 inputs, (rows, inputs), to outputs, (rows, outputs), in their own units.

    A checkpoint holds its `settings` and its `state_dict`. Only `forward` has no default.

    Attributes:
        steps: Those that its fit took.
    """

    #: Whether several threads may call it at once.
    thread_safe: ClassVar[bool] = True
    steps: int = 0

    @classmethod
    def unfitted(cls, inputs: Inputs, model: ModelSettings, settings: dict[str, Any]) -> Self:
        """Ready for `load_state_dict`."""
        return cls(**settings)

    def settings(self) -> dict[str, Any]:
        """Plain data, for `unfitted`."""
        return {}

    def evaluator(self, columns: list[int], outputs: list[int]) -> Evaluator:
        """For the runs' column of each of its inputs, and some of its outputs."""
        piece = max(512, 2**18 // len(columns))
        return GeneralEvaluator(lambda x: self(x[:, columns])[:, outputs], torch.float64, piece)
