"""Without the machine, the first call that it would have served says so, and no other."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import phimat
from phimat_backends._native import programs, settings

PROGRAM = """
import sys
class Finder:
    def find_spec(name, *_):
        if name.endswith("._machine"):
            raise {error}
sys.meta_path.insert(0, Finder)
import warnings
warnings.simplefilter("always")
import numpy as np, phimat
phimat.expm(np.eye(150))
print("large", file=sys.stderr)
for n in 2, 2, 3:
    assert np.allclose(phimat.expm(np.eye(n)), np.e * np.eye(n))
"""


def errors(error, switch):
    command, variables = (
        [sys.executable, "-c", PROGRAM.format(error=error)],
        {"PHIMAT_NATIVE": switch},
    )
    run = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stderr


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        ("ModuleNotFoundError", "not built"),
        ("ImportError('wrong ELF')", "not loadable (wrong ELF)"),
    ],
)
def test_it_is_said_once(error, cause):
    shown = errors(error, "")
    large, warning = shown.splitlines()[:2]
    assert large == "large"
    assert warning.startswith("<string>:14: UserWarning")
    assert cause in warning
    assert shown.count("UserWarning") == 1


def test_not_if_it_was_turned_off():
    assert errors("ModuleNotFoundError", "0") == "large\n"


@pytest.fixture
def missing(monkeypatch):
    state = {"machine": None, "variant": None, "_request": "", "_warned": threading.Lock()}
    for name, value in state.items():
        monkeypatch.setattr(settings, name, value)
    programs.forget()
    yield
    programs.forget()


@pytest.mark.parametrize("call", [phimat.discretize, phimat.phi_multiply, phimat.gramian])
def test_in_each_kind_of_call(call, missing):
    with pytest.warns(UserWarning, match="tape machine"):
        call(np.eye(11), np.eye(11), 0.1)


def test_in_each_library(lib, missing, recwarn):
    lib.call(phimat.plan, np.eye(11), 0)  # an order for which JAX has compiled nothing
    told = [x for x in recwarn if "tape machine" in str(x.message)]
    assert len(told) == (lib.name in ("numpy", "torch", "jax"))


@pytest.mark.parametrize(
    ("platform", "advice"), [("win32", "ziglang"), ("darwin", "xcode-select"), ("linux", "gcc")]
)
def test_the_advice_suits_the_platform(platform, advice, missing, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        assert advice in settings.describe()
