"""Fitting a surrogate, ours or anyone's, to a set of runs."""

import os
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import nn

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.names import checked_names, name_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.inputs.joint import describe_difference
from floodgate_torch.runs.store import RunStore, place_of
from floodgate_torch.surrogates.devices import first_line, float64_device
from floodgate_torch.surrogates.estimators import with_remembered_names
from floodgate_torch.surrogates.evaluators import (
    Evaluator,
    on_device,
    output_check,
    outside_evaluator,
    weights_digest,
)
from floodgate_torch.surrogates.loading import load_surrogate
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.stock_layers import StockEvaluator, stock_layers
from floodgate_torch.surrogates.surrogate import Surrogate, is_retrained, member_weights
from floodgate_torch.surrogates.wrapped import (
    OneFoldInside,
    called_surrogates,
    held_surrogates,
    own_surrogate,
    seen_by_any,
)

_TRIAL_ROWS = 32
_PLAIN_WRAPPERS = (nn.Sequential, nn.DataParallel, nn.parallel.DistributedDataParallel)


@dataclass(frozen=True)
class MatchedSurrogate:
    """A surrogate made ready for some runs.

    Attributes:
        evaluators: One for each fold. They take the runs' inputs in their order, and give the
            chosen outputs.
        outputs: Those outputs' columns in the runs.
        columns: For each of the surrogate's inputs, its column in the runs.
        seen: The runs that it was fitted on, if it knows them.
        description: What it is, for the result.
        ours: Whether we fitted it.
        thread_safe: Whether it runs none of the user's code, which may not be.
        retrained: Whether it is, or holds, one of ours whose weights changed after the fit.
    """

    evaluators: list[Evaluator]
    outputs: list[int]
    columns: list[int]
    seen: SeenRuns | None
    description: dict[str, Any]
    ours: bool = False
    diagnostics: list[Diagnostic] = field(default_factory=list)
    thread_safe: bool = False
    retrained: bool = False


def as_model(surrogate: Any) -> Any:
    """Load a path, and take our surrogate in place of its LightningModule or its method."""
    if isinstance(surrogate, str | os.PathLike):
        return load_surrogate(surrogate)
    return own_surrogate(surrogate) or surrogate


def match(
    model: Any, runs: RunStore, wanted: list[str] | None, device: torch.device
) -> MatchedSurrogate:
    """Pair inputs and outputs: by name for our surrogates, and by position for others."""
    own = own_surrogate(model)
    if wanted:
        checked_names(wanted, "output", limits.CELLS)
    if own is None:
        return _by_position(model, runs, wanted, device)
    return _by_name(own, runs, wanted, device)


def _by_position(
    model: Any, runs: RunStore, wanted: list[str] | None, device: torch.device
) -> MatchedSurrogate:
    outputs = name_positions(wanted or runs.outputs, runs.outputs, "output")
    x, home = runs.read(0, _TRIAL_ROWS)[0], float64_device(device)
    x, told = x[np.isfinite(x).all(axis=1)], list[Diagnostic]()
    description = {"kind": getattr(model, "__name__", type(model).__name__)}
    shape, place = (len(runs.inputs), len(runs.outputs), outputs), device
    if isinstance(model, nn.Module):
        description["weights"] = weights_digest(model)
        model, place, told = _placed(model, device, x, shape)
    columns = list(range(len(runs.inputs)))
    if place == device and (layers := stock_layers(model, len(columns))):
        stock = StockEvaluator(layers, output_check(home, len(runs.outputs), outputs))
        return MatchedSurrogate([stock], outputs, columns, None, description, thread_safe=True)
    evaluator = outside_evaluator(with_remembered_names(model, runs.inputs, x), place, *shape, home)
    outside = MatchedSurrogate([evaluator], outputs, columns, None, description, diagnostics=told)
    rows = torch.as_tensor(x, device=home)
    inner = held_surrogates(model)
    if len(inner) == 1 and _only_wraps(model, inner[0]):
        return _by_name(inner[0], runs, wanted, device)
    if len(x):
        inner += [s for s in called_surrogates(lambda: evaluator(rows, (), 0)) if s not in inner]
    return _around_ours(outside, inner, runs) if inner else outside


def _placed(
    module: nn.Module, device: torch.device, x: Array, shape: tuple[int, int, list[int]]
) -> tuple[nn.Module, torch.device, list[Diagnostic]]:
    """On the device if it runs there. One that holds a plain tensor or calls NumPy does not."""
    cpu, faults = torch.device("cpu"), list[str]()
    if device == cpu or not len(x):
        return on_device(module, device), device, []
    for place in (device, cpu):
        try:
            moved, rows = on_device(module, place), torch.as_tensor(x, device=float64_device(place))
            outside_evaluator(moved, place, *shape)(rows, (), 0)
        except (RuntimeError, TypeError, ValueError) as error:
            faults.append(first_line(error))
        else:
            return moved, place, [Code.MODULE_ON_CPU(device=device, error=own) for own in faults]
    raise Code.MODULE_FAILS.refusal(device=device, error=faults[0], on_cpu=faults[1])


