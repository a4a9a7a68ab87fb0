"""`fg.Result`: a record, with the methods that show and save it.

Matplotlib and pandas take a second to import, so each loads when a method first needs it.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from floodgate_torch.files import PathLike, write_bytes
from floodgate_torch.report.page import notebook_fragment, report_page
from floodgate_torch.report.terminal import as_text
from floodgate_torch.results.json_file import read_record, write_record
from floodgate_torch.results.record import COLUMNS, ResultRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@dataclass(frozen=True, repr=False)
class Result(ResultRecord):
    """Intervals, with their warnings and diagnostics.

    The keys of `result.json`, which docs/formats.md lists, are its attributes.
    """

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a file written by `save`, or the `result.json` in a folder of results."""
        return cls(**vars(read_record(path)))

    def save(self, path: PathLike) -> None:
        """Write the whole result as JSON."""
        write_record(self, path)

    def save_report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        write_bytes(path, report_page(self).encode())

    def to_frame(self) -> "DataFrame":
        """One row for each interval: output, input, index, method, estimate, lower, upper."""
        import pandas as pd

        frame = pd.DataFrame([vars(interval) for interval in self.intervals], columns=COLUMNS)
        return frame.astype({"estimate": float})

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
        """Draw the `top` targets as bands along a series, or as a heat map of unlike outputs."""
        from floodgate_torch.report.output_figures import plot_outputs

        return plot_outputs(self, ax, top)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return notebook_fragment(self)
