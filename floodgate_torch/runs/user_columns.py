"""How the user's table set out a run's inputs, so that new runs can be written in the same way."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import interpolate

from floodgate_torch.basics.seeds import Array
from floodgate_torch.basics.settings import Settings
from floodgate_torch.inputs.joint import Inputs


class UserColumn(Settings):
    """A column that holds an input, follows one, or never changes.

    Attributes:
        input: The input that it holds or follows. A constant column has none.
        unit, factor: What stands beside each number, and the value of one such unit.
        knots, cells: For a tied column, some rising values of its input, and its own cells there.
            A constant column has just its one cell.
    """

    header: str
    input: str | None = None
    unit: str = ""
    factor: float = 1.0
    knots: list[float] = Field(default_factory=list)
    cells: list[float | str] = Field(default_factory=list)

    def values(self, inputs: Inputs, x: Array) -> NDArray[Any]:
        """Give its value in some runs: a number as we read it, or else a text."""
        if self.input is None:
            return np.repeat(self.cells, len(x))
        marginal = inputs.by_name[self.input]
        leader = x[:, inputs.names.index(self.input)]
        if not self.knots:
            return np.array(marginal.labels)[leader.astype(int)] if marginal.labels else leader
        if marginal.discrete:
            return np.asarray(
                np.array(self.cells)[abs(leader[:, None] - self.knots).argmin(axis=1)]
            )
        return np.asarray(interpolate.PchipInterpolator(self.knots, self.cells)(leader))

    def written(self, inputs: Inputs, x: Array) -> list[Any]:
        """Give its cells as the user would write them. A whole number has no decimal point."""
        values = self.values(inputs, x)
        if values.dtype.kind != "f":
            return list(values.tolist())
        numbers = (values / self.factor).tolist()
        if all(number.is_integer() and abs(number) < 2**53 for number in numbers):
            numbers = list(map(int, numbers))
        return [f"{number}{self.unit}" for number in numbers] if self.unit else list(numbers)


def columns_for(inputs: Inputs, stored: Sequence[UserColumn]) -> list[UserColumn]:
    """List the stored columns that still apply, and a plain one for each input that has none."""
    columns = [column for column in stored if column.input in (None, *inputs.names)]
    held = {column.input for column in columns if not column.knots}
    lacking = [name for name in inputs.names if name not in held]
    columns = [column for column in columns if column.header not in lacking]
    return columns + [UserColumn(header=name, input=name) for name in lacking]


def unfilled_ties(inputs: Inputs, columns: Sequence[UserColumn]) -> dict[str, list[str]]:
    """Find the tied columns that no table has shown, by the input that they follow."""
    filled = {column.input for column in columns if column.knots}
    return {name: followers for name, followers in inputs.tied.items() if name not in filled}
