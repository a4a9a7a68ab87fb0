"""The surrogate-only pass of a long series or a map, with no pass over its cells.

Each cell is linear in a few components, so its terms are a quadratic form in their sizes. That form
is known from the *probes*: each size, and the sum of each pair of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inference.anchor_pass import AnchorPass
from floodgate_torch.inference.anchors import SUMS, Anchors, fold_anchors, fold_means
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.threads import Threads
from floodgate_torch.surrogates.devices import using_threads
from floodgate_torch.surrogates.evaluators import Expanded, Joined

#: With fewer cells than this, or than twice the probes, a pass over them costs as little.
_MANY_CELLS = 256
#: The sums that are quadratic or linear come first. Means that are expanded at once.
_EXACT_SUMS, _AT_ONCE = 3, 2**22


@dataclass(frozen=True)
class Probes:
    """Stands in for an integrand whose first outputs are cells.

    Attributes:
        whole: That integrand.
        integrand: The same with the probes in place of the cells.
        cells: For each fold, how they follow from its components.
        pairs: The two components of each probe, (2, probes). The single ones come first.
    """

    whole: Integrand
    integrand: Integrand
    cells: Sequence[Expanded]
    pairs: np.ndarray

    @classmethod
    def of(cls, whole: Integrand) -> "Probes | None":
        parts = [own.parts if isinstance(own, Joined) else (own,) for own in whole.evaluators]
        cells = [own[0] for own in parts if isinstance(own[0], Expanded)]
        if len(cells) < len(parts):
            return None
        size, count = max(own.shapes.shape[1] for own in cells), len(cells[0].mean)
        pairs = np.hstack([np.tile(np.arange(size), (2, 1)), np.triu_indices(size, 1)])
        if count < max(_MANY_CELLS, 2 * pairs.shape[1]):
            return None
        sums = torch.as_tensor(np.eye(size)[pairs].max(axis=0), device=whole.centre.device)
        zero = torch.zeros_like(sums[:, :1])
        evaluators = [
            Joined(Expanded(own.sizes, zero[:, 0], sums[:, : own.shapes.shape[1]]), *rest)
            for own, (_, *rest) in zip(cells, parts, strict=True)
        ]
        centre = torch.cat([zero, whole.centre[count:]])
        scale = torch.cat([zero + 1, whole.scale[count:]])
        probed = replace(whole, evaluators=evaluators, centre=centre, scale=scale, series=None)
        return cls(whole, probed, cells, pairs)

    def in_their_place(self, values: Array) -> Array:
        """From (..., outputs) to (..., probes and other outputs), with 0 for a probe."""
        others = values[..., len(self.cells[0].mean) : len(self.whole.centre)]
        return np.concatenate([np.zeros((*values.shape[:-1], self.pairs.shape[1])), others], -1)

    def _of_cells(self, means: Array, fold: int, at: slice, mean_f: Array) -> Array:
        """From one fold's means, (replicates, probes, targets, `SUMS`), to those of some cells."""
        own, (i, j) = self.cells[fold], self.pairs
        scale, size = self.whole.scale[at], int(i.max()) + 1
        shapes = (own.shapes[at] / scale).cpu().numpy()
        shapes = np.pad(shapes, ((0, 0), (0, size - shapes.shape[1])))
        offset = ((own.mean[at, None] - self.whole.centre[at]) / scale).cpu().numpy()
        offset = offset - mean_f[at, None]
        form = shapes[:, i] * shapes[:, j]
        form[:, :size] += shapes * (shapes - shapes.sum(axis=1, keepdims=True))
        found = np.empty((len(means), len(form), means.shape[2], SUMS))
        found[..., 0], first = form @ means[:, : len(i), :, 0], shapes @ means[:, :size, :, 1]
        found[..., 1] = first + offset
        found[..., 2] = form @ means[:, : len(i), :, 2] + offset * (2 * first + offset)
        found[..., _EXACT_SUMS:] = 0
        return found

    def expanded(self, means: Sequence[Array], mean_f: Array) -> Iterator[Array]:
        """The whole's `fold_means`, a few outputs at a time and last the series.

        `means` are those of the first fold; and if there are more, of every fold. The higher
        moments of cells are 0.
        """
        count, weights = len(self.cells[0].mean), self.whole.weights
        step, pooled = max(1, _AT_ONCE // means[-1][:, :, 0].size), np.zeros(1)
        for at in (slice(start, min(count, start + step)) for start in range(0, count, step)):
            passes = [
                np.stack(
                    [self._of_cells(v, n, at, mean_f) for n, v in enumerate(own.swapaxes(0, 1))], 1
                )
                for own in means
            ]
            yield (found := fold_means(passes[0], passes[-1]))
            if weights is not None:
                # About each cell's own mean, so that the squares can be summed.
                centre = found[..., 1].mean(axis=(0, 1))
                second = found[..., 2] - centre * (2 * found[..., 1] - centre)
                sums = [weights[:, at] @ own for own in (found[..., 0], second)]
                zero = np.zeros_like(sums[0])
                pooled = pooled + np.stack([sums[0], zero, sums[1], zero, zero, zero], axis=-1)
        if len(self.whole.centre) > count:
            yield fold_means(*(own[:, :, self.pairs.shape[1] :] for own in (means[0], means[-1])))
        if weights is not None:
            yield pooled

    def anchors(
        self,
        means: Sequence[Array],
        each: int,
        shares: Array,
        k: int,
        mean_f: Array,
        seen_range: Array,
    ) -> Anchors:
        """The margins need the higher moments only roughly, and a short pass gives those."""
        first = replace(self.whole, evaluators=self.whole.evaluators[:1], threads=Threads())
        engine = AnchorPass(first, mean_f, seen_range, range(1))
        # One replicate is one job, but its arrays are large enough for torch's own threads.
        with using_threads(max(self.whole.threads.size, torch.get_num_threads())):
            points = sum(engine.extend(FEWEST_POINTS))
        higher, parts, start = engine.done[0][1][0, ..., _EXACT_SUMS:].cpu().numpy() / points, [], 0
        for own in self.expanded(means, mean_f):
            own[..., _EXACT_SUMS:] = higher[start : (start := start + own.shape[2])]
            parts.append(fold_anchors(own, each, shares, k, self.whole.redraws.inputs))
        arrays = [
            f.name for f in fields(Anchors) if isinstance(getattr(parts[0], f.name), np.ndarray)
        ]
        joined = {name: np.concatenate([getattr(own, name) for own in parts]) for name in arrays}
        return replace(parts[0], **joined)  # type: ignore[arg-type]
