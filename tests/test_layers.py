"""Imports point one way, as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports():
    """For each module of the package, the modules that it imports, anywhere in its code."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "dask_cpapr").rglob("*.py")
    }
    found = {name: set() for name in files}
    for name, file in files.items():
        package = ".".join(file.parent.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                members = (f"{base}.{alias.name}" for alias in node.names)
                found[name] |= {member if member in files else base for member in members}
    return {name: used for name, used in found.items() if "." in name and "__main__" not in name}


def test_a_layer_imports_only_from_those_above():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("## Layers")[1]
    rows = [re.findall(r"`(\w+)`", line) for line in table.splitlines() if line.startswith("| `")]
    depth = {name: number for number, row in enumerate(rows) for name in row}
    for module, used in imports().items():
        for other in (name for name in used if name.startswith("dask_cpapr.")):
            assert depth[other.split(".")[1]] <= depth[module.split(".")[1]], (module, other)


def test_no_modules_import_each_other():
    graph = imports()
    assert "dask_cpapr.nonzeros" in graph["dask_cpapr.tensor"]  # imported as `from a import b`
    TopologicalSorter(graph).prepare()  # raises CycleError, which names the modules


def test_the_kernels_know_neither_dask_nor_zarr():
    kernels = [used for name, used in imports().items() if name.startswith("dask_cpapr.kernels")]
    assert {name.split(".")[0] for used in kernels for name in used} & {
        "dask",
        "zarr",
        "numba",
    } == {"numba"}
