"""Finding our surrogate inside a user's module or function, whose record must not be lost."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.inputs.redraws import Redrawn
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.surrogate import Surrogate


@contextmanager
def _uncompiled() -> Iterator[None]:
    """Compiled code would neither call a hook nor notice that a fold was swapped."""
    compiled = "torch._dynamo" in sys.modules
    with torch.compiler.set_stance("force_eager") if compiled else nullcontext():
        yield


def own_surrogate(model: Any) -> Surrogate | None:
    """Our surrogate, if `model` is one, its LightningModule or one of its methods."""
    owner = getattr(model, "__self__", model)
    if isinstance(owner, nn.Module) and owner is not getattr(owner, "surrogate", owner):
        owner = owner.surrogate if hasattr(owner, "on_load_checkpoint") else owner
    return owner if isinstance(owner, Surrogate) else None


def held_surrogates(model: Any) -> list[Surrogate]:
    """Ours among a module's parts, at any depth."""
    parts = model.modules() if isinstance(model, nn.Module) else ()
    return [part for part in parts if isinstance(part, Surrogate)]


def called_surrogates(call: Callable[[], object]) -> list[Surrogate]:
    """Ours that run during a call, wherever they are kept."""
    called: dict[int, Surrogate] = {}

    def notice(module: nn.Module, _: Any) -> None:
        if isinstance(module, Surrogate):
            called[id(module)] = module

    with nn.modules.module.register_module_forward_pre_hook(notice), _uncompiled():
        call()
    return list(called.values())


@dataclass(frozen=True)
class OneFoldInside:
    """Evaluates a wrapper while the surrogate inside it answers with one fold alone."""

    wrapper: Evaluator
    inner: Surrogate
    fold: int

    def __call__(
        self, x: Tensor, redraws: Iterable[Redrawn], targets: int
    ) -> tuple[Tensor, Tensor]:
        every = self.inner.folds
        self.inner.folds = nn.ModuleList([every[self.fold]])
        try:
            with _uncompiled():
                return self.wrapper(x, redraws, targets)
        finally:
            self.inner.folds = every


def seen_by_any(surrogates: Sequence[Surrogate]) -> SeenRuns | None:
    """One surrogate's record; or for several, every run that one of them saw."""
    records = [each.seen for each in surrogates if each.seen is not None]
    if len(surrogates) == 1 or not records:
        return records[0] if records else None
    if len({each.inputs.names for each in surrogates}) > 1:
        raise FloodgateError(
            "The surrogate holds several of ours, with different inputs, so the runs that they "
            "were trained on cannot be left out. Analyse each alone."
        )
    records = [record.by_value or record for record in records]
    hashes = np.unique(np.concatenate([record.hashes for record in records]))
    return SeenRuns(hashes, records[0].probe_inputs, records[0].positional)
