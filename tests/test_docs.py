"""The manual's examples run as they are written, and it keeps up with the commands."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import typer
from nbclient import NotebookClient

import floodgate_torch as fg
from floodgate_torch.cli.app import app
from floodgate_torch.diagnostics.diagnostic import warnings_among
from floodgate_torch.options.config import SECTIONS, Config
from floodgate_torch.options.runs import SimulateSettings
from tests.cases import ROOT


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """What a fresh clone holds. The pages share it, and so fit the beam only once."""
    folder = tmp_path_factory.mktemp("clone")
    for path in (*ROOT.glob("models/*-pretrained.ckpt"), ROOT / "train.py", ROOT / "analyze.py"):
        (folder / path.relative_to(ROOT)).parent.mkdir(exist_ok=True)
        shutil.copy(path, folder / path.relative_to(ROOT))
    return folder


@pytest.fixture
def checkout(clone, monkeypatch):
    """With this interpreter's commands on the path."""
    monkeypatch.chdir(clone)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return clone


PAGES = [ROOT / "README.md", ROOT / "models/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page",
    [str(p.relative_to(ROOT)) for p in PAGES if re.search("```(sh|python)", p.read_text("utf-8"))],
)
def test_the_fenced_examples_run(checkout, page):
    """A block that starts by naming a file is saved as that file."""
    if "ngspice" in page and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    for language, text in blocks:
        if named := re.match(r"# (\w+\.(yaml|py))\n", text):
            Path(named[1]).write_text(text)
        elif language in ("sh", "python"):
            command = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            done = subprocess.run([*command, text], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
    results = [fg.Result.load(folder) for folder in Path().glob("results/*")]
    assert results or "--out results" not in str(blocks)
    # The pond fails on purpose.
    assert {d.code for r in results for d in warnings_among(r.diagnostics)} <= {"failed_runs"}


@pytest.mark.parametrize("name", ["pretrained", "your-own", "your-module"])
def test_the_notebooks_run_show_their_results_and_leave_no_files(checkout, monkeypatch, name):
    monkeypatch.delenv("MPLBACKEND")
    notebook, folder = nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4), checkout / "notebooks"
    folder.mkdir(exist_ok=True)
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
    for page in (*ROOT.glob("*.md"), *ROOT.glob("[a-z]*/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^-\w ]", "", t.lower()).replace(" ", "-") for t in titles]
                assert anchor in slugs, (page, anchor)
