"""Cleanup that survives Ctrl-C.

Python can raise KeyboardInterrupt between any two bytecodes. That includes the first line of a
`finally` block, and the inside of a context manager that is written in Python. So a lock is taken
either by `with` on a lock written in C, or inside `with_cleanup`.
"""

import signal
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import FrameType
from typing import TypeVar

T = TypeVar("T")


def with_cleanup(work: Callable[[], T], cleanup: Callable[[], object]) -> T:
    """Run `work`, and then `cleanup`, which starts again if it is interrupted.

    So `cleanup` must be safe to run twice, and to run after any part of `work`.
    """
    try:
        try:
            return work()
        finally:
            cleanup()
    except (KeyboardInterrupt, SystemExit):
        with_cleanup(lambda: None, cleanup)
        raise


def run_uninterrupted(work: Callable[[], T]) -> T:
    """Run `work`, and hold back any Ctrl-C until it has finished."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        return work()
    received: list[tuple[int, FrameType | None]] = []

    def run() -> T:
        signal.signal(signal.SIGINT, lambda number, frame: received.append((number, frame)))
        return work()

    try:
        return with_cleanup(run, lambda: signal.signal(signal.SIGINT, handler))
    finally:
        if received:
            handler(*received[0])


def wait_for(lock: AbstractContextManager) -> None:
    """Wait until no other thread holds a lock."""
    with lock:
        id(lock)  # not `pass`: Python leaves that outside the protection of the `with`
