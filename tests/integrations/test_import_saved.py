"""What `SignFullVectorStore` saved in earlier releases. See fixtures/write_vector_stores.py."""

import os
import pickle
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
from helpers import ROOT, TEXTS, embed, gaussian, run

pytest.importorskip("langchain_core")
pytest.importorskip("llama_index.core")
from llama_index.core.storage.docstore import SimpleDocumentStore
from llama_index.core.vector_stores import VectorStoreQuery

import signfull_faiss as sf
from signfull_faiss.integrations import langchain, llama_index

STORES, VECTORS = ROOT / "tests/fixtures/stores", gaussian(6, 24)[:5]
each_release = pytest.mark.parametrize("release", ["520bfc6", "7a21be2", "ec1958a"])


@each_release
@pytest.mark.parametrize("file", ["", "index.pkl", "store.pickle", "bytes.pickle"])
def test_langchain(release, file):
    store, ids = langchain.SignFullStore(None), [f"doc {n}" for n in range(5)]
    assert store.import_saved(STORES / f"langchain-{release}" / file) == ids
    same = {"when": datetime(2026, 1, 2, 3, 4, tzinfo=UTC), "price": "1.50"}
    assert [(one.id, one.page_content, one.metadata) for one in store.get()] == [
        (ids[n], TEXTS[n], same | {"n": n, "acl": {"tags": ["a", n]}}) for n in range(5)
    ]
    assert [store.similarity_search_by_vector(x, 1)[0].id for x in VECTORS] == ids


@each_release
@pytest.mark.parametrize("file", ["", "default__vector_store.json", "store.pickle"])
def test_llama_index(release, file):
    store, ids = llama_index.SignFullStore(), [f"node {n}" for n in range(5)]
    assert sorted(store.import_saved(STORES / f"llama-index-{release}" / file)) == ids
    assert [(one.text, one.metadata, one.ref_doc_id) for one in store.get_nodes()[::-1]] == [
        (TEXTS[n], {"n": n}, f"doc {n}" if n < 4 else None) for n in range(5)
    ]
    found = [store.query(VectorStoreQuery(x.tolist(), 1)).ids[0] for x in VECTORS]
    assert found == ids and store.metric == "l2"
    decoded = sf.read_index(STORES / f"llama-index-{release}/default__vector_store.json")
    np.testing.assert_array_equal([n.embedding for n in store.get_nodes()], decoded.reconstruct_n())


def test_the_first_release():
    (store := langchain.SignFullStore(None)).import_saved(STORES / "langchain-v1")
    found = store.similarity_search_by_vector(embed("blue sky"), 2)
    assert [document.page_content for document in found] == TEXTS[3:]
    with pytest.raises(FileNotFoundError, match="texts: pass the docstore"):
        (store := llama_index.SignFullStore()).import_saved(STORES / "llama-index-v1")
    store.import_saved(STORES / "llama-index-v1", docstore=SimpleDocumentStore())
    assert store.query(VectorStoreQuery(embed("blue sky"), 2)).ids == ["3", "4"]


def test_a_store_will_not_move_into_the_saved_folder(tmp_path):
    folder = shutil.copytree(STORES / "langchain-ec1958a", tmp_path / "saved")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(FileExistsError, match="import_saved"):
        langchain.SignFullStore(None, folder)
    with pytest.raises(FileExistsError, match="import_saved"):
        langchain.SignFullStore(None).backup(folder)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_metric_that_was_asked_for_stays():
    store = llama_index.SignFullStore(metric="cosine")
    store.import_saved(STORES / "llama-index-ec1958a")
    assert store.metric == "cosine"


def test_a_save_that_died_before_its_last_rename(tmp_path):
    folder = shutil.copytree(STORES / "langchain-ec1958a", tmp_path / "saved")
    token = (folder / "index.pkl").read_bytes().rpartition(pickle.STOP)[2].decode()
    (folder / "index.signfull").rename(folder / f"index.signfull.{token}.waiting")
    sf.write_index(sf.SignFullIndex(24), folder / "index.signfull")
    assert len(langchain.SignFullStore(None).import_saved(folder)) == 5


def test_a_pickle_runs_no_code_unless_it_is_trusted(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / "store.pickle").write_bytes(pickle.dumps((MakesAFolder(), None, {})))
    with pytest.raises(ValueError, match="allow_dangerous_deserialization"):
        langchain.SignFullStore(None).import_saved(tmp_path / "store.pickle")
    assert not (tmp_path / "made").exists()


@pytest.mark.slow
def test_neither_needs_the_frameworks_faiss_package():
    code = """
        import sys
        sys.modules["langchain_community"] = sys.modules["llama_index.vector_stores.faiss"] = None
        from signfull_faiss.integrations import langchain, llama_index
        stores = langchain.SignFullStore(None), llama_index.SignFullStore()
        for store, path in zip(stores, sys.argv[1:]):
            print(len(store.import_saved(path)), len(store.import_saved(f"{path}/store.pickle")))
    """
    folders = STORES / "langchain-ec1958a", STORES / "llama-index-ec1958a"
    assert run(code, *folders).split() == ["5"] * 4
