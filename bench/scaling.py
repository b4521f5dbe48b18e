"""`build_index` on the ten million rows of `corpus`, and on its first million."""

from functools import partial

import faiss
import numpy as np

from bench import datasets, entrants, frontier
from bench.measure import Tables, race, threads
from signfull_faiss._kernels.coding.vectors import unit
from signfull_faiss._runtime.arrays import slices

_MILLION = 10**6


def run() -> Tables:
    mapped, points, rows = datasets.mapped("corpus"), [], []
    xb, xq = mapped[: -datasets.QUERIES], unit(mapped[-datasets.QUERIES :])
    for count in (_MILLION, len(xb)):
        entrant, truth = entrants.Tuned(), _nearest(xb[:count], xq)
        size = entrant.prepare(f"corpus-{count}", xb[:count])
        points.append(frontier.fastest(frontier.sweep(entrant, xq, truth, [0.95]), xq))
        rows.append(
            {"rows": count, "build, s": entrant.build_seconds, "bytes": round(size / count)}
        )
    queries = [query[None] for query in xq]
    with threads(1):
        times = race({point: partial(point.singly, queries) for point in points}, pause=0)
    for row, point in zip(rows, points, strict=True):
        row |= {
            "lists": point.entrant.index.nlist,
            "nprobe": point.effort,
            "candidates": point.variant,
        }
        row |= {
            "recall": round(point.recall, 4),
            "one query, us": round(1e6 * times[point] / len(xq), 1),
        }
    yield "scaling", rows


def _nearest(xb: np.ndarray, xq: np.ndarray) -> np.ndarray:
    best = faiss.ResultHeap(len(xq), 10, keep_max=True)
    for part in slices(len(xb), 2**17):
        D, I = faiss.knn(xq, unit(xb[part]), 10, faiss.METRIC_INNER_PRODUCT)
        best.add_result(D, I + part.start)
    best.finalize()
    return best.I
