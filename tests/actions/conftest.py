import pytest

from phimat._actions import choose, costs


@pytest.fixture
def impatient(monkeypatch):
    """Hopeless problems are given up after a fraction of a second, to keep the suite short."""
    monkeypatch.setattr(costs, "PATIENCE", 1.0)
    monkeypatch.setattr(costs, "_PRODUCTS_AT_ANY_SIZE", 1000)
    monkeypatch.setattr(costs, "_TRIAL", 0.5)
    monkeypatch.setattr(choose, "_TO_AVOID_A_WARNING", 0.2)
