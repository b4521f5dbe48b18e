"""Our own pool of threads, its size, and what is safe in a forked child."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, TypeVar

import faiss

T = TypeVar("T")

_cap = faiss.omp_get_max_threads()
_forked = _forked_from_jax = False


def thread_count() -> int:
    """How many threads a call from this thread may use.

    OpenMP keeps a setting for each thread, and no thread can read another's. So the main thread's
    is noted whenever it comes by, and caps all the others.
    """
    global _cap
    own = faiss.omp_get_max_threads()
    if threading.current_thread() is threading.main_thread() and not _in_openmp.depth:
        _cap = own
    return min(own, _cap)


def in_threads(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`list(map(work, items))`, on this thread and on any helpers that are free.

    When it returns or raises, no thread is still at work on it.
    """
    helpers = min(thread_count(), len(items)) - 1
    if helpers < 1:
        return [work(item) for item in items]
    job = _Job(work, items)
    try:
        with suppress(RuntimeError, MemoryError):  # no thread can start: this one does the rest
            for _ in range(helpers):
                _pool(max(_cap - 1, 1)).submit(job.help)
        job.run()
    finally:
        job.stop()
    results, job.results = job.results, {}
    if job.errors:
        raise job.errors[min(job.errors)]
    return [results[number] for number in range(len(items))]


class _Job:
    """A helper may arrive late or never, so the caller waits for those that have signed in."""

    def __init__(self, work: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._tasks = [(number, work, item) for number, item in enumerate(items)][::-1]
        self._helpers, self._left = 0, threading.Condition()
        self.results: dict[int, Any] = {}
        self.errors: dict[int, BaseException] = {}

    def run(self) -> None:
        while not self.errors:
            try:
                number, work, item = self._tasks.pop()
            except IndexError:
                return
            try:
                self.results[number] = work(item)
            except BaseException as error:  # Ctrl-C too, which must stop the helpers
                self.errors[number] = error

    def help(self) -> None:
        with self._left:
            self._helpers += 1
        try:
            self.run()
        finally:
            with self._left:
                self._helpers -= 1
                self._left.notify()

    def stop(self) -> None:
        self._tasks.clear()
        while True:
            try:
                with self._left:
                    self._left.wait_for(lambda: not self._helpers)
                return
            except BaseException as error:  # Ctrl-C must wait too: the helpers write to our arrays
                self.errors[-1] = error


@lru_cache(maxsize=1)
def _pool(size: int) -> ThreadPoolExecutor:
    """One for all callers. When the cap changes, the old pool's threads end."""
    return ThreadPoolExecutor(size, "signfull")


class _Nesting(threading.local):
    depth = 0


_in_openmp = _Nesting()


@contextmanager
def openmp() -> Iterator[None]:
    """For calls to FAISS. A forked child would wait for its parent's threads, so it uses none."""
    before, allowed = faiss.omp_get_max_threads(), thread_count()
    faiss.omp_set_num_threads(1 if _forked else allowed)
    _in_openmp.depth += 1
    try:
        yield
    finally:
        _in_openmp.depth -= 1
        faiss.omp_set_num_threads(before)


@contextmanager
def one_thread() -> Iterator[None]:
    """This thread does all its work by itself meanwhile."""
    with openmp():
        faiss.omp_set_num_threads(1)
        yield


def require_jax() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked after its parent had used JAX, which would hang here; start "
            "workers with multiprocessing.get_context('spawn'), or use a FastScan store"
        )


def _after_fork() -> None:
    global _forked, _forked_from_jax
    _pool.cache_clear()
    _forked = True
    # JAX has no public way to ask whether it has started. Without the private one, assume so.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_from_jax = bridge is not None and bool(getattr(bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
