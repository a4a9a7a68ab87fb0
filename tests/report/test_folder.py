"""The numbers never depend on a picture, and no file of the user's is lost."""

import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import floodgate_torch as fg
from floodgate_torch.report.folder import withdraw_result, write_numbers
from tests.cases import ROOT, cube, logged, refused_as, write_folder
from tests.report.examples import QUICKLY, result_of

RESULT = result_of([(0.4, 0.6), (0.1, 0.3)])


def fail(*_, **__):
    raise ZeroDivisionError


def test_a_figure_that_fails_costs_only_itself(here, caplog, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", fail)
    write_folder(RESULT, here)
    names = {path.name for path in here.iterdir()}
    assert names >= {"result.json", "result.csv", "report.html", "paper.tex"}
    assert "intervals.png" not in names
    assert logged(caplog) == ["picture_failed"]


def test_scatter_plots_that_fail_cost_only_themselves(here, caplog, monkeypatch):
    monkeypatch.setattr("floodgate_torch.report.page.scatter_plots", fail)
    write_folder(RESULT, here)
    assert "<img" in Path("report.html").read_text()
    assert logged(caplog) == ["picture_failed"]


@pytest.mark.parametrize("step", ["leading_inputs", "plot_data"])
def test_a_failure_to_gather_the_scatter_plots_does_not_end_the_analysis(step, caplog, monkeypatch):
    monkeypatch.setattr(f"floodgate_torch.analysis.analyze.{step}", fail)
    x = cube(2).sample(60)
    runs = fg.Runs.from_arrays(x, x[:, 0], cube(2))
    result = fg.analyze(lambda x: x[:, 0], runs, **QUICKLY)
    assert result.intervals[0].lower > 0.5
    assert logged(caplog) == ["picture_failed"]


def test_the_numbers_are_on_disk_before_any_picture_is_drawn(here, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: exit(130))
    with pytest.raises(SystemExit):
        write_folder(RESULT, here)
    assert fg.Result.load(here) == RESULT


def test_a_name_that_netcdf_refuses_costs_only_that_file(here, caplog):
    x = cube(2).sample(60)
    steps = [f"{'流' * 100}_t{step}" for step in range(3)]
    runs = fg.Runs.from_arrays(x, x[:, [0, 1, 1]], cube(2), outputs=steps)
    result = fg.analyze(lambda x: x[:, [0, 1, 1]], runs, **QUICKLY)
    write_numbers(result, here)
    assert sorted(path.name for path in here.iterdir()) == ["result.csv", "result.json"]
    assert "picture_failed" in logged(caplog)


def test_a_figure_without_our_mark_is_never_replaced_or_moved(here):
    shutil.copy(ROOT / "tests/formats/1/result.json", here)
    Path("intervals.png").write_bytes(b"mine")
    with refused_as("not_our_file"):
        write_numbers(RESULT, here)
    withdraw_result(here)
    assert Path("intervals.png").read_bytes() == b"mine"


@pytest.mark.usefixtures("no_figures")
def test_a_text_of_the_users_is_never_lost(here, caplog):
    write_folder(RESULT, here)
    edited = Path("methods.tex").read_text().replace("We", "I")
    Path("methods.tex").write_text(edited)
    write_folder(replace(RESULT, alpha=0.1), here)
    assert Path("methods-earlier-1.tex").read_text() == edited
    assert r"90\%" in Path("methods.tex").read_text()
    Path("paper.tex").write_text("The user's own paper.")
    write_folder(RESULT, here)
    assert Path("paper.tex").read_text() == "The user's own paper."
    assert logged(caplog) == ["file_kept", "file_not_written"]


@pytest.mark.usefixtures("no_figures")
def test_a_withdrawn_text_that_was_edited_survives_the_next_withdrawal(here):
    write_folder(RESULT, here)
    withdraw_result(here)
    Path("earlier-result/methods.md").write_text("My words.")
    write_folder(RESULT, here)
    withdraw_result(here)
    assert Path("earlier-result/methods-earlier-1.md").read_text() == "My words."


@pytest.mark.parametrize(
    ("header", "replaced"),
    [
        ("output,input,index,method,estimate,lower,upper", True),
        ("output,input,index,method,estimate,lower,upper,mine", False),
    ],
)
def test_the_table_of_an_earlier_release_is_replaced_unless_it_was_extended(here, header, replaced):
    Path("result.csv").write_text(f"{header}\n")
    if replaced:
        write_numbers(RESULT, here)
    else:
        with pytest.raises(fg.FloodgateError):
            write_numbers(RESULT, here)
    assert ("smooth_lower" in pd.read_csv("result.csv")) == replaced
