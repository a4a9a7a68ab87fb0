"""Checks on single values: outside the support, or missing because a run failed."""

from collections.abc import Callable, Sequence

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.seeds import Array, Mask

#: Says where a row of the current chunk is, in the user's terms.
Locate = Callable[[int], str]


def succeeded(x: Array, y: Array) -> Mask:
    return np.asarray(np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1))


def _require_support(inputs: Inputs, x: Array, locate: Locate) -> None:
    """Refuse a finite value that its law cannot give."""
    finite = np.isfinite(x)
    lowest = x.min(axis=0, where=finite, initial=np.inf)
    highest = x.max(axis=0, where=finite, initial=-np.inf)
    for column, (name, law) in enumerate(zip(inputs.names, inputs.marginals, strict=True)):
        low, high = law.support
        values = x[:, column]
        if law.discrete:
            distinct = np.unique(values[finite[:, column]])
            outside = np.isin(values, distinct[law.law.pmf(distinct) == 0])
        elif lowest[column] < low or highest[column] > high:
            # A value at a bound may cross it when it is saved with six digits.
            below, above = np.minimum(5e-6 * np.abs([low, high]), 1e-3 * law.spread)
            outside = finite[:, column] & ((values < low - below) | (values > high + above))
        else:
            continue
        if outside.any():
            row = int(outside.argmax())
            raise FloodgateError(
                f'{locate(row)}: "{name}" is {values[row]:.12g}, which its law {law} cannot '
                "give. Correct the law, the units or the value."
            )


class ValueChecks:
    """Refuses impossible inputs, and counts the runs that hold NaN or infinity.

    Attributes:
        names: The inputs, and then the outputs.
        rows, failed: The runs so far, and how many of them failed.
    """

    def __init__(self, inputs: Inputs, outputs: Sequence[str]) -> None:
        self.inputs, self.outputs, self.names = inputs, outputs, [*inputs.names, *outputs]
        self.incomplete = np.zeros(len(self.names), dtype=bool)
        self.failed = self.rows = 0
        self.first_failure = ""
        self.lowest, self.highest = np.full((2, len(outputs)), [[np.inf], [-np.inf]])

    def add(self, x: Array, y: Array, locate_input: Locate, locate_output: Locate) -> Mask:
        """Take a chunk, and return which of its runs failed."""
        _require_support(self.inputs, x, locate_input)
        failed = ~succeeded(x, y)
        if failed.any():
            self.first_failure = self.first_failure or locate_output(int(failed.argmax()))
            self.incomplete |= ~np.isfinite(np.hstack([x, y])).all(axis=0)
            y = y[~failed]
        self.lowest = np.minimum(self.lowest, y.min(axis=0, initial=np.inf))
        self.highest = np.maximum(self.highest, y.max(axis=0, initial=-np.inf))
        self.failed += int(failed.sum())
        self.rows += len(x)
        return failed

    def require_no_failures(self, place: object, allowed: bool) -> None:
        names = listing(name for name, hit in zip(self.names, self.incomplete, strict=True) if hit)
        found = (
            f"{place}: {self.failed:,} of {self.rows:,} runs have no value for {names} "
            f"(first at {self.first_failure.removeprefix(f'{place}, ')})."
        )
        if self.failed and self.failed == self.rows:
            raise FloodgateError(f"{found} That leaves nothing to analyse.")
        if self.failed and not allowed:
            raise FloodgateError(
                f"{found}\nRerun them, or pass --drop-failed (drop_failed=True in Python); "
                "the indices then describe only the region where runs succeed."
            )

    def failure_warnings(self, causes: str | None) -> list[str]:
        """What leaving out the failed runs means, given the inputs that failure depends on."""
        if not self.failed:
            return []
        count = f"{self.failed:,} of {self.rows:,} runs failed and are left out"
        if causes:
            return [
                f"{count}, and failure depends on {causes}. The remaining runs do not follow the "
                "declared law, so the intervals are not guaranteed, for the whole range or for the "
                "region where runs succeed. Narrow the law to that region, or rerun the failures."
            ]
        return [
            f"{count}. The intervals hold if runs fail at random, and no link to an input was "
            "found. If the failed runs had unusual outputs, the indices do not reflect them."
        ]
