"""The scripts in examples/ run as they are written."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, python

OPTIONAL = {
    "datasets",
    "huggingface_hub",
    "langchain_core",
    "llama_index",
    "onnxruntime",
    "psycopg",
    "pylate",
}


def has_pgvector():
    if not (shutil.which("pg_ctl") and shutil.which("pg_config")):
        return False
    shared = subprocess.check_output(["pg_config", "--sharedir"], text=True).strip()
    return Path(shared, "extension", "vector.control").exists()


def example(name, monkeypatch, capsys):
    if name in ("dask_shards", "serving"):  # their workers import the main module
        command = [sys.executable, ROOT / "examples" / f"{name}.py"]
        return subprocess.check_output(command, env=python("")["env"], text=True)
    if name == "pgvector_rerank" and not has_pgvector():
        pytest.skip("needs PostgreSQL with pgvector on the PATH")
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name])
    try:
        runpy.run_path(f"{ROOT}/examples/{name}.py", run_name="__main__")
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL:
            raise
        pytest.skip(f"needs {error.name}")
    return capsys.readouterr().out


RISING = ["binary_embeddings", "from_faiss", "pgvector_rerank", "quickstart", "refine"]
PRINTED = {
    "colbert": r"everything in it\n.*shutil.rmtree",
    "dask_shards": r"1597 rows.*\[1000 ",
    "faiss_program": r"IDMap,SignFull recall@10 1.000",
    "from_ivf": r"tuned +recall@10 0\.9",
    "fused_search": r"recall@10 0\.[789]",
    "hard_negatives": r"before: 0\.[0-7].*\nafter: 0\.9",
    "huggingface_datasets": r"^\S+  shutil.disk_usage",
    "knn_classifier": r"signs accuracy 0\.9[6-9]",
    "langchain_store": r"^\S+  shutil.disk_usage",
    "llama_index_store": r"^\S+  shutil.disk_usage",
    "near_duplicates": r"^\d\d+ near-duplicate pairs",
    "semantic_search": r"shutil.rmtree",
    "serving": r"\[2000, 2000\] vectors",
    "to_faiss": r"IndexPreTransform recall@10 0\.[78]",
}


def test_every_example_is_run():
    assert {path.stem for path in ROOT.glob("examples/[a-z]*.py")} == {*RISING, *PRINTED}


@pytest.mark.slow
@pytest.mark.parametrize("name", RISING)
def test_an_example_shows_a_gain(name, monkeypatch, capsys):
    recalls = re.findall(r"recall@10 (\S+)", example(name, monkeypatch, capsys))
    assert len(recalls) > 1 and recalls == sorted(set(recalls))


@pytest.mark.slow
@pytest.mark.parametrize("name", PRINTED)
def test_an_example_finds_its_answer(name, monkeypatch, capsys):
    assert re.search(PRINTED[name], example(name, monkeypatch, capsys))
