"""Checks on single values: outside the support, or missing because a run failed."""

from collections.abc import Callable, Sequence

import numpy as np

from floodgate_torch.errors import FloodgateError, listing
from floodgate_torch.inputs.joint import Inputs
from floodgate_torch.seeds import Array, Mask

#: Says where a row of the current chunk is, in the user's terms.
Locate = Callable[[int], str]


def require_support(inputs: Inputs, x: Array, locate: Locate) -> None:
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


class Failures:
    """Counts the runs that hold NaN or infinity, and remembers the first."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.columns = np.zeros(len(names), dtype=bool)
        self.count = self.rows = 0
        self.first = ""

    def add(self, values: Array, locate: Locate) -> Mask:
        """Take a chunk, (rows, names), and return which of its rows failed."""
        missing = ~np.isfinite(values)
        failed = np.asarray(missing.any(axis=1))
        if failed.any():
            self.first = self.first or locate(int(failed.argmax()))
            self.columns |= missing.any(axis=0)
        self.count += int(failed.sum())
        self.rows += len(values)
        return failed

    def require_none(self, place: object, allowed: bool) -> None:
        names = listing(name for name, hit in zip(self.names, self.columns, strict=True) if hit)
        found = (
            f"{place}: {self.count:,} of {self.rows:,} runs have no value for {names} "
            f"(first at {self.first.removeprefix(f'{place}, ')})."
        )
        if self.count and self.count == self.rows:
            raise FloodgateError(f"{found} That leaves nothing to analyse.")
        if self.count and not allowed:
            raise FloodgateError(
                f"{found}\nRerun them, or pass --drop-failed (drop_failed=True in Python); "
                "the indices then describe only the region where runs succeed."
            )
