"""Total and first-order indices."""

import numpy as np

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.intervals import Bounds
from floodgate_torch.inputs.joint import Inputs, dependent_sets
from floodgate_torch.inputs.redraws import all_but
from floodgate_torch.options.analysis import AnalysisSettings
from floodgate_torch.questions.estimand import (
    NOISE,
    Estimand,
    Question,
    require_distributions,
)
from floodgate_torch.results.record import TURNED_AROUND


class SobolIndices(Estimand):
    """A first-order index is 1 minus the total index of all the other inputs."""

    of_total_indices = True

    def __init__(self, inputs: Inputs, settings: AnalysisSettings) -> None:
        super().__init__(inputs, settings)
        targets = self.targets.items()
        if settings.index != "first":
            self.questions += [Question(name, "total", self.place(own)) for name, own in targets]
            for linked in map(set, dependent_sets(inputs)):
                if len(members := [name for name, own in targets if linked & {*own}]) > 1:
                    columns = [j for name in members for j in self.targets[name]]
                    self.together[self.place(columns)] = members
        if settings.index != "total":
            require_distributions(inputs, "First-order indices redraw all the other inputs")
            self.questions += [
                Question(n, "first", self.place([NOISE, *all_but(inputs, c)])) for n, c in targets
            ]

    def answers(self, found: Bounds) -> Array:
        values, first = super().answers(found), [q.index == "first" for q in self.questions]
        return np.where(first, 1 - values[TURNED_AROUND], values)
