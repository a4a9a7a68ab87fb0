"""The fast path for our own networks."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.inputs.redraws import Redrawn, RedrawTarget
from floodgate_torch.surrogates.devices import float64_device
from floodgate_torch.surrogates.evaluators import pieces, replaced
from floodgate_torch.surrogates.kernels import best_kernel, piece_size


class NetworkEvaluator:
    """Reuses the first layer's product, which redrawing one input changes by rank one.

    Args:
        neural: A `ScaledNetwork` on its device, in evaluation mode.
        columns: For each of the network's inputs, its column in the runs.
        outputs: Which of the network's outputs to return.
    """

    def __init__(self, neural: Any, columns: list[int], outputs: list[int]) -> None:
        self.neural, self.network = neural, neural.network
        self.device = neural.warp.device
        self.home = float64_device(self.device)
        self.scaler = neural.scaler(self.home)
        self.own = torch.tensor(np.argsort(columns), device=self.home)
        used = [columns[own] for own in neural.used]
        self.used, self.columns = set(used), torch.tensor(used, device=self.device)
        self.outputs = torch.tensor(outputs, device=self.device)
        self.mean = self.scaler.output_mean[outputs]
        self.sd = self.scaler.output_sd[outputs]
        self.weight, self.bias = (each.detach() for each in self.network.first_layer())
        #: The first layer's weights for each numeric input, by its column in the runs.
        self.numeric = {used[at] for at in neural.numeric}
        self.vectors = self.weight.new_zeros(len(columns), len(self.weight))
        self.vectors[self.columns[neural.numeric]] = self.weight.T[: len(self.numeric)]
        layers = [m for m in self.network.modules() if isinstance(m, nn.Linear)]
        width = max(layer.out_features for layer in layers if layer is not self.network.last)
        self.piece = piece_size(self.device, width)
        self.kernel = best_kernel(self.weight, width, self.piece)

    def _warped(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        own = self.own[columns]
        views = self.scaler.views(values.flatten(1), own).to(self.weight)
        return self.neural.warped(views, own.to(self.device)).view(values.shape)

    def _first(self, warped: Tensor) -> Tensor:
        features = self.neural.features(warped.index_select(1, self.columns))
        return torch.addmm(self.bias, features, self.weight.T)

    def _finish(self, h: Tensor) -> Tensor:
        """Outputs, (targets, rows, outputs), averaged over K, from (targets, K, rows, width)."""
        hidden = self.network.middle(h.flatten(0, 2), self.kernel).unflatten(0, h.shape[:3])
        if self.network.last.out_features > 4 and not self.neural.bend.active:
            return self.network.head(hidden.mean(1)).index_select(2, self.outputs)
        return self.neural.bend(self.network.head(hidden)).mean(1).index_select(2, self.outputs)

    def _stretches(
        self, targets: Sequence[RedrawTarget]
    ) -> tuple[list[list[RedrawTarget]], list[RedrawTarget]]:
        """Single numeric inputs, in stretches that are consecutive every way; and the others."""
        stretches: list[list[RedrawTarget]] = []
        others, expected = [], None
        for target in targets:
            if len(target.columns) != 1 or target.columns[0] not in self.numeric:
                others.append(target)
                continue
            places = (target.position, target.columns[0], target.slots[0])
            if places != expected:
                stretches.append([])
            stretches[-1].append(target)
            expected = tuple(place + 1 for place in places)
        return stretches, others

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        warped = self._warped(x.T, slice(None))
        by_row = warped.T.contiguous()
        product = self._first(by_row)
        scaled = warped.new_empty(targets + 1, len(x), len(self.outputs))
        for rows in pieces(len(x), self.piece):
            scaled[-1, rows] = self._finish(product[None, None, rows].clone())[0]
        for redrawn in redraws:
            values, k = self._warped(redrawn.values, redrawn.columns), redrawn.values.shape[1]
            change = values - warped[redrawn.columns.to(self.device), None]
            felt = [each for each in redrawn.targets if self.used.intersection(each.columns)]
            for idle in (each for each in redrawn.targets if self.used.isdisjoint(each.columns)):
                scaled[idle.position] = scaled[-1]
            stretches, others = self._stretches(felt)
            for rows in pieces(len(x), self.piece // k):
                base, changes, out = product[rows], change[:, :, rows, None], scaled[:, rows]
                # With few rows, several targets fill a piece together.
                together = max(1, self.piece // (k * len(base)))
                for some in (
                    s[j : j + together] for s in stretches for j in range(0, len(s), together)
                ):
                    first, count = some[0], len(some)
                    vectors = self.vectors.narrow(0, first.columns[0], count)[:, None, None]
                    h = torch.addcmul(base, changes.narrow(0, first.slots[0], count), vectors)
                    out[first.position : first.position + count] = self._finish(h)
                for target in others:
                    h = self._first(replaced(by_row[rows], values[..., rows], target))
                    out[target.position] = self._finish(h.view(1, k, len(base), -1))[0]
        found = torch.addcmul(self.mean, scaled.to(self.home).double(), self.sd).permute(2, 0, 1)
        return found[:, -1], found[:, :-1]