def _only_wraps(model: nn.Module, inner: Surrogate) -> bool:
    """Whether it is `torch.compile`, `DataParallel` or `Sequential` around nothing but `inner`."""
    while model is not inner:
        compiled = type(model).__name__ == "OptimizedModule"
        parts = list(model.children())
        if len(parts) != 1 or not (compiled or type(model) in _PLAIN_WRAPPERS):
            return False
        model = parts[0]
    return True


def _around_ours(
    outside: MatchedSurrogate, inner: list[Surrogate], runs: RunStore
) -> MatchedSurrogate:
    """The user's function stays the surrogate, but ours inside it is not judged on what it saw."""
    own, seen = inner[0], seen_by_any(inner)
    outside = replace(outside, retrained=any(map(is_retrained, inner)))
    if set(own.inputs.names) <= set(runs.inputs.names):
        outside = replace(
            outside, columns=name_positions(own.inputs.names, runs.inputs.names, "input")
        )
    elif len(own.inputs) != len(runs.inputs):
        return outside
    if seen is None or seen.folds is None:
        return replace(outside, seen=seen)
    folds = [OneFoldInside(outside.evaluators[0], own, fold) for fold in range(len(own.folds))]
    return replace(outside, evaluators=[*folds], seen=seen)


def _by_name(
    own: Surrogate, runs: RunStore, wanted: list[str] | None, device: torch.device
) -> MatchedSurrogate:
    shared = _shared_outputs(own, runs)
    names = wanted or shared
    columns = name_positions(own.inputs.names, runs.inputs.names, "input")
    chosen = name_positions(names, own.outputs, "output of the surrogate")
    evaluators = [stack.evaluator(columns, chosen) for stack in on_device(own, device).folds]
    kept = (
        "train_runs",
        "validation_runs",
        "validation_error",
        "seed",
        "model",
        "steps",
        "estimator",
    )
    described: dict[str, Any] = {"kind": "floodgate-torch", "checkpoint": own.record.path}
    described["weights"] = weights_digest(own) if own.state_dict() else None
    described["members"] = member_weights(own)
    described |= {key: own.info[key] for key in kept if key in own.info}
    if len(own.outputs) > limits.OUTPUTS:
        described["validation_error"] = dict(islice(described["validation_error"].items(), 10))
    outputs = name_positions(names, runs.outputs, "output")
    then, now = own.info.get("simulator"), runs.provenance.get("simulator")
    other = (
        [Code.OTHER_SIMULATOR(trained_on=then, simulator=now)]
        if then and now and then != now
        else []
    )
    safe = all(member.thread_safe for stack in own.folds for member in stack.members.values())
    return MatchedSurrogate(
        evaluators, outputs, columns, own.seen, described, True, other, safe, is_retrained(own)
    )


def _shared_outputs(own: Surrogate, runs: RunStore) -> list[str]:
    """The outputs that both have. It is an error if there are none, or if the laws differ."""
    recorded = set(runs.outputs)
    shared = [name for name in own.outputs if name in recorded]
    difference = describe_difference(own.inputs, runs.inputs)
    if difference or not shared:
        reason = (
            difference or f"it predicts {quote_names(own.outputs)}, not {quote_names(runs.outputs)}"
        )
        raise FloodgateError(
            f"The surrogate does not match the runs ({place_of(runs)}): {reason}. "
            "Train on these runs, or analyse those that it was made for."
        )
    return shared


def probe(evaluator: Evaluator, x: Array, scale: Array, device: torch.device) -> Array:
    """The surrogate at a few rows, if it is a function of one row, as the method assumes."""
    rows = torch.as_tensor(x, device=float64_device(device))
    whole = evaluator(rows, (), 0)[0].cpu().numpy()
    again = evaluator(rows[1::2].flip(0), (), 0)[0].flip(1).cpu().numpy()
    tolerance = 1e-3 * scale[:, None] + 1e-5 * np.abs(whole).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        differs = np.abs(whole[:, 1::2] - again) > tolerance
    if differs.any():
        raise FloodgateError(
            "The surrogate gave different values for the same inputs. It must be a fixed "
            "function of one row: no sampling, dropout or statistics of the batch, and no "
            "precision below float32."
        )
    return np.asarray(whole)
