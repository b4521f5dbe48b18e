"""The database's tables, the step from each earlier version, and documents to and from them.

Each function runs inside a transaction of the caller's. The schema's version is in SQLite's
`user_version`.

    documents    id, text, JSON metadata, the paths of its dates, and source, under a row number
                 that is never used again
    vectors      each row's original vector
    fields       metadata as typed entries, which filters look up
    words        an FTS5 index of each text's folded words, with no copy of the text
    characters   how each character beyond ASCII was folded for `words`
    queries      the vectors that `tune` kept in earlier releases, until they give a correction
    settings     a value for each name in `StoreSettings`
    stamps       a random number for each recent write, by which a reader notices that an older
                 copy was restored. This table is made when it is first needed
"""

import json
import secrets
from collections.abc import Iterator, Sequence
from sqlite3 import Connection
from typing import Any, NamedTuple, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._documents import fields, keywords
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import slices

SCHEMA_VERSION = 3
APPLICATION_ID = 0x53464453  # "SFDS"

# A row is never changed, and its number is never used again: a replacement is a new row.
_VERSION_1 = f"""
CREATE TABLE settings (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE documents (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    text TEXT,
    metadata TEXT NOT NULL,
    source TEXT,
    extra TEXT
);
CREATE INDEX by_source ON documents (source) WHERE source IS NOT NULL;
CREATE TABLE vectors (row INTEGER PRIMARY KEY, vector BLOB NOT NULL);
CREATE TABLE fields (
    key TEXT, kind INTEGER, value, row INTEGER, PRIMARY KEY (key, kind, value, row)
) WITHOUT ROWID;
PRAGMA application_id = {APPLICATION_ID}
"""
_VERSION_2 = "ALTER TABLE documents ADD COLUMN dates TEXT"
# Schema 2 had the table `keywords`, whose words were split only at punctuation.
_VERSION_3 = f"""
DROP TABLE IF EXISTS keywords;
CREATE VIRTUAL TABLE words USING fts5(text, content = '', tokenize = 'porter ascii');
CREATE TABLE characters (code INTEGER PRIMARY KEY, reading TEXT NOT NULL);
CREATE TABLE queries (number INTEGER PRIMARY KEY, vector BLOB NOT NULL);
PRAGMA user_version = {SCHEMA_VERSION}
"""
# A random stamp for each recent change. A store may lack this table, so it needs no new version.
_STAMPS = "CREATE TABLE IF NOT EXISTS stamps (change INTEGER PRIMARY KEY, stamp INTEGER)"

_CHUNK_VALUES = 2**23
_KEPT_STAMPS = 2**14  # a reader that misses more changes than this loads its index again
_MOST_IDS = 900  # in one statement
_LISTED = "row IN (SELECT value FROM json_each(?))"
# A join keeps the list's order, and needs no temporary index as IN does.
_IN_ORDER = "SELECT {0}.* FROM json_each(?) AS listed CROSS JOIN {0} ON row = listed.value"
_DOCUMENTS, _VECTORS = map(_IN_ORDER.format, ("documents", "vectors"))
_parse = json.JSONDecoder().raw_decode  # a third of the time of `loads`, on short metadata


class StoredDocument(NamedTuple):
    id: str
    text: str | None
    metadata: dict[str, Any]
    vector: ArrayLike | None = None
    source: str | None = None  # the id of the whole that this is a part of
    extra: dict[str, Any] | None = None  # whatever else a framework keeps, as JSON can hold it


class StoreSettings(TypedDict, total=False):
    """The table `settings`. A name is left out while it has no value."""

    metric: str
    d: int
    vectors: int  # how many there are
    changes: int  # how many writes there have been
    stamp: int  # the last write's
    history: str  # a random name for this history of rows
    unicode: str  # the version of Unicode that last wrote
    erased: int  # how many deleted rows have been erased
    correction: float  # from `tune`
    tuned: int  # a token for that correction
    index: int  # the token of the index's last commit
    index_before: int  # and of the commit before it


def schema_version(connection: Connection) -> int:
    """The schema's version, which is 0 for an empty database."""
    return connection.execute("PRAGMA user_version").fetchone()[0]


def upgrade_schema(connection: Connection) -> None:
    """Bring the tables up to date. A kill leaves the old version whole."""
    connection.execute(_STAMPS)
    old = schema_version(connection)
    if old < SCHEMA_VERSION:
        for script in (_VERSION_1, _VERSION_2, _VERSION_3)[old:]:
            for statement in script.split(";"):
                connection.execute(statement)
        keywords.rebuild(connection)
    keywords.adopt_unicode(connection)


