"""The exact neighbours of some queries, found in a pass over the rows."""

from collections.abc import Callable

import numpy as np

from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import Arrays, best_first
from signfull_faiss._runtime.notices import progress
from signfull_faiss._search import flat
from signfull_faiss._search.engine import Results

_PRECISION = 1e-6  # of a float32 matrix product
_TOO_NEAR = 30  # times that; the rows within such a distance come in no order
_CHUNK = 2**12  # rows; their scores for all the queries are held at once


def neighbours(x: checks.Rows, queries: np.ndarray, count: int, metric: Metric) -> Arrays:
    """Each query's best rows, and their squared distances; under ip, between directions."""
    queries = metric.prepared(queries)[0]
    # float32 distances are more precise near the origin.
    origin = np.median(queries, axis=0) * (is_l2 := metric.is_distance and not metric.normalises)
    centred, lengths = queries - origin, np.empty(x.shape[0], np.float32)
    shift = np.vecdot(centred, centred)[:, None] / 2 if is_l2 else np.float32(metric.scoring.shift)

    def by_products(part: slice, chunk: np.ndarray, bar: np.ndarray) -> Results:
        lengths[part], chunk = np.sqrt(np.vecdot(chunk, chunk)), chunk - origin
        scores = centred @ chunk.T
        if is_l2:
            scores -= np.vecdot(chunk, chunk) / 2
        scores, rows = _above(scores, bar + shift, count)
        return scores - shift, rows

    scores, rows = _best_of_chunks(x, metric, by_products, count)
    if not metric.is_distance:
        products = np.maximum(lengths[rows] * np.linalg.norm(queries, axis=1)[:, None], 1e-30)
        return {"rows": rows, "distances": np.maximum(1 - scores / products, _PRECISION)}
    rounding = _PRECISION * np.vecdot(centred, centred)
    if (are_lost := -scores[:, -1] < _TOO_NEAR * rounding).any():

        def by_differences(part: slice, chunk: np.ndarray, bar: np.ndarray) -> Results:
            return flat.scan(metric, queries[are_lost], chunk, min(count, len(chunk)))

        rounding[are_lost] = 0
        scores[are_lost], rows[are_lost] = _best_of_chunks(x, metric, by_differences, count)
    return {"rows": rows, "distances": np.maximum(-scores, rounding[:, None])}


def _best_of_chunks(
    x: checks.Rows, metric: Metric, search: Callable[..., Results], count: int
) -> Results:
    """`search` may leave out the rows that score no more than the bar that it is given."""
    best: Results | None = None
    with progress("exact neighbours", x.shape[0], "row") as shown:
        for part, chunk in checks.chunks(x, metric, _CHUNK):
            bar = best[0][:, -1:] if best and part.start >= count else -np.inf
            scores, rows = search(part, metric.prepared(dense(chunk))[0], bar)
            rows = np.where(rows < 0, -1, rows + part.start)
            if best is not None:
                scores, rows = np.hstack([best[0], scores]), np.hstack([best[1], rows])
            best = best_first(scores, rows, count)
            shown.update(chunk.shape[0])
    assert best is not None, "there is at least one row"
    return best


def _above(scores: np.ndarray, bar: np.ndarray, count: int) -> Results:
    """Each query's scores above its bar and their columns, padded; or else its best `count`.

    Few rows pass once the first chunks have set the bar, so this is far quicker than a heap.
    """
    passes = scores > bar
    if np.count_nonzero(passes) > count * len(scores):
        columns = np.argpartition(scores, -count)[:, -count:]
        return np.take_along_axis(scores, columns, axis=1), columns
    queries, passing = np.divmod(np.flatnonzero(passes), scores.shape[1])
    places = np.arange(len(queries)) - queries.searchsorted(queries)
    shape = len(scores), places.max(initial=0) + 1
    kept, columns = np.full(shape, -np.inf, np.float32), np.full(shape, -1)
    kept[queries, places], columns[queries, places] = scores[queries, passing], passing
    return kept, columns
