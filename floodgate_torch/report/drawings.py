"""Turn each kind of scene into files, in one style and without pyplot."""

import io
import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter, ScalarFormatter

from floodgate_torch.report.canvas import POINTS, file_format, new_figure
from floodgate_torch.report.figures import (
    comparison_figure,
    convergence_bands,
    only_series,
    plot_decision,
    plot_forest,
    plot_outputs,
    series_bands,
    summaries_figure,
    within_figure,
)
from floodgate_torch.report.map_figures import plot_map, summary_maps
from floodgate_torch.report.run_figures import check_figure, effects_figure
from floodgate_torch.report.scenes import FIGURE_FORMATS, Check, Effects, Forest, Scene, WholeResult
from floodgate_torch.report.wording import MAKER, MOST_RANKED, typeset
from floodgate_torch.results.record import ResultRecord

_DPI = 300
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: Any = {
    "font.size": POINTS,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": False,
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "",
}


def rendered(scene: Scene, formats: Sequence[str]) -> dict[str, bytes]:
    """Draw a scene, and return its files by format."""
    return render(lambda: _figure(scene), formats, scene.footer.warnings)


def _figure(scene: Scene) -> Any:
    match scene:
        case Forest():
            return plot_forest(scene).figure
        case Effects():
            return effects_figure(scene)
        case Check():
            return check_figure(scene)
        case WholeResult(result, kind, output):
            return _figure_of_result(result, kind, output)


def _figure_of_result(result: ResultRecord, kind: str, output: str | None) -> Any:
    match kind:
        case "under":
            return comparison_figure(result, output)
        case "convergence":
            return convergence_bands(result, output, top=4).in_panels()
        case "series":
            series = next(series for series in result.series if output in series.outputs)
            return series_bands(result, series, top=6).in_panels()
        case "outputs" if only := only_series(result):
            return series_bands(result, only, top=6).in_panels()
        case "outputs":
            return plot_outputs(result, None, top=10).figure
        case "maps":
            return plot_map(result, output, top=3)
        case "means":
            return summary_maps(result)
        case "summaries":
            return summaries_figure(result)
        case "within":
            return within_figure(result)
        case "decision":
            return plot_decision(result, None, MOST_RANKED).figure
    raise ValueError(f"There is no figure of the kind {kind}.")


def warm_up() -> None:
    """Load the fonts and the writers of every format, which the first figure would wait for."""
    render(lambda: new_figure(0.5).text(0, 0, "0").figure, FIGURE_FORMATS)


def render(
    draw: Callable[[], Any], formats: Sequence[str], description: str = ""
) -> dict[str, bytes]:
    """Save a figure in some of the formats png, pdf and svg, which must come in that order.

    It is drawn and laid out once. Only if a letter became its code is it drawn again for the SVG.
    """
    files = {}
    figure = None
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for suffix in formats:
            if figure is None or (suffix == "svg" and _shows_codes(figure)):
                figure = _laid_out(suffix, draw)
            file = io.BytesIO()
            figure.savefig(file, format=suffix, dpi=_DPI, metadata=_metadata(suffix, description))
            files[suffix] = file.getvalue()
    return files


def _laid_out(suffix: str, draw: Callable[[], Any]) -> Figure:
    """Draw a figure for a format and fix its layout, which `savefig` would find by drawing it."""
    token = file_format.set(suffix)
    try:
        figure = draw()
    finally:
        file_format.reset(token)
    _set_powers_as_text(figure)
    # Matplotlib sets ligatures since 3.11. A PDF embeds its font once more for those, at a cost
    # of a quarter of a figure's time.
    for text in figure.findobj(lambda artist: hasattr(artist, "set_fontfeatures")):
        text.set_fontfeatures(["-liga"])
    figure.set_dpi(_DPI)
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    return figure


def _power_of_ten(power: int) -> str:
    return f"10{str(power).translate(_RAISED)}"


def _set_powers_as_text(figure: Figure) -> None:
    """Write powers of ten with raised digits. Setting them as mathematics takes far longer."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        formatter = axis.get_major_formatter()
        if isinstance(formatter, LogFormatter):
            axis.set_major_formatter(lambda value, _: _power_of_ten(round(math.log10(value))))
        elif type(formatter) is ScalarFormatter:
            axis.set_major_formatter(_PlainFactor())


class _PlainFactor(ScalarFormatter):
    """Writes the factor and the offset at the end of an axis as ×10⁷+2000, and not as 1e7+2e3."""

    def get_offset(self) -> str:
        text = super().get_offset().replace("−", "-")
        text = re.sub(r"^1e(-?\d+)", lambda factor: f"×{_power_of_ten(int(factor[1]))}", text)
        text = re.sub(r"[\d.]+e-?\d+", lambda offset: typeset(float(offset[0])), text)
        return self.fix_minus(text)


def _shows_codes(figure: Figure) -> bool:
    return any("[U+" in text.get_text() for text in figure.findobj(Text))


def _metadata(suffix: str, description: str) -> dict[str, str | None]:
    """Mark a file as ours. It has no date, so that the same figure gives the same file."""
    by_format: dict[str, dict[str, str | None]] = {
        "png": {"Software": MAKER, "Description": description},
        "pdf": {"Creator": MAKER, "Subject": description, "CreationDate": None},
        "svg": {"Creator": MAKER, "Description": description, "Date": None},
    }
    return by_format[suffix]
