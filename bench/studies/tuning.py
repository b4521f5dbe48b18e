"""Is `tuning` true? Its figure beside the recall of unseen queries, on many kinds of data."""

import warnings

import numpy as np

import signfull_faiss as sf
from bench.data.kinds import KINDS, Kind
from bench.measure import Tables

_GOALS, _K = (0.9, 0.95, 0.99), 10
_ROWS_A_CALL = 1000


def run(*names: str) -> Tables:
    for name in names or KINDS:
        yield f"tuning {name}", _built_and_grown(KINDS[name]())


def _built_and_grown(kind: Kind) -> list[dict]:
    rows, exact = [], _exact_scores(kind)
    for goal in _GOALS:
        for how, make in (("built", _built), ("grown", _grown)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                index = make(kind, goal)
            row = {"goal": goal, "index": how} | _judged(index, kind.xq, exact)
            rows.append(row | {"warnings": len(caught)})
    return rows


def _built(kind: Kind, goal: float) -> sf.SignFullIndex:
    return sf.build_index(kind.xb, goal, metric=kind.metric)


def _grown(kind: Kind, goal: float) -> sf.SignFullIndex:
    index = sf.SignFullIndex(kind.xb.shape[1], recall=goal, metric=kind.metric)
    for first in range(0, len(kind.xb), _ROWS_A_CALL):
        index.add(kind.xb[first : first + _ROWS_A_CALL])
    return index


def _judged(index: sf.SignFullIndex, xq: np.ndarray, exact: np.ndarray) -> dict:
    """A row counts if its exact score is as good as the true k-th, so ties do no harm."""
    found, tuning = index.search(xq, _K)[1], index.tuning
    bar = np.partition(exact, -_K, axis=1)[:, -_K, None]
    good = (np.take_along_axis(exact, found, axis=1) >= bar - 1e-12 * np.abs(bar)) & (found >= 0)
    figures = good.mean(), index.measure(xq)["recall"], tuning["recall"], *tuning["interval"]
    names = "true", "measure", "tuning", "low", "high"
    row = dict(zip(names, np.round(figures, 4).tolist(), strict=True))
    return row | {"bytes": index.code_size, "nprobe": index.nprobe, "candidates": index.candidates}


def _exact_scores(kind: Kind) -> np.ndarray:
    """Of every row for every query, in float64. Higher is better."""
    xb, xq = np.float64(kind.xb), np.float64(kind.xq)
    if kind.metric == "cosine":
        xb /= np.linalg.norm(xb, axis=1, keepdims=True)
    return xq @ xb.T - np.vecdot(xb, xb) / 2 * (kind.metric == "l2")
