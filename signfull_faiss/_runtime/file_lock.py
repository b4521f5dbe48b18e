"""Locks between processes, such as those that share a store.

SQLite's own are POSIX locks: a process loses them when any of its code closes the database's file,
as a copy of the folder does. `flock` belongs to one descriptor, and nothing else can release it.
"""

import errno
import os
import struct
import sys
import time
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_BUSY = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)  # each system's way to say that a lock is held


def try_lock(descriptor: int, shared: bool) -> bool:
    """Lock an open file or folder until it is closed, or return False if another holds the lock.

    It raises OSError on a file system that has no locks. On Windows, no lock is shared.
    """
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _BUSY:
            raise
        return False
    return True


def try_lock_past_end(descriptor: int, shared: bool) -> bool:
    """Like `try_lock`, on Linux, for a file that others must still be able to read.

    SMB bars reading locked bytes, and `flock` locks them all. So this locks one byte past the end.
    It returns True on a file system that has no such locks.
    """
    return _set_lock_past_end(descriptor, fcntl.F_RDLCK if shared else fcntl.F_WRLCK)


def unlock_past_end(descriptor: int) -> None:
    _set_lock_past_end(descriptor, fcntl.F_UNLCK)


def _set_lock_past_end(descriptor: int, kind: int) -> bool:
    request = struct.pack("hhqqi4x", kind, os.SEEK_SET, 2**62, 1, 0)
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)
    except OSError as error:
        return error.errno not in _BUSY
    return True


class FileLock:
    """A lock on a file or a folder, which a process can wait for, and take again and again.

    Only one thread at a time may use it. On Windows, it locks nothing.
    """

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
        """Wait for the lock, and raise TimeoutError once `time.monotonic()` passes the deadline."""
        pause, self._may_be_held = 1e-4, True
        while not self._try_acquire(shared):
            if time.monotonic() > deadline:
                raise TimeoutError
            pause = min(2 * pause, 2e-3)
            time.sleep(pause)

    def _try_acquire(self, shared: bool) -> bool:
        try:
            return self._descriptor is None or try_lock(self._descriptor, shared)
        except OSError:  # this file system has no locks
            return True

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
