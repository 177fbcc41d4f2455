"""The package installs and runs away from the checkout, and brings no framework with it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from phimat_backends._native import settings

ROOT = Path(__file__).parents[2]
CHECK = """
import importlib.metadata as metadata, importlib.resources as resources, phimat
assert phimat.phi([[0, 6], [0, 0]], 1).tolist() == [[1, 3], [0, 1]]
assert phimat.__version__ == metadata.version("phimat")
assert (resources.files("phimat") / "py.typed").is_file()
print(*sorted({d.name.replace("_", "-") for d in metadata.distributions()}))
phimat.show_config()
"""


def run(*command, cwd, **variables):
    clean = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PHIMAT_NATIVE")}
    done = subprocess.run(command, cwd=cwd, env=clean | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def clone(tmp_path):
    skipped = shutil.ignore_patterns(".*", "__pycache__", "results", "build", "*.egg-info", "*.so")
    return shutil.copytree(ROOT, tmp_path / "clone", ignore=skipped)


def commit(clone):
    author = "-c", "user.name=test", "-c", "user.email=test@example.com"
    for arguments in ("init",), ("add", "."), (*author, "commit", "-m", "all"):
        run("git", *arguments, cwd=clone)


def installed(target, folder, **variables):
    """What a new environment with the target says of itself, once the sources have gone."""
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=folder)
    python = folder / "env" / "bin" / "python"
    pip = sys.executable, "-m", "pip", "--python", python
    run(*pip, "install", "--no-compile", target, cwd=folder, **variables)
    for name in "clone", "checkout":
        shutil.rmtree(folder / name, ignore_errors=True)
    packages, _, configuration = run(python, "-c", CHECK, cwd=folder).partition("\n")
    assert packages.split() == ["array-api-compat", "numpy", "phimat"]
    return configuration


def test_install_from_git_through_an_sdist_and_a_wheel(clone, tmp_path):
    # One build shows that each of the three holds all that is needed.
    commit(clone)
    run("git", "clone", clone, "checkout", cwd=tmp_path)
    code = "from setuptools import build_meta; build_meta.build_sdist('..')"
    run(sys.executable, "-c", code, cwd=tmp_path / "checkout")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", *tmp_path.glob("*.tar.gz"), cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert f"tape machine: {settings.variants()[0]}" in installed(wheel, tmp_path)


def test_install_without_a_compiler(clone, tmp_path):
    commit(clone)
    shown = installed(f"git+{clone.as_uri()}", tmp_path, CC=str(tmp_path / "absent"))
    assert "tape machine: not built" in shown


def test_first_command_of_the_readme(clone):
    shown = run("bash", "ci/example", cwd=clone, CC=str(clone / "absent"))  # ci/test builds so too
    assert float(shown.split("relative error:")[1]) < 1e-12


def test_numpy_users_import_nothing_else(tmp_path):
    code = "import sys, phimat; phimat.phi([[1, 2], [3, 4]], 2); print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", code, cwd=tmp_path).split())
    assert not loaded & {"torch", "jax", "cupy", "dask", "scipy", "array_api_compat"}
    assert "phimat._tables.backward_error" not in loaded
