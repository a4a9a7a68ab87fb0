"""Each kind of picture as a figure of its own, drawn without pyplot."""

from collections.abc import Sequence
from typing import Any

from floodgate_torch.report.answer_figures import plot_decision, summaries_figure, within_figure
from floodgate_torch.report.caveats import warning_note
from floodgate_torch.report.figures import convergence_bands, plot_intervals
from floodgate_torch.report.footers import add_footer, band_key
from floodgate_torch.report.layout import Bands
from floodgate_torch.report.lettering import render
from floodgate_torch.report.map_figures import plot_map, summary_maps
from floodgate_torch.report.output_figures import only_series, plot_outputs, series_bands
from floodgate_torch.report.pictures import MOST_RANKED, Picture
from floodgate_torch.results.views import with_first_order

_MOST_BANDS, _MOST_NARROWING, _MOST_COLUMNS, _MOST_MAPS = 6, 4, 10, 3


def rendered(picture: Picture, formats: Sequence[str]) -> dict[str, bytes]:
    return render(lambda: _figure(*picture), formats, warning_note(picture.result, picture.output))


def _in_panels(result: Any, bands: Bands, output: str | None = None) -> Any:
    return add_footer(bands.in_panels(), result, band_key(result), output)


def _figure(result: Any, kind: str, output: str | None) -> Any:
    match kind:
        case "intervals":
            return plot_intervals(with_first_order(result), output, None, MOST_RANKED, False).figure
        case "convergence":
            return _in_panels(result, convergence_bands(result, output, _MOST_NARROWING), output)
        case "maps":
            return plot_map(result, output, _MOST_MAPS)
        case "decision":
            return plot_decision(result, None, MOST_RANKED, managed=False).figure
        case "series":
            series = next(each for each in result.series if output in each.outputs)
            return _in_panels(result, series_bands(result, series, _MOST_BANDS))
        case "outputs" if series := only_series(result):
            return _in_panels(result, series_bands(result, series, _MOST_BANDS))
        case "outputs":
            return plot_outputs(result, None, _MOST_COLUMNS, managed=False).figure
    whole = {"means": summary_maps, "summaries": summaries_figure, "within": within_figure}
    return whole[kind](result)
