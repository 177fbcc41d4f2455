"""Whatever goes wrong with a kernel, the user gets one warning and the right numbers."""

import os
import subprocess
import sys
import warnings

import pytest

import phimat
from kernels import assert_close, matrices
from phimat_backends._native import devices, settings

A = matrices(2, "float32")


def spoil(monkeypatch, old, new):
    generate = devices.generate

    def spoilt(*args):
        source = generate(*args)
        assert old in source.text
        return source._replace(text=source.text.replace(old, new))

    monkeypatch.setattr(devices, "generate", spoilt)


def assert_falls_back(lib, capsys, cause, A=A):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        for k in 0, 0, 1:
            assert_close(lib.call(phimat.phi, A, k), phimat.phi(A, k))
    (warning,) = told
    assert "kernels are off" in str(warning.message)
    assert cause in str(warning.message)
    assert warning.filename.endswith("libraries.py")  # the caller's
    phimat.show_config()
    assert "device kernels: off on" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("re = fma(", "re = (real)1.0005 * fma("),  # an error of TF32's size
        ("turn; turn--", "turn > 2; turn--"),
        ("* x1_batch1", "* x1_batch0"),
        ("member >= count", "member >= 64"),
        ("NOT_A_NUMBER;", "0;"),
    ],
    ids=["rounding", "loop", "strides", "second group", "nan"],
)
def test_a_wrong_kernel(fresh, monkeypatch, capsys, old, new):
    spoil(monkeypatch, old, new)
    assert_falls_back(fresh, capsys, "disagrees with the CPU")


def test_a_kernel_that_does_not_compile(fresh, monkeypatch, capsys):
    spoil(monkeypatch, "int64 rest", "no_such_type rest")
    assert_falls_back(fresh, capsys, "Error")


def test_a_launch_that_fails_later(fresh, capsys):
    fresh.call(phimat.phi, A, 0)
    (device,) = devices._devices
    ((key, kernel),) = device.kernels.items()
    device.kernels[key] = kernel._replace(launch=lambda *_: 1 / 0)
    assert_falls_back(fresh, capsys, "ZeroDivisionError")


@pytest.mark.parametrize("target", ["torch"], indirect=True)
def test_without_the_bindings(fresh, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "phimat_backends._native.nvidia")
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    assert_falls_back(fresh, capsys, "pip install 'cuda-bindings")


@pytest.mark.parametrize("target", ["torch"], indirect=True)
def test_an_error_of_the_driver(driver, fresh, monkeypatch, capsys):
    monkeypatch.setattr(driver.state, "fails", True)
    assert_falls_back(fresh, capsys, "CUDA_ERROR_LAUNCH_FAILED")


def test_kernels_need_no_tape_machine(fresh, monkeypatch, capsys, recwarn):
    expected = phimat.expm(A)
    monkeypatch.setattr(settings, "machine", None)
    monkeypatch.setattr(settings, "variant", None)
    assert_close(fresh.call(phimat.expm, A), expected)
    assert not recwarn
    phimat.show_config()
    assert "device kernels: 1 in use on" in capsys.readouterr().out


def test_nothing_is_compiled_when_they_are_off(fresh, served, monkeypatch):
    monkeypatch.setattr(settings, "on_devices", False)
    assert_close(fresh.call(phimat.expm, A), phimat.expm(A))
    assert served == [False]
    assert not any(device.kernels for device in devices._devices)


@pytest.mark.parametrize(("switch", "state"), [("0", "off, by PHIMAT_NATIVE"), ("baseline", "on")])
def test_the_switch(switch, state):
    command = [sys.executable, "-c", "import phimat; phimat.show_config()"]
    shown = subprocess.check_output(command, env=os.environ | {"PHIMAT_NATIVE": switch}, text=True)
    assert f"device kernels: {state}" in shown
