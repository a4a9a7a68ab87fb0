"""Shapley effects, which share the whole variance out among the targets."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.bounds import Bounds
from floodgate_torch.inference.engine import Engine
from floodgate_torch.inference.integrand import Contrast, Contrasts
from floodgate_torch.inputs.joint import Inputs, copula_matrix
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.indices import AskedIndex, IndexKind, require_distributions
from floodgate_torch.surrogates.evaluators import Evaluator


class ShapleyEffects(IndexKind):
    """All the usual targets share the variance, whichever of them are reported."""

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        super().__init__(inputs, settings)
        require_distributions(inputs, "Shapley effects redraw every input")
        columns = [column for target in self.usual_targets.values() for column in target]
        if len(columns) > len(set(columns)):
            raise FloodgateError(
                "Shapley effects divide the variance among the groups, so no input may be in two "
                "of them. Change the groups so that they do not overlap."
            )
        if inside := [name for name in self.targets if name not in self.usual_targets]:
            raise FloodgateError(
                f"{quote_names(inside)} is in a group, so only the group has a Shapley effect. "
                "Ask for the group by its name."
            )
        places = {name: self.place_of(target) for name, target in self.usual_targets.items()}
        self.asked = [AskedIndex(name, "shapley", places[name]) for name in self.targets]

    def contrast(self, engine: Engine) -> Contrast:
        return ShapleyContrast()

    def values(self, bounds: Bounds) -> Array:
        """Move the estimates towards one smooth end, in proportion, until they add up to 1."""
        estimate, lower, upper, smooth_lower, smooth_upper = bounds.values
        lacking = 1 - bounds.noise - estimate.sum(axis=1, keepdims=True)
        room = np.where(lacking > 0, smooth_upper, smooth_lower) - estimate
        all_room = room.sum(axis=1, keepdims=True)
        estimate = estimate + room * np.clip(lacking / np.where(all_room, all_room, 1), 0, 1)
        return np.stack([estimate, lower, upper, smooth_lower, smooth_upper])[:, :, self.places]


@dataclass(frozen=True)
class ShapleyContrast:
    """Here g is the drop in f as a set joins those redrawn before it, in a random order."""

    def count(self, redraws: Redraws) -> int:
        return redraws.count

    def random_numbers(self, redraws: Redraws) -> int:
        return len(redraws.inputs) + redraws.count

    def values_held(self, redraws: Redraws, outputs: int, k: int) -> int:
        correlated = len(copula_matrix(redraws.inputs)[0])
        return k * max(self.random_numbers(redraws), outputs * redraws.count, correlated**2)

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        rows, width = x.shape
        k = u.shape[1]
        for_values, for_order = u.flatten(1).tensor_split([width])
        turns = for_order.argsort(dim=0).argsort(dim=0)
        f, _ = evaluator(x, (), 0)
        steps = redraws.chain(x.T.repeat(1, k), for_values, turns, key)
        moved = torch.stack([evaluator(step.T, (), 0)[0] for step in steps], dim=1)
        # These say how far f has fallen after and before each turn, (outputs, turns, K n).
        after = (f.repeat(1, k)[:, None] - moved).div_(scale[..., None])
        before = torch.cat([torch.zeros_like(after[:, :1]), after[:, :-1]], dim=1)
        turn_of_set = turns.expand_as(after)
        g = (after - before).gather(1, turn_of_set).unflatten(2, (k, rows)).mean(2)
        # The squares use the first redraw alone, so that both passes estimate the same thing.
        squares = (after[..., :rows].square() - before[..., :rows].square()) / 2
        return Contrasts(f, g, squares.gather(1, turn_of_set[..., :rows]), after[:, -1:, :rows])
