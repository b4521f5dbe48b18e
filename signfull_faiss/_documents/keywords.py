"""The keyword index: an FTS5 table of each document's words, whose English it stems.

A deletion must pass the same words as the insertion did, but Pythons with different versions of
Unicode disagree about new characters. So the table `characters` records how each character beyond
ASCII was read. A Python that reads any of them differently rebuilds the index before it writes.
Until then, its searches may miss the words that contain such a character.

To delete by row alone, the table would need a second copy of every text, or `contentless_delete`.
That needs SQLite 3.43, which many systems lack, and they could then not read the index at all.
"""

import unicodedata
from collections.abc import Iterable, Iterator
from itertools import starmap
from sqlite3 import Connection

import numpy as np

from signfull_faiss._documents import bm25, terms, words

Texts = Iterable[tuple[int, str | None]]  # by row


def insert(connection: Connection, texts: Texts) -> None:
    met: set[str] = set()

    def indexed(row: int, text: str) -> tuple[int, str]:
        met.update("" if text.isascii() else text)
        return row, words.indexed_text(text)

    statement = "INSERT INTO words (rowid, text) VALUES (?, ?)"
    connection.executemany(statement, starmap(indexed, _nonempty_texts(texts)))
    readings = ((ord(one), _reading(one)) for one in met if not one.isascii())
    connection.executemany("INSERT OR IGNORE INTO characters VALUES (?, ?)", readings)


def delete(connection: Connection, texts: Texts) -> None:
    statement = "INSERT INTO words (words, rowid, text) VALUES ('delete', ?, ?)"
    connection.executemany(
        statement, ((row, words.indexed_text(text)) for row, text in _nonempty_texts(texts))
    )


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
    connection: Connection, schema: int, text: str, k: int, among: np.ndarray | None
) -> bm25.Ranking:
    """The rows that have any of the words. Only a read-only store has an earlier `schema`."""
    if schema < 2:
        raise ValueError(
            "this store is from an earlier release and has no keyword index yet; open it once "
            "without read_only"
        )
    if not isinstance(text, str):
        raise TypeError(f"expected text to search for, got {text!r}")
    table, split = ("keywords", words.split_as_schema_2) if schema == 2 else ("words", words.split)
    return bm25._rank_by_bm25(connection, table, terms._query_terms(text, split), k, among)


def _nonempty_texts(texts: Texts) -> Iterator[tuple[int, str]]:
    return ((row, text) for row, text in texts if text)


def _reading(character: str) -> str:
    """Between two words it shows its folding, and whether it splits or joins them."""
    return words.indexed_text(f"xx{character}xx")


def _has_our_unicode(connection: Connection) -> bool:
    recorded = connection.execute("SELECT value FROM settings WHERE name = 'unicode'").fetchall()
    return recorded == [(unicodedata.unidata_version,)]
