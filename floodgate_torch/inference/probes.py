"""The anchors of a long series or a map, with no pass over its cells.

Each cell is linear in a few components, so its terms are a quadratic form in their sizes. That form
is known from the *probes*: each size, and the sum of each pair of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from floodgate_torch.basics.limits import FEWEST_POINTS
from floodgate_torch.basics.seeds import Array, Indices
from floodgate_torch.inference.anchor_pass import AnchorPass, Centring
from floodgate_torch.inference.anchors import SUMS, Anchors, fold_anchors, fold_means
from floodgate_torch.inference.control import Control
from floodgate_torch.inference.integrand import Integrand
from floodgate_torch.inference.passes import Passes
from floodgate_torch.surrogates.devices import using_threads
from floodgate_torch.surrogates.evaluators import Expanded, Joined

#: With fewer cells than this, or than twice the probes, a pass over them costs as little.
_MANY_CELLS = 256
#: So many of the sums, which come first, are linear or quadratic in the surrogate.
_EXACT_SUMS = 3
#: So many means are expanded at once.
_MEANS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Probes:
    """Stands in for an integrand whose first outputs are cells.

    Attributes:
        whole: That integrand.
        integrand: The same with the probes in place of the cells.
        cells: For each fold, how the cells follow from its components.
        pairs: The two components of each probe, (2, probes). The single ones come first.
    """

    whole: Integrand
    integrand: Integrand
    cells: Sequence[Expanded]
    pairs: Indices

    @classmethod
    def of(cls, whole: Integrand) -> "Probes | None":
        """Return None if the integrand has no components, or too few cells to gain by them."""
        parts = [fold.parts if isinstance(fold, Joined) else (fold,) for fold in whole.evaluators]
        cells = [first for first, *_ in parts if isinstance(first, Expanded)]
        if len(cells) < len(parts):
            return None
        components = max(fold.shapes.shape[1] for fold in cells)
        cell_count = len(cells[0].mean)
        singles = np.tile(np.arange(components), (2, 1))
        pairs = np.hstack([singles, np.triu_indices(components, 1)])
        if cell_count < max(_MANY_CELLS, 2 * pairs.shape[1]):
            return None
        shapes = torch.as_tensor(np.eye(components)[pairs].max(axis=0), device=whole.device)
        zero = torch.zeros_like(shapes[:, :1])
        evaluators = [
            Joined(Expanded(fold.sizes, zero[:, 0], shapes[:, : fold.shapes.shape[1]]), *others)
            for fold, (_, *others) in zip(cells, parts, strict=True)
        ]
        centre = torch.cat([zero, whole.centre[cell_count:]])
        scale = torch.cat([zero + 1, whole.scale[cell_count:]])
        probed = replace(whole, evaluators=evaluators, centre=centre, scale=scale, pooling=None)
        return cls(whole, probed, cells, pairs)

    @property
    def cell_count(self) -> int:
        return len(self.cells[0].mean)

    @property
    def count(self) -> int:
        return self.pairs.shape[1]

    def centring(self, of_whole: Centring) -> Centring:
        """Put a 0 for each probe in place of the cells' entries."""
        arrays = []
        for values in of_whole:
            zeros = np.zeros((*values.shape[:-1], self.count))
            others = values[..., self.cell_count : len(self.whole.centre)]
            arrays.append(np.concatenate([zeros, others], axis=-1))
        return Centring(*arrays)

    def expanded(self, means: Sequence[Array], mean_f: Array) -> Iterator[Array]:
        """Yield the whole's `fold_means`, a few outputs at a time and last the series.

        `means` are the probes', of the first fold and then of every fold if there are more. The
        higher moments of the cells are left at 0.
        """
        weights = self.whole.series_weights
        step = max(1, _MEANS_AT_ONCE // means[-1][:, :, 0].size)
        of_series = np.zeros(1)
        for start in range(0, self.cell_count, step):
            cells = slice(start, min(self.cell_count, start + step))
            by_pass = [self._of_cells(of_probes, cells, mean_f) for of_probes in means]
            of_cells = fold_means(by_pass[0], by_pass[-1])
            yield of_cells
            if weights is not None:
                of_series = of_series + _pooled(of_cells, weights[:, cells])
        if len(self.whole.centre) > self.cell_count:
            yield fold_means(means[0][:, :, self.count :], means[-1][:, :, self.count :])
        if weights is not None:
            yield of_series

    def _of_cells(self, means: Array, cells: slice, mean_f: Array) -> Array:
        """Turn the probes' means, (replicates, folds, probes, targets, `SUMS`), into cells'."""
        first, second = self.pairs
        components = int(first.max()) + 1
        scale = self.whole.scale[cells]
        replicates, folds, _, targets, _ = means.shape
        expanded = np.zeros((replicates, folds, len(scale), targets, SUMS))
        for fold, expansion in enumerate(self.cells[:folds]):
            shapes = (expansion.shapes[cells] / scale).cpu().numpy()
            shapes = np.pad(shapes, ((0, 0), (0, components - shapes.shape[1])))
            offset = (expansion.mean[cells, None] - self.whole.centre[cells]) / scale
            offset_from_mean = offset.cpu().numpy() - mean_f[cells, None]
            form = shapes[:, first] * shapes[:, second]
            form[:, :components] += shapes * (shapes - shapes.sum(axis=1, keepdims=True))
            probes = means[:, fold, : self.count]
            linear = shapes @ probes[:, :components, :, 1]
            expanded[:, fold, ..., 0] = form @ probes[..., 0]
            expanded[:, fold, ..., 1] = linear + offset_from_mean
            expanded[:, fold, ..., 2] = form @ probes[..., 2]
            expanded[:, fold, ..., 2] += offset_from_mean * (2 * linear + offset_from_mean)
        return expanded

    def anchors(
        self,
        means: Sequence[Array],
        points: int,
        fold_shares: Array,
        k: int,
        centring: Centring,
        control: Control,
        threads: int,
    ) -> Anchors:
        """Find the whole's anchors from the probes' `means` over so many points a replicate.

        The margins need the higher moments only roughly, and a short pass gives those.
        """
        short_pass = AnchorPass(Passes(), self.whole.first_fold(), centring, range(1))
        # One replicate is one job, but its arrays are large enough for torch's threads.
        with using_threads(max(threads, torch.get_num_threads())):
            higher_moments = short_pass.means_over(FEWEST_POINTS)[0, ..., _EXACT_SUMS:]
        parts = []
        start = 0
        for part in self.expanded(means, centring.mean_f):
            stop = start + part.shape[2]
            part[..., _EXACT_SUMS:] = higher_moments[start:stop]
            corrected = control.applied(part, None)
            inputs = self.whole.redraws.inputs
            parts.append(fold_anchors(corrected, points, fold_shares, k, inputs))
            start = stop
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name, value in vars(parts[0]).items()
            if isinstance(value, np.ndarray)
        }
        return replace(parts[0], **joined)


def _pooled(of_cells: Array, weights: Array) -> Array:
    """Sum the means of some cells into their series, each about its mean so that squares add."""
    centre = of_cells[..., 1].mean(axis=(0, 1))
    second = of_cells[..., 2] - centre * (2 * of_cells[..., 1] - centre)
    total = weights @ of_cells[..., 0]
    zero = np.zeros_like(total)
    return np.stack([total, zero, weights @ second, zero, zero, zero], axis=-1)
