"""Us and FAISS at about d / 8 + 8 bytes a vector, on the real data sets."""

from bench import datasets
from bench.field import compete
from bench.measure import Tables
from signfull_faiss._measuring.contenders import Faiss, Ours, budget, learned, opq

_LISTS = 256


def run(*names: str) -> Tables:
    for name in names or datasets.REAL:
        xb, xq = datasets.load(name)
        d = xb.shape[1]
        probes = (8, 16, 32, 64) if name == "minilm" else (8, 32)
        field = [
            learned(d, "cosine"),
            learned(d, "cosine", _LISTS, probes),
            Ours(d, "cosine", center=True, store="FastScan"),
            Ours(d, "cosine"),
            Faiss(d, "cosine", "Flat"),
            Faiss(d, "cosine", f"LSH{8 * budget(d)}rt"),
            Faiss(d, "cosine", "RR,RaBitQfs"),
            Faiss(d, "cosine", f"RR,IVF{_LISTS},RaBitQfs", probes),
            opq(d, "cosine", 4),
            opq(d, "cosine", 8),
        ]
        yield f"bytes {name}", compete(field, xb, xq, "cosine")
