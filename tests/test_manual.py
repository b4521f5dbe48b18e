"""Every block of code in the README and the docs runs as it is written, and every link leads on."""

import re
import shlex

import numpy as np
import pytest
from helpers import ROOT, embeddings

from signfull_faiss._cli.main import main

README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]
NEEDS = {
    "moving.md": ("chromadb", "lancedb", "langchain_community", "llama_index.vector_stores.faiss"),
    "stores.md": ("haystack", "langchain_core", "llama_index.core"),
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each([*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"])
def test_a_pages_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / link if link else page
        assert target.exists(), link
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/(\S+)\) \|", README.read_text())
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES[1:]) <= 16_000


def test_no_block_escapes_the_tests():
    """.ci/run runs the README's two commands, and the tests below run the other blocks."""
    fences = [(p.name, kind) for p in PAGES for kind in re.findall(r"```(.*)", p.read_text())[::2]]
    others = [fence for fence in fences if fence[1] != "python"]
    assert others == [("README.md", "sh"), ("command-line.md", "sh"), ("serving.md", "dockerfile")]


@pytest.mark.slow
@each([page for page in PAGES if blocks(page, "python")])
def test_a_pages_python_runs_by_itself(page, tmp_path, monkeypatch):
    for name in NEEDS.get(page.name, ()):
        pytest.importorskip(name)
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.slow
def test_the_commands_in_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("vectors.npy", embeddings(900, 16))
    np.save("queries.npy", embeddings(3, 16, seed=1))
    np.save("more.npy", embeddings(9, 16, seed=2))
    for command in blocks(ROOT / "docs" / "command-line.md", "sh")[0].splitlines():
        program, *arguments = shlex.split(command)
        assert program == "signfull-faiss" and main(arguments) == 0, command
    assert len((tmp_path / "found.csv").read_text().splitlines()) == 1 + 3 * 5
    assert (tmp_path / "compare.png").exists()
