"""Searches run side by side. Changes take turns, and shut searches out only to take effect."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident
from typing import Any

_locks: "weakref.WeakSet[ReadWriteLock]" = weakref.WeakSet()


class ReadWriteLock:
    """`with lock:` reads. A writer holds `lock.changing`, and within that `lock.exclusive()`.

    The writer closes the gate to new readers and then waits for those inside, so it cannot starve.
    """

    def __init__(self) -> None:
        self._renew()
        self._writing = self._torn = False
        _locks.add(self)

    def __enter__(self) -> None:
        # A reader signs in and then looks for a writer, and a writer does the reverse.
        self._readers.add(get_ident())
        if self._writing:
            self._wait_for_writer()

    def __exit__(self, *_: Any) -> None:
        self._readers.discard(get_ident())
        if self._writing:
            with self._left:
                self._left.notify()

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        with self._gate:
            try:
                self._writing = True
                self._readers.discard(get_ident())  # Ctrl-C may have cut a search of ours short
                with self._left:
                    self._left.wait_for(lambda: not self._readers)
                yield
            finally:
                self._writing = self._torn

    def _wait_for_writer(self) -> None:
        self.__exit__()
        if self._torn:
            raise RuntimeError(
                "this process was forked while another thread was changing the index; fork "
                "between changes, or start workers with multiprocessing.get_context('spawn')"
            )
        with self._gate:
            self._readers.add(get_ident())

    def _renew(self) -> None:
        self.changing, self._gate = threading.RLock(), threading.Lock()
        self._left = threading.Condition(threading.Lock())
        self._readers: set[int] = set()


def _after_fork() -> None:
    """The threads that held these locks do not exist in the child."""
    for lock in _locks:
        lock._torn |= lock._writing
        lock._renew()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
