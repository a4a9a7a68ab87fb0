"""A run's inputs as a simulator takes them: labels, truth values, whole numbers and floats."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from floodgate_torch.basics.seeds import Array, Mask


@dataclass(frozen=True)
class InputTypes:
    """For each input, the values of its categories, if any, and whether it is a whole number."""

    categories: tuple[tuple[Any, ...], ...]
    whole: tuple[bool, ...]

    @property
    def are_plain(self) -> bool:
        """Whether no category is more than text."""
        return all(isinstance(value, str) for values in self.categories for value in values)

    def table(self, x: Array) -> Any:
        """A copy of (rows, inputs); an array of objects if there are categories."""
        table = x.astype(object if any(self.categories) else np.float64)
        for column, values in enumerate(self.categories):
            if values:
                table[:, column] = np.array(values, dtype=object)[x[:, column].astype(int)]
        return table

    def run(self, row: Array) -> Any:
        """A copy of (inputs,), whose entries are of their own types."""
        values = self.table(row[None])[0]
        if not any(self.whole):
            return values
        typed = values.view(_Run)
        typed.whole = np.array(self.whole) & (row % 1 == 0)
        return typed


class _Run(np.ndarray):
    """Gives its whole numbers as `int`. An array of objects would too, but `np.exp` refuses it."""

    whole: Mask | None = None

    def __getitem__(self, at: Any) -> Any:
        value = super().__getitem__(at)
        if self.whole is None:
            return value
        if isinstance(value, _Run):
            value.whole = self.whole[at]
            return value
        return int(value) if self.whole[at] and value % 1 == 0 else value

    def __iter__(self) -> Iterator[Any]:
        return (self[at] for at in range(len(self)))

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]

    def tolist(self) -> Any:
        if self.whole is None or self.ndim != 1:
            return super().tolist()
        return [each.item() if isinstance(each, np.generic) else each for each in self]
