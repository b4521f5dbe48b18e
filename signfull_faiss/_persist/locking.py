"""One writer at a time for an index file. Readers take no lock.

A writer locks `.NAME.lock`, which covers the name even before the file exists. On Linux it also
locks the file itself, which covers hard links, a rename, and a `.lock` that someone has deleted.
"""

import os
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO

from signfull_faiss._runtime.lock import try_lock, try_lock_past_end, unlock_past_end

_locks: "weakref.WeakSet[WriterLock]" = weakref.WeakSet()


class WriterLock:
    """A writer's hold on an index file, until `release` or the end of this object or process.

    A `shared` one keeps writers out, but not other shared ones. It creates no file.
    """

    def __init__(self, path: Path, shared: bool = False) -> None:
        self._path, self._shared, self._process = path, shared, os.getpid()
        self._name = path.with_name(f".{path.name[:200]}.lock")
        self._name_file: IO[bytes] | None = None
        self._files: list[IO[bytes]] = []
        self.is_held = False
        _locks.add(self)

    def acquire(self) -> None:
        self._process = os.getpid()
        # The last writer may remove the lock file just as we open it.
        while file := self._open(self._name, "rb" if self._shared else "ab"):
            self._name_file = file
            self._lock_name(file)
            if is_at(self._name, os.fstat(file.fileno())):
                break
            file.close()
        self.lock_file(self._path)
        self.is_held = True

    def lock_file(self, path: Path) -> None:
        """Lock the file that is at a path now, and follow it wherever it is renamed."""
        if sys.platform == "linux" and path.is_file():
            file = self._open(path, "rb" if self._shared else "r+b")
            if file:
                self._files.append(file)
                if not try_lock_past_end(file.fileno(), shared=not file.writable()):
                    raise self._busy_error()

    def release_replaced_files(self) -> None:
        for file in self._files[:]:
            if not is_at(self._path, os.fstat(file.fileno())):
                self._files.remove(file)
                file.close()

    def release(self) -> None:
        """Give the lock up. A forked child only closes its copies, so that none outlives us."""
        self.is_held, is_ours = False, self._process == os.getpid()
        while self._files:
            if is_ours and not self._files[-1].closed:  # a child may still share the descriptor
                unlock_past_end(self._files[-1].fileno())
            self._files[-1].close()
            self._files.pop()
        file = self._name_file
        if file and not file.closed:
            with suppress(OSError):  # it is another's after all, or Windows will not remove it
                if is_ours and not self._shared and is_at(self._name, os.fstat(file.fileno())):
                    self._lock_name(file)
                    self._name.unlink()
            file.close()

    __del__ = release

    def _open(self, path: Path, mode: str) -> IO[bytes] | None:
        """Open a file, read-only if it is another user's. None if we cannot open it at all."""
        for attempt in (mode, "rb"):
            try:
                return open(path, attempt, buffering=0)
            except OSError as error:
                if not (self._shared or (isinstance(error, PermissionError) and path.exists())):
                    raise
        return None

    def _lock_name(self, file: IO[bytes]) -> None:
        try:
            is_free = try_lock(file.fileno(), self._shared)
        except OSError as error:
            if self._shared:
                return
            raise OSError(
                error.errno,
                f"cannot lock {self._path} ({error.strerror}), so a second writer could not be "
                "kept out. Use a file system that has locks, or read_index and write_index",
            ) from None
        if not is_free:
            raise self._busy_error()

    def _busy_error(self) -> BlockingIOError:
        return BlockingIOError(
            f"{self._path} is open for changes elsewhere, and takes one writer at a time; close "
            "that index first, or search the file with read_index(path, mmap=True)"
        )


def is_at(path: Path, status: os.stat_result) -> bool:
    """Whether a file is the one at a path."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return os.path.samestat(status, path.stat())
    return False


def _after_fork() -> None:
    for lock in list(_locks):
        lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
