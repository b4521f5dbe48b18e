"""The JAX and FAISS paths: lists on JAX's default devices, the lone query, and exports."""

from functools import partial
from typing import Any

import faiss
import jax
import numpy as np

import signfull_faiss as sf
from bench import disk, frontier
from bench.measure import Tables, race, threads
from signfull_faiss._cli.measuring.harness import exact_neighbours
from signfull_faiss._index.base import owner_of
from signfull_faiss._runtime.ranking import recall
from signfull_faiss._search.fastscan.call import Call
from signfull_faiss._search.fastscan.engine import FastScanEngine

_QUERIES = 256  # that are timed


def run(*parts: str) -> Tables:
    known = {"lists": _lists, "lone query": _lone_query, "exports": _exports}
    for part in parts or known:
        yield f"device {part}", known[part]()


def _lists() -> list[dict]:
    """The index is `build_index`'s, and the CPU's search of it follows no links here."""
    rows = []
    for name in ("minilm", "words"):
        (xq, truth), path = disk.queries_and_truth(name), disk.file_of(name)
        index = sf.read_index(path) if path.exists() else sf.build_index(disk.rows_of(name))
        device, nprobe = sf.DeviceIndex(index, jax.devices()), 8
        while (reached := recall(device.search(xq, 10, nprobe=nprobe)[1], truth)) < 0.95:
            nprobe = int(nprobe * (2 if reached < 0.9 else 1.15))
        state = owner_of(index).state
        count = 10 * state.settings.k_factor
        on_cpu = _scanned(state.fastscan, xq, nprobe, count)
        search = partial(device.search, xq[:_QUERIES], 10)
        times = race({"every row": search, "lists": partial(search, nprobe=nprobe)}, 3)
        rows.append(
            {"data": name, "device": jax.devices()[0].device_kind, "nprobe": nprobe}
            | {"recall": round(reached, 4), "SignFullIndex": round(recall(on_cpu, truth), 4)}
            | {"in the same lists": round(recall(_without_shortcuts(index, xq, nprobe), truth), 4)}
            | {f"{kind}, us": round(1e6 * taken / _QUERIES) for kind, taken in times.items()}
        )
    return rows


def _without_shortcuts(index: Any, xq: np.ndarray, nprobe: int) -> np.ndarray:
    """With no tree, the CPU scans the very lists that the device does."""
    state = owner_of(index).state
    codec = state.codec.with_centroids(state.codec.centroids.without_tree())
    engine, count = FastScanEngine(codec, state.table, state.settings), state.settings.k_factor
    return _scanned(engine, xq, nprobe, 10 * count)


def _scanned(engine: FastScanEngine, xq: np.ndarray, nprobe: int, count: int) -> np.ndarray:
    plan = engine.fixed_plan(10, nprobe, count, follows_links=False)
    return Call(engine.codec, plan, 10).search(xq)[1]


def _lone_query() -> list[dict]:
    xb, xq, _ = frontier.unit_set("minilm")
    index = sf.SignFullIndex(xb.shape[1], xb.shape[1])
    index.add(xb)
    binary, queries = owner_of(index).state.table.store.index, xq[:_QUERIES, None]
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
    """On minilm, with log-normal lengths so that the metrics differ."""
    (xb, xq, _), rows = frontier.unit_set("minilm"), []
    xb = xb * np.random.default_rng(0).lognormal(0, 0.2, (len(xb), 1)).astype(np.float32)
    for metric in ("cosine", "ip", "l2"):
        index, truth = sf.build_index(xb, metric=metric), exact_neighbours(xb, xq, metric, 10)
        data = faiss.serialize_index(index.to_faiss())
        both = {"ours": index, "exported": faiss.deserialize_index(data)}
        with threads(1):
            times = race({name: partial(_singly, one, xq) for name, one in both.items()}, 3)
        row = {"metric": metric, "exported bytes": round(len(data) / len(xb))}
        for name, one in both.items():
            row[f"{name}, recall"] = round(recall(one.search(xq, 10)[1], truth), 4)
            row[f"{name}, us"] = round(1e6 * times[name] / len(xq))
        rows.append(row)
    return rows


def _singly(index: Any, xq: np.ndarray) -> None:
    for query in xq[:, None]:
        index.search(query, 10)
