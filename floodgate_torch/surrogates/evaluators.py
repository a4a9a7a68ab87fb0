"""What an analysis asks of a surrogate: its values at runs, and its means over K redraws."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from floodgate_torch.inputs.redraws import Redrawn, RedrawTarget

#: The values f, (outputs, rows), and their means over the redraws, (outputs, targets, rows).
Evaluation = tuple[Tensor, Tensor]


class Evaluator(Protocol):
    """A surrogate as an analysis sees it. All tensors are float64 on the analysis's device."""

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        """Evaluate at `x`, (rows, inputs), and at the redraws of so many targets."""


def summed_terms(evaluator: Evaluator) -> int:
    """Count the terms of Gaussian processes and the like in one evaluation; 0 if there are none."""
    return getattr(evaluator, "terms", 0)


def even_slices(rows: int, most: int) -> list[slice]:
    """Cut so many rows into nearly equal stretches of at most `most`."""
    count = -(-rows // max(1, most))
    size = -(-rows // count)
    return [slice(start, start + size) for start in range(0, rows, size)]


def piece_size(device: torch.device, width: int) -> int:
    """Choose the rows for one call of a network: a megabyte for a core, or enough to fill a GPU."""
    if device.type != "cpu":
        return max(2**12, 2**25 // width)
    return min(8192, max(512, 2**18 // width))


def with_redraws(x: Tensor, values: Tensor, target: RedrawTarget) -> Tensor:
    """Repeat the rows `x` K times, and put the redrawn values in the target's columns.

    `values` are (slots, K, rows), and the result is (K * rows, inputs).
    """
    full = x.repeat(values.shape[1], 1)
    if len(target.columns) == 1:
        full[:, target.columns[0]] = values[target.slots[0]].flatten()
    else:
        full[:, target.column_index] = values[target.slot_index].flatten(1).T
    return full


@dataclass(eq=False)
class GeneralEvaluator:
    """Calls any function on whole rows, a cache-sized piece at a time.

    Attributes:
        function: Maps (rows, inputs) to (rows, outputs).
        dtype: What the function takes. Values are cast before they are copied K times.
        piece: The rows in one call.
    """

    function: Callable[[Tensor], Tensor]
    dtype: torch.dtype
    piece: int

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        x = x.to(self.dtype).contiguous()
        f = torch.cat([self.function(rows.clone()).double() for rows in x.split(self.piece)])
        means = f.new_empty(targets, *f.shape)
        for redrawn in redraws:
            values = redrawn.values.to(self.dtype)
            k = values.shape[1]
            for rows in even_slices(len(x), self.piece // k):
                for target in redrawn.targets:
                    moved = self.function(with_redraws(x[rows], values[..., rows], target))
                    # Differences keep their digits in a sum, and are zero for an unused input.
                    changes = moved.unflatten(0, (k, -1)) - f[rows]
                    means[target.position, rows] = changes.mean(0).add_(f[rows])
        return f.T, means.permute(2, 0, 1)


class Expanded:
    """Turns the sizes of components into outputs.

    Args:
        sizes: Evaluates the sizes.
        mean: The outputs where all sizes are 0, (outputs,).
        shapes: What a size of 1 adds to them, (outputs, components).
    """

    def __init__(self, sizes: Evaluator, mean: Tensor, shapes: Tensor) -> None:
        self.sizes = sizes
        self.mean = mean
        self.shapes = shapes
        self.terms = summed_terms(sizes)

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        sizes, means = self.sizes(x, redraws, targets)
        f = self.mean[:, None] + self.shapes @ sizes
        changes = self.shapes @ (means - sizes[:, None]).flatten(1)
        return f, changes.view(len(f), targets, len(x)).add_(f[:, None])


class Joined:
    """Gives the outputs of several evaluators, one below the other."""

    def __init__(self, *parts: Evaluator) -> None:
        self.parts = parts
        self.terms = sum(map(summed_terms, parts))

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        redraws = list(redraws)
        f, means = zip(*(part(x, redraws, targets) for part in self.parts), strict=True)
        return torch.cat(f), torch.cat(means)
