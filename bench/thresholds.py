"""Near duplicates: the error of a score at cosine 0.99, and what `range_search` misses."""

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets
from bench.measure import Tables, table
from signfull_faiss._cli.measuring.harness import TRAINING_ROWS
from signfull_faiss._kernels.coding.vectors import unit


def run() -> Tables:
    xb, xq = map(unit, datasets.load("minilm"))
    yield "duplicates", table(["scorer", "RMSE"], _errors(xb[:4000], xb[-TRAINING_ROWS:]))
    header = ["index", "threshold", "rows", "share found"]
    yield "ranges", table(header, _ranges(xb, xq))


def _errors(xb: np.ndarray, training: np.ndarray, rho: float = 0.99) -> list[list[str]]:
    noise = np.random.default_rng(0).standard_normal(xb.shape, np.float32)
    xq = rho * xb + (1 - rho**2) ** 0.5 * unit(noise - np.sum(noise * xb, 1, keepdims=True) * xb)
    own, d, scores = np.arange(len(xb))[:, None], xb.shape[1], {}
    ours = {name: sf.SignFullIndex(d, estimator=name) for name in ("rho_1", "rho_sn", "mle")}
    for name, index in (ours | {"learned": sf.SignFullIndex(d, encoder="learned")}).items():
        index.train(training)
        index.add(xb)
        scores[f"signfull {name}"] = index.rerank(xq, own, 1)[0]
    rabitq = faiss.index_factory(d, "RR,RaBitQ")
    faiss.downcast_index(rabitq.index).qb = 0  # the float query, its most accurate setting
    rabitq.train(training)
    rabitq.add(xb)
    D, I = rabitq.search(xq, 20)
    scores["FAISS RR,RaBitQ"] = np.minimum(1 - D[own == I] / 2, 1)
    return [[name, f"{np.sqrt(np.mean((s - rho) ** 2)):.4f}"] for name, s in scores.items()]


def _ranges(xb: np.ndarray, xq: np.ndarray) -> list[list[str]]:
    rows = []
    for encoder, store in (
        ("gaussian", "BFlat"),
        ("orthogonal", "BFlat"),
        ("orthogonal", "FastScan"),
    ):
        index = sf.SignFullIndex(xb.shape[1], encoder=encoder, store=store)
        index.add(xb)
        D, I = index.search(xq, 2048, candidates=len(xb))
        for threshold in (0.55, 0.8):
            assert (D[:, -1] <= threshold).all(), "scoring every row needs a larger k here"
            lims, _, found = index.range_search(xq, threshold)
            pieces = zip(I, threshold < D, np.split(found, np.int64(lims[1:-1])), strict=True)
            hits = np.concatenate([np.isin(ids[passes], got) for ids, passes, got in pieces])
            figures = f"{len(hits):,}", f"{hits.mean():.4f}"
            rows.append([f"{encoder}, {store}", str(threshold), *figures])
    return rows
