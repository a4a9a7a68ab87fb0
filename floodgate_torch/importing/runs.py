"""`fg.Runs` adds to stored runs the ways to make them from data in memory.

Those need the guards and the readers, which themselves need `runs.store`. So the class lives here.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np

from floodgate_torch.basics import limits
from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.names import checked_names, default_outputs
from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.settings import Options
from floodgate_torch.guards import HEAD_ROWS, ValueChecks, for_training_only, settle_block_size
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.inputs.joint import as_inputs, encode_labels
from floodgate_torch.options.runs import ImportSettings
from floodgate_torch.runs.file import Header
from floodgate_torch.runs.store import RunStore, array_reader, header_of


class Runs(RunStore):
    """Rows of inputs and outputs, with the distributions that the inputs were drawn from.

    Make them with `from_arrays`, `from_frame` or `open`. They have `inputs`, `outputs`,
    `block_size`, `provenance`, `notes` and `path`.
    """

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        y: Any,
        inputs: Any,
        *,
        outputs: Sequence[str] | None = None,
        block_size: int | None = None,
        drop_failed: bool = False,
        train_only: bool = False,
    ) -> Self:
        """Make runs from arrays, tensors or frames in memory.

        Args:
            x: (rows, inputs), in the order of `inputs`. A frame's columns are matched by name.
            y: (rows,) or (rows, outputs).
            inputs: An `Inputs`, anything that `Inputs.from_dict` takes, or a file of inputs.
            outputs: Names for the columns of `y`.
            block_size: The number of consecutive rows that depend on each other. Paired designs
                are recognised without it.
            drop_failed: Go on without the runs that hold NaN or infinity.
            train_only: The runs are not random draws. They can train a surrogate, which other runs
                must then check.

        Returns:
            The runs, which hold a float64 copy of the values.

        Raises:
            FloodgateError: The shapes do not fit, a distribution cannot give a value, or runs
                failed and `drop_failed` is not set.

        >>> load = {"dist": "uniform", "low": 0, "high": 10}
        >>> runs = Runs.from_arrays([1, 4, 9], [1, 2, 3], {"load": load}, outputs=["sag"])
        >>> len(runs), runs.outputs
        (3, ('sag',))
        """
        inputs = as_inputs(inputs)
        if outputs is None and hasattr(y, "columns"):
            outputs = list(y.columns)
        x = _as_matrix(encode_labels(x, inputs, "column of x:"), "x")
        y = _as_matrix(y, "y")
        if x.shape[1] != len(inputs) or len(x) != len(y) or not len(x):
            raise FloodgateError(
                f"x has the shape {x.shape}, and y has {y.shape}. x must be (rows, "
                f"{len(inputs)}), and y must be (rows,) or (rows, outputs), with the same number "
                "of rows and at least one."
            )
        if outputs is None:
            outputs = default_outputs(y.shape[1])
        names = checked_names(outputs, "output", limits.OUTPUTS)
        if len(names) != y.shape[1]:
            raise FloodgateError(f"y has {y.shape[1]} columns, but {len(names)} names are given.")

        checks = ValueChecks(inputs, names)
        checks.add(x, y, "x, row {} (counting from 0)".format, "row {}, counting from 0".format)
        checks.require_no_failures("The arrays", drop_failed, in_any=False)
        block_size, notes = settle_block_size(inputs, x[:HEAD_ROWS], len(x), block_size)
        header = Header(inputs, names, block_size, drop_failed, {"source": "arrays"}, notes)
        read = array_reader(x, y)
        if train_only:
            header = header_of(for_training_only(RunStore(header, len(x), read)))
        return cls(header, len(x), read)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        inputs: Any,
        *,
        outputs: Sequence[str] | None = None,
        block_size: int | None = None,
        drop_failed: bool = False,
        train_only: bool = False,
        failed_values: Sequence[str] = (),
        ignore: Sequence[str] = (),
        weights: str | None = None,
    ) -> Self:
        """Read a pandas frame or an xarray dataset, by the rules of `floodgate import`.

        Columns are matched by name. Without `outputs`, the other numeric columns that vary
        are the outputs. The other keywords are that command's options.

        Returns:
            The runs, in memory.

        Raises:
            FloodgateError: The frame cannot be read, or a column has two readings. The message
                names the keywords that settle it.
        """
        options: Options = {
            "outputs": outputs,
            "block_size": block_size,
            "drop_failed": drop_failed,
            "train_only": train_only,
            "failed_values": list(failed_values),
            "ignore": list(ignore),
            "weights": weights,
        }
        settings = ImportSettings.checked(options, "from_frame")
        with ExitStack() as stack:
            staged = stage_runs([frame], as_inputs(inputs), settings, stack)
            header = replace(header_of(staged), provenance={"source": "frame"})
            return cls(header, len(staged), array_reader(*staged.read()))


def _as_matrix(values: Any, name: str) -> Array:
    """Copy an array, a tensor or a frame to float64, (rows, columns). Masked values become NaN."""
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
