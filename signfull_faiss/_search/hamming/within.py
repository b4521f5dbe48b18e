"""Every row whose score passes a threshold."""

from collections.abc import Iterator

import numpy as np

from signfull_faiss._search.engine import Matches
from signfull_faiss._search.hamming.nearest import allowed_rows, fetch
from signfull_faiss._search.hamming.scorer import Scorer
from signfull_faiss._search.scoring import scores
from signfull_faiss._search.scoring.model import Parameters, Queries
from signfull_faiss._storage.binary.base import Probe

_MOST_PAIRS = 2**22
_ROUNDING = 2e-3  # of a cosine, since the scorer rounds the query


def find_matches(
    scorer: Scorer, queries: Queries, aim: np.ndarray, threshold: float, probe: Probe, bounded: bool
) -> Matches:
    """`bounded` says that a row's Hamming distance from the signs of `aim` bounds its score."""
    parts = list(_widening(scorer, queries, aim, threshold, probe, bounded))
    which, rows, values = Matches.joined(parts)
    order = np.lexsort((rows, -scorer.model.metric.sign * values, which))
    return Matches(which[order], scorer.table.ids.of(rows[order]), values[order])


def _widening(
    scorer: Scorer, queries: Queries, aim: np.ndarray, threshold: float, probe: Probe, bounded: bool
) -> Iterator[Matches]:
    """Fetch more for each query until no row beyond its candidates could pass."""
    table, store, metric = scorer.table, scorer.store, scorer.model.metric

    def passing(which: np.ndarray, rows: np.ndarray, values: np.ndarray) -> Matches:
        values = metric.reported(values, rows >= 0)
        at = np.nonzero((rows >= 0) & metric.passes(values, threshold))
        return Matches(which[at[0]], rows[at], values[at])

    pending = np.arange(len(aim) if len(table) else 0)
    in_lists = store.nlist and not probe.exhaustive
    # A scan of every row costs about what scoring one row in 16 as a candidate does.
    while pending.size and (in_lists or (bounded and probe.width * 16 < len(table))):
        unfinished = []
        for which in np.array_split(
            pending, min(len(pending), len(pending) * probe.width // _MOST_PAIRS + 1)
        ):
            found = [fetch(store, aim[which], number, probe) for number in range(aim.shape[1])]
            edge = np.fmax.reduce([part.edge for part in found])
            done = np.isnan(edge)
            if bounded:
                edge = np.nan_to_num(edge)[:, None]
                ceiling = _ceiling(scorer.model, queries.take(which), edge, scorer.extents)
                done |= ~metric.passes(metric.reported(ceiling, True), threshold)
            unfinished.append(which[~done])
            if done.any():
                rows = np.hstack([part.rows[done] for part in found])
                yield passing(which[done], rows, scorer.of_rows(queries.take(which[done]), rows))
        pending, probe = np.concatenate(unfinished), probe._replace(width=probe.width * 8)
    if pending.size:
        for piece, values in scorer.of_tiles(queries.take(pending), allowed_rows(store, probe)):
            yield passing(pending, np.broadcast_to(piece, values.shape), values)


def _ceiling(model: Parameters, queries: Queries, edge: np.ndarray, extents: dict) -> np.ndarray:
    """The best score that a row beyond each query's edge could have."""
    y, estimator, metric = queries.y[:, 0], model.estimators[0], model.metric
    # At the very least, the signs that differ are those where |y| is smallest.
    least = np.pad(np.sort(np.abs(y), axis=1).cumsum(axis=1), ((0, 0), (1, 0)))
    mismatch = np.take_along_axis(least, edge.astype(np.int64), axis=1)
    rho = scores.estimate(estimator, y, mismatch, np) + _ROUNDING * (not estimator.hamming)
    if "radius" in extents and metric.is_distance:  # the nearest point along a direction
        low, high = extents["radius"][0, [0, -1]]
        extents = {"radius": np.clip(rho * queries.length[:, None], low, high).astype(np.float32)}
    ceiling = scores.in_metric(model, queries, rho, extents, np).max(axis=1)
    return np.maximum(ceiling, -metric.scoring.shift) if metric.normalises else ceiling  # zero rows
