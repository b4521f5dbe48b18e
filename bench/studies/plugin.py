"""What an id map adds to a search, and `rerank_bits` beside plain NumPy."""

from functools import partial

import faiss
import numpy as np

import signfull_faiss as sf
import signfull_faiss.plugin
from bench.data import datasets
from bench.measure import Tables, race, search_singly, threads
from signfull_faiss._runtime.arrays import recall

_CANDIDATES = 200


def run(*parts: str) -> Tables:
    data = datasets.unit_set("minilm")
    for part in parts or ("id map", "rerank"):
        yield f"plugin {part}", _id_map(*data) if part == "id map" else _rerank(*data)


def _id_map(xb: np.ndarray, xq: np.ndarray, truth: np.ndarray) -> list[dict]:
    """The direct search is of the very index that is inside the id map."""
    mapped = faiss.index_factory(xb.shape[1], "IDMap,SignFull")
    mapped.add_with_ids(xb, 7 * np.arange(len(xb)))
    indexes, queries = {"direct, us": mapped.index, "id map, us": mapped}, list(xq[:, None])
    with threads(1):
        alone = race(
            {name: partial(search_singly, one, queries) for name, one in indexes.items()}, 41
        )
    batch = race({name: partial(one.search, xq, 10) for name, one in indexes.items()}, 41)
    return [
        {"call": call} | {name: round(1e6 * taken / len(xq), 1) for name, taken in times.items()}
        for call, times in (("one query", alone), ("batch", batch))
    ]


def _rerank(xb: np.ndarray, xq: np.ndarray, truth: np.ndarray) -> list[dict]:
    bits = np.packbits(xb > 0, axis=1)
    ids = faiss.knn_hamming(np.packbits(xq > 0, axis=1), bits, _CANDIDATES)[1]
    bits, rerankers = bits[ids], {"rerank_bits": sf.rerank_bits, "NumPy": _with_numpy}
    runners = {}
    for name, rerank in rerankers.items():
        runners[name, "batch, us"] = partial(rerank, xq, bits, 10)
        runners[name, "one query, us"] = lambda rerank=rerank: [
            rerank(xq[n : n + 1], bits[n : n + 1], 10) for n in range(len(xq))
        ]
    rows = {"Hamming": {"order": "Hamming", "recall": round(recall(ids[:, :10], truth[:, :10]), 4)}}
    for name, rerank in rerankers.items():
        found = np.take_along_axis(ids, rerank(xq, bits, 10)[1], axis=1)
        rows[name] = {"order": name, "recall": round(recall(found, truth[:, :10]), 4)}
    for (name, column), taken in race(runners, 11).items():
        rows[name][column] = round(1e6 * taken / len(xq), 1)
    return list(rows.values())


def _with_numpy(xq: np.ndarray, bits: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The product with the unpacked bits orders candidates as rho_sn does."""
    scores = (np.unpackbits(bits, axis=-1).astype(np.float32) @ xq[:, :, None])[:, :, 0]
    places = np.argsort(-scores, axis=1)[:, :k]
    return scores[np.arange(len(xq))[:, None], places], places
