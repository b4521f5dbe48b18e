"""Recall from d / 2 to 2 d bits on minilm."""

from bench import datasets
from bench.field import compete
from bench.measure import Tables
from signfull_faiss._measuring.contenders import Faiss, Ours, opq


def run() -> Tables:
    xb, xq = datasets.load("minilm")
    d = xb.shape[1]
    widths = (d // 2, d, 3 * d // 2, 2 * d)
    field = [
        *(Ours(d, "cosine", nbits=n, encoder="learned", store="FastScan") for n in widths),
        *(Ours(d, "cosine", nbits=n, center=True, store="FastScan") for n in widths),
        *(opq(d, "cosine", 4, n // 8) for n in (d // 2, d, 2 * d)),
        Faiss(d, "cosine", "RR,RaBitQfs2"),
    ]
    yield "bits", compete(field, xb, xq, "cosine", rounds=3)
