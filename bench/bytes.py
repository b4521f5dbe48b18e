"""Recall for the bytes, under cosine. Everyone trains on the same first rows of the database."""

import warnings
from collections.abc import Iterable

from bench import datasets
from bench.measure import Tables
from signfull_faiss._cli.measuring import harness
from signfull_faiss._cli.measuring.contenders import Contender, Faiss, Ours, budget, learned, opq
from signfull_faiss._runtime.ranking import recall

_LISTS = 256


def run(*parts: str) -> Tables:
    """A part is a data set, "bits", or "opq", which is slow to train."""
    for part in parts or (*datasets.REAL, "bits", "opq"):
        if part == "opq":
            yield "opq", [row for name in datasets.REAL for row in _recalls(name, _opq(name))]
        else:
            data, field = ("minilm", _widths()) if part == "bits" else (part, _field(part))
            yield f"bytes {part}", _recalls(data, field)


def _field(name: str) -> Iterable[Contender]:
    d = datasets.mapped(name).shape[1]
    probes = (8, 16, 32, 64) if name == "minilm" else (8, 32)
    yield learned(d, "cosine")
    yield learned(d, "cosine", _LISTS, probes, size=budget(d) + 3)
    yield Ours(d, "cosine", nbits=d + 40, encoder="learned", store="FastScan", refine=8)
    yield Ours(d, "cosine", center=True, store="FastScan")
    yield Faiss(d, "cosine", f"LSH{8 * budget(d)}rt")
    yield Faiss(d, "cosine", "RR,RaBitQfs")
    yield Faiss(d, "cosine", f"RR,IVF{_LISTS},RaBitQfs", probes)


def _opq(name: str) -> Iterable[Contender]:
    return (opq(datasets.mapped(name).shape[1], "cosine", bits) for bits in (4, 8))


def _widths(d: int = 384) -> Iterable[Contender]:
    for options in ({"encoder": "learned"}, {"center": True}):
        for nbits in (d // 2, d, 3 * d // 2, 2 * d):
            yield Ours(d, "cosine", nbits=nbits, store="FastScan", **options)
    yield Faiss(d, "cosine", "RR,RaBitQfs2")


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
