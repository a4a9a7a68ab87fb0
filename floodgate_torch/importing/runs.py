"""`fg.Runs`: stored runs, with the ways to make them from data in memory."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

from floodgate_torch.basics.settings import Options
from floodgate_torch.guards import HEAD_ROWS, ValueChecks, for_training_only, settle_block_size
from floodgate_torch.importing.in_memory import numeric_arrays
from floodgate_torch.importing.staging import stage_runs
from floodgate_torch.inputs.joint import as_inputs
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
        """Runs from arrays in memory.

        Args:
            x: (rows, inputs), in the order of `inputs`. A frame's columns are matched by name.
            y: (rows,) or (rows, outputs).
            inputs: An `Inputs`, anything that `Inputs.from_dict` takes, or a file of inputs.
            outputs: Names for the columns of `y`.
            block_size: Consecutive rows that depend on each other. Paired designs are
                recognised without it.
            drop_failed: Go on without the runs that hold NaN or infinity.
            train_only: The runs are no random draws. They can train a surrogate, which other runs
                must then judge.
        """
        law = as_inputs(inputs)
        xs, ys, names = numeric_arrays(x, y, law, outputs)
        checks = ValueChecks(law, names)
        checks.add(xs, ys, "x, row {} (counting from 0)".format, "row {}, counting from 0".format)
        checks.require_no_failures("The arrays", drop_failed, in_any=False)
        size, notes = settle_block_size(law, xs[:HEAD_ROWS], len(xs), block_size)
        header = Header(law, names, size, drop_failed, {"source": "arrays"}, notes)
        runs = RunStore(header, len(xs), read := array_reader(xs, ys))
        return cls(header_of(for_training_only(runs) if train_only else runs), len(xs), read)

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
        """Runs from a pandas frame or an xarray dataset, read by the rules of `floodgate import`.

        Columns are matched by name. Without `outputs`, the other numeric columns that vary
        are the outputs. The other keywords are that command's options.
        """
        given: Options = {"outputs": outputs, "block_size": block_size, "drop_failed": drop_failed}
        given |= {"failed_values": list(failed_values), "ignore": list(ignore), "weights": weights}
        options = ImportSettings.checked(given | {"train_only": train_only}, "from_frame")
        law = as_inputs(inputs)
        with ExitStack() as stack:
            staged = stage_runs([frame], law, options, stack)
            header = replace(header_of(staged), provenance={"source": "frame"})
            return cls(header, len(staged), array_reader(*staged.read()))
