"""Every file that carries a study's numbers has both intervals, and says what qualifies them."""

import html
import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import floodgate_torch as fg
from floodgate_torch.diagnostics.catalog import STOP_CODES
from floodgate_torch.report.caveats import IF_SMOOTH, allowance, went_on_sentences
from floodgate_torch.report.methods import methods_paragraph
from floodgate_torch.report.page import report_page
from floodgate_torch.report.paper import paper_files
from tests.cases import ROOT, cube, ishigami_runs, rough, runs_of
from tests.report.examples import POLYNOMIALS, QUICKLY, events_in, logged_text

#: These hold no number of the result, or are the record itself.
WITHOUT_NUMBERS = {"inputs.yaml", "references.bib", "runs.h5", "analysis.cache"}
WITHOUT_NUMBERS |= {"study.json", "question.json", "digests.json", "result.json"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The runs stop at 0.7 of x1's range. Three of them fail, and z fails in 33 more."""
    x = cube(2).sample(100) * [0.7, 1]
    steps = {f"flow_t{step}": x[:, 0] + step * x[:, 1] for step in range(1, 5)}
    frame = pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], **steps, "z": x[:, 0] - x[:, 1] ** 2})
    frame.loc[:2, list(steps)] = np.nan
    frame.loc[:35, "z"] = np.nan
    folder = tmp_path_factory.mktemp("study")
    options = {"config": POLYNOMIALS, "out": folder, **QUICKLY}
    fg.study(
        frame,
        inputs=cube(2),
        outputs=[*steps, "z"],
        decide=["flow_t1", "flow_t2"],
        drop_failed=True,
        accept=STOP_CODES,
        **options,
    )
    return folder


def texts_of(path):
    """List the parts of a file that may be read by themselves."""
    match path.suffix:
        case ".csv":
            return pd.read_csv(path)["warnings"]
        case ".nc":
            with xr.open_dataset(path) as dataset:
                return [dataset.attrs["warnings"]]
        case ".svg":
            drawn = ElementTree.parse(path).iterfind(".//{*}text")
            return [" ".join("".join(element.itertext()) for element in drawn)]
        case ".png":
            with Image.open(path) as image:
                return [image.text["Description"]]
        case ".pdf":
            return re.findall(r"/Subject \((.*?)(?<!\\)\)", path.read_text("latin-1"), re.DOTALL)
        case ".tex":
            text = path.read_text()
            return re.findall(r"\\caption.*", text) or [text]
        case ".md":
            lines = path.read_text().splitlines()
            return [line for line in lines if not re.match(r"$|\||<!--|Aufiero", line)]
        case ".html":
            return [html.unescape(path.read_text().partition("<h2>What is worth")[0])]
    raise AssertionError(f"Nothing checks {path.name}")


def assert_says_it_went_on(texts, result, place):
    stop, dropped = went_on_sentences(result)
    assert len(texts), place
    for text in texts:
        words = " ".join(text.split())
        assert [part for part in (stop, dropped, "36 of 100") if part not in words] == [], place


def test_every_file_says_that_the_study_went_on_past_a_stop_and_without_failed_runs(folder):
    result = fg.Result.load(folder)
    files = [
        path
        for path in folder.glob("[!.]*.*")
        if path.name not in WITHOUT_NUMBERS and path.suffix != ".ckpt"
    ]
    kinds = {path.suffix for path in files}
    assert kinds == {".csv", ".nc", ".svg", ".png", ".pdf", ".tex", ".md", ".html"}
    for path in files:
        assert_says_it_went_on(texts_of(path), result, path.name)
    codes = {
        entry["code"] for entry in json.loads((folder / "result.json").read_text())["diagnostics"]
    }
    assert codes & {*STOP_CODES}
    methods = (folder / "methods.md").read_text().replace("\\", "")
    assert [code for code in codes if "_" in code and code in methods] == []


def test_tensorboard_says_so_too(folder):
    events = events_in(folder / "logs/analysis")
    tags = ["warnings", "decision", "intervals/all outputs", "intervals/flow_t3", "intervals/z"]
    texts = [html.unescape(logged_text(events, tag)) for tag in tags]
    assert_says_it_went_on(texts, fg.Result.load(folder), "TensorBoard")
    assert logged_text(events_in(folder / "logs/analysis-live"), "warnings")


def test_an_output_that_was_analysed_on_fewer_runs_gives_that_count(folder):
    for name in ("indices.md", "indices.tex", "paper.tex"):
        captions = "\n".join(texts_of(folder / name))
        counts = re.findall(r"each input for (z|the whole).*? from (\d+) runs", captions)
        assert counts == [("the whole", "97"), ("z", "64")]
    assert "97 runs of the simulator (but only 64 for z)" in (folder / "methods.md").read_text()


def test_a_series_that_was_analysed_on_fewer_runs_gives_that_count_too():
    x = cube(2).sample(80)
    steps = {f"flow_t{step}": x[:, 0] + step * x[:, 1] for step in range(1, 4)}
    frame = pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "y": x.sum(axis=1), **steps})
    frame.loc[:19, list(steps)] = np.nan
    options = {"config": POLYNOMIALS, "index": "total", **QUICKLY}
    result = fg.study(frame, inputs=cube(2), outputs=["y", *steps], drop_failed=True, **options)
    files = paper_files(result, {})
    captions = re.findall(r"for (.*?), as .*? from (\d+) runs", files["indices.md"].decode())
    assert captions == [("the whole series of flow", "60"), ("y", "80")]


