"""A readers-writer lock that Ctrl-C cannot leave held.

Each reading thread holds a lock of its own, which is written in C. The writer stops new readers
at a gate, and then waits on each of those locks in turn, so it cannot starve.
"""

import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable
from threading import get_ident
from typing import Any, TypeVar

from signfull_faiss._runtime.interrupts import with_cleanup

T = TypeVar("T")

_locks: "weakref.WeakSet[ReadWriteLock]" = weakref.WeakSet()


class ReadWriteLock:
    """Writers take turns by `with lock.writer`. Readers go on until one calls `exclusive`."""

    def __init__(self) -> None:
        self._renew()
        self._is_shut = self._is_torn = False
        _locks.add(self)

    def shared(self, work: Callable[..., T], *arguments: Any) -> T:
        own = self._readers[get_ident()]
        while True:
            with own:
                if not self._is_shut:
                    return work(*arguments)
            if own._is_owned():  # a nested call, for which the writer is still waiting
                return work(*arguments)
            with self._gate:
                self._require_whole()

    def exclusive(self, work: Callable[[], Any]) -> None:
        def run() -> None:
            self.shut()
            work()

        self._require_whole()
        with_cleanup(run, self.reopen)

    def shut(self) -> None:
        """Keep new readers out, and wait for the present ones to finish."""
        self._gate.acquire()
        self._is_shut = True
        for reader in list(self._readers.values()):
            with reader:
                pass

    def reopen(self) -> None:
        if self._gate._is_owned():
            self._is_shut = False
            self._gate.release()

    def _require_whole(self) -> None:
        if self._is_torn:
            raise RuntimeError(
                "this process was forked while another thread was changing the index; fork "
                "between changes, or start workers with multiprocessing.get_context('spawn')"
            )

    def _renew(self) -> None:
        self.writer = threading.RLock()
        self._gate: Any = threading.RLock()
        self._readers: dict[int, Any] = defaultdict(self.writer.__class__)


def _after_fork() -> None:
    """The other threads, which may have held these locks, do not exist in the child."""
    for lock in _locks:
        lock._is_torn = lock._is_shut = lock._is_shut and not lock._gate._is_owned()
        lock._renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
