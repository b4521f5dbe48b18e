"""Keyword search: an FTS5 table of each document's words, whose English it stems.

Ranking is by BM25. For a term in n of N documents, FTS5's inverse document frequency (IDF) is
log((N - n + 0.5) / (n + 0.5)), or 1e-6 where that is not positive. So a term in half of the
documents counts for nothing. We give the IDF a floor of log(1 + N / n) / 4. FTS5 scores the terms
above the floor together, and each of the others alone, so that its score can be scaled up. The same
scaling gives a term its weight, for which FTS5 has no syntax.

The weights and the floor both improve on FTS5's ranking. This is nDCG@10 on Cranfield, with the
texts and the judgements of `bench/studies/relevance.py`. A small store holds only the 100 abstracts
that best match its query, so many of the query's words are in half of its documents.

                          all 1,400    small stores
    FTS5 alone              0.341         0.266
    with the weights        0.354         0.278
    with the floor too      0.354         0.325

A deletion must pass the same words as the insertion did, but Pythons with different versions of
Unicode disagree about new characters. So the table `characters` records how each character beyond
ASCII was read. A Python that reads any of them differently rebuilds the index before it writes.
Until then, its searches may miss the words that contain such a character.

To delete by row alone, the table would need a second copy of every text, or `contentless_delete`.
That needs SQLite 3.43, which many systems lack, and they could then not read the index at all.
"""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import chain, groupby, islice, pairwise, starmap, takewhile
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from signfull_faiss._documents import words
from signfull_faiss._documents.words import UNSPACED, Chunk

Texts = Iterable[tuple[int, str | None]]  # by row
Ranking = tuple[np.ndarray, np.ndarray]  # rows, best first, and their scores

_MOST_TERMS = 1000  # in one query
_RUNS = re.compile(r"\d+|\D+")
# A name matches both as a phrase and as one word. These share its weight, so it counts once.
_SPELLING = 0.5
# The weight of a phrase with "a", which may be a label (vitamin a pills) or not (take a pill).
_DOUBTFUL = 0.25
# These carry little meaning, and ranking every document that contains them is slow.
_STOP_WORDS = frozenset(
    "a an and are as at be been but by can do does for from has have how if in into is it its of "  # noqa: SIM905
    "on or that the their then there these they this to was were what when where which who why "
    "will with".split()
)
_SATURATION = 2.2  # k1 + 1: no term scores more than this times its IDF
_PAIR = np.dtype([("row", np.int64), ("score", np.float64)])


def insert(connection: Connection, texts: Texts) -> None:
    characters: set[str] = set()

    def split_text(row: int, text: str) -> tuple[int, str]:
        if not text.isascii():
            characters.update(text)
        return row, words.indexed_text(text)

    statement = "INSERT INTO words (rowid, text) VALUES (?, ?)"
    connection.executemany(statement, starmap(split_text, _nonempty_texts(texts)))
    readings = ((ord(one), _reading(one)) for one in characters if not one.isascii())
    connection.executemany("INSERT OR IGNORE INTO characters VALUES (?, ?)", readings)


def delete(connection: Connection, texts: Texts) -> None:
    statement = "INSERT INTO words (words, rowid, text) VALUES ('delete', ?, ?)"
    indexed = ((row, words.indexed_text(text)) for row, text in _nonempty_texts(texts))
    connection.executemany(statement, indexed)


def compact(connection: Connection) -> None:
    connection.execute("INSERT INTO words (words) VALUES ('optimize')")


def rebuild(connection: Connection) -> None:
    connection.execute("INSERT INTO words (words) VALUES ('delete-all')")
    connection.execute("DELETE FROM characters")
    insert(connection, connection.execute("SELECT row, text FROM documents"))


def is_stale(connection: Connection) -> bool:
    """Whether this Python would give other words for a text that was indexed."""
    if _has_our_unicode(connection):
        return False
    recorded = connection.execute("SELECT code, reading FROM characters").fetchall()
    return any(_reading(chr(code)) != reading for code, reading in recorded)


def adopt_unicode(connection: Connection) -> None:
    """Make the index safe for this Python to change."""
    if not _has_our_unicode(connection):
        if is_stale(connection):
            rebuild(connection)
        statement = "INSERT OR REPLACE INTO settings VALUES ('unicode', ?)"
        connection.execute(statement, [unicodedata.unidata_version])


def search(
    connection: Connection, schema: int, text: str, k: int, allowed: np.ndarray | None
) -> Ranking:
    """The rows that have any of the words. Only a read-only store has an earlier `schema`."""
    if schema < 2:
        raise ValueError(
            "this store is from an earlier release and has no keyword index yet; open it once "
            "without read_only"
        )
    if not isinstance(text, str):
        raise TypeError(f"expected text to search for, got {text!r}")
    if schema == 2:
        table, split = "keywords", words.split_as_schema_2
    else:
        table, split = "words", words.split
    return _rank_by_bm25(connection, table, _query_terms(text, split), k, allowed)


def _nonempty_texts(texts: Texts) -> Iterator[tuple[int, str]]:
    return ((row, text) for row, text in texts if text)


def _reading(character: str) -> str:
    """A character as indexed between two words, which shows its folding and if it splits them."""
    return words.indexed_text(f"xx{character}xx")


def _has_our_unicode(connection: Connection) -> bool:
    recorded = connection.execute("SELECT value FROM settings WHERE name = 'unicode'").fetchall()
    return recorded == [(unicodedata.unidata_version,)]


