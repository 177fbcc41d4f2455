import os

# The suite runs in several processes, whose thread pools would fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest

from libraries import LIBRARIES


@pytest.fixture(params=LIBRARIES, scope="session")
def lib(request):
    """Each array library in turn."""
    return LIBRARIES[request.param]


def pytest_addoption(parser):
    parser.addoption("--second-pass", action="store_true", help="only what the tape machine serves")


def is_served(item):
    """Whether a test might take another path if the tape machine were switched off."""
    chosen = getattr(item, "callspec", None) and item.callspec.id.split("-")
    folders = {"project", "tables", "native"} & set(item.path.parts[-3:])
    if item.path.stem == "test_elementwise" and "jax" in item.name:
        return False
    return not (folders or {"pade", "strict", "cupy"} & set(chosen or ()))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Send each file's JAX tests to one process, which then compiles each shape once."""
    if config.getoption("--second-pass"):
        items[:] = filter(is_served, items)
    for item in items:
        if "jax" in item.nodeid:
            item.add_marker(pytest.mark.xdist_group(f"jax-{item.path.stem}"))


@pytest.fixture
def rng():
    return np.random.default_rng(2506)
