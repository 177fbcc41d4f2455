"""Every example in the README, the manual and the docstrings runs."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import phimat

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = [*phimat.__all__, "ivp.ExpRB54"]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    assert f"::: phimat.{name}\n" in (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    (examples,) = doctest.DocTestFinder(recurse=False).find(
        attrgetter(name)(phimat), name, globs={}
    )
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert failed == 0 < attempted


@pytest.mark.parametrize("has_scipy", [True, False])
def test_help_lists_ivp_where_it_can_be_imported(has_scipy):
    code = "import pydoc, phimat; print('ivp' in dir(phimat)); pydoc.render_doc(phimat)"
    hide = "" if has_scipy else "import sys; sys.modules['scipy'] = None; "
    assert (
        subprocess.check_output([sys.executable, "-c", hide + code], text=True) == f"{has_scipy}\n"
    )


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


def test_example_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs/draw_tutorial.py"))
    shown = {path.name for path in ROOT.glob("docs/images/tutorial_*")}
    assert {path.name for path in tmp_path.iterdir()} == shown
