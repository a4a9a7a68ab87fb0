"""The manual's examples run as they are written, and print and draw what it shows."""

import io
import re
import runpy
import shutil

import nbformat
import numpy as np
import pytest
import typer
from nbclient import NotebookClient
from PIL import Image

import floodgate_torch as fg
from docs import examples
from docs.examples import PAGES, ExampleError, Picture
from floodgate_torch.cli.app import app
from floodgate_torch.diagnostics.diagnostic import warnings_among
from floodgate_torch.options.config import SECTIONS, Config
from floodgate_torch.options.runs import SimulateSettings
from tests.cases import ROOT

NUMBER = re.compile(
    r"(?<![\w.])(?P<value>-?\d+(?:,\d{3})*(?:\.(?P<decimals>\d+))?(?:e(?P<power>[-+]?\d+))?)"
    r"(?P<percent>%)?"
)
#: The fits on these pages are far from exact, and another processor can end in another optimum.
SLACK = {"docs/hymod.md": 0.08, "docs/table.md": 0.02, "docs/pytorch.md": 0.02}
#: The length of a bar or a rule follows from the numbers.
DRAWING = re.compile("[█░─]")


def says_the_same(shown, real, slack=0.0):
    """Compare the words exactly, and the numbers as closely as two processors agree.

    A fit magnifies the last bits in which processors differ. So a number may be off by 5%, and by
    two units of its last digit. `slack` is a further allowance, as a share of the variance.
    """

    def words(text):
        return DRAWING.sub("", NUMBER.sub("#", text)).split()

    def is_close(first, second):
        unit = 10.0 ** (int(first["power"] or 0) - len(first["decimals"] or ""))
        if re.fullmatch(r"-?[\d,]+0", first[0]):
            # A whole number such as 440 may be rounded to tens.
            unit = 10
        values = [float(number["value"].replace(",", "")) for number in (first, second)]
        allowed = 0.05 * abs(values[0]) + 2 * unit + slack * (100 if first["percent"] else 1)
        return abs(values[0] - values[1]) <= allowed

    return words(shown) == words(real) and all(
        map(is_close, NUMBER.finditer(shown), NUMBER.finditer(real))
    )


def looks_the_same(shown, real):
    """Compare two pictures from afar, where a pixel's shift or another font does not show."""
    images = [Image.open(io.BytesIO(content)).convert("L") for content in (shown, real)]
    shades = [np.ravel(image.resize((24, 24), Image.Resampling.BILINEAR)) for image in images]
    same_size = np.allclose(images[0].size, images[1].size, rtol=0.05)
    return same_size and np.corrcoef(shades)[0, 1] > 0.9


@pytest.mark.parametrize(
    "page", [str(page.relative_to(ROOT)) for page in PAGES if examples.has_examples(page)]
)
def test_the_examples_print_and_draw_what_the_page_shows(page, tmp_path):
    if "ngspice" in page and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    stale = []
    for result in examples.run_examples(ROOT / page, tmp_path):
        if isinstance(result, Picture):
            if not looks_the_same(result.shown.read_bytes(), result.real):
                stale.append(f"{result.shown.name} is not what the example draws.")
        elif not says_the_same(result.shown, result.real, SLACK.get(page, 0)):
            stale.append(f"The page shows:\n{result.shown}The example prints:\n{result.real}")
    advice = f"Run `make examples PAGES={page}`, and check the words around each change."
    assert not stale, "\n".join([*stale, advice])

    results = [fg.Result.load(path) for path in tmp_path.glob("results/*/result.json")]
    warnings = {
        warning.code for result in results for warning in warnings_among(result.diagnostics)
    }
    # The pond fails on purpose.
    assert warnings <= {"failed_runs"}


@pytest.mark.parametrize(
    ("real", "is_same"),
    [
        ("load 0.471 of 2,000 runs, by 7.17e6 ██░", True),
        ("load  0.474 of\n2,000 runs, by 7.2e6 █░", True),
        ("load 0.371 of 2,000 runs, by 7.17e6 ██░", False),
        ("load -0.471 of 2,000 runs, by 7.17e6 ██░", False),
        ("load 0.471 of 2,500 runs, by 7.17e6 ██░", False),
        ("load 0.471 of 2,000 runs, by 7.17e5 ██░", False),
        ("depth 0.471 of 2,000 runs, by 7.17e6 ██░", False),
        ("load 0.471 of 2,000 runs", False),
    ],
)
def test_an_output_may_differ_only_by_rounding(real, is_same):
    assert says_the_same("load 0.471 of 2,000 runs, by 7.17e6 ██░", real) == is_same


