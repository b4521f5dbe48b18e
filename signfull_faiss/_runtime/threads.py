"""Our own pool of threads, its size, and what is safe in a forked child."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial, wraps
from queue import SimpleQueue
from typing import Any, Generic, ParamSpec, TypeVar

import faiss

from signfull_faiss._runtime.interrupts import wait_for, with_cleanup

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")

_cap = faiss.omp_get_max_threads()
_forked = _forked_from_jax = False
_lowered = threading.local()  # whether we have lowered this thread's OpenMP setting for a while


def thread_count() -> int:
    """How many threads a call from this thread may use.

    OpenMP keeps a setting for each thread, and no thread can read another's. So we note the main
    thread's setting whenever that thread calls us, and apply it to all the others.
    """
    global _cap
    own = faiss.omp_get_max_threads()
    if threading.current_thread() is threading.main_thread() and not getattr(_lowered, "now", 0):
        _cap = own
    return min(own, _cap)


def map_in_threads(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Compute `list(map(work, items))`, on this thread and on any helpers that are free.

    When it returns or raises, no thread is still at work on it.
    """
    helpers = min(thread_count(), len(items)) - 1
    if helpers < 1:
        return [work(item) for item in items]
    job = _Job(work, items)

    def run() -> None:
        _pool(max(_cap - 1, 1)).submit(job.help, helpers)
        job.run()

    with_cleanup(run, job.stop)
    results, job.results = job.results, {}
    if job.errors:
        raise job.errors[min(job.errors)]
    return [results[number] for number in range(len(items))]


class _Job(Generic[T]):
    """One call's items, which its caller and the helpers take in turn.

    A helper may arrive late or never, so the caller waits only for those that have started.
    """

    def __init__(self, work: Callable[[Item], T], items: Sequence[Item]) -> None:
        self._tasks = [(number, work, item) for number, item in enumerate(items)][::-1]
        self._helpers: list[threading.Lock] = []  # each holds its lock while it works
        self.results: dict[int, T] = {}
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
        working = threading.Lock()
        with working:
            self._helpers.append(working)
            self.run()

    def stop(self) -> None:
        self._tasks.clear()
        for working in self._helpers:
            wait_for(working)


class _Pool:
    """The helper threads, which wait on a `SimpleQueue`, since that is written in C.

    Ctrl-C can leave a lock held inside the standard executor.
    """

    def __init__(self, size: int) -> None:
        self._size, self._threads = size, 0
        self._queue = SimpleQueue[Callable[[], None] | None]()
        self._starting = threading.Lock()

    def submit(self, task: Callable[[], None], copies: int) -> None:
        with self._starting, suppress(RuntimeError, MemoryError):  # the caller does the rest
            while self._threads < self._size:
                threading.Thread(None, _serve, "signfull", [self._queue], daemon=True).start()
                self._threads += 1
        for _ in range(min(copies, self._threads)):
            self._queue.put(task)

    def __del__(self) -> None:
        for _ in range(self._size):
            self._queue.put(None)


def _serve(queue: SimpleQueue) -> None:
    while task := queue.get():
        task()
        del task  # or its arrays would live until the next one


_pool = lru_cache(maxsize=1)(_Pool)  # one for all callers; a new cap ends the old one's threads


def limit_openmp(function: Callable[P, T], most: int = sys.maxsize) -> Callable[P, T]:
    """Make a function that calls FAISS keep to the cap on threads, and to `most`.

    A forked child would wait for its parent's OpenMP threads, so it uses none.
    """

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        before = faiss.omp_get_max_threads(), getattr(_lowered, "now", False)
        wanted = 1 if _forked else min(thread_count(), most)

        def run() -> T:
            _set_threads(wanted, True)
            return function(*arguments, **options)

        if wanted == before[0]:
            return function(*arguments, **options)
        return with_cleanup(run, partial(_set_threads, *before))

    return call


def _set_threads(count: int, is_lowered: bool) -> None:
    _lowered.now = is_lowered
    faiss.omp_set_num_threads(count)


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


class cached_property(functools.cached_property[T]):
    """A cached property that a fork cannot leave locked.

    Before Python 3.12 the standard one holds a lock, which a forked child would wait on.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:  # type: ignore[override]
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))
