"""Imports point one way, as docs/architecture.md says."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("## Layers")[1]
ROWS = [re.findall(r"`(\w+)`", row) for row in re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)]
CONVENIENCE_METHODS = set(re.findall(r"`([A-Z]\w+\.\w+)`", PAGE))
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "dask_cpapr").rglob("*.py")
}
TREES = {name: ast.parse(file.read_text(encoding="utf-8")) for name, file in FILES.items()}


def imports(module, node, scope=""):
    """Each module that is imported anywhere below `node`, with the function that does so."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, scope) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        package = ".".join(FILES[module].parent.relative_to(ROOT).parts)
        base = resolve_name("." * node.level + (node.module or ""), package)
        members = (f"{base}.{alias.name}" for alias in node.names)
        yield from ((member if member in FILES else base, scope) for member in members)
    elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "formats":
        if (lazy := f"dask_cpapr.io.formats.{node.attr}") in FILES:  # it loads on first use
            yield lazy, scope
    elif isinstance(node, ast.ClassDef | ast.FunctionDef):
        scope = f"{scope}.{node.name}".lstrip(".")
    for child in ast.iter_child_nodes(node):
        yield from imports(module, child, scope)


IMPORTS = [
    (module, other, scope)
    for module, tree in TREES.items()
    if module not in ("dask_cpapr", "dask_cpapr.__main__")
    for other, scope in imports(module, tree)
]


def test_only_the_convenience_methods_import_from_a_later_layer():
    order = ["dask_cpapr." + name for row in ROWS for name in row]
    assert len(ROWS) <= 10

    def place(module):
        return order.index(".".join(module.split(".")[:2]))

    upward = {
        scope or module
        for module, other, scope in IMPORTS
        if other.split(".")[0] == "dask_cpapr" and place(other) > place(module)
    }
    assert upward == CONVENIENCE_METHODS


def test_no_modules_import_each_other():
    graph = TopologicalSorter()
    for module, other, scope in IMPORTS:
        if scope not in CONVENIENCE_METHODS:
            graph.add(module, other)
    assert ("dask_cpapr.tensor", "dask_cpapr.store.copies", "") in IMPORTS
    graph.prepare()  # raises CycleError, which names the modules


def test_each_library_stays_in_its_layers():
    def layers_using(*libraries):
        return {m.split(".")[1] for m, other, _ in IMPORTS if other.split(".")[0] in libraries}

    assert layers_using("zarr") == {"store"}
    assert layers_using("numba") == {"kernels"}
    assert layers_using("pyarrow") == {"io"}
    assert not layers_using("dask", "distributed") & {"kernels", "store", "solvers", "analysis"}


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
