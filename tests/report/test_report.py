"""What people read: users' names stay text everywhere, and the numbers are the result's."""

import csv
import html
import io
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

import floodgate_torch as fg
from floodgate_torch.analysis.publishing import with_command
from floodgate_torch.diagnostics.catalog import STOP_CODES, Code
from floodgate_torch.report.drawings import rendered
from floodgate_torch.report.gallery import Gallery
from floodgate_torch.report.page import report_page
from floodgate_torch.report.painter import at_hand, painting
from floodgate_torch.report.pictures import Picture
from floodgate_torch.report.tensorboard import log_result
from floodgate_torch.results.record import Interval, ResultRecord
from tests.cases import HELD_OUT, HOSTILE, UNIT, ends, ishigami_runs, refuses, rough, write_folder

INPUTS = fg.Inputs.from_dict(dict.fromkeys(HOSTILE, UNIT))
OUTPUTS = ["<img src=x onerror=alert(1)>", "$a/b$"]


def function(x):
    return np.column_stack([x @ np.arange(7.0), x[:, 0] ** 2])


@pytest.fixture(scope="module")
def runs():
    x = INPUTS.sample(400)
    x[:, 0] **= 2
    return fg.Runs.from_arrays(x, function(x), INPUTS, outputs=OUTPUTS)


@pytest.fixture(scope="module")
def result(runs):
    return fg.analyze(
        lambda x: function(x) + 0.1 * x[:, 1:2], runs, threshold=0.02, accept=STOP_CODES
    )


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report")
    write_folder(result, path)
    return path


def text_of(page):
    return html.unescape(re.sub("<[^>]*>", "", page))


def test_the_table_is_ranked_and_rounded_outwards():
    result = fg.analyze(rough, ishigami_runs(500), targets=["x3", "x1", "x2"])
    rows = [line.split() for line in repr(result).splitlines() if re.match(r"x\d", line)]
    assert [row[0] for row in rows] == ["x1", "x2", "x3"]
    outwards = (np.array([row[2:4] for row in rows], float) - ends(result).T[[1, 2, 0]]) * [-1, 1]
    assert ((outwards >= 0) & (outwards < 0.001)).all()
    smooth = result.to_frame()[["smooth_lower", "smooth_upper"]].to_numpy()[[1, 2, 0]]
    outwards = (np.array([row[4:7:2] for row in rows], float) - smooth) * [-1, 1]
    assert ((outwards >= 0) & (outwards <= 0.001)).all()


def test_names_stay_text_in_the_terminal_notebook_csv_and_figures(runs, result, folder):
    figure = "".join(ElementTree.parse(folder / "intervals.svg").getroot().itertext())
    fragments = [each._repr_html_() for each in (result, runs, INPUTS)]
    for text in (repr(result), figure, *map(text_of, fragments)):
        assert all(name in text for name in HOSTILE)
    assert not any(re.search("<script|<img", fragment) for fragment in fragments)
    with (folder / "result.csv").open(encoding="utf-8") as stream:
        names = [row["input"] for row in csv.DictReader(stream)]
    assert names[:7] == [name.replace("=1", "'=1") for name in HOSTILE]


def test_plots_take_and_return_axes_and_draw_the_intervals(result):
    for plot in (result.plot_convergence, result.plot_outputs, result.plot):
        ax = Figure().subplots()
        assert plot(ax=ax, top=3) is ax
    thin, thick = ax.collections
    frame = result.to_frame().iloc[[6, 5, 4]]
    for lines, columns in ((thin, ["lower", "upper"]), (thick, ["smooth_lower", "smooth_upper"])):
        np.testing.assert_allclose(np.array(lines.get_segments())[..., 0], frame[columns])
    assert thick.get_linewidth() > 3 * thin.get_linewidth()
    assert len(ax.get_legend().get_texts()) == 4
    assert [text.get_text()[:7] for text in ax.texts] == ["Warning"]
    with refuses('Unknown output "z"'):
        result.plot("z")


def test_outputs_are_compared_by_their_estimates(result):
    lines = result.plot_outputs(ax=Figure().subplots(), top=7).lines
    (marks,) = (line.get_xdata() for line in lines if line.get_label() == r"\$a/b\$")
    assert sorted(marks) == sorted(each.estimate for each in result.intervals[7:])


