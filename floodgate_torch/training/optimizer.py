"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient statistics.

On smooth regression it reaches a lower error than Adam in a third of the steps. Unlike an
L-BFGS finish it takes mini-batches, so it streams, resumes and runs under DDP as it is.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

#: The decay of the gradient's running mean, and of the running means of its squares.
_MOMENTUM = 0.95
_MEMORY = 0.95
#: The eigenbases are found again at each of the first steps, and later after so many.
_FIRST_STEPS = 10
_REFRESH_EVERY = 25
#: A longer side is left unrotated; its eigendecomposition would cost more than it gains.
_LONGEST_SIDE = 512


class Soap(torch.optim.Optimizer):
    """Updates all entries as one vector, since small networks pay for calls, not arithmetic."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        #: The key is the number of a group of weights, and their precision.
        self._packed: dict[tuple[int, torch.dtype], _PackedState] = {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._packed = {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for number, group in enumerate(self.param_groups):
                learning = [weight for weight in group["params"] if weight.grad is not None]
                for dtype in {weight.dtype for weight in learning}:
                    weights = [weight for weight in learning if weight.dtype == dtype]
                    self._state_of(weights, number).update(group["lr"], group["weight_decay"])
        return loss

    def _state_of(self, weights: list[Tensor], group: int) -> "_PackedState":
        """Pack the weights' states anew if others take part in this step than in the last."""
        key = (group, weights[0].dtype)
        packed = self._packed.get(key)
        if packed is None or list(map(id, packed.weights)) != list(map(id, weights)):
            packed = _PackedState(weights, [self.state[weight] for weight in weights])
            self._packed[key] = packed
        return packed


class _PackedState:
    """The optimiser's state in a few long vectors, of which each weight's state holds views.

    Attributes:
        raw: The gradient and its running mean, (2, entries).
        rotated: The same in the eigenbases.
        second_moment: The running mean of the rotated gradient's square.
        direction: The step before it is scaled by the learning rate.
    """

    def __init__(self, weights: list[Any], states: list[dict[str, Any]]) -> None:
        sizes = [weight.numel() for weight in weights]
        self.weights = weights
        self.states = states
        vectors = weights[0].new_zeros(6, sum(sizes))
        self.raw = vectors[:2]
        self.rotated = vectors[2:4]
        self.second_moment, self.direction = vectors[4:]
        self.directions = []
        self.rotations = []
        for weight, state, part in zip(weights, states, vectors.split(sizes, 1), strict=True):
            views = part.view(len(part), *weight.shape)
            _, first_moment, _, _, second_moment, direction = views
            state["first"] = first_moment.copy_(state.get("first", 0))
            state["second"] = second_moment.copy_(state.get("second", 0))
            self.directions.append(direction)
            if weight.ndim == 2:
                self.rotations.append(_Rotation(state, views[:2], views[2:4], direction))

    def update(self, lr: float, weight_decay: float) -> None:
        step = max(state.get("step", 0) for state in self.states) + 1
        for state in self.states:
            state["step"] = step
        gradient, first_moment = self.raw
        torch.cat([weight.grad.flatten() for weight in self.weights], out=gradient)
        first_moment.lerp_(gradient, 1 - _MOMENTUM)
        self.rotated.copy_(self.raw)
        for rotation in self.rotations:
            rotation.rotate(refresh=step < _FIRST_STEPS or step % _REFRESH_EVERY == 0)
        gradient, first_moment = self.rotated
        self.second_moment.lerp_(gradient.square_(), 1 - _MEMORY)
        torch.div(first_moment, self.second_moment.sqrt().add_(1e-12), out=self.direction)
        # Adam's ratio stays below 2. After a change of basis this one may not, and one step of
        # a hundred ends the fit.
        self.direction.mul_(math.sqrt(1 - _MEMORY**step) / (1 - _MOMENTUM**step)).clamp_(-2, 2)
        for rotation in self.rotations:
            rotation.rotate_back()
        if weight_decay and (matrices := [weight for weight in self.weights if weight.ndim >= 2]):
            torch._foreach_mul_(matrices, 1 - lr * weight_decay)
        torch._foreach_add_(self.weights, self.directions, alpha=-lr)


class _Rotation:
    """One weight matrix's gradient statistics and eigenbases, for each side that has them."""

    def __init__(self, state: dict[str, Any], raw: Tensor, rotated: Tensor, direction: Tensor):
        self.state = state
        self.direction = direction
        self.raw_and_rotated = list(zip(raw, rotated, strict=True))
        self.sides = {}
        for side, rows in (("left", raw[0]), ("right", raw[0].T)):
            if 1 < len(rows) <= _LONGEST_SIDE:
                state.setdefault(side, rows.new_zeros(len(rows), len(rows)))
                self.sides[side] = (rows, rows.T)

    def rotate(self, refresh: bool) -> None:
        """Update the statistics, and take the gradient and its mean into the eigenbases."""
        if not self.sides:
            return
        for side, (rows, columns) in self.sides.items():
            self.state[side].addmm_(rows, columns, beta=_MEMORY, alpha=1 - _MEMORY)
            if refresh or f"{side} basis" not in self.state:
                statistics = self.state[side].cpu().double().nan_to_num(0, 0, 0)
                self.state[f"{side} basis"] = torch.linalg.eigh(statistics)[1].to(rows)
        left, right = self._bases()
        for raw, rotated in self.raw_and_rotated:
            _multiply(None if left is None else left.T, raw, right, out=rotated)

    def rotate_back(self) -> None:
        """Take the direction out of the eigenbases, in place."""
        if not self.sides:
            return
        left, right = self._bases()
        # A single product cannot write to its own factor.
        source = self.direction if len(self.sides) == 2 else self.direction.clone()
        _multiply(left, source, None if right is None else right.T, out=self.direction)

    def _bases(self) -> tuple[Any, Any]:
        return self.state.get("left basis"), self.state.get("right basis")


def _multiply(left: Any, middle: Tensor, right: Any, out: Tensor) -> None:
    """Multiply three matrices, of which one of the outer two may be None."""
    if right is None:
        torch.mm(left, middle, out=out)
    else:
        torch.mm(middle if left is None else torch.mm(left, middle), right, out=out)
