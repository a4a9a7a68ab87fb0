"""The texts for a paper say what was done, keep users' text as text, and compile."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from ruamel.yaml import YAML

import floodgate_torch as fg
from floodgate_torch.report.markup import latex
from floodgate_torch.report.methods import methods_paragraph
from floodgate_torch.report.paper import paper_files
from floodgate_torch.report.pictures import figure_files
from tests.cases import HOSTILE, ROOT, UNIT, cube, refuses, runs_of
from tests.report.examples import POLYNOMIALS, QUICKLY

NAMES = [*HOSTILE, r"\input{nowhere} 5% & #1 ~", "Größe m² ħ"]


def linear(x):
    return x @ np.arange(1.0, x.shape[1] + 1)


@pytest.fixture(scope="module")
def files():
    runs = runs_of(linear, fg.Inputs.from_dict(dict.fromkeys(NAMES, UNIT)), 100)
    result = fg.analyze(linear, runs, first_order=True, **QUICKLY)
    return paper_files(result, {"intervals": figure_files(result)["intervals"]})


def test_the_latex_compiles_with_its_reference_and_any_letter(files, hostile_folder, here):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    shutil.copy(hostile_folder / "intervals.pdf", here)
    for name, content in files.items():
        Path(name).write_bytes(content)
    letters = latex(
        "".join(map(chr, [*range(0x500), *range(0x1D00, 0x2300), *range(0xFE00, 0xFF60)]))
    )
    # A caption moves to another file, which not every command survives.
    ending = letters + r"\begin{table}\caption{" + latex("ę Ð « ² ₂ ẽ ḥ ḵ ḩ `") + r"}\end{table}"
    Path("paper.tex").write_text(files["paper.tex"].decode().replace(r"\clearpage", ending, 1))
    pdflatex = ["pdflatex", "-halt-on-error", "-draftmode"]
    for command in (pdflatex, ["bibtex"], pdflatex, pdflatex):
        done = subprocess.run([*command, "paper"], capture_output=True, input=b"")
        assert done.returncode == 0, done.stdout[-2000:]
    assert b"undefined" not in done.stdout
    assert "2208.05885" in Path("paper.bbl").read_text()


def test_latin_and_greek_letters_are_set_as_letters():
    assert "U+" not in latex("Łęk Þórð Đakovo šķēps λόγος ℃")
    assert r"\k{e}" in latex("ę")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ǎẽ", r"\v{a}\~{e}"),
        ("ṁ x\u0304", r"\.{m} \={x}"),
        ("kᵢ", r"k\textsubscript{i}"),
        ("ϕ", latex("φ")),
        ("＼ｉｎｐｕｔ％", latex(r"\input%")),
    ],
)
def test_accents_and_variants_of_letters_are_set_too(text, expected):
    assert latex(text) == expected


def test_the_markdown_table_has_the_names_as_text_and_both_indices(files):
    first_table = "\n\n".join(files["indices.md"].decode().split("\n\n")[:2])
    tokens = MarkdownIt().enable("table").parse(first_table)
    cells = [token.children for token in tokens if token.type == "inline"][8:]
    assert all([part.type for part in cell] == ["text"] for cell in cells)
    rows = np.reshape([cell[0].content for cell in cells], (-1, 7))
    assert sorted(rows[:, 0]) == sorted(NAMES)
    for name, _, total, smooth_total, _, first, smooth_first in rows:
        truth = (NAMES.index(name) + 1) ** 2 / 285
        for cells in ((total, smooth_total), (first, smooth_first)):
            (lower, upper), smooth = ([*map(float, cell.split("–"))] for cell in cells)
            assert lower <= smooth[0] <= truth <= smooth[1] < upper


def test_the_paragraph_follows_what_was_done():
    inputs = cube(3, correlation=[("x1", "x2", 0.5)], labels={"x1": "slope"}, units={"x1": "m"})
    x = inputs.sample(44, design="lhs", block_size=4)
    runs = fg.Runs.from_arrays(
        x, np.where(np.arange(44), linear(x), np.nan), inputs, block_size=4, drop_failed=True
    )
    result = fg.study(runs, config=POLYNOMIALS, alpha=0.1, index="shapley", **QUICKLY)
    text = methods_paragraph(result)
    facts = ["Shapley", "43 runs", "blocked", "11 independent", "1 of 44", "0 to 1 m"]
    facts += ["0.5 between slope and x2", "polynomials", "3 folds", "90%", "Only 43"]
    assert [fact for fact in [*facts, fg.__version__] if fact not in text] == []
    assert not re.search("to be independent|fitted to the runs", text)


@pytest.mark.usefixtures("no_figures")
def test_labels_reach_the_figures_and_cost_no_new_fit(here):
    x = cube(2).sample(60)
    pd.DataFrame(x, columns=["a", "b"]).assign(y=linear(x)).to_csv("runs.csv", index=False)
    options = {"outputs": ["y"], "config": POLYNOMIALS, **QUICKLY}
    before = fg.study("runs.csv", out="out", **options)
    fitted = Path("out/model.ckpt").stat().st_mtime_ns
    with Path("out/inputs.yaml").open("a") as file:
        file.write("labels: {a: slope, y: flow}\nunits: {y: l/s}\n")
    after = fg.study("runs.csv", out="out", **options)
    assert after.intervals == before.intervals
    assert Path("out/model.ckpt").stat().st_mtime_ns == fitted
    ax = after.plot(ax=Figure().subplots())
    assert ax.get_title("left") == "flow (l/s)"
    assert "slope" in [label.get_text() for label in ax.get_yticklabels()]
    assert "fitted to the runs" in Path("out/methods.md").read_text()


@pytest.mark.parametrize("units", [["m"], {"x1": ["m"]}, {"x1": None}])
def test_units_must_be_texts(units):
    with refuses("units"):
        cube(1, units=units)


def test_the_citation_file_has_this_version():
    assert YAML().load(ROOT / "CITATION.cff")["version"] == fg.__version__
