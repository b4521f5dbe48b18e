"""Ranking by BM25, over an FTS5 table.

For a term in n of N documents, FTS5's inverse document frequency (IDF) is
log((N - n + 0.5) / (n + 0.5)), or 1e-6 where that is not positive. So a term in half of the
documents counts for nothing. We give the IDF a floor of log(1 + N / n) / 4. FTS5 scores the terms
above the floor together, and each of the others alone, so that its score can be scaled up. The same
scaling gives a term its weight, for which FTS5 has no syntax.

FTS5's own ranking is worse without them. This is nDCG@10 on Cranfield, with the texts and the
judgements of `bench/relevance.py`. A small store holds only the 100 abstracts that best match its
query, so it is on one subject, and many of the query's words are in half of its documents.

                          all 1,400    small stores
    FTS5 alone              0.341         0.266
    with the weights        0.354         0.278
    with the floor too      0.354         0.325
"""

import math
from collections import defaultdict
from contextlib import closing
from itertools import islice, takewhile
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

Ranking = tuple[np.ndarray, np.ndarray]  # rows, best first, and their scores

_SATURATION = 2.2  # k1 + 1: no term scores more than this times its IDF
_PAIR = np.dtype([("row", np.int64), ("score", np.float64)])


class _Match(NamedTuple):
    expression: str
    scale: float  # of FTS5's scores
    ceiling: float  # no scaled score is higher


def _rank_by_bm25(
    connection: Connection, table: str, terms: dict[str, float], k: int, among: np.ndarray | None
) -> Ranking:
    """The best k rows that have any of the weighted terms. Ties go to the earlier row.

    The terms that can score most come first. Once the others cannot lift a new row into the best k,
    they are scored only for the rows that still have a chance. This is MaxScore, and is exact.
    """
    matches = _group_terms(connection, table, terms) if k else []
    rows: np.ndarray = np.empty(0, np.int64)
    scores: np.ndarray = np.empty(0)
    for place, match in enumerate(matches):
        most_to_gain = sum(later.ceiling for later in matches[place + 1 :])
        slack = math.inf if place else most_to_gain / match.scale
        found = _score_rows(connection, table, match.expression, among, k, slack)
        rows, slots = np.unique(np.concatenate([rows, found["row"]]), return_inverse=True)
        scores = np.bincount(slots, np.concatenate([scores, match.scale * found["score"]]))
        if len(rows) >= k and (kth := np.partition(scores, -k)[-k]) > most_to_gain:
            has_a_chance = scores + most_to_gain >= kth
            rows, scores = rows[has_a_chance], scores[has_a_chance]
            among = rows
    order = np.argsort(-scores, kind="stable")[:k]
    return rows[order], scores[order]


def _group_terms(connection: Connection, table: str, terms: dict[str, float]) -> list[_Match]:
    """Terms whose scores need the same scale share a match. The highest ceiling comes first."""
    total = _row_count(connection, table)
    counting = f"SELECT count(*) FROM {table} WHERE {table} MATCH ?"
    by_scale: dict[float, dict[str, float]] = defaultdict(dict)
    for term, weight in terms.items():
        if count := connection.execute(counting, [phrase := f'"{term}"']).fetchone()[0]:
            theirs = max(math.log((total - count + 0.5) / (count + 0.5)), 0) or 1e-6
            ours = weight * max(theirs, math.log(1 + total / count) / 4)
            by_scale[ours / theirs][phrase] = _SATURATION * ours
    matches = (
        _Match(" OR ".join(own), scale, sum(own.values())) for scale, own in by_scale.items()
    )
    return sorted(matches, key=lambda match: -match.ceiling)


def _row_count(connection: Connection, table: str) -> int:
    """Counting would read every row. FTS5's "averages record" starts with it, as a varint."""
    (record,) = connection.execute(f"SELECT block FROM {table}_data WHERE id = 1").fetchone()
    count = 0
    for byte in record:
        count = count << 7 | byte & 127
        if byte < 128:
            break
    return count


def _score_rows(
    connection: Connection,
    table: str,
    expression: str,
    among: np.ndarray | None,
    k: int,
    slack: float,
) -> np.ndarray:
    """The best k allowed rows by FTS5's scores, and the others within `slack` of the k-th."""
    # The plus keeps SQLite from running the whole search again for each allowed row.
    allowed = "" if among is None else "AND +rowid IN (SELECT value FROM json_each(:among))"
    query = (
        f"SELECT rowid, -bm25({table}) AS score FROM {table} WHERE {table} MATCH :expression "
        f"{allowed} ORDER BY score DESC, rowid LIMIT {-1 if slack else ':k'}"
    )
    listed = None if among is None else str(among.tolist())
    values = {"expression": expression, "among": listed, "k": k}
    with closing(connection.execute(query, values)) as cursor:
        if found := list(islice(cursor, k)):
            least = found[-1][1] - slack
            found += takewhile(lambda pair: pair[1] >= least, cursor)
    return np.array(found, _PAIR)
