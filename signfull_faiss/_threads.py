"""Our own pool of threads, and what is safe in a forked child."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import faiss

T = TypeVar("T")

_MOST_THREADS = 1024
_pool = ThreadPoolExecutor(_MOST_THREADS, "signfull")  # threads start as they are needed
_forked = _forked_from_jax = False


def in_threads(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`list(map(work, items))`, on as many threads as FAISS may use, this one among them."""
    helpers = min(faiss.omp_get_max_threads(), len(items)) - 1
    if helpers < 1:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    numbers = iter(range(len(items)))

    def drain() -> None:
        for number in numbers:
            if errors:
                return
            try:
                results[number] = work(items[number])
            except BaseException as error:  # Ctrl-C too, which must stop the helpers
                errors[number] = error

    futures = []
    with suppress(RuntimeError):  # no thread can start, as when Python is exiting
        futures += [_pool.submit(drain) for _ in range(helpers)]
    drain()
    for future in futures:
        if not future.cancel():
            future.result()
    if errors:
        raise errors[min(errors)]
    return results


@contextmanager
def openmp() -> Iterator[None]:
    """For calls to FAISS. A forked child would wait for its parent's threads, so it uses none."""
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1 if _forked else threads)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(threads)


def require_jax() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked after its parent had used JAX, which would hang here; start "
            "workers with multiprocessing.get_context('spawn'), or use a FastScan store"
        )


def _after_fork() -> None:
    global _pool, _forked, _forked_from_jax
    _pool, _forked = ThreadPoolExecutor(_MOST_THREADS, "signfull"), True
    # JAX has no public way to ask whether it has started. Without the private one, assume so.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_from_jax = bridge is not None and bool(getattr(bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
