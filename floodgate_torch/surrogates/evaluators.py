"""What the engine asks of a surrogate: its values, and its means over redraws."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.errors import FloodgateError
from floodgate_torch.inputs.redraws import Redrawn, Target
from floodgate_torch.surrogates.devices import float64_home
from floodgate_torch.surrogates.kernels import best_kernel, piece_size
from floodgate_torch.surrogates.surrogate import Surrogate


class Evaluator(Protocol):
    """A surrogate as the engine sees it. All tensors are float64 on the engine's device."""

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        """f at `x`, (outputs, rows), and its mean over redraws, (outputs, targets, rows)."""


def _pieces(rows: int, most: int) -> list[slice]:
    """Nearly equal stretches of at most `most` rows."""
    size = -(-rows // -(-rows // max(1, most)))
    return [slice(start, start + size) for start in range(0, rows, size)]


def _replaced(x: Tensor, values: Tensor, target: Target) -> Tensor:
    """Rows `x` repeated K times, (K * rows, inputs), with the target's columns redrawn."""
    full = x.repeat(values.shape[1], 1)
    if len(target.columns) == 1:
        full[:, target.columns[0]] = values[target.slots[0]].flatten()
    else:
        full[:, target.column_index] = values[target.slot_index].flatten(1).T
    return full


class GeneralEvaluator:
    """Calls any function on whole rows, a cache-sized piece at a time.

    Args:
        function: From (rows, inputs) of `dtype` to (rows, outputs).
        dtype: What the function takes. Values are cast before they are copied K times.
        piece: Rows in one call.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], dtype: torch.dtype, piece: int):
        self.function, self.dtype, self.piece = function, dtype, piece

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        cast = x.to(self.dtype).contiguous()
        f = torch.cat([self.function(rows.clone()).double() for rows in cast.split(self.piece)])
        means = f.new_empty(targets, *f.shape)
        for redrawn in redraws:
            values, k = redrawn.values.to(self.dtype), redrawn.values.shape[1]
            for rows in _pieces(len(x), self.piece // k):
                for target in redrawn.targets:
                    out = self.function(_replaced(cast[rows], values[..., rows], target))
                    # Differences keep their digits in a sum, and are zero for an unused input.
                    change = out.unflatten(0, (k, -1)) - f[rows]
                    means[target.position, rows] = change.mean(0).add_(f[rows])
        return f.T, means.permute(2, 0, 1)


class NetworkEvaluator:
    """Our own networks. Redrawing one input changes the first layer's product by rank one.

    Args:
        surrogate: On its device, in evaluation mode.
        columns: For each of the surrogate's inputs, its column in the runs.
        outputs: Which of the surrogate's outputs to return.
    """

    def __init__(self, surrogate: Surrogate, columns: list[int], outputs: list[int]) -> None:
        self.surrogate, self.network = surrogate, surrogate.network
        self.device = surrogate.warp.device
        self.home = float64_home(self.device)
        self.scaler = surrogate.scaler(self.home)
        self.own = torch.tensor(np.argsort(columns), device=self.home)
        self.columns = torch.tensor(columns, device=self.device)
        self.outputs = torch.tensor(outputs, device=self.device)
        self.mean = self.scaler.output_mean[outputs]
        self.sd = self.scaler.output_sd[outputs]
        self.weight, self.bias = (each.detach() for each in self.network.first_layer())
        #: The first layer's weights for each numeric input, by its column in the runs.
        self.vectors = {
            columns[own]: self.weight[:, feature].contiguous()
            for feature, own in enumerate(surrogate.numeric)
        }
        layers = [m for m in self.network.modules() if isinstance(m, nn.Linear)]
        width = max(layer.out_features for layer in layers if layer is not self.network.last)
        self.piece = piece_size(self.device, width)
        self.kernel = best_kernel(self.weight, width, self.piece)

    def _warped(self, values: Tensor, columns: Tensor | slice) -> Tensor:
        own = self.own[columns]
        views = self.scaler.views(values.flatten(1), own).to(self.weight)
        return self.surrogate.warped(views, own.to(self.device)).view(values.shape)

    def _first(self, warped: Tensor) -> Tensor:
        features = self.surrogate.features(warped.index_select(1, self.columns))
        return torch.addmm(self.bias, features, self.weight.T)

    def _finish(self, h: Tensor, k: int) -> Tensor:
        """The mean output over the k stacked copies of the rows."""
        hidden = self.network.middle(h, self.kernel)
        if self.network.last.out_features > 4:
            return self.network.head(hidden.unflatten(0, (k, -1)).mean(0))[:, self.outputs]
        return self.network.head(hidden).unflatten(0, (k, -1)).mean(0)[:, self.outputs]

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        warped = self._warped(x.T, slice(None))
        by_row = warped.T.contiguous()
        product = self._first(by_row)
        scaled = warped.new_empty(targets + 1, len(x), len(self.outputs))
        for rows in _pieces(len(x), self.piece):
            scaled[-1, rows] = self._finish(product[rows].clone(), 1)
        for redrawn in redraws:
            values, k = self._warped(redrawn.values, redrawn.columns), redrawn.values.shape[1]
            change = values - warped[redrawn.columns.to(self.device), None]
            for rows in _pieces(len(x), self.piece // k):
                base, changes = product[rows], change[:, :, rows, None]
                h = base.new_empty(k, *base.shape)
                for target in redrawn.targets:
                    if len(target.columns) == 1 and target.columns[0] in self.vectors:
                        vector = self.vectors[target.columns[0]]
                        torch.addcmul(base, changes[target.slots[0]], vector, out=h)
                        first = h.flatten(0, 1)
                    else:
                        first = self._first(_replaced(by_row[rows], values[..., rows], target))
                    scaled[target.position, rows] = self._finish(first, k)
        out = torch.addcmul(self.mean, scaled.to(self.home).double(), self.sd).permute(2, 0, 1)
        return out[:, -1], out[:, :-1]


def own_surrogate(model: Any) -> Surrogate | None:
    """Our surrogate, if `model` is one, its LightningModule or one of its methods."""
    owner = getattr(model, "__self__", model)
    if isinstance(owner, nn.Module) and owner is not getattr(owner, "surrogate", owner):
        owner = owner.surrogate if hasattr(owner, "on_load_checkpoint") else owner
    return owner if isinstance(owner, Surrogate) else None


def on_device(module: nn.Module, device: torch.device) -> Any:
    """The module itself if it is on the device, or else a copy there: the user's stays put."""
    tensors = [*module.parameters(), *module.buffers()]
    return module if all(t.device == device for t in tensors) else copy.deepcopy(module).to(device)


def weights_digest(module: nn.Module) -> str:
    digest = sha256()
    for tensor in module.state_dict().values():
        if isinstance(tensor, Tensor):
            digest.update(tensor.to_dense().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:32]


@contextmanager
def evaluating(model: Any, device: torch.device) -> Iterator[None]:
    """No gradients, dropout or reduced precision; the user's settings come back afterwards."""
    modules = list(model.modules()) if isinstance(model, nn.Module) else []
    modes = [module.training for module in modules]
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    matmul = getattr(backend, "matmul", None)
    precision = getattr(matmul, "fp32_precision", None)
    try:
        if modules:
            model.eval()
        if matmul is not None and precision is not None:
            matmul.fp32_precision = "ieee"
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            yield
    finally:
        if matmul is not None and precision is not None:
            matmul.fp32_precision = precision
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode


def outside_evaluator(
    model: Any, device: torch.device, inputs: int, width: int, outputs: list[int]
) -> GeneralEvaluator:
    """Adapt a torch module, an object with `predict`, or a callable.

    It must return either all `width` outputs of the runs, or just the chosen `outputs`.
    """
    home, dtype = float64_home(device), torch.float64
    if isinstance(model, nn.Module):
        module = on_device(model, device)
        floats = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
        dtype = floats[0].dtype if floats else (torch.float32 if home != device else dtype)
        widths = [m.out_features for m in module.modules() if isinstance(m, nn.Linear)]
        piece = piece_size(device, max(64, inputs, *widths)) // 2

        def call(x: Tensor) -> Any:
            return module(x.to(device))

    elif callable(predict := getattr(model, "predict", model)):
        piece = int(np.clip(2**18 // inputs, 512, 8192))

        def call(x: Tensor) -> Any:
            return predict(x.cpu().numpy())

    else:
        raise FloodgateError(
            "The surrogate must be a torch module, have a predict method or be callable, "
            f"but it is a {type(model).__name__}. For a checkpoint, use fg.load_surrogate(path)."
        )
    chosen = torch.tensor(outputs, device=home)

    def function(x: Tensor) -> Tensor:
        out = _as_tensor(call(x)).to(home)
        if out.ndim == 1:
            out = out[:, None]
        if out.shape == (len(x), width):
            return out if outputs == list(range(width)) else out[:, chosen]
        if out.shape != (len(x), len(outputs)):
            raise FloodgateError(
                f"Given {len(x)} rows, the surrogate returned shape {tuple(out.shape)}; "
                f"expected ({len(x)}, {len(outputs)}), one column for each output."
            )
        return out

    return GeneralEvaluator(function, dtype, piece)


def _as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor) and not values.is_complex():
        return values
    try:
        if np.iscomplexobj(values) or values is None:
            raise TypeError
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError, RuntimeError):
        raise FloodgateError(
            f"The surrogate returned a {type(values).__name__} that is no array of real numbers."
        ) from None