def test_one_sentence_explains_the_two_intervals_everywhere(folder):
    result = fg.Result.load(folder)
    texts = [repr(result), result._repr_html_(), result.to_xarray().comment]
    texts += [(folder / name).read_text() for name in ("report.html", "methods.md", "indices.md")]
    for text in texts:
        assert allowance(result) in " ".join(html.unescape(text).split())
    for name in ("intervals", "intervals-2", "decision"):
        assert IF_SMOOTH in texts_of(folder / f"{name}.svg")[0]
    assert max(map(len, repr(result).splitlines())) <= 100


def test_files_of_numbers_hold_both_intervals_in_full(folder):
    result = fg.Result.load(folder)
    table = pd.read_csv(folder / "result.csv")
    indices = table.dropna(subset="output", ignore_index=True).drop(columns="warnings")
    pd.testing.assert_frame_equal(indices, result.to_frame())
    z = table[table.output == "z"]
    mean = result.summaries["z"].mean
    with xr.open_dataset(folder / "result.nc") as arrays:
        for end in ("lower", "upper", "smooth_lower", "smooth_upper"):
            np.testing.assert_allclose(arrays[f"z_{end}"].sel(index="total"), z[end], atol=1e-15)
        assert arrays.end.values.tolist() == ["estimate", "lower", "upper"]
        assert arrays.z_summary[1:, 0].values.tolist() == [mean.lower, mean.upper]
        smooth = [mean.smooth_lower, mean.smooth_upper]
        assert arrays.z_smooth_summary[1:, 0].values.tolist() == smooth
        smooth = [aggregate.smooth_upper for aggregate in result.aggregates]
        assert arrays.flow_smooth_overall.sel(end="upper")[0].values.tolist() == smooth


def test_an_output_whose_name_ends_in_smooth_keeps_its_variables():
    x = cube(2).sample(60)
    runs = fg.Runs.from_arrays(x, x**2, cube(2), outputs=["y", "y_smooth"])
    arrays = fg.analyze(lambda x: x**2, runs, anchor_points=1024).to_xarray().sel(input="x2")
    assert arrays.y_smooth_lower.item() > 0.5 > arrays.y_smooth_lower_.item()


@pytest.mark.parametrize("source", ["scaled", "stored"])
def test_a_result_with_one_interval_shows_one_and_states_its_condition(source):
    if source == "stored":
        result = fg.Result.load(ROOT / "tests/formats/1/result.json")
    else:
        runs = runs_of(lambda x: x[:, 0], cube(2), 60)
        result = fg.analyze(lambda x: x[:, 0], runs, margins="scaled", threshold=0.05, **QUICKLY)
    text = " ".join(repr(result).split())
    assert "smooth interval" not in text + result._repr_html_() + methods_paragraph(result)
    verdicts = [
        sentence
        for sentence in text.split(". ")
        if re.search("matters? (most|more)|negligible and", sentence)
    ]
    assert verdicts
    assert all(IF_SMOOTH in sentence for sentence in verdicts)


@pytest.mark.usefixtures("no_figures")
def test_a_plugin_result_says_everywhere_that_it_does_not_cover():
    result = fg.analyze(rough, ishigami_runs(200), method="plugin")
    title = result.plot(ax=Figure().subplots()).get_title("left")
    for text in (repr(result), result._repr_html_(), report_page(result), title):
        assert "do not cover the simulator" in " ".join(text.split())


def test_a_decision_comes_first_in_every_file_with_all_of_its_numbers(folder):
    decision = fg.Result.load(folder).decisions
    answers = pd.read_csv(folder / "answers.csv")
    assert answers.quantity[:4].tolist() == ["evpi", "evppi", "evppi", "lead"]
    worth = [decision.all_inputs, *decision.inputs]
    np.testing.assert_allclose(answers.upper[:3], [value.upper for value in worth])
    assert {"probability_best", "mean", "quantile"} < set(answers.quantity)
    table = pd.read_csv(folder / "result.csv")
    assert table["index"][:6].tolist() == ["evpi", "evppi", "evppi", "mean", "mean", "lead"]
    np.testing.assert_allclose(sorted(table.upper[:3]), sorted(value.upper for value in worth))
    assert table.input[3:6].tolist() == [*decision.options, decision.best]
    for name in ("indices.md", "indices.tex", "paper.tex"):
        assert "EVPPI" in texts_of(folder / name)[0]
    assert "options' means" in texts_of(folder / "indices.md")[1]
    shown = re.findall(r"\{([-\w]+)\.pdf", (folder / "paper.tex").read_text())
    assert sorted(shown) == sorted(path.stem for path in folder.glob("*.pdf"))
    page = (folder / "report.html").read_text()
    assert page.index("all inputs</bdi>") < page.index("is involved in")


def test_the_plotted_runs_and_curves_are_in_tables_too(folder):
    result = fg.Result.load(folder)
    curves = pd.read_csv(folder / "effect-curves.csv").groupby(["output", "input"])
    assert result.effects
    for effect in result.effects:
        curve = curves.get_group((effect.output, effect.input))
        np.testing.assert_allclose(curve[["value", "mean"]].T, [effect.x, effect.mean])
    checks = pd.read_csv(folder / "surrogate-check.csv").groupby("output")
    for output, predicted in result.glimpse.predicted.items():
        np.testing.assert_allclose(checks.get_group(output).surrogate, predicted)
        np.testing.assert_allclose(
            checks.get_group(output).simulator, result.glimpse.outputs[output]
        )
    assert "| x2 | uniform from 0 to 1 |" in (folder / "distributions.md").read_text()
    # With folds, a part of the runs would be judged by surrogates that were fitted to nearly all.
    assert not (folder / "convergence.png").exists()
