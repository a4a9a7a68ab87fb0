"""Arrays, tensors and frames in memory as float64 arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import (
    checked_names,
    default_outputs,
)
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs, encode_labels


def numeric_arrays(
    x: Any, y: Any, inputs: Inputs, outputs: Sequence[str] | None
) -> tuple[Array, Array, tuple[str, ...]]:
    """x, (rows, inputs), y, (rows, outputs), and the outputs' names."""
    if outputs is None and hasattr(y, "columns"):
        outputs = list(y.columns)
    xs, ys = _numbers(encode_labels(x, inputs, "column of x:"), "x"), _numbers(y, "y")
    if xs.shape[1] != len(inputs) or len(xs) != len(ys) or not len(xs):
        raise FloodgateError(
            f"x must be (rows, {len(inputs)}) and y (rows,) or (rows, outputs), with the same "
            f"rows and at least one, but they are {xs.shape} and {ys.shape}."
        )
    named = default_outputs(ys.shape[1]) if outputs is None else outputs
    names = checked_names(named, "output", limits.OUTPUTS)
    if len(names) != ys.shape[1]:
        raise FloodgateError(f"y has {ys.shape[1]} columns, but {len(names)} names are given.")
    return xs, ys, names


def _numbers(values: Any, name: str) -> Array:
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu().numpy()
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise FloodgateError(f"{name} must hold real numbers: {error}.") from None
    if array.ndim not in (1, 2):
        raise FloodgateError(f"{name} must have one or two axes, but has shape {array.shape}.")
    return np.ascontiguousarray(array[:, None] if array.ndim == 1 else array)
