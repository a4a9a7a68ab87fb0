"""Models that users hand to an analysis: torch modules, estimators and plain functions.

Such a model may hold a surrogate of ours, whose record of seen runs must then not be lost.
"""

import copy
import io
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.basics.errors import ExtrapolationWarning, FloodgateError
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.surrogates.devices import float64_device, working_on
from floodgate_torch.surrogates.evaluators import (
    Evaluation,
    Evaluator,
    GeneralEvaluator,
    even_slices,
    piece_size,
)
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.surrogate import Surrogate

#: Takes what a model returned for so many rows, and gives the chosen outputs, (rows, outputs).
OutputCheck = Callable[[Any, int], Tensor]

#: In evaluation mode these keep no state, so several threads may call them at once.
_STATELESS_LAYERS = (
    *(nn.Linear, nn.Identity, nn.Dropout, nn.BatchNorm1d, nn.LayerNorm, nn.Flatten),
    *(nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.ELU, nn.SELU, nn.GELU, nn.SiLU, nn.Mish),
    *(nn.Tanh, nn.Sigmoid, nn.Softplus),
)


def on_device(module: nn.Module, device: torch.device) -> Any:
    """Return the module if it is on the device, or else a copy there. The user's stays put."""
    if all(tensor.device == device for tensor in _tensors_of(module)):
        return module
    return copy.deepcopy(module).to(device)


