"""Under mypy, a result has the type of the arguments' library."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow  # the first run must read PyTorch and JAX
def test_results_have_the_library_of_the_arguments():
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file=",
        "--strict",
        "--follow-imports=silent",
    ]
    command += ["--cache-dir", ROOT / ".mypy_cache" / "users", Path(__file__).with_name("typed.py")]
    paths = {"MYPYPATH": os.pathsep.join(str(ROOT / name) for name in ("src", "backends"))}
    run = subprocess.run(command, capture_output=True, text=True, env=os.environ | paths)
    assert run.returncode == 0, run.stdout + run.stderr
