import pytest

from floodgate_torch.inference import first_order


@pytest.fixture
def without_regression(monkeypatch):
    """Leave floodgate's own bounds as they are, for a test of just those."""
    monkeypatch.setattr(first_order, "MOST_CURVES", 0)
