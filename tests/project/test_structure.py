"""Imports go one way, as docs/architecture.md lays out."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = [
    "phimat_backends",
    "phimat._tables",
    "phimat._kernel",
    "phimat._operators",
    "phimat._actions",
    "phimat._accept",
    "phimat._prepare",
    "phimat._integrate",
    "phimat",
]
FRAMEWORKS = {"torch", "jax", "cupy", "cupyx", "dask", "scipy"}
FILES = {
    ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in (ROOT / "src", ROOT / "backends")
    for path in folder.rglob("*.py")
}


def imports(module, in_functions=True):
    """The modules that a module names in its import statements."""
    path = FILES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    nodes, found = [ast.parse(path.read_text(encoding="utf-8"))], set()
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{source}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else source for name in names}
        elif in_functions or not isinstance(node, ast.FunctionDef):
            nodes += ast.iter_child_nodes(node)
    return found


def layer(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


@pytest.mark.parametrize("module", FILES)
def test_imports_go_down(module):
    for name in imports(module):
        if name in FILES:
            assert layer(name) <= layer(module), name
        if layer(module):
            assert name.partition(".")[0] not in FRAMEWORKS - (
                {"scipy"} if module == "phimat.ivp" else set()
            )
            assert not name.startswith("phimat_backends."), "that is an adapter's own business"
        if module.startswith("phimat_backends._interface") and name in FILES:
            assert name.startswith("phimat_backends._interface")


def test_no_imports_in_a_circle():
    # `find` imports an adapter only when it is called, and the adapter may call it in turn.
    graph = {name: imports(name, name != "phimat_backends") & FILES.keys() for name in FILES}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_the_top_holds_few_files():
    assert len(list((ROOT / "src" / "phimat").glob("*.py"))) <= 14
