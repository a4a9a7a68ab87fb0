"""Where torch works: the device, its precision and its threads."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from floodgate_torch.basics.command_line import format_option
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.platforms import local_process_count, local_rank, usable_cores
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import log_diagnostics

CPU = torch.device("cpu")
#: The largest array of a batch has at most so many entries: a processor's cache, or a GPU's fill.
_ENTRIES_IN_A_BATCH = 2**19
_ENTRIES_IN_A_GPU_BATCH = 2**22

_Item = TypeVar("_Item")


def choose_device(name: str | torch.device | None) -> torch.device:
    """Return the named device if it works. The default is this process's GPU, or else the CPU."""
    if name is None or name == "auto":
        return _default_device()
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise FloodgateError(f'Unknown device "{name}". Use cpu, cuda, cuda:N or mps.') from None
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", local_rank())
    available = {
        "cpu": True,
        "cuda": device.type == "cuda" and device.index < torch.cuda.device_count(),
        "mps": torch.backends.mps.is_available(),
    }
    advice = f"Use {format_option(device='cpu')}."
    if not available.get(device.type):
        raise FloodgateError(f'The device "{name}" is not available here. {advice}')
    if fault := _fault(device):
        raise FloodgateError(f'The device "{name}" fails ({fault}). {advice}')
    # Tensors say that they are on "cpu" and on "mps:0", and other spellings do not equal those.
    return torch.device({"cpu": "cpu", "mps": "mps:0"}.get(device.type, device))


def choose_gpu(name: str | None) -> torch.device:
    """Choose as `choose_device` does, but refuse the CPU."""
    device = choose_device(name)
    if device.type == "cpu":
        raise FloodgateError("There is no GPU to compare with the CPU. Name one with --device.")
    return device


def _default_device() -> torch.device:
    if not torch.cuda.is_available():
        return CPU
    gpu = torch.device("cuda", local_rank())
    # Processes that train together on a GPU and on the CPU would wait for each other forever.
    crowded = local_process_count() > torch.cuda.device_count()
    fault = "there are more processes than GPUs" if crowded else _fault(gpu)
    if not fault:
        return gpu
    log_diagnostics([Code.GPU_UNUSABLE(device=gpu, error=fault)])
    return CPU


def _fault(device: torch.device) -> str:
    """Try the device, and describe its error, if any.

    A GPU can be listed though this build of torch has no code for it, or though it is full.
    """
    try:
        ones = torch.ones(2, 2, device=device)
        (ones @ ones).sum().item()
    except (RuntimeError, AssertionError) as error:
        return first_line(error)
    return ""


def is_out_of_memory(error: RuntimeError) -> bool:
    """Tell a full device from other faults. MPS and cuBLAS report it only in their message."""
    in_message = "out of memory" in str(error) or "ALLOC_FAILED" in str(error)
    return in_message or isinstance(error, torch.OutOfMemoryError)


def first_line(error: BaseException) -> str:
    """Describe an error by its type and the start of its message."""
    line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {line[:200]}"


def sent_to(device: torch.device, values: np.ndarray) -> Tensor:
    """Copy an array to a device, without waiting for a GPU to finish what it has in hand."""
    tensor = torch.from_numpy(values)
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def float64_device(device: torch.device) -> torch.device:
    """Return where float64 work is done for a network on `device`. MPS has no float64."""
    return CPU if device.type == "mps" else device


@contextmanager
def working_on(device: torch.device) -> Iterator[None]:
    """Work at full precision and within the job's cores, and refuse if the memory runs out."""
    # torch counts the machine's cores, and stalls if a quota gives the job fewer.
    threads = min(torch.get_num_threads(), usable_cores())
    try:
        with using_threads(threads), _full_precision(), torch.autocast(device.type, enabled=False):
            yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise Code.DEVICE_FULL.refusal(full=device, device="cpu", error=first_line(error)) from None


@contextmanager
def _full_precision() -> Iterator[None]:
    """Keep torch from using TF32 or bfloat16 for float32.

    torch has older switches and newer ones, and raises on reading an old one that disagrees. So
    both are set, the older first, since setting those changes the newer.
    """
    backends: Any = torch.backends
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    switches = [backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]

    def set_switches(matmul_precision: str, allow_tf32: bool, precisions: list[str]) -> None:
        torch.set_float32_matmul_precision(matmul_precision)
        cudnn.allow_tf32 = allow_tf32
        for switch, precision in zip(switches, precisions, strict=True):
            # A switch that followed its parent must go on doing so.
            switch.fp32_precision = "none"
            if switch.fp32_precision != precision:
                switch.fp32_precision = precision

    precisions = [switch.fp32_precision for switch in switches]
    matmul_precision = "highest"
    allow_tf32 = True
    with suppress(RuntimeError):
        matmul_precision = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        allow_tf32 = cudnn.allow_tf32
    try:
        set_switches("highest", False, ["ieee"] * len(switches))
        yield
    finally:
        set_switches(matmul_precision, allow_tf32, precisions)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Give each torch operation this many threads, for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def in_batches(
    items: Iterable[_Item], shape: Callable[[_Item], tuple[Any, ...]], device: torch.device
) -> list[list[_Item]]:
    """Group problems to be solved side by side, as a small one is mostly Python's overhead.

    Those in a batch have one `shape`, which starts with the size of a problem's largest array.
    """
    alike = defaultdict(list)
    for item in items:
        alike[shape(item)].append(item)
    most_entries = _ENTRIES_IN_A_BATCH if device.type == "cpu" else _ENTRIES_IN_A_GPU_BATCH
    batches = []
    for (entries, *_), group in alike.items():
        count = -(-len(group) // max(1, most_entries // entries))
        batches += [group[first::count] for first in range(count)]
    return batches


@dataclass(frozen=True)
class Threads:
    """Threads that each take whole pieces of work. With no pool, the caller's thread does it all.

    On pieces that fit in cache, torch's threads mostly wait for each other, and one busy core
    stalls them all.
    """

    pool: ThreadPoolExecutor | None = None
    size: int = 1

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield the results in the order of the items, with only a few in hand at once."""
        return map(work, items) if self.pool is None else self._map_in(self.pool, work, items)

    def _map_in(
        self, pool: ThreadPoolExecutor, work: Callable[[Any], Any], items: Iterable[Any]
    ) -> Iterator[Any]:
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(pool.submit(torch.no_grad()(work), item))
            if len(pending) > self.size + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def thread_pool(allowed: bool) -> Iterator[Threads]:
    """Start as many threads as torch would use, if the work is `allowed` to run in several."""
    # Once it has freed a block this large, glibc no longer hands smaller ones back to the system.
    bytes(2**24)
    size = torch.get_num_threads()
    if not allowed or size == 1:
        yield Threads()
        return
    with using_threads(1):
        pool = ThreadPoolExecutor(size, initializer=torch.set_num_threads, initargs=(1,))
        try:
            yield Threads(pool, size)
        finally:
            pool.shutdown(cancel_futures=True)
