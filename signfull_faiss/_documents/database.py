"""The SQLite database: its connections and its transactions.

It has a rollback journal. Between transactions all is then in one file, and no lock is held that
could be lost. A write keeps its pages in memory until it commits, so reads wait only for that.
"""

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from signfull_faiss._documents import conditions, schema
from signfull_faiss._documents.locks import FileLock, ForkGate

FILE = "documents.sqlite"
_PATIENCE = 30  # seconds that a writer waits for another

_PRAGMAS = (
    "page_size = 8192",  # less wastes room, and more is slow
    "synchronous = FULL",
    "fullfsync = ON",  # or macOS leaves a write in the drive's cache
    "cache_spill = OFF",
    "cache_size = -32768",  # KiB; a search reads a few pages for each result
    "journal_mode = TRUNCATE",
)

_gate = ForkGate()
no_fork = _gate.inside
_on_disk: "weakref.WeakSet[Database]" = weakref.WeakSet()


class _Session:
    """A connection, with its own hold on each lock. Those are taken in this order:

    writer  held for the whole of a write
    commit  held by a write that waits to commit; reads pass through it, so they cannot starve it
    folder  shared by reads, and held alone by a commit
    """

    def __init__(self, path: Path | None, mode: str) -> None:
        name = f"{path.as_uri()}?mode={mode}" if path else ":memory:"
        writes = mode.startswith("rw")
        with ExitStack() as opened:
            self.connection = sqlite3.connect(
                name, _PATIENCE, isolation_level=None, check_same_thread=False, uri=True
            )
            opened.callback(self.connection.close)
            conditions.register_functions(self.connection)
            folder = path and path.resolve().parent
            self.writer, self.commit, self.folder = (
                opened.enter_context(closing(FileLock(folder and folder / name, writes)))
                for name in ("writer.lock", "commit.lock", ".")
            )
            self.close = weakref.finalize(self, opened.pop_all().close)
        self.is_configured, self.modified = not writes, 0

    def configure(self) -> None:
        for pragma in _PRAGMAS:
            self.connection.execute(f"PRAGMA {pragma}")
        self.is_configured = True


