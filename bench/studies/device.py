"""The JAX and FAISS paths: a device's recall, the lone query, and exports."""

from functools import partial

import faiss
import numpy as np

import signfull_faiss as sf
from bench.data import datasets, question_sets
from bench.measure import Tables, race, search_singly, threads
from signfull_faiss._cli.compare import exact_neighbours
from signfull_faiss._index.base import handle_of
from signfull_faiss._runtime.arrays import recall

_QUERIES = 256  # that are timed


def run(*parts: str) -> Tables:
    known = {"recall": _recall, "lone query": _lone_query, "exports": _exports}
    for part in parts or known:
        yield f"device {part}", known[part]()


def _recall() -> list[dict]:
    """The recall of `build_index`'s index on a device. Both kernels have the same arithmetic."""
    rows = []
    for name in ("wiki", "wiki-static", "words"):
        xb, kinds = datasets.load(name) if name == "words" else question_sets.load(name)
        kinds = {"alike": kinds} if name == "words" else kinds
        device = sf.DeviceIndex(sf.build_index(xb))
        row = {"data": name, "candidates": device.codes.search_size.candidates}
        for kind, xq in kinds.items():
            truth = exact_neighbours(xb, xq, "cosine", 10)
            row[kind] = round(recall(device.search(xq, 10)[1], truth), 3)
        rows.append(row)
    return rows


def _lone_query() -> list[dict]:
    xb, xq, _ = datasets.unit_set("minilm")
    index = sf.SignFullIndex(xb.shape[1], xb.shape[1])
    index.add(xb)
    binary, queries = handle_of(index).state.table.store.index, xq[:_QUERIES, None]
    signs = index.sa_encode(xq[:_QUERIES])[:, None]

    def hamming(use_heap: bool) -> None:
        binary.use_heap = use_heap
        for query in signs:
            binary.search(query, 200)

    runners = {
        "SignFullIndex": lambda: [index.search(query, 10) for query in queries],
        "Hamming top 200, heap": partial(hamming, True),
        "Hamming top 200, counting": partial(hamming, False),
    }
    with threads(1):
        times = race(runners, 15)
    return [{"call": name, "us": round(1e6 * taken / _QUERIES)} for name, taken in times.items()]


def _exports() -> list[dict]:
    """Export indexes of minilm, with log-normal lengths so that the metrics differ."""
    (xb, xq, _), rows = datasets.unit_set("minilm"), []
    xb = xb * np.random.default_rng(0).lognormal(0, 0.2, (len(xb), 1)).astype(np.float32)
    for metric in ("cosine", "ip", "l2"):
        index, truth = sf.build_index(xb, metric=metric), exact_neighbours(xb, xq, metric, 10)
        data = faiss.serialize_index(index.to_faiss())
        both = {"ours": index, "exported": faiss.deserialize_index(data)}
        with threads(1):
            times = race(
                {name: partial(search_singly, one, xq[:, None]) for name, one in both.items()}, 3
            )
        row = {"metric": metric, "exported bytes": round(len(data) / len(xb))}
        for name, one in both.items():
            row[f"{name}, recall"] = round(recall(one.search(xq, 10)[1], truth), 4)
            row[f"{name}, us"] = round(1e6 * times[name] / len(xq))
        rows.append(row)
    return rows
