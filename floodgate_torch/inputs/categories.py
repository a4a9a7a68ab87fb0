"""A category is stored as the position of its label. Users give and get the labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from floodgate_torch.basics.errors import unknown_name_error
from floodgate_torch.basics.names import frame_columns, label_positions
from floodgate_torch.basics.seeds import Array
from floodgate_torch.inputs.joint import Inputs


def decode_labels(inputs: Inputs, x: Array) -> NDArray[Any]:
    """`x` with categories as their labels; an array of objects if there are any."""
    if not any(law.labels for law in inputs.marginals):
        return x
    labelled = x.astype(object)
    for column, law in enumerate(inputs.marginals):
        if law.labels:
            labelled[:, column] = np.array(law.labels, dtype=object)[x[:, column].astype(int)]
    return labelled


def encode_labels(x: Any, inputs: Inputs, kind: str) -> Any:
    """A frame's columns in the order of the inputs, and labels as their positions."""
    if hasattr(x, "columns"):
        x = frame_columns(x, inputs.names, kind)
    if not any(law.labels for law in inputs.marginals):
        return x
    cells = np.array(x, dtype=object)
    cells = cells[None] if cells.shape == (len(inputs),) and len(inputs) > 1 else cells
    if cells.ndim == 2 and cells.shape[1] == len(inputs):
        for column, (name, law) in enumerate(zip(inputs.names, inputs.marginals, strict=True)):
            texts = [row for row, cell in enumerate(cells[:, column]) if isinstance(cell, str)]
            if law.labels and texts:
                codes = _label_codes(set(cells[texts, column]), law.labels, name)
                cells[texts, column] = [codes[text] for text in cells[texts, column]]
    return cells


def _label_codes(texts: set[str], labels: Sequence[str], name: str) -> dict[str, int]:
    codes = label_positions(texts, labels)
    if strangers := sorted(texts - codes.keys()):
        raise unknown_name_error(f'label of "{name}":', strangers[0], labels)
    return codes
