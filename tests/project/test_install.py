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
print(*sorted({d.name.replace("_", "-") for d in metadata.distributions()} - {"pip", "setuptools"}))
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


@pytest.mark.parametrize("source", ["wheel", "sdist", "git", "no compiler"])
def test_install(source, clone, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", clone, cwd=tmp_path)
        (target,) = tmp_path.glob("*.whl")
    elif source == "sdist":
        code = "from setuptools import build_meta; build_meta.build_sdist('..')"
        run(sys.executable, "-c", code, cwd=clone)
        (target,) = tmp_path.glob("*.tar.gz")
    elif source == "no compiler":
        target = clone
    else:
        commit = "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "all"
        for arguments in ("init",), ("add", "."), commit:
            run("git", *arguments, cwd=clone)
        target = f"git+{clone.as_uri()}"
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    python = tmp_path / "env" / "bin" / "python"
    compiler = {"CC": str(tmp_path / "absent")} if source == "no compiler" else {}
    run(python, "-m", "pip", "install", target, cwd=tmp_path, **compiler)
    shutil.rmtree(clone)
    assert run(python, "-c", CHECK, cwd=tmp_path).split() == ["array-api-compat", "numpy", "phimat"]
    shown = run(python, "-c", "import phimat; phimat.show_config()", cwd=tmp_path)
    assert f"tape machine: {'not built' if compiler else settings.variants()[0]}" in shown


def test_first_command_of_the_readme(clone):
    assert float(run("bash", "ci/example", cwd=clone).split("relative error:")[1]) < 1e-12


def test_numpy_users_import_nothing_else(tmp_path):
    code = "import sys, phimat; phimat.phi([[1, 2], [3, 4]], 2); print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", code, cwd=tmp_path).split())
    assert not loaded & {"torch", "jax", "cupy", "dask", "scipy", "array_api_compat"}
    assert "phimat._tables.backward_error" not in loaded
