"""bench/ has no cycle of imports, and every study imports. Only the GPU's study is run."""

import ast
import graphlib
from importlib.util import find_spec

import pytest
from helpers import ROOT, run

from bench.__main__ import STUDIES
from bench.studies import gpu

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "bench").rglob("*.py")
    if path.parent.name != "ann_benchmarks"  # which is copied into another project
}


def imports(path):
    """The modules of bench/ that a file imports, inside its functions too."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                names.add(name if name in MODULES else node.module)
    return names & MODULES.keys()


def test_there_is_no_cycle():
    graph = {name: imports(path) for name, path in MODULES.items()}
    assert "bench.peers.on_disk" in graph["bench.studies.disk"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_command_lists_every_study():
    studies = {name.split(".")[2] for name in MODULES if name.startswith("bench.studies.")}
    assert studies == set(STUDIES)


@pytest.mark.slow
def test_every_study_imports():
    """It uses a new process, since importing the plugin changes FAISS."""
    left_out = () if find_spec("langchain_core") else ("bench.studies.stores",)
    code = """
        import importlib, sys
        for name in sys.argv[1:]:
            module = importlib.import_module(name)
            if name.rpartition(".")[0] == "bench.studies":
                assert callable(module.run), name
    """
    run(code, *(name for name in MODULES if name not in left_out))


@pytest.mark.slow
def test_the_gpu_benchmark_in_its_tiny_form(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    tables = dict(gpu.run("card", "million", "maxsim"))
    ours, _, *peers = tables["gpu million"]
    assert ours["setting"] == "plain" and peers
    assert all(row["alike"] > 0.9 and row["5 queries, ms"] > 0 for row in (ours, *peers))
    assert len(tables["gpu maxsim"]) == 2
