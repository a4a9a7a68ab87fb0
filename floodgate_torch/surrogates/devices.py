"""Choosing a device."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import local_process_count, local_rank, usable_cores
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics


def choose_device(name: str | torch.device | None) -> torch.device:
    """The named device if it works; by default this process's GPU if that does, or else the CPU."""
    if name is None or name == "auto":
        gpu = torch.device("cuda", local_rank())
        if not torch.cuda.is_available():
            return torch.device("cpu")
        # Processes that train together on a GPU and on the CPU would wait for each other forever.
        crowded = local_process_count() > torch.cuda.device_count()
        if fault := "there are more processes than GPUs" if crowded else _fault(gpu):
            log_diagnostics([Code.GPU_UNUSABLE(device=gpu, error=fault)])
        return torch.device("cpu") if fault else gpu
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
            f'The device "{name}" is not available here. Use {format_option(device="cpu")}.'
        )
    if fault := _fault(device):
        raise FloodgateError(
            f'The device "{name}" fails ({fault}). Use {format_option(device="cpu")}.'
        )
    # Tensors say that they are on "cpu" and on "mps:0", and other spellings do not equal those.
    return torch.device({"cpu": "cpu", "mps": "mps:0"}.get(device.type, device))


def _fault(device: torch.device) -> str:
    """A GPU can be listed though this build of torch has no code for it, or though it is full."""
    try:
        ones = torch.ones(2, 2, device=device)
        (ones @ ones).sum().item()
    except (RuntimeError, AssertionError) as error:
        return first_line(error)
    return ""


def is_out_of_memory(error: RuntimeError) -> bool:
    """Tell a full device from other faults. MPS and cuBLAS report it only in their message."""
    said = "out of memory" in str(error) or "ALLOC_FAILED" in str(error)
    return said or isinstance(error, torch.OutOfMemoryError)


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def sent_to(device: torch.device, values: np.ndarray) -> Tensor:
    """Without waiting for a GPU to finish what it has in hand."""
    tensor = torch.from_numpy(values)
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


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


@contextmanager
def working_on(device: torch.device) -> Iterator[None]:
    """At full precision and within the job's cores; and with a way out if its memory is full."""
    # torch counts the machine's cores, and stalls if a quota gives the job fewer.
    threads = using_threads(min(torch.get_num_threads(), usable_cores()))
    try:
        with threads, _full_precision(), torch.autocast(device.type, enabled=False):
            yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise Code.DEVICE_FULL.refusal(full=device, device="cpu", error=first_line(error)) from None


@contextmanager
def _full_precision() -> Iterator[None]:
    """No TF32 or bfloat16 behind float32.

    torch has older switches and newer ones, and raises on reading an old one that disagrees. So
    both are set, the older first, since setting those changes the newer.
    """
    cuda, cudnn, mkldnn = (getattr(torch.backends, name) for name in ("cuda", "cudnn", "mkldnn"))
    switches = [cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]
    before, products, convolutions = [each.fp32_precision for each in switches], "highest", True
    with suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        convolutions = cudnn.allow_tf32

    def switch(products: str, convolutions: bool, newer: list[str]) -> None:
        torch.set_float32_matmul_precision(products)
        cudnn.allow_tf32 = convolutions
        for each, precision in zip(switches, newer, strict=True):
            # A switch that followed its parent must go on doing so.
            each.fp32_precision = "none"
            if each.fp32_precision != precision:
                each.fp32_precision = precision

    try:
        switch("highest", False, ["ieee"] * len(switches))
        yield
    finally:
        switch(products, convolutions, before)
