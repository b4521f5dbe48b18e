"""Documents to and from the tables, inside a transaction of the caller's."""

import json
import secrets
from collections.abc import Iterator, Sequence
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._documents import fields
from signfull_faiss._documents.conditions import Condition
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import Metric

_CHUNK = 4096
_LISTED = "row IN (SELECT value FROM json_each(?))"
_parse = json.JSONDecoder().raw_decode  # a third of the time of `loads`, on short metadata


class StoredDocument(NamedTuple):
    id: str
    text: str | None
    metadata: dict[str, Any]
    vector: Any = None
    source: str | None = None  # the id of the whole that this is a part of
    extra: Any = None  # whatever else a framework keeps, as JSON can hold it


def settings(connection: Connection) -> dict[str, Any]:
    return dict(connection.execute("SELECT name, value FROM settings"))


def configure(connection: Connection, **values: Any) -> None:
    connection.executemany("INSERT OR REPLACE INTO settings VALUES (?, ?)", values.items())


def begin_history(connection: Connection) -> None:
    """Row numbers mean the same only within one history, so a cache from another is dropped."""
    configure(connection, history=secrets.token_hex(8))


def require_width(d: int | None, width: int) -> None:
    if d is not None and d != width:
        raise ValueError(
            f"this store holds vectors of width {d}, but got one of width {width}; use the "
            "embedding that it was made with, or a new store"
        )


def insert(connection: Connection, documents: Sequence[StoredDocument], metric: Metric) -> None:
    state, added = settings(connection), 0
    d = state.get("d")
    for number, stored in enumerate(documents):
        if not isinstance(stored.id, str) or not isinstance(stored.text, str | None):
            raise TypeError(
                f"expected text for a document's id and content, got {stored[:2]!r:.80}"
            )
        metadata = fields.checked(stored.metadata)
        extra = None if stored.extra is None else fields.to_json(stored.extra)
        values = stored.id, stored.text, fields.to_json(metadata), stored.source, extra
        row = connection.execute(
            "INSERT INTO documents VALUES (NULL, ?, ?, ?, ?, ?)", values
        ).lastrowid
        entries = ((*entry, row) for entry in fields.entries(metadata))
        connection.executemany("INSERT OR IGNORE INTO fields VALUES (?, ?, ?, ?)", entries)
        if stored.vector is not None:
            vector = _stored(stored.vector, metric, number)
            require_width(d, len(vector))
            connection.execute("INSERT INTO vectors VALUES (?, ?)", (row, vector.tobytes()))
            d, added = len(vector), added + 1
    configure(connection, d=d, vectors=state["vectors"] + added, changes=state["changes"] + 1)


def delete(connection: Connection, rows: np.ndarray) -> None:
    if not len(rows):
        return
    state, listed = settings(connection), _listed(rows)
    doomed = connection.execute(f"SELECT row, metadata FROM documents WHERE {_LISTED}", listed)
    entries = [(*entry, row) for row, text in doomed for entry in fields.entries(json.loads(text))]
    connection.executemany(
        "DELETE FROM fields WHERE (key, kind, value, row) = (?, ?, ?, ?)", entries
    )
    connection.execute(f"DELETE FROM documents WHERE {_LISTED}", listed)
    gone = connection.execute(f"DELETE FROM vectors WHERE {_LISTED}", listed).rowcount
    configure(connection, vectors=state["vectors"] - gone, changes=state["changes"] + 1)


def rows_where(connection: Connection, condition: Condition) -> np.ndarray:
    # One string is quicker to cross into Python than a tuple for each row.
    query = f"SELECT group_concat(row) FROM documents WHERE {condition.sql}"
    (listed,) = connection.execute(query, condition.parameters).fetchone()
    return np.sort(np.fromstring(listed or "", np.int64, sep=","))


def rows_of(connection: Connection, ids: Sequence[str]) -> dict[str, int]:
    """In the order given, without the ids that do not exist."""
    query = "SELECT row FROM documents WHERE id = ?"
    found = ((id, connection.execute(query, [id]).fetchone()) for id in ids if isinstance(id, str))
    return {id: row[0] for id, row in found if row}


def read(connection: Connection, rows: np.ndarray, d: int | None) -> list[StoredDocument]:
    """In the order given; with their vectors if `d` is."""
    listed = _listed(rows)
    query = f"SELECT row, id, text, metadata, source, extra FROM documents WHERE {_LISTED}"
    vectors = (
        dict(connection.execute(f"SELECT * FROM vectors WHERE {_LISTED}", listed)) if d else {}
    )
    found = {
        row: StoredDocument(
            id,
            text,
            _parse(metadata)[0],
            _vector(vectors[row], d) if d and row in vectors else None,
            source,
            extra and json.loads(extra),
        )
        for row, id, text, metadata, source, extra in connection.execute(query, listed)
    }
    return [found[row] for row in rows.tolist()]


def vectors_of(connection: Connection, rows: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the rows that have one, in order, and their vectors."""
    query = f"SELECT * FROM vectors WHERE {_LISTED} ORDER BY row"
    return _stacked(connection.execute(query, _listed(rows)).fetchall(), d)


def vectors_after(connection: Connection, row: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The next few rows that have vectors."""
    query = "SELECT * FROM vectors WHERE row > ? ORDER BY row LIMIT ?"
    return _stacked(connection.execute(query, (row, _CHUNK)).fetchall(), d)


def every_metadata(connection: Connection) -> Iterator[tuple[int, dict[str, Any]]]:
    found = connection.execute("SELECT row, metadata FROM documents").fetchall()
    return ((row, json.loads(text)) for row, text in found)


def _listed(rows: np.ndarray) -> list[str]:
    """The parameter of `_LISTED`."""
    return [str(rows.tolist())]


def _stored(vector: Any, metric: Metric, number: int) -> np.ndarray:
    """As float32 where that loses nothing, and otherwise as float64."""
    values = checks.rows(vector)
    if values.shape[0] != 1 or not values.size:
        raise ValueError(f"expected one vector for document {number}, got shape {values.shape}")
    single = checks.floats(values, metric, [number])[0]
    return single.astype("<f4") if (single == values[0]).all() else values[0].astype("<f8")


def _vector(blob: bytes, d: int) -> np.ndarray:
    return np.frombuffer(blob, "<f4" if len(blob) == 4 * d else "<f8")


def _stacked(pairs: list[tuple[int, bytes]], d: int) -> tuple[np.ndarray, np.ndarray]:
    rows, joined = np.array([row for row, _ in pairs], np.int64), b"".join(b for _, b in pairs)
    if len(joined) == 4 * d * len(rows):
        return rows, np.frombuffer(joined, "<f4").reshape(-1, d)
    return rows, np.array([_vector(blob, d) for _, blob in pairs])
