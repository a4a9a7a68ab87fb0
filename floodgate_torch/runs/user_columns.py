"""How the user's table set out a run's inputs, so that new runs can be written in the same way."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray
from pydantic import Field

from floodgate_torch.basics.errors import quote_names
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
        return np.asarray(scipy.interpolate.PchipInterpolator(self.knots, self.cells)(leader))

    def written(self, inputs: Inputs, x: Array) -> list[Any]:
        """Give its cells as the user would write them. A whole number has no decimal point."""
        values = self.values(inputs, x)
        if values.dtype.kind != "f":
            return list(values.tolist())
        values = values / self.factor
        is_whole = ((values % 1 == 0) & (np.abs(values) < 2**53)).all()
        numbers: list[Any] = (values.astype(np.int64) if is_whole else values).tolist()
        return [f"{number}{self.unit}" for number in numbers] if self.unit else numbers


def columns_for(inputs: Inputs, stored: Sequence[UserColumn]) -> list[UserColumn]:
    """List the stored columns that still apply, and a plain one for each input that has none."""
    columns = [column for column in stored if column.input in (None, *inputs.names)]
    held = {column.input for column in columns if not column.knots}
    lacking = [name for name in inputs.names if name not in held]
    columns = [column for column in columns if column.header not in lacking]
    return columns + [UserColumn(header=name, input=name) for name in lacking]


def ties_in_words(inputs: Inputs, columns: Sequence[UserColumn]) -> list[str]:
    """Say which tied columns are filled in, and ask the user for those that no table has shown."""
    filled = {column.input for column in columns if column.knots}
    return [
        f'{quote_names(followers)} follows "{name}", as in your runs.'
        if name in filled
        else f'Set {quote_names(followers)} from "{name}" in each run, as it is tied to it.'
        for name, followers in inputs.tied.items()
    ]
