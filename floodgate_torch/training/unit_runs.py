"""A fold's runs as Gaussian processes and polynomials see them: within about [0, 1]."""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs, label_counts
from floodgate_torch.surrogates.feature_model import FeatureModel, OutputRange
from floodgate_torch.surrogates.fitted import Fitted
from floodgate_torch.surrogates.positions import Positions, typical_values
from floodgate_torch.surrogates.predictor import Predictor

#: If this share of the runs have the least or the greatest value, the output stops there.
_PILED = 0.05
#: Otherwise predictions are held within so many times the range of the training runs.
_FAR_LIMIT = 1000.0
#: A family that takes one output at a time tries so many, if they miss this share of the variance.
_MOST_TRIED, _WORTH_TRYING = 6, 1e-5


class UnitRuns:
    """From x and y.

    Attributes:
        t, typical: Positions of the runs, and of evenly likely values, (inputs, n).
        y: (runs, outputs).
    """

    def __init__(self, inputs: Inputs, x: Array, y: Array, device: torch.device) -> None:
        typical, low, width = typical_values(inputs, x), y.min(axis=0), np.ptp(y, axis=0)
        self.inputs, self.labels = inputs, label_counts(inputs)
        self.positions = Positions.covering(inputs, typical).to(device)
        self.typical, self.t = (
            self.positions(torch.tensor(v.T, device=device)) for v in (typical, x)
        )
        self.y = torch.tensor((y - low) / np.where(width, width, 1), device=device)
        ties = np.stack([(y == end).sum(0) for end in (low, y.max(0))])
        piled = ties >= max(3, _PILED * len(y))
        limits = np.where(piled, [[0.0], [1.0]], [[-_FAR_LIMIT], [1 + _FAR_LIMIT]])
        self.span = OutputRange(low=low, width=width, limits=limits).to(device)

    def hardest_outputs(self, members: Mapping[str, tuple[Predictor, Array]]) -> list[int]:
        """Those that the best of some members misses most; all, if there is no member."""
        if not members:
            return list(range(self.y.shape[1]))
        variance = (self.y.var(0) * self.span.width.square()).cpu().numpy()
        missed = np.min([np.mean(errors**2, axis=0) for _, errors in members.values()], axis=0)
        missed /= np.where(variance > 0, variance, np.inf)
        return sorted(
            int(j) for j in np.argsort(-missed)[:_MOST_TRIED] if missed[j] > _WORTH_TRYING
        )

    def candidate(
        self, kind: type[FeatureModel], function: Fitted, left_out: Tensor
    ) -> tuple[Predictor, Array]:
        """The model around a function, and its errors, from predictions of runs left out."""
        errors = (left_out.nan_to_num().clamp(*self.span.limits) - self.y) * self.span.width
        shared = copy.deepcopy((self.positions, self.span))
        return kind(self.inputs, shared[0], function, shared[1]).cpu(), errors.cpu().numpy()
