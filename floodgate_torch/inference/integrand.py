"""The surrogate and its redraws, in standardised units.

Symbols follow docs/method.md. A kind of index is one way to draw a contrast g = P f at a row.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.surrogates.evaluators import Evaluator


class Contrasts(NamedTuple):
    """The surrogate at some rows.

    Attributes:
        f: Its values, (outputs, n).
        g: A draw of P f, (outputs, indices, n).
        squares: A draw of <f, P f>, of that shape. None stands for K / (K + 1) g^2.
        step: With one redraw, f less its value at a second random point. None stands for g.
    """

    f: Tensor
    g: Tensor
    squares: Tensor | None = None
    step: Tensor | None = None


class Contrast(Protocol):
    """Draws g for one kind of index, for the sets of columns that some `Redraws` has."""

    def count(self, redraws: Redraws) -> int:
        """Count the indices that it gives for each output."""

    def random_numbers(self, redraws: Redraws) -> int:
        """Count the random numbers in one redraw of a row."""

    def values_held(self, redraws: Redraws, outputs: int, k: int) -> int:
        """Estimate the size of its largest array, for each row."""

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        """Evaluate rows, (n, inputs), given `u`, (random numbers, K, n).

        All but f is divided by `scale`. `key` seeds a user's sampler.
        """


@dataclass(frozen=True)
class TotalContrast:
    """For a total index g = f - F, where F is the mean of f over the redraws of a set."""

    def count(self, redraws: Redraws) -> int:
        return redraws.count

    def random_numbers(self, redraws: Redraws) -> int:
        return len(redraws.inputs)

    def values_held(self, redraws: Redraws, outputs: int, k: int) -> int:
        return max(len(redraws.inputs) * k, outputs * redraws.count // 2)

    def __call__(
        self, evaluator: Evaluator, redraws: Redraws, x: Tensor, u: Tensor, key: int, scale: Tensor
    ) -> Contrasts:
        f, means = evaluator(x, redraws.redraw(x, u, key), redraws.count)
        g = torch.sub(f[:, None], means, out=means.new_empty(means.shape))
        return Contrasts(f, g.div_(scale[..., None]))


@dataclass(frozen=True)
class Pooling:
    """Makes a series one more output, whose terms are sums over its steps (Gamboa et al. 2014).

    The terms are summed within each run, so that standard errors count the steps' correlation. The
    steps' means cannot be summed, so each variance is found step by step, and pooled afterwards.

    Attributes:
        weights: Each step's squared scale, as a share of its series', (series, outputs).
        bias: About the mean of f - y, (outputs, 1), so that f is centred as well as y is.
    """

    weights: Tensor
    bias: Tensor

    def summed(self, values: Tensor) -> Tensor:
        """Reduce (outputs, ...) to (series, ...)."""
        return torch.tensordot(self.weights, values, dims=1)

    def appended(self, values: Tensor) -> Tensor:
        """Extend (outputs, ...) to (outputs + series, ...)."""
        return torch.cat([values, self.summed(values)])


def with_pooled_last(values: Array, weights: Array | None, axis: int) -> Array:
    """Replace the last entries along the outputs' axis with the series' sums of the others."""
    if weights is None:
        return values
    steps = np.moveaxis(values, axis, 0)[: -len(weights)]
    return np.moveaxis(np.concatenate([steps, np.tensordot(weights, steps, 1)]), 0, axis)


@dataclass(frozen=True)
class Integrand:
    """What both passes evaluate.

    Attributes:
        evaluators: The surrogate of each fold. There is just one if runs were held out.
        redraws: The inputs' distribution, and the sets of columns to redraw.
        centre, scale: Near the mean and the spread of y, (outputs, 1). Terms are standardised
            by them, so that an output of 1e9 +- 1 or 1e-12 loses nothing.
        seed: The seed of the redraws.
        contrast: The kind of index.
        pooling: It gives each series one more row of terms, if there are series.
    """

    evaluators: Sequence[Evaluator]
    redraws: Redraws
    centre: Tensor
    scale: Tensor
    seed: int
    contrast: Contrast = field(default_factory=TotalContrast)
    pooling: Pooling | None = None

    @property
    def device(self) -> torch.device:
        return self.redraws.device

    @property
    def index_count(self) -> int:
        """The number of indices of each output."""
        return self.contrast.count(self.redraws)

    @property
    def random_numbers(self) -> int:
        return self.contrast.random_numbers(self.redraws)

    @property
    def series_weights(self) -> Array | None:
        return None if self.pooling is None else self.pooling.weights.cpu().numpy()

    @property
    def height(self) -> int:
        """The number of rows of terms: one for each output, and one for each series."""
        return len(self.centre) + (len(self.pooling.weights) if self.pooling else 0)

    def with_series_rows(self, values: Array) -> Array:
        """Extend (outputs, ...) on the host with the weighted sum over each series."""
        weights = self.series_weights
        return values if weights is None else np.concatenate([values, weights @ values])

    def redrawing(
        self, sets: Iterable[Sequence[int]], contrast: Contrast | None = None
    ) -> "Integrand":
        """Return the same surrogate with redraws of other sets, by default for total indices."""
        redraws = Redraws(self.redraws.inputs, list(sets), self.device)
        return replace(self, redraws=redraws, contrast=contrast or TotalContrast())

    def first_fold(self) -> "Integrand":
        return replace(self, evaluators=self.evaluators[:1])

    def rows_at_once(self, k: int) -> int:
        """Choose how many rows to evaluate together, so that no array of redraws is large."""
        room = 2**19 if self.device.type == "cpu" else 2**24
        widest = self.contrast.values_held(self.redraws, len(self.centre), k)
        fewest = np.clip(2**23 // widest, 1, 8)
        return int(np.clip(room // widest, fewest, room // 32))

    def evaluate(self, x: Tensor, u: Tensor, key: int, fold: int = 0) -> Contrasts:
        """Find one fold's contrasts, in standardised units."""
        contrasts = self.contrast(self.evaluators[fold], self.redraws, x, u, key, self.scale)
        return contrasts._replace(f=(contrasts.f - self.centre) / self.scale)

    def predict(self, x: Array | Tensor, fold: int = 0) -> Array:
        """Return one fold's values on the host, in the outputs' units, (rows, outputs)."""
        values, _ = self.evaluators[fold](torch.as_tensor(x, device=self.device), (), 0)
        return values.cpu().numpy().T

    def predict_by_fold(self, x: Array, folds: Indices) -> Array:
        """Predict each row with the surrogate of its fold, (rows, outputs)."""
        predicted = np.empty((len(x), len(self.centre)))
        for fold in np.unique(folds):
            judged = folds == fold
            predicted[judged] = self.predict(x[judged], fold)
        return predicted


def require_finite(values: Tensor) -> None:
    """Refuse sums that are not finite. The host waits for the device here."""
    if not values.isfinite().all():
        raise FloodgateError(
            "The surrogate returned NaN, infinity or an enormous value. It must be finite "
            "wherever the inputs can reach, not only at the runs."
        )
