"""Recall for the bytes, under cosine. Everyone trains on the same first rows of the database."""

import warnings
from collections.abc import Iterable

from bench import datasets
from bench.measure import Tables
from signfull_faiss._cli.measuring import harness
from signfull_faiss._cli.measuring.contenders import Contender, Faiss, Ours, budget, learned
from signfull_faiss._runtime.ranking import recall


def run(*names: str) -> Tables:
    for name in names or datasets.REAL:
        yield f"bytes {name}", _recalls(name, _field(name))


def _field(name: str) -> Iterable[Contender]:
    d = datasets.mapped(name).shape[1]
    yield learned(d, "cosine")
    yield Ours(d, "cosine", center=True, store="FastScan")
    yield Faiss(d, "cosine", f"LSH{8 * budget(d)}rt")
    yield Faiss(d, "cosine", "RR,RaBitQfs")


def _recalls(name: str, field: Iterable[Contender]) -> list[dict]:
    xb, xq = datasets.load(name)
    truth, rows = harness.exact_neighbours(xb, xq, "cosine", 10), []
    for one in field:
        with warnings.catch_warnings(action="ignore"):  # uncentred indexes compete on purpose
            size = harness.build(one, xb, xb[: harness.TRAINING_ROWS]).bytes_per_vector
        for setting in one.settings:
            one.configure(setting)
            found = round(recall(one.search(xq, 10), truth), 4)
            rows.append({"data": name, "index": one.name, **setting})
            rows[-1] |= {"recall": found, "bytes": round(size, 1)}
    return rows
