"""Locks between threads, which Ctrl-C and forks cannot leave held, and locks between processes.

Those between processes use `flock`, which belongs to one descriptor, so nothing else can release
it. SQLite's own are POSIX locks: a process loses them when any of its code closes the database's
file, as a copy of the folder does.
"""

import errno
import os
import struct
import sys
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from threading import get_ident
from typing import Any, TypeVar

from signfull_faiss._runtime.interrupts import run_uninterrupted, wait_for, with_cleanup

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

T = TypeVar("T")

_BUSY = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)  # each system's way to say that a lock is held
_locks: "weakref.WeakSet[ReadWriteLock]" = weakref.WeakSet()


class ReadWriteLock:
    """Writers take turns by `with lock.writer`. Readers go on until one calls `exclusive`.

    Each reading thread holds a lock of its own, which is written in C. The writer stops new readers
    at a gate, and then waits on each of those locks in turn, so it cannot starve.
    """

    def __init__(self) -> None:
        self._renew()
        _locks.add(self)

    def shared(self, work: Callable[..., T], *arguments: object) -> T:
        own = self.own()
        while True:
            with own:
                if not self.is_shut:
                    return work(*arguments)
            if own._is_owned():  # a nested call, for which the writer is still waiting
                return work(*arguments)
            wait_for(self._gate)

    def own(self) -> Any:
        """This thread's lock: a read in `with lock.own()` is safe unless `is_shut` is then true.

        That is quicker than `shared`.
        """
        return self._readers[get_ident()]

    def exclusive(self, work: Callable[[], object]) -> None:
        """Run `work` while no thread reads. A fork waits, so a child never has half a change."""

        def run() -> None:
            self.shut()
            work()

        no_fork(with_cleanup, run, self.reopen)

    def shut(self) -> None:
        """Keep new readers out, and wait for the present ones to finish."""
        self._gate.acquire()
        self.is_shut = True
        for reader in list(self._readers.values()):
            wait_for(reader)

    def reopen(self) -> None:
        if self._gate._is_owned():
            self.is_shut = False
            self._gate.release()

    def _renew(self) -> None:
        self.writer, self.is_shut = threading.RLock(), False
        self._gate: Any = threading.RLock()
        self._readers: dict[int, Any] = defaultdict(self.writer.__class__)


_forking = ReadWriteLock()
no_fork = _forking.shared  # calls a function; a fork in another thread waits until it returns


def around_forks(before: Callable[[], object], after: Callable[[], object] = lambda: None) -> None:
    """Run `before` once no other thread is in `no_fork`, and `after` on both sides of the fork."""

    def prepare() -> None:
        _forking.shut()
        before()

    if hasattr(os, "register_at_fork"):
        # Python would drop a Ctrl-C here, and fork at once.
        os.register_at_fork(
            before=partial(run_uninterrupted, prepare), after_in_parent=_forking.reopen
        )
        os.register_at_fork(after_in_parent=after, after_in_child=after)


def _renew_in_child() -> None:
    """The other threads, which may have held these locks, do not exist in the child."""
    for lock in _locks:
        lock._renew()


around_forks(lambda: None)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_in_child)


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