def read_settings(connection: Connection) -> StoreSettings:
    found = connection.execute("SELECT name, value FROM settings WHERE value IS NOT NULL")
    return cast(StoreSettings, dict(found))


def write_settings(connection: Connection, **values: float | str | None) -> None:
    connection.executemany("INSERT OR REPLACE INTO settings VALUES (?, ?)", values.items())


def begin_history(connection: Connection) -> None:
    """Row numbers mean the same only within one history, so a cache from another is dropped."""
    connection.execute("DELETE FROM settings WHERE name IN ('index', 'index_before')")
    write_settings(connection, history=secrets.token_hex(8))


def stamp_of(connection: Connection, change: int) -> int | None:
    """The stamp that the database had after an earlier change, if it had one."""
    query = "SELECT (SELECT stamp FROM stamps WHERE change <= ? ORDER BY change DESC LIMIT 1)"
    return connection.execute(query, [change]).fetchone()[0]


def _count_change(
    connection: Connection, settings: StoreSettings, **values: float | str | None
) -> None:
    """After an older copy is restored, its counts and rows recur. Its random stamps do not."""
    change, stamp = settings["changes"] + 1, secrets.randbits(63)
    connection.execute("INSERT OR REPLACE INTO stamps VALUES (?, ?)", (change, stamp))
    connection.execute("DELETE FROM stamps WHERE change < ?", [change - _KEPT_STAMPS])
    write_settings(connection, changes=change, stamp=stamp, **values)


def require_width(d: int | None, width: int) -> None:
    if d is not None and d != width:
        raise ValueError(
            f"this store holds vectors of width {d}, but got one of width {width}; use the "
            "embedding that it was made with, or a new store"
        )


def insert(connection: Connection, documents: Sequence[StoredDocument], metric: Metric) -> None:
    settings = read_settings(connection)
    last = _last_row(connection)
    values, entries = [], []
    for row, stored in enumerate(documents, start=last + 1):
        if not isinstance(stored.text, str | None):
            raise TypeError(f"expected text for a document's content, got {stored.text!r:.80}")
        dates: list[fields.KeyPath] = []
        metadata = fields.without_dates(fields.plain_value(stored.metadata), dates)
        if not isinstance(metadata, dict):
            raise TypeError(f"expected a dictionary of metadata, got {stored.metadata!r:.80}")
        extra = None if stored.extra is None else fields.to_json(stored.extra)
        own = row, stored.id, stored.text, fields.to_json(metadata), stored.source, extra
        values.append((*own, fields.to_json(dates) if dates else None))
        entries += [(*entry, row) for entry in fields.entries(metadata)]
    numbers = [number for number, stored in enumerate(documents) if stored.vector is not None]
    d = settings.get("d")
    for part in (numbers[some] for some in slices(len(numbers), 256)):
        vectors = _prepare_vectors([documents[number].vector for number in part], metric, part, d)
        pairs = ((last + 1 + n, vector.tobytes()) for n, vector in zip(part, vectors, strict=True))
        connection.executemany("INSERT INTO vectors VALUES (?, ?)", pairs)
        d = len(vectors[0])
    connection.executemany("INSERT INTO documents VALUES (?, ?, ?, ?, ?, ?, ?)", values)
    connection.executemany("INSERT OR IGNORE INTO fields VALUES (?, ?, ?, ?)", entries)
    keywords.insert(connection, ((row, text) for row, _, text, *_ in values))
    _count_change(connection, settings, d=d, vectors=settings["vectors"] + len(numbers))


def delete(connection: Connection, rows: np.ndarray) -> None:
    if not len(rows):
        return
    settings, listed = read_settings(connection), _json_rows(rows)
    old = connection.execute(f"SELECT row, metadata FROM documents WHERE {_LISTED}", listed)
    entries = [(*entry, row) for row, text in old for entry in fields.entries(json.loads(text))]
    connection.executemany(
        "DELETE FROM fields WHERE (key, kind, value, row) = (?, ?, ?, ?)", entries
    )
    texts = connection.execute(f"SELECT row, text FROM documents WHERE {_LISTED}", listed)
    keywords.delete(connection, texts)
    connection.execute(f"DELETE FROM documents WHERE {_LISTED}", listed)
    gone = connection.execute(f"DELETE FROM vectors WHERE {_LISTED}", listed).rowcount
    _count_change(connection, settings, vectors=settings["vectors"] - gone)


def erase_deleted_words(connection: Connection) -> None:
    """Take deleted documents' words out of the keyword index, where a deletion only marks them.

    The database must then be vacuumed, since its pages may hold stale copies of anything.
    """
    (count,) = connection.execute("SELECT count(*) FROM documents").fetchone()
    deleted = _last_row(connection) - count
    if deleted != read_settings(connection).get("erased", 0):
        keywords.rebuild(connection)
        write_settings(connection, erased=deleted)