def test_a_picture_may_shift_by_a_pixel_but_not_show_something_else():
    def bar_from(left):
        image = Image.new("L", (400, 300), "white")
        image.paste("black", (left, 100, left + 100, 120))
        file = io.BytesIO()
        image.save(file, "png")
        return file.getvalue()

    assert looks_the_same(bar_from(100), bar_from(101))
    assert not looks_the_same(bar_from(100), bar_from(150))


def test_a_refresh_fills_in_outputs_excerpts_and_pictures(tmp_path):
    template = (
        "```sh\nprintf 'One. Two.\\n\\nThree.\\nFour.\\n' | tee drawn.png\n```\n"
        '<!-- output "One." until "Two.", "Three." -->\n```text\n{}```\n'
        '<!-- picture drawn.png -->\n<img src="shown.png">\n'
        "<!-- not run -->\n```sh\nexit 1\n```\n"
        "```python\nanswer = 6 * 7\n```\n"
        "```python\nprint(answer)\n```\n"
        "<!-- output -->\n```text\n{}```\n"
    )
    page = tmp_path / "page.md"
    page.write_text(template.format("Stale.\n", ""))
    examples.refresh(page)
    assert page.read_text() == template.format("One.\n...\nThree.\nFour.\n", "42\n")
    assert (tmp_path / "shown.png").read_text() == "One. Two.\n\nThree.\nFour.\n"


@pytest.mark.parametrize(
    "text",
    [
        "```sh\nfalse\n```\n",
        "<!-- stops -->\n```sh\ntrue\n```\n",
        '```sh\necho one\n```\n<!-- output "two" -->\n```text\n```\n',
    ],
)
def test_an_example_that_goes_otherwise_than_its_page_says_is_an_error(text, tmp_path):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(ExampleError):
        examples.refresh(tmp_path / "page.md")


@pytest.mark.parametrize("name", ["pretrained", "your-own", "your-module"])
def test_the_notebooks_run_show_their_results_and_leave_no_files(tmp_path, monkeypatch, name):
    monkeypatch.delenv("MPLBACKEND")
    (tmp_path / "models").mkdir()
    shutil.copy(ROOT / "models/hymod-pretrained.ckpt", tmp_path / "models")
    folder = tmp_path / "notebooks"
    folder.mkdir()
    notebook = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert any("95% confidence intervals" in data.get("text/html", "") for data in shown)
    assert any("image/png" in data for data in shown)
    assert not list(folder.iterdir())


def test_the_reference_names_every_flag_key_and_public_name():
    commands = typer.main.get_command(app).commands.values()
    flags = [p.opts[0] for command in commands for p in command.params if p.opts[0][0] == "-"]
    keys = [
        field.alias or key
        for kind in (Config, SimulateSettings, *SECTIONS.values())
        for key, field in kind.model_fields.items()
    ]
    pages = runpy.run_path(str(ROOT / "docs/conf.py"))["PAGES"].values()
    code = " ".join(part for page in pages for part in page())
    assert set(flags + keys + fg.__all__) - set(re.findall(r"[-\w]+", code)) == set()


def test_the_manual_has_the_words_of_the_field():
    prose = {page.name: re.sub("`[^`]*`", "", page.read_text("utf-8")) for page in PAGES}
    assert [name for name, text in prose.items() if re.search(r"\b[Ll]aws?\b", text)] == []


def test_links_between_pages_lead_somewhere():
    broken = []
    for page in {*PAGES, *ROOT.glob("*.md"), *ROOT.glob("[a-z]*/*.md")}:
        text = page.read_text("utf-8")
        links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text)
        links += [(image, "") for image in re.findall('<img src="([^"]*)"', text)]
        for path, anchor in links:
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.relative_to(ROOT)}: {path}#{anchor}")
    assert broken == []


def anchors_of(page):
    titles = re.findall("^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^-\w ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_picture_is_on_a_page():
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    assert [path.name for path in ROOT.glob("docs/figures/*") if path.name not in text] == []
