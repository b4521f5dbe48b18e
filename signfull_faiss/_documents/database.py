"""The SQLite database: its transactions.

It has a rollback journal. So between transactions everything is in one file, and no lock is held.
A write keeps its pages in memory until it commits, so reads wait only for that.

A database that has a write-ahead log, as earlier releases made, is converted as it opens.
"""

import os
import sqlite3
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from signfull_faiss._documents import keywords, schema, sessions
from signfull_faiss._documents.sessions import _Session
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.lock import no_fork

T = TypeVar("T")

FILE = "documents.sqlite"
_PATIENCE = 30  # seconds that a writer waits for another
_REFUSED = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)


class Database:
    """On disk, reads and writes each have a connection, which opens whenever it is needed."""

    def __init__(self, path: Path | None, read_only: bool = False) -> None:
        self._path, self._name, self.read_only = path, str(path or "the store"), read_only
        self._mode = _read_only_mode(path) if path and read_only else "rwc"
        self._in_memory = None if path else _Session(None, self._mode, _PATIENCE)
        # Threads take turns by these locks, which are also the keys of the idle sessions.
        self._write_lock = threading.RLock()
        self._read_lock = threading.RLock() if path else self._write_lock
        weakref.finalize(self, sessions._close_idle, self._write_lock, self._read_lock)
        self._identity: tuple[int, int] | None = None
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def read(self, work: Callable[..., T], *arguments: Any) -> T:
        """Call `work` with a connection that has one consistent view of what is committed."""

        def transaction(session: _Session) -> T:
            deadline = time.monotonic() + _PATIENCE
            session.commit.acquire(deadline, shared=True)
            session.folder.acquire(deadline, shared=True)
            session.commit.release()
            self._begin(session, "BEGIN")
            return work(session.connection, *arguments)

        return no_fork(self._in_session, self._read_lock, transaction)

    def write(
        self, work: Callable[..., T], *arguments: Any, note: Callable[[bool], Any] = bool
    ) -> T:
        """Call `work` with a connection. Afterwards all that it did is on disk, or none of it.

        `note` is told whether the transaction ended, even if Ctrl-C arrives during its commit.
        """

        def transaction(session: _Session) -> T:
            self._begin(session, "BEGIN IMMEDIATE")
            schema.upgrade_schema(session.connection)
            result = work(session.connection, *arguments)
            self._shut_out_readers(session)
            commit = partial(session.connection.execute, "COMMIT")
            with_cleanup(commit, lambda: note(not session.connection.in_transaction))
            return result

        return self._as_writer(transaction)

    def overwrite_with(self, source: sqlite3.Connection) -> None:
        """In one transaction."""

        def give_up_if_busy(status: int, *_: int) -> None:  # Python would try again for ever
            if status == sqlite3.SQLITE_BUSY:
                raise TimeoutError

        def overwrite(session: _Session) -> None:
            self._shut_out_readers(session)
            session.configure()
            source.backup(session.connection, progress=give_up_if_busy)

        self._as_writer(overwrite)

    def vacuum(self) -> None:
        """Give free pages back to the system, in one transaction."""

        def vacuum(session: _Session) -> None:
            self._shut_out_readers(session)
            session.configure()
            session.is_configured = False  # so that the next transaction turns this off again
            session.connection.execute("PRAGMA cache_spill = ON")  # or it all stays in memory
            session.connection.execute("VACUUM")

        self._as_writer(vacuum)

    def close(self) -> None:
        """Let go of the files until the next call. A database in memory has none."""

        def close() -> None:
            with self._write_lock, self._read_lock:
                sessions._close_idle(self._write_lock, self._read_lock)

        no_fork(close)

    def _in_session(self, lock: Any, work: Callable[[_Session], T]) -> T:
        taken: list[_Session] = []

        def run() -> T:
            taken.append(
                self._in_memory or sessions._idle_sessions.pop(lock, None) or self._connect()
            )
            try:
                return work(taken[0])
            except BaseException as error:
                # A cursor holds SQLite's lock for as long as a traceback keeps it alive.
                traceback.clear_frames(error.__traceback__)
                raise

        def put_back() -> None:
            if taken:
                taken[0].end()
            if taken and self._path:
                sessions._idle_sessions[lock] = taken.pop()
                sessions._close_oldest()

        try:
            with lock:
                return with_cleanup(run, put_back)
        except (TimeoutError, UnicodeEncodeError, sqlite3.DatabaseError) as error:
            self._raise_in_plain_words(error)
            raise

    def _connect(self) -> _Session:
        self._status()
        return _Session(self._path, self._mode, _PATIENCE)

    def _as_writer(self, work: Callable[[_Session], T]) -> T:
        def run(session: _Session) -> T:
            session.writer.acquire(time.monotonic() + _PATIENCE)
            result = work(session)
            session.modified = self._status()  # and the file that took the write is still there
            return result

        if self.read_only:
            raise PermissionError(
                f"{self._name} was opened with read_only=True, or its folder cannot be written "
                "to; nothing was changed"
            )
        return no_fork(self._in_session, self._write_lock, run)

    def _shut_out_readers(self, session: _Session) -> None:
        deadline = time.monotonic() + _PATIENCE
        session.commit.acquire(deadline)
        session.folder.acquire(deadline)
        self._status()

    def _begin(self, session: _Session, statement: str) -> None:
        modified = self._status()
        if not session.is_configured:
            session.configure()
        if modified != session.modified:  # SQLite could miss that another file was copied over it
            session.connection.execute("PRAGMA shrink_memory")
            session.modified = modified
        session.connection.execute(statement)

    def _status(self) -> int:
        """When the file last changed. It must still be the one that was opened."""
        if self._path is None or self._identity is None:
            return 0
        try:
            status = os.stat(self._name)
        except (FileNotFoundError, NotADirectoryError):
            status = None
        if status is None or (status.st_dev, status.st_ino) != self._identity:
            raise FileNotFoundError(
                f"{self._name} was deleted, moved or replaced while the store was open; "
                "open the store again"
            )
        return status.st_ctime_ns

    def _prepare(self) -> None:
        """Create the tables, or check them. Only a new or an outdated database is written to."""
        version, has_wal = self._inspect(self._path) if self._path else (0, False)
        if self.read_only:
            if not version:
                raise ValueError(f"{self._name} is empty: it holds no store to read")
            return
        if has_wal:
            self._as_writer(self._leave_wal)
        if version < schema.SCHEMA_VERSION or self.read(keywords.is_stale):
            self.write(schema.upgrade_schema)

    def _inspect(self, path: Path) -> tuple[int, bool]:
        """The schema's version, and whether there is a write-ahead log.

        No pragma may change the database yet, since it may not be ours. The connection closes
        under the lock, or it would keep another process from converting the log.
        """

        def inspect(session: _Session) -> tuple[int, bool]:
            status = path.stat()
            self._identity = status.st_dev, status.st_ino
            self._mode = self._mode.removesuffix("c")  # never to create it again
            session.folder.acquire(time.monotonic() + _PATIENCE, shared=True)
            name = sessions._file_uri(path, self._mode)
            with closing(sqlite3.connect(name, timeout=_PATIENCE, uri=True)) as connection:
                version = self._version(connection)
                return version, connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)

        return no_fork(self._in_session, self._write_lock, inspect)

    def _leave_wal(self, session: _Session) -> None:
        self._shut_out_readers(session)
        try:
            session.configure()
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise TimeoutError(
                f"{self._name} is from an earlier release, and is open in another program; "
                "close it there first"
            ) from None

    def _version(self, connection: sqlite3.Connection) -> int:
        """0 for an empty database."""
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != schema.APPLICATION_ID:
            raise ValueError(f"{self._name} is a database, but not a signfull_faiss store")
        if version > schema.SCHEMA_VERSION:
            raise ValueError(
                f"{self._name} has schema version {version}, newer than the {schema.SCHEMA_VERSION} "
                "that this release reads: upgrade signfull-faiss"
            )
        return version

    def _raise_in_plain_words(self, error: Exception) -> None:
        code = getattr(error, "sqlite_errorcode", 0) & 255
        if code == sqlite3.SQLITE_BUSY or (isinstance(error, TimeoutError) and not error.args):
            raise TimeoutError(
                f"another writer has held {self._name} for {_PATIENCE} s; try again"
            ) from error
        if isinstance(error, UnicodeEncodeError):
            raise ValueError(
                f"expected valid Unicode, got the lone surrogate {error.object[error.start]!r} in "
                f"{error.object[:60]!r}; nothing was changed"
            ) from None
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise ValueError(f"{self._name} is damaged, or is not a store: {error}") from error
        if code in (*_REFUSED, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
            raise OSError(
                f"cannot use {self._name}: {error}; nothing was changed. Check that the disk "
                "has room, and that the folder is writable"
            ) from error


def _read_only_mode(path: Path) -> str:
    """An earlier release left its databases in WAL mode, which needs to create files to read."""
    if not path.exists():
        raise FileNotFoundError(f"there is no store to read in {path.parent}")
    with closing(
        sqlite3.connect(sessions._file_uri(path, "ro"), timeout=0, uri=True)
    ) as connection:
        try:
            connection.execute("PRAGMA user_version")
        except sqlite3.DatabaseError as error:
            is_refused = error.sqlite_errorcode & 255 in _REFUSED
            logs = (path.with_name(path.name + end) for end in ("-wal", "-journal"))
            if is_refused and not any(log.exists() and log.stat().st_size for log in logs):
                return "ro&immutable=1"
    return "ro"
