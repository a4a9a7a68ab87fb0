"""The record of every run that a study has asked for, how it was chosen, and what came back."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.basics.seeds import Array, Indices, fingerprints
from floodgate_torch.files.reading import require_version
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.importing.import_files import logged_outputs
from floodgate_torch.results.answers import plain_numbers
from floodgate_torch.runs.store import RunStore
from floodgate_torch.studies.folder import ORDERS, StudyFolder

FORMAT = 1
#: An order remembers so many of the study's runs, with so many of their outputs.
_WITNESSES = 8
_MOST_NAMED_RANGES = 12


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Part(_Record):
    """Runs of one order that serve one purpose. Their order is random.

    Attributes:
        kind: `random` runs are fresh ones and then repeats, and count like the study's own.
        first: The number of its first run. The others follow.
        x: The inputs, in the order of the study's and with labels as their positions.
        repeats: How many of the last random runs are repeats.
        group, picked: For pairs, the redrawn inputs, and each old run as a place in the pool.
        returned: Whether each run has come back, if only as failed.
        y: For each column of outputs, the values so far. They are never logarithms.
    """

    kind: Literal["random", "pairs", "training"]
    first: int
    x: list[list[float]] = Field(min_length=1)
    repeats: int = 0
    group: list[str] = Field(default_factory=list)
    picked: list[int] = Field(default_factory=list)
    returned: list[bool]
    y: dict[str, list[float | None]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_equal_lengths(self) -> Self:
        lengths = {len(self.x), len(self.returned), *map(len, self.y.values())}
        if self.kind == "pairs":
            lengths.add(len(self.picked))
        if len(lengths) > 1:
            raise ValueError("its lists differ in length")
        return self

    @property
    def numbers(self) -> Indices:
        return self.first + np.arange(len(self.x))

    @property
    def begun(self) -> int:
        """Count the runs up to the last that has come back."""
        return int(np.flatnonzero(self.returned).max(initial=-1)) + 1

    def outputs(self, columns: Sequence[str]) -> Array:
        """Give the values so far, (runs, columns), with NaN for the others."""
        blank = [None] * len(self.x)
        return np.array([self.y.get(column, blank) for column in columns], dtype=np.float64).T

    def store(self, places: Indices, columns: Sequence[str], y: Array) -> None:
        """Record that some runs have come back with these outputs."""
        values = self.outputs(columns)
        values[places] = y
        self.y |= dict(zip(columns, plain_numbers(values.T), strict=True))
        for place in places:
            self.returned[place] = True


class Order(_Record):
    """The runs that were asked for at one time.

    Attributes:
        inputs: The distributions that they were drawn from, as in a file of inputs.
        witnesses: Some outputs of a few of the study's runs, by their fingerprints. They show
            whether the study is still of the same simulator.
        pool, chances: The fingerprint of each run that a pair could pick, and its chance.
        driven: Whether the study makes these runs itself.
    """

    inputs: dict[str, Any]
    witnesses: dict[int, dict[str, float]]
    pool: list[int] = Field(default_factory=list)
    chances: list[float] = Field(default_factory=list)
    driven: bool = False
    parts: list[Part] = Field(default_factory=list)


class Orders(_Record):
    """The content of `next-runs.json`."""

    format: int = FORMAT
    orders: list[Order] = Field(default_factory=list)

    @classmethod
    def load(cls, folder: StudyFolder) -> Self:
        """Read the folder's orders, of which there may be none. The folder must be locked."""
        path = folder.path / ORDERS
        if not path.exists():
            return cls()
        try:
            content = json.loads(path.read_bytes())
            require_version(content["format"], FORMAT, path)
            return cls.model_validate(content)
        except (ValueError, LookupError, TypeError, OSError, RecursionError):
            raise FloodgateError(
                f"{path} is damaged, or is not ours. It should hold the runs that the study asked "
                "for. Restore it, or move it to go on without those runs."
            ) from None

    def save(self, folder: StudyFolder) -> None:
        write_bytes(folder.path / ORDERS, self.model_dump_json().encode())

    def parts(self) -> Iterator[Part]:
        return (part for order in self.orders for part in order.parts)

    def next_number(self, study_runs: int) -> int:
        """Choose a number for a further run that neither the study nor an order has used."""
        return 1 + max([study_runs, *(int(part.numbers[-1]) for part in self.parts())])

    def missing(self) -> list[int]:
        """List the numbers of the runs that have not come back."""
        return [
            number
            for part in self.parts()
            for number, returned in zip(part.numbers.tolist(), part.returned, strict=True)
            if not returned
        ]


def output_columns(runs: RunStore) -> list[str]:
    """Name the user's column behind each output, which may be its logarithm."""
    logged = logged_outputs(runs)
    return [logged.get(name, name) for name in runs.outputs]


def witnesses_among(runs: RunStore, x: Array, y: Array) -> dict[int, dict[str, float]]:
    """Describe some of a study's runs as `Order.witnesses` does. A point's first run counts."""
    is_logged = np.isin(runs.outputs, list(logged_outputs(runs)))
    values = np.exp(y, out=y.copy(), where=is_logged)
    columns = output_columns(runs)[:_WITNESSES]
    witnesses: dict[int, dict[str, float]] = {}
    for key, row in zip(fingerprints(x).tolist(), values.tolist(), strict=True):
        known = {
            name: value for name, value in zip(columns, row, strict=False) if np.isfinite(value)
        }
        witnesses.setdefault(key, known)
    return witnesses


def first_witnesses(runs: RunStore) -> dict[int, dict[str, float]]:
    return witnesses_among(runs, *runs.read(0, _WITNESSES))


def numbers_in_words(numbers: Sequence[int] | Indices) -> str:
    """List some run numbers, with neighbours as ranges.

    >>> numbers_in_words([7, 3, 4, 5, 9, 10])
    '3 to 5, 7, 9, 10'
    """
    ordered = np.unique(numbers)
    stretches = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    words = [
        f"{stretch[0]} to {stretch[-1]}" if len(stretch) > 2 else ", ".join(map(str, stretch))
        for stretch in stretches
    ]
    rest = sum(map(len, stretches[_MOST_NAMED_RANGES:]))
    return ", ".join(words[:_MOST_NAMED_RANGES]) + (f" and {rest:,} more" if rest else "")
