"""Searches run side by side; changes are exclusive; a forked child is refused."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_working_process: int | None = None


def refuse_after_fork() -> None:
    """The thread pools of XLA and OpenMP do not survive a fork, and a child would hang on them."""
    global _working_process
    if _working_process is None:
        _working_process = os.getpid()
    elif _working_process != os.getpid():
        raise RuntimeError(
            "this process was forked after its parent had used an index, and JAX and FAISS would "
            "hang here; start workers with multiprocessing.get_context('spawn')"
        )


class ReadWriteLock:
    """A writer closes the gate to new readers, then waits for those inside, so it cannot starve."""

    def __init__(self) -> None:
        self._gate = threading.Lock()
        self._left = threading.Condition(threading.Lock())
        self._readers: set[object] = set()

    @contextmanager
    def reading(self) -> Iterator[None]:
        refuse_after_fork()
        ticket = object()
        try:
            with self._gate:
                self._readers.add(ticket)
            yield
        finally:
            with self._left:
                self._readers.discard(ticket)
                self._left.notify()

    @contextmanager
    def writing(self) -> Iterator[None]:
        refuse_after_fork()
        with self._gate:
            with self._left:
                self._left.wait_for(lambda: not self._readers)
            yield
