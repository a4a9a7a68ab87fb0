"""The processes that share an analysis."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import under_torchrun

_PATIENCE = timedelta(days=20)


@dataclass(frozen=True)
class Ranks:
    """This process's place among the others. The default is to work alone."""

    rank: int = 0
    size: int = 1
    group: Any = None

    def share(self, count: int) -> range:
        """Return this process's items among `count`. It may get none."""
        return range(self.rank, count, self.size)

    def gather(self, item: Any) -> list[Any]:
        """Collect every process's item, in order of rank."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(items, item, self.group)
        except RuntimeError as error:
            raise FloodgateError(
                "Another process of this analysis failed or stopped answering; see its message."
            ) from error
        return items


@contextmanager
def process_group(device: torch.device, distributed: bool) -> Iterator[Ranks]:
    """Join the processes of torchrun, or those of the caller's own group.

    Only plain objects are exchanged, so gloo serves any device. It notices a process that died, and
    can wait as long as it takes for one that has more work.
    """
    if not distributed:
        yield Ranks()
        return
    group = None
    if dist.is_initialized():
        group = dist.new_group(backend="gloo", timeout=_PATIENCE)
    elif not under_torchrun():
        raise FloodgateError("A distributed analysis must be started with torchrun.")
    else:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size(), group)
    finally:
        dist.destroy_process_group(group)
