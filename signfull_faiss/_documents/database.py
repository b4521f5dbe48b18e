"""The SQLite database: its schema, its connections and its transactions."""

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from signfull_faiss._documents.conditions import holds

FILE = "documents.sqlite"
VERSION = 1
_APPLICATION = 0x53464453  # "SFDS"
_PATIENCE = 30  # seconds that a writer waits for another

# A row is never changed, and its number is never used again: a replacement is a new row.
_SCHEMA = f"""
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
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION}
"""


class Database:
    """On disk, reads have a connection of their own, and so go on during a write."""

    def __init__(self, path: Path | None) -> None:
        self._name, self._process = str(path or "the store"), os.getpid()
        self._write_lock = threading.RLock()
        self._read_lock = threading.RLock() if path else self._write_lock
        with self._translated():
            self._writer = self._connect(path)
            try:
                if not self._is_ours():
                    self._create()
                self._reader = self._connect(path) if path else self._writer
            except BaseException:
                self._writer.close()
                raise
        self.close = weakref.finalize(self, _close, self._process, self._reader, self._writer)

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One consistent view of what has been committed."""
        with self._read_lock, self._transaction(self._reader, "BEGIN"):
            yield self._reader

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """On the way out it is all on disk, or none of it happened."""
        with self._write_lock, self._transaction(self._writer, "BEGIN IMMEDIATE"):
            yield self._writer

    def overwrite_with(self, source: sqlite3.Connection) -> None:
        """In one transaction."""
        with self._write_lock, self._translated():
            source.backup(self._writer)

    @contextmanager
    def _transaction(self, connection: sqlite3.Connection, begin: str) -> Iterator[None]:
        if os.getpid() != self._process:
            raise RuntimeError("SQLite does not survive a fork: open the store in each process")
        with self._translated():
            connection.execute(begin)
            try:
                yield
                connection.execute("COMMIT")
            finally:
                if connection.in_transaction:
                    connection.execute("ROLLBACK")

    def _connect(self, path: Path | None) -> sqlite3.Connection:
        connection = sqlite3.connect(
            path or ":memory:", _PATIENCE, isolation_level=None, check_same_thread=False
        )
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute(f"PRAGMA journal_size_limit = {2**24}")
        connection.create_function("holds", 3, holds, deterministic=True)
        return connection

    def _is_ours(self) -> bool:
        """False for an empty database."""
        application, version, tables = self._writer.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != _APPLICATION:
            raise ValueError(f"{self._name} is a database, but not a signfull_faiss store")
        if version > VERSION:
            raise ValueError(
                f"{self._name} has schema version {version}, newer than the {VERSION} that this "
                "release reads: upgrade signfull-faiss"
            )
        return bool(tables)

    def _create(self) -> None:
        self._writer.execute("PRAGMA page_size = 8192")  # less wastes room, and more is slow
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                self._writer.execute("PRAGMA journal_mode = WAL")
                break
            except sqlite3.OperationalError as error:  # SQLite does not wait for this one itself
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)
        with self.writing() as connection:
            for statement in () if self._is_ours() else _SCHEMA.split(";"):
                connection.execute(statement)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 255
            if code == sqlite3.SQLITE_BUSY:
                message = f"another writer has held {self._name} for {_PATIENCE} s; try again"
                raise TimeoutError(message) from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise ValueError(f"{self._name} is damaged, or is not a store: {error}") from error
            if code in (
                sqlite3.SQLITE_FULL,
                sqlite3.SQLITE_IOERR,
                sqlite3.SQLITE_CANTOPEN,
                sqlite3.SQLITE_READONLY,
            ):
                raise OSError(
                    f"cannot use {self._name}: {error}; nothing was changed. Check that the disk "
                    "has room, and that the folder is writable"
                ) from error
            raise


def _close(process: int, *connections: sqlite3.Connection) -> None:
    for connection in connections if os.getpid() == process else ():
        connection.close()
