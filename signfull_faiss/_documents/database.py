"""The SQLite database: its connections, its transactions, and copies of the whole of it.

It has a rollback journal. So between transactions everything is in one file, and no lock is held.
A write keeps its pages in memory until it commits, so reads wait only for that. A database that has
a write-ahead log, as earlier releases made, is converted as it opens.

Of the connections to stores on disk, only the most recently used stay open while they are idle.
"""

import os
import sqlite3
import threading
import time
import traceback
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import TypeVar, TypeVarTuple
from urllib.parse import quote

from signfull_faiss._documents import conditions, keywords, tables
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.lock import FileLock, around_forks, no_fork

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

FILE = "documents.sqlite"
_PATIENCE = 30  # seconds that a writer waits for another
_REFUSED = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
_MOST_IDLE = 32  # sessions in a process; each holds four descriptors
_PRAGMAS = (
    "page_size = 8192",  # less wastes room, and more is slow
    "synchronous = FULL",
    "fullfsync = ON",  # or macOS leaves a write in the drive's cache
    "secure_delete = ON",  # whatever this build of SQLite does by default
    "cache_spill = OFF",
    "cache_size = -32768",  # KiB; a search reads a few pages for each result
    "journal_mode = TRUNCATE",
)
_idle_sessions: "OrderedDict[Hashable, _Session]" = OrderedDict()


