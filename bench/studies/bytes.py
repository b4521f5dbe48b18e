"""Recall for the bytes: of short codes, of near duplicates, and on FAISS's tutorial data."""

import warnings
from collections.abc import Iterable

import faiss
import numpy as np

import signfull_faiss as sf
from bench.data import datasets
from bench.measure import Tables
from signfull_faiss._cli import compare
from signfull_faiss._cli.contenders import (
    Contender,
    FaissContender,
    SignFullContender,
    learned_contender,
    opq_contender,
)
from signfull_faiss._runtime.arrays import recall


def run(*names: str) -> Tables:
    others = {"tutorial": _tutorial, "duplicates": _duplicates}
    for name in names or (*datasets.REAL, *others):
        yield f"bytes {name}", others[name]() if name in others else _recalls(name, _field(name))


def _field(name: str) -> Iterable[Contender]:
    d = datasets.mapped(name).shape[1]
    yield learned_contender(d, "cosine")
    yield SignFullContender(d, "cosine", center=True, store="FastScan")
    yield SignFullContender(d, "cosine")
    yield FaissContender(d, "cosine", "LSHr")
    yield opq_contender(d, "cosine", 4)
    yield FaissContender(d, "cosine", f"PQ{d // 8}np")
    yield FaissContender(d, "cosine", "RR,RaBitQfs")


def _recalls(name: str, field: Iterable[Contender]) -> list[dict]:
    """Each contender's recall under cosine. All train on the same first rows of the database."""
    xb, xq = datasets.load(name)
    truth, rows = compare.exact_neighbours(xb, xq, "cosine", 10), []
    for one in field:
        with warnings.catch_warnings(action="ignore"):  # uncentred indexes compete on purpose
            size = compare.build_contender(one, xb, xb[: compare.TRAINING_ROWS]).bytes_per_vector
        for setting in one.settings:
            found = round(recall(one.searcher(10, **setting)(xq), truth), 4)
            rows.append({"data": name, "index": one.name, **setting})
            rows[-1] |= {"recall": found, "bytes": round(size, 1)}
    return rows


def _tutorial() -> list[dict]:
    """As in FAISS's "Getting started": uniform vectors whose first value rises with their id."""
    rng, rows = np.random.default_rng(0), []
    xb, xq = (rng.random((count, 64), np.float32) for count in (100_000, 10_000))
    xb[:, 0] += np.arange(len(xb)) / 1000
    xq[:, 0] += np.arange(len(xq)) / 1000
    truth = faiss.knn(xq, xb, 10)[1]
    for nbits in (64, None):
        with warnings.catch_warnings(action="ignore"):  # which say that signs alone need a mean
            index = sf.SignFullIndex(64, nbits, metric="l2")
            index.add(xb)
        found = round(recall(index.search(xq, 10)[1], truth), 4)
        rows.append({"target": index.recall, "recall": found, "bytes": index.code_size})
    return rows


def _duplicates(count: int = 8000, threshold: float = 0.95) -> list[dict]:
    x, rows = datasets.load("chunks")[0][:count], []
    faiss.normalize_L2(x)
    is_pair = np.triu(x @ x.T, 1) > threshold
    signs = sf.SignFullIndex(x.shape[1], x.shape[1])
    signs.add(x)
    for name, index in {"signs": signs, "self-tuning": sf.build_index(x)}.items():
        is_right = is_pair[*index.near_duplicates(threshold)[1].T]
        row = {"index": name, "precision": round(is_right.mean(), 3)}
        rows.append(row | {"recall": round(is_right.sum() / is_pair.sum(), 3)})
    return rows
