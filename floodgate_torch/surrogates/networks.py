"""The architectures. Each is a linear first layer, a nonlinear middle and a linear head.

Analysis relies on that split: it updates the first layer's product instead of repeating it,
and averages over redraws before the head.
"""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import name_positions
from floodgate_torch.options.fitting import ModelSettings

#: Applies a layer, and SiLU after it if asked. Analysis passes a fused one.
Kernel = Callable[[nn.Linear, Tensor, bool], Tensor]


def plain_kernel(layer: nn.Linear, h: Tensor, activate: bool) -> Tensor:
    return silu(layer(h), inplace=not torch.is_grad_enabled()) if activate else layer(h)


class Network(nn.Module):
    """Maps features (n, features) to standardised outputs (n, outputs)."""

    first: nn.Linear
    last: nn.Linear

    def first_layer(self) -> tuple[Tensor, Tensor]:
        """The weight and the bias."""
        return self.first.weight, self.first.bias

    def middle(self, h: Tensor, kernel: Kernel) -> Tensor:
        """Everything between. Without gradients it may overwrite `h`."""
        raise NotImplementedError

    def head(self, h: Tensor) -> Tensor:
        return self.last(h)

    def forward(self, features: Tensor) -> Tensor:
        h = nn.functional.linear(features, *self.first_layer())
        return self.head(self.middle(h, plain_kernel))


class Mlp(Network):
    """`depth` hidden layers with SiLU."""

    def __init__(self, features: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(depth - 1))
        self.last = nn.Linear(width, outputs)

    def middle(self, h: Tensor, kernel: Kernel) -> Tensor:
        h = silu(h, inplace=not torch.is_grad_enabled())
        for layer in self.layers:
            h = kernel(cast(nn.Linear, layer), h, True)
        return h


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.inner, self.outer = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, h: Tensor, kernel: Kernel) -> Tensor:
        return kernel(self.outer, kernel(self.inner, h, True), False).add_(h)


class ResidualMlp(Network):
    """`depth` residual blocks of two layers each."""

    def __init__(self, features: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(features, width)
        self.blocks = nn.ModuleList(_Residual(width) for _ in range(depth))
        self.last = nn.Linear(width, outputs)

    def middle(self, h: Tensor, kernel: Kernel) -> Tensor:
        for block in self.blocks:
            h = block(h, kernel)
        return h


class Stepper(Network):
    """Encoder, operator and decoder, for a state that steps forward under constant forcing.

    After Kelp et al. (2020): a linear map takes the state to a few latent numbers, one residual
    MLP that also sees the forcing advances them once per time step, and a linear map decodes.
    """

    selection: Tensor
    state: Tensor

    def __init__(self, forced: Sequence[bool], outputs: int, width: int, model: ModelSettings):
        super().__init__()
        self.latent, self.steps = model.latent, model.time_steps
        self.decoded = self.steps if model.every_step else 1
        if outputs % self.decoded:
            raise FloodgateError(
                f"With every_step, the outputs must come in {self.steps} equal groups, one for "
                f"each time step, but there are {outputs}."
            )
        mask = torch.tensor(list(forced))
        self.register_buffer("selection", torch.eye(len(mask))[mask], persistent=False)
        self.register_buffer("state", torch.eye(len(mask))[~mask], persistent=False)
        self.first = nn.Linear(len(self.state), self.latent)
        self.operator = ResidualMlp(
            self.latent + len(self.selection), self.latent, width, model.depth
        )
        self.last = nn.Linear(self.latent, outputs // self.decoded)

    def first_layer(self) -> tuple[Tensor, Tensor]:
        weight = torch.cat([self.first.weight @ self.state, self.selection])
        return weight, nn.functional.pad(self.first.bias, (0, len(self.selection)))

    def middle(self, h: Tensor, kernel: Kernel) -> Tensor:
        states, forcing = [h[:, : self.latent]], h[:, self.latent :]
        for _ in range(self.steps):
            lifted = kernel(self.operator.first, torch.cat([states[-1], forcing], dim=1), False)
            states.append(states[-1] + self.operator.head(self.operator.middle(lifted, kernel)))
        return torch.cat(states[-self.decoded :], dim=1)

    def head(self, h: Tensor) -> Tensor:
        return self.last(h.unflatten(-1, (self.decoded, self.latent))).flatten(-2)


def build_network(model: ModelSettings, features: Sequence[str], outputs: int) -> Network:
    """The network for features that belong to the named inputs."""
    width = model.width or (64 if len(features) <= 16 and outputs <= 8 else 128)
    if model.architecture != "stepper":
        direct = ResidualMlp if model.architecture == "resmlp" else Mlp
        return direct(len(features), outputs, width, model.depth)
    name_positions(model.forcing, features, "forcing input")
    if set(features) <= set(model.forcing):
        raise FloodgateError("A stepper needs a state: at least one input that is not forcing.")
    return Stepper([name in model.forcing for name in features], outputs, width, model)
