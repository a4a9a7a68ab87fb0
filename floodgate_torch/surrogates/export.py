"""A surrogate as a file that runs without this package, and the description that goes beside it."""

import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.export import Dim, ExportedProgram

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, random_stream
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.files.writing import require_new, require_no_runs, write_together
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.surrogates.checkpoint import FitRecord
from floodgate_torch.surrogates.devices import first_line
from floodgate_torch.surrogates.family import predictions, spread
from floodgate_torch.surrogates.seen import SeenRuns
from floodgate_torch.surrogates.stack import Stack
from floodgate_torch.version import __version__

_DESCRIPTION_FORMAT = 1
#: An export is tried on some runs, and on so many shuffles of their columns.
_SHUFFLES = 7
#: A difference above this share of the spread is no rounding error, not even one of float32.
_MOST_DIFFERENCE = 1e-4

#: Maps float64 rows, (rows, inputs), to their outputs, (rows, outputs).
Runner = Callable[[Array], Array]


@dataclass(frozen=True)
class _Format:
    """A kind of file: how a program becomes its bytes, and how those are run."""

    serialise: Callable[[ExportedProgram], bytes]
    load: Callable[[bytes], Runner]


def export_module(
    module: nn.Module, inputs: Inputs, record: FitRecord, path: Path, overwrite: bool
) -> dict[str, Any]:
    """Write a surrogate and its description, once the file has proved to give its predictions.

    Args:
        module: A copy of the surrogate, on the CPU and in evaluation mode. It is changed.

    Returns:
        The description.
    """
    file_format = _format_of(path)
    description_path = path.with_name(f"{path.name}.json")
    for target in (path, description_path):
        require_no_runs(target)
        require_new(target, overwrite)
    if record.seen is None:
        raise FloodgateError("This surrogate's fit has not ended. Export what fg.train returns.")
    rows = _trial_rows(record.seen)
    expected = predictions(module, rows)
    _fix_steps(module)
    with _step("recording the surrogate", path):
        content = file_format.serialise(_traced(module, rows))
    with _step("a trial of the file", path):
        run = file_format.load(content)
        # A program can be wrong for a single row only, so one goes by itself.
        actual = np.vstack([run(rows[:1]), run(rows[1:])])
    outputs = record.info["outputs"]
    differences = _differences(actual, expected)
    if not (differences <= _MOST_DIFFERENCE).all():
        worst = differences.argmax()
        raise Code.EXPORT_DIFFERS.refusal(
            place=path, output=outputs[worst], difference=differences[worst]
        )
    missed = record.info.get("validation_error", {})
    description = {
        "format": _DESCRIPTION_FORMAT,
        "floodgate_torch": __version__,
        "inputs": _described_inputs(inputs, record.seen),
        "outputs": [{"name": name, "validation_error": missed.get(name)} for name in outputs],
        "difference": float(differences.max()),
    }
    text = json.dumps(description, indent=2, ensure_ascii=False) + "\n"
    write_together(path.parent, {path.name: content, description_path.name: text.encode()})
    return description


def _format_of(path: Path) -> _Format:
    if path.suffix == ".pt2":
        return _Format(_pt2_bytes, _pt2_runner)
    if path.suffix != ".onnx":
        raise FloodgateError(f"{path}: the name of an export must end in .pt2 or .onnx.")
    try:
        from floodgate_torch.surrogates.onnx_format import onnx_bytes, onnx_runner
    except ModuleNotFoundError:
        raise FloodgateError(
            f"Writing {path} needs an extra: pip install 'floodgate-torch[onnx]'."
        ) from None
    return _Format(onnx_bytes, onnx_runner)


def _trial_rows(seen: SeenRuns) -> Array:
    """Give the runs that the record keeps, and other points that are made of their values."""
    rng = random_stream(0, "export")
    shuffled = [rng.permuted(seen.probe_inputs, axis=0) for _ in range(_SHUFFLES)]
    return np.vstack([seen.probe_inputs, *shuffled])


def _fix_steps(module: nn.Module) -> None:
    """Replace each member of a stack by its exportable form, for the outputs that it weighs in."""
    for stack in [part for part in module.modules() if isinstance(part, Stack)]:
        for place, (name, member) in enumerate(list(stack.members.items())):
            wanted = stack.mix.weights[place].nonzero()[:, 0] if stack.mix else None
            stack.members[name] = member.exportable(wanted)


@contextmanager
def _step(step: str, path: Path) -> Iterator[None]:
    """Silence the libraries' remarks on their workings, and turn a failure into a refusal."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        # The ONNX exporter wraps the cause in advice for its own developers.
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise Code.CANNOT_EXPORT.refusal(
            place=path, step=step, error=first_line(cause), onnx=path.suffix == ".onnx"
        ) from error
    finally:
        logging.disable(disabled)


def _traced(module: nn.Module, rows: Array) -> ExportedProgram:
    """Record the module's operations, for any number of rows."""
    example = torch.tensor(rows[:2])
    program = torch.export.export(module, (example,), dynamic_shapes=({0: Dim("rows")},))
    # A loop over an empty tensor leaves an operation that torch saves, but cannot load.
    program.graph.eliminate_dead_code()
    for node in program.graph.nodes:
        # This names files on the user's machine.
        node.meta.pop("stack_trace", None)
    return program


def _pt2_bytes(program: ExportedProgram) -> bytes:
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    return buffer.getvalue()


def _pt2_runner(content: bytes) -> Runner:
    module = torch.export.load(io.BytesIO(content)).module()
    return lambda rows: predictions(module, rows)


def _differences(actual: Array, expected: Array) -> Array:
    """Give each output's largest difference over its spread. Its last few bits do not count."""
    excess = np.abs(actual - expected) - 4 * np.spacing(np.abs(expected))
    return np.asarray(excess.max(axis=0).clip(min=0) / spread(expected))


def _described_inputs(inputs: Inputs, seen: SeenRuns) -> list[dict[str, Any]]:
    """List each column's name, its labels in the order of their numbers, and its runs' range."""
    described = []
    for column, (name, marginal) in enumerate(inputs.by_name.items()):
        low, high = (None, None) if seen.ranges is None else seen.ranges[:, column].tolist()
        labels = {"labels": list(marginal.labels)} if marginal.labels else {}
        described.append({"name": name, "low": low, "high": high, **labels})
    return described
