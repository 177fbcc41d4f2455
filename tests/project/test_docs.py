"""Every example in the README, the manual and the docstrings runs."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import phimat

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", phimat.__all__)
def test_docstring(name):
    (examples,) = doctest.DocTestFinder(recurse=False).find(getattr(phimat, name), name, globs={})
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert failed == 0 < attempted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), names)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda x: x.name)
def test_example(script, tmp_path):
    assert "\nassert " in script.read_text(encoding="utf-8")
    as_a_user = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, script]
    run = subprocess.run(command, cwd=tmp_path, env=as_a_user, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
