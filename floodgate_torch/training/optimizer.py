"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

On smooth regression it reaches a lower error than Adam in a third of the steps. Unlike an
L-BFGS finish it takes mini-batches, so it streams, resumes and runs under DDP as it is.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.95
_REFRESH = 25
#: A longer side is left unrotated; its eigendecomposition would cost more than it gains.
_LONGEST = 512


class Soap(torch.optim.Optimizer):
    """All entries are updated as one vector, since small networks pay for calls, not arithmetic."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self._packed: _Packed | None = None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._packed = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        (group,) = self.param_groups
        with torch.no_grad():
            if self._packed is None:
                weights = [weight for weight in group["params"] if weight.grad is not None]
                self._packed = _Packed(weights, [self.state[weight] for weight in weights])
            self._packed.update(group["lr"], group["weight_decay"])
        return loss


class _Packed:
    """The states of some weights, as views of a few long vectors.

    Attributes:
        raw: The gradient and its running mean, (2, entries).
        turned: The same in the eigenbases.
        second: The running mean of the turned gradient's square.
    """

    def __init__(self, weights: list[Tensor], states: list[dict[str, Any]]) -> None:
        self.weights, self.states = weights, states
        sizes = [weight.numel() for weight in weights]
        self.raw, self.turned = weights[0].new_zeros(2, 2, sum(sizes))
        self.second, self.direction = weights[0].new_zeros(2, sum(sizes))

        def views(vectors: Tensor) -> list[Tensor]:
            parts = zip(vectors.split(sizes, dim=-1), weights, strict=True)
            return [part.unflatten(-1, weight.shape) for part, weight in parts]

        self.directions, self.matrices = views(self.direction), []
        every = zip(
            states,
            views(self.raw),
            views(self.turned),
            views(self.second),
            self.directions,
            strict=True,
        )
        for state, raw, turned, second, direction in every:
            state["first"] = raw[1].copy_(state.get("first", 0))
            state["second"] = second.copy_(state.get("second", 0))
            if direction.ndim == 2:
                self.matrices.append(_Matrix(state, raw, turned, direction))

    def update(self, lr: float, decay: float) -> None:
        step = self.states[0].get("step", 0) + 1
        for state in self.states:
            state["step"] = step
        gradient, first = self.raw
        torch.cat([weight.grad.flatten() for weight in self.weights], out=gradient)  # type: ignore[union-attr]
        first.lerp_(gradient, 1 - _MOMENTUM)
        self.turned.copy_(self.raw)
        for matrix in self.matrices:
            matrix.turn(refresh=step < 10 or step % _REFRESH == 0)
        gradient, first = self.turned
        self.second.lerp_(gradient.square_(), 1 - _MEMORY)
        torch.div(first, self.second.sqrt().add_(1e-12), out=self.direction)
        # Adam's ratio stays below 2. After a change of basis this one may not, and one step of
        # a hundred ends the fit.
        self.direction.mul_(math.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)).clamp_(-2, 2)
        for matrix in self.matrices:
            matrix.turn_back()
        if decay:
            torch._foreach_mul_([w for w in self.weights if w.ndim == 2], 1 - lr * decay)
        torch._foreach_add_(self.weights, self.directions, alpha=-lr)


class _Matrix:
    """One weight matrix's statistics and eigenbases, for each side that has them."""

    def __init__(self, state: dict[str, Any], raw: Tensor, turned: Tensor, direction: Tensor):
        self.state, self.direction = state, direction
        self.pairs = list(zip(raw, turned, strict=True))
        self.sides = {}
        for side, rows in (("left", raw[0]), ("right", raw[0].T)):
            if 1 < len(rows) <= _LONGEST:
                state.setdefault(side, rows.new_zeros(len(rows), len(rows)))
                self.sides[side] = rows, rows.T

    def turn(self, refresh: bool) -> None:
        for side, (rows, columns) in self.sides.items():
            self.state[side].addmm_(rows, columns, beta=_MEMORY, alpha=1 - _MEMORY)
            if refresh:
                statistics = self.state[side].cpu().double().nan_to_num(0, 0, 0)
                self.state[f"{side} basis"] = torch.linalg.eigh(statistics)[1].to(rows)
        left, right = self.state.get("left basis"), self.state.get("right basis")
        for raw, turned in self.pairs if self.sides else ():
            _product(left if left is None else left.T, raw, right, turned)

    def turn_back(self) -> None:
        left, right = self.state.get("left basis"), self.state.get("right basis")
        if self.sides:
            both = left is not None and right is not None
            source = self.direction if both else self.direction.clone()
            _product(left, source, right if right is None else right.T, self.direction)


def _product(left: Tensor | None, middle: Tensor, right: Tensor | None, out: Tensor) -> None:
    if right is None:
        torch.mm(left, middle, out=out)  # type: ignore[arg-type]
    else:
        torch.mm(middle if left is None else torch.mm(left, middle), right, out=out)
