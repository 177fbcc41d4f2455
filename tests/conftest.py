import gc
import os

# The suite runs in several processes, whose thread pools would fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest

from libraries import DEVICE, LIBRARIES
from phimat_backends._native import devices
from selection import ON_DEVICES, is_never_on_tape, is_slow

collect_ignore = [] if DEVICE else ["device"]


@pytest.fixture(params=LIBRARIES, scope="session")
def lib(request):
    """Each array library in turn."""
    return LIBRARIES[request.param]


def pytest_addoption(parser):
    parser.addoption("--second-pass", action="store_true", help="only what the tape machine serves")
    parser.addoption("--devices", choices=ON_DEVICES, help="only these tests, for ci/device")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--second-pass"):
        items[:] = [item for item in items if not is_never_on_tape(item.nodeid)]
    if part := config.getoption("--devices"):
        items[:] = [item for item in items if ON_DEVICES[part](item.nodeid)]
    for item in items:
        if is_slow(item.nodeid):
            item.add_marker(pytest.mark.slow)
        if "jax" in item.nodeid:  # to one process, which then compiles each of a file's shapes once
            item.add_marker(pytest.mark.xdist_group(f"jax-{item.path.stem}"))
    items.sort(key=lambda item: item.path.stem != "test_install")  # the longest must not start last


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that the frameworks have imported


@pytest.fixture(scope="session", autouse=True)
def _no_device_gave_up():
    """A test that expects other warnings might hide this one, and the rest miss the kernels."""
    yield
    assert "off on" not in devices.describe()


@pytest.fixture
def rng():
    return np.random.default_rng(2506)
