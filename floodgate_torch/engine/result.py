"""What an analysis found, as plain data that saves and loads. See docs/formats.md."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from floodgate_torch import limits
from floodgate_torch.errors import FloodgateError
from floodgate_torch.files import PathLike, existing, require_version, write_bytes
from floodgate_torch.seeds import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

FORMAT = 1
COLUMNS = ("output", "input", "index", "method", "estimate", "lower", "upper")


@dataclass(frozen=True)
class Interval:
    """One index of one target for one output. The estimate is None where it is undefined."""

    output: str
    input: str
    index: Literal["total", "first"]
    method: str
    estimate: float | None
    lower: float
    upper: float


@dataclass(frozen=True)
class Width:
    """One output's mean width, the shares of it due to each cause, and what would narrow it."""

    mean: float
    surrogate_share: float
    sampling_share: float
    advice: str


@dataclass(frozen=True)
class Stage:
    """The intervals from a random part of the rows, in the order of `Result.intervals`."""

    rows: int
    lower: list[float]
    upper: list[float]


@dataclass(frozen=True)
class Screening:
    """One output's verdicts, which hold together with those of all other outputs.

    Attributes:
        verdicts: Target -> "matters", "negligible" or "undecided".
        intervals: Target -> the simultaneous interval behind its verdict.
        negligible_set: Negligible targets whose joint effect is bounded.
        negligible_upper: An upper bound for their total index as one group.
    """

    verdicts: dict[str, str]
    intervals: dict[str, list[float]]
    negligible_set: list[str]
    negligible_upper: float | None


@dataclass(frozen=True, repr=False)
class Result:
    """Intervals, with their warnings and diagnostics.

    Attributes:
        method, alpha: Each interval has confidence 1 - alpha.
        rows, blocks: The runs analysed, and the independent blocks that they form.
        intervals: The rows of `to_frame`.
        surrogate_error: Output -> eps2, the mean squared error over the output's variance.
        warnings: Reasons to doubt the intervals.
        notes: What was left out or recognised.
        left_out: Counts of the runs that were `seen` by the surrogate, and that `failed`.
        width: Output -> what makes its intervals as wide as they are.
        convergence: The intervals at growing numbers of rows.
        screening: Output -> verdicts, if a threshold was given.
        means, covariances: Of the paper's (Mz, M, V), for each interval; see `covariance`.
        settings: The arguments of `analyze` that repeat the run.
        provenance: The data, the surrogate and the versions.
    """

    method: str
    alpha: Annotated[float, Field(gt=0, lt=1)]
    rows: int
    blocks: int
    intervals: Annotated[list[Interval], Field(min_length=1)]
    surrogate_error: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    width: dict[str, Width] = field(default_factory=dict)
    convergence: list[Stage] = field(default_factory=list)
    screening: dict[str, Screening] = field(default_factory=dict)
    means: list[list[float | None]] = field(default_factory=list)
    covariances: list[list[list[float | None]]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    @property
    def covariance(self) -> Array:
        """Sample covariance of the blocks' (Mz, M, V), (intervals, 3, 3), in the units of y.

        For a first-order index it is that of the other inputs as one group.
        """
        return np.array(self.covariances, dtype=np.float64)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(interval.output for interval in self.intervals))

    def to_frame(self) -> "DataFrame":
        """One row for each interval: output, input, index, method, estimate, lower, upper."""
        import pandas as pd

        frame = pd.DataFrame([vars(interval) for interval in self.intervals], columns=COLUMNS)
        return frame.astype({"estimate": float})

    def save(self, path: PathLike) -> None:
        """Write the whole result as JSON."""
        content = {"format": FORMAT} | TypeAdapter(Result).dump_python(self, mode="json")
        content["covariance"] = content.pop("covariances")
        lines = (f" {_json(key)}: {_spread_out(value)}" for key, value in content.items())
        write_bytes(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file written by `save`, or the `result.json` in a folder of results."""
        file = existing(Path(path, "result.json") if Path(path).is_dir() else path, "result file")
        limits.require_at_most(file.stat().st_size, limits.WHOLE_BYTES, "bytes", file)
        try:
            content = json.loads(file.read_bytes())
            require_version(content.pop("format"), FORMAT, file)
            content["covariances"] = content.pop("covariance")
            return TypeAdapter(cls).validate_python(content)
        except (ValidationError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise FloodgateError(f"{file} is not a floodgate result, or it is damaged.") from None

    def plot(
        self, output: str | None = None, *, ax: "Axes | None" = None, top: int | None = None
    ) -> "Axes":
        """Draw the ranked intervals of one output (by default the first), or only the `top` few."""
        from floodgate_torch.report.figures import plot_intervals

        return plot_intervals(self, output, ax, top)

    def plot_convergence(
        self, output: str | None = None, *, ax: "Axes | None" = None, top: int = 6
    ) -> "Axes":
        """Draw the `top` intervals of one output against the number of rows."""
        from floodgate_torch.report.figures import plot_convergence

        return plot_convergence(self, output, ax, top)

    def plot_outputs(self, *, ax: "Axes | None" = None, top: int = 6) -> "Axes":
        """Draw the intervals of the `top` targets along the outputs."""
        from floodgate_torch.report.figures import plot_outputs

        return plot_outputs(self, ax, top)

    def save_report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        from floodgate_torch.report.page import report_page

        write_bytes(path, report_page(self).encode())

    def __repr__(self) -> str:
        from floodgate_torch.report.terminal import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from floodgate_torch.report.page import notebook_fragment

        return notebook_fragment(self)


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _spread_out(value: Any) -> str:
    """JSON with a line for each entry, but none for each number within an entry."""
    entries: Iterable[str]
    if isinstance(value, dict) and value:
        entries, ends = (f"{_json(key)}: {_json(entry)}" for key, entry in value.items()), "{}"
    elif isinstance(value, list) and value:
        entries, ends = map(_json, value), "[]"
    else:
        return _json(value)
    return f"{ends[0]}\n  " + ",\n  ".join(entries) + f"\n {ends[1]}"


def plain_numbers(values: Array) -> Any:
    """Nested lists in which NaN and infinity, which JSON lacks, are None."""
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
