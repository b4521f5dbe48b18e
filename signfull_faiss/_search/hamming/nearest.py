"""Candidates for the k nearest, by Hamming distance."""

import numpy as np

from signfull_faiss._runtime.arrays import drop_repeats, pack_signs, pad_to
from signfull_faiss._search.hamming.scorer import Scorer
from signfull_faiss._search.scoring.batches import width_for
from signfull_faiss._search.scoring.model import Queries
from signfull_faiss._search.settings import FEW_ALLOWED
from signfull_faiss._storage.binary.base import Binary, Candidates, Probe
from signfull_faiss._storage.binary.flat import nearest_codes

_WIDE_SPREAD = 0.1  # of log lengths; past it, direction alone no longer picks good candidates


def default_count(scorer: Scorer, k: int, exhaustive: bool) -> int:
    """Enough candidates to lose under 0.01 of the recall of scoring every row."""
    if not scorer.model.metric.normalises and exhaustive and scorer.spread > _WIDE_SPREAD:
        return scorer.store.stored
    return max(200, 10 * k)


def working_width(store: Binary, probe: Probe, k: int) -> int:
    """About how many rows a search holds for each query."""
    scans = _all_within_reach(store, probe) and probe.width > FEW_ALLOWED
    return max(k, FEW_ALLOWED) if scans else probe.width


def candidates(
    scorer: Scorer, queries: Queries, aims: list[np.ndarray], k: int, probe: Probe
) -> np.ndarray:
    """Distinct rows (nq, c) to score for each query, padded with -1.

    Each of `aims` has projections (nq, count, nbits), whose signs the store compares with its own.
    """
    nq = len(queries.y)
    if _all_within_reach(scorer.store, probe):
        rows = allowed_rows(scorer.store, probe)
        if len(rows) > FEW_ALLOWED:
            return scorer.scan(queries, rows, k + max(6, k // 4))  # tiles round differently
        # The same width however few the rows, so that a growing index compiles nothing new.
        width = max(len(rows), width_for(min(probe.width, 400)))
        return np.tile(pad_to(rows, width, fill=-1), (nq, 1))
    parts, fallback = [], scorer.fallback_rows
    few = 0 < len(fallback) <= probe.width
    for y in aims:
        parts += [fetch(scorer.store, y, which, probe).rows for which in range(y.shape[1] - few)]
    if few:
        fallback = fallback if probe.allowed is None else fallback[probe.allowed[fallback]]
        parts.append(np.tile(fallback, (nq, 1)))
    return drop_repeats(np.hstack(parts)) if len(aims) > 1 else np.hstack(parts)


def fetch(store: Binary, y: np.ndarray, which: int, probe: Probe) -> Candidates:
    """The store's candidates among the rows that were coded with one projection."""
    codes, width = pack_signs(y[:, which]), min(probe.width, len(store.codes()) + 1)
    if probe.exhaustive:
        rows, edge = nearest_codes(codes, store.codes(), width, probe.allowed)
    else:
        rows, edge = store.search(codes, probe._replace(width=width))
    if y.shape[1] > 1:
        rows = np.where((store.columns["gain"][rows] == 0) == which, rows, -1)
    if rows.shape[1] < probe.width <= 400:  # again, for the sake of one shape
        rows = pad_to(rows, probe.width, axis=1, fill=-1)
    return Candidates(rows, edge)


def allowed_rows(store: Binary, probe: Probe) -> np.ndarray:
    return np.arange(len(store.codes())) if probe.allowed is None else np.flatnonzero(probe.allowed)


def _all_within_reach(store: Binary, probe: Probe) -> bool:
    count = len(store.codes()) if probe.allowed is None else int(np.count_nonzero(probe.allowed))
    if probe.exhaustive:
        return count <= probe.width
    if getattr(probe.params, "sel", None) is not None and not hasattr(probe.params, "nprobe"):
        return count <= max(probe.width, FEW_ALLOWED)
    return count <= probe.width and not store.nlist
