"""A figure is drawn only if it changed, and a painter draws what this process would."""

from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from floodgate_torch.diagnostics.catalog import Code
from floodgate_torch.report import drawings
from floodgate_torch.report.folder import is_complete, write_numbers, write_pictures
from floodgate_torch.report.painters import paint, painters_at_work
from floodgate_torch.report.scenes import FIGURE_FORMATS, scene_digest, scene_of
from tests.report.examples import result_of

RESULT = result_of([(0.4, 0.6), (0.1, 0.3)])


@pytest.fixture
def publish(here, monkeypatch):
    """Write a folder with stand-ins for figures, and return the formats that were drawn."""
    drawn = []

    def stand_in(scene, formats):
        drawn.extend(formats)
        return dict.fromkeys(formats, f"Made by floodgate-torch {scene_digest(scene)}".encode())

    def publish(result):
        drawn.clear()
        write_pictures(result, here, write_numbers(result, here))
        assert is_complete(result, here)
        return drawn

    monkeypatch.setattr(drawings, "rendered", stand_in)
    assert publish(RESULT) == ["png", "pdf", "svg"]
    return publish


def test_a_figure_that_shows_the_same_is_kept(publish):
    before = Path("intervals.png").read_bytes()
    assert publish(replace(RESULT, settings={"seed": 3})) == []
    assert Path("intervals.png").read_bytes() == before


@pytest.mark.parametrize(
    "changed",
    [
        result_of([(0.4, 0.6), (0.1, 0.3001)]),
        result_of([(0.4, 0.6), (0.1, 0.3)], targets="ac"),
        replace(RESULT, alpha=0.1),
        replace(RESULT, settings={"threshold": 0.05}),
        RESULT.with_diagnostics([Code.USELESS_SURROGATE(outputs=["y"])]),
    ],
)
def test_a_figure_that_shows_anything_else_is_drawn_again(publish, changed):
    assert publish(changed) == ["png", "pdf", "svg"]


def test_a_deleted_file_is_drawn_again_by_itself(publish, here):
    Path("intervals.pdf").unlink()
    assert not is_complete(RESULT, here)
    assert publish(RESULT) == ["pdf"]


@pytest.mark.parametrize("name", ["intervals.svg", "report.html", "result.csv"])
def test_an_edited_file_is_made_again_and_the_edit_is_kept_aside(publish, here, name):
    path = Path(name)
    original = path.read_bytes()
    path.write_bytes(original + b"mine")
    assert not is_complete(RESULT, here)
    publish(RESULT)
    assert path.read_bytes() == original
    assert path.with_stem(f"{path.stem}-earlier-1").read_bytes() == original + b"mine"


def test_a_damaged_record_costs_only_the_drawing(publish, here):
    record = Path("digests.json")
    record.write_text(record.read_text()[:60])
    assert not is_complete(RESULT, here)
    assert publish(RESULT) == ["png", "pdf", "svg"]


def test_painters_draw_the_same_files_and_their_death_costs_none(monkeypatch):
    scene = scene_of(RESULT, "intervals", "y")
    expected = drawings.rendered(scene, FIGURE_FORMATS)
    monkeypatch.setattr(drawings, "rendered", lambda *_: {"png": b"drawn here"})
    others = set(psutil.Process().children())
    with painters_at_work():
        assert paint(scene, FIGURE_FORMATS).result() == expected
        painters = set(psutil.Process().children()) - others
        for painter in painters:
            painter.kill()
        assert paint(scene, ["png"]).result() == {"png": b"drawn here"}
    assert len(painters) == 2
    assert not any(painter.is_running() for painter in painters)
