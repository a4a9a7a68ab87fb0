"""The architectures of our networks, and the fastest way to apply one of their layers.

Each network is a linear first layer, a nonlinear middle and a linear head. An analysis relies on
that split: it updates the first layer's product instead of repeating it, and averages over redraws
before the head.
"""

import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.options.fitting import ModelSettings
from floodgate_torch.surrogates.devices import using_threads

#: Applies a layer to hidden values, and SiLU after it if asked.
ApplyLayer = Callable[[nn.Linear, Tensor, bool], Tensor]


def plain_layer(layer: nn.Linear, hidden: Tensor, activate: bool) -> Tensor:
    hidden = _linear(hidden, layer.weight, layer.bias)
    return _activated(hidden) if activate else hidden


def _linear(values: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Work in the precision of the values: float32 in fits and analyses, float64 in predictions."""
    if weight.dtype != values.dtype:
        weight = weight.to(values.dtype)
        bias = bias.to(values.dtype)
    return nn.functional.linear(values, weight, bias)


def _activated(hidden: Tensor) -> Tensor:
    return silu(hidden, inplace=not torch.is_grad_enabled())


class FusedLayer:
    """oneDNN's linear layer with SiLU in the same pass, on weights packed once.

    These operators are not public in torch, so `fused_is_better` tries them first.
    """

    def __init__(self, piece: int) -> None:
        self.piece = piece
        self.packed: dict[nn.Linear, Tensor] = {}

    def __call__(self, layer: nn.Linear, hidden: Tensor, activate: bool) -> Tensor:
        operators = torch.ops.mkldnn
        if layer not in self.packed:
            self.packed[layer] = operators._reorder_linear_weight(layer.weight, self.piece)
        after = "swish" if activate else "none"
        return operators._linear_pointwise(hidden, self.packed[layer], layer.bias, after, [], "")


def _seconds(apply: ApplyLayer, layer: nn.Linear, hidden: Tensor) -> float:
    start = time.perf_counter()
    apply(layer, hidden, True)
    return time.perf_counter() - start


@cache
def fused_is_better(width: int, piece: int) -> bool:
    """Tell whether the fused layer exists here, gives the plain one's answer, and is faster."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]), using_threads(1):
        layer = nn.Linear(width, width)
        hidden = torch.randn(piece, width)
        ways = (FusedLayer(piece), plain_layer)
        try:
            fused, plain = (apply(layer, hidden, True) for apply in ways)
            if not torch.allclose(fused, plain, atol=1e-4):
                return False
        except (AttributeError, RuntimeError, TypeError):
            return False
        rounds = [[_seconds(apply, layer, hidden) for apply in ways] for _ in range(7)]
    fused_seconds, plain_seconds = map(min, zip(*rounds, strict=True))
    return fused_seconds < plain_seconds


def fastest_layer(weight: Tensor, width: int, piece: int) -> ApplyLayer:
    """Choose how to apply the layers of a network of this width, with weights like `weight`."""
    usable = weight.device.type == "cpu" and weight.dtype == torch.float32
    if usable and torch.backends.mkldnn.enabled and fused_is_better(width, piece):
        return FusedLayer(piece)
    return plain_layer


class Network(nn.Module):
    """Maps features, (n, features), to standardised outputs, (n, outputs)."""

    first: nn.Linear
    last: nn.Linear

    def linear_layers(self) -> list[nn.Linear]:
        """List the linear layers, from the first to the last."""
        return [module for module in self.modules() if isinstance(module, nn.Linear)]

    def first_layer(self) -> tuple[Tensor, Tensor]:
        """Give the first layer's weight and bias."""
        return self.first.weight, self.first.bias

    def middle(self, hidden: Tensor, apply: ApplyLayer) -> Tensor:
        """Apply all between the first layer and the head. Without gradients it may overwrite."""
        raise NotImplementedError

    def head(self, hidden: Tensor) -> Tensor:
        return plain_layer(self.last, hidden, False)

    def forward(self, features: Tensor) -> Tensor:
        hidden = _linear(features, *self.first_layer())
        return self.head(self.middle(hidden, plain_layer))


class Mlp(Network):
    """A network of `depth` hidden layers with SiLU."""

    def __init__(self, features: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.layers: Any = nn.ModuleList(nn.Linear(width, width) for _ in range(depth - 1))
        self.last = nn.Linear(width, outputs)
        # From 2.5 times torch's first weights, a signal keeps its size through SiLU.
        for layer in self.layers:
            layer.get_parameter("weight").data *= 2.5

    def middle(self, hidden: Tensor, apply: ApplyLayer) -> Tensor:
        hidden = _activated(hidden)
        for layer in self.layers:
            hidden = apply(layer, hidden, True)
        return hidden


class _ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.inner = nn.Linear(width, width)
        self.outer = nn.Linear(width, width)

    def forward(self, hidden: Tensor, apply: ApplyLayer) -> Tensor:
        return apply(self.outer, apply(self.inner, hidden, True), False).add_(hidden)


class ResidualMlp(Network):
    """A network of `depth` residual blocks, each of two layers."""

    def __init__(self, features: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.blocks = nn.ModuleList(_ResidualBlock(width) for _ in range(depth))
        self.last = nn.Linear(width, outputs)

    def middle(self, hidden: Tensor, apply: ApplyLayer) -> Tensor:
        for block in self.blocks:
            hidden = block(hidden, apply)
        return hidden


class Stepper(Network):
    """An encoder, an operator and a decoder, for a state that steps forward under constant forcing.

    After Kelp et al. (2020): a linear map takes the state to a few latent numbers, one residual
    MLP that also sees the forcing advances them once per time step, and a linear map decodes.

    Attributes:
        picks_forcing, picks_state: Matrices that pick those from the features.
        decoded: How many of the last time steps have outputs.
    """

    picks_forcing: Tensor
    picks_state: Tensor

    def __init__(self, is_forcing: list[bool], outputs: int, width: int, model: ModelSettings):
        super().__init__()
        self.latent = latent = model.latent
        self.steps = model.time_steps
        self.decoded = self.steps if model.every_step else 1
        if outputs % self.decoded:
            raise FloodgateError(
                f"With every_step, the outputs must come in {self.steps} equal groups, one for "
                f"each time step, but there are {outputs}."
            )
        mask = torch.tensor(is_forcing)
        identity = torch.eye(len(mask))
        self.register_buffer("picks_forcing", identity[mask], persistent=False)
        self.register_buffer("picks_state", identity[~mask], persistent=False)
        self.first = nn.Linear(len(self.picks_state), latent)
        self.operator = ResidualMlp(latent + sum(is_forcing), latent, width, model.depth)
        self.last = nn.Linear(latent, outputs // self.decoded)

    def first_layer(self) -> tuple[Tensor, Tensor]:
        """Encode the state, and pass the forcing through beside it."""
        weight = torch.cat([self.first.weight @ self.picks_state, self.picks_forcing])
        return weight, nn.functional.pad(self.first.bias, (0, len(self.picks_forcing)))

    def middle(self, hidden: Tensor, apply: ApplyLayer) -> Tensor:
        operator = self.operator
        states = [hidden[:, : self.latent]]
        forcing = hidden[:, self.latent :]
        for _ in range(self.steps):
            lifted = apply(operator.first, torch.cat([states[-1], forcing], dim=1), False)
            states.append(states[-1] + operator.head(operator.middle(lifted, apply)))
        return torch.cat(states[-self.decoded :], dim=1)

    def head(self, hidden: Tensor) -> Tensor:
        return super().head(hidden.unflatten(-1, (self.decoded, self.latent))).flatten(-2)


def build_network(model: ModelSettings, owners: Sequence[str], outputs: int) -> Network:
    """Build an untrained network, given the name of the input that each feature belongs to."""
    width = model.width or (64 if len(owners) <= 16 and outputs <= 8 else 128)
    if model.architecture != "stepper":
        architecture = ResidualMlp if model.architecture == "resmlp" else Mlp
        return architecture(len(owners), outputs, width, model.depth)
    name_positions(model.forcing, owners, "forcing input")
    is_forcing = [name in model.forcing for name in owners]
    if all(is_forcing):
        raise FloodgateError("A stepper needs a state: at least one input that is not forcing.")
    return Stepper(is_forcing, outputs, width, model)