def _query_terms(text: str, split: Callable[[str], Chunk]) -> dict[str, float]:
    """The terms and their weights. They have no punctuation, which FTS5 could parse."""
    chunks = [(typed, split(typed)) for typed in text.split()]
    chunks = [(typed, chunk) for typed, chunk in chunks if chunk.words]
    chunk_terms = (_chunk_terms(chunk) for _, chunk in chunks)
    terms: dict[str, float] = {}
    for term, weight in chain(*chunk_terms, _label_phrases(chunks)):
        terms[term] = max(weight, terms.get(term, 0))
    content = {term: weight for term, weight in terms.items() if term not in _STOP_WORDS}
    return dict(islice((content or terms).items(), _MOST_TERMS))


def _chunk_terms(chunk: Chunk) -> Iterator[tuple[str, float]]:
    """`XK-42` gives xk, 42, the phrase "xk 42", and xk42.

    `XK42` gives only the last two, as `JavaScript` must not find every text about Java.
    """
    for is_unspaced, run in groupby(chunk.words, lambda parts: bool(UNSPACED.match(parts[0]))):
        in_run = list(run)
        if is_unspaced and len(in_run) > 1:
            yield from ((" ".join(first + second), 1) for first, second in pairwise(in_run))
        else:
            yield from ((" ".join(parts), _SPELLING if parts[1:] else 1) for parts in in_run)
    yield " ".join(chunk.parts), _SPELLING if chunk.joined else 1
    yield from ((word, _SPELLING) for word in chunk.joined)
    for part in chunk.parts:  # B12 is one part, but a text may have it as "B 12"
        runs = _RUNS.findall(part)
        if len(runs) > 1:
            yield " ".join(runs), _SPELLING


def _label_phrases(chunks: list[tuple[str, Chunk]]) -> Iterator[tuple[str, float]]:
    """A label means little alone, so it makes a phrase with each neighbour that is no stop word.

    It is a single letter or digit, as in "vitamin A", or an acronym that is spelled like a stop
    word, as in "IT support".
    """
    for place, (typed, chunk) in enumerate(chunks):
        before = chunks[place - 1][1].words[-1][-1] if place else None
        after = chunks[place + 1][1].words[0][0] if place + 1 < len(chunks) else None
        word, *rest = chunk.parts
        if _is_label(word, typed):
            may_be_article = typed == "a" or (typed == "A" and not place)
            weight = _DOUBTFUL if may_be_article and _is_content_word(after) else 1
            if _is_content_word(before):
                yield f"{before} {word}", weight
            if _is_content_word(after) and not rest:
                yield f"{word} {after}", weight


def _is_label(word: str, typed: str) -> bool:
    is_one_character = len(word) == 1 and not UNSPACED.match(word)
    return is_one_character or (word in _STOP_WORDS and typed.isupper())


def _is_content_word(word: str | None) -> bool:
    return word is not None and word not in _STOP_WORDS


class _Match(NamedTuple):
    """Terms that FTS5 scores in one query."""

    expression: str
    scale: float  # of FTS5's scores
    ceiling: float  # no scaled score is higher


def _rank_by_bm25(
    connection: Connection, table: str, terms: dict[str, float], k: int, allowed: np.ndarray | None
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
        found = _score_rows(connection, table, match.expression, allowed, k, slack)
        rows, slots = np.unique(np.concatenate([rows, found["row"]]), return_inverse=True)
        scores = np.bincount(slots, np.concatenate([scores, match.scale * found["score"]]))
        kth = np.partition(scores, -k)[-k] if len(rows) >= k else -math.inf
        if kth > most_to_gain:
            has_a_chance = scores + most_to_gain >= kth
            rows, scores = rows[has_a_chance], scores[has_a_chance]
            allowed = rows
    order = np.argsort(-scores, kind="stable")[:k]
    return rows[order], scores[order]


def _group_terms(connection: Connection, table: str, terms: dict[str, float]) -> list[_Match]:
    """Terms whose scores need the same scale share a match. The highest ceiling comes first."""
    total = _row_count(connection, table)
    counting = f"SELECT count(*) FROM {table} WHERE {table} MATCH ?"
    by_scale: dict[float, dict[str, float]] = defaultdict(dict)
    for term, weight in terms.items():
        phrase = f'"{term}"'
        (count,) = connection.execute(counting, [phrase]).fetchone()
        if count:
            their_idf = max(math.log((total - count + 0.5) / (count + 0.5)), 0) or 1e-6
            our_idf = weight * max(their_idf, math.log(1 + total / count) / 4)
            by_scale[our_idf / their_idf][phrase] = _SATURATION * our_idf
    matches = (
        _Match(" OR ".join(own), scale, sum(own.values())) for scale, own in by_scale.items()
    )
    return sorted(matches, key=lambda match: -match.ceiling)


def _row_count(connection: Connection, table: str) -> int:
    """The number of indexed texts, without reading every row to count them.

    FTS5's documented "averages record" starts with that number, as a varint.
    """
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
    allowed: np.ndarray | None,
    k: int,
    slack: float,
) -> np.ndarray:
    """The best k allowed rows by FTS5's scores, and the others within `slack` of the k-th."""
    # The plus keeps SQLite from running the whole search again for each allowed row.
    only_allowed = (
        "" if allowed is None else "AND +rowid IN (SELECT value FROM json_each(:allowed))"
    )
    query = (
        f"SELECT rowid, -bm25({table}) AS score FROM {table} WHERE {table} MATCH :expression "
        f"{only_allowed} ORDER BY score DESC, rowid LIMIT {-1 if slack else ':k'}"
    )
    listed = None if allowed is None else str(allowed.tolist())
    values = {"expression": expression, "allowed": listed, "k": k}
    with closing(connection.execute(query, values)) as cursor:
        found = list(islice(cursor, k))
        if found:
            least = found[-1][1] - slack
            found += takewhile(lambda pair: pair[1] >= least, cursor)
    return np.array(found, _PAIR)
