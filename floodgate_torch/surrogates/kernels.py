"""The fastest way this machine has to apply a layer and its activation."""

import time
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor, nn

from floodgate_torch.surrogates.devices import using_threads
from floodgate_torch.surrogates.networks import Kernel, plain_kernel


class FusedKernel:
    """oneDNN's linear layer with SiLU in the same pass, on weights packed once.

    These operators are not public in torch, so `best_kernel` tries them before it trusts them.
    """

    def __init__(self, piece: int) -> None:
        self.piece = piece
        self.packed: dict[nn.Linear, Tensor] = {}

    def __call__(self, layer: nn.Linear, h: Tensor, activate: bool) -> Tensor:
        operators = torch.ops.mkldnn
        if layer not in self.packed:
            self.packed[layer] = operators._reorder_linear_weight(layer.weight, self.piece)
        after = "swish" if activate else "none"
        return operators._linear_pointwise(h, self.packed[layer], layer.bias, after, [], "")


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@cache
def fused_is_better(width: int, piece: int) -> bool:
    """Whether the fused kernel exists here, gives the plain one's answer, and is faster."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]), using_threads(1):
        layer, h, fused = nn.Linear(width, width), torch.randn(piece, width), FusedKernel(piece)
        try:
            if not torch.allclose(fused(layer, h, True), plain_kernel(layer, h, True), atol=1e-4):
                return False
        except (AttributeError, RuntimeError, TypeError):
            return False
        rounds = [
            (
                _seconds(lambda: fused(layer, h, True)),
                _seconds(lambda: plain_kernel(layer, h, True)),
            )
            for _ in range(7)
        ]
    return min(first for first, _ in rounds) < min(second for _, second in rounds)


def best_kernel(weight: Tensor, width: int, piece: int) -> Kernel:
    """The kernel for a network of this width, whose weights are like `weight`."""
    usable = weight.device.type == "cpu" and weight.dtype == torch.float32
    if usable and torch.backends.mkldnn.enabled and fused_is_better(width, piece):
        return FusedKernel(piece)
    return plain_kernel


def piece_size(device: torch.device, width: int) -> int:
    """Evaluations to make at once: a megabyte for a core, or enough to fill a GPU."""
    if device.type != "cpu":
        return max(2**12, 2**25 // width)
    return min(8192, max(512, 2**18 // width))