class Database:
    """On disk, reads have a connection of their own. Both open whenever they are needed."""

    def __init__(self, path: Path | None, read_only: bool = False) -> None:
        self._path, self._name, self.read_only = path, str(path or "the store"), read_only
        self._mode = _read_only_mode(path) if path and read_only else "rwc"
        self._write_lock = threading.RLock()
        self._read_lock = threading.RLock() if path else self._write_lock
        self._sessions: dict[bool, _Session] = {}
        self._identity: tuple[int, int] | None = None
        if path:
            with _gate.inside():
                _on_disk.add(self)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One consistent view of what has been committed."""
        with _gate.inside(), self._read_lock, self._translated():
            session, deadline = self._session(writes=False), time.monotonic() + _PATIENCE
            try:
                session.commit.acquire(deadline, shared=True)
                session.folder.acquire(deadline, shared=True)
                session.commit.release()
                self._begin(session, "BEGIN")
                yield session.connection
            finally:
                self._end(session)

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """On the way out it is all on disk, or none of it happened."""
        with self._as_writer() as session:
            self._begin(session, "BEGIN IMMEDIATE")
            schema.upgrade(session.connection)
            yield session.connection
            self._shut_out_readers(session)
            session.connection.execute("COMMIT")

    def overwrite_with(self, source: sqlite3.Connection) -> None:
        """In one transaction."""

        def give_up_if_busy(status: int, *_: int) -> None:  # Python would try again for ever
            if status == sqlite3.SQLITE_BUSY:
                raise TimeoutError

        with self._as_writer() as session:
            self._shut_out_readers(session)
            session.configure()
            source.backup(session.connection, progress=give_up_if_busy)

    def vacuum(self) -> None:
        """Give free pages back to the system, in one transaction."""
        with self._as_writer() as session:
            self._shut_out_readers(session)
            session.configure()
            try:
                session.connection.execute("PRAGMA cache_spill = ON")  # or it all stays in memory
                session.connection.execute("VACUUM")
            finally:
                session.configure()

    def close(self) -> None:
        """Let go of the files until the next call. A database in memory has none."""
        with _gate.inside(), self._write_lock, self._read_lock:
            self._disconnect()

    def _disconnect(self) -> None:
        for writes, session in list(self._sessions.items()) if self._path else ():
            if not session.connection.in_transaction:
                self._sessions.pop(writes).close()

    def _session(self, writes: bool) -> _Session:
        writes = writes or not self._path
        if writes not in self._sessions:
            self._status()
            self._sessions[writes] = _Session(self._path, self._mode)
        return self._sessions[writes]

    @contextmanager
    def _as_writer(self) -> Iterator[_Session]:
        if self.read_only:
            raise PermissionError(
                f"{self._name} was opened with read_only=True, or its folder cannot be written "
                "to; nothing was changed"
            )
        with _gate.inside(), self._write_lock, self._translated():
            session = self._session(writes=True)
            try:
                session.writer.acquire(time.monotonic() + _PATIENCE)
                yield session
                session.modified = self._status()  # and the file that took the write is still there
            finally:
                self._end(session)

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

    def _end(self, session: _Session) -> None:
        try:
            if session.connection.in_transaction:
                session.connection.execute("ROLLBACK")
        finally:
            for lock in (session.folder, session.commit, session.writer):
                lock.release()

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
        """Create the tables, or check them. Only a new or an old database is written to."""
        with _gate.inside(), self._translated():
            session = self._session(writes=True)
            if self._path:
                status = self._path.stat()
                self._identity = status.st_dev, status.st_ino
                self._mode = self._mode.removesuffix("c")  # never to create it again
            try:  # a first look, before any pragma changes a database that may not be ours
                session.folder.acquire(time.monotonic() + _PATIENCE, shared=True)
                version = self._version(session.connection)
                (mode,) = session.connection.execute("PRAGMA journal_mode").fetchone()
            finally:
                self._end(session)
        if self.read_only and not version:
            raise ValueError(f"{self._name} is empty: it holds no store to read")
        if mode == "wal" and not self.read_only:
            self._leave_wal()
        if version < schema.VERSION and not self.read_only:
            with self.writing():
                pass

    def _leave_wal(self) -> None:
        """Earlier releases kept a write-ahead log. SQLite folds it in once nobody else has it."""
        deadline = time.monotonic() + _PATIENCE
        while True:
            self.close()  # or two processes that open it at once would wait for each other
            try:
                with self._as_writer() as session:
                    return session.configure()
            except TimeoutError:
                if time.monotonic() > deadline:
                    raise TimeoutError(
                        f"{self._name} is open in a program that uses an earlier release; "
                        "close it there first"
                    ) from None
                time.sleep(0.01)

    def _version(self, connection: sqlite3.Connection) -> int:
        """0 for an empty database."""
        application, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and application != schema.APPLICATION:
            raise ValueError(f"{self._name} is a database, but not a signfull_faiss store")
        if version > schema.VERSION:
            raise ValueError(
                f"{self._name} has schema version {version}, newer than the {schema.VERSION} "
                "that this release reads: upgrade signfull-faiss"
            )
        return version

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError as error:
            raise error if error.args else self._timeout() from None
        except UnicodeEncodeError as error:
            raise ValueError(
                f"expected valid Unicode, got the lone surrogate {error.object[error.start]!r} in "
                f"{error.object[:60]!r}; nothing was changed"
            ) from None
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 255
            if code == sqlite3.SQLITE_BUSY:
                raise self._timeout() from error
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

    def _timeout(self) -> TimeoutError:
        return TimeoutError(f"another writer has held {self._name} for {_PATIENCE} s; try again")


def _read_only_mode(path: Path) -> str:
    """An earlier release left its databases in WAL mode, which needs to create files to read."""
    if not path.exists():
        raise FileNotFoundError(f"there is no store to read in {path.parent}")
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", 0, uri=True)) as connection:
        try:
            connection.execute("PRAGMA user_version")
        except sqlite3.DatabaseError as error:
            is_refused = error.sqlite_errorcode & 255 in (
                sqlite3.SQLITE_READONLY,
                sqlite3.SQLITE_CANTOPEN,
            )
            logs = (path.with_name(path.name + end) for end in ("-wal", "-journal"))
            if is_refused and not any(log.exists() and log.stat().st_size for log in logs):
                return "ro&immutable=1"
    return "ro"


def _before_fork() -> None:
    """SQLite forbids carrying a connection across a fork, so none is open during one."""
    _gate.shut()
    for database in list(_on_disk):
        database._disconnect()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_gate.reopen, after_in_child=_gate.renew
    )
