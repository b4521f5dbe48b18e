"""One writer at a time for an index file. Readers take no lock.

The lock is on a file beside it, since the index file itself is replaced now and then.
"""

import contextlib
import os
import sys
import weakref
from pathlib import Path

_held: "weakref.WeakSet[Ownership]" = weakref.WeakSet()


class Ownership:
    """It lasts until `release`, or until this object or the process is gone."""

    def __init__(self, path: Path) -> None:
        lock = path.with_name(f".{path.name[:200]}.lock")
        while True:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                _acquire(descriptor)
                with contextlib.suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(descriptor), lock.stat()):
                        break  # otherwise its last owner has just removed it
            except (BlockingIOError, PermissionError):
                os.close(descriptor)
                raise BlockingIOError(
                    f"{path} is open for changes elsewhere, and takes one writer at a time; close "
                    "that index first, or search the file with read_index(path, mmap=True)"
                ) from None
            os.close(descriptor)
        self.release = weakref.finalize(self, _release, descriptor, lock, os.getpid())
        _held.add(self)

    @property
    def is_held(self) -> bool:
        return self.release.alive


def _acquire(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(descriptor: int, lock: Path, process: int) -> None:
    if os.getpid() == process:
        with contextlib.suppress(OSError):  # Windows will not remove an open file
            lock.unlink()
    os.close(descriptor)


def _after_fork() -> None:
    """A child has no right to write, and must not keep the lock alive after its owner dies."""
    for ownership in list(_held):
        ownership.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
