import logging
import re

import pytest

from phimat._actions import selection
from phimat._operators import costs


@pytest.fixture
def methods(caplog):
    """A function that lists the methods that have given a result, as the log tells a user."""
    caplog.set_level(logging.DEBUG, "phimat")
    return lambda: re.findall(r"method ([a-z -]+): estimated error", caplog.text)


@pytest.fixture
def impatient(monkeypatch):
    """Hopeless problems are given up after a fraction of a second, to keep the suite short."""
    monkeypatch.setattr(costs, "PATIENCE", 1.0)
    monkeypatch.setattr(costs, "_PRODUCTS_AT_ANY_SIZE", 1000)
    monkeypatch.setattr(costs, "_UNTIL_PROGRESS", 0.5)
    monkeypatch.setattr(selection, "_TO_AVOID_A_WARNING", 0.2)
