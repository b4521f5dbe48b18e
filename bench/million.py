"""A million rows. They are synthetic: noisy blends of minilm's, searched with its real queries."""

import numpy as np

from bench import datasets
from bench.field import Rabitqlib, compete
from bench.measure import Tables
from signfull_faiss._cli.contenders import Faiss, learned, opq

_ROWS, _LISTS, _PROBES = 1_000_000, 512, (16, 64)


def run() -> Tables:
    real, xq = datasets.load("minilm")
    (n, d), rng = real.shape, np.random.default_rng(0)
    xb = np.empty((_ROWS, d), np.float32)
    for part in np.split(xb, 100):
        first, second = real[rng.integers(n, size=(2, len(part)))]
        part[:] = first + 0.5 * second + 0.2 / d**0.5 * rng.standard_normal(part.shape, np.float32)
    field = [
        learned(d, "cosine"),
        learned(d, "cosine", _LISTS, _PROBES),
        Faiss(d, "cosine", "RR,RaBitQfs"),
        Faiss(d, "cosine", f"RR,IVF{_LISTS},RaBitQfs", _PROBES),
        opq(d, "cosine", 4),
        Rabitqlib(d, _LISTS, _PROBES),
    ]
    yield "million", compete(field, xb, xq, "cosine", rounds=3)[1]
