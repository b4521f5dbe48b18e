"""Locks between processes, such as those that share a store.

SQLite's own are POSIX locks: a process loses them when any of its code closes the database's file,
as a copy of the folder does. `flock` belongs to one descriptor, and nothing else can release it.
"""

import os
import time
from pathlib import Path

if os.name == "posix":
    import fcntl


class FileLock:
    """On a file or a folder, for one thread at a time. On Windows, it locks nothing."""

    def __init__(self, path: Path | None, creates: bool) -> None:
        self._descriptor: int | None = None
        self._may_be_held = False
        if path and os.name == "posix" and (creates or path.exists()):
            try:
                flags = os.O_RDONLY if path.exists() else os.O_RDONLY | os.O_CREAT
                self._descriptor = os.open(path, flags, 0o666)
            except OSError:
                if os.access(path.parent, os.W_OK):  # otherwise we cannot write, only read
                    raise

    def acquire(self, deadline: float, shared: bool = False) -> None:
        pause, self._may_be_held = 1e-4, True
        while self._descriptor is not None:
            try:
                mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
                return fcntl.flock(self._descriptor, mode | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise TimeoutError from None
                time.sleep(pause := min(2 * pause, 2e-3))
            except OSError:  # this file system has no flock
                return

    def release(self) -> None:
        if self._may_be_held and self._descriptor is not None:
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            except OSError:
                return
            self._may_be_held = False

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
