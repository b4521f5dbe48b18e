"""Connections to stores on disk. Only the most recently used stay open while they are idle."""

import os
import sqlite3
import weakref
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import ExitStack, closing, suppress
from pathlib import Path, PurePath
from urllib.parse import quote

from signfull_faiss._documents import conditions
from signfull_faiss._runtime.lock import FileLock, around_forks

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

idle: "OrderedDict[Hashable, Session]" = OrderedDict()


class Session:
    """A connection, with its own hold on each lock. Those are taken in this order:

    writer  held for the whole of a write
    commit  held by a write that waits to commit; reads pass through it, so they cannot starve it
    folder  shared by reads, and held alone by a commit
    """

    def __init__(self, path: Path | None, mode: str, timeout: float) -> None:
        name = uri(path, mode) if path else ":memory:"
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


def uri(path: PurePath, mode: str) -> str:
    """For an absolute path. `Path.as_uri` makes a UNC path's server the URI's authority, which
    SQLite refuses. So the authority is left empty, and the server stays in the path."""
    name = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file:///{name.removeprefix('/')}?mode={mode}"


def close_oldest(keeping: int = _MOST_IDLE) -> None:
    with suppress(KeyError):  # another thread has taken the last one
        while len(idle) > keeping:
            idle.popitem(last=False)[1].close()


def close_idle(*keys: Hashable) -> None:
    for key in keys:
        if session := idle.pop(key, None):
            session.close()


# SQLite forbids carrying a connection across a fork, so none is open during one.
around_forks(lambda: close_oldest(keeping=0))
