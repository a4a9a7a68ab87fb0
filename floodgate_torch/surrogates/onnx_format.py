"""From an exported program to ONNX, with every digit of its float64 constants.

Only an export to ONNX imports this file, which needs the extra `onnx`.
"""

from collections.abc import Callable
from typing import Any

import onnxruntime
import torch
from onnxscript import ir, opset18, optimizer
from torch.export import ExportedProgram

from floodgate_torch.basics.seeds import Array

#: Its annotations are for scripted functions, and do not allow the values of a traced one.
op: Any = opset18
_INPUT = "x"
_OUTPUT = "y"


def _constant(value: float, dtype: int) -> Any:
    return op.Constant(value=ir.tensor(value, dtype=ir.DataType(dtype)))


def _scalar_tensor(
    s: Any,
    dtype: int = ir.DataType.FLOAT,
    layout: str = "",
    device: str = "",
    pin_memory: bool = False,
) -> Any:
    return op.Cast(s, to=dtype) if isinstance(s, ir.Value) else _constant(s, dtype)


def _clamp(self: Any, min: Any = None, max: Any = None) -> Any:
    ends = [None if end is None else _constant(end, self.dtype) for end in (min, max)]
    return op.Clip(self, *ends)


def _expm1(self: Any) -> Any:
    """Compute exp(x) - 1 as tanh(x / 2) (exp(x) + 1), which does not cancel near 0."""
    half = op.Mul(self, _constant(0.5, self.dtype))
    return op.Mul(op.Tanh(half), op.Add(op.Exp(self), _constant(1, self.dtype)))


#: torch's translations of these lose digits, which a Gaussian process magnifies a millionfold. The
#: first two round their numbers to float32. The arguments must have the names that torch's have.
_EXACT_TRANSLATIONS: dict[Any, Any] = {
    torch.ops.aten.scalar_tensor.default: _scalar_tensor,
    torch.ops.aten.clamp.default: _clamp,
    torch.ops.aten.expm1.default: _expm1,
}


def onnx_bytes(program: ExportedProgram) -> bytes:
    """Translate a program. Its input is then called x, and its output y."""
    translated: Any = torch.onnx.export(
        program,
        input_names=[_INPUT],
        output_names=[_OUTPUT],
        dynamic_shapes=({0: "rows"},),
        opset_version=op.version,
        custom_translation_table=_EXACT_TRANSLATIONS,
        # The full optimiser rewrites some pairs of clamps into a graph that cannot be loaded.
        optimize=False,
        verbose=False,
    )
    model = translated.model
    optimizer.inline(model)
    optimizer.fold_constants(model)
    optimizer.remove_unused_nodes(model)
    for node in model.graph:
        node.metadata_props.clear()
    return ir.to_proto(model).SerializeToString()


def onnx_runner(content: bytes) -> Callable[[Array], Array]:
    """Load the file as its users will."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    return lambda rows: session.run([_OUTPUT], {_INPUT: rows})[0]
