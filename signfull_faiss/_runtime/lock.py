"""A readers-writer lock that Ctrl-C cannot leave held.

Each reading thread holds a lock of its own, which is written in C. The writer stops new readers
at a gate, and then waits on each of those locks in turn, so it cannot starve.
"""

import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from threading import get_ident
from typing import Any, TypeVar

from signfull_faiss._runtime.interrupts import run_uninterrupted, wait_for, with_cleanup

T = TypeVar("T")

_locks: "weakref.WeakSet[ReadWriteLock]" = weakref.WeakSet()


class ReadWriteLock:
    """Writers take turns by `with lock.writer`. Readers go on until one calls `exclusive`."""

    def __init__(self) -> None:
        self._renew()
        _locks.add(self)

    def shared(self, work: Callable[..., T], *arguments: Any) -> T:
        own = self.own()
        while True:
            with own:
                if not self.is_shut:
                    return work(*arguments)
            if own._is_owned():  # a nested call, for which the writer is still waiting
                return work(*arguments)
            wait_for(self._gate)

    def own(self) -> Any:
        """A quicker `shared`: read inside `with lock.own()`, unless `is_shut` is then true."""
        return self._readers[get_ident()]

    def exclusive(self, work: Callable[[], Any]) -> None:
        """A fork waits for it, so that a child never has half of a change."""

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


def around_forks(before: Callable[[], Any], after: Callable[[], Any] = lambda: None) -> None:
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
