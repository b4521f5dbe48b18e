"""Is `tuning` true? Its figure beside the recall of unseen queries, on many kinds of data."""

import warnings

import numpy as np

import signfull_faiss as sf
from bench.data.kinds import KINDS, Kind
from bench.measure import Tables

_TARGETS, _K = (0.9, 0.95, 0.99), 10
_ROWS_A_CALL = 1000


def run(*names: str) -> Tables:
    for name in names or KINDS:
        yield f"tuning {name}", _built_and_grown(KINDS[name]())


def _built_and_grown(kind: Kind) -> list[dict]:
    rows, exact = [], _exact_scores(kind)
    for target in _TARGETS:
        for how, make in (("built", _build), ("grown", _grow)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                index = make(kind, target)
            row = {"goal": target, "index": how} | _figures(index, kind.xq, exact)
            rows.append(row | {"warnings": len(caught)})
    return rows


def _build(kind: Kind, target: float) -> sf.SignFullIndex:
    return sf.build_index(kind.xb, target, metric=kind.metric)


def _grow(kind: Kind, target: float) -> sf.SignFullIndex:
    index = sf.SignFullIndex(kind.xb.shape[1], recall=target, metric=kind.metric)
    for first in range(0, len(kind.xb), _ROWS_A_CALL):
        index.add(kind.xb[first : first + _ROWS_A_CALL])
    return index


def _figures(index: sf.SignFullIndex, xq: np.ndarray, exact: np.ndarray) -> dict:
    """A row counts if its exact score is as good as the true k-th, so ties do no harm."""
    found, tuning = index.search(xq, _K)[1], index.tuning
    threshold = np.partition(exact, -_K, axis=1)[:, -_K, None]
    threshold -= 1e-12 * np.abs(threshold)
    good = (np.take_along_axis(exact, found, axis=1) >= threshold) & (found >= 0)
    figures = good.mean(), index.measure(xq)["recall"], tuning["recall"], *tuning["interval"]
    names = "true", "measure", "tuning", "low", "high"
    row = dict(zip(names, np.round(figures, 4).tolist(), strict=True))
    return row | {"bytes": index.code_size, "nprobe": index.nprobe, "candidates": index.candidates}


def _exact_scores(kind: Kind) -> np.ndarray:
    """The score of every row for every query, in float64. Higher is better."""
    xb, xq = np.float64(kind.xb), np.float64(kind.xq)
    if kind.metric == "cosine":
        xb /= np.linalg.norm(xb, axis=1, keepdims=True)
    scores = xq @ xb.T
    if kind.metric == "l2":
        scores -= np.vecdot(xb, xb) / 2
    return scores
