"""The processes that share an analysis."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import under_torchrun


@dataclass(frozen=True)
class Ranks:
    """This process's place among the others. The default is to work alone."""

    rank: int = 0
    size: int = 1

    def share(self, count: int) -> range:
        """This process's items among `count`. It may get none."""
        return range(self.rank, count, self.size)

    def gather(self, item: Any) -> list[Any]:
        """Every process's item, in order of rank."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(items, item)
        except RuntimeError as error:
            raise FloodgateError(
                "Another process of this analysis failed or stopped answering; see its message."
            ) from error
        return items


@contextmanager
def process_group(device: torch.device, distributed: bool) -> Iterator[Ranks]:
    """Use the default process group, making it from torchrun's variables if there is none."""
    if not distributed:
        yield Ranks()
        return
    ours = not dist.is_initialized()
    if ours:
        if not under_torchrun():
            raise FloodgateError("A distributed analysis must be started with torchrun.")
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size())
    finally:
        if ours:
            dist.destroy_process_group()
