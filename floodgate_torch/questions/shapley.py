"""Shapley effects."""

import numpy as np
import torch

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.contrasts import Kind, ShapleyEffects
from floodgate_torch.inference.intervals import Bounds
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.estimand import Estimand, Question, require_distributions


class ShapleyShares(Estimand):
    """All inputs share the variance, whichever of them are reported."""

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        super().__init__(inputs, settings)
        require_distributions(inputs, "Shapley effects redraw every input")
        if sum(map(len, self.usual.values())) > len(set().union(*self.usual.values())):
            raise FloodgateError(
                "Shapley effects share the variance out, so no input may be in two groups."
            )
        if inside := [name for name in self.targets if name not in self.usual]:
            raise FloodgateError(
                f"{quote_names(inside)} is in a group, so only the group has a Shapley effect."
            )
        places = {name: self.place(columns) for name, columns in self.usual.items()}
        self.questions = [Question(name, "shapley", places[name]) for name in self.targets]

    def contrast(self, device: torch.device) -> Kind:
        return ShapleyEffects()

    def answers(self, found: Bounds) -> Array:
        """The estimates move towards one end, in proportion, until all add up to 1."""
        estimate, *ends = found.values
        lower, upper = ends[2:]
        lacking = 1 - found.noise - estimate.sum(axis=1, keepdims=True)
        room = np.where(lacking > 0, upper, lower) - estimate
        total = room.sum(axis=1, keepdims=True)
        estimate = estimate + room * np.clip(lacking / np.where(total, total, 1), 0, 1)
        return np.stack([estimate, *ends])[:, :, self.places]
