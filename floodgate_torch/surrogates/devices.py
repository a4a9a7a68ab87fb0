"""Choosing a device."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import local_rank, usable_cores
from floodgate_torch.basics.spelling import spelled


def choose_device(name: str | torch.device | None) -> torch.device:
    """The named device if it is present; by default this process's GPU, or else the CPU."""
    if name is None or name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise FloodgateError(f'Unknown device "{name}". Use cpu, cuda, cuda:N or mps.') from None
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", local_rank())
    present = {
        "cpu": True,
        "cuda": device.type == "cuda" and device.index < torch.cuda.device_count(),
        "mps": torch.backends.mps.is_available(),
    }
    if not present.get(device.type):
        raise FloodgateError(
            f'The device "{name}" is not available here. Use {spelled(device="cpu")}.'
        )
    return torch.device("cpu") if device.type == "cpu" else device


def float64_device(device: torch.device) -> torch.device:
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


def within_granted_cores() -> AbstractContextManager[None]:
    """torch counts the machine's cores, and stalls if a quota gives the job fewer."""
    return using_threads(min(torch.get_num_threads(), usable_cores()))


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No TF32 or bfloat16 behind float32. Each kind of operation has a switch of its own."""
    cuda, cudnn, mkldnn = (getattr(torch.backends, name) for name in ("cuda", "cudnn", "mkldnn"))
    switches = [cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for switch, precision in zip(switches, before, strict=True):
            switch.fp32_precision = precision
