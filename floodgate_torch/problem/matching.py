"""Match a surrogate, ours or anyone's, to the inputs and outputs of some runs."""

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
from floodgate_torch.surrogates.evaluators import Evaluator
from floodgate_torch.surrogates.families.estimator import with_remembered_names
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.surrogate import (
    Surrogate,
    is_retrained,
    load_surrogate,
    member_weights,
)
from floodgate_torch.surrogates.user_models import (
    OneFoldInside,
    StockEvaluator,
    called_surrogates,
    held_surrogates,
    on_device,
    our_surrogate,
    output_check,
    outside_evaluator,
    seen_by_any,
    stock_layers,
    weights_digest,
)

_TRIAL_ROWS = 32
_PLAIN_WRAPPERS = (nn.Sequential, nn.DataParallel, nn.parallel.DistributedDataParallel)
#: The facts of a fit that a result repeats.
_REPORTED_INFO = (
    "train_runs",
    "validation_runs",
    "validation_error",
    "seed",
    "model",
    "steps",
    "estimator",
)
#: Of a large map, a result repeats the validation errors of only this many cells.
_REPORTED_ERRORS = 10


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
        diagnostics: What the user should know about the match.
        thread_safe: Whether it runs none of the user's code, which may not be safe in threads.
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
    return our_surrogate(surrogate) or surrogate


def match(
    model: Any, runs: RunStore, wanted: list[str] | None, device: torch.device
) -> MatchedSurrogate:
    """Pair inputs and outputs: by name for our surrogates, and by position for others.

    Args:
        model: The surrogate.
        runs: The runs that are to judge it.
        wanted: The outputs to give; None for all that both have.
        device: Where to evaluate it.
    """
    if wanted:
        checked_names(wanted, "output", limits.CELLS)
    surrogate = our_surrogate(model)
    if surrogate is None:
        return _match_by_position(model, runs, wanted, device)
    return _match_by_name(surrogate, runs, wanted, device)


def probe(evaluator: Evaluator, x: Array, scale: Array, device: torch.device) -> Array:
    """Evaluate the surrogate at a few rows, (outputs, rows).

    The method assumes that it is a function of one row. So it is refused if it gives other values
    in another batch, by more than a small share of each output's `scale`.
    """
    rows = torch.as_tensor(x, device=float64_device(device))
    values = evaluator(rows, (), 0)[0].cpu().numpy()
    again = evaluator(rows[1::2].flip(0), (), 0)[0].flip(1).cpu().numpy()
    tolerance = 1e-3 * scale[:, None] + 1e-5 * np.abs(values).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        differs = np.abs(values[:, 1::2] - again) > tolerance
    if differs.any():
        raise FloodgateError(
            "The surrogate gave different values for the same inputs. It must be a fixed "
            "function of one row: no sampling, dropout or statistics of the batch, and no "
            "precision below float32."
        )
    return np.asarray(values)


def _match_by_name(
    surrogate: Surrogate, runs: RunStore, wanted: list[str] | None, device: torch.device
) -> MatchedSurrogate:
    shared = _shared_outputs(surrogate, runs)
    names = wanted or shared
    columns = name_positions(surrogate.inputs.names, runs.inputs.names, "input")
    chosen = name_positions(names, surrogate.outputs, "output of the surrogate")
    trained_on = surrogate.info.get("simulator")
    simulator = runs.provenance.get("simulator")
    diagnostics = []
    if trained_on and simulator and trained_on != simulator:
        diagnostics.append(Code.OTHER_SIMULATOR(trained_on=trained_on, simulator=simulator))
    members = (member for stack in surrogate.folds for member in stack.members.values())
    return MatchedSurrogate(
        [stack.evaluator(columns, chosen) for stack in on_device(surrogate, device).folds],
        name_positions(names, runs.outputs, "output"),
        columns,
        surrogate.seen,
        _description(surrogate),
        ours=True,
        diagnostics=diagnostics,
        thread_safe=all(member.thread_safe for member in members),
        retrained=is_retrained(surrogate),
    )


def _shared_outputs(surrogate: Surrogate, runs: RunStore) -> list[str]:
    """List the outputs that both have. Refuse if there are none, or if the inputs differ."""
    in_runs = set(runs.outputs)
    shared = [name for name in surrogate.outputs if name in in_runs]
    reason = describe_difference(surrogate.inputs, runs.inputs)
    if not reason and not shared:
        reason = f"it predicts {quote_names(surrogate.outputs)}, not {quote_names(runs.outputs)}"
    if reason:
        raise FloodgateError(
            f"The surrogate does not match the runs ({place_of(runs)}): {reason}. "
            "Train on these runs, or analyse those that it was made for."
        )
    return shared


