"""Keeping the pages of mapped files out of a process's resident memory.

The system counts a mapped page as resident from the first time that it is read, and supervisors
such as Dask's kill a process by that count. Releasing a page loses nothing: it stays in the page
cache, and is mapped again when it is next used.
"""

import mmap
import os
import threading
import weakref
from collections.abc import Callable
from typing import TypeVar

from signfull_faiss._runtime.interrupts import with_cleanup

T = TypeVar("T")

_INTERVAL = 0.01  # seconds, in which a pass over a file maps a few tens of megabytes

_tracked_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()
_tracking_lock = threading.Lock()
_limits: list[Callable[[], bool]] = []  # one for each call of `limited` that is running


def track_map(mapping: mmap.mmap) -> None:
    """Let `trim` release a map's pages. Never pass a copy-on-write map: it would lose its edits."""
    with _tracking_lock:
        _tracked_maps.add(mapping)


def _untrack_map(mapping: mmap.mmap) -> None:
    with _tracking_lock:
        _tracked_maps.discard(mapping)


def tracked_bytes() -> int:
    """The most that the tracked maps can add to the resident memory."""
    with _tracking_lock:
        return sum(len(mapping) for mapping in _tracked_maps if not mapping.closed)


def run_with_memory_limit(work: Callable[[], T], is_exceeded: Callable[[], bool]) -> T:
    """Run `work`, while another thread releases mapped pages whenever `is_exceeded()`."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_INTERVAL):
            release_pages()

    def run() -> T:
        _limits.append(is_exceeded)
        threading.Thread(target=watch, name="signfull-memory", daemon=True).start()
        return work()

    def stop() -> None:
        done.set()
        release_pages()
        if is_exceeded in _limits:
            _limits.remove(is_exceeded)

    return with_cleanup(run, stop)


def release_pages() -> None:
    """Release the tracked pages if a limit is exceeded. Outside `limited`, it does nothing."""
    if hasattr(mmap, "MADV_DONTNEED") and any(is_exceeded() for is_exceeded in _limits[:]):
        with _tracking_lock:
            for mapping in _tracked_maps:
                if not mapping.closed:
                    mapping.madvise(mmap.MADV_DONTNEED)


def _forget_limits() -> None:
    global _tracking_lock
    _lock = threading.Lock()  # another of the parent's threads may have held it
    _limits.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_limits)
