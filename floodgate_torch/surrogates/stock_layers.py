"""The fast path for a user's `Sequential` of torch's own layers."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.surrogates.evaluators import pieces
from floodgate_torch.surrogates.kernels import piece_size

#: In evaluation mode these keep no state, so several threads may call them at once.
_STATELESS = (
    *(nn.Linear, nn.Identity, nn.Dropout, nn.BatchNorm1d, nn.LayerNorm, nn.Flatten),
    *(nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.ELU, nn.SELU, nn.GELU, nn.SiLU, nn.Mish),
    *(nn.Tanh, nn.Sigmoid, nn.Softplus),
)


def stock_layers(model: object, inputs: int) -> list[nn.Module] | None:
    """The layers, if the model runs none of the user's code and starts with a linear one."""
    if not isinstance(model, nn.Module):
        return None
    layers = []
    for _, part in model.named_modules(remove_duplicate=False):
        altered = part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        if altered or type(part) not in (nn.Sequential, *_STATELESS):
            return None
        if type(part) is not nn.Sequential:
            layers.append(part)
    suits = layers and isinstance(layers[0], nn.Linear) and layers[0].in_features == inputs
    return layers if suits else None


class StockEvaluator:
    """Reuses the first layer's product, as `NetworkEvaluator` does.

    Args:
        layers: On their device.
        checked: From what they return for so many rows to the chosen outputs, (rows, outputs).
    """

    def __init__(self, layers: list[nn.Module], checked: Callable[[Tensor, int], Tensor]) -> None:
        self.first, self.rest, self.checked = layers[0], layers[1:], checked
        self.vectors = self.first.get_parameter("weight").detach().T.contiguous()
        widths = [layer.out_features for layer in layers if isinstance(layer, nn.Linear)]
        self.piece = piece_size(self.vectors.device, max(widths))

    def _finish(self, h: Tensor) -> Tensor:
        rows = len(h)
        for layer in self.rest:
            h = layer.forward(h)
        return self.checked(h, rows)

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        cast = x.to(self.vectors)
        product = self.first.forward(cast)
        f = torch.cat([self._finish(part.clone()) for part in product.split(self.piece)])
        changes = f.new_empty(targets, *f.shape)
        for redrawn in redraws:
            steps = redrawn.values.to(cast) - cast.T[redrawn.columns.to(cast.device), None]
            k = steps.shape[1]
            for rows in pieces(len(x), self.piece // k):
                for target in redrawn.targets:
                    # The layers may overwrite what they are given.
                    h = product[rows] if target.columns else product[rows].repeat(k, 1, 1)
                    for slot, column in zip(target.slots, target.columns, strict=True):
                        h = torch.addcmul(h, steps[slot, :, rows, None], self.vectors[column])
                    out = self._finish(h.flatten(0, 1)).unflatten(0, (k, -1))
                    changes[target.position, rows] = (out - f[rows]).mean(0)
        return f.double().T, (changes.double() + f).permute(2, 0, 1)
