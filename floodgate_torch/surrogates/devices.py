"""Choosing a device."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from floodgate_torch.errors import FloodgateError


def choose_device(name: str | torch.device | None) -> torch.device:
    """The named device if it is present; by default this process's GPU, or else the CPU."""
    if name is None or name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise FloodgateError(f'Unknown device "{name}". Use cpu, cuda, cuda:N or mps.') from None
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    present = {
        "cpu": True,
        "cuda": device.type == "cuda" and device.index < torch.cuda.device_count(),
        "mps": torch.backends.mps.is_available(),
    }
    if not present.get(device.type):
        raise FloodgateError(f'The device "{name}" is not available here. Use --device cpu.')
    return torch.device("cpu") if device.type == "cpu" else device


def float64_home(device: torch.device) -> torch.device:
    """Where float64 work is done for a network on `device`. MPS has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Give each torch operation this many threads, for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
