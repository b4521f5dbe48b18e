"""The examples, and the code in the README and the docs, run as they are written."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, embeddings, python

from signfull_faiss._cli.main import main

OPTIONAL = {
    "datasets",
    "huggingface_hub",
    "langchain_core",
    "llama_index",
    "onnxruntime",
    "psycopg",
    "pylate",
}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def has_pgvector():
    if not (shutil.which("pg_ctl") and shutil.which("pg_config")):
        return False
    shared = subprocess.check_output(["pg_config", "--sharedir"], text=True).strip()
    return Path(shared, "extension", "vector.control").exists()


def example(name, monkeypatch, capsys):
    if name == "dask_shards":  # its workers import the main module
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
    "huggingface_datasets": r"^\S+  shutil.disk_usage",
    "knn_classifier": r"signs accuracy 0\.9[6-9]",
    "langchain_store": r"^\S+  shutil.disk_usage",
    "llama_index_store": r"^\S+  shutil.disk_usage",
    "near_duplicates": r"^\d\d+ near-duplicate pairs",
    "semantic_search": r"shutil.rmtree",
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


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    """The blocks of a page share their names, and start from the README's."""
    text, names = page.read_text(), {}
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    monkeypatch.chdir(tmp_path)
    assert set(re.findall(r"```(\w+)", text)) <= {"python", "sh"}
    if page.name == "stores.md":
        for name in ("haystack", "langchain_community", "llama_index.core"):
            pytest.importorskip(name)
    if "```python" in text:
        for source in dict.fromkeys([PAGES[0], page]):
            for block in re.findall(r"```python\n(.*?)```", source.read_text(), re.DOTALL):
                exec(compile(block, source.name, "exec"), names)


@pytest.mark.slow
def test_the_commands_in_the_manual_run(tmp_path, monkeypatch):
    """The other shell blocks install, test or benchmark the package."""
    monkeypatch.chdir(tmp_path)
    np.save("vectors.npy", embeddings(900, 16))
    np.save("queries.npy", embeddings(3, 16, seed=1))
    np.save("more.npy", embeddings(9, 16, seed=2))
    text = "".join(page.read_text() for page in PAGES)
    for command in re.findall(r"^signfull-faiss (.*)", text, re.MULTILINE):
        assert main(shlex.split(command)) == 0, command
    assert len((tmp_path / "found.csv").read_text().splitlines()) == 1 + 3 * 5
    assert (tmp_path / "compare.png").exists()
