"""Whole requests: raw queries in, a chunk at a time; FAISS's D and I out."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from signfull_faiss import _checks as checks
from signfull_faiss._codec import Codec
from signfull_faiss._encoders.learned import HAMMING_BOOK
from signfull_faiss._ids import selector_of
from signfull_faiss._scoring import scores
from signfull_faiss._scoring.model import Queries
from signfull_faiss._search import nearest, within
from signfull_faiss._search.scorer import Scorer, best_first
from signfull_faiss._stores.base import Probe
from signfull_faiss._table import Table

_CHUNK = 1024
_CHUNK_PAIRS = 2**21

Results = tuple[np.ndarray, np.ndarray]


def search(
    codec: Codec, table: Table, x: checks.Rows, k: int, count: int | None, params: Any
) -> Results:
    count = nearest.default_count(codec, table, k) if count is None else max(count, k)
    probe = probe_for(table, count, params)

    def choose(scorer: Scorer, chunk: checks.Rows, _: slice) -> tuple[Queries, np.ndarray]:
        queries, scan = _prepare(codec, table, chunk, nearest.lean_weight(codec, table))
        return queries, nearest.candidates(scorer, queries, scan, k, probe)

    return _best(codec, table, x, k, nearest.working_width(table, probe, k), choose)


def rerank(codec: Codec, table: Table, x: checks.Rows, ids: np.ndarray, k: int) -> Results:
    def choose(_: Scorer, chunk: checks.Rows, part: slice) -> tuple[Queries, np.ndarray]:
        return codec.queries(chunk, *nearest.books(table)), distinct(table.ids.require(ids[part]))

    if not len(table):
        table.ids.require(ids)
    return _best(codec, table, x, k, ids.shape[1], choose)


def range_search(
    codec: Codec, table: Table, x: checks.Rows, threshold: float, params: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    probe, scorer = probe_for(table, within.FIRST_COUNT, params), scorer_for(codec, table)
    counts, values, rows = (
        [np.zeros(1, np.int64)],
        [np.empty(0, np.float32)],
        [np.empty(0, np.int64)],
    )
    for part, chunk in numbered(checks.chunks(x, codec.metric, _CHUNK)):
        queries, scan = _prepare(codec, table, chunk)
        found = within.matches(scorer, queries, scan.y, threshold, probe, codec.encoder.collides)
        counts.append(np.bincount(found.queries, minlength=part.stop - part.start))
        values.append(found.values)
        rows.append(found.rows)
    lims = np.concatenate(counts).cumsum().astype(np.uint64)
    return lims, np.concatenate(values), table.ids.of(np.concatenate(rows))


def distinct(rows: np.ndarray) -> np.ndarray:
    """Each query's rows in order, with repeats turned to -1."""
    rows = np.sort(rows, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    return rows


def no_results(metric: str, nq: int, k: int) -> Results:
    padding = scores.MISSING if metric == "l2" else -scores.MISSING
    return np.full((nq, k), padding, np.float32), np.full((nq, k), -1, np.int64)


def probe_for(table: Table, count: int, params: Any) -> Probe:
    selector = selector_of(params)
    return Probe(count, None if selector is None else table.ids.selected(selector), params)


def scorer_for(codec: Codec, table: Table) -> Scorer:
    return Scorer(table, codec.model(), codec.host_model(), codec.lone_queries_on_host)


def _best(
    codec: Codec,
    table: Table,
    x: checks.Rows,
    k: int,
    width: int,
    choose: Callable[[Scorer, checks.Rows, slice], tuple[Queries, np.ndarray]],
) -> Results:
    """The top k of the rows, about `width` a query, that `choose` gives for each chunk."""
    D, I = no_results(codec.metric, x.shape[0], k)
    scorer = scorer_for(codec, table)
    most = min(_CHUNK, _CHUNK_PAIRS // max(width, codec.encoder.nbits // 2))
    for part, chunk in numbered(checks.chunks(x, codec.metric, most)):
        if len(table) and width:
            queries, rows = choose(scorer, chunk, part)
            values, rows = best_first(scorer.of_rows(queries, rows), rows, k)
            D[part, : rows.shape[1]] = scores.reported(codec.metric, values, rows >= 0)
            I[part, : rows.shape[1]] = table.ids.of(rows)
    return D, I


def _prepare(
    codec: Codec, table: Table, x: checks.Rows, lean_weight: float = 0
) -> tuple[Queries, Queries]:
    """The queries as the scorer takes them, and as the store should compare them with its signs."""
    own = nearest.books(table)
    by_hamming = codec.encoder.learns and not table.store.takes_floats
    books = (*own, HAMMING_BOOK) if by_hamming else own
    queries = codec.queries(x, *books)
    scan = codec.toward_mean(queries, lean_weight, *books) if lean_weight else queries
    if not by_hamming:
        return queries, scan
    return queries._replace(y=queries.y[:, :-1]), scan._replace(y=scan.y[:, (-1, *own[1:])])


def numbered(chunks: Iterable[checks.Rows]) -> Iterator[tuple[slice, checks.Rows]]:
    start = 0
    for chunk in chunks:
        yield slice(start, start + chunk.shape[0]), chunk
        start += chunk.shape[0]
