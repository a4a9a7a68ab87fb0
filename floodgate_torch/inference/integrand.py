"""The surrogate and its redraws, in standardised units."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Indices, derive_seed
from floodgate_torch.inference.contrasts import Contrasts, Kind, Totals
from floodgate_torch.inference.noise import NoiseTerms
from floodgate_torch.inference.pooling import Pooling
from floodgate_torch.inference.room import Room
from floodgate_torch.inference.threads import Threads
from floodgate_torch.inputs.redraws import Redraws
from floodgate_torch.inputs.redraws import hashed_uniforms as uniforms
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
        kind: The kind of index.
        series: If some outputs are series, each of which gets one more row of terms.
        noise: If the rows are the means of repeated runs.
    """

    evaluators: Sequence[Evaluator]
    redraws: Redraws
    centre: Tensor
    scale: Tensor
    seed: int
    threads: Threads = field(default_factory=Threads)
    kind: Kind = field(default_factory=Totals)
    series: Pooling | None = None
    noise: NoiseTerms | None = None

    @property
    def count(self) -> int:
        """The questions about each output."""
        return self.kind.count(self.redraws)

    @property
    def uniforms(self) -> int:
        return self.kind.uniforms(self.redraws)

    @property
    def weights(self) -> Array | None:
        return None if self.series is None else self.series.weights.cpu().numpy()

    @property
    def height(self) -> int:
        """The rows of terms: one for each output, and one for each series."""
        return len(self.centre) + (len(self.series.weights) if self.series else 0)

    def redrawing(self, sets: Iterable[Sequence[int]], kind: Kind | None = None) -> "Integrand":
        """The same surrogate with redraws of other sets of columns; by default for totals."""
        redraws = Redraws(self.redraws.inputs, list(sets), self.redraws.device)
        return replace(self, redraws=redraws, kind=kind or Totals())

    def slab(self, k: int) -> int:
        """Rows to evaluate at once, so that no array of redraws or of terms is large."""
        room = 2**19 if self.redraws.device.type == "cpu" else 2**24
        widest = self.kind.values_held(self.redraws, len(self.centre), k)
        return int(np.clip(room // widest, np.clip(2**23 // widest, 1, 8), room // 32))

    def evaluate(self, x: Tensor, u: Tensor, key: int, fold: int = 0) -> Contrasts:
        """In standardised units."""
        found = self.kind(self.evaluators[fold], self.redraws, x, u, key, self.scale)
        return found._replace(f=(found.f - self.centre) / self.scale)

    def fresh_values(self, count: int, outputs: Indices | slice) -> Array:
        """The first fold's, at independent points and in their own units, (outputs, count)."""
        redraws, key = self.redraws, derive_seed(self.seed, "ceilings")

        def values(at: slice) -> Array:
            rows = torch.arange(at.start, at.stop, device=redraws.device)
            x = redraws.draw(uniforms(rows, len(redraws.inputs), 1, key)[:, 0], key + at.start)
            return self.evaluators[0](x, (), 0)[0].cpu().numpy()[outputs].copy()

        return np.hstack([*Room(self.slab(1)).pieces(values, count)])


def require_finite(values: Tensor) -> None:
    """The host waits for the device here."""
    if not values.isfinite().all():
        raise FloodgateError(
            "The surrogate returned NaN, infinity or an enormous value. It must be finite "
            "wherever the inputs can reach, not only at the runs."
        )
