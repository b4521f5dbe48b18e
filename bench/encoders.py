"""Each encoder at nbits = d on BFlat: its recall, what default candidates lose, and its bias."""

import warnings

import numpy as np

import signfull_faiss as sf
from bench import datasets
from bench.measure import Tables, table
from signfull_faiss._cli.measuring.harness import TRAINING_ROWS, exact_neighbours
from signfull_faiss._kernels.coding.vectors import unit
from signfull_faiss._runtime.ranking import recall

_ENCODERS = {
    "gaussian": {"encoder": "gaussian"},
    "orthogonal": {},
    "orthogonal, centred": {"center": True},
    "learned": {"encoder": "learned"},
}


def run() -> Tables:
    recalls, biases = ({name: [name] for name in _ENCODERS} for _ in range(2))
    for data in datasets.REAL:
        xb, xq = datasets.load(data)
        truth = exact_neighbours(xb, xq, "cosine", 10)
        for name, options in _ENCODERS.items():
            index = sf.SignFullIndex(xb.shape[1], **options)
            index.train(xb[:TRAINING_ROWS])
            with warnings.catch_warnings(action="ignore"):  # uncentred on purpose
                index.add(xb)
            usual, every = (index.search(xq, 10, candidates=c)[1] for c in (None, len(xb)))
            recalls[name].append(f"{recall(usual, truth):.3f} ({recall(every, truth):.3f})")
            D, I = index.rerank(xq, truth, 10)
            exact = np.einsum("qkd,qd->qk", unit(xb)[I], unit(xq))
            biases[name].append(f"{np.mean(D - exact):+.4f}")
    yield "encoders", table(["encoder", *datasets.REAL], recalls.values())
    yield "seeds", _seeds()
    yield "bias", table(["encoder", *datasets.REAL], biases.values())


def _seeds(count: int = 8) -> list[dict]:
    """Uncentred e5 is where the draw matters most: few projections escape its large mean."""
    xb, xq = datasets.load("e5")
    truth, rows = exact_neighbours(xb, xq, "cosine", 10), []
    for encoder in ("gaussian", "orthogonal"):
        rows.append([encoder])
        for seed in range(count):
            index = sf.SignFullIndex(xb.shape[1], encoder=encoder, seed=seed)
            with warnings.catch_warnings(action="ignore"):
                index.add(xb)
            rows[-1].append(f"{recall(index.search(xq, 10)[1], truth):.3f}")
    return table(["e5, seed", *map(str, range(count))], rows)
