"""Keyword search by BM25, on SQLite's FTS5.

We fold case and accents ourselves. FTS5 then splits the text at ASCII punctuation and stems English
words. Its table keeps no text, so a deletion must pass the same words as the insertion did. Any
change to `folded` is therefore a schema change.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from sqlite3 import Connection

import numpy as np

_MOST_TERMS = 1000  # in one query
_WORD = re.compile("[0-9A-Za-z\x80-\U0010ffff]+")
_ACCENTS = re.compile(
    "[\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u064b-\u065f\xad\ufe00-\ufe0f]"
)
# Thai, Lao, Burmese, Khmer, kana, Han and Hangul, where words need not be separated by spaces.
_UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
    "\U00020000-\U0003ffff]"
)
# Stop words. They carry little meaning, and ranking every document that contains them is slow.
_COMMON = frozenset(
    "a an and are as at be been but by can do does for from has have how if in into is it its of "  # noqa: SIM905
    "on or that the their then there these they this to was were what when where which who why "
    "will with".split()
)


class _Letters(dict[int, str]):
    """A table for `str.translate`. A character of an unspaced script becomes a word by itself."""

    def __missing__(self, code: int) -> str:
        letter = chr(code)
        if not letter.isascii() and unicodedata.category(letter)[0] not in "LMN":
            letter = " " if letter.isspace() else "-"
        return self.setdefault(code, f"-{letter}-" if _UNSPACED.match(letter) else letter)


# Unicode does not decompose these letters into a base letter and an accent.
_LETTERS = _Letters({0xF8: "o", 0x142: "l", 0x111: "d", 0x131: "i", 0xE6: "ae", 0x153: "oe"})


def folded(text: str) -> str:
    if text.isascii():
        return text.lower()
    bare = _ACCENTS.sub("", unicodedata.normalize("NFKD", text).casefold())
    return unicodedata.normalize("NFC", bare).translate(_LETTERS)


def insert(connection: Connection, texts: Iterable[tuple[int, str | None]]) -> None:
    connection.executemany("INSERT INTO keywords (rowid, words) VALUES (?, ?)", _folded(texts))


def delete(connection: Connection, texts: Iterable[tuple[int, str | None]]) -> None:
    statement = "INSERT INTO keywords (keywords, rowid, words) VALUES ('delete', ?, ?)"
    connection.executemany(statement, _folded(texts))


def compact(connection: Connection) -> None:
    connection.execute("INSERT INTO keywords (keywords) VALUES ('optimize')")


def search(
    connection: Connection, text: str, k: int, among: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have any of the words, best first, and their scores."""
    if not isinstance(text, str):
        raise TypeError(f"expected text to search for, got {text!r}")
    found: list[tuple[int, float]] = []
    if terms := _terms(text):
        # The plus keeps SQLite from running the whole search again for each allowed row.
        allowed = "" if among is None else "AND +rowid IN (SELECT value FROM json_each(:among))"
        found = connection.execute(
            f"SELECT rowid, bm25(keywords) AS score FROM keywords WHERE keywords MATCH :terms "
            f"{allowed} ORDER BY score, rowid LIMIT :k",
            {
                "terms": " OR ".join(f'"{term}"' for term in terms),
                "among": None if among is None else str(among.tolist()),
                "k": k,
            },
        ).fetchall()
    return np.array([row for row, _ in found], np.int64), -np.array([score for _, score in found])


def _folded(texts: Iterable[tuple[int, str | None]]) -> Iterator[tuple[int, str]]:
    return ((row, folded(text)) for row, text in texts if text)


def _terms(text: str) -> list[str]:
    """The query's terms, without punctuation that FTS5 could parse. "XK-42" is also a phrase."""
    terms: list[str] = []
    for words in map(_WORD.findall, folded(text).split()):
        for is_unspaced, run in groupby(words, lambda word: bool(_UNSPACED.match(word))):
            some = list(run)
            terms += list(map(" ".join, pairwise(some))) if is_unspaced and some[1:] else some
        terms += [" ".join(words)] * (len(words) > 1)
    telling = [term for term in terms if term not in _COMMON]
    return list(dict.fromkeys(telling or terms))[:_MOST_TERMS]
