"""Copies of a whole database, and the bytes of its file.

Some builds of SQLite lack `serialize` and `deserialize`. There a temporary file stands in.
"""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from signfull_faiss._documents import schema, tables


def erase_deleted(copy: sqlite3.Connection) -> None:
    """Leave nothing of the deleted documents in a copy that nobody else has open."""
    copy.execute("BEGIN")
    schema.upgrade_schema(copy)
    tables.erase_deleted_words(copy)
    copy.execute("COMMIT")
    copy.execute("VACUUM")


def to_bytes(connection: sqlite3.Connection) -> bytes:
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as copy:
        connection.backup(copy)
        erase_deleted(copy)
        return _serialize(copy)


def _serialize(connection: sqlite3.Connection) -> bytes:
    if hasattr(connection, "serialize"):
        return connection.serialize()
    with TemporaryDirectory() as folder:
        path = Path(folder, "database")
        with closing(sqlite3.connect(path)) as copy:
            connection.backup(copy)
        return path.read_bytes()


def _with_database(contents: bytes, work: Callable[[sqlite3.Connection], None]) -> None:
    """Call `work` with a connection to the database that `to_bytes` gave."""
    with closing(sqlite3.connect(":memory:")) as source:
        if hasattr(source, "deserialize"):
            source.deserialize(contents)
            return work(source)
    with TemporaryDirectory() as folder:
        path = Path(folder, "database")
        path.write_bytes(contents)
        with closing(sqlite3.connect(path)) as source:
            work(source)
