"""LangChain stores on minilm's 100,000 texts, with ready-made vectors."""

import importlib
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from langchain_core.embeddings import Embeddings

from bench import datasets, frontier
from bench.measure import Tables, race, settled_megabytes, threads
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.ranking import recall

_MODULES = {
    "signfull": "signfull_faiss.integrations.langchain",
    "FAISS": "langchain_community.vectorstores.faiss",
    "Chroma": "langchain_chroma",
}
_BATCH, _QUERIES, _TENANTS = 5000, 200, 100


class ReadyMade(Embeddings):
    vectors: Any = None  # of the batch that is being added

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return self.vectors

    def embed_query(self, text: str) -> list[float]:
        return [1.0] * 384


def run() -> Tables:
    os.environ["ANONYMIZED_TELEMETRY"] = "False"
    (xb, xq, truth), spawn = frontier.unit_set("minilm"), multiprocessing.get_context("spawn")
    xq, own = xq[:_QUERIES], np.arange(7, len(xb), _TENANTS)
    truths = {"": truth[:_QUERIES, :10], "filtered ": own[faiss.knn(xq, xb[own], 10)[1]]}
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        rows, runners = {}, {}
        for name in _MODULES:
            path = Path(folder, name)
            rows[name] = {"store": name} | pool.submit(_ingest, name, path).result()
            rows[name] |= pool.submit(_reopen, name, path, xq.tolist()).result()
            store = _open(name, path)
            for kind, options in {
                "": {},
                "filtered ": {"filter": {"tenant": 7}, "fetch_k": 2000},
            }.items():
                options = {
                    key: value
                    for key, value in options.items()
                    if name == "FAISS" or key == "filter"
                }
                some = xq.tolist()[
                    : _QUERIES if name == "signfull" or (name, kind) == ("Chroma", "") else 40
                ]
                runners[name, kind, len(some)] = search = partial(_search, store, some, options)
                rows[name][f"{kind}recall"] = round(recall(search(), truths[kind][: len(some)]), 3)
        with threads(1):
            for (name, kind, count), taken in race(runners, 3).items():
                rows[name][f"{kind}query, us"] = round(1e6 * taken / count)
    yield "stores", list(rows.values())


def _search(store: Any, queries: list, options: dict) -> list[list[int]]:
    found = (store.similarity_search_by_vector(query, 10, **options) for query in queries)
    return [[int(document.id) for document in documents] for documents in found]


def _open(name: str, path: Path, embedding: Any = None) -> Any:
    module, embedding = importlib.import_module(_MODULES[name]), embedding or ReadyMade()
    if name == "signfull":
        return module.SignFullStore(embedding, path)
    if name == "Chroma":  # this breadth gives it a recall of 0.95 too
        return module.Chroma(
            "texts", embedding, str(path), collection_metadata={"hnsw:search_ef": 40}
        )
    if path.exists():
        return module.FAISS.load_local(path, embedding, allow_dangerous_deserialization=True)
    return module.FAISS(embedding, faiss.IndexFlatL2(384), module.InMemoryDocstore(), {})


def _ingest(name: str, path: Path) -> dict:
    xb, texts, embedding = frontier.unit_set("minilm")[0], datasets.definitions(), ReadyMade()
    store, taken = _open(name, path, embedding), 0.0
    for part in slices(len(xb), _BATCH):
        embedding.vectors, numbers = xb[part].tolist(), range(part.start, part.stop)
        metadatas = [{"tenant": number % _TENANTS} for number in numbers]
        taken += seconds(
            partial(store.add_texts, texts[part], metadatas, ids=list(map(str, numbers)))
        )
    if name == "FAISS":
        taken += seconds(partial(store.save_local, path))
    return {
        "ingest, s": round(taken, 1),
        "disk, MB": round(sum(p.stat().st_size for p in path.rglob("*")) / 1e6),
    }


def _reopen(name: str, path: Path, queries: list) -> dict:
    """In a new process, once its modules are imported."""
    importlib.import_module(_MODULES[name])
    before, stores = settled_megabytes("VmRSS"), []
    opening = seconds(lambda: stores.append(_open(name, path)))
    first = seconds(partial(_search, stores[0], queries[:1], {}))
    _search(stores[0], queries, {})
    return {
        "reopen, s": round(opening, 2),
        "first query, s": round(first, 2),
        "memory, MB": round(settled_megabytes("VmRSS") - before),
    }
