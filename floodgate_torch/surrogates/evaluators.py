"""What the engine asks of a surrogate: its values, and its means over redraws."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.basics.errors import ExtrapolationWarning, FloodgateError
from floodgate_torch.inputs.redraws import Redrawn, RedrawTarget
from floodgate_torch.surrogates.devices import float64_device, working_on
from floodgate_torch.surrogates.kernels import piece_size


class Evaluator(Protocol):
    """A surrogate as the engine sees it. All tensors are float64 on the engine's device."""

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        """f at `x`, (outputs, rows), and its mean over redraws, (outputs, targets, rows)."""


def pieces(rows: int, most: int) -> list[slice]:
    """Nearly equal stretches of at most `most` rows."""
    size = -(-rows // -(-rows // max(1, most)))
    return [slice(start, start + size) for start in range(0, rows, size)]


def replaced(x: Tensor, values: Tensor, target: RedrawTarget) -> Tensor:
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
            for rows in pieces(len(x), self.piece // k):
                for target in redrawn.targets:
                    out = self.function(replaced(cast[rows], values[..., rows], target))
                    # Differences keep their digits in a sum, and are zero for an unused input.
                    change = out.unflatten(0, (k, -1)) - f[rows]
                    means[target.position, rows] = change.mean(0).add_(f[rows])
        return f.T, means.permute(2, 0, 1)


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
    try:
        if modules:
            model.eval()
        # Redraws go wherever the law does, and the intervals allow for that.
        unwarned = warnings.catch_warnings(action="ignore", category=ExtrapolationWarning)
        with torch.no_grad(), working_on(device), unwarned:
            yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode


def outside_evaluator(
    model: Any,
    device: torch.device,
    inputs: int,
    width: int,
    outputs: list[int],
    home: torch.device | None = None,
) -> GeneralEvaluator:
    """Adapt a torch module, an object with `predict`, or a callable.

    It must return either all `width` outputs of the runs, or just the chosen `outputs`. A module
    runs on `device`, and `home` is the engine's if that is another.
    """
    home, dtype = home or float64_device(device), torch.float64
    if isinstance(model, nn.Module):
        module = on_device(model, device)
        floats = [t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()]
        dtype = floats[0].dtype if floats else (torch.float32 if device.type == "mps" else dtype)
        widths = [m.out_features for m in module.modules() if isinstance(m, nn.Linear)]
        piece = piece_size(device, max(64, inputs, *widths))
        piece *= torch.get_num_threads() if device.type == "cpu" else 1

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
    checked = output_check(home, width, outputs)
    return GeneralEvaluator(lambda x: checked(call(x), len(x)), dtype, piece)


def output_check(
    home: torch.device, width: int, outputs: list[int]
) -> Callable[[Any, int], Tensor]:
    """From what a surrogate returns for so many rows to the chosen outputs, (rows, outputs)."""
    chosen = torch.tensor(outputs, device=home)

    def checked(returned: Any, rows: int) -> Tensor:
        out = as_tensor(returned).to(home)
        if out.ndim == 1:
            out = out[:, None]
        if out.shape == (rows, width):
            return out if outputs == list(range(width)) else out[:, chosen]
        if out.shape != (rows, len(outputs)):
            raise FloodgateError(
                f"Given {rows} rows, the surrogate returned shape {tuple(out.shape)}; "
                f"expected ({rows}, {len(outputs)}), one column for each output."
            )
        return out

    return checked


def as_tensor(values: Any) -> Tensor:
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