def _description(surrogate: Surrogate) -> dict[str, Any]:
    """Describe one of our surrogates for the provenance of a result."""
    description: dict[str, Any] = {
        "kind": "floodgate-torch",
        "checkpoint": surrogate.record.path,
        "weights": weights_digest(surrogate) if surrogate.state_dict() else None,
        "members": member_weights(surrogate),
    }
    description |= {key: surrogate.info[key] for key in _REPORTED_INFO if key in surrogate.info}
    if len(surrogate.outputs) > limits.OUTPUTS:
        errors = description["validation_error"].items()
        description["validation_error"] = dict(islice(errors, _REPORTED_ERRORS))
    return description


def _match_by_position(
    model: Any, runs: RunStore, wanted: list[str] | None, device: torch.device
) -> MatchedSurrogate:
    outputs = name_positions(wanted or runs.outputs, runs.outputs, "output")
    columns = list(range(len(runs.inputs)))
    shape = (len(columns), len(runs.outputs), outputs)
    home = float64_device(device)
    trial_x = runs.read(0, _TRIAL_ROWS)[0]
    trial_x = trial_x[np.isfinite(trial_x).all(axis=1)]

    description = {"kind": getattr(model, "__name__", type(model).__name__)}
    model_device = device
    diagnostics: list[Diagnostic] = []
    if isinstance(model, nn.Module):
        description["weights"] = weights_digest(model)
        model, model_device, diagnostics = _place_module(model, device, trial_x, shape)
    if model_device == device and (layers := stock_layers(model, len(columns))):
        stock = StockEvaluator(layers, output_check(home, len(runs.outputs), outputs))
        return MatchedSurrogate([stock], outputs, columns, None, description, thread_safe=True)

    named_model = with_remembered_names(model, runs.inputs, trial_x)
    evaluator = outside_evaluator(named_model, model_device, *shape, home)
    inner = held_surrogates(model)
    if len(inner) == 1 and _only_wraps(model, inner[0]):
        return _match_by_name(inner[0], runs, wanted, device)
    if len(trial_x):
        called = called_surrogates(lambda: evaluator(torch.as_tensor(trial_x, device=home), (), 0))
        inner += [surrogate for surrogate in called if surrogate not in inner]
    outside = MatchedSurrogate(
        [evaluator], outputs, columns, None, description, diagnostics=diagnostics
    )
    return _with_inner_records(outside, inner, runs) if inner else outside


def _place_module(
    module: nn.Module, device: torch.device, trial_x: Array, shape: tuple[int, int, list[int]]
) -> tuple[nn.Module, torch.device, list[Diagnostic]]:
    """Put a module on the device if it runs there, and else on the CPU, with a note.

    One that holds a plain tensor or calls NumPy runs only on the CPU. `shape` is the number of
    inputs, the number of outputs and the chosen outputs, as `outside_evaluator` takes them.
    """
    cpu = torch.device("cpu")
    if device == cpu or not len(trial_x):
        return on_device(module, device), device, []
    faults = []
    for candidate in (device, cpu):
        try:
            moved = on_device(module, candidate)
            rows = torch.as_tensor(trial_x, device=float64_device(candidate))
            outside_evaluator(moved, candidate, *shape)(rows, (), 0)
        except (RuntimeError, TypeError, ValueError) as error:
            faults.append(first_line(error))
        else:
            notes = [Code.MODULE_ON_CPU(device=device, error=fault) for fault in faults]
            return moved, candidate, notes
    raise Code.MODULE_FAILS.refusal(device=device, error=faults[0], on_cpu=faults[1])


def _only_wraps(model: nn.Module, inner: Surrogate) -> bool:
    """Tell whether it is `torch.compile`, `DataParallel` or `Sequential` around just `inner`."""
    while model is not inner:
        compiled = type(model).__name__ == "OptimizedModule"
        parts = list(model.children())
        if len(parts) != 1 or not (compiled or type(model) in _PLAIN_WRAPPERS):
            return False
        model = parts[0]
    return True


def _with_inner_records(
    outside: MatchedSurrogate, inner: list[Surrogate], runs: RunStore
) -> MatchedSurrogate:
    """Keep the user's function as the surrogate, but off the runs that ours inside it saw."""
    first = inner[0]
    seen = seen_by_any(inner)
    outside = replace(outside, retrained=any(map(is_retrained, inner)))
    if set(first.inputs.names) <= set(runs.inputs.names):
        columns = name_positions(first.inputs.names, runs.inputs.names, "input")
        outside = replace(outside, columns=columns)
    elif len(first.inputs) != len(runs.inputs):
        # Its record is of other inputs, and cannot identify these runs.
        return outside
    if seen is None or seen.folds is None:
        return replace(outside, seen=seen)
    evaluators: list[Evaluator] = [
        OneFoldInside(outside.evaluators[0], first, fold) for fold in range(len(first.folds))
    ]
    return replace(outside, evaluators=evaluators, seen=seen)
