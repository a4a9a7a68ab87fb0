"""Turn each kind of picture into files, in one style and without pyplot."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text

from floodgate_torch.basics.seeds import Array
from floodgate_torch.report.canvas import POINTS, file_format
from floodgate_torch.report.caveats import warning_note
from floodgate_torch.report.figures import (
    comparison_figure,
    convergence_bands,
    leaders_figure,
    only_series,
    plot_decision,
    plot_outputs,
    series_bands,
    summaries_figure,
    within_figure,
)
from floodgate_torch.report.map_figures import plot_map, summary_maps
from floodgate_torch.report.run_figures import check_figure, fit_figure, plot_effects
from floodgate_torch.report.wording import MAKER, MOST_RANKED
from floodgate_torch.results.record import ResultRecord

_DPI = 300
_STYLE: Any = {
    "font.size": POINTS,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": True,
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "",
}


def rendered(
    result: ResultRecord, kind: str, output: str | None, formats: Sequence[str]
) -> dict[str, bytes]:
    """Draw one kind of figure of a result, and return its files by format."""
    return render(lambda: _figure(result, kind, output), formats, warning_note(result, output))


def _figure(result: ResultRecord, kind: str, output: str | None) -> Any:
    match kind:
        case "intervals":
            return leaders_figure(result, output)
        case "under":
            return comparison_figure(result, output)
        case "effects":
            return plot_effects(result, output)
        case "check":
            return check_figure(result)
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


def rendered_fit(
    true: Array, predicted: Array, errors: dict[str, float | None]
) -> dict[str, bytes]:
    """Draw predicted against true values, both (runs, outputs), for the six worst outputs."""
    return render(lambda: fit_figure(true, predicted, errors), ["png"])


def render(
    draw: Callable[[], Figure], formats: Sequence[str], description: str = ""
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
    # Matplotlib sets ligatures since 3.11. A PDF embeds its font once more for those, at a cost
    # of a quarter of a figure's time.
    for text in figure.findobj(lambda artist: hasattr(artist, "set_fontfeatures")):
        text.set_fontfeatures(["-liga"])
    figure.set_dpi(_DPI)
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)
    return figure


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
