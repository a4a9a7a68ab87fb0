"""The page and the notebook show users' names as text, and hold all that they need."""

import csv
import re
import shlex
import shutil
import subprocess
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import floodgate_torch as fg
from floodgate_torch.report.page import report_page
from tests.cases import (
    HOSTILE,
    NORMAL,
    UNIT,
    cube,
    ishigami_runs,
    runs_of,
)
from tests.report.examples import (
    HOSTILE_OUTPUTS,
    POLYNOMIALS,
    without_tags,
)


def test_names_stay_text_in_the_terminal_notebook_csv_and_figures(
    hostile_runs, hostile, hostile_folder
):
    figure = "".join(ElementTree.parse(hostile_folder / "intervals.svg").getroot().itertext())
    fragments = [shown._repr_html_() for shown in (hostile, hostile_runs, hostile_runs.inputs)]
    for text in (repr(hostile), figure, *map(without_tags, fragments)):
        assert all(name in text for name in HOSTILE)
    assert not any(re.search("<script|<img", fragment) for fragment in fragments)
    with (hostile_folder / "result.csv").open(encoding="utf-8") as stream:
        names = [row["input"] for row in csv.DictReader(stream)]
    assert names[:7] == [name.replace("=1", "'=1") for name in HOSTILE]


def test_the_page_shows_in_a_browser_with_warnings_first_and_runs_nothing(
    hostile, hostile_folder, tmp_path
):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not installed")
    page = (hostile_folder / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', page)
    # The page's own policy forbids scripts, so a frame around it does the looking.
    look = """<iframe src="report.html" onload="d = this.contentDocument; document.body.innerText =
      [d.scripts.length, [...d.images].map(i => i.naturalWidth > 0), d.body.innerText].join('|')">
      </iframe>"""
    (hostile_folder / "frame.html").write_text(look)
    flags = "headless no-sandbox disable-gpu no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    shown = subprocess.run(
        [*command, (hostile_folder / "frame.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=200,
    )
    scripts, images, text = without_tags(shown.stdout).split("|", 2)
    assert (scripts, images) == ("0", ",".join(["true"] * 6))
    assert all(name in text for name in (*HOSTILE, *HOSTILE_OUTPUTS))
    assert text.index(hostile.warnings[0]) < text.index("is involved in")
    parts = ['<div class="finding">', '<img src="data:', "How to read this", "leading inputs act"]
    assert sorted(parts, key=page.index) == parts


@pytest.mark.usefixtures("no_figures")
def test_leading_inputs_that_span_decades_are_drawn_on_a_log_scale():
    def simulator(x):
        return np.log(x[:, 0] * x[:, 1]) + x[:, 2]

    skewed = {
        "a": {"dist": "loguniform", "low": 0.01, "high": 10},
        "b": {"dist": "lognormal", "mu": 0, "sigma": 1.5},
    }
    runs = runs_of(simulator, fg.Inputs.from_dict(skewed | {"c": UNIT}), 200)
    page = report_page(fg.analyze(simulator, runs, method="classic"))
    assert "b, log scale" in page
    plot = page.partition("The runs against a, log scale")[2].partition("</div>")[0]
    assert re.findall(r'y="156"[^>]*>([^<]*)', plot) == ["0.1", "1"]


def test_a_main_effect_is_the_mean_given_the_input_under_dependence_too():
    def total(x):
        return x.sum(axis=1)

    runs = runs_of(total, cube(3, NORMAL, correlation=[("x1", "x2", 0.5)]), 200)
    result = fg.analyze(total, runs, method="classic")
    glimpse = result.glimpse
    for name, slope in {"x1": 1.5, "x3": 1}.items():
        curve = next(effect for effect in result.effects if effect.input == name)
        np.testing.assert_allclose(curve.mean, slope * np.array(curve.x), atol=0.03)
    np.testing.assert_allclose(glimpse.outputs["y"], runs.read()[1][:, 0])


def test_predictions_in_the_report_are_those_of_the_folds_that_never_saw_the_runs(folded):
    result = fg.analyze(folded.surrogate, folded.runs, method="classic")
    true = np.array(result.glimpse.outputs["y"])
    predicted = np.array(result.glimpse.predicted["y"])
    assert np.mean((true - predicted) ** 2) / true.var(ddof=1) == pytest.approx(
        result.surrogate_error["y"]
    )


@pytest.mark.usefixtures("no_figures")
def test_its_command_spells_out_the_defaults_and_repeats_the_result(floodgate):
    ishigami_runs(40).save("runs.h5")
    # A later checkpoint, config or release may have other defaults, so none may be left to them.
    defaults = {"seed": 3, "anchor_points": 1024}
    fg.train("runs.h5", analysis=defaults, out="fit.ckpt", progress=False, **POLYNOMIALS)
    floodgate("analyze", "--ckpt", "fit.ckpt", "--seed", "0", "--out", "first")
    page = Path("first/report.html").read_text()
    command = shlex.split(without_tags(page.rpartition("<pre>")[2].partition("</pre>")[0]))
    first = fg.Result.load("first")
    assert command == first.provenance["command"]
    value_of = dict(pairwise(command))
    expected = {"--alpha": "0.05", "--method": "anchored", "--margins": "cautious", "--seed": "0"}
    assert {flag: value_of.get(flag) for flag in expected} == expected
    floodgate(*command[1:], "--out", "second")
    assert fg.Result.load("second") == first
