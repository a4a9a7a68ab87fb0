"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

On smooth regression it reaches a lower error than Adam in a third of the steps. Unlike an
L-BFGS finish it takes mini-batches, so it streams, resumes and runs under DDP as it is.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 25
#: A longer side is left unrotated; its eigendecomposition would cost more than it gains.
_LONGEST = 512


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is not None:
                        self._update(weight, weight.grad, group["lr"], group["weight_decay"])
        return loss

    def _update(self, weight: Tensor, gradient: Tensor, lr: float, decay: float) -> None:
        state = self.state[weight]
        if not state:
            state.update(step=0, first=torch.zeros_like(weight), second=torch.zeros_like(weight))
            for side, size in zip(("left", "right"), weight.shape, strict=False):
                if weight.ndim == 2 and 1 < size <= _LONGEST:
                    state[side] = weight.new_zeros(size, size)
        step = state["step"] = state["step"] + 1
        for side in ("left", "right"):
            if side in state:
                rows = gradient if side == "left" else gradient.T
                state[side].addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)
                if step < 10 or step % _REFRESH == 0:
                    statistics = state[side].cpu().double().nan_to_num(0, 0, 0)
                    state[f"{side} basis"] = torch.linalg.eigh(statistics)[1].to(weight)
        left, right = state.get("left basis"), state.get("right basis")
        state["first"].lerp_(gradient, 1 - _MOMENTUM)
        both = torch.stack([gradient, state["first"]])
        both = both if left is None else left.T @ both
        both = both if right is None else both @ right
        state["second"].lerp_(both[0].square(), 1 - _MEMORY)
        direction = both[1] / state["second"].sqrt().add_(1e-12)
        # Adam's ratio stays below 2. After a change of basis this one may not, and one step of
        # a hundred ends the fit.
        direction.mul_(math.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)).clamp_(-2, 2)
        direction = direction if left is None else left @ direction
        direction = direction if right is None else direction @ right.T
        if decay and weight.ndim == 2:
            weight.mul_(1 - lr * decay)
        weight.sub_(direction, alpha=lr)
