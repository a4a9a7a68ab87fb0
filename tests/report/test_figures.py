"""Figures draw the result's numbers, and have room for long names and warnings."""

import io
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.report.canvas import new_figure
from floodgate_torch.report.drawings import render, rendered
from floodgate_torch.report.scenes import scene_of
from tests.cases import refuses
from tests.report.examples import result_of


def test_plots_take_and_return_axes_and_draw_the_intervals(hostile):
    for plot in (hostile.plot_convergence, hostile.plot_outputs, hostile.plot):
        ax = Figure().subplots()
        assert plot(ax=ax, top=3) is ax
    thin, thick = ax.collections
    frame = hostile.to_frame().iloc[[6, 5, 4]]
    for lines, columns in ((thin, ["lower", "upper"]), (thick, ["smooth_lower", "smooth_upper"])):
        np.testing.assert_allclose(np.array(lines.get_segments())[..., 0], frame[columns])
    assert thick.get_linewidth() > 3 * thin.get_linewidth()
    assert len(ax.get_legend().get_texts()) == 4
    assert [text.get_text()[:7] for text in ax.texts] == ["Warning"]
    with refuses('Unknown output "z"'):
        hostile.plot("z")
    with refuses("no intervals from parts"):
        result_of([(0.4, 0.6)]).plot_convergence()


def test_outputs_are_compared_by_their_estimates(hostile):
    lines = hostile.plot_outputs(ax=Figure().subplots(), top=7).lines
    (marks,) = (line.get_xdata() for line in lines if line.get_label() == r"\$a/b\$")
    assert sorted(marks) == sorted(interval.estimate for interval in hostile.intervals[7:])


@pytest.mark.parametrize(("kind", "count"), [("intervals", 3), ("intervals", 100), ("outputs", 11)])
def test_a_figure_with_long_names_is_one_column_wide_and_clips_nothing(kind, count, monkeypatch):
    result = result_of(
        [np.array([0.4, 0.7, 0.45, 0.6]) / (rank + 1) for rank in range(count)],
        targets=[f"conductivity_of_layer_{rank}_" * 3 for rank in range(count)],
        outputs=[f"{word} discharge at the outlet " * 3 for word in ("peak", "mean")],
    )
    result = result.with_diagnostics([Code.USELESS_SURROGATE(outputs=result.outputs)])
    figures = []
    savefig = Figure.savefig

    def save_and_keep(figure, *arguments, **options):
        figures.append(figure)
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", save_and_keep)
    png = rendered(scene_of(result, kind, None), ["png"])["png"]
    pixels = np.asarray(Image.open(io.BytesIO(png)).convert("L"))
    assert pixels.shape[1] == 3.5 * 300
    assert pixels.shape[0] < 9 * 300
    assert min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255
    (figure,) = figures
    figure.set_dpi(300)
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends, *figure.texts)]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("low", "high", "scale", "expected"),
    [
        (1e7, 4e7, "linear", "×10⁷"),
        (2e-6, 8e-6, "linear", "×10⁻⁶"),
        (1e6, 1e6 + 3, "linear", "+10⁶"),
        (-2001.00003, -2001, "linear", "×10⁻⁵−2001"),
        (1e-3, 1, "log", "10⁻²"),
    ],
)
def test_powers_of_ten_and_offsets_on_an_axis_are_written_as_in_a_paper(low, high, scale, expected):
    def draw():
        return new_figure(2).subplots(subplot_kw={"ylim": (low, high), "yscale": scale}).figure

    assert f">{expected}<" in render(draw, ["svg"])["svg"].decode()