def keep_correction(connection: Connection, correction: float | None) -> int:
    """Store `tune`'s correction, or None while it is unknown, and return a new token for it."""
    token = secrets.randbits(63)
    connection.execute("DELETE FROM queries")
    _count_change(connection, read_settings(connection), tuned=token, correction=correction)
    return token


def read_queries(connection: Connection, d: int) -> np.ndarray | None:
    """The queries that `tune` kept in an earlier release, if they suit the store's vectors."""
    query = "SELECT * FROM queries WHERE length(vector) = ? ORDER BY number"
    pairs = connection.execute(query, [4 * d]).fetchall()
    return _stack_vectors(pairs, d)[1].copy() if pairs else None


def rows_of(connection: Connection, ids: Sequence[str]) -> dict[str, int]:
    """The row of each id that exists, in the order given."""
    found: dict[str, int] = {}
    for some in (ids[part] for part in slices(len(ids), _MOST_IDS)):
        query = f"SELECT id, row FROM documents WHERE id IN ({','.join('?' * len(some))})"
        found.update(connection.execute(query, some))
    return {id: found[id] for id in ids if id in found}


def read(connection: Connection, rows: np.ndarray, d: int | None) -> list[StoredDocument]:
    """The documents in these rows, in the order given. With `d`, they have their vectors."""
    listed = _json_rows(rows)
    vectors = dict(connection.execute(_VECTORS, listed)) if d else {}
    found = connection.execute(_DOCUMENTS, listed).fetchall()
    return [
        StoredDocument(
            id,
            text,
            _parse_metadata(metadata, *dates),
            _parse_vector(vectors[row], d) if d and row in vectors else None,
            source,
            extra and json.loads(extra),
        )
        for row, id, text, metadata, source, extra, *dates in found  # schema 1 has no dates
    ]


def vectors_of(connection: Connection, rows: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a vector, sorted, and their vectors."""
    return _stack_vectors(connection.execute(_VECTORS, [str(sorted(rows.tolist()))]).fetchall(), d)


def vectors_after(connection: Connection, row: int, d: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The next rows that have vectors, and whether they are the last."""
    query, most = "SELECT * FROM vectors WHERE row > ? ORDER BY row LIMIT ?", _CHUNK_VALUES // d + 1
    pairs = connection.execute(query, (row, most)).fetchall()
    return *_stack_vectors(pairs, d), len(pairs) < most


def every_metadata(connection: Connection) -> Iterator[tuple[int, dict[str, Any]]]:
    found = connection.execute("SELECT * FROM documents")
    return ((row, _parse_metadata(text, *dates)) for row, _, _, text, _, _, *dates in found)


def _last_row(connection: Connection) -> int:
    return connection.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence").fetchone()[0]


def _parse_metadata(text: str, dates: str | None = None) -> dict[str, Any]:
    return fields.with_dates(_parse(text)[0], json.loads(dates)) if dates else _parse(text)[0]


def _json_rows(rows: np.ndarray) -> list[str]:
    """The parameter of `_LISTED`."""
    return [str(rows.tolist())]


def _prepare_vectors(
    given: list[ArrayLike | None], metric: Metric, numbers: list[int], d: int | None
) -> list[np.ndarray]:
    """Check the vectors. Each becomes float32 where that loses nothing, and otherwise float64."""
    rows = [checks.rows(vector) for vector in given]
    for number, row in zip(numbers, rows, strict=True):
        if row.shape[0] != 1 or not row.size:
            raise ValueError(f"expected one vector for document {number}, got shape {row.shape}")
        require_width(d or rows[0].shape[1], row.shape[1])
    values = np.concatenate(rows)
    singles = checks.floats(values, metric, numbers).astype("<f4", copy=False)
    fits = (singles == values).all(axis=1).tolist()
    return [singles[n] if fit else values[n].astype("<f8") for n, fit in enumerate(fits)]


def _parse_vector(blob: bytes, d: int) -> np.ndarray:
    return np.frombuffer(blob, "<f4" if len(blob) == 4 * d else "<f8")


def _stack_vectors(pairs: list[tuple[int, bytes]], d: int) -> tuple[np.ndarray, np.ndarray]:
    rows, blobs = zip(*pairs, strict=True) if pairs else ((), ())
    joined = b"".join(blobs)
    if len(joined) == 4 * d * len(rows):
        return np.array(rows, np.int64), np.frombuffer(joined, "<f4").reshape(-1, d)
    return np.array(rows, np.int64), np.array([_parse_vector(blob, d) for blob in blobs])
