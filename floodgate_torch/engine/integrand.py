"""The surrogate and its redraws, in standardised units."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.engine.threads import Threads
from floodgate_torch.errors import FloodgateError
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.surrogates.evaluators import Evaluator


@dataclass(frozen=True)
class Integrand:
    """What both passes work on.

    Attributes:
        evaluators: The surrogate of each fold; just one if runs were held out.
        redraws: The law and the targets.
        centre, scale: Near the mean and the spread of y, (outputs, 1). Terms are standardised
            by them, so that an output of 1e9 +- 1 or 1e-12 loses nothing.
        seed: Seed of the redraws.
        threads: The threads that share the work.
    """

    evaluators: Sequence[Evaluator]
    redraws: Redraws
    centre: Tensor
    scale: Tensor
    seed: int
    threads: Threads = field(default_factory=Threads)

    def redrawing(self, sets: Iterable[Sequence[int]]) -> "Integrand":
        """The same surrogate with redraws of other sets of columns."""
        return replace(self, redraws=Redraws(self.redraws.inputs, list(sets), self.redraws.device))

    def slab(self, k: int) -> int:
        """Rows to evaluate at once, so that no array of redraws or of terms is large."""
        room = 2**19 if self.redraws.device.type == "cpu" else 2**24
        widest = max(len(self.redraws.inputs) * k, len(self.centre) * self.redraws.count // 2)
        return int(np.clip(room // widest, 1, room // 32))

    def evaluate(self, x: Tensor, u: Tensor, key: int, fold: int = 0) -> tuple[Tensor, Tensor]:
        """Standardised f, (outputs, rows), and g = f - F, (outputs, targets, rows)."""
        f, means = self.evaluators[fold](x, self.redraws.redraw(x, u, key), self.redraws.count)
        g = torch.sub(f[:, None], means, out=means.new_empty(means.shape))
        return (f - self.centre) / self.scale, g.div_(self.scale[..., None])


def require_finite(values: Tensor) -> None:
    """The one place where the host waits for the device."""
    if not values.isfinite().all():
        raise FloodgateError(
            "The surrogate returned NaN, infinity or an enormous value. It must be finite "
            "wherever the input law can reach, not only at the runs."
        )