class _Session:
    """A connection, with its own hold on each lock. Those are taken in this order:

    writer  held for the whole of a write
    commit  held by a write that waits to commit; reads pass through it, so they cannot starve it
    folder  shared by reads, and held alone by a commit
    """

    def __init__(self, path: Path | None, mode: str, timeout: float) -> None:
        name = _file_uri(path, mode) if path else ":memory:"
        writes = mode.startswith("rw")
        with ExitStack() as opened:
            self.connection = sqlite3.connect(
                name, timeout=timeout, isolation_level=None, check_same_thread=False, uri=True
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

    def end(self) -> None:
        """Roll back any transaction, and release every lock."""
        try:
            if self.connection.in_transaction:
                self.connection.execute("ROLLBACK")
        finally:
            for lock in (self.folder, self.commit, self.writer):
                lock.release()


class Database:
    """On disk, reads and writes each have a connection, which opens whenever it is needed."""

    def __init__(self, path: Path | None, read_only: bool = False) -> None:
        self._path, self._name, self.read_only = path, str(path or "the store"), read_only
        self._mode = _read_only_mode(path) if path and read_only else "rwc"
        self._in_memory = None if path else _Session(None, self._mode, _PATIENCE)
        # Threads take turns by these locks, which are also the keys of the idle sessions.
        self._write_lock = threading.RLock()
        self._read_lock = threading.RLock() if path else self._write_lock
        weakref.finalize(self, _close_idle, self._write_lock, self._read_lock)
        self._identity: tuple[int, int] | None = None
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def read(self, work: Callable[[sqlite3.Connection, *Ts], T], *arguments: *Ts) -> T:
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
        self,
        work: Callable[[sqlite3.Connection, *Ts], T],
        *arguments: *Ts,
        note: Callable[[bool], object] = bool,
    ) -> T:
        """Call `work` with a connection. Afterwards all that it did is on disk, or none of it.

        `note` is told whether the transaction ended, even if Ctrl-C arrives during its commit.
        """

        def transaction(session: _Session) -> T:
            self._begin(session, "BEGIN IMMEDIATE")
            tables.upgrade_schema(session.connection)
            result = work(session.connection, *arguments)
            self._shut_out_readers(session)
            commit = partial(session.connection.execute, "COMMIT")
            with_cleanup(commit, lambda: note(not session.connection.in_transaction))
            return result

        return self._as_writer(transaction)

    def overwrite_with(self, source: sqlite3.Connection) -> None:
        """Replace the whole database with another, in one transaction."""

        def give_up_if_busy(status: int, *_: int) -> None:  # Python would try again for ever
            if status == sqlite3.SQLITE_BUSY:
                raise TimeoutError

        def overwrite(session: _Session) -> None:
            self._shut_out_readers(session)
            session.configure()
            source.backup(session.connection, progress=give_up_if_busy)

        self._as_writer(overwrite)

    def load_bytes(self, contents: bytes) -> None:
        """Replace the whole database with the one that `to_bytes` gave."""
        _with_database(contents, self.overwrite_with)
        self.write(tables.upgrade_schema)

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
                _close_idle(self._write_lock, self._read_lock)

        no_fork(close)

    def _in_session(self, lock: "threading.RLock", work: Callable[[_Session], T]) -> T:
        taken: list[_Session] = []

        def run() -> T:
            taken.append(self._in_memory or _idle_sessions.pop(lock, None) or self._connect())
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
                _idle_sessions[lock] = taken.pop()
                _close_oldest()

        try:
            with lock:
                return with_cleanup(run, put_back)
        except (TimeoutError, UnicodeEncodeError, sqlite3.DatabaseError) as error:
            self._raise_in_plain_words(error)
            raise

    def _connect(self) -> _Session:
        self._check_file()
        return _Session(self._path, self._mode, _PATIENCE)

    def _as_writer(self, work: Callable[[_Session], T]) -> T:
        def run(session: _Session) -> T:
            session.writer.acquire(time.monotonic() + _PATIENCE)
            result = work(session)
            session.modified = self._check_file()  # and the file that took the write is still there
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
        self._check_file()

    def _begin(self, session: _Session, statement: str) -> None:
        modified = self._check_file()
        if not session.is_configured:
            session.configure()
        if modified != session.modified:  # SQLite could miss that another file was copied over it
            session.connection.execute("PRAGMA shrink_memory")
            session.modified = modified
        session.connection.execute(statement)

    def _check_file(self) -> int:
        """Require that the file is still the one that was opened, and return when it changed."""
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
        if version < tables.SCHEMA_VERSION or self.read(keywords.is_stale):
            self.write(tables.upgrade_schema)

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
            name = _file_uri(path, self._mode)
            with closing(sqlite3.connect(name, timeout=_PATIENCE, uri=True)) as connection:
                version = self._check_version(connection)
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

    def _check_version(self, connection: sqlite3.Connection) -> int:
        """The schema's version, which is 0 for an empty database. It must be one that we read."""
        application, version, table_count = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if table_count and application != tables.APPLICATION_ID:
            raise ValueError(f"{self._name} is a database, but not a signfull_faiss store")
        if version > tables.SCHEMA_VERSION:
            raise ValueError(
                f"{self._name} has schema version {version}, newer than the "
                f"{tables.SCHEMA_VERSION} that this release reads: upgrade signfull-faiss"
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
    """The mode in which SQLite can read this database.

    A write-ahead log needs to create files even to read. Where it cannot, and no log has anything
    in it, the database is opened as immutable.
    """
    if not path.exists():
        raise FileNotFoundError(f"there is no store to read in {path.parent}")
    with closing(sqlite3.connect(_file_uri(path, "ro"), timeout=0, uri=True)) as connection:
        try:
            connection.execute("PRAGMA user_version")
        except sqlite3.DatabaseError as error:
            is_refused = error.sqlite_errorcode & 255 in _REFUSED
            logs = (path.with_name(path.name + end) for end in ("-wal", "-journal"))
            if is_refused and not any(log.exists() and log.stat().st_size for log in logs):
                return "ro&immutable=1"
    return "ro"


def _file_uri(path: PurePath, mode: str) -> str:
    """The URI by which SQLite opens an absolute path.

    `Path.as_uri` makes a UNC path's server the URI's authority, which SQLite refuses. So the
    authority is left empty, and the server stays in the path.
    """
    name = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file:///{name.removeprefix('/')}?mode={mode}"


def _close_oldest(keeping: int = _MOST_IDLE) -> None:
    with suppress(KeyError):  # another thread has taken the last one
        while len(_idle_sessions) > keeping:
            _idle_sessions.popitem(last=False)[1].close()


def _close_idle(*keys: Hashable) -> None:
    for key in keys:
        session = _idle_sessions.pop(key, None)
        if session:
            session.close()


# SQLite forbids carrying a connection across a fork, so none is open during one.
around_forks(lambda: _close_oldest(keeping=0))


def erase_deleted(copy: sqlite3.Connection) -> None:
    """Leave nothing of the deleted documents in a copy that nobody else has open."""
    copy.execute("BEGIN")
    tables.upgrade_schema(copy)
    tables.erase_deleted_words(copy)
    copy.execute("COMMIT")
    copy.execute("VACUUM")


def to_bytes(connection: sqlite3.Connection) -> bytes:
    """The file of a copy of the database, with nothing of its deleted documents."""
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as copy:
        connection.backup(copy)
        erase_deleted(copy)
        return _serialize(copy)


def _serialize(connection: sqlite3.Connection) -> bytes:
    """Some builds of SQLite lack `serialize` and `deserialize`, so a temporary file stands in."""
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
