"""Conformal intervals for predictions, from the errors on runs that a fit left out.

With folds they are the CV+ intervals of Barber, Candes, Ramdas and Tibshirani (2021). With one
model, the same formula gives split conformal intervals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code

#: A checkpoint keeps the errors of about so many runs; of fewer if they make too many values.
_MOST_RUNS = 5000
_FEWEST_RUNS = 40
_MOST_VALUES = 2**22


class Prediction(NamedTuple):
    """Predictions with the ends of their intervals, each (rows, outputs)."""

    value: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class LeftOutErrors:
    """The sizes of each fold's errors on the runs that its model was not fitted on.

    Attributes:
        by_fold: A tensor (runs, outputs) for each fold. Each column is in falling order, so the
            errors cannot be traced to their runs.
    """

    by_fold: list[Tensor]

    @classmethod
    def of(cls, errors: Sequence[Array]) -> Self:
        """Keep evenly spaced runs of each fold's errors, (runs, outputs)."""
        most = np.clip(_MOST_VALUES // errors[0].shape[1], _FEWEST_RUNS, _MOST_RUNS)
        share = min(1, most / sum(map(len, errors)))
        by_fold = []
        for fold in errors:
            kept = np.linspace(0, len(fold) - 1, math.ceil(share * len(fold)), dtype=int)
            by_fold.append(torch.from_numpy(fold[kept]).abs().sort(0, descending=True).values)
        return cls(by_fold)

    def fits(self, folds: int, outputs: int) -> bool:
        """Tell whether they can belong to a surrogate with so many folds and outputs."""
        return [errors.shape[1:] for errors in self.by_fold] == [(outputs,)] * folds

    def interval(self, predicted: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
        """Give the lower and upper ends, given each fold's predictions, (folds, rows, outputs).

        Each left-out run proposes its fold's prediction plus its error as the upper end, and the
        proposal that only a share `alpha` of them reach is taken.
        """
        rank = self._rank(alpha)
        largest = [errors[:rank].T for errors in self.by_fold]
        rows_at_once = max(1, _MOST_VALUES // sum(errors.numel() for errors in largest))

        def upper_end(values: Tensor) -> Tensor:
            pairs = zip(values, largest, strict=True)
            proposals = torch.cat([fold[..., None] + errors for fold, errors in pairs], dim=-1)
            return proposals.topk(rank, sorted=False).values.amin(-1)

        pieces = predicted.split(rows_at_once, dim=1)
        lower = torch.cat([-upper_end(-piece) for piece in pieces])
        upper = torch.cat([upper_end(piece) for piece in pieces])
        # One fold that is far from the others could leave their mean outside.
        mean = predicted.mean(0)
        return lower.minimum(mean), upper.maximum(mean)

    def _rank(self, alpha: float) -> int:
        """Tell which proposal is an end of the interval, counted from the outermost."""
        if not 0 < alpha <= 0.5:
            raise FloodgateError(
                f"alpha is the chance of missing, above 0 and at most 0.5, but got {alpha}. "
                "For 95% intervals, pass alpha=0.05."
            )
        runs = sum(map(len, self.by_fold))
        rank = math.floor(alpha * (runs + 1))
        if not rank:
            least = math.ceil(1e4 / (runs + 1)) / 1e4
            needed = math.ceil(1 / alpha) - 1
            raise Code.FEW_LEFT_OUT_ERRORS.refusal(
                alpha=alpha, needed=needed, runs=runs, least=least
            )
        return rank
