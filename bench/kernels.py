"""What the reranker costs, beside NumPy and beside the Hamming search that it follows."""

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets
from bench.measure import Tables, race, table


def run() -> Tables:
    xb, xq = datasets.load("minilm")
    index, likeliest = (sf.SignFullIndex(xb.shape[1], estimator=e) for e in ("rho_sn", "mle"))
    index.add(xb)
    likeliest.add(xb)
    projection, codes = index._codec.encoder.projections[0], index.sa_encode(xb)
    bits = np.packbits(xq @ projection.T >= 0, axis=1, bitorder="little")
    heaps, counts = faiss.IndexBinaryFlat(index.nbits), faiss.IndexBinaryFlat(index.nbits)
    counts.use_heap = False
    heaps.add(codes)
    counts.add(codes)
    ids, count = heaps.search(bits, 100)[1], 200  # the default

    def in_numpy(size: int) -> np.ndarray:
        found = []
        for at in range(0, len(xq), size):
            own, y = ids[at : at + size], xq[at : at + size] @ projection.T
            signs = np.unpackbits(codes[own], axis=2, bitorder="little").astype(np.float32)
            order = np.argsort(-(signs @ y[:, :, None])[..., 0], axis=1)
            found.append(np.take_along_axis(own, order[:, :10], axis=1))
        return np.concatenate(found)

    singles = range(len(xq))
    runners = {
        "rerank 100, rho_sn": lambda: index.rerank(xq, ids, 10),
        "rerank 100, NumPy, all queries at once": lambda: in_numpy(len(xq)),
        "rerank 100, NumPy, 16 at a time to stay in the cache": lambda: in_numpy(16),
        "rerank 100, MLE": lambda: likeliest.rerank(xq, ids, 10),
        "search, batch": lambda: index.search(xq, 10),
        f"Hamming top {count}, batch, heap": lambda: heaps.search(bits, count),
        f"Hamming top {count}, batch, counting": lambda: counts.search(bits, count),
        "search, singly": lambda: [index.search(xq[i], 10) for i in singles],
        f"Hamming top {count}, singly, heap": lambda: [
            heaps.search(bits[[i]], count) for i in singles
        ],
        f"Hamming top {count}, singly, counting": lambda: [
            counts.search(bits[[i]], count) for i in singles
        ],
    }
    rows = [[name, f"{1e6 * time / len(xq):.1f}"] for name, time in race(runners, 5).items()]
    yield "kernels", table(["call", "us a query"], rows)
