"""The folders form layers, and no modules import each other in a circle."""

import ast
import graphlib

from helpers import ROOT

LAYERS = [
    "_runtime",
    "_kernels",
    "_inputs",
    "_storage",
    "_coding",
    "_search",
    "_core",
    "_recall",
    "_persist",
    "_faiss",
    "_readers",
    "_index",
    "_device",
    "_documents",
    "_cli",
    "integrations",
]
PACKAGE = ROOT / "signfull_faiss"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (PACKAGE / layer).rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("signfull_faiss."):
            module = node.module.removeprefix("signfull_faiss.")
            for name in (f"{module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else module


def test_each_folder_imports_only_those_below_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for name, path in MODULES.items():
        allowed = LAYERS[: LAYERS.index(name.split(".")[0]) + 1]
        assert [other for other in imports(path) if other.split(".")[0] not in allowed] == [], name


def test_there_is_no_cycle():
    graph = {name: set(imports(path)) for name, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)
