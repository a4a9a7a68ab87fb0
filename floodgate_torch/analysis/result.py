"""`fg.Result`: a record, with the methods that show and save it.

Matplotlib and pandas take a second to import, so each loads when a method first needs it.
"""

from contextlib import suppress
from dataclasses import KW_ONLY, InitVar, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from floodgate_torch.basics.errors import FloodgateError
from floodgate_torch.files.reading import PathLike
from floodgate_torch.files.writing import write_bytes
from floodgate_torch.inputs.joint import Inputs, inputs_from_stored
from floodgate_torch.report.folder import to_dataset
from floodgate_torch.report.page import notebook_fragment, report_page
from floodgate_torch.report.scenes import effects_of
from floodgate_torch.report.terminal import as_text
from floodgate_torch.results.answers import COLUMNS
from floodgate_torch.results.json_file import read_record, record_bytes
from floodgate_torch.results.record import ResultRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset


class Live(NamedTuple):
    """What a result has beside its record. It is not saved, copied or pickled."""

    surrogate: Any = None
    inputs: Inputs | None = None
    #: This is the folder of its file.
    folder: Path = Path()


@dataclass(frozen=True, repr=False)
class Result(ResultRecord):
    """Intervals, with their warnings and diagnostics.

    The keys of `result.json`, which `ResultRecord` lists, are its attributes.
    """

    _: KW_ONLY
    live: InitVar[Live] = Live()  # noqa: RUF009

    def __post_init__(self, live: Live) -> None:
        super().__post_init__()
        object.__setattr__(self, "live", live)
        if self.original:
            object.__setattr__(self, "original", Result.of(self.original, live))

    def __getstate__(self) -> dict[str, Any]:
        return _fields_of(self) | {"live": Live(folder=vars(self)["live"].folder)}

    @classmethod
    def of(cls, record: ResultRecord, live: Live = Live()) -> Self:  # noqa: B008
        """Give a record the methods of a result.

        :meta private:
        """
        return cls(**_fields_of(record), live=live)

    @property
    def inputs(self) -> Inputs:
        """The inputs and their distributions."""
        return vars(self)["live"].inputs or inputs_from_stored(self.provenance.get("law"))

    @property
    def surrogate(self) -> Any:
        """The surrogate that was analysed. A saved result loads it from its checkpoint."""
        live = vars(self)["live"]
        described = self.provenance.get("surrogate", {})
        if live.surrogate is not None:
            return live.surrogate
        from floodgate_torch.surrogates.surrogate import load_surrogate

        named = [described.get("checkpoint"), *self.provenance.get("command", [])[3:4]]
        for path in (live.folder / "model.ckpt", *filter(None, named)):
            # A later fit may have taken its place.
            with suppress(FloodgateError):
                surrogate = load_surrogate(path)
                errors = described.get("validation_error")
                if errors and errors.items() <= surrogate.info["validation_error"].items():
                    return surrogate
        raise FloodgateError(
            "A saved result holds no surrogate, and this one's checkpoint was not found. If you "
            "have it, use fg.load_surrogate(path)."
        )

    @classmethod
    def load(cls, path: PathLike, inputs: Inputs | None = None) -> Self:
        """Read a file written by `save`, or the `result.json` in a folder of results.

        Pass the `inputs` if they have a sampler of yours, which no file can hold.
        """
        folder = Path(path if Path(path).is_dir() else Path(path).parent).absolute()
        return cls.of(read_record(path), Live(None, inputs, folder))

    def save(self, path: PathLike) -> None:
        """Write the whole result as JSON."""
        write_bytes(path, record_bytes(self))

    def save_report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        write_bytes(path, report_page(self).encode())

    def to_frame(self) -> "DataFrame":
        """Return one row for each index, with its estimate and the ends of its two intervals.

        The columns are output, input, index, method, estimate, lower, upper, smooth_lower and
        smooth_upper.
        """
        import pandas as pd

        frame = pd.DataFrame([vars(interval) for interval in self.intervals], columns=COLUMNS)
        return frame.astype({"estimate": float})

    def to_xarray(self) -> "Dataset":
        """Return what `result.nc` holds: each output's intervals, over its own dimensions too."""
        return to_dataset(self)

    def plot(
        self, output: str | None = None, *, ax: "Axes | None" = None, top: int | None = None
    ) -> "Axes":
        """Draw the ranked intervals of one output (by default the first), or only the `top` few."""
        from floodgate_torch.report.figures import plot_intervals

        return plot_intervals(self, output, ax, top)

    def plot_effects(self, output: str | None = None) -> "Figure":
        """Draw how each leading input acts on one output: its curve and band, over the runs."""
        from floodgate_torch.report.run_figures import effects_figure

        return effects_figure(effects_of(self, output))

    def plot_convergence(
        self, output: str | None = None, *, ax: "Axes | None" = None, top: int = 6
    ) -> "Axes":
        """Draw the `top` intervals of one output against the number of rows."""
        from floodgate_torch.report.figures import plot_convergence

        return plot_convergence(self, output, ax, top)

    def plot_outputs(self, *, ax: "Axes | None" = None, top: int = 6) -> "Axes":
        """Draw the `top` targets as bands along a series, or as a heat map of unlike outputs."""
        from floodgate_torch.report.figures import plot_outputs

        return plot_outputs(self, ax, top)

    def plot_map(self, output: str | None = None, *, top: int = 3) -> "Figure":
        """Draw the leading input of each cell of a map, and the `top` indices with their widths."""
        from floodgate_torch.report.map_figures import plot_map

        return plot_map(self, output, top)

    def plot_decision(self, *, ax: "Axes | None" = None, top: int = 25) -> "Axes":
        """Draw what it is worth to know each of the `top` targets before choosing."""
        from floodgate_torch.report.figures import plot_decision

        return plot_decision(self, ax, top)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return notebook_fragment(self)


def _fields_of(record: ResultRecord) -> dict[str, Any]:
    """Return the stored fields, without the views that a record keeps once it has made them."""
    return {field.name: getattr(record, field.name) for field in fields(ResultRecord)}
