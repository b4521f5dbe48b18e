"""Candidates for the k nearest."""

import numpy as np

from signfull_faiss._blocks import padded, width_for
from signfull_faiss._codec import Codec
from signfull_faiss._scoring import scalars
from signfull_faiss._scoring.model import Queries
from signfull_faiss._search.scorer import Scorer, best_first
from signfull_faiss._stores.base import Found, Probe, Store
from signfull_faiss._table import Table

# A graph or a list finds few of the rows that a narrow filter admits; so few are all scored.
_FEW_ALLOWED = 3200
_FEW_PAIRS = 100  # scoring so few takes less time than thinning them out
_WIDE_SPREAD = 0.1  # of log lengths; past it, direction alone no longer picks good candidates


def default_count(codec: Codec, table: Table, k: int) -> int:
    """Enough candidates to lose under 0.01 of the recall of scoring every row."""
    if table.store.takes_floats:
        # Under ip, the little by which lengths differ within a shell still decides many places.
        return max(5 * k, 25) * (4 if codec.metric == "ip" and _is_uneven(table) else 1)
    if codec.metric != "cosine" and table.store.scans_all and _is_uneven(table):
        return len(table)
    return max(200, 10 * k)


def lean_weight(codec: Codec, table: Table) -> float:
    """How much of a query's part along the mean the store should see, under centred ip.

    The scorer knows each row's lean toward the mean; a store can only read it from the signs, with
    noise. That is worth doing to the extent that leans differ by more than the noise.
    """
    if "lean" not in codec.dtypes or codec.estimator == "rho_1" or not len(table):
        return 0
    variance = table.summary(_lean_variance)
    return variance / (variance + 0.5 / codec.encoder.nbits)


def working_width(table: Table, probe: Probe, k: int) -> int:
    """About how many rows a search holds for each query."""
    scans = _all_within_reach(table.store, probe) and probe.width > _FEW_ALLOWED
    return max(k, _FEW_ALLOWED) if scans else probe.width


def candidates(scorer: Scorer, queries: Queries, scan: Queries, k: int, probe: Probe) -> np.ndarray:
    """Distinct rows (nq, c) to score for each query, padded with -1.

    `scan` is what the store compares with its signs.
    """
    table, nq = scorer.table, len(scan.y)
    shortlist = k + max(6, k // 4)  # allows for the rounding in rough scores
    if _all_within_reach(table.store, probe):
        rows = np.arange(len(table)) if probe.allowed is None else np.flatnonzero(probe.allowed)
        if len(rows) > _FEW_ALLOWED:
            return scorer.scan(queries, rows, shortlist)
        # The same width however few the rows, so that a growing index compiles nothing new.
        return np.tile(
            padded(rows, max(len(rows), width_for(min(probe.width, 400))), fill=-1), (nq, 1)
        )
    parts, kept = [], shortlist if scan is queries else probe.width
    for book in range(scan.y.shape[1]):
        fallen = table.summary(fallen_rows) if book else None
        if fallen is not None and len(fallen) <= probe.width:
            parts.append(
                np.tile(fallen if probe.allowed is None else fallen[probe.allowed[fallen]], (nq, 1))
            )
            continue
        rows, _, dots = fetch(table, scan.y, book, probe)
        if dots is not None and rows.size > _FEW_PAIRS and scorer.model.estimator != "mle":
            rows = best_first(scorer.roughly(scan, rows, dots, book), rows, kept)[1]
        parts.append(rows)
    return np.hstack(parts)


def fetch(table: Table, scan_y: np.ndarray, book: int, probe: Probe) -> Found:
    """The store's candidates among the rows that were encoded for one book."""
    y = np.ascontiguousarray(scan_y[:, book])
    found = table.store.search(y, probe._replace(width=min(probe.width, len(table) + 1)))
    rows = found.rows
    if scan_y.shape[1] > 1:
        rows = np.where((table.scalars["gain"][rows] == 0) == book, rows, -1)
    if rows.shape[1] < probe.width <= 400:  # again, for the sake of one shape
        dots = None if found.dots is None else padded(found.dots, probe.width, axis=1)
        return Found(padded(rows, probe.width, axis=1, fill=-1), found.edge, dots)
    return found._replace(rows=rows)


def books(table: Table) -> tuple[int, ...]:
    return (0, 1) if len(table.summary(fallen_rows)) else (0,)


def fallen_rows(table: Table) -> np.ndarray:
    """The rows of a learned index that fell back to its orthogonal projection."""
    return np.flatnonzero(table.scalars.get("gain", np.empty(0)) == 0)


def _all_within_reach(store: Store, probe: Probe) -> bool:
    if probe.allowed is None:
        return store.ntotal <= probe.width and not store.nlist
    return int(np.count_nonzero(probe.allowed)) <= max(
        probe.width, 0 if store.scans_all else _FEW_ALLOWED
    )


def _lean_variance(table: Table) -> float:
    return float(table.scalars["lean"].var(dtype=np.float64))


def _is_uneven(table: Table) -> bool:
    return table.summary(_spread) > _WIDE_SPREAD


def _spread(table: Table) -> float:
    radius = scalars.radius(table.scalars)
    radius = radius[radius > 1e-19]
    return float(np.log(radius).std()) if len(radius) else 0.0