def _tensors_of(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def weights_digest(module: nn.Module) -> str:
    """Hash the exact bytes of a module's weights."""
    digest = sha256()
    for tensor in module.state_dict().values():
        if isinstance(tensor, Tensor):
            digest.update(tensor.to_dense().cpu().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()[:32]


@contextmanager
def evaluating(model: Any, device: torch.device) -> Iterator[None]:
    """Switch off gradients, dropout and reduced precision, and restore them afterwards."""
    was_training = {module: module.training for module in _modules_of(model)}
    try:
        if was_training:
            model.eval()
        # Redraws go wherever the distributions do, and the intervals allow for that.
        unwarned = warnings.catch_warnings(action="ignore", category=ExtrapolationWarning)
        with torch.no_grad(), working_on(device), unwarned:
            yield
    finally:
        for module, training in was_training.items():
            module.training = training


def _modules_of(model: Any) -> Iterable[nn.Module]:
    return model.modules() if isinstance(model, nn.Module) else ()


def outside_evaluator(
    model: Any,
    device: torch.device,
    inputs: int,
    width: int,
    outputs: list[int],
    home: torch.device | None = None,
) -> GeneralEvaluator:
    """Adapt a torch module, an object with `predict`, or a callable.

    Args:
        model: It must return either all the outputs of the runs, or just the chosen ones.
        device: Where a module runs.
        inputs, width: How many inputs and outputs the runs have.
        outputs: The columns of the chosen outputs.
        home: The analysis's device, if that is not the module's.
    """
    check = output_check(home or float64_device(device), width, outputs)
    if isinstance(model, nn.Module):
        return _module_evaluator(on_device(model, device), device, inputs, check)
    predict = getattr(model, "predict", model)
    if not callable(predict):
        raise FloodgateError(
            "The surrogate must be a torch module, have a predict method or be callable, "
            f"but it is a {type(model).__name__}. For a checkpoint, use fg.load_surrogate(path)."
        )
    piece = min(8192, max(512, 2**18 // inputs))
    return GeneralEvaluator(lambda x: check(predict(x.cpu().numpy()), len(x)), torch.float64, piece)


def _module_evaluator(
    module: nn.Module, device: torch.device, inputs: int, check: OutputCheck
) -> GeneralEvaluator:
    """Call a module with the precision of its weights."""
    dtypes = (tensor.dtype for tensor in _tensors_of(module) if tensor.is_floating_point())
    dtype = next(dtypes, torch.float32 if device.type == "mps" else torch.float64)
    piece = piece_size(device, max(64, inputs, *_linear_widths(module.modules())))
    if device.type == "cpu":
        piece *= torch.get_num_threads()
    return GeneralEvaluator(lambda x: check(module(x.to(device)), len(x)), dtype, piece)


def _linear_widths(layers: Iterable[nn.Module]) -> list[int]:
    return [layer.out_features for layer in layers if isinstance(layer, nn.Linear)]


def output_check(home: torch.device, width: int, outputs: list[int]) -> OutputCheck:
    """Make the check for runs with `width` outputs, of which those columns are chosen."""
    chosen = torch.tensor(outputs, device=home)
    takes_all = outputs == list(range(width))

    def check(returned: Any, rows: int) -> Tensor:
        values = as_tensor(returned).to(home)
        if values.ndim == 1:
            values = values[:, None]
        if values.shape == (rows, width):
            return values if takes_all else values[:, chosen]
        if values.shape != (rows, len(outputs)):
            raise FloodgateError(
                f"Given {rows} rows, the surrogate returned shape {tuple(values.shape)}; "
                f"expected ({rows}, {len(outputs)}), one column for each output."
            )
        return values

    return check


def as_tensor(values: Any) -> Tensor:
    """Convert what a model returned, which must be real numbers."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values
    with suppress(TypeError, ValueError, RuntimeError):
        if values is not None and not np.iscomplexobj(values):
            return torch.from_numpy(np.array(values, dtype=np.float64))
    raise FloodgateError(
        f"The surrogate returned a {type(values).__name__} that is no array of real numbers."
    )


def stock_layers(model: object, inputs: int) -> list[nn.Module] | None:
    """List a model's layers, if it runs none of the user's code and starts with a linear one."""
    if not isinstance(model, nn.Module):
        return None
    layers = []
    for _, part in model.named_modules(remove_duplicate=False):
        altered = part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        if altered or type(part) not in (nn.Sequential, *_STATELESS_LAYERS):
            return None
        if type(part) is not nn.Sequential:
            layers.append(part)
    suits = layers and isinstance(layers[0], nn.Linear) and layers[0].in_features == inputs
    return layers if suits else None


class StockEvaluator:
    """Evaluates `stock_layers`, and updates the first layer's product instead of repeating it."""

    def __init__(self, layers: list[nn.Module], check: OutputCheck) -> None:
        self.first, *self.rest = layers
        self.check = check
        self.input_weights = self.first.get_parameter("weight").detach().T.contiguous()
        self.piece = piece_size(self.input_weights.device, max(_linear_widths(layers)))

    def _after_first_layer(self, hidden: Tensor) -> Tensor:
        """Apply the other layers, which may overwrite `hidden`."""
        rows = len(hidden)
        for layer in self.rest:
            hidden = layer.forward(hidden)
        return self.check(hidden, rows)

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        x = x.to(self.input_weights)
        product = self.first.forward(x)
        f = torch.cat([self._after_first_layer(part.clone()) for part in product.split(self.piece)])
        changes = f.new_empty(targets, *f.shape)
        for redrawn in redraws:
            steps = redrawn.values.to(x) - x.T[redrawn.columns.to(x.device), None]
            k = steps.shape[1]
            for rows in even_slices(len(x), self.piece // k):
                for target in redrawn.targets:
                    hidden = product[rows] if target.columns else product[rows].repeat(k, 1, 1)
                    for slot, column in zip(target.slots, target.columns, strict=True):
                        step = steps[slot, :, rows, None]
                        hidden = torch.addcmul(hidden, step, self.input_weights[column])
                    moved = self._after_first_layer(hidden.flatten(0, 1)).unflatten(0, (k, -1))
                    changes[target.position, rows] = (moved - f[rows]).mean(0)
        return f.double().T, (changes.double() + f).permute(2, 0, 1)


def parts_of(model: Any, wanted: Callable[[Any], bool]) -> list[Any]:
    """Find the wanted objects within a model, at any depth and in its functions' closures."""
    parts = []

    class Visitor(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            if not wanted(part):
                return None
            parts.append(part)
            return "wanted"

    # Pickling only serves to visit every part. A model need not survive it.
    with suppress(Exception):
        Visitor(io.BytesIO()).dump(model)
    return parts


def our_surrogate(model: Any) -> Surrogate | None:
    """Return our surrogate, if `model` is one, its LightningModule, or a method of either."""
    owner = getattr(model, "__self__", model)
    if isinstance(owner, nn.Module) and hasattr(owner, "on_load_checkpoint"):
        owner = getattr(owner, "surrogate", None)
    return owner if isinstance(owner, Surrogate) else None


def held_surrogates(model: Any) -> list[Surrogate]:
    """List our surrogates among a module's parts, at any depth."""
    return [part for part in _modules_of(model) if isinstance(part, Surrogate)]


def called_surrogates(call: Callable[[], object]) -> list[Surrogate]:
    """List our surrogates that run during a call, wherever they are kept."""
    called = []

    def notice(module: nn.Module, _: Any) -> None:
        if isinstance(module, Surrogate) and module not in called:
            called.append(module)

    with nn.modules.module.register_module_forward_pre_hook(notice), _uncompiled():
        call()
    return called


def _uncompiled() -> AbstractContextManager[Any]:
    """Bypass compiled code, which would neither call a hook nor notice that a fold was swapped."""
    if "torch._dynamo" in sys.modules:
        return torch.compiler.set_stance("force_eager")
    return nullcontext()


@dataclass(frozen=True)
class OneFoldInside:
    """Evaluates a wrapper while the surrogate inside it answers with one fold alone."""

    wrapper: Evaluator
    inner: Surrogate
    fold: int

    def __call__(self, x: Tensor, redraws: Iterable[Redrawn], targets: int) -> Evaluation:
        all_folds = self.inner.folds
        self.inner.folds = nn.ModuleList([all_folds[self.fold]])
        try:
            with _uncompiled():
                return self.wrapper(x, redraws, targets)
        finally:
            self.inner.folds = all_folds


def seen_by_any(surrogates: Sequence[Surrogate]) -> SeenRuns | None:
    """Return one surrogate's record; or for several, a record of every run that any of them saw."""
    records = [surrogate.seen for surrogate in surrogates if surrogate.seen]
    if not records:
        return None
    if len(surrogates) == 1:
        return records[0]
    if len({surrogate.inputs.names for surrogate in surrogates}) > 1:
        raise FloodgateError(
            "The surrogate holds several of ours, with different inputs, so the runs that they "
            "were trained on cannot be left out. Analyse each alone."
        )
    records = [record.by_value or record for record in records]
    hashes = np.unique(np.concatenate([record.hashes for record in records]))
    return SeenRuns(hashes, records[0].probe_inputs, records[0].positional)
