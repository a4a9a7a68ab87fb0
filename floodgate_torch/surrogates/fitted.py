"""Modules that hold what a fit found as plain tensors, whose sizes only the fit decides."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn


class Fitted(nn.Module):
    """Its buffers are the attributes annotated as tensors. They start empty unless given."""

    def __init__(self, **values: Any) -> None:
        super().__init__()
        for name, kind in type(self).__annotations__.items():
            if kind is Tensor:
                value = torch.as_tensor(values[name]) if values else torch.empty(0)
                self.register_buffer(
                    name, value.detach().clone(memory_format=torch.contiguous_format)
                )

    def _load_from_state_dict(self, state: Mapping[str, Any], prefix: str, *rest: Any) -> None:
        for name, buffer in self.named_buffers(recurse=False):
            if isinstance(stored := state.get(prefix + name), Tensor):
                setattr(self, name, torch.empty_like(stored, device=buffer.device))
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Weights of 1e9 cancel to a prediction of 1, so `.float()` must leave them as they are,
        # and so must a move to MPS, which has no float64.
        held = next(self.buffers(), None)
        device = fn(torch.empty(0, device=None if held is None else held.device)).device

        def moved(tensor: Tensor) -> Tensor:
            return tensor if device.type == "mps" else tensor.to(device)

        return super()._apply(moved, recurse)


def rows_in_cache(terms: int, device: torch.device) -> int:
    """Evaluations of a sum to make at once: a megabyte or two for a core, or enough for a GPU.

    With less, threads mostly wait for each other to leave Python.
    """
    return max(16, (2**18 if device.type == "cpu" else 2**24) // terms)
