"""Every row whose score passes a threshold."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from signfull_faiss._scoring import scalars, scores
from signfull_faiss._scoring.model import Queries
from signfull_faiss._search.nearest import fetch
from signfull_faiss._search.scorer import Scorer
from signfull_faiss._stores.base import Probe
from signfull_faiss._table import Table

MISS_RATE = 1e-3  # the chance that the Hamming stage drops a row that lies on the threshold
FIRST_COUNT = 200
_MOST_PAIRS = 2**22


class Matches(NamedTuple):
    queries: np.ndarray
    rows: np.ndarray
    values: np.ndarray  # as FAISS reports them


def matches(
    scorer: Scorer,
    queries: Queries,
    scan_y: np.ndarray,
    threshold: float,
    probe: Probe,
    collides: bool,
) -> Matches:
    """Matches ordered by query, then best first. `collides` is the encoder's."""
    bounded = scan_y.shape[1] == 1 and (collides or scorer.table.store.takes_floats)
    parts = list(_widening(scorer, queries, scan_y, threshold, probe, bounded))
    empty = Matches(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32))
    which, rows, values = (np.concatenate(column) for column in zip(empty, *parts, strict=True))
    order = np.lexsort((rows, values if scorer.model.metric == "l2" else -values, which))
    return Matches(which[order], rows[order], values[order])


def _widening(
    scorer: Scorer,
    queries: Queries,
    scan_y: np.ndarray,
    threshold: float,
    probe: Probe,
    bounded: bool,
) -> Iterator[Matches]:
    """Fetch more for each query until no row beyond its candidates could pass."""
    table, metric = scorer.table, scorer.model.metric

    def passing(which: np.ndarray, rows: np.ndarray, values: np.ndarray) -> Matches:
        values = scores.reported(metric, values, rows >= 0)
        at = np.nonzero((rows >= 0) & _passes(metric, values, threshold))
        return Matches(which[at[0]], rows[at], values[at])

    pending = np.arange(len(scan_y) if len(table) else 0)
    # A scan of every row costs about what scoring one row in 16 as a candidate does.
    while pending.size and (table.store.nlist or (bounded and probe.width * 16 < len(table))):
        unfinished = []
        for which in np.array_split(
            pending, min(len(pending), len(pending) * probe.width // _MOST_PAIRS + 1)
        ):
            found = [fetch(table, scan_y[which], book, probe) for book in range(scan_y.shape[1])]
            edge = np.fmax.reduce([part.edge for part in found])
            done = np.isnan(edge)
            if bounded:
                ceiling = _ceiling(scorer, queries.take(which), np.nan_to_num(edge))
                done |= ~_passes(metric, scores.reported(metric, ceiling, True), threshold)
            unfinished.append(which[~done])
            if done.any():
                rows = np.hstack([part.rows[done] for part in found])
                yield passing(which[done], rows, scorer.of_rows(queries.take(which[done]), rows))
        pending, probe = np.concatenate(unfinished), probe._replace(width=probe.width * 8)
    if pending.size:
        rows = np.arange(len(table)) if probe.allowed is None else np.flatnonzero(probe.allowed)
        for piece, values in scorer.of_tiles(queries.take(pending), rows):
            yield passing(pending, np.broadcast_to(piece, values.shape), values)


def _passes(metric: str, values: np.ndarray, threshold: float) -> np.ndarray:
    return values < threshold if metric == "l2" else values > threshold


def _ceiling(scorer: Scorer, queries: Queries, edge: np.ndarray) -> np.ndarray:
    """The best score that a row beyond each query's edge could have."""
    model, y, edge = scorer.host_model, queries.y[:, 0], edge[:, None]
    extents = scorer.table.summary(_extents)
    if scorer.table.store.takes_floats:
        # Leave room for the tables' rounding, and for the MLE, which the dots do not fix.
        slack = (2 if model.estimator == "mle" else 0.1) / np.sqrt(model.nbits)
        mismatch = scores.from_dots(y, edge + slack * np.abs(y).sum(axis=1, keepdims=True))
    elif model.estimator == "rho_1":
        mismatch = edge
    else:
        # A pair differs in Binomial(nbits, arccos(rho) / pi) signs. Above this rho, it would lie
        # as far out as the edge less often than MISS_RATE.
        share = special.betaincinv(np.maximum(edge, 1e-9), model.nbits - edge + 1, MISS_RATE)
        scale = np.sqrt(model.nbits * np.sum(y * y, axis=1, keepdims=True) / (2 * np.pi))
        mismatch = (1 - np.cos(np.pi * share)) * scale
    rho = scores.cosine(model, queries, [mismatch], extents).max(axis=1, keepdims=True)
    if "radius" in extents and model.metric != "ip":  # the nearest point along a direction
        low, high = extents["radius"][0, [0, -1]]
        extents = {"radius": np.clip(rho * queries.length[:, None], low, high).astype(np.float32)}
    ceiling = scores.in_metric(model, queries, rho, extents).max(axis=1)
    return np.maximum(ceiling, 0) if model.metric == "cosine" else ceiling  # zero rows score 0


def _extents(table: Table) -> dict[str, np.ndarray]:
    """The lowest and highest scalars as (1, 4), with radius crossed with each other column."""
    extents = {name: np.tile([v.min(), v.max()], (1, 2)) for name, v in table.scalars.items()}
    if "radius" in extents:
        extents["radius"] = np.sort(scalars.radius(extents), axis=1)
    return extents
