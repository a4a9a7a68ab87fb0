"""One fold's blend: its members, and their weights from errors on runs that they were not given."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from floodgate_torch.inputs.joint import Inputs, label_counts
from floodgate_torch.seeds import Array, Indices
from floodgate_torch.surrogates.blend import Blend, Member, Mix
from floodgate_torch.surrogates.positions import Positions, typical_values
from floodgate_torch.training.kernels import VARIANTS, KernelProblem, joined_groups, output_groups
from floodgate_torch.training.polynomials import INNER_FOLDS, fit_polynomial, orthonormal_recurrence

#: A member with less weight gains little, and would cost as much to evaluate as any other.
_LEAST_WEIGHT = 0.1
#: If this share of the runs have the least or the greatest value, the output stops there.
_PILED = 0.05
#: Otherwise members are held within so many times the range of the training runs.
_FAR_LIMIT = 1000.0
#: Runs in the likelihood, for one output and for many. Its cost grows with their cube.
_LIKELY_RUNS, _LIKELY_RUNS_MANY_OUTPUTS = 600, 300
#: Groups of outputs with kernels of their own: more if runs are few, when they cost little.
_GROUPS, _MOST_GROUPS = 8, 32
#: In a stack, more outputs than this get no polynomials, which are fitted one output at a time.
_POLYNOMIAL_OUTPUTS = 32


def simplex_weights(errors: Array) -> Array:
    """Weights that add up to 1 and give the least mean square, from errors (runs, members)."""
    sizes = np.sqrt(np.mean(errors**2, axis=0))
    weights = np.zeros(len(sizes))
    if not sizes.min() > 0:
        weights[sizes.argmin()] = 1
        return weights
    # The least of |E w|^2 + (sum w - 1)^2 lies in the same direction as that on the simplex.
    system = np.vstack([errors / (sizes * np.sqrt(len(errors))), sizes.min() / sizes])
    weights = nnls(system, np.append(np.zeros(len(errors)), 1))[0] / sizes
    weights *= weights >= _LEAST_WEIGHT * weights.sum()
    return np.asarray(weights / weights.sum())


class BlendFit:
    """The training runs of one fold, and the steps from them to a `Blend`.

    Args:
        architecture: `gp`, `polynomial` or `stack`.
        x, y: The runs, in random order.
        ranks: Each run's block, numbered from 0 in random order.

    Attributes:
        problems: The kernels that are to be tuned before `blend` is called.
    """

    def __init__(
        self,
        architecture: str,
        inputs: Inputs,
        x: Array,
        y: Array,
        ranks: Indices,
        device: torch.device,
    ) -> None:
        self.inputs, self.labels, self.y = inputs, label_counts(inputs), y
        typical = typical_values(inputs, x)
        self.positions = Positions.covering(inputs, typical).to(device)
        self.typical, self.t = (
            self.positions(torch.tensor(v.T, device=device)) for v in (typical, x)
        )
        self.low, self.width = y.min(axis=0), np.ptp(y, axis=0)
        self.unit = torch.tensor(
            (y - self.low) / np.where(self.width, self.width, 1), device=device
        )
        self.inner = torch.tensor(ranks % INNER_FOLDS, device=device)
        few_outputs = y.shape[1] <= _POLYNOMIAL_OUTPUTS
        self.polynomial = architecture == "polynomial" or (architecture == "stack" and few_outputs)
        self.problems: list[KernelProblem] = []
        if architecture != "polynomial":
            likely = max(_LIKELY_RUNS_MANY_OUTPUTS, int(_LIKELY_RUNS / y.shape[1] ** 0.5))
            affordable = int(_GROUPS * max(1, _LIKELY_RUNS_MANY_OUTPUTS / len(y)))
            self.groups = output_groups(self.unit, min(_MOST_GROUPS, affordable))
            self.problems = [
                KernelProblem(self.labels, self.t, self.unit[:, self.groups == group], likely)
                for group in self.groups.unique()
            ]

    def blend(self, tuned: list[Tensor]) -> tuple[Blend, Array]:
        """The blend, given each problem's parameters, and its errors on runs left out in turn."""
        fitted = self._members(tuned)
        limits, unit = self._limits(), self.unit.cpu().numpy()
        predictions = torch.stack([values for _, values in fitted.values()], -1).cpu().numpy()
        errors = np.clip(np.nan_to_num(predictions), *limits[..., None]) - unit[..., None]
        weights = np.stack([simplex_weights(own) for own in errors.swapaxes(0, 1)])
        used = np.asarray(weights.any(axis=0))
        members = {name: fitted[name][0] for name, kept in zip(fitted, used, strict=True) if kept}
        mix = Mix(weights=weights.T[used], low=self.low, width=self.width, limits=limits)
        blend = Blend(self.labels, self.positions, members, mix).to(self.t.device)
        return blend, (errors * weights).sum(-1) * self.width

    def _members(self, tuned: list[Tensor]) -> dict[str, tuple[Member, Tensor]]:
        members: dict[str, tuple[Member, Tensor]] = {}
        for variant, name in enumerate(VARIANTS if self.problems else ()):
            pairs = zip(self.problems, tuned, strict=True)
            processes, left_out = zip(*(p.solved(best, variant) for p, best in pairs), strict=True)
            order = self.groups.argsort(stable=True).argsort()
            members[name] = joined_groups(processes, self.groups), torch.cat(left_out, 1)[:, order]
        if self.polynomial:
            recurrence = orthonormal_recurrence(self.inputs, self.typical)
            labelled = self.t.new_tensor(self.labels) > 0
            members["polynomial"] = fit_polynomial(
                recurrence, labelled, self.t, self.unit, self.inner
            )
        return members

    def _limits(self) -> Array:
        """(2, outputs), where the training runs span [0, 1]."""
        ties = np.stack([(self.y == end).sum(0) for end in (self.y.min(0), self.y.max(0))])
        piled = ties >= max(3, _PILED * len(self.y))
        return np.where(piled, [[0.0], [1.0]], [[-_FAR_LIMIT], [1 + _FAR_LIMIT]])
