"""Checks on single values: outside the support, or missing because a run failed."""

from collections.abc import Callable, Sequence

import numpy as np

from floodgate_torch.basics.command_line import format_option, repeat_command
from floodgate_torch.basics.errors import FloodgateError, quote_names
from floodgate_torch.basics.seeds import Array, Mask
from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.diagnostics.diagnostic import Diagnostic
from floodgate_torch.guards.failure_patterns import FailurePatterns
from floodgate_torch.guards.odd_outputs import far_out
from floodgate_torch.inputs.joint import Inputs

#: Says where a row of the current chunk is, in the user's terms.
Locate = Callable[[int], str]


_MOST_WATCHED = 200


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
        if law.kind == "empirical":
            continue  # Its ends are only those of some runs.
        if law.kind == "constant":
            outside = finite[:, column] & ~np.isclose(values, low, rtol=5e-6, atol=0)
        elif law.discrete:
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
                f'{locate(row)}: "{name}" is {values[row]:.12g}, which its distribution {law} '
                "cannot "
                "give. Correct the distribution, the units or the value."
            )
    for factor in inputs.factors:
        wrong, reason = factor.impossible(x[:, factor.columns])
        if wrong.any():
            raise FloodgateError(
                f"{locate(int(wrong.argmax()))}: {quote_names(factor.names)} {reason}. Correct the "
                "distribution or the values."
            )


class ValueChecks:
    """Refuses impossible inputs, and counts the runs that hold NaN or infinity.

    Attributes:
        names: The inputs, and then the outputs.
        rows, failed: The runs so far, and how many of them failed.
    """

    def __init__(self, inputs: Inputs, outputs: Sequence[str]) -> None:
        self.inputs, self.outputs, self.names = inputs, outputs, [*inputs.names, *outputs]
        self.incomplete = np.zeros(len(inputs), dtype=bool)
        self.patterns = FailurePatterns(len(outputs))
        self.lacking = np.zeros(len(outputs), dtype=bool)
        self.failed = self.rows = 0
        self.lowest, self.highest = np.full((2, len(outputs)), [[np.inf], [-np.inf]])
        #: Where each output's least (-1) and greatest (1) value is.
        self.places: dict[tuple[int, float], str] = {}

    def add(self, x: Array, y: Array, locate_input: Locate, locate_output: Locate) -> Mask:
        """Take a chunk, and return which of its runs failed."""
        _require_support(self.inputs, x, locate_input)
        failed = ~succeeded(x, y)
        if failed.any():
            unknown = ~np.isfinite(x)
            self.incomplete |= unknown.any(axis=0)
            self.patterns.add(~np.isfinite(y) | unknown.any(axis=1, keepdims=True), locate_output)
            self.lacking |= ~np.isfinite(y).all(axis=0)
            y = y[~failed]
        rows, watched = np.flatnonzero(~failed), y[:, :_MOST_WATCHED]
        for known, sign in ((self.lowest, -1), (self.highest, 1)) if len(y) else ():
            for output, row in enumerate((sign * watched).argmax(axis=0)):
                if sign * y[row, output] > sign * known[output]:
                    self.places[output, sign] = locate_output(int(rows[row]))
        self.lowest = np.minimum(self.lowest, y.min(axis=0, initial=np.inf))
        self.highest = np.maximum(self.highest, y.max(axis=0, initial=-np.inf))
        self.failed += int(failed.sum())
        self.rows += len(x)
        return failed

    def require_no_failures(self, place: object, allowed: bool, in_any: bool = True) -> None:
        """Unless failures count `in_any` output, those that often fail alone are spared."""
        chosen = range(len(self.outputs)) if in_any else self.patterns.cohorts(self.rows)[0]
        failed, first = self.patterns.failed(chosen)
        names = [self.names[column] for column in np.flatnonzero(self.incomplete)]
        names += [self.outputs[output] for output in chosen if self.lacking[output]]
        found = (
            f"{place}: {failed:,} of {self.rows:,} runs have no value for {quote_names(names)} "
            f"(first at {first.removeprefix(f'{place}, ')})."
        )
        if failed and failed == self.rows:
            raise FloodgateError(f"{found} That leaves nothing to analyse.")
        if failed and not allowed:
            raise FloodgateError(
                f"{found}\nRerun them, or pass {format_option(drop_failed=True)}; "
                "the indices then describe only the region where runs succeed:\n  "
                + repeat_command({"drop_failed": True})
            )

    def blown_up(self, sample: Array) -> list[Diagnostic]:
        """From the outputs of some runs. Only the first few such outputs are named."""
        found = []
        for (output, sign), place in sorted(self.places.items()):
            value = (self.lowest if sign < 0 else self.highest)[output]
            if far := far_out(sample[:, output], float(value)):
                found.append(
                    Code.BLOWN_UP(place=place, output=self.outputs[output], value=value, **far)
                )
        return found[:3]

    def failure_warnings(self, causes: list[str]) -> list[Diagnostic]:
        """What leaving out the failed runs means, given the inputs that failure depends on."""
        code = Code.FAILURE_DEPENDS_ON_INPUTS if causes else Code.FAILED_RUNS
        return [code(failed=self.failed, runs=self.rows, inputs=causes)] if self.failed else []
