"""The texts for a paper say what was done, keep users' text as text, and compile."""

import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from ruamel.yaml import YAML

import floodgate_torch as fg
from floodgate_torch.report.markup import latex
from floodgate_torch.report.methods import methods_paragraph
from tests.cases import HOSTILE, ROOT, UNIT, cube, logged, refuses, runs_of, write_folder

NAMES = [*HOSTILE, r"\input{nowhere} 5% & #1 ~", "Größe m² ħ"]
QUICK = {"model": {"architecture": "polynomial"}, "split": {"folds": 3}}


def linear(x):
    return x @ np.arange(1.0, x.shape[1] + 1)


@pytest.fixture(scope="module")
def result():
    runs = runs_of(linear, fg.Inputs.from_dict(dict.fromkeys(NAMES, UNIT)), 100)
    return fg.analyze(linear, runs, first_order=True, anchor_points=1024)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    write_folder(result, path := tmp_path_factory.mktemp("paper"))
    return path


def test_the_latex_compiles_with_its_reference_and_any_letter(folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    letters = latex("".join(map(chr, [*range(0x500), *range(0x1D00, 0x2200)])))
    document = (folder / "paper.tex").read_text().replace(r"\clearpage", letters)
    (folder / "all.tex").write_text(document)
    for program in ("pdflatex", "bibtex", "pdflatex", "pdflatex"):
        flags = ["-halt-on-error"] * (program == "pdflatex")
        done = subprocess.run([program, *flags, "all"], cwd=folder, capture_output=True, input=b"")
        assert done.returncode == 0, done.stdout[-2000:]
    assert b"undefined" not in done.stdout
    assert "2208.05885" in (folder / "all.bbl").read_text()


def test_the_markdown_table_has_the_names_as_text_and_both_indices(result, folder):
    tokens = MarkdownIt().enable("table").parse((folder / "indices.md").read_text())
    cells = [each.children for each in tokens if each.type == "inline"][8:]
    assert all([part.type for part in cell] == ["text"] for cell in cells)
    rows = np.reshape([cell[0].content for cell in cells], (-1, 7))
    assert sorted(rows[:, 0]) == sorted(NAMES)
    for name, _, total, smooth_total, _, first, smooth_first in rows:
        truth = (NAMES.index(name) + 1) ** 2 / 285
        for cells in ((total, smooth_total), (first, smooth_first)):
            (lower, upper), smooth = ([*map(float, cell.split("–"))] for cell in cells)
            assert lower <= smooth[0] <= truth <= smooth[1] < upper


def test_a_text_of_the_users_is_never_lost(result, here, caplog, monkeypatch):
    monkeypatch.setattr("floodgate_torch.report.drawings.rendered", lambda *_: {})
    write_folder(result, here)
    Path("methods.tex").write_text(edited := Path("methods.tex").read_text().replace("We", "I"))
    write_folder(replace(result, alpha=0.1), here)
    assert Path("methods-earlier-1.tex").read_text() == edited
    assert r"90\%" in Path("methods.tex").read_text()
    Path("paper.tex").write_text("The user's own paper.")
    write_folder(result, here)
    assert Path("paper.tex").read_text() == "The user's own paper."
    assert logged(caplog) == ["file_kept", "file_not_written"]


def test_the_paragraph_follows_what_was_done():
    inputs = cube(3, correlation=[("x1", "x2", 0.5)], labels={"x1": "slope"}, units={"x1": "m"})
    x = inputs.sample(44, design="lhs", block_size=4)
    runs = fg.Runs.from_arrays(
        x, np.where(np.arange(44), linear(x), np.nan), inputs, block_size=4, drop_failed=True
    )
    result = fg.study(runs, config=QUICK, alpha=0.1, index="shapley", progress=False)
    text = methods_paragraph(result)
    facts = ["Shapley", "43 runs", "blocked", "11 independent", "1 of 44", "0 to 1 m"]
    facts += ["0.5 between slope and x2", "polynomials", "3 folds", "90%", "Only 43"]
    assert [fact for fact in [*facts, fg.__version__] if fact not in text] == []
    assert not re.search("to be independent|fitted to the runs", text)


def test_labels_reach_the_figures_and_cost_no_new_fit(here):
    x = cube(2).sample(60)
    pd.DataFrame(x, columns=["a", "b"]).assign(y=linear(x)).to_csv("runs.csv", index=False)
    options = {"outputs": ["y"], "config": QUICK, "anchor_points": 1024, "progress": False}
    before = fg.study("runs.csv", out="out", **options)
    fitted = Path("out/model.ckpt").stat().st_mtime_ns
    with Path("out/inputs.yaml").open("a") as file:
        file.write("labels: {a: slope, y: flow}\nunits: {y: l/s}\n")
    assert fg.study("runs.csv", out="out", **options).intervals == before.intervals
    assert Path("out/model.ckpt").stat().st_mtime_ns == fitted
    assert all(text in Path("out/intervals.svg").read_text() for text in ("slope", "flow (l/s)"))
    assert "fitted to the runs" in Path("out/methods.md").read_text()


@pytest.mark.parametrize("units", [["m"], {"x1": ["m"]}, {"x1": None}])
def test_units_must_be_texts(units):
    with refuses("units"):
        cube(1, units=units)


def test_the_citation_file_has_this_version():
    assert YAML().load(ROOT / "CITATION.cff")["version"] == fg.__version__