@pytest.mark.parametrize("count", [3, 100])
def test_a_figure_with_long_names_is_one_column_wide_and_clips_nothing(count, monkeypatch):
    rows = [
        Interval(f"{word} discharge at the outlet " * 3, f"conductivity_of_layer_{j}_" * 3, *own)
        for word in ("peak", "mean")
        for j in range(count)
        for own in [("total", "anchored", *np.array([0.5, 0.4, 0.7, 0.45, 0.6]) / (j + 1))]
    ]
    result = fg.Result("anchored", 0.05, 100, 100, rows, allows_for_unseen=True)
    result = result.with_diagnostics([Code.USELESS_SURROGATE(outputs=result.outputs)])
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: figures.append(f) or save(f, *a, **k))
    for kind in ("intervals", "outputs"):
        files = rendered(Picture(result, kind), ["png"])
        pixels = np.asarray(Image.open(io.BytesIO(files["png"])).convert("L"))
        assert (pixels.shape[1], len(pixels) < 9 * 300) == (3.5 * 300, True)
        assert min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255
        (ax,), figure = figures[-1].axes, figures[-1]
        figure.set_dpi(300)
        boxes = [each.get_tightbbox() for each in (ax, *figure.legends, *figure.texts)]
        assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_a_second_process_draws_the_same_files_and_is_not_missed_if_it_dies(result, folder):
    pictures = [Picture(result, "intervals", name) for name in OUTPUTS]
    with painting():
        files = at_hand.get().files(pictures[0]._replace(result=ResultRecord(**fields_of(result))))
        assert files["png"] == (folder / "intervals.png").read_bytes()
        at_hand.get().process.kill()
        (gallery := Gallery()).draw_all(pictures)
    assert gallery.file(pictures[0], "png") == files["png"]


def fields_of(result):
    return {name: value for name, value in vars(result).items() if name != "live"}


def test_the_repeating_command_keeps_a_default_that_a_checkpoint_may_override(result, monkeypatch):
    monkeypatch.setattr("floodgate_torch.report.drawings.rendered", lambda *_: {})
    page = text_of(report_page(with_command(result, "model.ckpt", "runs.h5")))
    assert ("--alpha 0.05" in page, "--seed" in page) == (True, False)


def test_a_plugin_result_says_everywhere_that_it_does_not_cover(tmp_path):
    result = fg.analyze(rough, ishigami_runs(200), method="plugin")
    result.save_report(tmp_path / "page.html")
    title = result.plot(ax=Figure().subplots()).get_title("left")
    for text in (repr(result), result._repr_html_(), (tmp_path / "page.html").read_text(), title):
        assert "do not cover the simulator" in " ".join(text.split())


def test_the_page_shows_in_a_browser_with_warnings_first_and_runs_nothing(result, folder, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    page = (folder / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', page)
    # The page's own policy forbids scripts, so a frame around it does the looking.
    look = """<iframe src="report.html" onload="d = this.contentDocument; document.body.innerText =
      [d.scripts.length, [...d.images].map(i => i.naturalWidth > 0), d.body.innerText].join('|')">
      </iframe>"""
    (folder / "frame.html").write_text(look)
    flags = "headless no-sandbox disable-gpu no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    shown = subprocess.run(
        [*command, (folder / "frame.html").as_uri()], capture_output=True, text=True, timeout=200
    )
    scripts, images, text = text_of(shown.stdout).split("|", 2)
    assert (scripts, images) == ("0", ",".join(["true"] * 6))
    assert all(name in text for name in (*HOSTILE, *OUTPUTS))
    assert text.index(result.warnings[0]) < text.index("is involved in")


def test_tensorboard_gets_each_interval_as_it_narrows_and_literal_names(result, tmp_path):
    log_result(replace(result, intervals=result.intervals[:7]), tmp_path, Gallery())
    events = EventAccumulator(str(tmp_path / "analysis")).Reload()
    for end in ("upper", "smooth upper"):
        (tag,) = (t for t in events.Tags()["scalars"] if t.endswith(f"{HOSTILE[6]}, total, {end}"))
        logged = [(event.step, event.value) for event in events.Scalars(tag)]
        stages = [(s.rows, getattr(s, end.replace(" ", "_"))[6]) for s in result.convergence]
        np.testing.assert_allclose(logged, stages, 1e-6)
    (table,) = events.Tensors("intervals/<img src=x onerror=alert❨1❩>/text_summary")
    shown = markdown_to_safe_html(table.tensor_proto.string_val[0])
    assert all(text in text_of(shown) for text in (*HOSTILE, result.warnings[0]))
    assert "custom_scalars__config__" in events.Tags()["tensors"]


def test_tensorboard_gets_the_loss_the_error_and_the_fit(tmp_path):
    fit = fg.train(
        ishigami_runs(200), training={"steps": 40}, split=HELD_OUT, log_dir=tmp_path, progress=False
    )
    events = EventAccumulator(str(tmp_path / "train")).Reload()
    assert events.Tags()["images"] == ["fit/predicted against true"]
    assert len(events.Scalars("fit/training loss")) == 20
    best = min(event.value for event in events.Scalars("fit/validation eps2"))
    assert best == pytest.approx(fit.info["validation_error"]["y"])
