"""LangChain stores on minilm's 100,000 texts, with ready-made vectors."""

import importlib
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import faiss
import numpy as np
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

import signfull_faiss as sf
from bench.data import datasets
from bench.measure import Tables, new_process, race, threads
from signfull_faiss._cli.compare import seconds
from signfull_faiss._runtime.arrays import recall, slices
from signfull_faiss.integrations.langchain import SignFullStore

_STORES = ("signfull", "Chroma", "LanceDB")
_BATCH, _QUERIES, _TENANTS = 5000, 200, 100


class ReadyMade(Embeddings):
    vectors: list[list[float]] = [[1.0] * 384]  # noqa: RUF012 (of the texts in hand)

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return self.vectors

    def embed_query(self, text: str) -> list[float]:
        return self.vectors[0]


def run(*names: str) -> Tables:
    os.environ["ANONYMIZED_TELEMETRY"] = "False"
    xb, xq, truth = datasets.unit_set("minilm")
    xq, own = xq[:_QUERIES], np.arange(7, len(xb), _TENANTS)
    truths = {"": truth[:_QUERIES, :10], "filtered ": own[faiss.knn(xq, xb[own], 10)[1]]}
    asked = list(zip(datasets.definitions()[len(xb) :], xq.tolist(), strict=False))
    rows, runners = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for name in 2 * (names or _STORES):  # in turns, and the quicker fill of each counts
            shutil.rmtree(Path(folder, name), ignore_errors=True)
            with new_process() as submit:
                row = {"store": name} | submit(_fill, name, Path(folder, name)).result()
            print(row, flush=True)
            rows[name] = min(row, rows.get(name, row), key=lambda one: one["fill, s"])
        for name in rows:
            store = _open(name, Path(folder, name))
            for kind, search in _searches(name, store).items():
                is_slow = name == "LanceDB" or (name, kind) == ("Chroma", "filtered ")
                some = asked[: 40 if is_slow else _QUERIES]
                runners[name, kind, len(some)] = run = partial(_search, store, search, some)
                if kind in truths:
                    rows[name][f"{kind}recall"] = round(recall(run(), truths[kind][: len(some)]), 3)
        with threads(1):
            for (name, kind, count), taken in race(runners, 15).items():
                rows[name][f"{kind}query, us"] = round(1e6 * taken / count)
    yield "stores", list(rows.values())


def _searches(name: str, store: VectorStore) -> dict[str, Callable]:
    plain = partial(store.similarity_search, k=10)
    if name != "LanceDB":
        hybrid = {"hybrid ": partial(store.hybrid_search, k=10)} if name == "signfull" else {}
        return {"": plain, "filtered ": partial(plain, filter={"tenant": 7})} | hybrid

    def hybrid_search(text: str) -> list:
        """Its LangChain class builds the keyword index again for each query, so this goes round."""
        query = store.get_table().search(query_type="hybrid").text(text)
        found = query.vector(store.embeddings.embed_query(text)).limit(10).to_arrow()
        return store.results_to_docs(found)

    filtered = partial(plain, filter="metadata.tenant = 7", prefilter=True)
    return {"": plain, "filtered ": filtered, "hybrid ": hybrid_search}


def _search(store: VectorStore, search: Callable, asked: list) -> list[list[int]]:
    found = []
    for text, vector in asked:
        store.embeddings.vectors = [vector]
        found.append([document.metadata["n"] for document in search(text)])
    return found


def _open(name: str, path: Path) -> VectorStore:
    if name == "Chroma":  # this breadth gives it a recall of 0.95 too
        options = {"collection_metadata": {"hnsw:search_ef": 40}}
        return importlib.import_module("langchain_chroma").Chroma(
            "texts", ReadyMade(), str(path), **options
        )
    if name == "LanceDB":
        module = importlib.import_module("langchain_community.vectorstores")
        return module.LanceDB(embedding=ReadyMade(), uri=str(path), mode="append")
    return SignFullStore(ReadyMade(), path)


def _fill(name: str, path: Path) -> dict:
    """Fill a store until it answers every kind of query from an index. No compiling is timed."""
    xb, texts = datasets.unit_set("minilm")[0], datasets.definitions()
    if name == "signfull":
        sf.build_index(xb[:7000, :64]).search(xb[:1, :64], 10)
    store, taken = _open(name, path), 0.0
    for part in slices(len(xb), _BATCH):
        store.embeddings.vectors, numbers = xb[part].tolist(), range(part.start, part.stop)
        metadatas = [{"tenant": number % _TENANTS, "n": number} for number in numbers]
        ids = list(map(str, numbers))
        taken += seconds(partial(store.add_texts, texts[part], metadatas, ids=ids))
    adding = taken
    if name == "LanceDB":
        table = store.get_table()
        taken += seconds(partial(table.create_index, "l2", index_type="IVF_HNSW_SQ"))
        taken += seconds(partial(table.create_fts_index, "text"))
        taken += seconds(partial(table.create_scalar_index, "metadata.tenant"))
    size = sum(file.stat().st_size for file in path.rglob("*"))
    return {
        "fill, s": round(taken, 1),
        "of which adding": round(adding, 1),
        "disk, MB": round(size / 1e6),
    }
