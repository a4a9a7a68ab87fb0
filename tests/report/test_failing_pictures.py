"""The numbers never depend on a picture."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import floodgate_torch as fg
from floodgate_torch.report import page
from tests.cases import UNIT, logged, runs_of, write_folder


@pytest.fixture(scope="module")
def result():
    def function(x):
        return np.log(x[:, 0] * x[:, 1]) + x[:, 2]

    skewed = {
        "a": {"dist": "loguniform", "low": 0.01, "high": 10},
        "b": {"dist": "lognormal", "mu": 0, "sigma": 1.5},
    }
    runs = runs_of(function, fg.Inputs.from_dict(skewed | {"c": UNIT}), 200)
    return fg.analyze(function, runs, method="classic")


def test_leading_inputs_that_span_decades_are_drawn_on_a_log_scale(result, here, caplog):
    write_folder(result, here)
    assert all(f"{name}, log scale" in Path("report.html").read_text() for name in "ab")
    assert "picture_failed" not in logged(caplog)


@pytest.mark.parametrize(
    ("owner", "name", "lost"),
    [(page, "scatters", set()), (Figure, "savefig", {"intervals.png"})],
)
def test_a_picture_that_fails_costs_only_itself(
    result, here, caplog, monkeypatch, owner, name, lost
):
    monkeypatch.setattr(owner, name, lambda *_, **__: 1 / 0)
    write_folder(result, here)
    wanted = {"result.json", "result.csv", "report.html", "intervals.png"}
    assert wanted - {path.name for path in here.iterdir()} == lost
    assert "picture_failed" in logged(caplog)


def test_the_numbers_are_on_disk_before_any_picture_is_drawn(result, here, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: exit(130))
    with pytest.raises(SystemExit):
        write_folder(result, here)
    assert fg.Result.load(here) == result
