import pytest


@pytest.fixture
def no_figures(monkeypatch):
    """Skip the report's figures, which take most of a small study's time."""
    monkeypatch.setattr("floodgate_torch.studies.driver.draw_result", lambda *_: None)
